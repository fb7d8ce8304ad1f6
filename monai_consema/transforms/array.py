"""The array transform."""

from __future__ import annotations

from collections.abc import Sequence
from copy import deepcopy
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from monai.config.type_definitions import NdarrayOrTensor
from monai.data import MetaTensor
from monai.transforms import Transform
from monai.utils import TransformBackends

from monai_consema.calibration.options import DEFAULTS
from monai_consema.calibration.sets import warn_of_empty
from monai_consema.calibration.settings import family_from, make_reading
from monai_consema.errors import SettingsError, warn
from monai_consema.io.cases.table import CaseRow
from monai_consema.transforms.margin_sources import (
    CalibratedMargins,
    CalibrationLike,
    FixedMargin,
    row_of_call,
)

#: The sets, and the labels that are sent to review; None where there is no review.
_Result = tuple[NdarrayOrTensor, list[str] | None]


class ConformalDilation(Transform):
    """Grow a predicted mask by a calibrated margin, or by a fixed one.

    The input is channel-first: a label map (1, x, y[, z]) or 0/1 channels. The output has one 0/1
    channel per label, in the calibration's order, since grown labels overlap. It keeps the input's
    type, dtype, device and metadata. A label that is sent to review gets the whole image (and an
    empty core), and is named in the metadata's ``conformal_review``.

    Args:
        calibration: a :class:`Calibration`, or the path of one, which is read on first use.
        margin: a fixed margin, in place of ``calibration``. It carries no guarantee.
        element: for a fixed margin; ``cross`` by default. See :func:`add_margin`.
        labels: for a fixed margin, the labels to return. By default, those of the input.
        spacing: the voxel size in mm, for data without an affine.
        channels: ``background_first``, ``no_background`` or ``per_label``, where the layout of a
            multi-channel input is not certain.
        group: the site or scanner, if the calibration has groups.
        allow_negative: for a fixed margin, let a negative one erode.
        family: for a fixed margin. See :func:`add_margin`, also for ``floor`` and ``power``.
        by_value: take each label by its value, whatever the tensor's file calls its structures.

    Example:
        >>> ConformalDilation(margin=1)(np.array([[[0, 1, 0, 0]]])).tolist()
        [[[1, 1, 1, 0]]]
    """

    backend = [TransformBackends.NUMPY]  # noqa: RUF012

    def __init__(
        self,
        calibration: CalibrationLike | None = None,
        *,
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
        stated = {"channels": channels, "spacing": spacing, "by_value": by_value}
        self._grow: CalibratedMargins | FixedMargin
        if calibration is not None and margin is None:
            fixed = {
                "element": element,
                "labels": labels,
                "family": family,
                "floor": floor,
                "power": power,
            }
            given = [name for name, value in fixed.items() if value is not None]
            if given or allow_negative:
                raise SettingsError(
                    f"{', '.join(given) or 'allow_negative'} goes with a fixed margin: a "
                    "calibration brings its own"
                )
            self._grow = CalibratedMargins(calibration, **stated)
        elif margin is not None and calibration is None:
            sets = family_from(
                family=family or DEFAULTS["family"],
                element=DEFAULTS["element"] if element is None else element,
                allow_negative=allow_negative,
                floor=floor,
                power=power,
            )
            soft = sets.needs_probabilities
            reading = make_reading(labels=labels, needs_probabilities=soft, **stated)
            self._grow = FixedMargin(sets, margin, reading)
        else:
            raise SettingsError("give either calibration or margin")

    def __call__(
        self,
        img: NdarrayOrTensor,
        *,
        group: Any = None,
        members: Sequence[Any] = (),
        doubt: Any = None,
    ) -> NdarrayOrTensor:
        """``group``, if given, takes the place of the constructor's.

        ``members`` are other networks' masks of the case, and ``doubt`` is your own number for it.
        """
        companions = SimpleNamespace(group=group, members=members, doubt=doubt)
        result, in_review = self.grow(img, companions)
        if in_review and not isinstance(result, MetaTensor):
            warn(
                f"the label {', '.join(in_review)} is sent to review, so its set is the whole image"
            )
        return result

    def grow(self, img: NdarrayOrTensor, companions: Any) -> _Result:
        """Also gives the labels in review. ``companions`` has a call's three arguments."""
        given = {name: getattr(companions, name) for name in ("group", "members", "doubt")}
        return self._grow_row(row_of_call(img, self.group, **given))

    def _grow_row(self, row: CaseRow) -> _Result:
        grown = self._grow(row)
        stacked = np.zeros((len(grown.names), *grown.case.frame.shape), np.uint8)
        flagged, reviewed = [], []
        for channel, conformal in zip(stacked, grown.sets, strict=True):
            channel.reshape(conformal.mask.shape)[conformal.mask.box] = conformal.mask.data
            flagged += [conformal.name] * conformal.flagged
            reviewed += [conformal.label.name] * conformal.in_review
        result = like(stacked, row.pred.data)
        if not isinstance(self._grow, CalibratedMargins):
            return result, None
        warn_of_empty(grown.case.frame.name, flagged)
        if self._grow.calibration.value.promise.review is None:
            return result, None
        in_review = list(dict.fromkeys(reviewed))
        if isinstance(result, MetaTensor):
            # As text, since lists of different lengths cannot be collated.
            result.meta["conformal_review"] = ", ".join(in_review)
        return result, in_review


def like(array: np.ndarray[Any, Any], model: Any, *, dtype: Any = None) -> NdarrayOrTensor:
    """``array`` as the same kind of object as ``model``, with a copy of its metadata."""
    if not isinstance(model, torch.Tensor):
        return array.astype(dtype or np.asarray(model).dtype, copy=False)
    tensor = torch.from_numpy(array).to(device=model.device, dtype=dtype or model.dtype)
    if not isinstance(model, MetaTensor):
        return tensor
    result = MetaTensor(tensor)
    result.__dict__ = deepcopy(model.__dict__)
    return result
