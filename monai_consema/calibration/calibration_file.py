"""The calibration record, with its file."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from monai_consema.calibration.calibration import CalibrationRecord
from monai_consema.calibration.file_format import from_document, to_document
from monai_consema.errors import CalibrationFileError, error_context
from monai_consema.files.config_escaping import as_config_data, unescape_from_config
from monai_consema.files.json_writing import write_json

_MEGABYTE, _MOST_MEGABYTES = 1_000_000, 256


class Calibration(CalibrationRecord):
    """Margins and their guarantee, as ``calibrate`` returns them.

    It cannot be changed. Members that are not named here are internal, but for
    ``save``, ``load``, ``to_dict``, ``from_dict`` and ``for_group``.

    Example:
        >>> import tempfile
        >>> from monai_consema import Calibration, calibrate
        >>> calibration = calibrate([([[1, 0, 0, 0]], [[1, 1, 1, 0]])] * 9)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     calibration.save(f"{folder}/calibration.json")
        ...     Calibration.load(f"{folder}/calibration.json").margins
        {'1': 2}

    Attributes:
        margins: the margin of each label, by name.
        unit: that of the margins, such as ``voxels``, ``mm`` or ``px``.
        guarantee: the promise in a plain sentence, and what it gives up.
        labels: the values of each label, in the output channels' order.
        scores: by label, the sorted margins that the cases needed.
        groups: the sites or scanners that have margins of their own. With
            several, take margins, scores and limits from ``for_group(name)``.
        review_limits: by label, the doubt from which a case goes to review.
        alpha: as given to ``calibrate``.
        tau: as given to ``calibrate``.
        element: the shape that masks grow by, as a name or arrays; or None.
        members: how many other networks' masks each prediction must come with.
        threshold: the probability from which a voxel is predicted; or None.
        background: the value of the background, if one was stated.
        ignore: the values and structures of a truth that count for nothing.
        channels: their number and layout, if the predictions had several.
    """

    @classmethod
    def _of(cls, record: CalibrationRecord, **changes: Any) -> Calibration:
        return cls(
            **{field.name: getattr(record, field.name) for field in fields(record)} | changes
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as JSON, without any names of files or patients.

        Args:
            path: the file. It appears whole or not at all, and replaces any
                earlier one.
        """
        write_json(Path(path), to_document(self))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Calibration:
        """Read a calibration, and check that its margins fit its scores.

        Args:
            path: a file that ``save``, the command or the handler wrote.

        Raises:
            ConsemaError: if it is missing, damaged, or of a later release.
        """
        with error_context(path):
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
            return cls.from_dict(data)

    def to_dict(self) -> dict[str, Any]:
        """Return the content of its file, to put into a bundle's config.

        ``ConformalDilationd`` takes it as ``calibration``. Text that MONAI
        would run or change, such as a label named ``$x``, is escaped.

        Example:
            >>> from monai_consema import Calibration, calibrate
            >>> calibration = calibrate([([[1, 0, 0, 0]], [[1, 1, 1, 0]])] * 9)
            >>> Calibration.from_dict(calibration.to_dict()).margins
            {'1': 2}
        """
        return dict(as_config_data(to_document(self)))

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> Calibration:
        """Make a calibration of its file's content, with the checks of ``load``.

        Example:
            >>> from monai_consema import Calibration, calibrate
            >>> content = calibrate([([[1, 0, 0]], [[1, 1, 0]])] * 9).to_dict()
            >>> Calibration.from_dict(content).margins
            {'1': 1}

        Args:
            content: what ``to_dict`` returns, or what ``json.load`` makes of
                the file.

        Raises:
            ConsemaError: if it is damaged, or of a later release.
        """
        try:
            data = unescape_from_config(content)
        except (ValueError, RecursionError) as error:
            raise CalibrationFileError(f"is not a valid calibration: {error}") from None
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
