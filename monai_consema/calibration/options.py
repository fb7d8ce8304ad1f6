"""Every option, declared once: its name, type, default, choices and help.

The flags, the checks on keywords and the overlays' keys follow from these declarations. Nothing
here imports NumPy, so that ``--help`` is instant.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Annotated, Any, TypedDict

from monai_consema.calibration.option_types import Option, Spec, declared_in
from monai_consema.conformal.decimals import real, share
from monai_consema.conformal.families import FAMILIES
from monai_consema.errors import SettingsError, warn

#: The sections of ``--help``. A command takes all the flags of a section, or none.
LEVELS, SETS, PROMISES = "the guarantee", "the sets", "other promises"
READING, PAIRING = "reading the cases", "pairing them with their truths"

AUTO = "auto"
_BOTH = ("calibrate", "inference")
_up_to_one = partial(share, one=True)


def _power(name: str, value: Any) -> float:
    if abs(power := real(name, value)) > 4:
        raise SettingsError(f"{name} must lie between -4 and 4, not {value!r}")
    return power


def _size(name: str, value: Any) -> float | None:
    if not 0 <= (size := real(name, value)) < math.inf:
        raise SettingsError(f"{name} must be a size from 0 up, not {value!r}")
    return size or None


def fold_name(name: str, value: Any) -> str:
    """One name for 1, 01 and 1.0."""
    text = str(value).strip()
    if not text or isinstance(value, bool | list | tuple | dict):
        raise SettingsError(f"{name} must be the name of a fold, or all, not {value!r}")
    return re.sub(r"^0*([0-9]+)(\.0*)?$", r"\1", text.lower() if text.lower() == "all" else text)


def _several(_name: str, value: Any) -> tuple[Any, ...]:
    return tuple(value) if isinstance(value, list | tuple) else (value,)


def _values_or_names(name: str, value: Any) -> tuple[int | str, ...]:
    items = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    texts = sorted({str(item).strip() for item in items})
    if not all(re.search(r"^-?[0-9]{1,18}$|[^\W\d_]|#", text) for text in texts):
        raise SettingsError(f"{name} must be whole numbers or names of structures, not {value!r}")
    return tuple(int(text) if re.fullmatch(r"-?[0-9]+", text) else text for text in texts)


class _Arguments(TypedDict, total=False):
    """The options that functions name in their signatures."""

    alpha: Annotated[float, Spec(0.1, LEVELS, "the share of cases that may fail", check=share)]
    tau: Annotated[float, Spec(0.99, LEVELS, "the share of a structure to cover", check=_up_to_one)]
    element: Annotated[
        Any,
        Spec(
            "cross",
            SETS,
            "cross, cube, ball (in mm), conn18, a chain such as cross,cube, or a .npy or .json "
            "file of a 0/1 array",
        ),
    ]
    labels: Annotated[
        Any,
        Spec(
            None,
            SETS,
            "such as 1 liver=6 whole=1+2, or names that the files give (default: every value in "
            "the truth)",
            metavar="LABEL",
            words=str,
        ),
    ]
    spacing: Annotated[
        Any,
        Spec(
            None,
            READING,
            "the voxel size, for files without one",
            metavar="MM",
            words=float,
            overlays=_BOTH,
        ),
    ]


class ReadingOptions(TypedDict, total=False):
    """Those of ``Options`` that ``evaluate`` takes too."""

    fold: Annotated[
        Any,
        Spec(
            None,
            READING,
            "of a cross-validation: the one whose model the margin is for, or all for the union of "
            "their masks",
            metavar="K",
            check=fold_name,
        ),
    ]
    background: Annotated[
        int | None,
        Spec(None, READING, "the value of the background, where it is not 0", metavar="VALUE"),
    ]
    ignore: Annotated[
        Any,
        Spec(
            None,
            PAIRING,
            "values or structures of the truth that count for nothing, such as a void label",
            metavar="VALUE",
            words=str,
            check=_values_or_names,
        ),
    ]
    axis_order: Annotated[
        str | None,
        Spec(
            None,
            PAIRING,
            "how the truth's axes run against the prediction's, where the files do not say",
            choices=("same", "reversed"),
        ),
    ]
    by_value: Annotated[
        bool,
        Spec(False, READING, "match labels by value, whatever files call them", overlays=_BOTH),
    ]
    independent: Annotated[
        bool, Spec(False, PAIRING, "count every case on its own, whatever its files suggest")
    ]
    ignore_names: Annotated[
        bool, Spec(False, READING, "--by-value and --independent, and accept any pair's names")
    ]
    allow_unlabelled: Annotated[
        bool, Spec(False, PAIRING, "leave out predictions that have no truth")
    ]
    skip_bad_cases: Annotated[
        bool, Spec(False, PAIRING, "leave out, and count, cases that cannot be paired or read")
    ]


class Options(ReadingOptions, total=False):
    """The options beyond the paper's, as keyword arguments. docs/api.md describes them."""

    family: Annotated[str, Spec("dilation", SETS, "how the set grows", choices=(*FAMILIES, AUTO))]
    allow_negative: Annotated[
        bool, Spec(False, SETS, "erode a prediction that covers more than it must")
    ]
    floor: Annotated[
        float | None,
        Spec(
            None,
            SETS,
            "blend and hybrid: the probability from which distances count (default: 0.001)",
            check=partial(share, zero=True),
        ),
    ]
    power: Annotated[
        float | None,
        Spec(
            None,
            SETS,
            "the power of the prediction's radius (scaled, default: 1) or proportions "
            "(shaped, default: 0.5)",
            check=_power,
        ),
    ]
    objective: Annotated[
        str, Spec("added", SETS, "auto: what to make small", choices=("added", "stretch"))
    ]
    seed: Annotated[int, Spec(0, SETS, "for the splits of auto and of study")]
    risk: Annotated[bool, Spec(False, PROMISES, "keep the mean missed share at or below alpha")]
    delta: Annotated[
        float | None,
        Spec(
            None,
            PROMISES,
            "hold for this very calibration set, with confidence 1 - D",
            metavar="D",
            check=share,
        ),
    ]
    joint: Annotated[bool, Spec(False, PROMISES, "cover all labels of a case at once")]
    per_lesion: Annotated[bool, Spec(False, PROMISES, "cover every connected part of the truth")]
    side: Annotated[
        str,
        Spec(
            "outer",
            PROMISES,
            "a set around the truth, a core inside it, or both",
            choices=("outer", "inner", "both"),
        ),
    ]
    review: Annotated[
        float | None,
        Spec(
            None,
            PROMISES,
            "send this share of the cases, the most doubtful, to a person, and promise for the "
            "rest",
            metavar="SHARE",
            check=share,
        ),
    ]
    found_lesions: Annotated[
        bool,
        Spec(
            False,
            PROMISES,
            "cover only lesions that the model found, and count those that it missed",
        ),
    ]
    min_lesion: Annotated[
        float | None,
        Spec(
            None,
            PROMISES,
            "leave out lesions below this size, in mm^3, mm^2, or pixels without spacing",
            metavar="SIZE",
            check=_size,
        ),
    ]
    threshold: Annotated[
        float | None,
        Spec(
            None,
            READING,
            "read soft maps as masks from T up, on a scale of 0 to 1",
            metavar="T",
            check=_up_to_one,
            overlays=(),
        ),
    ]
    channels: Annotated[
        str | None,
        Spec(
            None,
            READING,
            "what the channels of a multi-channel file stand for, where that is not certain",
            choices=("background_first", "no_background", "per_label"),
            overlays=_BOTH,
        ),
    ]
    trust_grid: Annotated[
        bool,
        Spec(False, PAIRING, "accept equal shapes whatever origin and spacing the headers give"),
    ]
    require_labels: Annotated[
        bool, Spec(True, None, "a named label with too few cases is an error", overlays=())
    ]


class _EngineArguments(TypedDict, total=False):
    """The handlers' and transforms' own arguments, which overlays pass on."""

    truth: Annotated[str | None, Spec("", None, "the folder, or pattern, of label files")]
    cases: Annotated[
        str | None,
        Spec(None, None, "a table of each case's subject, group and doubt", overlays=_BOTH),
    ]
    subject_key: Annotated[Any, Spec(None, None, "the key or column that names the patient")]
    fold_key: Annotated[Any, Spec(None, None, "the key or column that names the fold, if not fold")]
    group_key: Annotated[
        Any, Spec(None, None, "the key or column that names the site", overlays=_BOTH)
    ]
    group: Annotated[
        str | None, Spec(None, None, "the site of all these cases", overlays=("inference",))
    ]
    members: Annotated[
        Any,
        Spec(
            None,
            None,
            "the keys, or folders, of other networks' masks",
            check=_several,
            overlays=_BOTH,
        ),
    ]
    doubt: Annotated[
        Any, Spec(None, None, "the key or column that holds each case's doubt", overlays=_BOTH)
    ]
    format: Annotated[
        str,
        Spec(
            "same",
            None,
            "the format of the conformal masks",
            choices=("same", "nifti", "slicer", "dicom", "rtstruct", "crop"),
            overlays=("inference",),
        ),
    ]
    images: Annotated[
        str | None,
        Spec(
            None,
            None,
            "the DICOM series or scans to crop, if the bundle reads others",
            overlays=("inference",),
        ),
    ]
    probabilities: Annotated[
        bool,
        Spec(
            "$@conformal_family in ('blend', 'hybrid', 'threshold')",
            None,
            "calibrate on the network's probabilities",
        ),
    ]
    activation: Annotated[
        str | None,
        Spec(
            None,
            None,
            "what makes probabilities of the network's output",
            choices=("softmax", "sigmoid", "none"),
            overlays=_BOTH,
        ),
    ]
    check_weights: Annotated[
        bool, Spec(True, None, "stop if the weights have changed", overlays=("inference",))
    ]
    calibration: Annotated[
        str,
        Spec(
            "$@bundle_root + '/models/conformal.json'", None, "the calibration file", overlays=_BOTH
        ),
    ]
    output_dir: Annotated[
        str,
        Spec(
            "$@bundle_root + '/eval_conformal'",
            None,
            "the folder for the conformal masks",
            overlays=_BOTH,
        ),
    ]


OPTIONS = declared_in(_Arguments, Options)
OVERLAY_OPTIONS = OPTIONS | declared_in(_EngineArguments)
DEFAULTS = {name: option.spec.default for name, option in OPTIONS.items()}


def parse_option(name: str, value: Any) -> Any:
    """An option's checked value, also from text such as a bundle's command line gives.

    Example:
        >>> parse_option("joint", "false"), parse_option("delta", "0.05")
        (False, 0.05)
    """
    return _look_up(name, OVERLAY_OPTIONS).parse(value)


def parse_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Every option's value: as given and checked, or else its default."""
    return DEFAULTS | {name: _look_up(name, OPTIONS).parse(value) for name, value in given.items()}


def warn_of_no_effect(names: Iterable[str], reason: str) -> None:
    if listed := ", ".join(names):
        warn(f"{listed}: has no effect {reason}")


def _look_up(name: str, known: Mapping[str, Option]) -> Option:
    if name not in known:
        raise SettingsError(f"unknown option {name!r}: choose from {', '.join(known)}")
    return known[name]
