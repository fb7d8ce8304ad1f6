"""What a study tries: one guarantee at several levels, or every family and guarantee."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from monai_consema.conformal.families import FAMILIES
from monai_consema.conformal.families.family import SetFamily
from monai_consema.conformal.guarantee import not_with_instances
from monai_consema.errors import SettingsError
from monai_consema.options.declarations import DEFAULTS, OPTIONS
from monai_consema.options.parsing import parse_option, parse_options
from monai_consema.options.settings import Settings, family_from, guarantee_from

PAPER_ALPHAS, PAPER_TAUS = (0.1, 0.05), (0.9, 0.99, 0.999)
_REVIEW_SHARES = (0.1, 0.2)


class Flag(NamedTuple):
    """An option with its value. It prints as a user would type it, such as ``--review 0.1``."""

    option: str
    value: Any = True

    def __str__(self) -> str:
        flag = OPTIONS[self.option].flag
        return flag if self.value is True else f"{flag} {self.value}"


PAPER, BALL = Flag("element", "cross"), Flag("element", "ball")
_STRONGER = (Flag("per_lesion"), Flag("delta", 0.1), Flag("joint"), Flag("side", "both"))


@dataclass(frozen=True)
class Choice:
    """One line of a comparison: the options that a user would pass to get it."""

    family: Flag
    #: Empty for the paper's guarantee.
    guarantee: tuple[Flag, ...] = ()
    members: bool = False

    @property
    def flags(self) -> str:
        """What to type for it."""
        members = ["--members"] if self.members else []
        return flags_text([self.family, *members, *self.guarantee])


def flags_text(flags: Sequence[Flag | str]) -> str:
    """Return flags as a command line has them."""
    return " ".join(map(str, flags))


@dataclass(frozen=True)
class Candidate:
    """One setting that a study calibrates and tests."""

    settings: Settings
    #: False leaves the members out, to show what they add.
    with_members: bool = True
    #: Only in a comparison.
    choice: Choice | None = None


def at_levels(settings: Settings, alphas: Any, taus: Any) -> list[Candidate]:
    """Return a candidate for each alpha and tau. None stands for the paper's values."""
    base = settings.guarantee
    # Risk control has no tau.
    default_taus = (base.tau,) if base.risk else PAPER_TAUS
    grid = itertools.product(
        PAPER_ALPHAS if alphas is None else np.atleast_1d(alphas),
        default_taus if taus is None else np.atleast_1d(taus),
    )
    guarantees = (
        replace(base, alpha=parse_option("alpha", alpha), tau=parse_option("tau", tau))
        for alpha, tau in grid
    )
    return [
        Candidate(replace(settings, guarantee=guarantee)) for guarantee in dict.fromkeys(guarantees)
    ]


def for_comparison(
    settings: Settings,
    alphas: Any,
    taus: Any,
    *,
    has_members: bool,
    has_doubts: bool,
    has_scans: bool,
) -> list[Candidate]:
    """Return the candidates of ``study --compare``.

    Each family is tried under the paper's guarantee and the weaker ones, and ``ball`` under the
    stronger ones too.
    """
    _check_nothing_is_chosen(settings)
    base, has_probabilities = settings.guarantee, settings.plan.threshold is not None
    if base.review:
        review_shares: Sequence[float] = [base.review]
    elif (has_members or has_doubts or has_probabilities) and not base.by_subject:
        review_shares = _REVIEW_SHARES
    else:
        review_shares = []

    families = _families(has_probabilities=has_probabilities, has_scans=has_scans)
    pairs = itertools.product(families, _weaker_guarantees(review_shares))
    choices = [Choice(family, guarantee, has_members) for family, guarantee in pairs]
    choices += [Choice(BALL, (stronger,), has_members) for stronger in _STRONGER]
    if has_members:
        # Poor members make a set larger. Review keeps them, as they may give its uncertainty.
        choices += [
            replace(choice, members=False)
            for choice in choices
            if "review" not in dict(choice.guarantee)
        ]

    levels = at_levels(
        settings, base.alpha if alphas is None else alphas, base.tau if taus is None else taus
    )
    candidates = []
    for level, choice in itertools.product(levels, choices):
        plain = replace(level.settings.guarantee, review=None)
        chosen = replace(
            settings,
            guarantee=replace(plain, **dict(choice.guarantee)),
            families=(_family_of(choice.family),),
        )
        candidates.append(Candidate(chosen, choice.members or not has_members, choice))
    return candidates


def _check_nothing_is_chosen(settings: Settings) -> None:
    """Refuse the options that a comparison varies itself."""
    stated = settings.guarantee
    if stated.instances:
        raise not_with_instances("compare", "they have only one family and one guarantee")
    plain = guarantee_from(
        parse_options(review=stated.review, min_lesion=stated.min_lesion, fold=stated.fold),
        by_subject=stated.by_subject,
    )
    if stated != plain or settings.search or settings.families != (_family_of(PAPER),):
        raise SettingsError(
            "compare tries each family and promise itself: leave their options out, such as "
            "--element, --family, --risk, --delta and --side"
        )


def _family_of(flag: Flag) -> SetFamily:
    return family_from(parse_options(**{flag.option: flag.value}))


def _families(*, has_probabilities: bool, has_scans: bool) -> list[Flag]:
    """Return the families that compete: no crop, and none that lacks its inputs."""
    flags = [PAPER, Flag("element", "cube"), BALL]
    flags += [Flag("family", name) for name in FAMILIES if name != DEFAULTS["family"]]
    usable = []
    for flag in flags:
        family = _family_of(flag)
        lacks_scans = family.needs_scan and not has_scans
        lacks_probabilities = family.needs_probabilities and not has_probabilities
        if not (family.is_crop or lacks_scans or lacks_probabilities):
            usable.append(flag)
    return usable


def _weaker_guarantees(review_shares: Sequence[float]) -> list[tuple[Flag, ...]]:
    """Return the paper's guarantee, and then those that give something up."""
    found_lesions = Flag("found_lesions")
    guarantees: list[tuple[Flag, ...]] = [(), (found_lesions,), (Flag("risk"),)]
    guarantees += [(Flag("review", share),) for share in review_shares]
    if review_shares:
        guarantees.append((found_lesions, Flag("review", review_shares[-1])))
    return guarantees
