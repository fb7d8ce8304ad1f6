"""From the options' values to a promise, its families and a way of reading."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from monai_consema.conformal.abstention import NO_DOUBT
from monai_consema.conformal.families.factory import make_family, parameter_names
from monai_consema.conformal.families.family import SetFamily
from monai_consema.conformal.guarantee import Guarantee, not_with_all_folds
from monai_consema.data.labels import parse_labels
from monai_consema.data.read_options import Reading
from monai_consema.errors import SettingsError
from monai_consema.options.auto_family import FamilySearch, auto_candidates
from monai_consema.options.declarations import AUTO, DEFAULTS
from monai_consema.options.parsing import parse_options, warn_of_no_effect


@dataclass(frozen=True)
class Settings:
    guarantee: Guarantee
    #: One family, or the candidates among which ``search`` chooses.
    families: tuple[SetFamily, ...]
    reading: Reading
    search: FamilySearch | None = None
    #: Whether a label with too few cases is an error, or is only left uncalibrated.
    require_labels: bool = False


def _fields_of(kind: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    return {field.name: options[field.name] for field in fields(kind) if field.name in options}


def make_guarantee(*, by_subject: bool = False, **given: Any) -> Guarantee:
    return Guarantee(**_fields_of(Guarantee, parse_options(given)), by_subject=by_subject)


def family_from(**given: Any) -> SetFamily:
    """The one family that the options name."""
    options = parse_options(given)
    if options["family"] == AUTO:
        raise SettingsError("family 'auto' is chosen by calibrating: name another one here")
    return make_family(options["family"], **{name: options[name] for name in parameter_names()})


def make_reading(*, needs_probabilities: bool = False, **given: Any) -> Reading:
    options = parse_options(given)
    if options["channels"] == "per_label" and options["labels"] is None:
        raise SettingsError("channels='per_label' needs labels, one for each channel")
    if needs_probabilities and options["threshold"] is None:
        options["threshold"] = 0.5
    options["labels"], ignored = parse_labels(options["labels"]), options["ignore"] or ()
    options["ignore"] = tuple(item for item in ignored if isinstance(item, int))
    options["ignored_segments"] = tuple(item for item in ignored if isinstance(item, str))
    for label in options["labels"] or ():
        # A binary mask's one label is 1, even where its files have 1 as their background.
        is_binary = label.values == (1,) and len(options["labels"]) == 1
        if (options["background"] or 0) in label.values and not is_binary:
            raise SettingsError(
                f"the label {label.name} has the background's value: a label's values must be "
                "above 0, unless --background (background=) names another"
            )
        if shared := set(label.values) & set(options["ignore"]):
            raise SettingsError(
                f"the value {min(shared)} is both ignored and in the label {label.name}"
            )
    if options["background"] in options["ignore"] or (
        0 in options["ignore"] and not options["background"]
    ):
        raise SettingsError("the background cannot be ignored: name its value with --background")
    if options["ignore_names"]:
        options |= {"by_value": True, "independent": True}
    return Reading(**_fields_of(Reading, options), needs_probabilities=needs_probabilities)


def make_settings(
    *,
    by_subject: bool = False,
    has_members: bool = False,
    has_doubts: bool = False,
    also_used: tuple[str, ...] = (),
    **given: Any,
) -> Settings:
    """``also_used``: options that the caller has a use of its own for."""
    options = parse_options(given)
    guarantee, search = make_guarantee(by_subject=by_subject, **options), None

    def changed(*names: str) -> list[str]:
        return [name for name in names if options[name] != DEFAULTS[name] and name not in also_used]

    if options["family"] == AUTO:
        named = family_from(**options | {"family": DEFAULTS["family"]})
        if named not in (family_from(), family_from(element="ball")):
            raise SettingsError("family 'auto' chooses the element and its parameters itself")
        if guarantee.side != "outer":
            raise SettingsError("family 'auto' looks for a small outer set, so side must be outer")
        if guarantee.all_folds:
            raise not_with_all_folds(
                "family 'auto'", "the models that it chooses by were trained on the other cases"
            )
        search = FamilySearch(**_fields_of(FamilySearch, options))
        families = auto_candidates(options["threshold"])
    else:
        families = (family_from(**options),)
        guarantee.check(families[0])
        warn_of_no_effect(changed("objective", "seed"), "unless the family is auto")
    if guarantee.risk:
        warn_of_no_effect(changed("tau"), "under risk control, which bounds the mean missed share")
    reading = make_reading(needs_probabilities=families[0].needs_probabilities, **options)
    families[0].check_threshold(reading.threshold)
    if has_members and guarantee.all_folds:
        raise not_with_all_folds(
            "members", "each case has only its own fold's mask. The folds are members in apply"
        )
    if search and reading.threshold is not None:
        reading = replace(reading, prefers_probabilities=True)
    if has_doubts and guarantee.review is None:
        raise SettingsError(
            "a doubt is given, but nothing is sent to review: pass --review (review=)"
        )
    if guarantee.review is not None and not (has_members or has_doubts):
        if reading.threshold is None:
            raise SettingsError(f"each prediction {NO_DOUBT}")
        reading = replace(reading, prefers_probabilities=True)
    return Settings(
        guarantee,
        families,
        reading,
        search,
        require_labels=reading.labels is not None and options["require_labels"],
    )
