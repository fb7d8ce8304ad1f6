"""Checking that a command may write its outputs, and printing its notes and what it wrote."""

from __future__ import annotations

import sys
from argparse import Namespace
from pathlib import Path

from monai_consema.dataset.manifest import Manifest
from monai_consema.files.atomic import check_outputs, remove_partial_files
from monai_consema.text import printable_lines


def prepare_outputs(args: Namespace, table: Manifest, *outputs: Path | None) -> list[Path]:
    """Check that the outputs may be written, before any work is done, and return those asked for.

    None may be an input or the file of a structuring element. What an interrupted run left
    half-written is removed.
    """
    wanted = [path for path in outputs if path]
    elements = map(Path, getattr(args, "element", "").split(","))
    check_outputs(wanted, [*table.inputs, *elements], overwrite=args.overwrite)
    remove_partial_files(wanted)
    return wanted


def print_written(paths: list[Path]) -> None:
    """Print which files were written, if any were."""
    if paths:
        print(f"Wrote {' and '.join(map(str, paths))}.")


def print_notes(table: Manifest) -> Manifest:
    """Print the manifest's notes to standard error, and return the manifest."""
    for note in table.notes:
        print(printable_lines(note), file=sys.stderr)
    return table
