"""The dictionary transform."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

from monai.config import KeysCollection
from monai.transforms import MapTransform
from monai.utils import ensure_tuple

from monai_consema.errors import SettingsError
from monai_consema.io.finding.program_rows import SampleRows
from monai_consema.transforms.array import ConformalDilation
from monai_consema.transforms.collation import LabelsInReview
from monai_consema.transforms.margin_sources import CalibrationLike, row_of


class ConformalDilationd(MapTransform):
    """Dictionary-based wrapper of :class:`ConformalDilation`.

    Under review, the key ``<new key>_review`` lists the labels that need a person.

    Args:
        keys: the predictions to grow.
        calibration: a :class:`Calibration`, or the path of one, which is read on first use.
        new_keys: where to put the results, one for each key. By default they replace the inputs.
        group_key: the key that holds each case's site or scanner, if the calibration has groups.
        members: the keys of other networks' masks, or their folders or patterns.
        doubt: the key that holds each case's doubt, if the calibration has one of yours.
        allow_missing_keys: don't raise an exception if a key is missing.
        **options: ``margin``, ``element`` and the other arguments of :class:`ConformalDilation`.
    """

    backend = ConformalDilation.backend

    def __init__(
        self,
        keys: KeysCollection,
        calibration: CalibrationLike | None = None,
        *,
        new_keys: KeysCollection | None = None,
        group_key: Hashable | None = None,
        members: Any = None,
        doubt: Hashable | None = None,
        allow_missing_keys: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(keys, allow_missing_keys)
        self.new_keys = self.keys if new_keys is None else ensure_tuple(new_keys)
        if len(set(self.new_keys)) != len(self.keys):
            raise SettingsError(
                f"new_keys {self.new_keys} must have one name for each of {self.keys}"
            )
        self.group_key = group_key
        self._rows = SampleRows(members=members, doubt=doubt, group_key=group_key)
        self.converter = ConformalDilation(calibration, **options)

    def __call__(self, data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        result = dict(data)
        for key, new_key in self.key_iterator(data, self.new_keys):
            row = row_of(self._rows, data, key, self.converter.group)
            result[new_key], in_review = self.converter._grow_row(row)
            if in_review is not None:
                result[f"{new_key}_review"] = LabelsInReview(in_review)
        return result


ConformalDilationD = ConformalDilationDict = ConformalDilationd
