"""Results as plain tables."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from monai_consema.calibration.calibration import CalibrationRecord
from monai_consema.cli.fold_text import fold_lines
from monai_consema.errors import printable

_NAMES = (
    "label",
    "group",
    "family",
    "case",
    "subject",
    "prediction",
    "truth",
    "flags",
    "promise",
    "gives up",
    "watched for",
)


def paragraph(text: str) -> str:
    return textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False)


def table(rows: Sequence[Mapping[str, Any]]) -> str:
    """Names to the left, numbers to the right."""
    lines = [list(rows[0]), *([printable(str(cell)) for cell in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if title in _NAMES else cell.rjust(width)
            for cell, width, title in zip(line, widths, lines[0], strict=True)
        ).rstrip()
        for line in lines
    )


def guarantee_text(guarantee: str) -> str:
    return f"Guarantee: {guarantee}"


def for_which_masks(calibration: CalibrationRecord) -> list[str]:
    head, *rest = fold_lines(calibration) or [""]
    return ["", paragraph(head), *rest] if rest else []
