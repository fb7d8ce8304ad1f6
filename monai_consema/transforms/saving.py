"""Growing and saving label by label, for predictions with too many labels to hold as channels."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from monai.transforms import MapTransform

from monai_consema.calibration.options import parse_option
from monai_consema.calibration.sets import warn_of_empty
from monai_consema.errors import ConsemaError, OutputError, collecting_warnings
from monai_consema.io.finding.names import case_name_of
from monai_consema.io.formats import nifti, npy, read_file, tiff
from monai_consema.io.formats.format import Writer
from monai_consema.io.tensor_metadata import file_name_of
from monai_consema.io.writing.atomic import check_outputs
from monai_consema.io.writing.masks import output_paths, write_sets
from monai_consema.masks.alignment import turn_onto
from monai_consema.masks.grid import usable_affine
from monai_consema.masks.placement import Placement
from monai_consema.masks.stored import Stored, no_voxels, rows_first, spatial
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
            ending, write = _writer(grown.stored, Path(source))
            paths = output_paths(self.output_dir, case, grown.names, ending)
            check_outputs(paths, [Path(source)], overwrite=True)
            warn_of_empty(case, write_sets(grown.sets, paths, write))
        return dict(data)


def _writer(stored: Stored, source: Path) -> tuple[str, Writer]:
    if stored.kind == "picture":
        flat = spatial(stored.data).ndim == 3
        return ".png" if flat else ".tif", partial(_write_rows_first, stored)
    if stored.kind == "array":
        return ".npy", partial(npy.FORMAT.write, stored)
    # The file's own header puts the mask where every tool puts the image.
    with suppress(ConsemaError), collecting_warnings():
        file = read_file(source, voxels=False)
        if file.shape == stored.shape and np.allclose(
            usable_affine(file), usable_affine(stored), atol=1e-4
        ):
            stored = replace(stored, header=file.header)
    return ".nii.gz", partial(nifti.FORMAT.write, stored)


def _write_rows_first(stored: Stored, mask: Patch, path: Path, title: str) -> None:
    ndim = len(mask.shape)
    file = Stored(
        stored.name,
        no_voxels((1, *mask.shape)),
        "picture",
        rows_first(ndim),
        pixel_size=stored.pixel_size,
    )
    turn = turn_onto(file, stored) or Placement(mask.shape)
    turned = replace(turn, shape=turn.turned_shape(mask.shape)[:ndim]).patch(mask)
    tiff.FORMAT.write(file, turned, path, title)
