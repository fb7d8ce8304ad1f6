"""Growing and saving label by label, for predictions with too many labels to hold as channels."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from monai.transforms import MapTransform

from monai_consema.calibration.options import parse_option
from monai_consema.calibration.sets import warn_of_empty
from monai_consema.errors import OutputError
from monai_consema.io.finding.names import case_name_of
from monai_consema.io.formats import nifti, npy, pictures
from monai_consema.io.formats.format import Writer
from monai_consema.io.tensors import file_name_of
from monai_consema.io.writing.atomic import check_outputs
from monai_consema.io.writing.masks import output_paths, write_sets
from monai_consema.masks.stored import Stored
from monai_consema.morphology.patch import Patch
from monai_consema.transforms.dictionary import group_in
from monai_consema.transforms.margin_sources import CalibratedMargins, CalibrationLike, settled


class SaveConformalMasksd(MapTransform):
    """Grow a prediction by its calibrated margins and save it as ``monai-consema apply`` would.

    It writes ``<case>.nii.gz`` for one label and ``<case>/<label>.nii.gz`` for several (PNG where
    the image was a picture), and passes the data on unchanged. Like ``SaveImaged``, it replaces
    the files of an earlier run.

    Args:
        keys: the one prediction to save: a MetaTensor that knows its image's file name.
        calibration: a :class:`Calibration`, or the path of one, which is read on first use.
        output_dir: the folder to write to.
        channels: see :class:`ConformalDilation`, also for ``spacing`` and ``group``.
        group_key: the key that holds each case's group.
    """

    def __init__(
        self,
        keys: Hashable,
        calibration: CalibrationLike,
        *,
        output_dir: str | os.PathLike[str],
        channels: str | None = None,
        spacing: Any = None,
        group: Any = None,
        group_key: Hashable | None = None,
    ) -> None:
        super().__init__(keys)
        self.output_dir = Path(parse_option("output_dir", output_dir))
        self.group = parse_option("group", group)
        self.group_key = parse_option("group_key", group_key)
        self._grow = CalibratedMargins(calibration, channels=channels, spacing=spacing)
        self._sources: dict[str, tuple[Hashable, str]] = {}

    def __call__(self, data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        for key in self.key_iterator(data):
            source = file_name_of(data[key])
            if source is None:
                raise OutputError(f"{key!r} has no file name in its metadata to be saved under")
            case = case_name_of(source)
            if (first := self._sources.setdefault(case, (key, source))) != (key, source):
                raise OutputError(
                    f"{first[1]} and {source} would both be saved as the case {case!r}"
                )
            grown = self._grow(settled(data[key]), group_in(data, self.group_key) or self.group)
            ending, write = _writer(grown.stored)
            paths = output_paths(self.output_dir, case, grown.names, ending)
            check_outputs(paths, [Path(source)], overwrite=True)
            warn_of_empty(case, write_sets(grown.sets, paths, write))
        return dict(data)


def _writer(stored: Stored) -> tuple[str, Writer]:
    if stored.kind == "loaded picture":
        return ".png", _write_rows_first
    if stored.affine is None:
        return ".npy", partial(npy.FORMAT.write, None)
    return ".nii.gz", partial(nifti.write_with_affine, affine=stored.affine)


def _write_rows_first(mask: Patch, path: Path) -> None:
    pictures.FORMAT.write(None, Patch(mask.shape[::-1], mask.box[::-1], mask.data.T), path)
