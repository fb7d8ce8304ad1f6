"""The scan of each case: a file, or a DICOM series."""

from __future__ import annotations

import re
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from monai_consema.errors import CaseError, ConsemaError, UnmatchedError, some
from monai_consema.io.cases.table import CaseTable, paths_of
from monai_consema.io.finding.folder_index import FolderIndex
from monai_consema.io.finding.path_words import case_key
from monai_consema.io.formats import ending_of, read_file
from monai_consema.io.formats.dicom.planes import is_image, is_segmentation
from monai_consema.io.formats.dicom.seg_reader import reference_of
from monai_consema.io.formats.dicom.series import Series, series_among
from monai_consema.masks.stored import Stored


class ImageFolder:
    def __init__(self, root: Path) -> None:
        self.root = root
        if not root.exists():
            raise CaseError(f"{root}: does not exist")
        self.files = list(root.rglob("[!.]*")) if root.is_dir() else [root]
        self._others = [path for path in self.files if ending_of(path.name) in (None, ".dcm")]

    @cached_property
    def _index(self) -> FolderIndex:
        return FolderIndex(self.root, scans=True)

    @cached_property
    def _series(self) -> list[Series]:
        return series_among(self._others)

    @cached_property
    def _is_without_dicom(self) -> bool:
        return not any(map(is_image, self._others))

    def match(
        self, pred: Any, name: str, *, series_only: bool = False, alone: bool = False
    ) -> Path | Series:
        """A segmentation names its series. ``alone``: there is no other case to take a lone one."""
        path = next(iter(paths_of(pred)), None)
        if path and is_segmentation(path):
            return self._source_of(path)
        if not series_only and (len(self._others) < len(self.files) or self._is_without_dicom):
            try:
                return self._index.match(path or name, name=name).path
            except UnmatchedError:
                if self._is_without_dicom:
                    raise
        return self._series_named(name, alone)

    def _source_of(self, segmentation: Path) -> Series:
        wanted = reference_of(segmentation).series
        if found := [series for series in self._series if series.uid in wanted]:
            return found[0]
        raise UnmatchedError(
            f"{segmentation}: is unmatched: its source series ({some(wanted) or 'unnamed'}) is "
            f"not in {self.root}"
        )

    def _series_named(self, name: str, alone: bool) -> Series:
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
        if len(found) > 1:
            raise CaseError(
                f"{name}: is ambiguous: it matches {some(found, 3)}. Keep only the one that was "
                "segmented"
            )
        if not found:
            raise UnmatchedError(
                f"{name}: is unmatched: {self.root} has no DICOM series whose folder, patient ID "
                "or UID is the case's name"
            )
        return found[0]


def with_images(
    listed: CaseTable, images: ImageFolder, *, every_case: bool, series_only: bool = False
) -> CaseTable:
    """Without ``every_case``, only those get an image that cannot be read without one."""
    result = replace(
        listed, cases=[], problems=[*listed.problems], inputs=[*listed.inputs, *images.files]
    )
    for case in listed.cases:
        try:
            image = None
            if every_case or any(map(is_segmentation, paths_of(case.pred))):
                image = images.match(
                    case.pred, case.id.name, series_only=series_only, alone=len(listed.cases) == 1
                )
            result.cases.append(replace(case, image=image))
        except ConsemaError as error:
            result.problems.append(str(error))
    return result


def open_image(image: Path | Series, *, voxels: bool) -> Stored:
    return image.read(voxels) if isinstance(image, Series) else read_file(image, voxels=voxels)
