"""The calibration record, with its file."""

from __future__ import annotations

import json
import os
from dataclasses import fields
from pathlib import Path
from typing import Any

from monai_consema.calibration.record import CalibrationRecord
from monai_consema.errors import CalibrationFileError, blaming
from monai_consema.io.calibration_schema import from_document, to_document
from monai_consema.io.writing.tables import write_json

_MEGABYTE, _MOST_MEGABYTES = 1_000_000, 256


class Calibration(CalibrationRecord):
    """Margins and their guarantee, as :func:`calibrate` returns them. It cannot be changed.

    Attributes:
        margins: the margin of each label, by name.
        guarantee: the promise, in one sentence.
        unit: the margins' unit, such as ``voxels`` or ``mm``.
        labels: the values of each label, in the order of the output channels.
        scores: the sorted scores of each label.
        groups: the groups that have margins of their own; see ``for_group``.
    """

    @classmethod
    def _of(cls, record: CalibrationRecord, **changes: Any) -> Calibration:
        return cls(
            **{field.name: getattr(record, field.name) for field in fields(record)} | changes
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the calibration as JSON, atomically."""
        write_json(Path(path), to_document(self))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Calibration:
        """Read a calibration file, and check that its margins follow from its scores."""
        with blaming(path):
            try:
                with open(path, "rb") as file:
                    # One read would reserve all that it may get.
                    raw = b"".join(file.read(_MEGABYTE) for _ in range(_MOST_MEGABYTES))
                data = json.loads(
                    raw,
                    object_pairs_hook=_without_twins,
                    parse_constant=_no_constant,
                    parse_int=_bounded,
                )
            except FileNotFoundError:
                raise CalibrationFileError("does not exist. Calibrate first") from None
            except OSError as error:
                raise CalibrationFileError(f"cannot be read: {error.strerror}") from None
            except (ValueError, RecursionError) as error:
                raise CalibrationFileError(f"is not valid JSON: {error}") from None
            return cls._of(from_document(data))


def _without_twins(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result: dict[str, Any] = {}
    for key, value in pairs:
        if key in result:
            raise ValueError(f"the key {key!r} stands twice")
        result[key] = value
    return result


def _bounded(digits: str) -> int:
    if len(digits) > 30:
        raise ValueError(f"a number of {len(digits)} digits is too large")
    return int(digits)


def _no_constant(name: str) -> None:
    raise ValueError(f"{name} is not allowed")
