"""Turning the options' values into a guarantee, set families and a plan for reading cases."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from monai_consema.conformal.abstention import NO_DOUBT
from monai_consema.conformal.families.dilation import Dilation
from monai_consema.conformal.families.factory import make_family, parameter_names
from monai_consema.conformal.families.family import SetFamily
from monai_consema.conformal.guarantee import Guarantee, not_with_all_folds, not_with_instances
from monai_consema.conformal.quantities.quantity import Quantity, quantity_named
from monai_consema.data.instance_map import INSTANCES
from monai_consema.data.labels import parse_labels
from monai_consema.data.read_options import CalibratedInputs, ReadOptions, ReadPlan
from monai_consema.data.truth_labels import labels_named_by, parse_truth_labels
from monai_consema.errors import SettingsError
from monai_consema.morphology.ball import BALL
from monai_consema.morphology.voxel_elements import CROSS
from monai_consema.options.auto_family import FamilySearch, auto_candidates
from monai_consema.options.declarations import AUTO, DEFAULTS
from monai_consema.options.parsing import OptionValues, warn_of_no_effect

#: For a family that needs probabilities, unless the user gives another.
_DEFAULT_THRESHOLD = 0.5


@dataclass(frozen=True)
class Settings:
    """All that a calibration is asked to do."""

    guarantee: Guarantee
    #: One family, or the candidates among which ``search`` chooses.
    families: tuple[SetFamily, ...]
    plan: ReadPlan
    search: FamilySearch | None = None
    #: Whether a label with too few cases is an error, or is only left uncalibrated.
    require_labels: bool = False
    #: Those that get an interval, beside the margin.
    quantities: tuple[Quantity, ...] = ()

    @property
    def reading(self) -> ReadPlan:
        """``plan``, under the name that earlier releases gave it."""
        return self.plan


def settings_from(
    values: OptionValues,
    *,
    by_subject: bool = False,
    has_members: bool = False,
    has_doubts: bool = False,
    also_used: tuple[str, ...] = (),
) -> Settings:
    """Return the settings of a calibration, and refuse options that do not go together.

    Args:
        values: the options.
        by_subject: the user has stated each case's subject.
        has_members: the cases come with other networks' masks.
        has_doubts: the cases come with the user's own uncertainty scores.
        also_used: options that the caller uses itself, so that none is said to have no effect.
    """
    guarantee = guarantee_from(values, by_subject=by_subject)

    def changed(*names: str) -> list[str]:
        return [name for name in names if values[name] != DEFAULTS[name] and name not in also_used]

    search = None
    if values["family"] == AUTO:
        _check_auto(values, guarantee)
        search = FamilySearch(values["objective"], values["seed"])
        families = auto_candidates(values["threshold"])
    else:
        families = (family_from(values),)
        guarantee.check(families[0])
        warn_of_no_effect(changed("objective", "seed"), "unless the family is auto")
    if guarantee.risk:
        warn_of_no_effect(changed("tau"), "under risk control, which bounds the mean missed share")

    plan = plan_from(values, families[0])
    families[0].check_threshold(plan.threshold)
    if has_members and guarantee.all_folds:
        raise not_with_all_folds(
            "members", "each case has only its own fold's mask. The folds are members in apply"
        )
    if has_members and guarantee.instances:
        raise not_with_instances("members", "each network numbers its instances in its own way")
    if has_doubts and guarantee.review is None:
        raise SettingsError(
            "a doubt is given, but nothing is sent to review: pass --review (review=)"
        )
    reviews_by_probability = guarantee.review is not None and not (has_members or has_doubts)
    if reviews_by_probability and plan.threshold is None:
        raise SettingsError(f"each prediction {NO_DOUBT}")
    if reviews_by_probability or (search and plan.threshold is not None):
        plan = replace(plan, prefers_probabilities=True)
    require_labels = plan.instances or (plan.labels is not None and values["require_labels"])
    quantities = _quantities_from(values, guarantee)
    return Settings(guarantee, families, plan, search, require_labels, quantities)


def _quantities_from(values: OptionValues, guarantee: Guarantee) -> tuple[Quantity, ...]:
    """Return the quantities that get an interval, and refuse options under which none holds."""
    if not values["intervals"]:
        return ()
    if guarantee.all_folds:
        raise not_with_all_folds("intervals", "an interval is for the masks of one model")
    if guarantee.instances:
        raise not_with_instances("intervals", "those are for the volume or Dice of one structure")
    if values["ignore"]:
        raise SettingsError(
            "intervals cannot be combined with ignore: where voxels are not labelled, the true "
            "volume and Dice are unknown. Leave one of the two options out"
        )
    return tuple(map(quantity_named, values["intervals"]))


def _check_auto(values: OptionValues, guarantee: Guarantee) -> None:
    """Refuse options that the family ``auto`` cannot honour."""
    stated = _family_named(DEFAULTS["family"], values)
    if stated not in (Dilation(CROSS), Dilation(BALL)):
        raise SettingsError("family 'auto' chooses the element and its parameters itself")
    if guarantee.instances:
        raise not_with_instances("family 'auto'", "instances grow only by a ball")
    if guarantee.side != "outer":
        raise SettingsError("family 'auto' looks for a small outer set, so side must be outer")
    if guarantee.all_folds:
        raise not_with_all_folds(
            "family 'auto'", "the models that it chooses by were trained on the other cases"
        )


def guarantee_from(values: OptionValues, *, by_subject: bool = False) -> Guarantee:
    """Return the guarantee that the options ask for."""
    return Guarantee(**_fields_of(Guarantee, values), by_subject=by_subject)


def warn_if_scan_is_unused(family: SetFamily, keyword: str) -> None:
    """Warn that the scan which the user has given by ``keyword`` plays no part in this family."""
    if not family.needs_scan:
        warn_of_no_effect([keyword], "unless the family is guided")


def family_from(values: OptionValues) -> SetFamily:
    """Return the one set family that the options name."""
    if values["family"] == AUTO:
        raise SettingsError("family 'auto' is chosen by calibrating: name another one here")
    family = _family_named(values["family"], values)
    # Instances grow by a ball, and cross is what a user gets without asking.
    return Dilation(BALL) if values["instances"] and family == Dilation(CROSS) else family


def _family_named(name: str, values: OptionValues) -> SetFamily:
    # Sorted, so that of two misplaced parameters the error always names the same.
    parameters = {parameter: values[parameter] for parameter in sorted(parameter_names())}
    return make_family(name, **parameters)


def plan_from(
    values: OptionValues,
    family: SetFamily | None = None,
    calibration: CalibratedInputs | None = None,
) -> ReadPlan:
    """Return the plan for reading cases by these options, with the inputs that ``family`` needs."""
    stated = _fields_of(ReadOptions, values)
    if calibration:
        # The calibration's labels hold, so any others are not even read.
        stated["truth_labels"] = parse_truth_labels(values["truth_labels"], calibration.labels)
        stated["labels"] = None
    else:
        labels = parse_labels(values["labels"])
        stated["truth_labels"] = parse_truth_labels(values["truth_labels"], labels)
        stated["labels"] = labels or labels_named_by(stated["truth_labels"])
    stated["ignore"], stated["ignored_segments"] = split_ignore(values["ignore"] or ())
    if values["ignore_names"]:
        stated["by_value"] = stated["independent"] = True
    has_instances = calibration.instances if calibration else values["instances"]
    if has_instances:
        _check_reading_of_instances(values)
        # An ID has no name, and the background of an instance map is 0 however little there is.
        stated |= {"labels": (INSTANCES,), "by_value": True, "background": 0, "instances": True}
    needs_probabilities = family is not None and family.needs_probabilities
    if needs_probabilities and values["threshold"] is None and calibration is None:
        stated["threshold"] = _DEFAULT_THRESHOLD
    plan = ReadPlan(
        ReadOptions(**stated),
        calibration,
        needs_probabilities=needs_probabilities,
        needs_scan=family is not None and family.needs_scan,
    )
    if plan.resample:
        plan = replace(plan, needs_scan=True)
    plan.check()
    return plan


def _check_reading_of_instances(values: OptionValues) -> None:
    """Refuse the options that would read an instance map as anything but one image of IDs."""
    for option, reason in [
        ("labels", "an ID means nothing from one image to the next"),
        ("truth_labels", "instances are matched by their overlap"),
        ("threshold", "an instance map holds no probabilities"),
        ("channels", "an instance map has one channel"),
    ]:
        if values[option] is not None:
            raise not_with_instances(option, reason)
    for option, reason in [
        ("background", "that of an instance map is 0"),
        ("ignore", "where voxels are not labelled, it is unknown which instances match"),
        ("resample", "the two maps must lie on one grid"),
    ]:
        if values[option]:
            raise not_with_instances(option, reason)


def split_ignore(ignore: Iterable[int | str]) -> tuple[tuple[int, ...], tuple[str, ...]]:
    """Split the option ``ignore`` into its values and its names of structures."""
    values = tuple(item for item in ignore if isinstance(item, int))
    names = tuple(item for item in ignore if isinstance(item, str))
    return values, names


def _fields_of(kind: Any, values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that the dataclass ``kind`` has a field for."""
    return {field.name: values[field.name] for field in fields(kind) if field.name in values}
