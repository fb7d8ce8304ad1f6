"""The calibration file's fields, and their conversion to and from the record."""

from __future__ import annotations

import hashlib
import json
from dataclasses import asdict, astuple, fields
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct

from monai_consema.calibration.calibration import CalibrationRecord
from monai_consema.calibration.entries import LabelMargin, MonitorReference, SeenGrids
from monai_consema.conformal.abstention import PROBABILITIES, ReviewLimit
from monai_consema.conformal.families.factory import parameter_names
from monai_consema.conformal.guarantee import Guarantee
from monai_consema.conformal.lesions import LesionCount
from monai_consema.data.labels import Label, parse_labels
from monai_consema.errors import CalibrationFileError
from monai_consema.options.parsing import parse_option, parse_options
from monai_consema.options.settings import family_from, guarantee_from

FORMAT_VERSION = 3

Count = Annotated[int, Meta(ge=0, le=2**53)]
Length = Annotated[float, Meta(gt=0, le=1e30)]
Score = Annotated[float, Meta(ge=-1e30, le=1e30)] | Literal["inf"]

Doubt = float | Literal["inf", "-inf"]


class _Strict(Struct, forbid_unknown_fields=True):
    """An unknown field might change the meaning, so it is an error."""


class _Uncalibrated(_Strict, kw_only=True):
    name: str
    values: list[int]
    n: Count
    segments: list[str] = []


class _Review(_Strict):
    limit: Doubt
    doubts: list[Doubt]


class _Lesions(_Strict):
    lesions: Count
    missed: Count
    small: Count
    cases: Count
    cases_with_miss: Count
    #: For people, and not read back.
    miss_bound: float


class _Reference(_Strict):
    volumes: Annotated[list[Annotated[float, Meta(ge=0, le=1e30)]], Meta(min_length=1)]
    doubts: list[Doubt]
    own_margins: list[Score]


class _Margin(_Uncalibrated, kw_only=True):
    review: _Review | None = None
    lesions: _Lesions | None = None
    reference: _Reference | None = None
    group: str | None
    margin: Score
    n_absent: Count
    n_empty_prediction: Count
    scores: Annotated[list[Score], Meta(min_length=1)]


class _Range(_Strict):
    min: list[Length]
    max: list[Length]


class _Channels(_Strict):
    count: Count
    layout: str


class _Grids(_Strict):
    lengths: tuple[Count, Count]
    scales: tuple[Length, Length]
    spacing_sources: tuple[Literal["default", "file", "truth", "user"], ...]
    cropped: bool


class _Document(_Strict):
    format_version: Literal[3]
    guarantee: str
    alpha: float
    tau: float
    delta: float | None
    risk: bool
    joint: bool
    per_lesion: bool
    side: str
    by_subject: bool
    review: float | None
    found_lesions: bool
    min_lesion: float | None
    fold: str | None
    folds: list[str]
    members: Count
    probabilities: bool
    doubt_source: Literal["column", "members", "probabilities"] | None
    family: dict[str, Any]
    unit: str
    ndim: Literal[2, 3]
    spacing_range: _Range | None
    axes: str | None
    threshold: float | None
    channels: _Channels | None
    weights_sha256: Annotated[str, Meta(pattern="^[0-9a-f]{64}$")] | None
    n_cases: Count
    n_skipped: Count
    n_set_aside: Count
    n_unlabelled: Count
    n_review: Count | None
    labels: Annotated[list[_Margin], Meta(min_length=1)]
    uncalibrated: list[_Uncalibrated]
    fingerprints: list[str]
    grids: _Grids | None
    background: Count | None
    ignore: list[int | str]
    checksum: str | None


def to_document(record: CalibrationRecord) -> dict[str, Any]:
    spacing, channels = record.spacing_range, record.channels
    return {
        "format_version": FORMAT_VERSION,
        "guarantee": record.guarantee,
        **asdict(record.terms),
        "folds": record.folds,
        "members": record.members,
        "probabilities": record.probabilities,
        "doubt_source": record.doubt_source,
        "family": {"name": record.family.name, **record.family.parameters},
        "unit": record.unit,
        "ndim": record.ndim,
        "spacing_range": spacing and {"min": spacing[0], "max": spacing[1]},
        "grids": record.grids and asdict(record.grids),
        "axes": record.axes,
        "background": record.background,
        "ignore": record.ignore,
        "threshold": record.threshold,
        "channels": channels and {"count": channels[0], "layout": channels[1]},
        "weights_sha256": record.weights_sha256,
        "n_cases": record.cases,
        "n_skipped": record.skipped_cases,
        "n_unlabelled": record.unlabelled_cases,
        "n_set_aside": record.set_aside_cases,
        "n_review": record.sent_to_review,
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
            for entry in record.entries
        ],
        "uncalibrated": [{**_label_fields(label), "n": n} for label, n in record.uncalibrated],
        "fingerprints": record.fingerprints,
        "checksum": _checksum(record),
    }


def _label_fields(label: Label) -> dict[str, Any]:
    return {name: value for name, value in asdict(label).items() if value or name != "segments"}


def _checksum(record: CalibrationRecord) -> str:
    """Of the promise and the margins. Under risk control the scores alone cannot bear those out."""
    margins = [(float(e.margin), *map(float, e.scores)) for e in record.entries]
    guarantee = {name: value for name, value in asdict(record.terms).items() if value}
    given_up = [
        (e.review and e.review.limit, e.lesions and astuple(e.lesions)) for e in record.entries
    ]
    family = [record.family.name, record.family.parameters, record.members, record.doubt_source]
    text = json.dumps([guarantee, family, margins, given_up], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def identity_of(record: CalibrationRecord) -> str:
    """The same in every release. It begins with a letter, which keeps it text in a spreadsheet."""
    entries = [
        (e.label.name, e.label.values, e.group, e.reference and astuple(e.reference))
        for e in record.entries
    ]
    text = json.dumps([_checksum(record), record.threshold, entries])
    return f"c{hashlib.sha256(text.encode()).hexdigest()[:12]}"


def _from_version_1(data: dict[str, Any]) -> dict[str, Any]:
    added: dict[str, Any] = {
        **dict.fromkeys(
            ("grids", "background", "checksum", "review", "min_lesion", "doubt_source")
        ),
        "ignore": [],
        "n_unlabelled": 0,
        "members": 0,
        "found_lesions": False,
    }
    return _from_version_2(_with_added(data, added, 2))


def _from_version_2(data: dict[str, Any]) -> dict[str, Any]:
    soft = data.get("doubt_source") == PROBABILITIES
    return _with_added(
        data, {"fold": None, "folds": [], "probabilities": soft, "n_review": None}, 3
    )


def _with_added(data: dict[str, Any], added: dict[str, Any], version: int) -> dict[str, Any]:
    _require(data.keys().isdisjoint(added), f"it has fields that came only with version {version}")
    return {**data, **added, "format_version": version}


def from_document(data: Any) -> CalibrationRecord:
    version = data.get("format_version") if isinstance(data, dict) else None
    if type(version) is not int:
        raise CalibrationFileError("is not a calibration file: it has no whole format_version")
    if version > FORMAT_VERSION:
        raise CalibrationFileError(
            f"has format_version {version}, which is newer than this release reads "
            f"({FORMAT_VERSION}). Upgrade monai-consema"
        )
    try:
        migrate = {1: _from_version_1, 2: _from_version_2}.get(version)
        file = msgspec.convert(migrate(data) if migrate else data, _Document)
        record = _record(file)
        _require(
            version == 1 or file.checksum == _checksum(record),
            "its margins or settings do not match its checksum. Was the file edited? Calibrate "
            "again",
        )
    except (ValueError, OverflowError, msgspec.ValidationError) as error:
        raise CalibrationFileError(f"is not a valid calibration file: {error}") from None
    return record


def _require(condition: object, problem: str) -> None:
    if not condition:
        raise CalibrationFileError(problem)


def _label(entry: _Uncalibrated) -> Label:
    return (parse_labels([Label(entry.name, tuple(entry.values), tuple(entry.segments))]) or ())[0]


def _review(entry: _Margin, guarantee: Guarantee) -> ReviewLimit | None:
    _require(
        (entry.review is None) == (guarantee.review is None),
        "its labels and its promise differ on review",
    )
    if entry.review is None or guarantee.review is None:
        return None
    review = ReviewLimit.of([float(doubt) for doubt in entry.review.doubts], guarantee.review)
    _require(
        review.limit == float(entry.review.limit)
        and len(review.doubts) - review.reviewed == entry.n,
        f"the review limit of label {entry.name!r} does not follow from its doubts. Was the file "
        "edited?",
    )
    return review


def _reference(stored: _Reference) -> MonitorReference:
    return MonitorReference(*(tuple(map(float, own)) for own in msgspec.structs.astuple(stored)))


def _record(file: _Document) -> CalibrationRecord:
    stored = {field.name: getattr(file, field.name) for field in fields(Guarantee)}
    by_subject = stored.pop("by_subject")
    guarantee = guarantee_from(parse_options(**stored), by_subject=by_subject)
    parameters = dict(file.family)
    name = parameters.pop("name", None)
    _require(parameters.keys() <= parameter_names(), "its family has an unknown field")
    family = family_from(parse_options(family=name, **parameters))
    guarantee.check(family)
    entries = []
    for entry in file.labels:
        margin = family.check_margin(float(entry.margin))
        scores = [float(score) for score in entry.scores]
        scores = scores if guarantee.risk else [family.check_margin(score) for score in scores]
        _require(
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
    _require(
        spacing is None or len(spacing.min) == len(spacing.max) == file.ndim,
        f"spacing_range does not have {file.ndim} axes",
    )
    _require(file.threshold or not family.needs_probabilities, "its family needs a threshold")
    record = CalibrationRecord(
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
    _require(
        record.unit == file.unit, f"its unit is {file.unit!r}, but its family's is {record.unit!r}"
    )
    _require(
        len(file.folds) == file.members > 1
        if guarantee.all_folds
        else file.folds == [guarantee.fold] * bool(guarantee.fold),
        "its folds are not those of its promise",
    )
    expected = [
        (label, group)
        for label in parse_labels(record.calibrated_labels) or ()
        for group in record.groups or [None]
    ]
    _require(
        [(entry.label, entry.group) for entry in entries] == expected,
        "it does not hold each label exactly once for each group",
    )
    return record
