"""Manifest rows for the samples of a MONAI pipeline."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from monai_consema.dataset.discovery.lookup import Index, index_of
from monai_consema.dataset.manifest import ManifestRow, paths_of
from monai_consema.dataset.manifest_rows import make_row, parse_stated_values
from monai_consema.dataset.names.path_words import case_key, case_name_of
from monai_consema.dataset.names.patterns import is_pattern
from monai_consema.dataset.names.stars import expand_stars
from monai_consema.dataset.sources.csv_table import CaseTable
from monai_consema.dataset.tensors.geometry import ON_FILE_GRID
from monai_consema.dataset.tensors.metadata import FINAL_MASK_KEY, file_name_of, is_meta_tensor
from monai_consema.errors import (
    CaseError,
    MaskError,
    SettingsError,
    UnmatchedError,
    message_of,
    warn,
)
from monai_consema.messages import Message
from monai_consema.options.parsing import parse_option


def member_mask_key(key: Hashable) -> str:
    """Return the key under which ``ConformalMembersd`` puts the mask of a network's output."""
    return f"conformal_member_{key}"


class SampleRows:
    """A maker of samples' rows, from their keys, from the table ``cases``, and from folders."""

    def __init__(
        self,
        *,
        truth: Any = None,
        members: Any = None,
        cases: Any = None,
        image_key: Hashable | None = None,
        **keys: Any,
    ) -> None:
        """``keys`` holds the caller's other options ``*_key``, and ``doubt``."""
        self.image_key = image_key
        self._truth, self._cases = parse_option("truth", truth), parse_option("cases", cases)
        self.members = tuple(expand_stars(parse_option("members", members) or ()))
        if len(set(self.members)) < len(self.members):
            raise SettingsError(f"members names one twice: {self.members}")
        self._roles = {name.removesuffix("_key"): parse_option(name, keys[name]) for name in keys}
        self.keys = {role: key for role, key in self._roles.items() if key is not None}
        self._member_folders: dict[Hashable, Index] = {}

    @cached_property
    def truths(self) -> Index | None:
        """The index of the ground truths' folder or pattern, if one was given."""
        return self._truth and index_of(self._truth)

    @cached_property
    def _table(self) -> tuple[CaseTable, Mapping[tuple[str, ...], Any]]:
        """The table ``cases``, and its lines by the ``case_key`` of their case."""
        table = CaseTable(Path(self._cases), ["case"], self._roles)
        if not table.roles:
            warn(f"cases ({self._cases}) has no effect, as no key names one of its columns")
        return table, table.by_case()

    def row(
        self,
        pred: Any,
        sample: Any,
        wrap: Callable[[Any, str], Any],
        *,
        truth: Any = None,
        file: str | None = None,
        name: str = "prediction",
        **more: Any,
    ) -> ManifestRow:
        """Return the row of one sample's prediction.

        Args:
            pred: The prediction, in memory.
            sample: Anything whose ``get`` looks a key up.
            wrap: Makes a row's mask from a tensor and its role, such as "member".
            truth: The ground truth in memory. One from ``truths`` takes its place.
            file: The file of the sample's image, for a prediction that knows none.
            name: The case's name, if there is no file.
            **more: Other fields of the row.
        """
        file = file_name_of(pred) or file
        if file:
            name = case_name_of(file)
        fields: dict[str, str] = {}
        truth = None if truth is None else wrap(truth, "truth")
        if self.truths:
            if file is None:
                raise CaseError(
                    "has no file name by which to find its label file. Load images with "
                    "LoadImaged, and keep them as MetaTensors"
                )
            entry = self.truths.match(file)
            truth, fields = entry.source, dict(entry.fields)
            more |= {"file_names": entry.file_names, "fields": fields}
        more |= {role: fields[role] for role in ("subject", "group", "fold") if role in fields}
        if self._cases is None:
            more |= parse_stated_values(
                {role: sample.get(key) for role, key in self.keys.items()}, self.keys
            )
        else:
            more |= self._from_table([name, "_".join(fields.values())])
        tensors = [self._member(key, sample, file, fields) for key in self.members]
        more["is_own_member"] = any(member is pred for member in tensors)
        members = tuple(wrap(member, "member") for member in tensors)
        if is_meta_tensor(pred) and FINAL_MASK_KEY in pred.meta:
            more["final_mask"] = _final_mask(pred.meta[FINAL_MASK_KEY], sample, wrap)
        more["given_scan"] = self._scan(pred, sample, wrap)
        return make_row(name, wrap(pred, "prediction"), truth, file=file, members=members, **more)

    def _scan(self, pred: Any, sample: Any, wrap: Callable[[Any, str], Any]) -> Any:
        """Return the scan under ``image_key``, or the file of a prediction that an overlay made.

        Any other prediction may have been loaded from a mask's file, so its name tells nothing.
        """
        if self.image_key is None:
            is_from_overlay = is_meta_tensor(pred) and pred.meta.get(ON_FILE_GRID)
            return file_name_of(pred) if is_from_overlay else None
        scan = sample.get(self.image_key)
        if scan is None:
            raise SettingsError(
                f"image_key is {self.image_key!r}, but the sample has no such key. In a loop of "
                "your own, pass the loader's dict as batch"
            )
        return wrap(scan, "scan")

    def _from_table(self, names: Sequence[str]) -> dict[str, Any]:
        """Return what the table states for the first of a case's names that it lists."""
        table, lines_by_case = self._table
        for name in names:
            if name and case_key([name]) in lines_by_case:
                return table.stated(lines_by_case[case_key([name])])
        if table.roles:
            raise CaseError(Message(names[0], f"is not in the column 'case' of {table.path}"))
        return {}

    def _member(self, key: Any, sample: Any, file: str | None, fields: Mapping[str, str]) -> Any:
        """Return the member under a key of the sample, or else in the folder or pattern ``key``."""
        for sample_key in (member_mask_key(key), key):
            member = sample.get(sample_key)
            if member is not None:
                return member
        if not (paths_of(key) and (os.path.isdir(key) or is_pattern(key))):
            raise SettingsError(f"the member {key!r} is neither a key of the sample nor a folder")
        if file is None:
            raise CaseError(f"the prediction has no file name by which to find its member in {key}")
        if key not in self._member_folders:
            self._member_folders[key] = index_of(key)
        try:
            return self._member_folders[key].match(file, "", fields).source
        except UnmatchedError as error:
            # Not to be taken for a case without a truth, which may be passed over.
            raise CaseError(message_of(error)) from None


def _final_mask(key: str, sample: Any, wrap: Callable[[Any, str], Any]) -> Any:
    """Return the mask that ``ConformalLabelsd`` put beside probabilities, or why there is none."""
    found = sample.get(key)
    if found is None or isinstance(found, str):
        cause = found or f"the key {key!r} is missing"
        return MaskError(f"intervals are about the pipeline's own mask, which is unusable: {cause}")
    return wrap(found, "prediction")
