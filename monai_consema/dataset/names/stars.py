"""Expanding the stars in a list of paths, where no shell has done it."""

from __future__ import annotations

import glob
import os
from collections.abc import Iterable
from typing import Any

from monai_consema.formats import suffix_of
from monai_consema.text import in_natural_order


def expand_stars(names: Iterable[Any]) -> list[Any]:
    """Return the names, with each that has wildcards replaced by the paths that it matches.

    new/fold_* gives new/fold_0 and new/fold_1. Windows' shells, Python and config files pass such a
    name on as it is. A pattern with fields, and a name that matches nothing, stay as they are.
    """
    expanded = []
    for name in names:
        expanded += _matches(name) or [name]
    return expanded


def _matches(name: Any) -> list[str]:
    """Return the folders that a name with wildcards matches, or else its several mask files."""
    if not isinstance(name, str | os.PathLike) or os.path.exists(name):
        return []
    text = os.path.expanduser(name)
    if "{" in text or not ("*" in text or "?" in text):
        return []
    paths = in_natural_order(glob.glob(text))
    if folders := [path for path in paths if os.path.isdir(path)]:
        return folders
    files = [path for path in paths if suffix_of(path)]
    # With one file, the name is a pattern without fields, which pairs whatever the file is called.
    return files if len(files) > 1 else []
