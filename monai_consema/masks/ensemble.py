"""What several networks' masks of one case have in all, and in common."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from monai_consema.errors import blaming
from monai_consema.masks.alignment import align
from monai_consema.masks.labels import Label
from monai_consema.masks.reading import Reading
from monai_consema.masks.segmentation import Segmentation, white_as_one
from monai_consema.masks.sides import has_classes, interpret_side
from monai_consema.masks.stored import Stored
from monai_consema.morphology.compact import Compact
from monai_consema.morphology.patch import union, whole


@dataclass(frozen=True)
class MemberMasks:
    #: Beside the prediction.
    members: int
    #: By label: the union and the intersection, the prediction included.
    masks: dict[str, tuple[Compact, Compact]]


def gather(
    frame: Stored,
    pred: Segmentation,
    members: Iterable[Stored],
    labels: Sequence[Label],
    reading: Reading,
) -> MemberMasks | None:
    """Reads one member at a time, so that memory does not grow with their number."""
    reading = replace(reading, needs_probabilities=False, trust_grid=False, axis_order=None)
    masks: dict[str, tuple[Compact, Compact]] = {}
    count = 0
    for member in members:
        count += 1
        own = reading if len(member.data) == len(frame.data) else replace(reading, channels=None)
        (side,) = white_as_one(
            [interpret_side(member, own, is_truth=False)], labels, [has_classes(member)]
        )
        placement = align(frame, member, reading, "member").placement
        for label in labels:
            with blaming(member.name):
                mask = placement.patch(side.mask(label)).cropped(whole(placement.shape))
            known = masks.get(label.name)
            every, common = (part.unpack() for part in known) if known else [pred.mask(label)] * 2
            masks[label.name] = (
                Compact(union([every, mask])),
                Compact(common.without(common.without(mask)).tight()),
            )
        del member, side
    return MemberMasks(count, masks) if count else None
