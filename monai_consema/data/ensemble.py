"""The union and the intersection of the masks that an ensemble's members give for one case."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from monai_consema.data.alignment import align
from monai_consema.data.grid_transform import GridTransform
from monai_consema.data.labels import Label
from monai_consema.data.raw_image import RawImage
from monai_consema.data.read_options import ReadPlan
from monai_consema.data.resampling_target import resampled_onto
from monai_consema.data.segmentation import Segmentation, white_as_one
from monai_consema.data.to_segmentation import check_numbering, has_classes, to_segmentation
from monai_consema.errors import error_context, warn
from monai_consema.messages import Message
from monai_consema.morphology.boxes import whole_box
from monai_consema.morphology.compressed_mask import CompressedMask
from monai_consema.morphology.cropped_mask import CroppedMask, union

#: In voxels. Smaller masks of two networks may well be equal.
_EQUAL_BY_CHANCE = 1000


@dataclass(frozen=True)
class MemberMasks:
    """What is kept of an ensemble's masks of one case."""

    #: How many members there are, not counting the prediction.
    members: int
    #: By label: the union and the intersection, the prediction included.
    masks: dict[str, tuple[CompressedMask, CompressedMask]]
    #: Where the members are folds: the labels that one of them lacks.
    with_empty_fold: set[str]


def combine_members(
    frame: RawImage,
    pred: Segmentation,
    members: Iterable[RawImage],
    labels: Sequence[Label],
    plan: ReadPlan,
) -> MemberMasks | None:
    """Return each label's union and intersection over the prediction and the members.

    Return None if there are no members. ``frame`` is the prediction's image, for its grid. One
    member is read at a time, so that memory does not grow with their number.
    """
    plan = plan.for_member()
    masks: dict[str, tuple[CompressedMask, CompressedMask]] = {}
    with_empty_fold: set[str] = set()
    count = 0
    for member in members:
        count += 1
        segmentation = _read_member(member, frame, labels, plan)
        if plan.resample:
            segmentation = resampled_onto(frame, member, segmentation, plan)
            grid_transform = GridTransform(segmentation.shape)
        else:
            grid_transform = align(frame, member, plan.options, "member").grid_transform
        check_numbering(pred, segmentation, plan, "member")
        overlaps_pred = False
        equals_pred = True
        for label in labels:
            with error_context(member.name):
                mask = grid_transform.apply_to_mask(segmentation.mask(label))
                mask = mask.cropped(whole_box(grid_transform.shape))
            if plan.members_are_folds and mask.is_empty:
                with_empty_fold.add(label.name)

            pred_mask = pred.mask(label)
            shared = pred_mask.overlap_count(mask)
            if shared > 0:
                overlaps_pred = True
            if not pred_mask.count == mask.count == shared:
                equals_pred = False

            if label.name in masks:
                in_any, in_all = (so_far.unpack() for so_far in masks[label.name])
            else:
                in_any = in_all = pred_mask
            masks[label.name] = (
                CompressedMask(union([in_any, mask])),
                CompressedMask(in_all.without(in_all.without(mask)).tight()),
            )

        is_the_pred_itself = plan.members_are_folds and member.name == frame.name
        if not overlaps_pred:
            _warn_if_misnumbered(
                member.name, grid_transform.apply_to_mask(segmentation.foreground()), pred, labels
            )
        elif equals_pred and not is_the_pred_itself:
            _warn_of_copy(member.name, sum(pred.mask(label).count for label in labels), plan)
        del member, segmentation  # before the next one is read
    return MemberMasks(count, masks, with_empty_fold) if count else None


def _read_member(
    member: RawImage, frame: RawImage, labels: Sequence[Label], plan: ReadPlan
) -> Segmentation:
    """Return a member's segmentation. It need not have the prediction's number of channels."""
    if len(member.data) != len(frame.data):
        plan = plan.without_stated_channels()
    segmentation = to_segmentation(member, plan, is_truth=False)
    return white_as_one([segmentation], labels, [has_classes(member)])[0]


def _warn_of_copy(name: str, size: int, plan: ReadPlan) -> None:
    """Warn that a member equals the prediction, unless its ``size`` voxels may by chance."""
    if size < _EQUAL_BY_CHANCE:
        return
    if plan.members_are_folds:
        harm = "If it is not its fold's own mask (nnUNetv2_predict -f), the guarantee is void"
    else:
        harm = "If it is a copy, it hides the case's doubt"
    warn(Message(name, f"this member equals the prediction. {harm}"))


def _warn_if_misnumbered(
    name: str, foreground: CroppedMask, pred: Segmentation, labels: Sequence[Label]
) -> None:
    """Warn if a member that agrees on no label still covers most of a predicted structure.

    That happens, for example, if the prediction has the liver as 1 and the member has it as 2.
    """
    if any(2 * mask.overlap_count(foreground) > mask.count for mask in map(pred.mask, labels)):
        warn(
            Message(
                name,
                "this member lies where the prediction does, but under other labels. Do both "
                "number them alike?",
            )
        )
