"""The few rows of a comparison that are worth reading, for one label at one alpha and tau."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

Row = Mapping[str, Any]

PAPER, BALL, MEMBERS = "--element cross", "--element ball", "--members"
_WEAKER = ("--found-lesions", "--review", "--risk")


@dataclass
class Shortlist:
    #: Under the paper's promise, with its method first.
    plain: list[Row] = field(default_factory=list)
    weaker: list[Row] = field(default_factory=list)
    stronger: list[Row] = field(default_factory=list)
    #: The options of weaker promises that are left out, since they give no smaller set.
    no_gain: list[str] = field(default_factory=list)
    #: The options of stronger promises that are left out, since they need no wider margin.
    no_cost: list[str] = field(default_factory=list)


def _family(row: Row) -> str:
    return " ".join(row["flags"].split()[:2])


def _options(row: Row) -> tuple[str, ...]:
    """Those that choose its promise, such as ("--found-lesions", "--review 0.2")."""
    flags = row["flags"].replace(" --", "\n--").splitlines()
    return tuple(flag for flag in flags[1:] if flag != MEMBERS)


def _is_simpler(options: tuple[str, ...], than: tuple[str, ...]) -> bool:
    """It lacks an option of the other, or sends a smaller share to review."""
    if options and [*map(_name, options)] == [*map(_name, than)]:
        return options < than
    return set(options) < set(than)


def _name(option: str) -> str:
    return option.split()[0]


def _is_alike(row: Row, other: Row) -> bool:
    return all(math.isclose(row[key], other[key]) for key in ("added", "coverage"))


def _has_same_sets(row: Row, other: Row) -> bool:
    """Their mean sizes may still differ, as review and found lesions leave cases out."""
    if _family(row) != _family(other) or (MEMBERS in row["flags"]) != (MEMBERS in other["flags"]):
        return False
    if math.isinf(row["margin"]):
        return math.isinf(other["margin"]) and _is_alike(row, other)
    return math.isclose(row["margin"], other["margin"])


def shortlist(rows: Sequence[Row], size: str) -> Shortlist:
    """``size`` is the key of what a set adds."""

    def cost(row: Row) -> tuple[bool, float]:
        return math.isinf(row["margin"]), row[size]

    guarantees: dict[tuple[str, ...], list[Row]] = defaultdict(list)
    for row in rows:
        guarantees[_options(row)].append(row)
    # A mean over fewer splits may lack the hard ones.
    best = {
        options: min(own, key=lambda row: (-row["runs"], cost(row)))
        for options, own in guarantees.items()
    }

    result = Shortlist()
    for options in sorted(filter(None, best), key=lambda options: (len(options), options)):
        row = best[options]
        simpler = [other for other in guarantees if _is_simpler(other, options)]
        is_same = any(_has_same_sets(row, twin) for other in simpler for twin in guarantees[other])
        if _name(options[0]) not in _WEAKER:
            # A core is something new, however wide the margin.
            if is_same and "core_share" not in row:
                result.no_cost.append(" ".join(options))
            else:
                result.stronger.append(row)
        elif is_same or any(cost(best[other]) <= cost(row) for other in simpler):
            result.no_gain.append(" ".join(options))
        else:
            result.weaker.append(row)

    by_flags = {row["flags"]: row for row in guarantees.get((), [])}
    # The ball shows what members gain, and what the stronger promises cost.
    steps = [PAPER, BALL, f"{BALL} {MEMBERS}"]
    for row in filter(None, [*map(by_flags.get, steps), best.get(())]):
        if not any(_is_alike(row, earlier) for earlier in result.plain):
            result.plain.append(row)
    return result
