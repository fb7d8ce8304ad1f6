"""A case's prediction, sets and cores as the named segments of one file, for a viewer."""

from __future__ import annotations

import colorsys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from monai_consema.calibration.calibration import Calibration
from monai_consema.conformal.decimals import percent
from monai_consema.data.raw_image import RawImage
from monai_consema.errors import OutputError
from monai_consema.formats.dicom.rtstruct_writer import write_structure_set
from monai_consema.formats.dicom.seg_writer import write_segmentation
from monai_consema.formats.dicom.series import Series
from monai_consema.formats.format import ViewerSegment
from monai_consema.formats.slicer_writer import write_segments
from monai_consema.inference.prediction_sets import ConformalSet
from monai_consema.inference.writers.scan_formats import NEEDS_SERIES
from monai_consema.morphology.boxes import x_fastest
from monai_consema.morphology.compressed_mask import CompressedMask

#: For each role: what it is called, and how light its colour is.
_ROLES = {
    "prediction": ("prediction", 0.5),
    "outer": ("conformal set", 0.72),
    "inner": ("core", 0.3),
}


def shown_segments(sets: Iterable[ConformalSet], calibration: Calibration) -> list[ViewerSegment]:
    """Label by label. Those in review are left out."""
    order, found = list(calibration.labels), {}
    for conformal in sets:
        label = conformal.label
        place = order.index(label.name)
        title = f"label {label.title}" if label.title.isdecimal() else label.title
        for role, mask in (
            ()
            if conformal.in_review
            else (("prediction", conformal.source), (conformal.side, conformal.mask))
        ):
            words, lightness = _ROLES[role]
            # Steps of the golden angle keep any number of hues apart.
            colour = colorsys.hls_to_rgb((0.58 + 0.382 * place) % 1, lightness, 0.8)
            guarantee = (
                "The model's own mask, without a guarantee."
                if role == "prediction"
                else calibration.guarantee_for([conformal.entry] if conformal.entry else [])
            )
            found[place, list(_ROLES).index(role)] = ViewerSegment(
                title, words, guarantee, colour, CompressedMask(mask.tight(), x_fastest(mask.shape))
            )
    return [found[key] for key in sorted(found)]


def write_slicer(
    shown: Sequence[ViewerSegment],
    frame: RawImage,
    _image: Any,
    _calibration: Calibration,
    path: Path,
) -> None:
    write_segments(path, shown, frame)


def write_dicom(
    shown: Sequence[ViewerSegment],
    frame: RawImage,
    image: Any,
    calibration: Calibration,
    path: Path,
) -> None:
    write_segmentation(path, shown, frame, _series(image), f"{_summary(calibration)}; see segments")


def write_rtstruct(
    shown: Sequence[ViewerSegment],
    frame: RawImage,
    image: Any,
    calibration: Calibration,
    path: Path,
) -> None:
    summary = f"{_summary(calibration)}; see ROIs"
    write_structure_set(path, shown, frame, _series(image), summary, calibration.guarantee)


def _series(image: Any) -> Series:
    if not isinstance(image, Series):
        raise OutputError(NEEDS_SERIES)
    return image


def _summary(calibration: Calibration) -> str:
    guarantee = calibration.terms
    chance = (
        f"mean miss <= {percent(guarantee.alpha)}"
        if guarantee.risk
        else f"{percent(guarantee.tau)} covered in {percent(calibration.proven)}"
    )
    limited = guarantee.review is not None or guarantee.found_lesions or guarantee.min_lesion
    return (
        f"Conformal: {chance}" + ", with limits" * bool(limited)
        if guarantee.side != "inner"
        else "Conformal cores"
    )


ONE_FILE_WRITERS = {"slicer": write_slicer, "dicom": write_dicom, "rtstruct": write_rtstruct}
