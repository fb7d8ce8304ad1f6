"""What a calibration promises: the options that choose its loss and its rule."""

from __future__ import annotations

from dataclasses import dataclass

from monai_consema.conformal.families.family import Family
from monai_consema.conformal.losses import (
    BothSides,
    ImpureCore,
    Loss,
    MissedShare,
    Uncovered,
    UncoveredLesion,
)
from monai_consema.conformal.rules import ConfidentQuantile, Quantile, RiskControl, Rule
from monai_consema.errors import SettingsError


@dataclass(frozen=True)
class Promise:
    alpha: float
    tau: float
    delta: float | None
    risk: bool
    joint: bool
    per_lesion: bool
    side: str
    by_subject: bool

    def __post_init__(self) -> None:
        for option, given in [
            ("delta", self.delta is not None),
            ("joint", self.joint),
            ("per_lesion", self.per_lesion),
            (f"side={self.side!r}", self.side != "outer"),
        ]:
            if self.risk and given:
                raise SettingsError(
                    f"risk cannot be combined with {option}: risk control bounds the mean missed "
                    f"share, and its proof does not cover the pass-or-fail promise of {option}"
                )
        if self.per_lesion and self.side == "inner":
            raise SettingsError("per_lesion is about covering the truth: use side outer or both")

    @property
    def loss(self) -> Loss:
        if self.risk:
            return MissedShare()
        outer = UncoveredLesion(self.tau) if self.per_lesion else Uncovered(self.tau)
        inner = ImpureCore(self.tau)
        return {"outer": outer, "inner": inner, "both": BothSides(outer, inner)}[self.side]

    @property
    def rule(self) -> Rule:
        if self.risk:
            return RiskControl(self.alpha)
        if self.delta is None:
            return Quantile(self.alpha)
        return ConfidentQuantile(self.alpha, self.delta)

    @property
    def unit(self) -> str:
        """What counts once."""
        return "subject" if self.by_subject else "case"

    def check(self, family: Family) -> None:
        if self.side != "outer" and not family.has_core:
            raise SettingsError(
                f"side={self.side!r} needs a core that shrinks as the margin grows, which only "
                "the families 'dilation' (without allow_negative) and 'scaled' have"
            )

    def sentence(self, family: Family, *, several_labels: bool, grouped: bool) -> str:
        who = f"a new {self.unit} that is like the calibration {self.unit}s"
        population = self.loss.population
        if several_labels and self.joint:
            population = population.replace("the structure", "any of the labels")
        who += " of its group" * grouped + f" and {population}"
        scope = []
        if several_labels:
            scope.append("for all labels at once" if self.joint else "for each label on its own")
        if self.by_subject:
            scope.append("averaged over their cases" if self.risk else "in all of their cases")
        claim = self.rule.claim(self.loss.event(family))
        return f"For {who}, {claim}" + (f" ({'; '.join(scope)})." if scope else ".")
