"""The kinds of files in a folder, told by what their names share and not by what the words mean."""

from __future__ import annotations

import os
import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from pathlib import Path

from monai_consema.data.labels import casefolded
from monai_consema.dataset.names.name_structure import MANY_VALUES
from monai_consema.dataset.names.path_words import words_in
from monai_consema.formats import stem_of, suffix_of

#: A number tells a kind, as nnU-Net's _0000 does, if at least one name in this many has it.
_RAREST_NUMBER = 8
_MOST_MARKS = 6


class FileKinds:
    """Sorts paths into kinds: names that differ only in what tells their case.

    Example:
        >>> paths = [Path(f"p{n}_{word}.nii") for n in range(9) for word in ("qua", "zo")]
        >>> FileKinds(paths).kind_of(Path("p7_zo.nii"))
        ('p', '*', 'zo', '.nii')
    """

    def __init__(self, paths: Sequence[Path]) -> None:
        self._depth = _shared_depth(paths)
        self._path_count = len(paths)
        self._counts = Counter(token for path in paths for token in set(self._tokens(path)))

    def kind_of(self, path: Path) -> Hashable:
        """Return a key that the files of one kind share. The path need not be among the first."""
        tokens = ["*" if self._tells_a_case(token) else token for token in self._tokens(path)]
        return *tokens, suffix_of(path.name)

    def _tokens(self, path: Path) -> list[str]:
        return re.findall(r"[^\W\d_]+|\d+", _text_below(path, self._depth))

    def _tells_a_case(self, token: str) -> bool:
        """Return whether a token is too rare for a kind, which has a file for most cases."""
        count = self._counts[token]
        is_rare = count**2 < self._path_count
        if token.isdigit():
            return is_rare or count * _RAREST_NUMBER < self._path_count
        return is_rare and 0 < count < MANY_VALUES


def marked_subsets(paths: Sequence[Path]) -> list[list[Path]]:
    """Return the ways to pick some of the paths: by having a common word or suffix, or lacking it.

    p1_qua, p1_zo, p2_qua and p2_zo give the two _qua, and the two _zo.
    """
    depth = _shared_depth(paths)
    by_mark = defaultdict(set)
    for path in paths:
        for mark in _marks(_text_below(path, depth), suffix_of(path.name)):
            by_mark[mark].add(path)
    common = [
        frozenset(marked)
        for _, marked in sorted(by_mark.items())
        if len(marked) < len(paths) <= len(marked) ** 2
    ]
    having = sorted(dict.fromkeys(common), key=len, reverse=True)[:_MOST_MARKS]
    everything = frozenset(paths)
    lacking = [everything - marked for marked in having]
    unmarked = everything.difference(*having)
    subsets = dict.fromkeys([*having, *lacking, unmarked])
    return [sorted(subset) for subset in subsets if subset and subset != everything]


def _marks(text: str, suffix: str | None) -> set[str]:
    """Return what may set a name apart: its words, its runs of letters, its end and its suffix."""
    words = words_in(text)
    # The 1 that ends case_7_1 is not the 1 of case_1_0.
    last_word = "".join(words[-1:]) + " at the end"
    return {*words, *re.findall(r"[^\W\d_]+", text), last_word, suffix or ""}


def _shared_depth(paths: Sequence[Path]) -> int:
    """Count the folders from the top down that hold all the paths."""
    folders = [Path(os.path.abspath(folder)).parts for folder in {path.parent for path in paths}]
    depth = 0
    for names in zip(*folders, strict=False):
        if len(set(names)) > 1:
            break
        depth += 1
    return depth


def _text_below(path: Path, depth: int) -> str:
    """Return a path in lower case, without its first ``depth`` folders and its suffix."""
    folders = Path(os.path.abspath(path)).parent.parts[depth:]
    return casefolded("/".join([*folders, stem_of(path.name)]))
