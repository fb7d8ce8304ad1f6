"""A lesion with a faint lobe in a noisy image, which a threshold finds only in part."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import nibabel
import numpy as np
from scipy import ndimage

from monai_consema.files.atomic import atomic_path
from monai_consema.morphology.boxes import Array

SHAPE, SPACING = (56, 56, 32), (1.0, 1.0, 1.6)


def synthetic_case(
    seed: int,
    *,
    shape: Sequence[int] = SHAPE,
    spacing: Sequence[float] | None = None,
    two_labels: bool = False,
) -> tuple[Array, Array]:
    """Return a synthetic scan of a lesion, and its ground truth mask.

    Example:
        >>> from monai_consema.demo import synthetic_case
        >>> image, truth = synthetic_case(0, shape=(64, 64))
        >>> image.shape, truth.dtype.name
        ((64, 64), 'uint8')

    Args:
        seed: the number of the case. The same one gives the same case.
        shape: the size of the image, 2D or 3D.
        spacing: the voxel size in mm along each axis. By default 1, and 1.6
            along the third.
        two_labels: split the lesion at its centre, into an anterior half (1)
            and a posterior half (2). The image stays the same.

    Returns:
        The image (float32) and its mask (uint8, with 0 for the background).
    """
    rng = np.random.default_rng(seed)
    ndim = len(shape)
    steps = SPACING[:ndim] if spacing is None else spacing
    axes = np.ix_(*((np.arange(n) - n / 2) * step for n, step in zip(shape, steps, strict=True)))
    field_of_view = min(np.multiply(shape, steps))

    def ripple(width: float) -> Array:
        """Return noise of unit variance, smoothed over ``width`` mm."""
        noise = ndimage.gaussian_filter(
            rng.normal(size=shape), width / np.array(steps), mode="wrap"
        )
        return np.asarray(noise / noise.std())

    def blob(centre: Array, radius: float) -> Array:
        """Return the mask of a random ellipsoid with an uneven outline."""
        radii = radius * rng.uniform(0.8, 1.25, ndim)
        squares = sum(((a - c) / r) ** 2 for a, c, r in zip(axes, centre, radii, strict=True))
        return np.asarray(np.sqrt(squares) + 0.08 * ripple(radius / 2) < 1)

    centre = rng.uniform(-0.06, 0.06, ndim) * field_of_view
    radius = rng.uniform(0.15, 0.23) * field_of_view
    direction = rng.normal(size=ndim)
    body = blob(centre, radius)
    lobe = blob(
        centre + 0.8 * radius * direction / np.linalg.norm(direction),
        radius * rng.uniform(0.3, 0.6),
    )
    contrast = np.maximum(body, lobe * rng.uniform(0.3, 0.75))
    image = ndimage.gaussian_filter(contrast, 1.0) + 0.05 * ripple(6) + rng.normal(0, 0.2, shape)
    truth = (body | lobe).astype(np.uint8)
    if two_labels:
        truth[(truth == 1) & (axes[1] < centre[1])] = 2
    return image.astype(np.float32), truth


def segment_lesion(image: Array) -> Array:
    """Segment a lesion, as a simple stand-in for a model.

    It smooths the image, cuts it halfway between background and peak, and
    keeps the largest part. So it often misses a lesion's faint part.

    Example:
        >>> from monai_consema.demo import segment_lesion, synthetic_case
        >>> image, truth = synthetic_case(0, shape=(64, 64))
        >>> bool((segment_lesion(image) & truth).any())
        True

    Args:
        image: a 2D or 3D array, in which the lesion is bright.

    Returns:
        The predicted mask (uint8, of 0 and 1).
    """
    smooth = ndimage.gaussian_filter(image, 1.5)
    parts, _ = ndimage.label(smooth > (np.median(smooth) + smooth.max()) / 2)
    sizes = np.bincount(parts.ravel(), minlength=2)
    return np.asarray(parts == 1 + sizes[1:].argmax(), dtype=np.uint8)


def write_cohort(
    folder: str | os.PathLike[str], seeds: Iterable[int], *, two_labels: bool = False
) -> None:
    """Write synthetic 3D cases as NIfTI files, to try the commands on.

    Example:
        >>> import os, tempfile
        >>> from monai_consema.demo import write_cohort
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_cohort(folder, range(2))
        ...     sorted(os.listdir(f"{folder}/pred"))
        ['synthetic_000.nii.gz', 'synthetic_001.nii.gz']

    Args:
        folder: gets the folders ``images``, ``truth`` and ``pred``. Files of
            the same names are replaced.
        seeds: the numbers of the cases. Use other ones to test than to
            calibrate.
        two_labels: give the lesion's posterior half the value 2 in ``truth``.
            The masks in ``pred`` still have only the value 1.
    """
    affine = np.diag([*SPACING, 1.0])
    for seed in seeds:
        image, truth = synthetic_case(seed, two_labels=two_labels)
        scan = (100 * image).astype(np.int16)
        pred = segment_lesion(scan / 100)
        for name, data in [("images", scan), ("truth", truth), ("pred", pred)]:
            path = Path(folder, name, f"synthetic_{seed:03d}.nii.gz")
            with atomic_path(path, ".nii.gz") as temporary:
                nibabel.Nifti1Image(data, affine).to_filename(temporary)
