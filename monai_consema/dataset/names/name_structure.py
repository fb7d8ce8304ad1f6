"""The structure of a set of names: the fixed text that all share, and the fields that vary."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path

from monai_consema.dataset.names.path_words import is_only_a_role, words_in
from monai_consema.files.paths import common_path, relative_path
from monai_consema.formats import SUFFIXES, stem_of, suffix_of

#: A field's value in each of the names.
Column = tuple[str, ...]

_SEPARATORS = "/_-. "
#: Fewer values than the default guarantee needs are more likely sites or views than patients.
MANY_VALUES = 9


@dataclass(frozen=True)
class Template:
    """A set of paths, split into fixed text and columns of values.

    Example:
        >>> Template.of(["pred/p1_ed.nii", "pred/p2_es.nii"]).pieces
        ['p', ('1', '2'), '_', ('ed', 'es'), '.nii']
    """

    root: Path
    #: Text that all names share, and columns. The last piece is the suffix.
    pieces: list[str | Column]
    #: Each path inside the root, without its suffix.
    texts: Column

    @classmethod
    def of(cls, paths: Sequence[str | Path]) -> Template:
        """Return the template of these paths, below the deepest folder that holds them all."""
        absolute = [Path(os.path.abspath(path)) for path in paths]
        stems = [path.parent / stem_of(path.name) for path in absolute]
        if root := common_path([path.parent for path in absolute]):
            stems = [stem.relative_to(root) for stem in stems]
        else:
            root = Path()
        texts = tuple(stem.as_posix() for stem in stems)
        if not os.path.isabs(paths[0]):
            root = Path(relative_path(root))
        suffixes = {suffix_of(path.name) for path in absolute}
        suffix = ".*"
        # Where a name comes with two suffixes, the first format that we list is the likelier mask.
        if len(suffixes) == 1 or len(set(texts)) < len(texts):
            suffix = next((known for known in SUFFIXES if known in suffixes), ".*")
        return cls(root, [*_split(texts), suffix], texts)

    @property
    def columns(self) -> list[Column]:
        """The distinct columns, from left to right."""
        return list(dict.fromkeys(piece for piece in self.pieces if isinstance(piece, tuple)))

    @property
    def shared_words(self) -> set[str]:
        """The words that all names share, without role words such as ``pred`` and ``gt``."""
        words = words_in(" ".join(piece for piece in self.pieces[:-1] if isinstance(piece, str)))
        return {word for word in words if not is_only_a_role(word)}

    def pattern(self, names: dict[Column, str]) -> str:
        """Return the template as a pattern, with these names for its columns' fields."""
        text = ""
        for piece in self.pieces:
            text += piece if isinstance(piece, str) else f"{{{names[piece]}}}"
        return str(self.root / text)

    def tells_apart(self, units: Sequence[Hashable]) -> bool:
        """Return whether one field differs between all units, and is constant within each.

        ``units`` gives the case or subject that each name counts as. With each name as its own
        unit, p1_a, p2_a and p3_b are told apart. p1_a, p1_b and p2_a are not: they look like two
        patients.
        """
        unit_count = len(set(units))
        punctuations = {re.sub(r"[^\W_]", "", text) for text in self.texts}
        if len(punctuations) > 1:
            return self._each_unit_has_a_unique_word(units)
        for column in self.columns:
            values = set(column)
            is_constant_within_units = len(set(zip(column, units, strict=True))) == unit_count
            if not is_constant_within_units:
                continue
            if len(values) == unit_count:
                # Unless a second scan only adds a letter, as in 001 and 001b.
                first_scans = (value[:-1] for value in column if re.search(r"\d[A-Za-z]$", value))
                return values.isdisjoint(first_scans)
            # As in patient7/scan123: the scans' numbers all differ, and the patients repeat.
            if len(values) >= MANY_VALUES:
                return False
        return unit_count < 2

    def _each_unit_has_a_unique_word(self, units: Sequence[Hashable]) -> bool:
        """Return whether each unit's names share a word that no other unit's names all have.

        This serves for names of several forms, such as case_1 and old-case-2, whose fields do not
        line up.
        """
        words_by_unit: dict[Hashable, set[str]] = {}
        for unit, text in zip(units, self.texts, strict=True):
            words = set(words_in(text))
            words_by_unit[unit] = words_by_unit.get(unit, words) & words
        uses = Counter(word for words in words_by_unit.values() for word in words)
        return all(any(uses[word] == 1 for word in words) for words in words_by_unit.values())


def _split(texts: Column) -> list[str | Column]:
    """Split texts recursively into fixed text and columns.

    They are cut at a separator that all have. Failing that, they are cut where letters meet digits,
    if all alternate alike: ("a1", "a2") gives ["a", ("1", "2")].
    """
    if len(set(texts)) == 1:
        return [texts[0]]
    for separator in _SEPARATORS:
        if all(separator in text for text in texts):
            left, right = _cut_at(separator, texts)
            return [*_split(left), separator, *_split(right)]
    runs_by_text = [re.findall(r"\d+|\D+", text) for text in texts]
    forms = {tuple(run.isdigit() for run in runs) for runs in runs_by_text}
    if len(forms) > 1 or len(runs_by_text[0]) < 2:
        return [texts]
    pieces: list[str | Column] = []
    for column in zip(*runs_by_text, strict=True):
        pieces += _split(column)
    return pieces


def _cut_at(separator: str, texts: Column) -> tuple[Column, Column]:
    """Cut all texts at their first separator or all at their last, and return both halves.

    Where it stands more often in some texts, the cut with fewer values describes them better.
    """
    cuts = []
    for partition in (str.partition, str.rpartition):
        left, _, right = zip(*(partition(text, separator) for text in texts), strict=True)
        cuts.append((left, right))
    return min(cuts, key=lambda halves: len(set(halves[0])) + len(set(halves[1])))
