"""A check on alignments that the files do not state: would the truth fit better turned?

It only ever refuses or warns. Choosing the best fit for each case would flatter the scores.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from statistics import fmean

from monai_consema.data.grid_transform import GridTransform, in_3d, reversing
from monai_consema.errors import GridError, warn
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.text import pluralize

AS_ALIGNED, REVERSED, AS_STORED = "as aligned", "with its axes reversed", "as it is stored"
#: Differences in mean Dice.
_CLEARLY_BETTER, _NO_BETTER, _LEAST_FIT = 0.15, 0.02, 0.3


def overlaps_of(
    pred: CroppedMask, truth: CroppedMask, grid_transform: GridTransform
) -> dict[str, float]:
    """The Dice of the prediction with the truth, as aligned and in each other way that fits."""
    if pred.is_empty or truth.is_empty:
        return {}
    shape, placed = grid_transform.shape, grid_transform.patch(truth)
    rivals = {
        AS_ALIGNED: (placed, GridTransform(shape)),
        REVERSED: (placed, reversing(shape)),
        "mirrored along its first axis": (placed, GridTransform(shape, flipped=(0,))),
        "mirrored along its second axis": (placed, GridTransform(shape, flipped=(1,))),
        "turned by 180 degrees": (placed, GridTransform(shape, flipped=(0, 1))),
    }
    if len(shape) == 3:
        rivals["with x and y swapped"] = (placed, GridTransform(shape, (1, 0, 2)))
        rivals["with its slices in the opposite order"] = (
            placed,
            GridTransform(shape, flipped=(2,)),
        )
    if grid_transform != GridTransform(shape):
        rivals = {AS_STORED: (truth, GridTransform(shape)), **rivals}
    return {
        name: 2 * pred.shared_with(turn.patch(mask)) / (pred.count + truth.count)
        for name, (mask, turn) in rivals.items()
        if turn.turned_shape(mask.shape) == in_3d(shape)
    }


def check_overlaps(cases: Sequence[Mapping[str, float]], *, order_unknown: bool) -> None:
    """``order_unknown``: a bare array stands against a volume, with no convention to go by."""
    for rival in dict.fromkeys(name for case in cases for name in case):
        pairs = [(case[AS_ALIGNED], case[rival]) for case in cases if rival in case]
        own, theirs = (fmean(side) for side in zip(*pairs, strict=True))
        figures = f"mean Dice {theirs:.2f} against {own:.2f}, in {pluralize(len(pairs), 'case')}"
        if theirs > max(own + _CLEARLY_BETTER, _LEAST_FIT):
            advice = {
                REVERSED: "If one side is saved as (z, y, x) or transposed, pass --axis-order "
                "reversed",
                AS_STORED: "If a header's axes are wrong, pass --trust-grid --axis-order same",
            }.get(rival, "Save both sides with the same orientation")
            raise GridError(
                f"the files do not state how prediction and truth lie on each other, and the truth "
                f"fits far better {rival} ({figures}). {advice}. If the voxels do correspond as "
                "they are stored, pass --axis-order same (axis_order='same')"
            )
        if order_unknown and rival == REVERSED and theirs > own - _NO_BETTER:
            warn(
                "a bare array does not state the order of its axes, and the truth fits as well "
                f"{rival} ({figures}). Taking both sides as stored; say which it is with "
                "--axis-order same or reversed (axis_order=)"
            )
