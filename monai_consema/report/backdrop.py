"""The image behind a drawn case."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from PIL import Image

from monai_consema.errors import MaskError
from monai_consema.io.formats import format_of, read_file
from monai_consema.io.geometry import aligned, spatial
from monai_consema.io.stored import Stored
from monai_consema.morphology.patch import Array


def read_backdrop(path: Path, pred: Stored, *, trust_grid: bool) -> Array:
    """The image's brightness, or its first channel, on the prediction's grid."""
    found = format_of(path.name)
    if found and found.module == "pictures":
        try:
            with Image.open(path) as picture:
                stored = Stored(str(path), np.asarray(picture.convert("F"))[None], "picture")
        except (OSError, ValueError, Image.DecompressionBombError) as error:
            raise MaskError(f"{path}: cannot be read: {error}") from None
    else:
        stored = read_file(path)
    return np.asarray(spatial(aligned(stored, pred, trust_grid=trust_grid).data)[0])
