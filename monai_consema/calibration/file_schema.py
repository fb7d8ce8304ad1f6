"""The calibration file's fields and their types, and the migrations from older versions."""

from __future__ import annotations

from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct

from monai_consema.conformal.abstention import PROBABILITIES
from monai_consema.errors import CalibrationFileError

FORMAT_VERSION = 4


Count = Annotated[int, Meta(ge=0, le=2**53)]
Length = Annotated[float, Meta(gt=0, le=1e30)]
Score = Annotated[float, Meta(ge=-1e30, le=1e30)] | Literal["inf"]


Doubt = float | Literal["inf", "-inf"]


class Strict(Struct, forbid_unknown_fields=True):
    """A part of the file. An unknown field might change the meaning, so it is an error."""


class StoredLabel(Strict, kw_only=True):
    """A ``Label``."""

    name: str
    values: list[int]
    segments: list[str] = []


class CountedLabel(StoredLabel, kw_only=True):
    """A label, and how many cases it had."""

    n: Count


class StoredReview(Strict):
    """A ``ReviewLimit``."""

    limit: Doubt
    doubts: list[Doubt]


class StoredLesions(Strict):
    """A ``LesionCount``."""

    lesions: Count
    missed: Count
    small: Count
    cases: Count
    cases_with_miss: Count
    #: For people, and not read back.
    miss_bound: float


class StoredInstances(Strict):
    """An ``InstanceCount``."""

    true: Count
    predicted: Count
    matched: Count


class StoredReference(Strict):
    """A ``MonitorReference``."""

    volumes: Annotated[list[Annotated[float, Meta(ge=0, le=1e30)]], Meta(min_length=1)]
    doubts: list[Doubt]
    own_margins: list[Score]
    subject_margins: list[Score] = []


class StoredQuantity(Strict):
    """A ``CalibratedQuantity``."""

    quantile: Score
    scores: list[Annotated[float, Meta(ge=0, le=1e30)]]
    uncertainty_source: Literal["members", "probabilities"] | None
    least_uncertainty: Annotated[float, Meta(gt=0, le=1)] | None


class StoredMargin(CountedLabel, kw_only=True):
    """A ``LabelMargin``."""

    review: StoredReview | None = None
    lesions: StoredLesions | None = None
    instances: StoredInstances | None = None
    reference: StoredReference | None = None
    #: By the quantity's name.
    intervals: dict[str, StoredQuantity] = {}
    mean_dice: Annotated[float, Meta(ge=0, le=1)] | None = None
    group: str | None
    margin: Score
    n_absent: Count
    n_empty_prediction: Count
    scores: Annotated[list[Score], Meta(min_length=1)]


class StoredRange(Strict):
    """The least and the greatest spacing along each axis."""

    min: list[Length]
    max: list[Length]


class StoredChannels(Strict):
    """The number of the predictions' channels, and what they stand for."""

    count: Count
    layout: str


class StoredGrids(Strict):
    """A ``SeenGrids``."""

    lengths: tuple[Count, Count]
    scales: tuple[Length, Length]
    spacing_sources: tuple[Literal["default", "file", "truth", "user"], ...]
    cropped: bool


class Document(Strict):
    """The whole file. It has a field for each of ``Guarantee``'s, under the same name."""

    format_version: Literal[4]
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
    spacing_range: StoredRange | None
    axes: str | None
    threshold: float | None
    channels: StoredChannels | None
    weights_sha256: Annotated[str, Meta(pattern="^[0-9a-f]{64}$")] | None
    n_cases: Count
    n_skipped: Count
    n_set_aside: Count
    n_unlabelled: Count
    n_review: Count | None
    labels: Annotated[list[StoredMargin], Meta(min_length=1)]
    uncalibrated: list[CountedLabel]
    truth_labels: list[StoredLabel]
    fingerprints: list[str]
    grids: StoredGrids | None
    background: Count | None
    ignore: list[int | str]
    resample: bool
    checksum: str | None
    #: These two are written only where they are true.
    instances: bool = False
    intervals_of_final_masks: bool = False
    #: Written only for a family that follows the scan.
    scan_channels: Annotated[int, Meta(ge=1)] | None = None
    scan_processed: bool | None = None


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
    added: dict[str, Any] = {"fold": None, "folds": [], "probabilities": soft, "n_review": None}
    return _from_version_3(_with_added(data, added, 3))


def _from_version_3(data: dict[str, Any]) -> dict[str, Any]:
    return _with_added(data, {"truth_labels": [], "resample": False}, 4)


def _with_added(data: dict[str, Any], added: dict[str, Any], version: int) -> dict[str, Any]:
    """Return the content with the fields that a later version added."""
    require(data.keys().isdisjoint(added), f"it has fields that came only with version {version}")
    return {**data, **added, "format_version": version}


def require(condition: object, problem: str) -> None:
    """Refuse the file unless the condition holds."""
    if not condition:
        raise CalibrationFileError(problem)


def parse_document(data: dict[str, Any]) -> Document:
    """Check a file's content against the schema, after migrating it from an older version."""
    migrations = {1: _from_version_1, 2: _from_version_2, 3: _from_version_3}
    migrate = migrations.get(data["format_version"])
    return msgspec.convert(migrate(data) if migrate else data, Document)
