"""The image behind a drawn case."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from PIL import Image

from monai_consema.errors import MaskError
from monai_consema.io.formats import format_of, pictures, read_file
from monai_consema.masks.alignment import placement_on
from monai_consema.masks.stored import Stored
from monai_consema.morphology.patch import Array


def read_backdrop(path: Path, pred: Stored, *, trust_grid: bool) -> Array:
    """The image's brightness, or its first channel, on the prediction's grid."""
    if format_of(path.name) is pictures.FORMAT:
        try:
            with Image.open(path) as picture:
                stored = Stored(str(path), np.asarray(picture.convert("F"))[None], "picture")
        except (OSError, ValueError, Image.DecompressionBombError) as error:
            raise MaskError(f"{path}: cannot be read: {error}") from None
    else:
        stored = read_file(path)
    return placement_on(pred, stored, trust_grid=trust_grid).array(stored.data[0])
