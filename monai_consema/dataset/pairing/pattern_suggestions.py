"""The patterns that fit a cohort's names, each with what it would mean."""

from __future__ import annotations

import itertools
import re
import shlex
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from monai_consema.dataset.manifest import Manifest, StructureFiles
from monai_consema.dataset.names.path_words import is_anatomy
from monai_consema.dataset.names.patterns import is_pattern
from monai_consema.dataset.names.templates import MANY_VALUES, Column, Template
from monai_consema.dataset.pairing.by_pattern import manifest_of_patterns
from monai_consema.errors import ConsemaError, collecting_warnings
from monai_consema.text import abbreviate, pluralize, printable

_MOST_SHOWN, _MOST_TRIED = 3, 12
BY_TABLE = "List the cases in a table (--cases); --dry-run --write-cases FILE.csv writes a start."


def pattern_advice(sides: Sequence[Sequence[str | Path]]) -> str:
    """``sides``: the predictions' files and, if there are any, the truths'. Each is tried out."""
    found: dict[str, tuple[int, str]] = {}
    templates = [*map(Template.of, sides)] if all(sides) else []
    for patterns in itertools.islice(_candidates(templates) if templates else (), _MOST_TRIED):
        if not all(map(is_pattern, patterns)):
            continue
        try:
            with collecting_warnings() as unclear:
                table = manifest_of_patterns(patterns)
        except ConsemaError:
            continue
        if len(table.cases) > len(table.problems) and not unclear:
            found.setdefault(_meaning(table), (len(table.problems), shlex.join(patterns)))
    if not found:
        return BY_TABLE
    best = sorted(found.items(), key=lambda item: item[1][0])[:_MOST_SHOWN]
    lines = [f"  {printable(text)}\n      {printable(meaning)}" for meaning, (_, text) in best]
    place = "PRED and TRUTH" if len(sides) > 1 else "PRED"
    head = f"it in a table (--cases), or with the right patterns as {place}:"
    mine, theirs = templates[0].shared_words, templates[-1].shared_words
    if not (mine - theirs and theirs - mine):
        return "\n".join([f"State {head}", *lines])
    unlike = " against ".join(" ".join(sorted(own)) for own in (mine - theirs, theirs - mine))
    only = f"The sides' names differ ({unlike}). Only if they are of one scan and one structure"
    return "\n".join([f"{only}, state {head}", *lines])


def _candidates(templates: Sequence[Template]) -> Iterator[list[str]]:
    """Each choice of a subject and a structure among the fields, the likeliest first."""
    fields: list[dict[int, Column]] = [{0: column} for column in templates[0].columns]
    for column in templates[1].columns if len(templates) > 1 else ():
        free = [field for field in fields if 1 not in field]
        twin = max(free, key=lambda field: _likeness(field[0], column), default=None)
        if twin and _likeness(twin[0], column) > 0:
            twin[1] = column
        else:
            fields.append({1: column})
    values = [set().union(*field.values()) for field in fields]
    has_digits = [all(re.search(r"\d", value) for value in own) for own in values]
    wordy = [n for n, own in enumerate(values) if not all(map(str.isdigit, own))]
    organs = [n for n in wordy if any(map(is_anatomy, values[n]))]

    def unlikeliness(choice: tuple[int | None, int | None]) -> tuple[bool, ...]:
        subject, structure = choice
        if subject is None:
            return False, True, True, True
        few = len(values[subject]) < min(MANY_VALUES, max(map(len, values)))
        return few, not has_digits[subject], structure not in organs, structure is not None

    choices = itertools.product([*range(len(fields)), None], [None, *wordy])
    for subject, structure in sorted(choices, key=unlikeliness):
        if subject is None or subject != structure:
            plain = (f"field_{number}" for number in itertools.count(1))
            roles = {subject: "subject", structure: "structure"}
            names = [(field, roles.get(n) or next(plain)) for n, field in enumerate(fields)]
            yield [
                template.pattern({field[side]: name for field, name in names if side in field})
                for side, template in enumerate(templates)
            ]


def _likeness(first: Column, second: Column) -> float:
    return len({*first} & {*second}) / len({*first, *second})


def _meaning(table: Manifest) -> str:
    sizes = Counter(row.id.subject for row in table.cases)
    text = pluralize(len(table.cases), "independent case")
    if None not in sizes:
        low, high = min(sizes.values()), max(sizes.values())
        each = pluralize(high, "case") if low == high else f"{low} to {high} cases"
        text = f"{pluralize(len(sizes), 'patient')} ({abbreviate(sizes, 2)}), {each} each"
    sides = [side for row in table.cases for side in (row.pred, row.truth)]
    files = [file for side in sides if isinstance(side, StructureFiles) for file in side.files]
    if names := sorted({str(name) for name, _ in files}):
        text += f", with a margin for each structure ({abbreviate(names, 3)})"
    unpaired = len(table.rows) - len(table.cases)
    return f"{text}; {unpaired} unpaired" if unpaired else text
