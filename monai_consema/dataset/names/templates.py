"""The structure of a set of names: what all of them share is decoration, and the rest is fields."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path

from monai_consema.dataset.names.path_words import is_only_a_role, words_in
from monai_consema.formats import SUFFIXES, stem_of, suffix_of

#: A field's value in each of the names.
Column = tuple[str, ...]

_SEPARATORS, _CUTS = "/_-. ", (str.partition, str.rpartition)
#: Fewer values than the default promise needs are more likely sites or views than patients.
MANY_VALUES = 9


@dataclass(frozen=True)
class Template:
    root: Path
    #: Text that all names share, and columns.
    pieces: list[str | Column]
    #: Each path inside the root, without its ending.
    texts: Column

    @classmethod
    def of(cls, paths: Sequence[str | Path]) -> Template:
        whole = [Path(os.path.abspath(path)) for path in paths]
        root = Path(os.path.commonpath([path.parent for path in whole]))
        texts = tuple((p.parent / stem_of(p.name)).relative_to(root).as_posix() for p in whole)
        suffixes = {suffix_of(path.name) for path in whole}
        if not os.path.isabs(paths[0]):
            root = Path(os.path.relpath(root))
        # Where a name has two endings, the first format that we list is the likelier mask.
        one = len(suffixes) == 1 or len(set(texts)) < len(texts)
        suffix = next((known for known in SUFFIXES if one and known in suffixes), ".*")
        return cls(root, [*_split(texts), suffix], texts)

    @property
    def columns(self) -> list[Column]:
        return list(dict.fromkeys(piece for piece in self.pieces if isinstance(piece, tuple)))

    @property
    def shared_words(self) -> set[str]:
        """Of the decoration, but for those that only say whose mask it is."""
        words = words_in(" ".join(piece for piece in self.pieces[:-1] if isinstance(piece, str)))
        return {word for word in words if not is_only_a_role(word)}

    def pattern(self, names: dict[Column, str]) -> str:
        text = "".join(p if isinstance(p, str) else f"{{{names[p]}}}" for p in self.pieces)
        return str(self.root / text)

    def tells_apart(self, units: Sequence[Hashable]) -> bool:
        """Whether one field differs between all units, given each name's, and in none of them."""
        count = len(set(units))
        if len({re.sub(r"[^\W_]", "", text) for text in self.texts}) > 1:
            return self._have_own_words(units)
        for column in self.columns:
            if len(set(column)) == count == len(set(zip(column, units, strict=True))):
                # Unless a second scan only adds a letter, as in 001 and 001b.
                firsts = (value[:-1] for value in column if re.search(r"\d[A-Za-z]$", value))
                return set(column).isdisjoint(firsts)
            # As in patient7/scan123: the scans' numbers all differ, and the patients repeat.
            if (
                len(set(zip(column, units, strict=True))) == count
                and len(set(column)) >= MANY_VALUES
            ):
                return False
        return count < 2

    def _have_own_words(self, units: Sequence[Hashable]) -> bool:
        """For names of several forms, whose fields do not line up."""
        words: dict[Hashable, set[str]] = {}
        for unit, text in zip(units, self.texts, strict=True):
            words[unit] = words.get(unit, set(words_in(text))) & set(words_in(text))
        uses = Counter(word for own in words.values() for word in own)
        return all(any(uses[word] == 1 for word in own) for own in words.values())


def _split(texts: Column) -> list[str | Column]:
    if len(set(texts)) == 1:
        return [texts[0]]
    for mark in (mark for mark in _SEPARATORS if all(mark in text for text in texts)):
        cuts = [[*zip(*(cut(text, mark) for text in texts), strict=True)] for cut in _CUTS]
        # Where the mark stands more often in some names, fewer values describe them better.
        left, _, right = min(cuts, key=lambda cut: len(set(cut[0])) + len(set(cut[2])))
        return [*_split(left), mark, *_split(right)]
    runs = [re.findall(r"\d+|\D+", text) for text in texts]
    if len({tuple(map(str.isdigit, own)) for own in runs}) == 1 and len(runs[0]) > 1:
        return [piece for column in zip(*runs, strict=True) for piece in _split(column)]
    return [texts]
