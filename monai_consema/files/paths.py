"""Relative and common paths, which on Windows may not exist between two drives."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path


def relative_path(path: str | Path, start: str | Path = os.curdir) -> str:
    """Return a path relative to the folder ``start``, or in full if none leads there.

    On Windows, no relative path leads to another drive or network share.
    """
    try:
        return os.path.relpath(path, start)
    except ValueError:
        return os.path.abspath(path)


def common_path(paths: Sequence[str | Path]) -> Path | None:
    """Return the longest path that all of these begin with, or None if they are on two drives."""
    try:
        return Path(os.path.commonpath(paths))
    except ValueError:
        return None
