"""Small synthetic cases, in memory and on disk."""

import shutil
import tempfile
from pathlib import Path

import nibabel
import numpy as np

SHAPE = (22, 18, 10)
SPACING = (0.75, 1.0, 2.5)
AFFINE = np.array([[0.75, 0, 0, -8], [0, 1.0, 0, 3], [0, 0, 2.5, 12], [0, 0, 0, 1]])
_COPIES = tempfile.TemporaryDirectory()


def pair(seed, shape=SHAPE, values=(1, 2)):
    """Label maps with a box for each value, which the truth overhangs by a random amount."""
    rng = np.random.default_rng(seed)
    pred, truth = np.zeros(shape, np.uint8), np.zeros(shape, np.uint8)
    band = shape[0] // len(values)
    for index, value in enumerate(values):
        starts = [index * band + 1, *(rng.integers(1, 3) for _ in shape[1:])]
        pred[tuple(slice(s, s + 3) for s in starts)] = value
        truth[tuple(slice(s, s + 3 + rng.integers(0, 4)) for s in starts)] = value
    return pred, truth


def pairs(count, first=0, **options):
    return [pair(seed, **options) for seed in range(first, first + count)]


def line_pair(gap, length=40):
    """A 2D case whose score, at tau = 1, is ``gap``."""
    pred, truth = np.zeros((2, 3, length), np.uint8)
    pred[1, 0] = 1
    truth[1, : gap + 1] = 1
    return pred, truth


def soft_pair(seed, size=32):
    """A probability map that falls off around one point, and a true disc near it."""
    rng = np.random.default_rng(seed)
    rows, columns = np.ogrid[:size, :size]
    centre = size / 2 + rng.uniform(-2, 2, 2)
    probability = np.exp(-(np.hypot(rows - centre[0], columns - centre[1]) ** 2) / 25)
    truth = np.hypot(rows - size / 2, columns - size / 2) < rng.uniform(3, 8)
    return probability.astype(np.float32), truth.astype(np.uint8)


def scan_of(truth, seed, channels=None):
    """Whole numbers from 0 to 255: brighter in each structure, and noisy. Channels come first."""
    shape = truth.shape if channels is None else (channels, *truth.shape)
    noise = np.random.default_rng(seed).normal(0, 12, shape)
    return (60 + 50 * truth.astype(int) + noise).clip(0, 255).astype(np.uint8)


def instance_pair(seed, shape=(36, 36), count=7, dtype=np.uint16):
    """Instance maps of balls with unrelated IDs. The predicted ones are off centre, or missing."""
    rng = np.random.default_rng(seed)
    pred, truth = np.zeros((2, *shape), dtype)
    places = np.indices(shape).T
    for pred_id, true_id in zip(*(1 + rng.permutation(count) for _ in range(2)), strict=True):
        centre, radius = rng.uniform(0, shape), rng.uniform(3, 5)
        truth[(np.linalg.norm(places - centre, axis=-1) < radius).T] = true_id
        seen = centre + rng.normal(0, 0.4, len(shape))
        if rng.random() < 0.9:
            pred[(np.linalg.norm(places - seen, axis=-1) < radius - 0.4).T] = pred_id
    return pred, truth


def one_hot(labels, count=3):
    return np.stack([labels == value for value in range(count)]).astype(np.float32)


def save(path, data, affine=AFFINE):
    path.parent.mkdir(parents=True, exist_ok=True)
    nibabel.Nifti1Image(data, affine).to_filename(path)
    return path


def copy_of(path):
    """A file of the same name and content, since one that is paired with itself is warned of."""
    return Path(shutil.copy(path, tempfile.mkdtemp(dir=_COPIES.name)))


def load(path):
    return np.asanyarray(nibabel.load(path).dataobj)


def write_cohort(root, cases, affine=AFFINE):
    for index, (pred, truth) in enumerate(cases):
        save(root / "pred" / f"case{index:02d}.nii.gz", pred, affine)
        save(root / "truth" / f"case{index:02d}.nii.gz", truth, affine)
    return root / "pred", root / "truth"
