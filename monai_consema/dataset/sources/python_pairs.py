"""Manifest rows for the (prediction, truth) pairs that a Python program passes."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from monai_consema.data.read_options import ReadPlan
from monai_consema.dataset.discovery.lookup import index_of, with_members_from
from monai_consema.dataset.discovery.scan_lookup import ImageFolder, scans_named_by
from monai_consema.dataset.folds import NnunetFolds, is_of_another_fold
from monai_consema.dataset.manifest import ManifestRow, paths_of
from monai_consema.dataset.manifest_rows import (
    files_of,
    make_row,
    parse_stated_values,
)
from monai_consema.dataset.names.path_words import case_name_of
from monai_consema.dataset.names.stars import expand_stars
from monai_consema.errors import CaseError, SettingsError
from monai_consema.messages import Message
from monai_consema.options.parsing import warn_of_no_effect

_MISSING = object()


def rows_of_pairs(
    pairs: Iterable[Any],
    plan: ReadPlan,
    with_truth: bool = True,
    /,
    *,
    truth_may_lack: bool = False,
    images: Any = None,
    **columns: Any,
) -> Iterator[ManifestRow]:
    """Yield a row for each pair, one at a time, so that a stream of masks is never held.

    ``columns`` give each pair's ``subject``, ``group``, ``fold``, ``doubt`` and ``members``.
    ``images`` is a folder or a pattern of scans, or else one more such column.
    """
    allow_unlabelled = truth_may_lack or plan.options.allow_unlabelled
    with_fold = NnunetFolds(plan)
    folders, scans = [], None
    may_use_scans = plan.needs_scan or plan.prefers_scan
    if paths_of(images):
        scans = ImageFolder(images)
    elif may_use_scans:
        columns["image"] = images
    elif images is not None:
        warn_of_no_effect(["images"], "as a list, unless the family is guided")
    given = {name: column for name, column in columns.items() if column is not None}
    members = given.get("members")
    if isinstance(members, list | tuple) and members and all(map(paths_of, members)):
        names = expand_stars(given.pop("members"))
        folders = [index_of(name, labels=plan.structures) for name in names]
    if any(isinstance(given.get(n), str | os.PathLike | Mapping) for n in ("members", "doubt")):
        raise SettingsError(
            "members and doubt need a list with a value for each pair; members may also be a list "
            "of folders or patterns"
        )
    listed_scans = _ListedScans()
    lines = itertools.zip_longest(pairs, *given.values(), fillvalue=_MISSING)
    for index, (pair, *cells) in enumerate(lines):
        if any(value is _MISSING for value in (pair, *cells)):
            wanted = " and one ".join(given).replace("members", "list of members")
            raise SettingsError(f"there must be one {wanted} for each pair")
        pred, truth = pair if isinstance(pair, list | tuple) and len(pair) == 2 else (None, None)
        if pred is None or (truth is None and not allow_unlabelled):
            raise CaseError(
                f"pair {index} is not a (prediction, truth) pair: pass zip(predictions, truths)"
            )
        name = next((case_name_of(str(file)) for file in files_of(pred)), f"pair {index}")
        lacking = truth is None or not all(map(os.path.lexists, paths_of(truth)))
        if lacking and allow_unlabelled and with_truth:
            yield make_row(name, pred, unlabelled=True)
            continue
        values = dict(zip(given, cells, strict=True))
        if not isinstance(others := values.pop("members", ()), list | tuple):
            raise SettingsError(
                Message(name, f"its members must be a list of masks, not a {type(others).__name__}")
            )
        scan = values.pop("image", None)
        row = make_row(name, pred, truth, members=tuple(others), **parse_stated_values(values, {}))
        row = with_fold(row)
        if is_of_another_fold(row.id, plan):
            yield row
            continue
        row = with_members_from(folders, row)
        if scans:
            row = scans.added_to(row, always=plan.needs_scan or not with_truth)
            if plan.prefers_scan:
                row = scans.added_if_found(row)
        elif files := scans_named_by(scan):
            row = row.with_scans(files)
            listed_scans.check(row)
        else:
            row = replace(row, given_scan=scan)
        yield row
    if scans and not may_use_scans:
        scans.warn_if_unused()


class _ListedScans:
    """A check that a list of scans is in the order of the pairs, as far as their names show it."""

    def __init__(self) -> None:
        self._cases: set[str] = set()
        #: The scans that are not named after their own case, by name.
        self._strays: dict[str, ManifestRow] = {}

    def check(self, row: ManifestRow) -> None:
        """Refuse a scan that is named after another pair's prediction, once both have come."""
        scan_name = case_name_of(str(row.image))
        self._cases.add(row.id.name)
        if scan_name != row.id.name:
            self._strays[scan_name] = row
        for name in (scan_name, row.id.name):
            if name in self._cases and (stray := self._strays.get(name)):
                raise CaseError(
                    f"{stray.id.name} is given the scan {stray.image}, which is named after "
                    "another pair. List the scans in the order of the pairs, or pass their folder"
                )
