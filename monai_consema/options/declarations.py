"""Every option, declared once: its name, type, default, choices and help.

The flags, the checks on keywords, their docstrings and the overlays' keys follow from these
declarations. Nothing here imports NumPy, so that ``--help`` is instant.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from functools import partial
from typing import Annotated, Any, TypedDict

from monai_consema.conformal.exact_numbers import check_number, check_share
from monai_consema.conformal.families import FAMILIES
from monai_consema.conformal.quantities import QUANTITIES
from monai_consema.errors import SettingsError
from monai_consema.options.spec import Spec, declared_in

#: The sections of ``--help``, in their order. A command takes all the options of one, or none.
SECTIONS = (
    LEVELS := "the promise",
    SETS := "which labels grow, and how",
    SMALLER := "if the margin is too large",
    GUARANTEES := "stronger and other promises",
    CASES := "which files make the cases",
    SUBJECTS := "several cases of one patient",
    READING := "reading the masks",
    PAIRING := "reading the truths, and pairing them with predictions",
)

#: The choices of ``--format``, each with its ``Writer`` in ``inference.writers``.
OUTPUT_FORMATS = {
    "same": "mask_files:SameFormat",
    "nifti": "mask_files:Nifti",
    "slicer": "segment_files:SlicerSegmentation",
    "dicom": "segment_files:DicomSeg",
    "rtstruct": "segment_files:RtStruct",
    "crop": "crop:CroppedScans",
}

AUTO = "auto"
_BOTH = ("calibrate", "inference")
_up_to_one = partial(check_share, one=True)


def _power(name: str, value: Any) -> float:
    """Check an exponent."""
    if abs(power := check_number(name, value)) > 4:
        raise SettingsError(f"{name} must lie between -4 and 4, not {value!r}")
    return power


def _size(name: str, value: Any) -> float | None:
    """Check a size. 0 is the same as none."""
    if not 0 <= (size := check_number(name, value)) < math.inf:
        raise SettingsError(f"{name} must be a size from 0 up, not {value!r}")
    return size or None


def fold_name(name: str, value: Any) -> str:
    """Check a fold's name, and return one spelling of it: "1" for 1, 01 and 1.0."""
    text = str(value).strip()
    if not text or isinstance(value, bool | list | tuple | dict):
        raise SettingsError(f"{name} must be the name of a fold, or all, not {value!r}")
    return re.sub(r"^0*([0-9]+)(\.0*)?$", r"\1", text.lower() if text.lower() == "all" else text)


def _several(_name: str, value: Any) -> tuple[Any, ...]:
    return tuple(value) if isinstance(value, list | tuple) else (value,)


def _values_or_names(name: str, value: Any) -> tuple[int | str, ...]:
    """Check label values and names of structures, and return them sorted, each once."""
    items = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    texts = sorted({str(item).strip() for item in items})
    if not all(re.search(r"^-?[0-9]{1,18}$|[^\W\d_]|#", text) for text in texts):
        raise SettingsError(f"{name} must be whole numbers or names of structures, not {value!r}")
    return tuple(int(text) if re.fullmatch(r"-?[0-9]+", text) else text for text in texts)


def _quantities(name: str, value: Any) -> tuple[str, ...] | None:
    """Check names of quantities, and return them in their usual order, each once.

    A bundle's command line gives them as one text, such as "volume,dice".
    """
    if str(value).lower() == "false":
        return None
    items = value if isinstance(value, list | tuple | set | frozenset) else [value]
    # Brackets and quotes part words too, for a list that arrives as text.
    named = {word for item in items for word in re.findall(r"[^\s,\[\]'\"]+", str(item).lower())}
    if not named <= set(QUANTITIES):
        raise SettingsError(f"{name} must be among {', '.join(QUANTITIES)}, not {value!r}")
    return tuple(quantity for quantity in QUANTITIES if quantity in named) or None


class _Arguments(TypedDict, total=False):
    """The options that functions name in their signatures."""

    alpha: Annotated[
        float,
        Spec(
            0.1,
            LEVELS,
            "the share of new cases in which the grown mask may fall short",
            metavar="SHARE",
            check=check_share,
        ),
    ]
    tau: Annotated[
        float,
        Spec(
            0.99,
            LEVELS,
            "the share of the true structure that a grown mask must cover",
            metavar="SHARE",
            check=_up_to_one,
        ),
    ]
    element: Annotated[
        Any,
        Spec(
            "cross",
            SETS,
            "the shape to grow by. ball: in mm, best if voxel sizes vary. cross, conn18, cube: in "
            "voxels, to 6, 18 or 26 neighbours",
            metavar="SHAPE",
            as_flag="Or several in turn (cross,cube), or a 0/1 array in a .npy or .json file",
            as_keyword='Or a 0/1 array, or several in turn: ``"cross,cube"``, a list of names '
            'and NumPy arrays, or ``{"chain": [...]}`` in a config',
        ),
    ]
    labels: Annotated[
        Any,
        Spec(
            None,
            SETS,
            "the structures that get a margin, each its own; by default, all in the truths",
            metavar="LABEL",
            words=str,
            as_flag="Give values, names that the files hold, or names of your own: 1 spleen "
            "liver=6 whole=1+2",
            as_keyword="Give values or names that the files hold, as in ``[1, 2]``, or names of "
            'your own: ``{"liver": 6, "whole": [1, 2]}``',
        ),
    ]
    spacing: Annotated[
        Any,
        Spec(
            None,
            READING,
            "the voxel size in mm, for masks that state none or a wrong one: one number, or one "
            "for each axis in the order of the file or array",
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
            CASES,
            "for predictions from a cross-validation. A fold's number or name gives the margin for "
            "that fold's model alone; all gives one for the union of all folds' masks, with a "
            "weaker guarantee. Neither holds for the ensemble's mask",
            metavar="K",
            check=fold_name,
        ),
    ]
    background: Annotated[
        int | None,
        Spec(None, READING, "the value of the background, if it is not 0", metavar="VALUE"),
    ]
    truth_labels: Annotated[
        Any,
        Spec(
            None,
            PAIRING,
            "what a label is in the ground truths, if they number or name it otherwise than the "
            "predictions do",
            metavar="LABEL=TRUTH",
            words=str,
            adds_up=True,
            as_flag="Give values or names: liver=6 1=2+3 heart=Heart+Cor",
            as_keyword='Give values or names: ``{"liver": 6, "heart": ["Heart", "Cor"]}``',
        ),
    ]
    ignore: Annotated[
        Any,
        Spec(
            None,
            PAIRING,
            "values or structures of the truth that mark voxels as not labelled, such as 255. "
            "Those voxels count for nothing",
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
            "same or reversed: the order of the truth's axes against the prediction's, if the "
            "files do not say. Go by how they were saved, not by which scores better",
            choices=("same", "reversed"),
        ),
    ]
    resample: Annotated[
        bool,
        Spec(
            False,
            PAIRING,
            "bring each prediction onto its ground truth's grid, through the two files' affines. "
            "The calibration records this: new predictions then need their scans, and are grown "
            "on the scan's grid",
        ),
    ]
    by_value: Annotated[
        bool,
        Spec(
            False,
            READING,
            "match labels by their values, whatever names the files give them",
            overlays=_BOTH,
        ),
    ]
    independent: Annotated[
        bool,
        Spec(
            False,
            SUBJECTS,
            "state that each case is of a different patient, whatever the files suggest. If that "
            "is untrue, the guarantee is void",
        ),
    ]
    ignore_names: Annotated[
        bool,
        Spec(
            False,
            READING,
            "both --by-value and --independent, and accept pairs whose file names disagree. Not "
            "for several cases of one patient",
        ),
    ]
    allow_unlabelled: Annotated[
        bool,
        Spec(
            False,
            PAIRING,
            "leave out predictions that have no truth",
            as_keyword="Such a truth is None, or a file that does not exist",
        ),
    ]
    skip_bad_cases: Annotated[
        bool,
        Spec(
            False,
            PAIRING,
            "leave out cases that cannot be paired or read, and go on. If those are the hard ones, "
            "the result is too good to be true",
        ),
    ]


class Options(ReadingOptions, total=False):
    """The options beyond the paper's, as keyword arguments."""

    family: Annotated[
        str,
        Spec(
            "dilation",
            SETS,
            "how a mask grows. dilation: by --element. scaled: more for larger masks. shaped: more "
            "along its length. guided: further where the scan (--images) looks like the mask. "
            "box: to a box, for cropping. blend, hybrid, threshold: by the "
            "model's probabilities; try blend first. auto: picks one for you, on cases that it "
            "sets aside; needs 45 or more",
            choices=(*FAMILIES, AUTO),
        ),
    ]
    instances: Annotated[
        bool,
        Spec(
            False,
            SETS,
            "each value is one cell, vertebra or tooth, and the two sides number them "
            "independently. All grow by one ball, which on average covers 1 - alpha of those "
            "that have a match",
        ),
    ]
    allow_negative: Annotated[
        bool,
        Spec(False, SETS, "allow a margin below 0, which shrinks masks that are too large"),
    ]
    floor: Annotated[
        float | None,
        Spec(
            None,
            SETS,
            "if --family is blend or hybrid, the mask also grows from the voxels whose probability "
            "is above this (default: 0.001)",
            metavar="P",
            check=partial(check_share, zero=True),
        ),
    ]
    power: Annotated[
        float | None,
        Spec(
            None,
            SETS,
            "how strongly the margin follows a mask's radius, if --family is scaled (default: 1), "
            "or its proportions, if shaped (default: 0.5)",
            metavar="NUMBER",
            check=_power,
        ),
    ]
    objective: Annotated[
        str,
        Spec(
            "added",
            SETS,
            "what to pick by, if --family is auto. added: the least added volume. stretch: the "
            "least ratio of grown to predicted volume",
            choices=("added", "stretch"),
        ),
    ]
    seed: Annotated[
        int,
        Spec(
            0,
            SETS,
            "fixes how the cases are split at random, in a study or if --family is auto",
            metavar="N",
        ),
    ]
    risk: Annotated[
        bool,
        Spec(
            False,
            SMALLER,
            "promise only that the missed share of the structure is at most --alpha on average; "
            "--tau then plays no part",
        ),
    ]
    intervals: Annotated[
        Any,
        Spec(
            None,
            GUARANTEES,
            "also calibrate numbers for each case, beside the margin. volume: an interval for the "
            "true volume. dice: a lower bound for its Dice, which is the same for all cases unless "
            "there are --members, or probabilities with --threshold",
            metavar="NAME",
            words=str,
            adds_up=True,
            check=_quantities,
            as_flag="Give one or both: volume dice",
            as_keyword='Give one or both: ``["volume", "dice"]``',
        ),
    ]
    delta: Annotated[
        float | None,
        Spec(
            None,
            GUARANTEES,
            "guard against calibration cases that happen to be easy: only with this chance, such "
            "as 0.1, will your margin fall short more often than --alpha. Needs more cases",
            metavar="CHANCE",
            check=check_share,
        ),
    ]
    joint: Annotated[
        bool,
        Spec(
            False,
            GUARANTEES,
            "cover all labels of a case at once, by one margin. A rare label on its own may do "
            "far worse",
        ),
    ]
    per_lesion: Annotated[
        bool,
        Spec(
            False,
            GUARANTEES,
            "cover each lesion (connected part of the truth) on its own. A stray voxel is one too, "
            "so set --min-lesion",
        ),
    ]
    side: Annotated[
        str,
        Spec(
            "outer",
            GUARANTEES,
            "which bound to make. outer: grow the mask to cover the truth. inner: shrink it to a "
            "core that lies inside the truth. both: the two, by one margin",
            choices=("outer", "inner", "both"),
        ),
    ]
    review: Annotated[
        float | None,
        Spec(
            None,
            SMALLER,
            "leave about this share of the cases, the most doubtful, to a person, and promise only "
            "for the rest. Needs --members, --doubt, or probabilities with --threshold. Empty "
            "predictions can add to that share",
            metavar="SHARE",
            check=check_share,
        ),
    ]
    found_lesions: Annotated[
        bool,
        Spec(
            False,
            SMALLER,
            "promise only to cover the lesions that the prediction touches. Those that it misses "
            "outright are counted, and not covered",
        ),
    ]
    min_lesion: Annotated[
        float | None,
        Spec(
            None,
            SMALLER,
            "promise nothing for lesions below this size: in mm^3, in mm^2 for 2D, or in pixels "
            "without a spacing",
            metavar="SIZE",
            check=_size,
        ),
    ]
    threshold: Annotated[
        float | None,
        Spec(
            None,
            READING,
            "read probabilities or grey maps as masks, from this value up. It is on a scale of 0 "
            "to 1, such as 0.5",
            metavar="P",
            check=_up_to_one,
            overlays=(),
        ),
    ]
    channels: Annotated[
        str | None,
        Spec(
            None,
            READING,
            "what a mask's channels stand for, if it has several and that is not certain. "
            "background_first: the values 0, 1, 2... no_background: 1, 2... per_label: the labels, "
            "in their order",
            choices=("background_first", "no_background", "per_label"),
            overlays=_BOTH,
        ),
    ]
    trust_grid: Annotated[
        bool,
        Spec(
            False,
            PAIRING,
            "pair masks of one shape although their headers differ in origin or spacing. Only if "
            "you know that their voxels match",
        ),
    ]
    require_labels: Annotated[
        bool,
        Spec(
            True,
            None,
            "if one of --labels has too few cases, stop with an error (True, the default), or "
            "warn and leave it without a margin (False)",
            overlays=(),
        ),
    ]


class _EngineArguments(TypedDict, total=False):
    """The handlers' and transforms' own arguments, which overlays pass on."""

    truth: Annotated[
        str | None,
        Spec("", None, "a folder or a pattern of label files, matched to each image's file name"),
    ]
    cases: Annotated[
        str | None,
        Spec(
            None,
            None,
            "a CSV file with the column ``case``. The arguments that name keys then name its "
            "columns, for data that holds no such keys",
            overlays=_BOTH,
        ),
    ]
    subject_key: Annotated[
        Any, Spec(None, None, "the key that names the patient, if one may have several cases")
    ]
    fold_key: Annotated[
        Any, Spec(None, None, "the key that names the fold of each case, if it is not ``fold``")
    ]
    group_key: Annotated[
        Any,
        Spec(
            None,
            None,
            "the key that names each case's site or scanner, if each has its own margins",
            overlays=_BOTH,
        ),
    ]
    group: Annotated[
        str | None,
        Spec(
            None,
            None,
            "the site or scanner of all these cases, if the calibration has margins for several",
            overlays=("inference",),
        ),
    ]
    members: Annotated[
        Any,
        Spec(
            None,
            None,
            "other networks' masks of the same case: their keys, or their folders or patterns. "
            "Use the same networks to calibrate and to grow",
            check=_several,
            overlays=_BOTH,
        ),
    ]
    doubt: Annotated[
        Any,
        Spec(
            None,
            None,
            "the key of your own number for how doubtful a case is; the highest go to review. It "
            "must not depend on the truth. Give it both to calibrate and to grow, or to neither",
            overlays=_BOTH,
        ),
    ]
    format: Annotated[
        str,
        Spec(
            "same",
            None,
            "what to write: same (as the prediction; the default), nifti, slicer (3D Slicer), "
            "dicom (DICOM-SEG), rtstruct, or crop (the scan, cut round the mask). The last three "
            "need the scans",
            choices=tuple(OUTPUT_FORMATS),
            overlays=("inference",),
        ),
    ]
    label_map: Annotated[
        bool,
        Spec(
            False,
            None,
            "write one label map for each case, not a mask for each label. Where grown labels "
            "meet, the guarantee is then only that each structure lies in the map's foreground",
            overlays=("inference",),
        ),
    ]
    images: Annotated[
        str | None,
        Spec(
            None,
            None,
            "the folder or pattern of the scans, if --format needs others than those loaded, or "
            "the calibration was made with --resample. The family guided then follows these too",
            overlays=_BOTH,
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
            "what makes probabilities of a network's output: softmax, sigmoid, or none if the "
            "network ends in one",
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
            "$@bundle_root + '/models/conformal.json'",
            None,
            "a ``Calibration``; its file's content, as from ``to_dict()``; or the path of its "
            "file, which is read on first use",
            overlays=_BOTH,
        ),
    ]
    output_dir: Annotated[
        str,
        Spec(
            "$@bundle_root + '/eval_conformal'",
            None,
            "the folder to write the grown masks to",
            overlays=_BOTH,
        ),
    ]


OPTIONS = declared_in(_Arguments, Options)
OVERLAY_OPTIONS = OPTIONS | declared_in(_EngineArguments)
DEFAULTS = {name: option.spec.default for name, option in OPTIONS.items()}


def in_help_order(declaration: type) -> list[str]:
    """Return the names of a ``TypedDict``'s options, in the order of the help's sections."""
    order = [*SECTIONS, None]
    return sorted(declaration.__annotations__, key=lambda n: order.index(OPTIONS[n].spec.section))
