"""Every calibration option, checked in one place for the function, handler and commands."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypedDict, get_type_hints

from monai_consema.conformal.exact import share
from monai_consema.conformal.families import Family, Hybrid, make_family
from monai_consema.conformal.interpret import Reading
from monai_consema.conformal.labels import parse_labels
from monai_consema.conformal.layout import LAYOUTS
from monai_consema.conformal.promise import Promise
from monai_consema.conformal.search import Search
from monai_consema.errors import SettingsError


class Options(TypedDict, total=False):
    """The options beyond the paper's, as keyword arguments. docs/api.md describes them."""

    family: str
    allow_negative: bool
    floor: float | None
    power: float | None
    objective: str
    seed: int
    risk: bool
    delta: float | None
    joint: bool
    per_lesion: bool
    side: str
    threshold: float | None
    channels: str | None
    trust_grid: bool
    skip_bad_cases: bool
    require_labels: bool


_MAIN_OPTIONS = ("alpha", "tau", "element", "labels", "spacing")
OPTION_NAMES = (*_MAIN_OPTIONS, *Options.__annotations__)
_SWITCHES = [name for name, kind in get_type_hints(Options).items() if kind is bool]


@dataclass(frozen=True)
class Settings:
    promise: Promise
    #: One family, or the candidates among which ``search`` chooses.
    families: tuple[Family, ...]
    reading: Reading
    search: Search | None = None
    skip_bad_cases: bool = False
    #: Whether a label with too few cases is an error, or is only left uncalibrated.
    require_labels: bool = False


def make_reading(
    *,
    labels: Any = None,
    threshold: float | None = None,
    channels: str | None = None,
    spacing: Any = None,
    trust_grid: bool = False,
    needs_probabilities: bool = False,
) -> Reading:
    if channels is not None and channels not in LAYOUTS:
        raise SettingsError(f"channels must be one of {', '.join(LAYOUTS)}, not {channels!r}")
    if channels == "per_label" and labels is None:
        raise SettingsError("channels='per_label' needs labels, one for each channel")
    if threshold is not None:
        threshold = share("threshold", threshold, one=True)
    elif needs_probabilities:
        threshold = 0.5
    return Reading(
        parse_labels(labels), threshold, channels, spacing, trust_grid, needs_probabilities
    )


def make_settings(*, by_subject: bool = False, **options: Any) -> Settings:
    for name, value in options.items():
        if name not in OPTION_NAMES:
            raise SettingsError(f"unknown option {name!r}: choose from {', '.join(OPTION_NAMES)}")
        # The text "false" from a config override would otherwise count as true.
        if name in _SWITCHES and value not in (True, False):
            raise SettingsError(f"{name} must be True or False, not {value!r}")

    def given(*names: str) -> dict[str, Any]:
        return {
            name: bool(options[name]) if name in _SWITCHES else options[name]
            for name in names
            if name in options
        }

    promise = Promise(
        **given("alpha", "tau", "delta", "risk", "joint", "per_lesion", "side"),
        by_subject=by_subject,
    )
    name = options.get("family", "dilation")
    parameters = given("element", "allow_negative", "floor", "power")
    search = None
    if name == "auto":
        if make_family(**parameters) not in (make_family(), make_family(element="ball")):
            raise SettingsError("family 'auto' chooses the element and its parameters itself")
        if promise.side != "outer":
            raise SettingsError("family 'auto' looks for a small outer set, so side must be outer")
        search = Search(**given("objective", "seed"))
        families = search.candidates(options.get("threshold"))
    else:
        families = (make_family(name, **parameters),)
        promise.check(families[0])
    reading = make_reading(
        **given("labels", "threshold", "channels", "spacing", "trust_grid"),
        needs_probabilities=search is None and families[0].needs_probabilities,
    )
    if isinstance(families[0], Hybrid) and families[0].floor >= (reading.threshold or 0):
        raise SettingsError(f"floor must lie below the threshold, {reading.threshold}")
    return Settings(
        promise,
        families,
        reading,
        search,
        skip_bad_cases=bool(options.get("skip_bad_cases")),
        require_labels=reading.labels is not None and bool(options.get("require_labels", True)),
    )
