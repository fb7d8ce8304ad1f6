"""``ConformalDilationd``, the dictionary transform that grows predictions."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

from monai.config import KeysCollection
from monai.transforms import MapTransform
from monai.utils import ensure_tuple

from monai_consema.dataset.sources.monai_samples import SampleRows
from monai_consema.errors import SettingsError
from monai_consema.options.docstrings import described
from monai_consema.options.settings import warn_if_scan_is_unused
from monai_consema.transforms.array import ConformalDilation
from monai_consema.transforms.collation import LabelsInReview
from monai_consema.transforms.output_forms import OutputForm
from monai_consema.transforms.tensor_growing import CalibrationLike, row_of


@described(ConformalDilation)
class ConformalDilationd(MapTransform):
    """Grow the predicted masks in a dictionary by a calibrated margin.

    Put it where the prediction is as it was at calibration: after
    ``AsDiscreted`` and ``Invertd``. By default each result has one 0/1 channel
    per label. Pass ``output="label_map"`` before ``SaveImaged``, and
    ``output="one_hot"`` before ``DiceMetric``. A label that is sent to review
    gets the whole image, or in a label map is not grown. It is listed under the
    key ``<new key>_review``. If the calibration has intervals, the key
    ``<new key>_intervals`` holds them as ``Calibration.intervals`` returns
    them: a dict for each label, whose numbers collate into tensors. Under a
    calibration for instances, each result is one channel with the prediction's
    own IDs.

    ``element``, ``labels``, ``allow_negative``, ``family``, ``floor`` and
    ``power`` are for a fixed margin: a calibration brings its own.

    Example:
        >>> import torch
        >>> from monai_consema import ConformalDilationd, calibrate
        >>> calibration = calibrate([([[1, 0, 0, 0]], [[1, 1, 1, 0]])] * 9)
        >>> grow = ConformalDilationd("pred", calibration, new_keys="grown")
        >>> grow({"pred": torch.tensor([[[0, 0, 0, 1]]])})["grown"]
        tensor([[[0, 1, 1, 1]]])

    Args:
        keys: the predictions to grow: channel-first label maps or 0/1 channels; or probabilities,
            if those were calibrated.
        new_keys: where to put the results, one for each key. By default they replace the inputs.
        image_key: for the family guided, the key of the case's scan: a tensor on the prediction's
            grid, or its file's path, or a list of paths. It must be the same kind of scan as at
            calibration, since clipping or resampling it changes the sets.
        allow_missing_keys: pass over a key that is missing, without an error.
    """

    backend = ConformalDilation.backend

    def __init__(
        self,
        keys: KeysCollection,
        calibration: CalibrationLike | None = None,
        *,
        new_keys: KeysCollection | None = None,
        output: OutputForm | None = None,
        dtype: Any = None,
        margin: float | None = None,
        element: Any = None,
        labels: Any = None,
        spacing: Any = None,
        channels: str | None = None,
        group: str | None = None,
        group_key: Hashable | None = None,
        members: Any = None,
        doubt: Hashable | None = None,
        image_key: Hashable | None = None,
        allow_negative: bool = False,
        family: str | None = None,
        floor: float | None = None,
        power: float | None = None,
        by_value: bool = False,
        allow_missing_keys: bool = False,
    ) -> None:
        super().__init__(keys, allow_missing_keys)
        self.new_keys = self.keys if new_keys is None else ensure_tuple(new_keys)
        if len(set(self.new_keys)) != len(self.keys):
            raise SettingsError(
                f"new_keys {self.new_keys} must have one name for each of {self.keys}"
            )
        self.group_key = group_key
        self._rows = SampleRows(
            members=members, doubt=doubt, group_key=group_key, image_key=image_key
        )
        self.converter = ConformalDilation(
            calibration,
            output=output,
            dtype=dtype,
            margin=margin,
            element=element,
            labels=labels,
            spacing=spacing,
            channels=channels,
            group=group,
            allow_negative=allow_negative,
            family=family,
            floor=floor,
            power=power,
            by_value=by_value,
        )

    def __call__(self, data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        """Return a copy of ``data`` with the grown masks.

        Args:
            data: one case, without a batch axis. It is left as it is.
        """
        result = dict(data)
        if self._rows.image_key is not None:
            warn_if_scan_is_unused(self.converter._grow.family, "image_key")
        for key, new_key in self.key_iterator(data, self.new_keys):
            row = row_of(self._rows, data, key, self.converter.group)
            result[new_key], in_review, intervals = self.converter._grow_row(row)
            if intervals:
                result[f"{new_key}_intervals"] = intervals
            if in_review is not None:
                result[f"{new_key}_review"] = LabelsInReview(in_review)
        return result


ConformalDilationD = ConformalDilationDict = ConformalDilationd
