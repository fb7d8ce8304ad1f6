"""Reading the intensities of a case's scan, on the grid of its prediction."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from PIL import Image

from monai_consema.data.alignment import align
from monai_consema.data.raw_image import Encoding, RawImage, rows_first, spatial
from monai_consema.data.read_options import ReadPlan
from monai_consema.errors import MaskError
from monai_consema.formats import format_of, pictures, read_file, tiff
from monai_consema.formats.dicom.series import Series
from monai_consema.messages import Message
from monai_consema.morphology.boxes import Array


def read_scan(path: Path | Series, pred: RawImage, plan: ReadPlan) -> Array:
    """Return a picture's brightness, or a scan's first channel, on the prediction's grid."""
    if isinstance(path, Series):
        scan = path.run_under(pred).read(voxels=True)
    elif format_of(path.name) is pictures.FORMAT or (
        pred.kind == "picture" and len(pred.shape) == 2 and format_of(path.name) is tiff.FORMAT
    ):
        try:
            with Image.open(path) as picture:
                scan = RawImage(
                    str(path),
                    np.asarray(picture.convert("F"))[None],
                    "picture",
                    rows_first(2),
                    Encoding(),
                )
        except (OSError, ValueError, Image.DecompressionBombError) as error:
            raise MaskError(Message(path, f"cannot be read: {error}")) from None
    else:
        scan = read_file(path)
    return align(pred, scan, plan.options, "image").grid_transform.apply_to_array(
        spatial(scan.data)[0]
    )
