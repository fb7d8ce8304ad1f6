"""Cases whose predictions lie on a grid of their own, and SimpleITK's resampling as the oracle."""

import nibabel
import numpy as np
import SimpleITK

from tests import cohorts
from tests.series import LPS

#: As FreeSurfer conforms a scan: 1 mm, with axes to the left, down and the front. No voxel of
#: ``cohorts.AFFINE`` lies halfway between two of these.
CONFORMED = np.array([[-1, 0, 0, 10.1], [0, 0, 1, 1.2], [0, -1, 0, 37.3], [0, 0, 0, 1]])
CONFORMED_SHAPE = (21, 29, 22)


def itk_image(data, affine):
    image = SimpleITK.GetImageFromArray(np.ascontiguousarray(data.T))
    lps, ndim = LPS @ affine, data.ndim
    spacing = np.linalg.norm(lps[:ndim, :ndim], axis=0)
    image.SetSpacing(spacing.tolist())
    image.SetOrigin(lps[:ndim, 3].tolist())
    image.SetDirection((lps[:ndim, :ndim] / spacing).ravel().tolist())
    return image


def by_itk(data, affine, shape=cohorts.SHAPE, onto=cohorts.AFFINE):
    """Floats are interpolated linearly, and all else by nearest neighbour."""
    how = SimpleITK.sitkLinear if data.dtype.kind == "f" else SimpleITK.sitkNearestNeighbor
    grid = itk_image(np.zeros(shape, np.uint8), onto)
    result = SimpleITK.Resample(itk_image(data, affine), grid, interpolator=how)
    return SimpleITK.GetArrayFromImage(result).T


def conformed(data):
    return by_itk(data, cohorts.AFFINE, CONFORMED_SHAPE, CONFORMED)


def stored_as(data, affine, orientation):
    """The same image, with its axes in another order and direction."""
    image = nibabel.Nifti1Image(data, affine).as_reoriented(orientation)
    return np.asarray(image.dataobj), image.affine


def write_cases(root, count=12, first=0, suffix=".nii.gz"):
    """Write the folders pred, truth and scans. Return the pairs on the scans' grid, by ITK."""
    pairs = []
    for seed, (pred, truth) in enumerate(cohorts.pairs(count, first), first):
        (root / "pred").mkdir(parents=True, exist_ok=True)
        image = nibabel.Nifti1Image(conformed(pred), CONFORMED)
        nibabel.save(image, root / f"pred/case{seed:02d}{suffix}")
        cohorts.save(root / f"truth/case{seed:02d}.nii.gz", truth)
        scan = np.random.default_rng(seed).integers(0, 900, cohorts.SHAPE, np.int16)
        cohorts.save(root / f"scans/case{seed:02d}.nii.gz", scan)
        pairs.append((by_itk(conformed(pred), CONFORMED), truth))
    return pairs
