"""The transform in a MONAI pipeline: a whole-body label map, and a video frame."""

from __future__ import annotations

import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import torch
from monai.data import MetaTensor
from monai.transforms import AsDiscrete
from PIL import Image
from scipy import ndimage

from benchmarks.commands import map_of_61_labels
from benchmarks.timing import Line, best_of, duration, require_equal, within
from monai_consema import ConformalDilation, calibrate

SHAPE, SPACING = (256, 256, 210), (1.43, 1.18, 1.6)


def whole_body(data: Path) -> Iterator[Line]:
    labels = _sixty_one_labels(data)
    pred = MetaTensor(labels[None].astype(np.float32), affine=np.diag([*SPACING, 1]))
    one_hot = AsDiscrete(to_onehot=62)(pred)
    scores = torch.rand(62, *SHAPE)
    argmax = best_of(2, partial(AsDiscrete(argmax=True), scores))[0]
    del scores

    for element, margin in [("cross", 3), ("ball", 5), ("ball", 20)]:
        work = f"`label_map` of 61 labels, `{element}` {margin}"
        grow = partial(ConformalDilation, margin=margin, element=element)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the grown masks of some labels overlap")
            as_map = partial(grow(output="label_map"), pred)
            ours, found = best_of(3, as_map)
        foreground = grow(labels={"all": range(1, 62)})(pred)
        require_equal(torch.equal(found > 0, foreground > 0), work)
        yield within(work, ours, "MONAI's argmax of 62 channels", argmax, 0.5)
        yield _memory(work, as_map)
    yield _memory("The same, from a one-hot input", partial(as_map.func, one_hot))
    del one_hot

    as_channels = partial(ConformalDilation(margin=3), pred)
    before = psutil.Process().memory_info().rss
    channels = as_channels()
    resident = psutil.Process().memory_info().rss - before
    yield Line(
        "`channels` of 61 labels, `cross` 3",
        f"{duration(best_of(3, as_channels)[0])}, {resident / 1e6:.0f} MB resident",
        f"the result, written in full: {channels.nbytes / 1e6:.0f} MB",
    )


def _sixty_one_labels(data: Path) -> np.ndarray:
    """The larger TotalSegmentator map, enlarged, and numbered from 1 without gaps."""
    labels = map_of_61_labels(data)
    numbered = np.searchsorted(np.unique(labels), labels).astype(np.uint8)
    return ndimage.zoom(numbered, np.divide(SHAPE, labels.shape), order=0)


def _memory(work: str, call: Callable[[], object]) -> Line:
    """The peak of all that the call allocates, its result included."""
    tracemalloc.start()
    call()
    per_voxel = tracemalloc.get_traced_memory()[1] / np.prod(SHAPE)
    tracemalloc.stop()
    return Line(
        f"{work}: memory", f"{per_voxel:.1f} bytes a voxel", "", "", "≤ 16", per_voxel <= 16
    )


def video_frame(data: Path) -> Iterator[Line]:
    def frame(path: Path) -> np.ndarray:
        return np.asarray(Image.open(path).convert("L").resize((352, 352))) > 127

    preds = sorted((data / "polyps/prob").iterdir())[:30]
    truths = sorted((data / "polyps/truth").iterdir())[:30]
    calibration = calibrate(zip(map(frame, preds), map(frame, truths), strict=True))
    pred = MetaTensor(frame(preds[0])[None].astype(np.float32))
    for output in ("channels", "label_map"):
        ours = best_of(200, partial(ConformalDilation(calibration, output=output), pred))[0]
        work = f"`{output}` of a 352 x 352 video frame, `cross` {calibration.margins['1']}"
        yield Line(work, duration(ours), "", "", "≤ 2 ms", ours <= 0.002)
