"""Converting a ``Calibration`` to its file's content, and back."""

from __future__ import annotations

import hashlib
import json
from dataclasses import asdict, astuple, fields
from typing import TYPE_CHECKING, Any

import msgspec

from monai_consema.calibration.entries import LabelMargin, MonitorReference, SeenGrids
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
from monai_consema.conformal.guarantee import Guarantee
from monai_consema.conformal.lesions import LesionCount
from monai_consema.data.labels import Label, parse_labels
from monai_consema.errors import CalibrationFileError
from monai_consema.options.parsing import parse_option, parse_options
from monai_consema.options.settings import family_from, guarantee_from

if TYPE_CHECKING:
    from monai_consema.calibration.calibration import Calibration


def to_document(calibration: Calibration) -> dict[str, Any]:
    spacing, channels = calibration.spacing_range, calibration.channels
    return {
        "format_version": FORMAT_VERSION,
        "guarantee": calibration.guarantee,
        **asdict(calibration.terms),
        "folds": calibration.folds,
        "members": calibration.members,
        "probabilities": calibration.probabilities,
        "doubt_source": calibration.doubt_source,
        "family": {"name": calibration.family.name, **calibration.family.parameters},
        "unit": calibration.unit,
        "ndim": calibration.ndim,
        "spacing_range": spacing and {"min": spacing[0], "max": spacing[1]},
        "grids": calibration.grids and asdict(calibration.grids),
        "axes": calibration.axes,
        "background": calibration.background,
        "ignore": calibration.ignore,
        "threshold": calibration.threshold,
        "channels": channels and {"count": channels[0], "layout": channels[1]},
        "weights_sha256": calibration.weights_sha256,
        "n_cases": calibration.cases,
        "n_skipped": calibration.skipped_cases,
        "n_unlabelled": calibration.unlabelled_cases,
        "n_set_aside": calibration.set_aside_cases,
        "n_review": calibration.sent_to_review,
        "labels": [
            {
                **_label_fields(entry.label),
                "group": entry.group,
                "margin": entry.margin,
                "n": len(entry.scores),
                "n_absent": entry.absent,
                "n_empty_prediction": entry.empty_predictions,
                "scores": entry.scores,
                **({"review": asdict(entry.review)} if entry.review else {}),
                **(
                    {
                        "lesions": {
                            **asdict(entry.lesions),
                            "miss_bound": round(entry.lesions.miss_bound, 6),
                        }
                    }
                    if entry.lesions
                    else {}
                ),
                **({"reference": asdict(entry.reference)} if entry.reference else {}),
            }
            for entry in calibration.entries
        ],
        "uncalibrated": [{**_label_fields(label), "n": n} for label, n in calibration.uncalibrated],
        "fingerprints": calibration.fingerprints,
        "checksum": _checksum(calibration),
    }


def _label_fields(label: Label) -> dict[str, Any]:
    return {name: value for name, value in asdict(label).items() if value or name != "segments"}


def _checksum(calibration: Calibration) -> str:
    """Of the promise and the margins. Under risk control the scores alone cannot bear those out."""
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
    text = json.dumps([guarantee, family, margins, given_up], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def identity_of(calibration: Calibration) -> str:
    """The same in every release. It begins with a letter, which keeps it text in a spreadsheet."""
    entries = [
        (e.label.name, e.label.values, e.group, e.reference and astuple(e.reference))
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
    return (parse_labels([Label(entry.name, tuple(entry.values), tuple(entry.segments))]) or ())[0]


def _review(entry: StoredMargin, guarantee: Guarantee) -> ReviewLimit | None:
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
    return MonitorReference(*(tuple(map(float, own)) for own in msgspec.structs.astuple(stored)))


def _calibration(kind: type[Calibration], file: Document) -> Calibration:
    stored = {field.name: getattr(file, field.name) for field in fields(Guarantee)}
    by_subject = stored.pop("by_subject")
    guarantee = guarantee_from(parse_options(**stored), by_subject=by_subject)
    parameters = dict(file.family)
    name = parameters.pop("name", None)
    require(parameters.keys() <= parameter_names(), "its family has an unknown field")
    family = family_from(parse_options(family=name, **parameters))
    guarantee.check(family)
    entries = []
    for entry in file.labels:
        margin = family.check_margin(float(entry.margin))
        scores = [float(score) for score in entry.scores]
        scores = scores if guarantee.risk else [family.check_margin(score) for score in scores]
        require(
            entry.n == len(scores)
            and scores == sorted(scores)
            and guarantee.rule.bears_out(margin, scores),
            f"the margin of label {entry.name!r} does not follow from its scores and the settings. "
            "Was the file edited? Calibrate again",
        )
        lesions = entry.lesions and LesionCount(*msgspec.structs.astuple(entry.lesions)[:-1])
        entries.append(
            LabelMargin(
                label=_label(entry),
                margin=margin,
                scores=tuple(scores),
                absent=entry.n_absent,
                empty_predictions=entry.n_empty_prediction,
                group=entry.group,
                review=_review(entry, guarantee),
                lesions=lesions or None,
                reference=_reference(entry.reference) if entry.reference else None,
            )
        )
    spacing = file.spacing_range
    require(
        spacing is None or len(spacing.min) == len(spacing.max) == file.ndim,
        f"spacing_range does not have {file.ndim} axes",
    )
    require(file.threshold or not family.needs_probabilities, "its family needs a threshold")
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
    )
    require(
        calibration.unit == file.unit,
        f"its unit is {file.unit!r}, but its family's is {calibration.unit!r}",
    )
    require(
        len(file.folds) == file.members > 1
        if guarantee.all_folds
        else file.folds == [guarantee.fold] * bool(guarantee.fold),
        "its folds are not those of its promise",
    )
    expected = [
        (label, group)
        for label in parse_labels(calibration.calibrated_labels) or ()
        for group in calibration.groups or [None]
    ]
    require(
        [(entry.label, entry.group) for entry in entries] == expected,
        "it does not hold each label exactly once for each group",
    )
    return calibration
