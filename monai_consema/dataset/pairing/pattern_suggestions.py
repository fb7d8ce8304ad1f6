"""Suggesting the patterns that fit a cohort's file names, each with what it would mean."""

from __future__ import annotations

import itertools
import re
import shlex
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from monai_consema.dataset.manifest import Manifest, StructureFiles
from monai_consema.dataset.names.name_structure import MANY_VALUES, Column, Template
from monai_consema.dataset.names.path_words import is_anatomy
from monai_consema.dataset.names.patterns import is_pattern
from monai_consema.dataset.pairing.by_pattern import manifest_of_patterns
from monai_consema.errors import ConsemaError, collecting_warnings
from monai_consema.text import abbreviate, pluralize, printable

_MOST_SHOWN = 3
_MOST_TRIED = 12
BY_TABLE = "List the cases in a table (--cases); --dry-run --write-cases FILE.csv writes a start."


def pattern_advice(files: Sequence[Sequence[str | Path]]) -> str:
    """Return advice that lists patterns for these files, or that points to a table if none works.

    ``files`` holds the predictions' files and, if there are any, the ground truths'. For p1_a,
    p1_b, p2_a and p2_b, it offers p{subject}_{field_1}, as "2 patients (1, 2), 2 cases each".
    """
    if not files or not all(files):
        return BY_TABLE
    templates = [Template.of(paths) for paths in files]
    suggestions = _working_patterns(templates)
    if not suggestions:
        return BY_TABLE
    lines = [
        f"  {printable(patterns)}\n      {printable(meaning)}"
        for patterns, meaning in suggestions[:_MOST_SHOWN]
    ]
    arguments = "PRED and TRUTH" if len(files) > 1 else "PRED"
    how = f"it in a table (--cases), or with the right patterns as {arguments}:"
    pred_words, truth_words = templates[0].shared_words, templates[-1].shared_words
    only_preds, only_truths = sorted(pred_words - truth_words), sorted(truth_words - pred_words)
    if only_preds and only_truths:
        heading = (
            f"The sides' names differ ({' '.join(only_preds)} against {' '.join(only_truths)}). "
            f"Only if they are of one scan and one structure, state {how}"
        )
    else:
        heading = f"State {how}"
    return "\n".join([heading, *lines])


def _working_patterns(templates: Sequence[Template]) -> list[tuple[str, str]]:
    """Try the likeliest patterns out, and return those that work, each with what it means.

    They are quoted for a shell. Those with the fewest problems come first, and no meaning twice.
    """
    patterns_by_meaning, problem_counts = {}, {}
    for patterns in itertools.islice(_candidates(templates), _MOST_TRIED):
        if not all(is_pattern(pattern) for pattern in patterns):
            continue
        try:
            with collecting_warnings() as warnings:
                manifest = manifest_of_patterns(patterns)
        except ConsemaError:
            continue
        if warnings or len(manifest.cases) <= len(manifest.problems):
            continue
        meaning = _meaning(manifest)
        if meaning not in patterns_by_meaning:
            patterns_by_meaning[meaning] = shlex.join(patterns)
            problem_counts[meaning] = len(manifest.problems)
    meanings = sorted(problem_counts, key=lambda meaning: problem_counts[meaning])
    return [(patterns_by_meaning[meaning], meaning) for meaning in meanings]


def _candidates(templates: Sequence[Template]) -> Iterator[list[str]]:
    """Yield a pattern for each template, for each choice of a subject and a structure field."""
    fields = _matched_columns(templates)
    values = [set().union(*field.values()) for field in fields]
    for subject, structure in _ranked_roles(values):
        plain_names = (f"field_{number}" for number in itertools.count(1))
        names: list[dict[Column, str]] = [{} for _ in templates]
        for number, field in enumerate(fields):
            if number == subject:
                name = "subject"
            elif number == structure:
                name = "structure"
            else:
                name = next(plain_names)
            for place, column in field.items():
                names[place][column] = name
        yield [template.pattern(names[place]) for place, template in enumerate(templates)]


def _matched_columns(templates: Sequence[Template]) -> list[dict[int, Column]]:
    """Return the fields, each as its column in the predictions (0), the ground truths (1) or both.

    The matching is greedy: each column of the ground truths joins the most similar free column of
    the predictions, if they share any value.
    """
    fields = [{0: column} for column in templates[0].columns]
    if len(templates) == 1:
        return fields
    for column in templates[1].columns:
        free = [field for field in fields if 1 not in field]
        best = max(free, key=lambda field: _jaccard_index(field[0], column), default=None)
        if best and _jaccard_index(best[0], column) > 0:
            best[1] = column
        else:
            fields.append({1: column})
    return fields


def _ranked_roles(values: Sequence[set[str]]) -> list[tuple[int | None, int | None]]:
    """Return each choice of a subject's field and a structure's, or none, the likeliest first.

    ``values`` holds each field's values. A subject has many, all with digits, and a structure names
    anatomy. So p1 to p20 beside "liver" and "spleen" gives (0, 1) first.
    """
    numbers = range(len(values))
    has_digits = [all(re.search(r"\d", value) for value in field) for field in values]
    with_words = [n for n in numbers if not all(value.isdigit() for value in values[n])]
    with_anatomy = [n for n in with_words if any(is_anatomy(value) for value in values[n])]

    def unlikeliness(choice: tuple[int | None, int | None]) -> tuple[bool, ...]:
        subject, structure = choice
        if subject is None:
            # After every subject that has many values, and before those with few.
            return False, True, True, True
        has_few_values = len(values[subject]) < min(MANY_VALUES, max(map(len, values)))
        return (
            has_few_values,
            not has_digits[subject],
            structure not in with_anatomy,
            structure is not None,
        )

    choices = [
        (subject, structure)
        for subject, structure in itertools.product([*numbers, None], [None, *with_words])
        if subject is None or subject != structure
    ]
    return sorted(choices, key=unlikeliness)


def _jaccard_index(first: Column, second: Column) -> float:
    """Return the share of two columns' distinct values that both have."""
    return len(set(first) & set(second)) / len(set(first) | set(second))


def _meaning(manifest: Manifest) -> str:
    """Describe a manifest in a line, such as "2 patients (1, 2), 3 cases each; 1 unpaired"."""
    case_counts = Counter(row.id.subject for row in manifest.cases)
    if None in case_counts:
        text = pluralize(len(manifest.cases), "independent case")
    else:
        low, high = min(case_counts.values()), max(case_counts.values())
        each = pluralize(high, "case") if low == high else f"{low} to {high} cases"
        patients = pluralize(len(case_counts), "patient")
        text = f"{patients} ({abbreviate(case_counts, 2)}), {each} each"
    structures: set[str] = set()
    for row in manifest.cases:
        for mask in (row.pred, row.truth):
            if isinstance(mask, StructureFiles):
                structures.update(str(name) for name, _ in mask.files)
    if structures:
        text += f", with a margin for each structure ({abbreviate(sorted(structures), 3)})"
    if unpaired := len(manifest.rows) - len(manifest.cases):
        text += f"; {unpaired} unpaired"
    return text
