"""Growing and scoring in memory, on one core."""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction
from functools import partial
from pathlib import Path

import edt
import nibabel
import numpy as np
import SimpleITK
from scipy import ndimage

from benchmarks.timing import Line, best_of, duration, faster, require_equal, within
from monai_consema import add_margin, nonconformity_score

Spacing = tuple[float, ...]
STRUCTURES = {
    "cross": ndimage.generate_binary_structure(3, 1),
    "cube": ndimage.generate_binary_structure(3, 3),
}
INSIDE = 1 + 1e-6


def load(path: Path) -> tuple[np.ndarray, Spacing]:
    image = nibabel.load(path)
    return np.asanyarray(image.dataobj), tuple(map(float, image.header.get_zooms()))


def box_around(mask: np.ndarray, reach: np.ndarray) -> tuple[slice, ...]:
    filled = [np.flatnonzero(mask.any(axis=tuple({0, 1, 2} - {axis}))) for axis in range(3)]
    return tuple(slice(max(f[0] - r, 0), f[-1] + 1 + r) for f, r in zip(filled, reach, strict=True))


def scipy_steps(mask: np.ndarray, element: str, steps: int) -> np.ndarray:
    # Transposed, because SciPy is faster on C-ordered arrays.
    return ndimage.binary_dilation(mask.T, STRUCTURES[element], steps).T


def edt_ball(mask: np.ndarray, radius: float, spacing: Spacing) -> np.ndarray:
    box = box_around(mask, (radius * INSIDE // np.array(spacing)).astype(int))
    result = np.zeros(mask.shape, bool, order="F")
    result[box] = edt.edtsq(~mask[box], anisotropy=spacing) <= (radius * INSIDE) ** 2
    return result


def growing(data: Path) -> Iterator[Line]:
    labels, spacing = load(min((data / "multiorgan/pred").iterdir()))
    for organ, value in [("liver", 6), ("pancreas", 2)]:
        mask = labels == value
        for element in STRUCTURES:
            work = f"`{element}`, 10 voxels, {organ}"
            ours, grown = best_of(15, partial(add_margin, mask, 10, element=element))
            theirs, expected = best_of(2, partial(scipy_steps, mask, element, 10))
            require_equal(np.array_equal(grown, expected), work)
            yield faster(work, ours, "`binary_dilation`", theirs, 25)
            if element == "cross":
                yield within(
                    work, ours, '`mask.copy("K")`', best_of(15, partial(mask.copy, "K"))[0], 2
                )

        work = f"`ball`, 10 mm, {organ}"
        ours, grown = best_of(15, partial(add_margin, mask, 10, element="ball", spacing=spacing))
        theirs, expected = best_of(3, partial(edt_ball, mask, 10, spacing))
        require_equal(np.array_equal(grown, expected), work)
        yield faster(work, ours, "`edt`, cropped", theirs, 4)

        # ITK's ball has whole radii and reaches half a voxel further, so it can only enclose ours.
        image = SimpleITK.GetImageFromArray(mask.T.view(np.uint8))
        radii = [int(10 // step) for step in spacing]
        theirs, dilated = best_of(2, partial(SimpleITK.BinaryDilate, image, radii))
        itk_mask = SimpleITK.GetArrayFromImage(dilated).T > 0
        require_equal((itk_mask ^ grown).sum() < 0.1 * grown.sum(), f"{work}, SimpleITK")
        yield faster(work, ours, "SimpleITK", theirs, 20)

    tall = np.asfortranarray(np.tile(labels == 6, 10))
    one, ten = (best_of(9, partial(mask.copy, "K"))[0] for mask in (labels == 6, tall))
    yield Line(
        "For scale: `mask.copy` of ten times the volume",
        duration(ten),
        f"one: {duration(one)}",
        f"{ten / one:.2f}x its time",
    )
    for element in ("cross", "ball"):
        grow = partial(add_margin, margin=10, element=element, spacing=spacing)
        one, ten = (best_of(9, partial(grow, mask))[0] for mask in (labels == 6, tall))
        yield within(f"`{element}`, ten livers in ten times the volume", ten, "one", one, 10)


def balls(data: Path) -> Iterator[Line]:
    organs, organ_spacing = load(min((data / "multiorgan/pred").iterdir()))
    tumours, tumour_spacing = load(data / "liver-tumour/pred/108.nii.gz")
    for name, mask, spacing in [
        ("liver", organs == 6, organ_spacing),
        ("scattered tumours", tumours > 0, tumour_spacing),
    ]:
        for radius in (5, 20, 40, 80, 150, 300):
            work = f"`ball`, {radius} mm, {name}"
            ours, grown = best_of(
                3, partial(add_margin, mask, radius, element="ball", spacing=spacing)
            )
            theirs, expected = best_of(1, partial(edt_ball, mask, radius, spacing))
            # edt works in float32, which may put a voxel at the very rim on the other side.
            require_equal(
                np.count_nonzero(grown ^ expected) <= 1e-5 * np.count_nonzero(grown), work
            )
            yield faster(work, ours, "`edt`, cropped", theirs, 2)


def bad_cases(data: Path) -> Iterator[Line]:
    labels, spacing = load(min((data / "multiorgan/pred").iterdir()))
    speckled = np.asfortranarray(np.random.default_rng(0).random(labels.shape) < 0.001)
    for name, mask, margin in [
        ("10, speckled (0.1%)", speckled, 10),
        ("10, mask fills the image", np.ones(labels.shape, bool, order="F"), 10),
    ]:
        ours, grown = best_of(3, partial(add_margin, mask, margin))
        theirs, expected = best_of(1, partial(scipy_steps, mask, "cross", margin))
        require_equal(np.array_equal(grown, expected), name)
        yield faster(f"`cross`, {name}", ours, "`binary_dilation`", theirs)
        ours, grown = best_of(2, partial(add_margin, mask, margin, element="ball", spacing=spacing))
        theirs, expected = best_of(1, partial(edt_ball, mask, margin, spacing))
        # edt works in float32, which may put a voxel at the very rim on the other side.
        require_equal((grown ^ expected).sum() <= 1e-5 * grown.sum(), name)
        yield faster(f"`ball`, {name}", ours, "`edt`, cropped", theirs)


def _needed(truth: np.ndarray) -> int:
    return math.ceil(Fraction(99, 100) * np.count_nonzero(truth))


def score_by_loop(pred: np.ndarray, truth: np.ndarray) -> int:
    steps, needed = 0, _needed(truth)
    while np.count_nonzero(pred & truth) < needed:
        pred, steps = scipy_steps(pred, "cross", 1), steps + 1
    return steps


def score_by_transform(pred: np.ndarray, truth: np.ndarray, spacing: Spacing) -> float:
    box = box_around(pred | truth, np.zeros(3, int))
    distances = ndimage.distance_transform_edt(~pred[box].T, spacing[::-1])[truth[box].T]
    return float(np.sort(distances)[_needed(truth[box]) - 1])


def scoring(data: Path) -> Iterator[Line]:
    cases = []
    for path in sorted((data / "pancreas/pred").iterdir())[:10]:
        pred, spacing = load(path)
        cases.append((pred > 0, load(data / "pancreas/truth" / path.name)[0] > 0, spacing))

    def our_scores(element: str) -> list[float]:
        return [nonconformity_score(p, y, element=element, spacing=s) for p, y, s in cases]

    ours, scores = best_of(5, partial(our_scores, "cross"))
    theirs, expected = best_of(1, lambda: [score_by_loop(p, y) for p, y, _ in cases])
    require_equal(scores == expected, "cross scores")
    yield faster("Scores of ten pancreas pairs, `cross`", ours, "loop of dilations", theirs, 100)
    ours, scores = best_of(5, partial(our_scores, "ball"))
    theirs, expected = best_of(3, lambda: [score_by_transform(*case) for case in cases])
    require_equal(np.allclose(scores, expected, rtol=1e-6), "ball scores")
    yield faster("The same, `ball`", ours, "SciPy's transform, cropped", theirs, 3)
