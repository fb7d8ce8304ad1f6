"""Converting a ``Calibration`` to its file's content, and back."""

from __future__ import annotations

import hashlib
import json
from dataclasses import asdict, astuple, fields
from typing import TYPE_CHECKING, Any

import msgspec

from monai_consema.calibration.entries import (
    CalibratedQuantity,
    LabelMargin,
    MonitorReference,
    SeenGrids,
)
from monai_consema.calibration.file_schema import (
    FORMAT_VERSION,
    Document,
    StoredLabel,
    StoredMargin,
    StoredReference,
    parse_document,
    require,
)
from monai_consema.conformal.abstention import ReviewLimit
from monai_consema.conformal.families.factory import parameter_names
from monai_consema.conformal.families.family import SetFamily
from monai_consema.conformal.guarantee import Guarantee
from monai_consema.conformal.lesions import LesionCount
from monai_consema.conformal.quantities import QUANTITIES
from monai_consema.conformal.quantities.quantity import quantity_named
from monai_consema.data.instance_map import INSTANCES
from monai_consema.data.instance_matching import InstanceCount
from monai_consema.data.labels import Label, parse_labels
from monai_consema.data.scan import ScanKind
from monai_consema.data.truth_labels import parse_truth_labels
from monai_consema.errors import CalibrationFileError
from monai_consema.options.parsing import parse_option, parse_options
from monai_consema.options.settings import family_from, guarantee_from

if TYPE_CHECKING:
    from monai_consema.calibration.calibration import Calibration


def to_document(calibration: Calibration) -> dict[str, Any]:
    """Return the content of a calibration's file."""
    spacing, channels = calibration.spacing_range, calibration.channels
    terms = asdict(calibration.terms)
    if not calibration.instances:
        del terms["instances"]
    optional: dict[str, Any] = {}
    if calibration.final_masks:
        optional["intervals_of_final_masks"] = True
    if calibration.scan:
        optional["scan_channels"], optional["scan_processed"] = calibration.scan
    return {
        "format_version": FORMAT_VERSION,
        "guarantee": calibration.guarantee,
        **terms,
        "folds": calibration.folds,
        "members": calibration.members,
        "probabilities": calibration.probabilities,
        **optional,
        "doubt_source": calibration.doubt_source,
        "family": {"name": calibration.family.name, **calibration.family.parameters},
        "unit": calibration.unit,
        "ndim": calibration.ndim,
        "spacing_range": spacing and {"min": spacing[0], "max": spacing[1]},
        "grids": calibration.grids and asdict(calibration.grids),
        "axes": calibration.axes,
        "background": calibration.background,
        "ignore": calibration.ignore,
        "resample": calibration.resample,
        "threshold": calibration.threshold,
        "channels": channels and {"count": channels[0], "layout": channels[1]},
        "weights_sha256": calibration.weights_sha256,
        "n_cases": calibration.cases,
        "n_skipped": calibration.skipped_cases,
        "n_unlabelled": calibration.unlabelled_cases,
        "n_set_aside": calibration.set_aside_cases,
        "n_review": calibration.sent_to_review,
        "labels": [_entry_fields(entry) for entry in calibration.entries],
        "uncalibrated": [{**_label_fields(label), "n": n} for label, n in calibration.uncalibrated],
        "truth_labels": [_label_fields(label) for label in calibration.truth_labels],
        "fingerprints": calibration.fingerprints,
        "checksum": _checksum(calibration),
    }


def _entry_fields(entry: LabelMargin) -> dict[str, Any]:
    """Return an entry as ``StoredMargin`` describes it. Parts that it lacks are left out."""
    stored = _label_fields(entry.label) | {
        "group": entry.group,
        "margin": entry.margin,
        "n": len(entry.scores),
        "n_absent": entry.absent,
        "n_empty_prediction": entry.empty_predictions,
        "scores": entry.scores,
    }
    if entry.mean_dice is not None:
        stored["mean_dice"] = entry.mean_dice
    if entry.review:
        stored["review"] = asdict(entry.review)
    if entry.lesions:
        miss_bound = round(entry.lesions.miss_bound, 6)
        stored["lesions"] = asdict(entry.lesions) | {"miss_bound": miss_bound}
    if entry.instances:
        stored["instances"] = asdict(entry.instances)
    if entry.reference:
        stored["reference"] = _reference_fields(entry.reference)
    if entry.quantities:
        stored["intervals"] = _quantity_fields(entry)
    return stored


def _reference_fields(reference: MonitorReference) -> dict[str, Any]:
    """Return a reference as it is stored. An empty later field must not change ``identity_of``."""
    stored = asdict(reference)
    if not reference.subject_margins:
        del stored["subject_margins"]
    return stored


def _quantity_fields(entry: LabelMargin) -> dict[str, Any]:
    return {
        calibrated.quantity.name: {
            "quantile": calibrated.quantile,
            "uncertainty_source": calibrated.uncertainty_source,
            "least_uncertainty": calibrated.least_uncertainty,
            "scores": calibrated.scores,
        }
        for calibrated in entry.quantities
    }


def _label_fields(label: Label) -> dict[str, Any]:
    stored = asdict(label)
    if not label.segments:
        del stored["segments"]
    return stored


def _checksum(calibration: Calibration) -> str:
    """Return a hash of the guarantee and the margins, which shows a file that was edited.

    Under risk control the scores alone cannot bear those out. Options that are off do not enter it,
    so a new one leaves the checksums of older files as they are.
    """
    margins = [(float(e.margin), *map(float, e.scores)) for e in calibration.entries]
    guarantee = {name: value for name, value in asdict(calibration.terms).items() if value}
    given_up = [
        (e.review and e.review.limit, e.lesions and astuple(e.lesions)) for e in calibration.entries
    ]
    family = [
        calibration.family.name,
        calibration.family.parameters,
        calibration.members,
        calibration.doubt_source,
    ]
    parts = [guarantee, family, margins, given_up]
    if any(entry.quantities for entry in calibration.entries):
        # Whether there is a spacing decides the unit of their quantiles.
        in_mm = calibration.spacing_range is not None
        parts.append([in_mm, calibration.final_masks, *map(_quantity_fields, calibration.entries)])
    if calibration.truth_labels:
        parts.append([astuple(label) for label in calibration.truth_labels])
    if calibration.resample:
        parts.append("resample")
    if calibration.instances:
        parts.append(
            [entry.instances and astuple(entry.instances) for entry in calibration.entries]
        )
    if calibration.scan:
        parts.append(calibration.scan)
    text = json.dumps(parts, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def identity_of(calibration: Calibration) -> str:
    """Return a name for the calibration that is the same in every release, for monitors' logs.

    It begins with a letter, which keeps it text in a spreadsheet.
    """
    entries = [
        (
            e.label.name,
            e.label.values,
            e.group,
            e.reference and [*_reference_fields(e.reference).values()],
        )
        for e in calibration.entries
    ]
    text = json.dumps([_checksum(calibration), calibration.threshold, entries])
    return f"c{hashlib.sha256(text.encode()).hexdigest()[:12]}"


def from_document(kind: type[Calibration], data: Any) -> Calibration:
    """Make a calibration of a file's content, and check that its margins follow from its scores.

    ``kind`` is the class ``Calibration``, whose module imports this one.
    """
    version = data.get("format_version") if isinstance(data, dict) else None
    if type(version) is not int:
        raise CalibrationFileError("is not a calibration file: it has no whole format_version")
    if version > FORMAT_VERSION:
        raise CalibrationFileError(
            f"has format_version {version}, which is newer than this release reads "
            f"({FORMAT_VERSION}). Upgrade monai-consema"
        )
    try:
        file = parse_document(data)
        calibration = _calibration(kind, file)
        require(
            version == 1 or file.checksum == _checksum(calibration),
            "its margins or settings do not match its checksum. Was the file edited? Calibrate "
            "again",
        )
    except (ValueError, OverflowError, msgspec.ValidationError) as error:
        raise CalibrationFileError(f"is not a valid calibration file: {error}") from None
    return calibration


def _label(entry: StoredLabel) -> Label:
    """Return a stored label, checked as one from the user would be."""
    return (parse_labels([Label(entry.name, tuple(entry.values), tuple(entry.segments))]) or ())[0]


def _review(entry: StoredMargin, guarantee: Guarantee) -> ReviewLimit | None:
    """Return an entry's limit for review, and check that it follows from the stored scores."""
    require(
        (entry.review is None) == (guarantee.review is None),
        "its labels and its promise differ on review",
    )
    if entry.review is None or guarantee.review is None:
        return None
    review = ReviewLimit.of([float(doubt) for doubt in entry.review.doubts], guarantee.review)
    require(
        review.limit == float(entry.review.limit)
        and len(review.doubts) - review.reviewed == entry.n,
        f"the review limit of label {entry.name!r} does not follow from its doubts. Was the file "
        "edited?",
    )
    return review


def _reference(stored: StoredReference) -> MonitorReference:
    return MonitorReference(
        *(tuple(map(float, values)) for values in msgspec.structs.astuple(stored))
    )


def _quantities(entry: StoredMargin, guarantee: Guarantee) -> tuple[CalibratedQuantity, ...]:
    """Return an entry's quantities, and check that each quantile follows from its scores."""
    require(entry.intervals.keys() <= set(QUANTITIES), "it has an interval of an unknown kind")
    quantities = []
    # In the usual order, since tools that rewrite JSON may sort the keys.
    for name in sorted(entry.intervals, key=QUANTITIES.index):
        stored = entry.intervals[name]
        quantile, scores = float(stored.quantile), tuple(stored.scores)
        require(
            quantile == guarantee.quantile_rule.pick_or_infinity(scores),
            f"the quantile of {name} does not follow from its scores. Was the file edited?",
        )
        uncertainty = stored.uncertainty_source, stored.least_uncertainty
        quantities.append(CalibratedQuantity(quantity_named(name), quantile, scores, *uncertainty))
    return tuple(quantities)


def _entry(stored: StoredMargin, family: SetFamily, guarantee: Guarantee) -> LabelMargin:
    """Return an entry, and check that its margin follows from its scores."""
    margin = family.check_margin(float(stored.margin))
    scores = [float(score) for score in stored.scores]
    if not guarantee.controls_risk:
        scores = [family.check_margin(score) for score in scores]
    require(
        stored.n == len(scores)
        and scores == sorted(scores)
        and guarantee.rule.bears_out(margin, scores),
        f"the margin of label {stored.name!r} does not follow from its scores and the settings. "
        "Was the file edited? Calibrate again",
    )
    lesions = None
    if stored.lesions:
        *counts, _miss_bound = msgspec.structs.astuple(stored.lesions)
        lesions = LesionCount(*counts)
    instances = None
    if stored.instances:
        instances = InstanceCount(*msgspec.structs.astuple(stored.instances))
    if guarantee.instances:
        fits_guarantee = instances is not None and _label(stored) == INSTANCES
    else:
        fits_guarantee = instances is None
    require(fits_guarantee, "its labels and its guarantee differ on instances")
    return LabelMargin(
        label=_label(stored),
        margin=margin,
        scores=tuple(scores),
        absent=stored.n_absent,
        empty_predictions=stored.n_empty_prediction,
        group=stored.group,
        review=_review(stored, guarantee),
        lesions=lesions,
        instances=instances,
        mean_dice=stored.mean_dice,
        reference=_reference(stored.reference) if stored.reference else None,
        quantities=_quantities(stored, guarantee),
    )


def _calibration(kind: type[Calibration], file: Document) -> Calibration:
    """Return a file's calibration. Its options pass the same checks as a user's."""
    options = {field.name: getattr(file, field.name) for field in fields(Guarantee)}
    by_subject = options.pop("by_subject")
    guarantee = guarantee_from(parse_options(**options), by_subject=by_subject)
    parameters = dict(file.family)
    name = parameters.pop("name", None)
    require(parameters.keys() <= parameter_names(), "its family has an unknown field")
    family = family_from(parse_options(family=name, **parameters))
    guarantee.check(family)
    entries = [_entry(stored, family, guarantee) for stored in file.labels]
    spacing = file.spacing_range
    require(
        spacing is None or len(spacing.min) == len(spacing.max) == file.ndim,
        f"spacing_range does not have {file.ndim} axes",
    )
    require(file.threshold or not family.needs_probabilities, "its family needs a threshold")
    require(
        family.needs_scan == (file.scan_channels is not None),
        "its family and scan_channels differ on whether it follows the scan",
    )
    calibration = kind(
        terms=guarantee,
        family=family,
        entries=tuple(entries),
        ndim=file.ndim,
        spacing_range=(tuple(spacing.min), tuple(spacing.max)) if spacing else None,
        cases=file.n_cases,
        uncalibrated=tuple((_label(entry), entry.n) for entry in file.uncalibrated),
        skipped_cases=file.n_skipped,
        set_aside_cases=file.n_set_aside,
        threshold=parse_option("threshold", file.threshold),
        channels=(file.channels.count, parse_option("channels", file.channels.layout))
        if file.channels
        else None,
        axes=file.axes,
        fingerprints=tuple(file.fingerprints),
        weights_sha256=file.weights_sha256,
        grids=SeenGrids(*msgspec.structs.astuple(file.grids)) if file.grids else None,
        unlabelled_cases=file.n_unlabelled,
        members=file.members,
        doubt_source=file.doubt_source,
        probabilities=file.probabilities,
        folds=tuple(file.folds),
        sent_to_review=file.n_review,
        background=file.background,
        ignore=tuple(file.ignore),
        resample=file.resample,
        final_masks=file.intervals_of_final_masks,
        scan=ScanKind(file.scan_channels, file.scan_processed) if file.scan_channels else None,
        truth_labels=parse_truth_labels(
            [_label(stored) for stored in file.truth_labels] or None,
            [entry.label for entry in entries if entry.group == entries[0].group],
        ),
    )
    _check_parts_agree(calibration, file)
    return calibration


def _check_parts_agree(calibration: Calibration, file: Document) -> None:
    """Check the unit, the folds and the entries against the rest of the file."""
    guarantee = calibration.terms
    require(
        calibration.unit == file.unit,
        f"its unit is {file.unit!r}, but its family's is {calibration.unit!r}",
    )
    if guarantee.all_folds:
        folds_agree = len(file.folds) == file.members > 1
    else:
        folds_agree = file.folds == ([guarantee.fold] if guarantee.fold else [])
    require(folds_agree, "its folds are not those of its promise")
    expected = [
        (label, group)
        for label in parse_labels(calibration.calibrated_labels) or ()
        for group in calibration.groups or [None]
    ]
    require(
        [(entry.label, entry.group) for entry in calibration.entries] == expected,
        "it does not hold each label exactly once for each group",
    )
