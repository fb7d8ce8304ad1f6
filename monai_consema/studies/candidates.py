"""What a study tries: one promise at several levels, or every family and promise."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from monai_consema.conformal.families import FAMILIES
from monai_consema.errors import SettingsError
from monai_consema.options.declarations import DEFAULTS, OPTIONS
from monai_consema.options.parsing import parse_option, parse_options
from monai_consema.options.settings import Settings, family_from, guarantee_from

PAPER_ALPHAS, PAPER_TAUS = (0.1, 0.05), (0.9, 0.99, 0.999)
_REVIEW_SHARES, _DELTA = (0.1, 0.2), 0.1


@dataclass(frozen=True)
class Candidate:
    settings: Settings
    #: False leaves the members out, to show what they add.
    with_members: bool = True
    #: What to type for it; only in a comparison.
    flags: str | None = None
    #: Those of them that choose its promise.
    guarantee_flags: str = ""


def at_levels(settings: Settings, alphas: Any, taus: Any) -> list[Candidate]:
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
    settings: Settings, alphas: Any, taus: Any, *, has_members: bool, has_doubts: bool
) -> list[Candidate]:
    """Each family under the paper's promise and the weaker ones; stronger ones with ``ball``."""
    base, soft = settings.guarantee, settings.plan.threshold is not None
    plain = guarantee_from(
        parse_options(review=base.review, min_lesion=base.min_lesion, fold=base.fold),
        by_subject=base.by_subject,
    )
    if base != plain or settings.search or settings.families != (family_from(parse_options()),):
        raise SettingsError(
            "compare tries each family and promise itself: leave their options out, such as "
            "--element, --family, --risk, --delta and --side"
        )
    named = [{"element": element} for element in ("cross", "cube", "ball")]
    named += [{"family": name} for name in FAMILIES if name != DEFAULTS["family"]]
    families = [
        options
        for options in named
        if not (made := family_from(parse_options(**options))).is_crop
        and (soft or not made.needs_probabilities)
    ]
    can_review = (has_members or has_doubts or soft) and not base.by_subject
    shares = [base.review] if base.review else _REVIEW_SHARES if can_review else []
    weaker: list[dict[str, Any]] = [
        {},
        {"found_lesions": True},
        {"risk": True},
        *({"review": share} for share in shares),
    ]
    weaker += [{"found_lesions": True, "review": share} for share in shares[-1:]]
    stronger: list[dict[str, Any]] = [
        {"per_lesion": True},
        {"delta": _DELTA},
        {"joint": True},
        {"side": "both"},
    ]
    tried = [*itertools.product(families, weaker), *(({"element": "ball"}, p) for p in stronger)]
    rows = [(family, guarantee, True) for family, guarantee in tried]
    # Poor members make a set larger. Review keeps them, as they may be its source of doubt.
    rows += [
        (f, guarantee, False) for f, guarantee in tried if has_members and "review" not in guarantee
    ]

    levels = at_levels(
        settings, base.alpha if alphas is None else alphas, base.tau if taus is None else taus
    )
    return [
        Candidate(
            replace(
                settings,
                guarantee=replace(replace(level.settings.guarantee, review=None), **guarantee),
                families=(family_from(parse_options(**family)),),
            ),
            members,
            " ".join(
                [*_flags(family), *["--members"] * (has_members and members), *_flags(guarantee)]
            ),
            " ".join(_flags(guarantee)),
        )
        for level in levels
        for family, guarantee, members in rows
    ]


def _flags(options: Mapping[str, Any]) -> list[str]:
    return [
        OPTIONS[name].flag + f" {value}" * (value is not True) for name, value in options.items()
    ]
