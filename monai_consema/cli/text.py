"""Formatting for the terminal: paragraphs, tables, the guarantee, and advice on folds."""

from __future__ import annotations

import shlex
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from monai_consema.calibration.calibration import Calibration
from monai_consema.conformal.abstention import PROBABILITIES
from monai_consema.text import printable

_NAMES = (
    "label",
    "group",
    "family",
    "kind",
    "median",
    "case",
    "subject",
    "prediction",
    "truth",
    "scan",
    "flags",
    "promise",
    "gives up",
    "watched for",
)


def paragraph(text: str) -> str:
    """Wrap text at 100 columns."""
    return textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False)


def table(rows: Sequence[Mapping[str, Any]]) -> str:
    """Return rows as aligned columns: names to the left, and numbers to the right."""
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
    """Return the line in which every command states the guarantee."""
    return f"Guarantee: {guarantee}"


def for_which_masks(calibration: Calibration) -> list[str]:
    """Return ``fold_lines`` as a paragraph of its own."""
    if not calibration.folds:
        return []
    head, *rest = fold_lines(calibration)
    return ["", paragraph(head), *rest]


_MOST_COMMANDS = 10


def fold_lines(calibration: Calibration) -> list[str]:
    """Say which folds' masks a margin holds for, and how to make those with nnU-Net."""
    folds = [shlex.quote(printable(fold)) for fold in calibration.folds]
    if not folds:
        return []
    soft = (
        calibration.family.needs_probabilities
        or calibration.probabilities
        or calibration.uncertainty_source == PROBABILITIES
    )
    commands = [
        f"  nnUNetv2_predict -i IMAGES -o new/fold_{fold} -d DATASET -c CONFIGURATION -f {fold}"
        + (" --save_probabilities" if soft else "")
        for fold in folds[:_MOST_COMMANDS]
    ]
    apply = f"  monai-consema apply CALIBRATION new/fold_{folds[0]} -o OUT"
    if calibration.terms.all_folds:
        head = (
            f"The margin is for the union of the {len(folds)} folds' own masks. For their "
            "ensemble's mask alone, which nnU-Net gives by default, nothing is proven."
        )
        apply += " --members new/fold_*"
    else:
        head = (
            f"The margin is for the masks of fold {folds[0]}'s model. For the ensemble's, which "
            "nnU-Net gives by default, it proves nothing."
        )
    if len(folds) > _MOST_COMMANDS:
        commands.append("  and so on")
    return [head, "With nnU-Net:", *commands, apply]
