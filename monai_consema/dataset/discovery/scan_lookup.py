"""Finding the scan of each case: a file, or a DICOM series."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from monai_consema.dataset.discovery.lookup import Index, index_of
from monai_consema.dataset.manifest import ManifestRow, Scan, paths_of
from monai_consema.dataset.names.path_words import case_key
from monai_consema.dataset.names.patterns import is_pattern
from monai_consema.errors import CaseError, UnmatchedError, warn
from monai_consema.files.links import place_of, walk_files
from monai_consema.formats import suffix_of
from monai_consema.formats.dicom.frame_geometry import (
    is_dicom_mask,
    is_image,
    is_segmentation,
    is_structure_set,
)
from monai_consema.formats.dicom.references import reference_of, sources_among
from monai_consema.formats.dicom.series import Series, series_among
from monai_consema.messages import Message
from monai_consema.text import abbreviate


class ImageFolder:
    """The scans that ``--images`` names, and the search for a case's among them."""

    def __init__(self, root: str | os.PathLike[str]) -> None:
        """List the files. ``root`` may be a pattern, of files or of the folders of series."""
        self.root, self._has_met_dicom = Path(root), False
        if not (is_pattern(root) or self.root.exists()):
            raise CaseError(Message(root, "does not exist"))
        tops = self._index.files if is_pattern(root) else [self.root]
        self.files = [path for top in tops for path in _files_in(top)]
        self._others = [path for path in self.files if suffix_of(path.name) in (None, ".dcm")]

    @cached_property
    def _index(self) -> Index:
        return index_of(self.root, scans=True)

    @cached_property
    def _series(self) -> list[Series]:
        return series_among(self._others)

    @cached_property
    def _is_without_dicom(self) -> bool:
        return not any(map(is_image, self._others))

    def added_to(self, row: ManifestRow, *, always: bool = False, **how: bool) -> ManifestRow:
        """Return the row with its scan. The other keywords are those of ``matches``.

        Unless ``always``, only a case that cannot be read without its scan gets it.
        """
        is_needed = any(map(is_dicom_mask, paths_of(row.pred)))
        drawn = [] if is_needed else [*filter(is_structure_set, paths_of(row.truth))]
        if drawn and not self._is_without_dicom:
            self._has_met_dicom = True
            return replace(row, image=self._source_of(drawn[0]))
        is_needed |= bool(drawn)
        self._has_met_dicom |= is_needed or any(map(is_segmentation, paths_of(row.truth)))
        if not (always or is_needed):
            return row
        first, *more = self.matches(row.pred, row.id.name, row.fields, **how)
        return replace(row, image=first, more_images=tuple(more))

    def warn_if_unused(self) -> None:
        if not self._has_met_dicom:
            warn("--images (images=) has no effect here, as no mask is a DICOM-SEG or RTSTRUCT")

    def match(self, pred: object, name: str, fields: Mapping[str, str], **how: bool) -> Scan:
        """Return one scan of a case. Any of its modalities shows its grid."""
        return self.matches(pred, name, fields, **how)[0]

    def matches(
        self,
        pred: object,
        name: str,
        fields: Mapping[str, str],
        *,
        series_only: bool = False,
        alone: bool = False,
    ) -> Sequence[Scan]:
        """Return a case's scans, one for each modality.

        A DICOM mask names its series, and any other is matched by its name. ``series_only`` accepts
        only DICOM. ``alone`` says that there is no other case, so a lone series must be this one's.
        """
        path = next(iter(paths_of(pred)), None)
        if path and (
            is_segmentation(path) or (is_structure_set(path) and not self._is_without_dicom)
        ):
            return [self._source_of(path)]
        if is_pattern(self.root):
            files = self._files_of(path or name, name, fields)
            found = files[0]
            if not (series_only or found.is_dir() or is_image(found)):
                return files
            inside = [s for s in self._series if any(f.is_relative_to(found) for f in s.files)]
            return [_only_series(inside, name, f"{found} holds no DICOM series")]
        if not series_only and (len(self._others) < len(self.files) or self._is_without_dicom):
            try:
                return self._files_of(path or name, name, {})
            except UnmatchedError:
                if self._is_without_dicom:
                    raise
        return [self._series_named(name, alone)]

    def _files_of(self, other: str | Path, name: str, fields: Mapping[str, str]) -> list[Path]:
        entries = self._index.matches(other, name, fields)
        return [path for entry in entries for path in paths_of(entry.source)]

    def _source_of(self, segmentation: Path) -> Series:
        """Return the series that a DICOM mask refers to, and refuse to choose among several."""
        reference = reference_of(segmentation)
        if found := sources_among(reference, self._series):
            return _only_series(found, str(segmentation), "")
        raise UnmatchedError(
            Message(
                segmentation,
                f"is unmatched: its source series ({abbreviate(reference.series) or 'unnamed'}) "
                f"is not in {self.root}",
            )
        )

    def _series_named(self, name: str, alone: bool) -> Series:
        """Return the series whose folder, patient ID or UID is the case's name.

        For example, the case ``p7`` gets the series in ``p7/CT``.
        """

        def folders(series: Series) -> tuple[str, ...]:
            return series.files[0].relative_to(self.root).parent.parts

        root_name = self.root.resolve().name

        def keys(series: Series) -> set[tuple[str, ...]]:
            parts = folders(series)
            texts = series.uid, series.patient, root_name, *parts, "_".join(parts)
            return {case_key([text]) for text in texts if text}

        found = [series for series in self._series if case_key([name]) in keys(series)]
        # A folder with a number in its name is likely to be another case's.
        if (
            not found
            and alone
            and len(self._series) == 1
            and not re.search(r"\d", "".join(folders(self._series[0])))
        ):
            found = self._series
        lacking = "has no DICOM series whose folder, patient ID or UID is the case's name"
        return _only_series(found, name, f"{self.root} {lacking}")


def _files_in(top: Path) -> list[Path]:
    return list(walk_files(top)) if top.is_dir() else [top]


def _only_series(found: list[Series], name: str, lacking: str) -> Series:
    """Return the one series that was found, under however many names linked folders give it."""
    if len({place_of(series.files[0]) for series in found}) > 1:
        raise CaseError(
            Message(
                name,
                f"is ambiguous: it matches {abbreviate(found, 3)}. Keep only the one that was "
                "segmented",
            )
        )
    if not found:
        raise UnmatchedError(Message(name, f"is unmatched: {lacking}"))
    return found[0]
