"""Merging a case's prediction sets into one label map, and what that does to the guarantee."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from monai_consema.calibration.calibration import Calibration
from monai_consema.data.labels import Label
from monai_consema.errors import SettingsError
from monai_consema.inference.prediction_sets import ConformalSet
from monai_consema.morphology.boxes import Shape
from monai_consema.morphology.cropped_mask import CroppedMask, union
from monai_consema.morphology.element import Spacing
from monai_consema.morphology.nearest_label import NearestSource
from monai_consema.text import abbreviate

_KEEP_APART = "or keep a mask for each label, which is the default output"
_WHERE_SETS_MEET = (
    "Where grown labels meet, the label map gives each voxel to the label whose prediction is "
    "nearest. The guarantee then says only that each structure lies in the map's foreground, not "
    "that it lies in its own label."
)


@dataclass(frozen=True)
class MergedSets:
    """One case's prediction sets as a label map."""

    #: Holds the labels' values, and 0 for the background.
    label_map: CroppedMask
    #: How many voxels each label has in it, by name.
    sizes: dict[str, int]
    #: Warnings of what the map loses. They name no case, so that a run can give each once.
    warnings: list[str]


class LabelMapper:
    """Makes one label map of each case's prediction sets.

    A predicted voxel keeps its label. Any other voxel in a set goes to the label, among those
    whose sets hold it, whose prediction is nearest. Ties go to the lowest value. A label that is
    sent to review is not grown.
    """

    def __init__(self, labels: Sequence[Label], uncalibrated: Sequence[Label] = ()) -> None:
        """Find each label's value, and refuse labels that no label map can hold."""
        #: The value of each label, by name.
        self.values = _values_of(labels)
        self._uncalibrated = uncalibrated

    @classmethod
    def of(cls, calibration: Calibration) -> LabelMapper:
        """Return the mapper for a calibration's labels, if its sets fit into a label map."""
        if calibration.terms.side != "outer":
            raise SettingsError(
                f"a label map cannot hold inner sets, and the calibration has side "
                f"{calibration.terms.side}. Calibrate with side outer, {_KEEP_APART}"
            )
        uncalibrated = [label for label, _ in calibration.uncalibrated]
        return cls(calibration.calibrated_labels, uncalibrated)

    def merge(
        self, sets: Iterable[ConformalSet], shape: Shape, spacing: Spacing | None
    ) -> MergedSets:
        """Merge the sets of one case, holding only one of them at a time."""
        dtype = np.min_scalar_type(max(self.values.values()))
        warnings = [_left_out(self._uncalibrated)] if self._uncalibrated else []
        if len(self.values) == 1:
            # With no other label to share with, no distance is needed.
            (conformal,) = sets
            ((name, value),) = self.values.items()
            mask = union([_grown(conformal), conformal.source])
            label_map = CroppedMask(shape, mask.box, mask.data * dtype.type(value))
            return MergedSets(label_map, {name: mask.count}, warnings)

        painter = NearestSource(shape, spacing or (1.0,) * len(shape), dtype)
        for conformal in sets:
            painter.add(self.values[conformal.label.name], _grown(conformal), conformal.source)
        if painter.has_overlap:
            warnings.append(f"the grown masks of some labels overlap. {_WHERE_SETS_MEET}")
        if painter.sources_overlap:
            warnings.append(
                "some voxels are predicted as several labels, and the label map gives them to the "
                "lowest value. A label that lies inside another can vanish from it, so keep a mask "
                "for each such label"
            )
        sizes = {name: painter.count(value) for name, value in self.values.items()}
        return MergedSets(painter.image(), sizes, warnings)


def check_fits_label_map(calibration: Calibration) -> None:
    """Refuse a calibration whose sets no label map can hold."""
    LabelMapper.of(calibration)


def label_map_guarantee(calibration: Calibration) -> str:
    """Return the guarantee as it has to be stated beside a label map."""
    sentences = [calibration.guarantee]
    if len(calibration.labels) > 1:
        sentences.append(_WHERE_SETS_MEET)
    if calibration.terms.review is not None:
        sentences.append("A label that is sent to review is in the map as predicted, not grown.")
    if calibration.uncalibrated:
        sentences.append(_left_out([label for label, _ in calibration.uncalibrated]))
    return " ".join(sentences)


def _left_out(uncalibrated: Sequence[Label]) -> str:
    names = abbreviate(label.text for label in uncalibrated)
    return f"Labels with too few cases for a margin are left out of the label map: {names}."


def _grown(conformal: ConformalSet) -> CroppedMask:
    return conformal.source if conformal.in_review else conformal.mask


def _values_of(labels: Sequence[Label]) -> dict[str, int]:
    """Return each label's one value. A lone label that has only a name is 1, as in a mask."""
    if len(labels) == 1 and not labels[0].values:
        return {labels[0].name: 1}
    if unions := [label.text for label in labels if len(label.values) > 1]:
        raise SettingsError(
            f"a label map has one value for each label, but these are unions of values: "
            f"{abbreviate(unions)}. Calibrate each value as a label of its own, {_KEEP_APART}"
        )
    if unnumbered := [label.name for label in labels if not label.values]:
        raise SettingsError(
            f"a label map needs a value for each label, but these have only a name: "
            f"{abbreviate(unnumbered)}. Give each its value when calibrating, as in --labels "
            f"'{unnumbered[0]}=1', {_KEEP_APART}"
        )
    owners = {0: "the map's background"}
    for label in labels:
        (value,) = label.values
        if value in owners:
            raise SettingsError(
                f"a label map needs another value for each label, but {owners[value]} and the "
                f"label {label.text} both have the value {value}. Number them apart, {_KEEP_APART}"
            )
        owners[value] = f"the label {label.text}"
    return {label.name: label.values[0] for label in labels}
