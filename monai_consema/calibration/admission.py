"""Which measured cases count, and for which labels."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence

from monai_consema.calibration.measurement import Measurement
from monai_consema.calibration.settings import Settings
from monai_consema.conformal.families.family import Family
from monai_consema.errors import CaseError, GridError, MaskError, counted, warn
from monai_consema.masks.labels import Label


def admit(
    measurements: Sequence[Measurement], problems: Sequence[str], settings: Settings
) -> tuple[list[Measurement], tuple[Label, ...]]:
    """The cases that count, and their labels."""
    report_problems(problems, skip=settings.skip_bad_cases and bool(measurements))
    cases = distinct(measurements)
    if not cases:
        settings.promise.rule.require(0)
    check_alike(cases, settings.families)
    return cases, labels_in(cases, settings.reading.labels, chosen=settings.require_labels)


def report_problems(problems: Sequence[str], *, skip: bool) -> None:
    if problems and not skip:
        raise CaseError.listing(
            problems,
            "Mend them, or leave them out with --skip-bad-cases (skip_bad_cases=True), which is "
            "sound only if they are no harder than the rest.",
        )
    if problems:
        warn("\n  ".join([f"left out {counted(len(problems), 'case')}:", *problems]))


def distinct(cases: Iterable[Measurement]) -> list[Measurement]:
    """Each case once, in an order that does not depend on who measured it."""
    kept: list[Measurement] = []
    seen: dict[str, dict[int, Measurement]] = defaultdict(dict)
    for case in cases:
        if case.id.source is not None:
            sightings = seen[case.id.source]
            first = sightings.setdefault(case.truth_checksum, case)
            if (first.id.subject, first.id.group) != (case.id.subject, case.id.group):
                raise CaseError(f"{case.id.name}: is listed under two subjects or groups")
            if first is not case:
                continue
            if len(sightings) > 1 and case.id.subject is None:
                raise CaseError(
                    f"{case.id.source}: gave several different samples. Patches or slices of one "
                    "image are not independent cases: calibrate on whole images, or name each "
                    "sample's subject"
                )
        kept.append(case)
    return sorted(kept, key=lambda case: (case.id.name, case.id.source or "", case.truth_checksum))


def check_alike(cases: Sequence[Measurement], families: Sequence[Family]) -> None:
    """Refuse cases whose scores would not be comparable."""
    in_mm = any(family.uses_spacing for family in families)
    directional = any(family.directional for family in families)
    first: dict[str, tuple[str, object]] = {}
    for case in cases:
        traits: dict[str, object] = {"number of dimensions": case.grid.ndim, **case.traits}
        if in_mm:
            traits["unit of length"] = "mm" if case.grid.spacing else "none (pixels)"
        if directional:
            traits["direction of the axes, which matters to this element"] = case.grid.axes
        for trait, value in traits.items():
            name, expected = first.setdefault(trait, (case.id.name, value))
            if value != expected:
                raise GridError(
                    f"the cases differ in the {trait}: {name} has {expected}, "
                    f"but {case.id.name} has {value}"
                )
    whites = {case.white: case for case in cases if case.white}
    for case in cases:
        for value in whites.keys() & {*case.truth_values, *case.predicted_values}:
            raise MaskError(
                f"the value {value} is ambiguous: it is the only one in {whites[value].id.name}, "
                f"as in a binary mask, but one of several in {case.id.name}. Name all the labels, "
                f"{value} among them (--labels)"
            )


def labels_in(
    cases: Sequence[Measurement], named: Sequence[Label] | None, *, chosen: bool
) -> tuple[Label, ...]:
    """The named labels, or every value in the truth. Reports those on one side only."""
    in_truth = {value for case in cases for value in case.truth_values}
    predicted = {value for case in cases for value in case.predicted_values}
    if named is None and not in_truth:
        raise MaskError(f"every truth is empty, in all {len(cases)} cases: nothing to calibrate")
    labels = tuple(named or map(Label.of, sorted(in_truth)))
    for label in labels:
        sizes = [case.labels[label.name] for case in cases if label.name in case.labels]
        with_truth = sum(size.truth_size > 0 for size in sizes)
        if with_truth and not any(size.prediction_size for size in sizes):
            warn(
                f"label {label.name} is in {with_truth} of {len(cases)} truths but in no "
                "prediction "
                f"(those hold {sorted(predicted)}). Do both sides number the labels alike?"
            )
    wanted = {value for label in labels for value in label.values}
    if not chosen and (unknown := sorted(in_truth - wanted)):
        warn(f"the values {unknown} are in the truth, but belong to no label and get no margin")
    if stray := sorted((predicted & wanted if chosen else predicted) - in_truth):
        warn(
            f"the values {stray} are in predictions but in no truth (those hold "
            f"{sorted(in_truth)}). Do both sides number the labels alike?"
        )
    return labels
