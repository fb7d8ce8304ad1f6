"""What a calibration guarantees: the options that choose its loss and its rule."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from monai_consema.conformal.exact_numbers import exact, percent
from monai_consema.conformal.families.dilation import Dilation
from monai_consema.conformal.families.family import SetFamily
from monai_consema.conformal.lesions import WHOLE_TRUTH, LesionScope
from monai_consema.conformal.losses import (
    FalseNegativeRate,
    InnerSetLoss,
    InstanceMiscoverageLoss,
    LesionMiscoverageLoss,
    Loss,
    MiscoverageLoss,
    TwoSidedLoss,
)
from monai_consema.conformal.quantities.quantity import Quantity
from monai_consema.conformal.rules import PACQuantile, RiskControlRule, Rule, SplitConformal
from monai_consema.errors import SettingsError
from monai_consema.morphology.ball import BALL
from monai_consema.text import pluralize, printable

ALL_FOLDS = "all"
_EACH_LABEL = "for each label on its own"


def not_with_all_folds(option: str, reason: str) -> SettingsError:
    """Return the error for an option that the cross-conformal proof does not cover."""
    return SettingsError(
        f"fold 'all' cannot be combined with {option}, which its proof does not cover: {reason}. "
        "Use one fold"
    )


def not_with_instances(option: str, reason: str) -> SettingsError:
    """Return the error for an option that the guarantee for instances does not cover."""
    return SettingsError(f"instances cannot be combined with {option}: {reason}")


@dataclass(frozen=True)
class Guarantee:
    """A loss, a calibration rule, and which cases count. Each field is the option of its name.

    Making one refuses every combination that no proof covers.
    """

    alpha: float
    tau: float
    delta: float | None
    risk: bool
    joint: bool
    per_lesion: bool
    side: str
    #: No option, but set where subjects are stated, or found to have several cases.
    by_subject: bool
    review: float | None
    found_lesions: bool
    min_lesion: float | None
    instances: bool
    #: The one whose model it is for, or "all".
    fold: str | None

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
        for option in ("per_lesion", "found_lesions", "min_lesion"):
            if getattr(self, option) and self.side == "inner":
                raise SettingsError(f"{option} is about covering the truth: use side outer or both")
        if self.review is not None and self.by_subject:
            raise SettingsError(
                "review cannot be combined with subjects: each case is accepted on its own, and "
                "its proof does not cover cases that depend on each other. Use one case of each "
                "subject"
            )
        for option, given, reason in [
            ("risk", self.risk, "it is about sets that pass or fail"),
            ("delta", self.delta is not None, "it holds only on average over calibrations"),
            ("review", self.review is not None, "each model has doubts of its own"),
            ("found_lesions", self.found_lesions, "each model finds other lesions"),
            (f"side={self.side!r}", self.side != "outer", "each model's core has its own limit"),
        ]:
            if self.all_folds and given:
                raise not_with_all_folds(option, reason)

        if self.instances:
            self._check_options_for_instances()

    def _check_options_for_instances(self) -> None:
        """Refuse every option that would change the loss, the rule, or which cases count."""
        for option, given in [
            ("risk", self.risk),
            ("delta", self.delta is not None),
            ("joint", self.joint),
            ("per_lesion", self.per_lesion),
            (f"side={self.side!r}", self.side != "outer"),
            ("review", self.review is not None),
            ("found_lesions", self.found_lesions),
            ("min_lesion", self.min_lesion is not None),
            ("fold 'all'", self.all_folds),
        ]:
            if given:
                raise not_with_instances(
                    option, "no proof covers that together with the matching. Leave it out"
                )

    @property
    def controls_risk(self) -> bool:
        """Whether a case's loss is a share, whose mean is bounded, and not a pass or a fail."""
        return self.risk or self.instances

    @property
    def all_folds(self) -> bool:
        """Whether it is for the union of all folds' masks, by cross-conformal prediction."""
        return self.fold == ALL_FOLDS

    @cached_property
    def loss(self) -> Loss:
        """What counts as a failure, in one case."""
        if self.instances:
            return InstanceMiscoverageLoss(self.tau)
        scope = LesionScope(self.found_lesions, self.min_lesion)
        if self.risk:
            return FalseNegativeRate(scope=scope)
        if self.side == "inner":
            return InnerSetLoss(self.tau)
        outer_loss = LesionMiscoverageLoss if self.per_lesion else MiscoverageLoss
        outer = outer_loss(self.tau, scope=scope)
        if self.side == "both":
            return TwoSidedLoss(outer, InnerSetLoss(self.tau), scope=scope)
        return outer

    @property
    def rule(self) -> Rule:
        """How the cases' losses give a margin."""
        return RiskControlRule(self.alpha) if self.controls_risk else self.quantile_rule

    @property
    def quantile_rule(self) -> SplitConformal:
        """The rule for anything that passes or fails in each case."""
        if self.delta is None:
            return SplitConformal(self.alpha)
        return PACQuantile(self.alpha, self.delta)

    @property
    def measure(self) -> str:
        """What is held against 1 - alpha, as the title of a column."""
        if self.instances:
            return "matched covered"
        return "covered share" if self.risk else "coverage"

    @property
    def measure_in_words(self) -> str:
        """What is held against 1 - alpha, as a sentence names it."""
        return "covered share of matched instances" if self.instances else self.measure

    @property
    def unit(self) -> str:
        """What counts once: "case" or "subject"."""
        return "subject" if self.by_subject else "case"

    def lesion_holders(self, unit: str) -> str:
        """Return, in words, the cases or subjects among which lesions are counted."""
        accepted = "" if self.review is None else " and are not sent to review"
        return f"{unit}s that have a lesion{accepted}"

    def check(self, family: SetFamily) -> None:
        """Refuse a family that cannot give this guarantee."""
        if self.instances and family != Dilation(BALL):
            raise not_with_instances(
                "another family or element, or allow_negative", "instances grow only by a ball"
            )
        if self.side != "outer" and not family.has_core:
            raise SettingsError(
                f"side={self.side!r} needs a core that shrinks as the margin grows, which only "
                "the families 'dilation' (without allow_negative) and 'scaled' have"
            )
        if self.all_folds and not family.is_monotone:
            raise not_with_all_folds(
                f"the family {family.short_name}",
                "the set round all folds' masks need not contain each fold's own",
            )

    def sentence(
        self,
        family: SetFamily,
        rule: Rule,
        *,
        several_labels: bool,
        grouped: bool,
        members: int,
        size_unit: str,
    ) -> str:
        """Return the guarantee as one sentence: for whom, what holds, and under which terms."""
        if self.instances:
            return self._sentence_for_instances(family, grouped=grouped)
        is_joint = several_labels and self.joint
        if self.loss.scope == WHOLE_TRUTH:
            lesions = None
            structure = "any of the labels" if is_joint else "the structure"
        else:
            lesions = self.loss.scope.lesions(size_unit)
            structure = f"{lesions} (of any label)" if is_joint else lesions

        who = self._new_unit(grouped=grouped)
        if self.review is not None:
            who += ", is not sent to review,"
        claim = rule.claim(self.loss.event(family, lesions))
        clauses = self._model_clauses(members)
        clauses += self._counting_clauses(several_labels, grouped=grouped)
        return _sentence(f"{who} and {self.loss.population(structure)}", claim, clauses)

    def _sentence_for_instances(self, family: SetFamily, *, grouped: bool) -> str:
        """Return the guarantee for instances. The average comes first, or it is easily missed."""
        who = f"new {self.unit}s that are like the calibration {self.unit}s"
        if grouped:
            who += " of their group"
        claim = f"at least {percent(1 - exact(self.alpha))} of {self.loss.event(family, None)}"
        clauses = self._model_clauses(members=0)
        if self.by_subject:
            clauses.append("a subject counts by the mean of their cases")
        return f"On average over {who} and have a match, {claim}{_in_brackets(clauses)}."

    def interval_sentence(
        self, quantity: Quantity, ndim: int, *, several_labels: bool, grouped: bool
    ) -> str:
        """Return the guarantee of a quantity's interval as one sentence."""
        clauses = self._model_clauses(members=0)
        if several_labels:
            clauses.append(_EACH_LABEL)
        if self.by_subject:
            clauses.append(f"in all such cases of theirs{' in that group' if grouped else ''}")
        if self.review is not None:
            clauses.append("over all cases together, including those that are sent to review")
        who = f"{self._new_unit(grouped=grouped)} and has {quantity.population}"
        return _sentence(who, self.quantile_rule.claim(quantity.event(ndim)), clauses)

    def _new_unit(self, *, grouped: bool) -> str:
        """Return, in words, a case or subject that is exchangeable with the calibration's."""
        who = f"a new {self.unit} that is like the calibration {self.unit}s"
        return f"{who} of its group" if grouped else who

    def _model_clauses(self, members: int) -> list[str]:
        """Return the clauses that say for which models' masks a claim holds."""
        clauses = []
        if self.fold and not self.all_folds:
            clauses.append(f"for the model of fold {printable(self.fold)} alone")
        start = "the set starts from the prediction joined with"
        if self.all_folds:
            clauses.append(f"{start} all {members} folds' masks")
        elif members:
            cores = ", and a core from what they all share" if "inner" in self.loss.sides else ""
            clauses.append(f"{start} {pluralize(members, 'other mask')}{cores}")
        return clauses

    def _counting_clauses(self, several_labels: bool, *, grouped: bool) -> list[str]:
        """Return the clauses that say how several labels, and a subject's cases, count."""
        clauses = []
        if several_labels:
            clauses.append("for all labels at once" if self.joint else _EACH_LABEL)
        if self.by_subject:
            cases = "their cases in that group" if grouped else "their cases"
            clauses.append(f"averaged over {cases}" if self.risk else f"in all of {cases}")
        return clauses

    @property
    def in_brief(self) -> str:
        """The guarantee in a few words, for a table."""
        what = "found lesions" if self.found_lesions else "the truth"
        if self.per_lesion:
            what = "each found lesion" if self.found_lesions else "each lesion"
        text = f"misses little of {what} on average" if self.risk else f"covers {what}"
        extras = {
            "if not reviewed": self.review is not None,
            "all labels at once": self.joint,
            "with confidence": self.delta is not None,
            "with a core": self.side == "both",
        }
        return ", ".join([text, *(words for words, holds in extras.items() if holds)])


def _sentence(who: str, claim: str, clauses: list[str]) -> str:
    return f"For {who}, {claim}{_in_brackets(clauses)}."


def _in_brackets(clauses: list[str]) -> str:
    return f" ({'; '.join(clauses)})" if clauses else ""
