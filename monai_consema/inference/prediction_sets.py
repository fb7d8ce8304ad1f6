"""Growing a case by its calibrated margins."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.case_checks import check_new_case
from monai_consema.calibration.case_intervals import intervals_of
from monai_consema.calibration.entries import LabelMargin
from monai_consema.conformal.abstention import uncertainty_score
from monai_consema.conformal.families.dilation import Dilation
from monai_consema.conformal.families.family import SetFamily
from monai_consema.conformal.quantities.quantity import Interval
from monai_consema.data.case import Case, fills_edge
from monai_consema.data.grid import check_clear_of_gaps
from monai_consema.data.instance_map import InstanceMap
from monai_consema.data.labels import Label
from monai_consema.data.prediction import Prediction
from monai_consema.dataset.manifest import CaseId
from monai_consema.errors import MaskError, SettingsError, warn
from monai_consema.messages import Message
from monai_consema.morphology.boxes import bbox_union, whole_box
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.morphology.nearest_instance import grown_instances


@dataclass(frozen=True)
class ConformalSet:
    """One prediction set: a label of a case, grown or shrunk by its margin."""

    #: Of its file or channel: the label's, with the side if there are two.
    name: str
    label: Label
    side: str
    mask: CroppedMask
    #: The prediction that it grew from.
    source: CroppedMask
    doubt: float | None = None
    #: Nothing is guaranteed for it, so the set is the whole image, and a core is empty.
    in_review: bool = False
    #: Its part of the calibration, if it comes from one.
    entry: LabelMargin | None = None
    #: Of its label's calibrated quantities, by name.
    intervals: Mapping[str, Interval] = field(default_factory=dict)
    #: For instances: the ID of each voxel of ``mask``.
    ids: CroppedMask | None = None

    @property
    def flagged(self) -> bool:
        """Whether it is empty because nothing was predicted, so there was nothing to grow."""
        return self.source.is_empty and self.mask.is_empty and not self.in_review

    @property
    def title(self) -> str:
        """What it shows, for a file's header; "" where there is only a number."""
        if self.label.title.isdecimal():
            return ""
        return self.label.title + self.name.removeprefix(self.label.name)


def build_set(family: SetFamily, prediction: Prediction, margin: float, side: str) -> CroppedMask:
    """Return a prediction's outer set or its core, at a margin."""
    if side == "outer":
        return family.grow(prediction, margin)
    assert isinstance(family, Dilation)
    return family.core(prediction, margin)


class SetSizes(NamedTuple):
    """The sizes of a prediction's sets at one margin, in voxels."""

    #: Of the outer set or, where there is none, of the core.
    first: int
    core: int | None


def set_sizes(
    family: SetFamily,
    prediction: Prediction,
    margins: Sequence[float],
    sides: Sequence[str],
    *,
    roughly: bool = False,
) -> list[SetSizes]:
    """Return the sizes of the sets at each margin; if ``roughly``, to within 1%."""
    if "inner" not in sides:
        volumes = family.volumes(prediction, margins, roughly=roughly)
        return [SetSizes(size, None) for size in volumes]
    assert isinstance(family, Dilation)
    cores = family.core_volumes(prediction, margins)
    firsts = family.volumes(prediction, margins, roughly=roughly) if "outer" in sides else cores
    return [SetSizes(first, core) for first, core in zip(firsts, cores, strict=True)]


def set_name(label: str, side: str, sides: Sequence[str]) -> str:
    """Return the name of a set's file or channel: "liver", or with two sides "liver_outer"."""
    return label if len(sides) == 1 else f"{label}_{side}"


def set_names(calibration: Calibration) -> list[str]:
    """Return the names of all sets of a case, in the order in which they are made."""
    sides = calibration.terms.loss.sides
    return [set_name(label, side, sides) for side in sides for label in calibration.labels]


def grow_case(
    case: Case,
    family: SetFamily,
    margins: Sequence[tuple[Label, float]],
    sides: Sequence[str] = ("outer",),
    in_review: Collection[str] = (),
    doubts: Mapping[str, float] | None = None,
) -> Iterator[ConformalSet]:
    """Yield the sets of a case at the given margins.

    They come one at a time, so that a hundred labels need no more memory than one.
    """
    for side, (label, margin) in itertools.product(sides, margins):
        prediction, reviewed = case.prediction(label), label.name in in_review
        if isinstance(case.pred, InstanceMap):
            ids = grown_instances(case.pred.ids, margin, case.spacing)
            mask = InstanceMap(ids).foreground()
        else:
            ids = None
            mask = build_set(family, prediction, math.inf if reviewed else margin, side)
        name = set_name(label.name, side, sides)
        doubt = doubts[label.name] if doubts else uncertainty_score(case, prediction)
        yield ConformalSet(name, label, side, mask, prediction.mask, doubt, reviewed, ids=ids)


def review_doubts(calibration: Calibration, case: Case) -> dict[str, float]:
    """Return the uncertainty score that each label holds against its limit; none without review."""
    if calibration.terms.review is None:
        return {}
    doubts = {}
    for label in calibration.calibrated_labels:
        doubt = uncertainty_score(case, case.prediction(label))
        if doubt is None:
            raise MaskError(
                "is a hard mask, but the review limit is for the doubt of probabilities"
            )
        doubts[label.name] = doubt
    if calibration.terms.joint:
        return dict.fromkeys(doubts, max(doubts.values()))
    return doubts


def calibrated_sets(
    calibration: Calibration, case_id: CaseId, case: Case
) -> Iterator[ConformalSet]:
    """Check a new case at once, and return its sets at the calibrated margins, one by one."""
    entries = calibration.for_group(case_id.group).entries
    own_grid = case.grid
    case = check_new_case(calibration, case, case_id.name)
    intervals = {
        entry.label: intervals_of(entry, case, own_grid, case_id.name) for entry in entries
    }
    doubts = review_doubts(calibration, case)
    in_review = [entry.label.name for entry in entries if entry.sends_to_review(doubts)]
    margins = [(entry.label, entry.margin) for entry in entries]
    sides = calibration.terms.loss.sides
    sets = grow_case(case, calibration.family, margins, sides, in_review, doubts)

    def completed(conformal: ConformalSet, entry: LabelMargin) -> ConformalSet:
        conformal = replace(conformal, entry=entry, intervals=intervals[entry.label])
        return _checked(conformal, calibration, case, case_id.name)

    return map(completed, sets, itertools.cycle(entries))


def _checked(
    conformal: ConformalSet, calibration: Calibration, case: Case, name: str
) -> ConformalSet:
    """Return the set, after warning if it seems inside out, or cut off by a cropped file.

    One that is cut off where its series' slices are uneven is refused.
    """
    if not conformal.in_review:
        for mask in (conformal.source, conformal.mask):
            check_clear_of_gaps(case.grid, mask, conformal.name)
    if calibration.background != 0 and fills_edge(conformal.source):
        warn(
            Message(
                name,
                f"the label {conformal.name} fills the edge of the image. If it is the "
                "background, this mask is inside out: give its value with --background "
                "(background=)",
            )
        )
        return conformal
    if (
        _seems_cropped(calibration, case)
        and not conformal.in_review
        and conformal.mask.count > conformal.source.count
        and conformal.mask.touches_edge()
    ):
        warn(
            Message(
                name,
                f"its file seems to be cropped, and the set of {conformal.name} is cut off at "
                "the edge. Pass the scans (--images), so that it can grow on their whole grid",
            )
        )
    return conformal


def _seems_cropped(calibration: Calibration, case: Case) -> bool:
    """Return whether a prediction's file may hold only a part of its scan's grid."""
    if case.grid.gaps:
        # It has all of its scan but other runs of slices, which its sets do not reach.
        return False
    if case.grid.cropped:
        return True
    if calibration.grids and calibration.grids.cropped and not case.grid.whole:
        return True
    pred = case.pred
    is_plain_mask = not (pred.layout or pred.has_probabilities) and calibration.background is None
    # A mask that reaches every face of its file was cropped to its own extent.
    return is_plain_mask and min(pred.shape) > 3 and pred.box == whole_box(pred.shape)


def check_can_crop(calibration: Calibration) -> None:
    """Refuse a calibration that has no outer sets."""
    if calibration.terms.side == "inner":
        raise SettingsError(
            "a crop needs a set around the truth, but the calibration has only cores. Calibrate "
            "with --family box"
        )


def crop_around(sets: Iterable[ConformalSet]) -> tuple[CroppedMask, list[str]]:
    """Return the bounding box of the outer sets, and the labels in review.

    An empty set keeps the whole image, since a crop must never lose a case.
    """
    boxes, in_review = [], []
    for conformal in sets:
        if conformal.side == "outer":
            image, mask = CroppedMask.full(conformal.mask.shape), conformal.mask
            boxes.append(image.box if mask.is_empty else mask.tight().box)
            if conformal.in_review:
                in_review.append(conformal.label.name)
    return image.cropped(bbox_union(*boxes)), in_review


def warn_of_empty(case: str, names: Sequence[str]) -> None:
    """Warn of a case's sets that are empty because their predictions are."""
    if names:
        warn(
            Message(
                case,
                f"the prediction is empty for label {', '.join(names)}, so its conformal mask "
                "is empty too. If the structure is there, it is missed",
            )
        )
