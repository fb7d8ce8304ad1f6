"""``ConformalDilation``, the array transform that grows a prediction."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NamedTuple

from monai.config.type_definitions import NdarrayOrTensor
from monai.data import MetaTensor
from monai.transforms import Transform
from monai.utils import TransformBackends

from monai_consema.calibration.case_intervals import IntervalColumns, as_columns
from monai_consema.dataset.manifest import ManifestRow
from monai_consema.dataset.tensors.metadata import GROWN
from monai_consema.errors import SettingsError, warn
from monai_consema.inference.prediction_sets import ConformalSet, warn_of_empty
from monai_consema.options.declarations import DEFAULTS
from monai_consema.options.docstrings import described
from monai_consema.options.parsing import parse_options
from monai_consema.options.settings import family_from, plan_from, warn_if_scan_is_unused
from monai_consema.transforms.output_forms import OutputBuilder, OutputForm
from monai_consema.transforms.tensor_growing import (
    CalibratedMargins,
    CalibrationLike,
    FixedMargin,
    row_of_call,
)


class _Output(NamedTuple):
    """All that comes of one prediction."""

    sets: NdarrayOrTensor
    #: The labels that are sent to review; None without abstention.
    in_review: list[str] | None
    #: By label; empty unless the calibration has intervals.
    intervals: dict[str, IntervalColumns]


@described()
class ConformalDilation(Transform):
    """Grow a predicted mask by a calibrated margin, or by a fixed one.

    Put it where the prediction is as it was at calibration: after
    ``AsDiscrete`` and ``Invert``. By default the result has one 0/1 channel per
    label, since grown labels overlap; ``output`` chooses another form. It keeps
    the input's type, device and metadata. A label that is sent to review gets
    the whole image (and an empty core), or in a label map is not grown. It is
    named in the metadata's ``conformal_review``. Under a calibration for
    instances, the result is one channel with the prediction's own IDs.

    ``element``, ``labels``, ``allow_negative``, ``family``, ``floor`` and
    ``power`` are for a fixed margin: a calibration brings its own.

    Example:
        >>> import torch
        >>> from monai_consema import ConformalDilation, calibrate
        >>> calibration = calibrate([([[1, 0, 0, 0]], [[1, 1, 1, 0]])] * 9)
        >>> pred = torch.tensor([[[0, 0, 0, 1]]])
        >>> ConformalDilation(calibration)(pred)
        tensor([[[0, 1, 1, 1]]])
        >>> ConformalDilation(margin=1)(pred)
        tensor([[[0, 0, 1, 1]]])
        >>> two = torch.tensor([[[3, 0, 0, 0, 7]]])
        >>> ConformalDilation(margin=1, labels=[3, 7], output="label_map")(two)
        tensor([[[3, 3, 0, 7, 7]]])

    Args:
        output: the form of the result. ``"channels"`` (the default): a 0/1 channel for each label,
            in the calibration's order, and then any cores. ``"one_hot"``: those channels, which may
            overlap, after one for the background. ``"label_map"``: one channel with the labels' own
            values. A voxel that several labels reach goes to the one whose prediction is
            nearest, and the guarantee is only that each structure lies in the foreground.
        dtype: the type of the result, such as ``torch.uint8`` or ``"uint8"``. By default, that of
            the input, if it can hold the labels' values.
        margin: a fixed margin, in place of ``calibration``: whole voxels, or mm for ball. It
            carries no guarantee.
        labels: for a fixed margin, the labels to return, such as ``[1, 2]`` or ``{"whole": [1,
            2]}``. By default, those of the input.
        family: ... Here it cannot be auto.
    """

    backend = [TransformBackends.NUMPY]  # noqa: RUF012

    def __init__(
        self,
        calibration: CalibrationLike | None = None,
        *,
        output: OutputForm | None = None,
        dtype: Any = None,
        margin: float | None = None,
        element: Any = None,
        labels: Any = None,
        spacing: Any = None,
        channels: str | None = None,
        group: str | None = None,
        allow_negative: bool = False,
        family: str | None = None,
        floor: float | None = None,
        power: float | None = None,
        by_value: bool = False,
    ) -> None:
        self.group = group
        self._output = OutputBuilder(output, dtype)
        reading_options = {"channels": channels, "spacing": spacing, "by_value": by_value}
        self._grow: CalibratedMargins | FixedMargin
        if calibration is not None and margin is None:
            fixed_margin_options = {
                "element": element,
                "labels": labels,
                "family": family,
                "floor": floor,
                "power": power,
            }
            given = [name for name, value in fixed_margin_options.items() if value is not None]
            if given or allow_negative:
                raise SettingsError(
                    f"{', '.join(given) or 'allow_negative'} goes with a fixed margin: a "
                    "calibration brings its own"
                )
            self._grow = CalibratedMargins(calibration, **reading_options)
        elif margin is not None and calibration is None:
            values = parse_options(
                family=family or DEFAULTS["family"],
                element=DEFAULTS["element"] if element is None else element,
                allow_negative=allow_negative,
                floor=floor,
                power=power,
                labels=labels,
                **reading_options,
            )
            set_family = family_from(values)
            self._grow = FixedMargin(set_family, margin, plan_from(values, set_family))
        else:
            raise SettingsError("give either calibration or margin")

    @described()
    def __call__(
        self,
        img: NdarrayOrTensor,
        *,
        group: Any = None,
        members: Sequence[Any] = (),
        doubt: Any = None,
        image: Any = None,
    ) -> NdarrayOrTensor:
        """Grow one case's prediction.

        Args:
            img: the prediction, channel-first and without a batch axis: a label map (1, x, y[, z])
                or 0/1 channels; or probabilities, if those were calibrated.
            group: this case's site or scanner, in place of the constructor's.
            members: other networks' masks of the case, if the calibration had them.
            doubt: your own number for how doubtful the case is, if the calibration had one.
            image: for the family guided, the case's scan: on the prediction's grid, and of the same
                kind as at calibration. Or its file's path.
        """
        companions = SimpleNamespace(group=group, members=members, doubt=doubt, image=image)
        result, in_review = self.grow(img, companions)
        if in_review and not isinstance(result, MetaTensor):
            warn(
                f"the label {', '.join(in_review)} is sent to review, so its set is the whole "
                "image, or in a label map is not grown"
            )
        return result

    @described(__call__)
    def grow(
        self, img: NdarrayOrTensor, companions: Any
    ) -> tuple[NdarrayOrTensor, list[str] | None]:
        """Grow a prediction as a call does, and name the labels in review.

        Example:
            >>> from types import SimpleNamespace
            >>> import torch
            >>> from monai_consema import ConformalDilation
            >>> alone = SimpleNamespace(group=None, members=(), doubt=None)
            >>> pred = torch.tensor([[[0, 0, 0, 1]]])
            >>> ConformalDilation(margin=1).grow(pred, alone)
            (tensor([[[0, 0, 1, 1]]]), None)

        Args:
            companions: an object with the attributes ``group``, ``members`` and ``doubt``, and
                perhaps ``image``, which are as in a call.

        Returns:
            The grown masks, and the names of the labels in review, or None
            for those if the calibration has no review.
        """
        given = {name: getattr(companions, name) for name in ("group", "members", "doubt")}
        image = getattr(companions, "image", None)
        if image is not None:
            warn_if_scan_is_unused(self._grow.family, "image")
        grown = self._grow_row(row_of_call(img, self.group, image=image, **given))
        return grown.sets, grown.in_review

    def _grow_row(self, row: ManifestRow) -> _Output:
        """Return one row's prediction sets in the output's form, and what goes with them."""
        grown = self._grow(row)
        flagged: list[str] = []
        in_review: list[str] = []
        intervals: dict[str, IntervalColumns] = {}

        # The sets are made one at a time, so these fill as the output is built.
        def noted(conformal: ConformalSet) -> ConformalSet:
            if conformal.flagged:
                flagged.append(conformal.name)
            if conformal.in_review and conformal.label.name not in in_review:
                in_review.append(conformal.label.name)
            if conformal.intervals:
                intervals[conformal.label.name] = as_columns(conformal.intervals)
            return conformal

        result = self._output.build(replace(grown, sets=map(noted, grown.sets)), row.pred.data)
        if isinstance(result, MetaTensor):
            result.meta[GROWN] = True
        if grown.calibration is None:
            return _Output(result, None, intervals)
        warn_of_empty(grown.case.frame.name, flagged)
        if grown.calibration.terms.review is None:
            return _Output(result, None, intervals)
        if isinstance(result, MetaTensor):
            # As text, since lists of different lengths cannot be collated.
            result.meta["conformal_review"] = ", ".join(in_review)
        return _Output(result, in_review, intervals)
