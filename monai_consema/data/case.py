"""A case in memory: its prediction and ground truth, interpreted and aligned on one grid."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from monai_consema.data.alignment import align
from monai_consema.data.channel_layout import FILLS_EDGE, edge_voxels
from monai_consema.data.ensemble import MemberMasks, combine_members
from monai_consema.data.grid import Grid, grid_of, lengths_text
from monai_consema.data.grid_transform import AlignedSegmentation, GridTransform, enlarged
from monai_consema.data.instance_map import InstanceMap
from monai_consema.data.instance_matching import InstanceMatches
from monai_consema.data.labels import Label, name_key
from monai_consema.data.orientation_check import overlaps_of
from monai_consema.data.prediction import Prediction
from monai_consema.data.raw_image import RawImage
from monai_consema.data.read_options import ReadPlan
from monai_consema.data.resampling_target import (
    have_one_spacing,
    resampled_onto,
    target_frame,
    truth_on_target,
    warn_if_cut_off_by_scan,
    warn_if_cut_off_by_truth,
)
from monai_consema.data.scan import NO_SCAN, Intensities
from monai_consema.data.segmentation import Segmentation, white_as_one
from monai_consema.data.to_segmentation import (
    check_numbering,
    has_classes,
    to_segmentation,
    without_ignored_values,
)
from monai_consema.errors import MaskError, SettingsError, error_context
from monai_consema.morphology.boxes import bbox_union, box_shape, box_start, whole_box
from monai_consema.morphology.cropped_mask import CroppedMask, union
from monai_consema.morphology.element import Spacing

CHANNELS_TRAIT = "prediction's channels"


class UndeclaredValues(NamedTuple):
    """Values of a ground truth that a dataset.json does not know, and that file."""

    values: tuple[int, ...]
    file: str


@dataclass(frozen=True)
class Case:
    """One case, as it is scored or grown. ``dataset.loading.case_loader.load_case`` makes it."""

    grid: Grid
    #: The prediction's image, on this grid, without its voxels.
    frame: RawImage
    pred: Segmentation
    truth: AlignedSegmentation | None = None
    #: Voxels of the truth that count for nothing.
    ignored: CroppedMask | None = None
    #: The value (such as 255) that was read as 1, if any.
    white: int | None = None
    #: Ways of reading that must be the same in all cases, by their description.
    traits: dict[str, object] = field(default_factory=dict)
    #: Where the files do not state the alignment: how well other ones would fit.
    overlaps: dict[str, float] = field(default_factory=dict)
    #: Whether one side is a bare array, and the other a volume.
    order_unknown: bool = False
    ensemble: MemberMasks | None = None
    #: The user's own uncertainty score.
    doubt: float | None = None
    #: The transform that has resampled the truth since it was loaded, if any.
    truth_resampled_by: str | None = None
    #: Whether a crop has taken a part of the truth away since then.
    truth_is_cut: bool = False
    undeclared: UndeclaredValues | None = None
    #: Gives the scan's intensities on this grid. The file is read at the first call, if ever.
    read_scan: Callable[[], Intensities] | None = None
    #: Where ``pred`` is a hard mask: reads the case again, from any probabilities beside it.
    read_soft: Callable[[], Case] | None = None
    #: Where ``pred`` is probabilities: reads the case again, from the model's own mask.
    read_final: Callable[[], Case] | None = None
    #: Whether the model is known to have given both.
    has_mask_and_probabilities: bool = False
    #: The prediction is itself the output of a margin.
    is_grown: bool = False
    #: It was to be resampled onto its scan, but that has the prediction's own spacing.
    scan_may_be_conformed: bool = False

    @property
    def members(self) -> int:
        """How many other networks' masks it comes with."""
        return self.ensemble.members if self.ensemble else 0

    @property
    def spacing(self) -> Spacing:
        """The lengths that sets grow by: in mm, or 1 along each axis where there is no spacing."""
        return self.grid.spacing or (1.0,) * self.grid.ndim

    @cached_property
    def matches(self) -> InstanceMatches | None:
        """How the instances of the two sides match; None unless both are instance maps."""
        if self.truth is None or not isinstance(self.pred, InstanceMap):
            return None
        assert isinstance(self.truth.source, InstanceMap)
        true = self.truth.grid_transform.apply_to_mask(self.truth.source.ids)
        return InstanceMatches(self.pred.ids, true, self.spacing)

    def scan(self) -> Intensities:
        """Read the scan. A case without a usable one is refused."""
        if self.read_scan is None:
            raise SettingsError(NO_SCAN)
        return self.read_scan()

    def labels(self, named: Sequence[Label] | None) -> Sequence[Label]:
        """Return the named labels, or else one for every value that either mask holds."""
        if named is not None:
            return named
        values = {*self.pred.values, *(self.truth.values if self.truth else ())}
        return [Label.of(value) for value in sorted(values)]

    def with_members(self, members: Iterable[RawImage], plan: ReadPlan) -> Case:
        """Return the case with other networks' masks, which are read one at a time."""
        labels = self.labels(plan.labels)
        return replace(self, ensemble=combine_members(self.frame, self.pred, members, labels, plan))

    @property
    def has_only_probabilities(self) -> bool:
        """Whether there is no mask of the model's own, but only that of a threshold."""
        return self.read_final is None and self.pred.is_soft

    def with_final_mask(self) -> Case:
        """Return the case with the mask that intervals are about: the one that users get.

        A set may grow from thresholded probabilities instead, which lack any postprocessing. They
        then only tell the uncertainty. A case with only one of the two comes back as it is. One
        whose prediction has already been grown is refused.
        """
        if self.is_grown:
            raise MaskError(
                "has already been grown by a margin, so its intervals would be wrong. Pass the "
                "prediction itself: ConformalDilationd keeps that if it is given new_keys"
            )
        if self.read_final is None:
            return self
        final = self.read_final()
        return replace(
            self, pred=final.pred, ensemble=final.ensemble, read_soft=lambda: self, read_final=None
        )

    def prediction(self, label: Label) -> Prediction:
        """Return one label of the prediction, as set families take it."""
        prediction = Prediction(self.pred, label, self.spacing, self.read_scan)
        if read_soft := self.read_soft:
            prediction.read_soft = lambda: read_soft().prediction(label)
        if self.ensemble:
            prediction.has_members = True
            prediction.has_empty_fold = label.name in self.ensemble.with_empty_fold
            prediction.union, prediction.common = (
                mask.unpack() for mask in self.ensemble.masks[label.name]
            )
        return prediction


def make_case(
    pred: RawImage, truth: RawImage | None, plan: ReadPlan, scan: RawImage | None = None
) -> Case:
    """Interpret a prediction and its ground truth, and put both on the prediction's grid.

    If the ground truth reaches beyond that grid, the grid is enlarged to hold it. A plan that
    resamples takes the grid of ``scan`` instead, or without one the ground truth's.
    """
    frame = target_frame(pred, truth, scan) if plan.resample else pred.without_voxels()
    if truth is None:
        with error_context(pred.name):
            grid = grid_of(frame, plan.options.spacing)
        read = [to_segmentation(pred, plan, is_truth=False)]
        (mask,) = white_as_one(read, plan.labels, [has_classes(pred)])
        case = Case(grid, frame, mask, traits=_traits(pred, mask, "prediction", plan))
        if not plan.resample:
            return case
        warn_if_cut_off_by_scan(pred, mask, frame)
        return replace(
            case,
            pred=resampled_onto(frame, pred, mask, plan),
            scan_may_be_conformed=have_one_spacing(pred, frame),
        )

    truth_plan = plan.for_truth()
    if len(pred.data) not in (1, len(truth.data)):
        truth_plan = truth_plan.without_stated_channels()
    truth, ignored = without_ignored_values(truth, truth_plan)
    read = [
        to_segmentation(pred, plan, is_truth=False),
        to_segmentation(truth, truth_plan, is_truth=True),
    ]

    if not plan.truth_labels:
        check_numbering(read[0], read[1], plan, "truth")
    if plan.ignored_segments and read[1].names:
        by_name = read[1].mask(Label("ignored", (), plan.ignored_segments))
        ignored = by_name if ignored is None else union([ignored, by_name])

    if plan.resample:
        grid_transform, stated = truth_on_target(truth, scan), True
    else:
        grid_transform, stated = align(pred, truth, plan.options)
    reach = bbox_union(whole_box(grid_transform.shape), grid_transform.box_of(truth.shape))
    if reach != whole_box(grid_transform.shape):
        pred = replace(enlarged(pred, reach), cropped=True)
        frame = pred.without_voxels()
        read[0] = to_segmentation(pred, plan, is_truth=False)
        start = np.subtract(grid_transform.start, [*box_start(reach), 0][:3])
        grid_transform = replace(
            grid_transform, shape=box_shape(reach), start=tuple(start.tolist())
        )

    if plan.truth_labels:
        masks = white_as_one(read[:1], plan.labels, [has_classes(pred)])
        masks += white_as_one(read[1:], truth_plan.labels, [has_classes(truth)])
    else:
        masks = white_as_one(read, plan.labels, [has_classes(pred), has_classes(truth)])
    whites = [v for old, new in zip(read, masks, strict=True) if old is not new for v in old.values]
    if plan.resample:
        if scan is None:
            warn_if_cut_off_by_truth(pred, masks[0], truth, masks[1])
        else:
            warn_if_cut_off_by_scan(pred, masks[0], frame)
        masks[0] = resampled_onto(frame, pred, masks[0], plan)
    traits = _traits(pred, masks[0], "prediction", plan)
    overlaps = {}
    if not (stated or plan.options.axis_order):
        overlaps = overlaps_of(masks[0].foreground(), masks[1].foreground(), grid_transform)
    return Case(
        grid=_common_grid(frame, truth, grid_transform, plan),
        frame=frame,
        pred=masks[0],
        truth=AlignedSegmentation(
            masks[1], grid_transform, plan.in_truth, ignored if truth.parts else None
        ),
        ignored=None
        if ignored is None or ignored.is_empty
        else grid_transform.apply_to_mask(ignored),
        white=max(whites, default=None),
        traits=traits | _traits(truth, masks[1], "truth", truth_plan),
        overlaps=overlaps,
        order_unknown={pred.kind, truth.kind} == {"array", "volume"},
        truth_resampled_by=truth.resampled_by,
    )


def fills_edge(mask: CroppedMask) -> bool:
    """Return whether a mask takes most of the image's edge, as a background would."""
    if box_shape(mask.box) != tuple(mask.shape):
        return False
    return max(mask.shape) > 2 and bool(edge_voxels(mask.data[None]).mean() > FILLS_EDGE)


def _traits(image: RawImage, mask: Segmentation, role: str, plan: ReadPlan) -> dict[str, object]:
    """Return how a mask was read, in the respects that must be the same in all cases."""
    by_name = any(label.segments for label in plan.labels or ())
    traits: dict[str, object] = {}
    if mask.layout and role == "prediction":
        traits[CHANNELS_TRAIT] = (len(image.data), mask.layout)
    if image.colour and not by_name:
        traits[f"{role}'s colour"] = image.colour
    if image.kind != "picture" and not by_name:
        for name, values in (mask.names or {}).items():
            if len(values) == 1:
                traits[f"name of the {role}'s value {values[0]}"] = name_key(name)
    return traits


def _common_grid(
    pred: RawImage, truth: RawImage, grid_transform: GridTransform, plan: ReadPlan
) -> Grid:
    """Return the prediction's grid, with the ground truth's spacing where only that is stated."""
    with error_context(pred.name):
        grid = grid_of(pred, plan.options.spacing)
    known = grid_of(truth)
    if known.spacing is None or (grid.spacing and known.source == "default"):
        return grid
    spacing = tuple([*known.spacing, 1.0][axis] for axis in grid_transform.axes[: grid.ndim])
    if grid.source in (None, "default"):
        source = "truth" if known.source == "file" else known.source
        return replace(
            grid,
            spacing=spacing,
            shear=known.shear,
            source=source,
            caveat=known.caveat,
            file_spacing=known.file_spacing,
        )
    if np.allclose(spacing, grid.spacing or 0, rtol=1e-2):
        return grid
    return replace(grid, caveat=f"its truth states the spacing {lengths_text(spacing)} mm")
