"""A case in memory: its stored sides, interpreted and then aligned on one grid."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from monai_consema.data.alignment import align
from monai_consema.data.channel_layout import FILLS_EDGE, edge_voxels
from monai_consema.data.ensemble import MemberMasks, combine_members
from monai_consema.data.grid import Grid, grid_of, lengths_text
from monai_consema.data.grid_transform import AlignedSegmentation, GridTransform, enlarged
from monai_consema.data.labels import Label, name_key
from monai_consema.data.orientation_check import overlaps_of
from monai_consema.data.prediction import Prediction
from monai_consema.data.raw_image import RawImage
from monai_consema.data.read_options import ReadPlan
from monai_consema.data.segmentation import Segmentation, white_as_one
from monai_consema.data.to_segmentation import (
    check_numbering,
    has_classes,
    to_segmentation,
    without_ignored_values,
)
from monai_consema.errors import error_context
from monai_consema.morphology.boxes import bbox_union, box_shape, box_start, whole_box
from monai_consema.morphology.cropped_mask import CroppedMask, union

CHANNELS_TRAIT = "prediction's channels"


@dataclass(frozen=True)
class Case:
    grid: Grid
    #: The prediction as it is stored, on this grid, without its voxels.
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
    #: The user's own number for how doubtful it is.
    doubt: float | None = None
    #: The transform that has resampled the truth since it was loaded, if any.
    truth_resampled_by: str | None = None
    #: Whether a crop has taken a part of the truth away since then.
    truth_is_cut: bool = False

    @property
    def members(self) -> int:
        return self.ensemble.members if self.ensemble else 0

    def labels(self, named: Sequence[Label] | None) -> Sequence[Label]:
        """The named ones, or else every value that either side holds."""
        if named is not None:
            return named
        values = {*self.pred.values, *(self.truth.values if self.truth else ())}
        return [Label.of(value) for value in sorted(values)]

    def with_members(self, members: Iterable[RawImage], plan: ReadPlan) -> Case:
        labels = self.labels(plan.labels)
        return replace(self, ensemble=combine_members(self.frame, self.pred, members, labels, plan))

    def prediction(self, label: Label) -> Prediction:
        prediction = Prediction(self.pred, label, self.grid.spacing or (1.0,) * self.grid.ndim)
        if self.ensemble:
            prediction.has_members = True
            prediction.has_empty_fold = label.name in self.ensemble.with_empty_fold
            prediction.union, prediction.common = (
                mask.unpack() for mask in self.ensemble.masks[label.name]
            )
        return prediction


def make_case(pred: RawImage, truth: RawImage | None, plan: ReadPlan) -> Case:
    if truth is None:
        with error_context(pred.name):
            grid = grid_of(pred, plan.options.spacing)
        read = [to_segmentation(pred, plan, is_truth=False)]
        (side,) = white_as_one(read, plan.labels, [has_classes(pred)])
        return Case(
            grid, pred.without_voxels(), side, traits=_traits(pred, side, "prediction", plan)
        )

    truth_plan = plan.for_truth()
    if len(pred.data) not in (1, len(truth.data)):
        truth_plan = truth_plan.without_stated_channels()
    truth, ignored = without_ignored_values(truth, plan)
    read = [
        to_segmentation(pred, plan, is_truth=False),
        to_segmentation(truth, truth_plan, is_truth=True),
    ]

    check_numbering(read[0], read[1], plan, "truth")
    if plan.ignored_segments and read[1].names:
        by_name = read[1].mask(Label("ignored", (), plan.ignored_segments))
        ignored = by_name if ignored is None else union([ignored, by_name])

    grid_transform, stated = align(pred, truth, plan.options)
    reach = bbox_union(whole_box(grid_transform.shape), grid_transform.box_of(truth.shape))
    if reach != whole_box(grid_transform.shape):
        pred = replace(enlarged(pred, reach), cropped=True)
        read[0] = to_segmentation(pred, plan, is_truth=False)
        start = np.subtract(grid_transform.start, [*box_start(reach), 0][:3])
        grid_transform = replace(
            grid_transform, shape=box_shape(reach), start=tuple(start.tolist())
        )

    sides = white_as_one(read, plan.labels, [has_classes(pred), has_classes(truth)])
    whites = [v for old, new in zip(read, sides, strict=True) if old is not new for v in old.values]
    traits = _traits(pred, sides[0], "prediction", plan)
    overlaps = {}
    if not (stated or plan.options.axis_order):
        overlaps = overlaps_of(sides[0].foreground(), sides[1].foreground(), grid_transform)
    return Case(
        grid=_common_grid(pred, truth, grid_transform, plan),
        frame=pred.without_voxels(),
        pred=sides[0],
        truth=AlignedSegmentation(sides[1], grid_transform, ignored if truth.parts else None),
        ignored=None if ignored is None or ignored.is_empty else grid_transform.patch(ignored),
        white=max(whites, default=None),
        traits=traits | _traits(truth, sides[1], "truth", plan),
        overlaps=overlaps,
        order_unknown={pred.kind, truth.kind} == {"array", "volume"},
        truth_resampled_by=truth.resampled_by,
    )


def fills_edge(mask: CroppedMask) -> bool:
    if sum(side < length for side, length in zip(box_shape(mask.box), mask.shape, strict=True)):
        return False
    return max(mask.shape) > 2 and bool(edge_voxels(mask.data[None]).mean() > FILLS_EDGE)


def _traits(stored: RawImage, side: Segmentation, role: str, plan: ReadPlan) -> dict[str, object]:
    by_name = any(label.segments for label in plan.labels or ())
    traits: dict[str, object] = {}
    if side.layout and role == "prediction":
        traits[CHANNELS_TRAIT] = (len(stored.data), side.layout)
    if stored.colour and not by_name:
        traits[f"{role}'s colour"] = stored.colour
    if stored.kind != "picture" and not by_name:
        for name, values in (side.names or {}).items():
            if len(values) == 1:
                traits[f"name of the {role}'s value {values[0]}"] = name_key(name)
    return traits


def _common_grid(
    pred: RawImage, truth: RawImage, grid_transform: GridTransform, plan: ReadPlan
) -> Grid:
    """The prediction's, with the truth's spacing where only that is stated."""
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
