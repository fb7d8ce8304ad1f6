"""The case that a file belongs to, from its path."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from pathlib import PurePath

from monai_consema.io.formats import stem_of
from monai_consema.masks.labels import folded

_ROLES = (
    "trans|seg|segs|segmentation|gt|truth|groundtruth|ground_truth|label|labels|lbl|mask|masks|"
    "pred|preds|prediction|prob|image|imaging|img|volume"
)
_ROLE_SUFFIX = re.compile(rf"(?<=.)[_.\- ]({_ROLES})$", re.IGNORECASE)
_ROLE_PREFIX = re.compile(rf"^({_ROLES})([_\- ](?=.)|(?=\d))", re.IGNORECASE)
_ONLY_A_ROLE = re.compile(rf"{_ROLES}|ct|mr|mri", re.IGNORECASE)
_FIRST_MODALITY = re.compile(r"(?<=.)_0000$")


def _without_suffixes(stem: str, *, keep_number: bool) -> str:
    while True:
        shorter = _ROLE_SUFFIX.sub("", stem)
        bare = _FIRST_MODALITY.sub("", shorter)
        # In "case_0000" the zeros number the case; in "case_7_0000" they number the modality.
        if not keep_number or re.search(r"\d", bare):
            shorter = bare
        if shorter == stem:
            return stem
        stem = shorter


def case_parts(relative: PurePath, *, by_folder: bool = False) -> tuple[str, ...]:
    """The folders and the name that tell this case from the others."""
    *folders, name = (unicodedata.normalize("NFC", part) for part in relative.parts)
    stem = _without_suffixes(stem_of(name), keep_number=True)
    if folders:
        repeats_folder = re.fullmatch(rf"{re.escape(folders[-1])}([_.\-]\D.*)?", stem)
        same_case = _key(stem) == _key(folders[-1])
        if by_folder or repeats_folder or same_case or _ONLY_A_ROLE.fullmatch(stem):
            return tuple(folders)
    return (*folders, stem)


def _key(part: str) -> str:
    return folded(_ROLE_PREFIX.sub("", _without_suffixes(part, keep_number=False)))


def case_key(parts: Sequence[str]) -> tuple[str, ...]:
    """Equal for the files of one case, whatever their role."""
    return tuple(map(_key, parts))


def case_name_of(file_name: str) -> str:
    """The case's name, from one file's path alone."""
    path = PurePath(file_name)
    return case_parts(PurePath(path.parent.name, path.name))[-1]
