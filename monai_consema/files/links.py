"""Links: walking through linked folders, and telling when two paths are one file."""

from __future__ import annotations

import os
from collections import defaultdict, deque
from collections.abc import Hashable, Iterable, Iterator
from functools import cache
from pathlib import Path

from monai_consema.files.folders import list_folder


def walk_files(root: Path) -> Iterator[Path]:
    """Yield the files below a folder, without hidden ones, and through linked folders too.

    Each link is followed once, and none that leads back above itself or above the root, so the walk
    ends. A file that a link gives a second name comes under both: see ``second_names``.
    """
    real_root = Path(os.path.realpath(root))
    folders, followed = deque([root]), set()
    while folders:
        for entry in list_folder(folders.popleft()):
            if not entry.is_dir():
                yield entry
                continue
            # Unlike is_symlink, this also knows Windows' junctions.
            place, target = place_of(entry), Path(os.path.realpath(entry))
            if place == target:
                folders.appendleft(entry)
                continue
            leads_back = place.is_relative_to(target) or real_root.is_relative_to(target)
            if not leads_back and place not in followed:
                followed.add(place)
                folders.append(entry)


def place_of(path: Path) -> Path:
    """Return where a name really stands: its folder's links are followed, but not its own.

    Tools such as git-annex link all files of equal content to one, and those stay apart here.
    """
    return Path(os.path.realpath(path.parent), path.name)


def second_names(paths: Iterable[Path]) -> set[Path]:
    """Return the paths that only show another of these again, through a linked folder.

    With latest linked to run_2, latest/case_7.nii is a second name of run_2/case_7.nii.
    """
    by_place = defaultdict(list)
    real_folder = cache(os.path.realpath)
    for path in paths:
        by_place[real_folder(path.parent), path.name].append(path)
    repeats = set()
    for names in by_place.values():
        if len(names) > 1:
            repeats.update(set(names) - {min(names, key=_linked_folder_count)})
    return repeats


def _linked_folder_count(path: Path) -> int:
    """Count the links among the folders on a path."""
    return sum(folder.is_symlink() for folder in path.parents)


def file_identity(path: Path) -> Hashable:
    """Return a key that all names of one file share, symbolic and hard links included."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return os.path.abspath(path)
    if status.st_ino == 0:
        # Some network drives do not number their files.
        return os.path.realpath(path)
    return status.st_dev, status.st_ino
