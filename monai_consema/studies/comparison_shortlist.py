"""The few rows of a comparison that are worth reading, for one label at one alpha and tau."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from monai_consema.studies.candidates import BALL, PAPER, Choice, Flag, flags_text

_WEAKER = ("found_lesions", "review", "risk")


class ComparedRow(NamedTuple):
    """A row of ``study --compare``, with the options that gave it."""

    choice: Choice
    columns: Mapping[str, Any]


@dataclass
class Shortlist:
    """The rows to show, by the kind of their guarantee."""

    #: Under the paper's guarantee, with its method first.
    plain: list[ComparedRow] = field(default_factory=list)
    weaker: list[ComparedRow] = field(default_factory=list)
    stronger: list[ComparedRow] = field(default_factory=list)
    #: The flags of weaker guarantees that are left out, since they give no smaller set.
    no_gain: list[str] = field(default_factory=list)
    #: The flags of stronger guarantees that are left out, since they need no wider margin.
    no_cost: list[str] = field(default_factory=list)


def shortlist(rows: Sequence[ComparedRow], size: str) -> Shortlist:
    """Pick the best family for each guarantee, and drop the guarantees that change nothing.

    ``size`` names the column of what a set adds. For example, ``--review 0.2`` is dropped if its
    best set is no smaller than that of ``--review 0.1``.
    """

    def cost(row: ComparedRow) -> tuple[bool, float]:
        return math.isinf(row.columns["margin"]), row.columns[size]

    by_guarantee: dict[tuple[Flag, ...], list[ComparedRow]] = defaultdict(list)
    for row in rows:
        by_guarantee[row.choice.guarantee].append(row)
    # A mean over fewer splits may lack the hard ones.
    best = {
        guarantee: min(rivals, key=lambda row: (-row.columns["runs"], cost(row)))
        for guarantee, rivals in by_guarantee.items()
    }

    result = Shortlist()
    if () in best:
        result.plain = _plain_rows(by_guarantee[()], best[()])
    for guarantee in sorted(best.keys() - {()}, key=lambda flags: (len(flags), flags)):
        row = best[guarantee]
        simpler = [other for other in by_guarantee if _is_simpler(other, guarantee)]
        is_same = any(
            _has_same_sets(row, twin) for other in simpler for twin in by_guarantee[other]
        )
        if guarantee[0].option not in _WEAKER:
            # A core is something new, however wide the margin.
            if is_same and "core_share" not in row.columns:
                result.no_cost.append(flags_text(guarantee))
            else:
                result.stronger.append(row)
        elif is_same or any(cost(best[other]) <= cost(row) for other in simpler):
            result.no_gain.append(flags_text(guarantee))
        else:
            result.weaker.append(row)
    return result


def _plain_rows(rows: Sequence[ComparedRow], best: ComparedRow) -> list[ComparedRow]:
    """Return the steps from the paper's method to the best row, without those that change nothing.

    The ball is among them, to show what members gain, and what the stronger guarantees cost.
    """
    by_choice = {row.choice: row for row in rows}
    steps = [Choice(PAPER), Choice(BALL), Choice(BALL, members=True), best.choice]
    shown: list[ComparedRow] = []
    for choice in steps:
        row = by_choice.get(choice)
        if row and not any(_is_alike(row, earlier) for earlier in shown):
            shown.append(row)
    return shown


def _is_simpler(guarantee: tuple[Flag, ...], than: tuple[Flag, ...]) -> bool:
    """Return whether a guarantee lacks an option of the other, or sends fewer cases to review."""
    if [flag.option for flag in guarantee] == [flag.option for flag in than]:
        return guarantee < than
    return set(guarantee) < set(than)


def _is_alike(row: ComparedRow, other: ComparedRow) -> bool:
    return all(math.isclose(row.columns[key], other.columns[key]) for key in ("added", "coverage"))


def _has_same_sets(row: ComparedRow, other: ComparedRow) -> bool:
    """Return whether two rows grow the same masks by the same margin.

    Their mean sizes may still differ, as review and found lesions leave cases out.
    """
    if (row.choice.family, row.choice.members) != (other.choice.family, other.choice.members):
        return False
    margin, other_margin = row.columns["margin"], other.columns["margin"]
    if math.isinf(margin):
        return math.isinf(other_margin) and _is_alike(row, other)
    return math.isclose(margin, other_margin)
