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

_KEEP_ONE = "Keep only the one that was segmented"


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
            return replace(row, image=self._source_of(drawn[0], row.id.name, row.fields))
        is_needed |= bool(drawn)
        self._has_met_dicom |= is_needed or any(map(is_segmentation, paths_of(row.truth)))
        if not (always or is_needed):
            return row
        return row.with_scans(self.matches(row.pred, row.id.name, row.fields, **how))

    def added_if_found(self, row: ManifestRow) -> ManifestRow:
        """Return the row with a scan for the family guided, or as it is if none can be found."""
        if row.has_scan:
            return row
        try:
            return replace(row, given_scan=self.matches(row.pred, row.id.name, row.fields))
        except CaseError:
            return row

    def warn_if_unused(self) -> None:
        if not self._has_met_dicom:
            warn(
                "--images (images=) has no effect here, as the family is not guided, and no mask "
                "is a DICOM-SEG or RTSTRUCT"
            )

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
            return [self._source_of(path, name, fields)]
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

    def _source_of(self, mask: Path, name: str, fields: Mapping[str, str]) -> Series:
        """Return the series that a DICOM mask refers to, and refuse to choose among several.

        UIDs come first. Where they leave it open, the pattern or the folders say which is the
        case's. A pattern also goes before the patient ID, which an anonymiser may give to all.
        """
        reference = reference_of(mask)
        found = sources_among(reference, self._series)
        if not reference.has_uids and is_pattern(self.root):
            placed = self._series_placed_for(mask, name, fields)
            found = sources_among(reference, placed) or placed or found
        elif not (reference.has_uids or reference.patient):
            found = self._series_placed_for(mask, name, fields)
        elif len(found) > 1:
            placed = self._series_placed_for(mask, name, fields)
            found = [series for series in found if series in placed] or found
        if is_pattern(self.root):
            advice = "Give --images a pattern that matches only its series, by the case's fields"
        else:
            folder = self.root / name
            advice = f"Put its series, and no other, into a folder of the case's name: {folder}"
        if not (found or reference.has_uids):
            raise UnmatchedError(
                Message(
                    mask,
                    f"is unmatched: it states no UID of its source series, and nothing else shows "
                    f"which in {self.root} that is. {advice}",
                )
            )
        if len({series.files[0].parent for series in found}) > 1 and not reference.has_uids:
            return _only_series(found, str(mask), "", f"Its UIDs are blank. {advice}")
        uids = abbreviate(reference.series) or "unnamed"
        return _only_series(found, str(mask), f"its source series ({uids}) is not in {self.root}")

    def _series_placed_for(self, mask: Path, name: str, fields: Mapping[str, str]) -> list[Series]:
        """Return the series that the pattern gives a case, or those of its name or beside its mask.

        The masks auto/p7.dcm and export/p7/set.dcm both get the series in export/p7/CT.
        """
        if is_pattern(self.root):
            try:
                matched = set(self._files_of(mask, name, fields))
            except CaseError:
                return []
            return [
                series
                for series in self._series
                if not matched.isdisjoint([*series.files, *series.files[0].parents])
            ]
        if named := self._all_series_named(name):
            return named
        folder = Path(os.path.abspath(mask)).parent
        if Path(os.path.abspath(self.root)) not in folder.parents:
            return []
        return [s for s in self._series if folder in Path(os.path.abspath(s.files[0])).parents]

    def _folders_of(self, series: Series) -> tuple[str, ...]:
        return series.files[0].relative_to(self.root).parent.parts

    def _all_series_named(self, name: str) -> list[Series]:
        """Return each series whose folder, patient ID or UID is the case's name.

        For example, the case ``p7`` gets the series in ``p7/CT``.
        """
        root_name = self.root.resolve().name

        def keys(series: Series) -> set[tuple[str, ...]]:
            parts = self._folders_of(series)
            texts = series.uid, series.patient, root_name, *parts, "_".join(parts)
            return {case_key([text]) for text in texts if text}

        return [series for series in self._series if case_key([name]) in keys(series)]

    def _series_named(self, name: str, alone: bool) -> Series:
        """Return the one series of a case's name. A case that is ``alone`` takes a lone series."""
        found = self._all_series_named(name)
        # A folder with a number in its name is likely to be another case's.
        if (
            not found
            and alone
            and len(self._series) == 1
            and not re.search(r"\d", "".join(self._folders_of(self._series[0])))
        ):
            found = self._series
        lacking = "has no DICOM series whose folder, patient ID or UID is the case's name"
        return _only_series(found, name, f"{self.root} {lacking}")


def scan_at(path: Path) -> Scan:
    """Return the scan that a path names: its file, or the one DICOM series that it holds."""
    if not (path.is_dir() or is_image(path)):
        return path
    found = series_among(path.iterdir() if path.is_dir() else [path])
    lacking = "it holds no DICOM series. For other scans, give the file, or a list of files"
    return _only_series(found, str(path), lacking)


def scans_named_by(given: object) -> list[Scan]:
    """Return the scans of a path, or of a list of paths, series or slices; none for an array."""
    listed = given if isinstance(given, list | tuple) else [given]
    paths = [path for item in listed for path in paths_of(item)]
    if len(paths) > 1 and all(map(is_image, paths)):
        return list(series_among(paths))
    scans: list[Scan] = []
    for item in listed:
        scans += [item] if isinstance(item, Series) else map(scan_at, paths_of(item))
    return scans


def _files_in(top: Path) -> list[Path]:
    return list(walk_files(top)) if top.is_dir() else [top]


def _only_series(found: list[Series], name: str, lacking: str, advice: str = _KEEP_ONE) -> Series:
    """Return the one series that was found, under however many names linked folders give it."""
    if len({place_of(series.files[0]) for series in found}) > 1:
        raise CaseError(
            Message(
                name,
                f"is ambiguous: it matches {abbreviate(found, 3)}. {advice}",
            )
        )
    if not found:
        raise UnmatchedError(Message(name, f"is unmatched: {lacking}"))
    return found[0]
