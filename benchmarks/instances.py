"""Time and memory for synthetic instance maps of one size, with ever more instances."""

from __future__ import annotations

import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from skimage.segmentation import expand_labels

from benchmarks.timing import Line, best_of, duration, require_equal
from monai_consema import ConformalDilation, calibrate

#: Cells take about this share of an image, however many they are.
_FILLED = 0.25


def cells(shape: tuple[int, ...], count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a predicted and a true map with unrelated IDs. The predicted cells are smaller."""
    rng = np.random.default_rng(seed)
    centres = np.zeros(shape, np.uint16)
    centres.flat[rng.choice(centres.size, count, replace=False)] = np.arange(1, count + 1)
    unit_ball = np.pi if len(shape) == 2 else 4 / 3 * np.pi
    radius = (_FILLED * centres.size / count / unit_ball) ** (1 / len(shape))
    renumbered = np.append(0, 1 + rng.permutation(count)).astype(np.uint16)
    return renumbered[expand_labels(centres, 0.9 * radius)], expand_labels(centres, radius)


def cost_of(work: Callable[[], object], cases: int = 1) -> str:
    """Return the time for each case, and the peak of what the work allocates."""
    seconds, _ = best_of(3, work)
    tracemalloc.start()
    work()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return f"{duration(seconds / cases)}, {peak / 1e6:.0f} MB"


def scaling() -> Iterator[Line]:
    for shape in [(2048, 2048), (256, 256, 128)]:
        for count in (1_000, 10_000):
            pairs = [cells(shape, count, seed) for seed in range(2)]
            what = f"{count:,} instances in {' x '.join(map(str, shape))}"
            fit = partial(calibrate, pairs, instances=True, alpha=0.4, tau=0.9)
            yield Line(f"Score {what}", cost_of(fit, len(pairs)), "")

            calibration, pred = fit(), pairs[0][0]
            ours = partial(ConformalDilation(calibration), pred[None])
            peer = partial(expand_labels, pred, calibration.margins["instances"] * (1 + 1e-6))
            require_equal(np.array_equal(ours()[0] > 0, peer() > 0), what)
            yield Line(f"Grow {what}", cost_of(ours), f"`expand_labels`: {cost_of(peer)}")
