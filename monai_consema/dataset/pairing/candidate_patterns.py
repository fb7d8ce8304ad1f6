"""The patterns that could describe two sets of names, with each choice of their fields' roles."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence

from monai_consema.dataset.names.name_structure import MANY_VALUES, Column, Template
from monai_consema.dataset.names.path_words import is_anatomy


def candidate_patterns(templates: Sequence[Template]) -> Iterator[list[str]]:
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


def variant_columns(templates: Sequence[Template]) -> list[tuple[int, Column]]:
    """Return the columns that take a few values in each case on one side only, each with its side.

    c1_unet, c1_swin, c2_unet and c2_swin, against c1 and c2, give the predictions' last column.
    """
    fields = _matched_columns(templates)
    shared = [field for field in fields if len(field) == 2]
    if not shared:
        return []
    variants = []
    for field in fields:
        if len(field) == 1:
            ((place, column),) = field.items()
            cases = list(zip(*(other[place] for other in shared), strict=True))
            varies_in_a_case = len(set(zip(cases, column, strict=True))) > len(set(cases))
            if varies_in_a_case and len(set(column)) < MANY_VALUES:
                variants.append((place, column))
    return variants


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
