"""Growing a prediction and saving it, in the files that the command apply would write."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from monai.transforms import MapTransform

from monai_consema.data.alignment import turn_onto
from monai_consema.data.case import Case
from monai_consema.data.grid import usable_affine
from monai_consema.data.grid_transform import GridTransform
from monai_consema.data.instance_map import InstanceMap
from monai_consema.data.raw_image import RawImage, no_voxels, rows_first
from monai_consema.dataset.discovery.scan_lookup import ImageFolder
from monai_consema.dataset.manifest import Scan
from monai_consema.dataset.names.path_words import case_name_of
from monai_consema.dataset.sources.monai_samples import SampleRows
from monai_consema.dataset.tensors.metadata import file_name_of
from monai_consema.errors import (
    ConsemaError,
    OutputError,
    SettingsError,
    WarnOnce,
    collecting_warnings,
    error_context,
)
from monai_consema.files.atomic import check_outputs
from monai_consema.formats import nifti, npy, read_file, writer_like
from monai_consema.formats.dicom.frame_geometry import is_image
from monai_consema.formats.dicom.series import series_among
from monai_consema.formats.format import MaskWriter
from monai_consema.inference.case_lists import (
    INTERVAL_LIST,
    update_interval_list,
    update_review_list,
)
from monai_consema.inference.prediction_sets import warn_of_empty
from monai_consema.inference.writers.destination import Destination
from monai_consema.inference.writers.writer import Origin, writer_class
from monai_consema.messages import Message
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.options.declarations import OUTPUT_FORMATS
from monai_consema.options.docstrings import described
from monai_consema.options.parsing import parse_option, warn_of_no_effect
from monai_consema.options.settings import warn_if_scan_is_unused
from monai_consema.transforms.dictionary import ConformalDilationd
from monai_consema.transforms.tensor_growing import (
    CalibratedMargins,
    CalibrationLike,
    GrownCase,
    check_scan_sources,
    row_of,
)


@described(ConformalDilationd)
class SaveConformalMasksd(MapTransform):
    """Grow a prediction and save it, as ``monai-consema apply`` would.

    It writes ``<case>.nii.gz`` for one label and ``<case>/<label>.nii.gz`` for
    several (PNG where the image was a picture), one label at a time. With
    ``label_map`` it writes one file for each case. Like ``SaveImaged``, it
    replaces the files of an earlier run. Labels that are sent to review are
    not grown, and are listed in ``review.csv``. Any intervals of the volume and
    of Dice go to ``intervals.csv``. A calibration that was made with
    ``resample`` needs ``images``, and the masks then lie on their grids.

    Example:
        >>> import os, tempfile, torch
        >>> from monai.data import MetaTensor
        >>> from monai_consema import SaveConformalMasksd, calibrate
        >>> calibration = calibrate([([[1, 0], [0, 0]], [[1, 1], [0, 0]])] * 9)
        >>> meta = {"filename_or_obj": "scan.nii", "spatial_shape": (2, 2)}
        >>> pred = MetaTensor(torch.tensor([[[0, 0], [0, 1]]]), meta=meta)
        >>> with tempfile.TemporaryDirectory() as out:
        ...     save = SaveConformalMasksd("pred", calibration, output_dir=out)
        ...     _ = save({"pred": pred})
        ...     os.listdir(out)
        ['scan.nii.gz']

    Args:
        keys: the one prediction to save: a MetaTensor that knows its image's file name.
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
        members: Any = None,
        doubt: Hashable | None = None,
        cases: str | os.PathLike[str] | None = None,
        format: str = "same",
        label_map: bool = False,
        images: str | os.PathLike[str] | None = None,
        image_key: Hashable | None = None,
        by_value: bool = False,
    ) -> None:
        super().__init__(keys)
        self.output_dir = Path(parse_option("output_dir", output_dir))
        self.group = parse_option("group", group)
        self.group_key = parse_option("group_key", group_key)
        self.format, self.images = parse_option("format", format), parse_option("images", images)
        self.label_map = parse_option("label_map", label_map)
        self._warn = WarnOnce()
        self._rows = SampleRows(
            members=members, cases=cases, doubt=doubt, group_key=group_key, image_key=image_key
        )
        self._grow = CalibratedMargins(
            calibration, channels=channels, spacing=spacing, by_value=by_value
        )
        #: By case name: the key and the image file that were first saved under it.
        self._sources: dict[str, tuple[Hashable, str]] = {}

    @described(ConformalDilationd.__call__)
    def __call__(self, data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        """Save the grown masks, and return an unchanged copy of ``data``."""
        for key in self.key_iterator(data):
            source = file_name_of(data[key])
            if source is None:
                raise OutputError(f"{key!r} has no file name in its metadata to be saved under")
            case = case_name_of(source)
            first_key, first_source = self._sources.setdefault(case, (key, source))
            if (first_key, first_source) != (key, source):
                raise OutputError(
                    f"{first_source} and {source} would both be saved as the case {case!r}"
                )
            row = row_of(self._rows, data, key, self.group)
            scans = self._scans(case, Path(source))
            if self._grows_on_images:
                row = row.with_scans(scans)
            self._save(case, self._grow(row), Path(source), scans)
        return dict(data)

    @cached_property
    def _grows_on_images(self) -> bool:
        """Whether the sets depend on ``images``. Its first use checks that those go with them."""
        calibration = self._grow.calibration.value
        if calibration.resample and self.images is None:
            # The file that a tensor came from may as well be a resampled copy of the scan.
            raise SettingsError(
                "the calibration was made with resample, so its margin holds on the grid of each "
                "case's scan. Pass the folder of the original scans as images (conformal_images)"
            )
        if self._rows.image_key is not None:
            check_scan_sources(self._rows.image_key, self.images)
            warn_if_scan_is_unused(calibration.family, "image_key")
        if self.images is None:
            return False
        if calibration.resample or calibration.family.needs_scan:
            return True
        if not writer_class(self.format).needs_scans:
            with_scans = [name for name in OUTPUT_FORMATS if writer_class(name).needs_scans]
            warn_of_no_effect(
                ["images"],
                f"unless the format is {' or '.join(with_scans)}, or the calibration resamples or "
                "is guided",
            )
        return False

    @cached_property
    def _image_folder(self) -> ImageFolder:
        return ImageFolder(self.images)

    def _scans(self, case: str, source: Path) -> Sequence[Scan]:
        """Return the scans that are needed: from ``images``, or else the image's own file."""
        writer = writer_class(self.format)
        if not (self._grows_on_images or writer.needs_scans):
            return ()
        needs_series = writer.needs_series
        if self.images is not None:
            return self._image_folder.matches(source, case, {}, series_only=needs_series)
        if not (needs_series or source.is_dir() or is_image(source)):
            return [source]
        series = series_among(source.iterdir() if source.is_dir() else [source])
        if len(series) != 1:
            raise OutputError(
                Message(
                    source,
                    f"is not one DICOM series, which the format {self.format} needs. Pass "
                    "their folder as images (conformal_images)",
                )
            )
        return series

    def _save(self, case: str, grown: GrownCase, source: Path, scans: Sequence[Scan]) -> None:
        """Write one case's masks, and bring the lists beside them up to date."""
        calibration = self._grow.calibration.value
        destination = Destination(calibration, self.output_dir, self.format, self.label_map)
        suffix, frame, write = _writer(grown.case, source)
        paths = destination.paths(case, suffix, scans)
        inputs = [source, *(scan for scan in scans if isinstance(scan, Path))]
        check_outputs(paths, inputs, overwrite=True)
        with error_context(source):
            written = destination.write(
                grown.sets, paths, Origin(frame, grown.case.grid, write, scans)
            )
        warn_of_empty(case, written.flagged)
        for message in written.warnings:
            self._warn(message)
        if calibration.terms.review is not None:
            update_review_list(self.output_dir, {case: written.rows}, keep_others=True)
        if calibration.quantities:
            update_interval_list(self.output_dir, case, written.rows, calibration.alpha)
        elif (stale := self.output_dir / INTERVAL_LIST).is_file():
            self._warn(Message(stale, "is not updated, as this calibration has no intervals"))


def _writer(case: Case, source: Path) -> tuple[str, RawImage, MaskWriter]:
    """Return the suffix, the frame and the function with which to save a tensor's masks.

    ``source`` is the file that its image was loaded from.
    """
    frame = case.frame
    if frame.kind == "picture":
        has_wide_ids = isinstance(case.pred, InstanceMap) and case.pred.ids.data.itemsize > 2
        suffix = ".png" if case.grid.ndim == 2 and not has_wide_ids else ".tif"
        return suffix, frame, partial(_write_rows_first, frame)
    if frame.kind == "array":
        return ".npy", frame, partial(npy.FORMAT.write, frame)
    # The file's own header puts the mask where every tool puts the image.
    with suppress(ConsemaError), collecting_warnings():
        file = read_file(source, voxels=False)
        same_shape = file.shape == frame.shape
        if same_shape and np.allclose(usable_affine(file), usable_affine(frame), atol=1e-4):
            frame = replace(frame, header=file.header)
    return ".nii.gz", frame, partial(nifti.FORMAT.write, frame)


def _write_rows_first(frame: RawImage, mask: CroppedMask, path: Path, title: str) -> None:
    """Write a mask as a picture, whose rows come first, whichever way it was loaded."""
    ndim = len(mask.shape)
    file = RawImage(
        frame.name,
        no_voxels((1, *mask.shape)),
        "picture",
        rows_first(ndim),
        pixel_size=frame.pixel_size,
    )
    turn = turn_onto(file, frame) or GridTransform(mask.shape)
    turned = replace(turn, shape=turn.turned_shape(mask.shape)[:ndim]).apply_to_mask(mask)
    writer_like(path, file)(turned, path, title)
