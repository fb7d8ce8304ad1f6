"""What several networks' masks of one case have in all, and in common."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from monai_consema.data.alignment import align
from monai_consema.data.labels import Label
from monai_consema.data.raw_image import RawImage
from monai_consema.data.read_options import ReadPlan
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
    #: Beside the prediction.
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
    """Reads one member at a time, so that memory does not grow with their number."""
    plan = plan.for_member()
    masks: dict[str, tuple[CompressedMask, CompressedMask]] = {}
    count, lacking = 0, set[str]()
    for member in members:
        count += 1
        own = plan if len(member.data) == len(frame.data) else plan.without_stated_channels()
        (side,) = white_as_one(
            [to_segmentation(member, own, is_truth=False)], labels, [has_classes(member)]
        )
        grid_transform = align(frame, member, plan.options, "member").grid_transform
        check_numbering(pred, side, plan, "member")
        agrees, differs = False, False
        for label in labels:
            with error_context(member.name):
                mask = grid_transform.patch(side.mask(label)).cropped(
                    whole_box(grid_transform.shape)
                )
            own_mask = pred.mask(label)
            if plan.members_are_folds and mask.is_empty:
                lacking.add(label.name)
            agrees |= own_mask.shared_with(mask) > 0
            differs |= not own_mask.count == mask.count == own_mask.shared_with(mask)
            known = masks.get(label.name)
            every, common = (part.unpack() for part in known) if known else [own_mask] * 2
            masks[label.name] = (
                CompressedMask(union([every, mask])),
                CompressedMask(common.without(common.without(mask)).tight()),
            )
        if not agrees:
            _warn_if_misnumbered(member.name, grid_transform.patch(side.foreground()), pred, labels)
        elif not differs and not (plan.members_are_folds and member.name == frame.name):
            _warn_of_copy(member.name, sum(pred.mask(label).count for label in labels), plan)
        del member, side
    return MemberMasks(count, masks, lacking) if count else None


def _warn_of_copy(name: str, size: int, plan: ReadPlan) -> None:
    if size >= _EQUAL_BY_CHANCE:
        harm = (
            "If it is not its fold's own mask (nnUNetv2_predict -f), the guarantee is void"
            if plan.members_are_folds
            else "If it is a copy, it hides the case's doubt"
        )
        warn(Message(name, f"this member equals the prediction. {harm}"))


def _warn_if_misnumbered(
    name: str, member: CroppedMask, pred: Segmentation, labels: Sequence[Label]
) -> None:
    if any(2 * mask.shared_with(member) > mask.count for mask in map(pred.mask, labels)):
        warn(
            Message(
                name,
                "this member lies where the prediction does, but under other labels. Do both "
                "number them alike?",
            )
        )
