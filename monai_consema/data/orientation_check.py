"""A check on alignments that the files do not state: would the ground truth fit better turned?

It only ever refuses or warns. Choosing the best fit for each case would bias the scores.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from statistics import fmean

from monai_consema.data.grid_transform import GridTransform, in_3d, reversing
from monai_consema.errors import GridError, warn
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.text import pluralize

AS_ALIGNED = "as aligned"
REVERSED = "with its axes reversed"
AS_STORED = "as it is stored"
#: Differences in mean Dice.
_CLEARLY_BETTER, _NO_BETTER = 0.15, 0.02
#: Up to this mean Dice, an orientation does not fit at all.
_LEAST_FIT = 0.3


def overlaps_of(
    pred: CroppedMask, truth: CroppedMask, grid_transform: GridTransform
) -> dict[str, float]:
    """Return the Dice with the ground truth, as aligned and in each other orientation that fits.

    The keys describe the orientations. There are none if either mask is empty.
    """
    if pred.is_empty or truth.is_empty:
        return {}
    shape = grid_transform.shape
    unturned = GridTransform(shape)
    turns = {
        AS_ALIGNED: unturned,
        REVERSED: reversing(shape),
        "mirrored along its first axis": GridTransform(shape, flipped=(0,)),
        "mirrored along its second axis": GridTransform(shape, flipped=(1,)),
        "turned by 180 degrees": GridTransform(shape, flipped=(0, 1)),
    }
    if len(shape) == 3:
        turns["with x and y swapped"] = GridTransform(shape, (1, 0, 2))
        turns["with its slices in the opposite order"] = GridTransform(shape, flipped=(2,))

    def dice(mask: CroppedMask) -> float:
        return 2 * pred.overlap_count(mask) / (pred.count + truth.count)

    overlaps = {}
    if grid_transform != unturned and in_3d(truth.shape) == in_3d(shape):
        overlaps[AS_STORED] = dice(unturned.apply_to_mask(truth))
    aligned = grid_transform.apply_to_mask(truth)
    for name, turn in turns.items():
        if turn.turned_shape(shape) == in_3d(shape):
            overlaps[name] = dice(turn.apply_to_mask(aligned))
    return overlaps


def check_overlaps(cases: Sequence[Mapping[str, float]], *, order_unknown: bool) -> None:
    """Refuse cases whose ground truths fit far better in another orientation.

    ``cases`` come from ``overlaps_of``. For example, a mean Dice of 0.8 when mirrored, against 0.4
    as aligned, is refused. ``order_unknown`` says that a bare array stands against a volume, with
    no convention to go by. Then reversed axes that fit just as well give a warning.
    """
    for rival in dict.fromkeys(name for case in cases for name in case):
        pairs = [(case[AS_ALIGNED], case[rival]) for case in cases if rival in case]
        aligned_dice = fmean(dice for dice, _ in pairs)
        rival_dice = fmean(dice for _, dice in pairs)
        figures = (
            f"mean Dice {rival_dice:.2f} against {aligned_dice:.2f}, "
            f"in {pluralize(len(pairs), 'case')}"
        )
        if rival_dice > max(aligned_dice + _CLEARLY_BETTER, _LEAST_FIT):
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
        if order_unknown and rival == REVERSED and rival_dice > aligned_dice - _NO_BETTER:
            warn(
                "a bare array does not state the order of its axes, and the truth fits as well "
                f"{rival} ({figures}). Taking both sides as stored; say which it is with "
                "--axis-order same or reversed (axis_order=)"
            )
