"""Working out what a bundle's postprocessing makes of its prediction."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any

from monai_consema.bundle.config_reader import BundleConfig, is_expression
from monai_consema.bundle.lambdas import drops_first_channel, merged_channels, only_replaces_nan
from monai_consema.errors import BundleError

_INSTANCES = re.compile(r"HoVerNet|Instance|Watershed", re.IGNORECASE)
#: Steps that change no voxel.
KEEPS_VOXELS = re.compile(
    r"(EnsureType|ToDevice|ToTensor|ToNumpy|CastToType|CopyItems|DataStats|Identity)d"
)
#: Steps that leave the meaning of each value and channel as it is.
_NEUTRAL = re.compile(
    KEEPS_VOXELS.pattern
    + "|(KeepLargestConnectedComponent|FillHoles|RemoveSmallObjects|LabelFilter)d"
)


@dataclass
class TracedOutput:
    """The prediction at the point where the bundle saves it."""

    #: How many of the postprocessing's steps come before that point.
    position: int = 0
    #: "scores", "argmax" (a label map), "one-hot", "foreground" (one-hot less its first
    #: channel), "thresholded" (a mask for each channel), "merged" (those, as a label map) or
    #: "instances".
    kind: str = "scores"
    key: str = "pred"
    #: "softmax" or "sigmoid", where the steps show which makes probabilities of the scores.
    activation: str | None = None
    #: For "merged": the values of the label map that each channel stands for.
    regions: dict[int, list[int]] = field(default_factory=dict)
    #: Set where interpolation leaves fractional labels: the type that they are saved in.
    saved_dtype: Any = None
    #: A step whose effect on the values is unknown.
    unknown_step: str | None = None
    #: Whether an Invertd takes it back to the image's grid.
    inverted: bool = False
    #: Whether Invertd has also undone the image's intensity normalisation, on the scores.
    rescaled: bool = False
    #: Whether the labels are those that each sample asks for, as in VISTA3D.
    is_prompted: bool = False
    notes: list[str] = field(default_factory=list)


def trace_output(config: BundleConfig, steps: list[Any], key: str = "pred") -> TracedOutput:
    """Follow the prediction through the postprocessing's steps, up to where its mask is saved.

    For example, ``Activationsd(softmax=True)``, ``AsDiscreted(argmax=True)`` and ``SaveImaged``
    give the kind "argmax" at position 3. In an ensemble, ``key`` is one network's, and is followed
    until they are merged.
    """
    output = TracedOutput(position=len(steps))
    # Whether interpolation has left labels that are no whole numbers.
    fractional = False
    for position, entry in enumerate(steps):
        step, name = config.value(entry), config.class_name(entry)
        if _INSTANCES.search(name):
            raise BundleError(
                f"its postprocessing may make an instance map ({name}), which holds no labels. "
                "If it leaves one under 'pred', pass --instances. Otherwise run the bundle, and "
                "use the commands calibrate --instances and apply on its files"
            )
        if not isinstance(step, dict) or name == "Compose":
            output.unknown_step = name or str(entry)
            continue
        options = options_for(key, config, step)
        if options is None or is_disabled(options):
            continue
        check_not_grown(name, options, key)
        if name in ("MeanEnsembled", "VoteEnsembled") and options.get("output_key") == "pred":
            key = "pred"
            if name == "MeanEnsembled":
                output.kind = "scores"
            continue
        if name == "SaveImaged" and key == "pred" and output.kind != "scores":
            output.position = position + 1
            if fractional:
                output.saved_dtype = step.get("output_dtype", "float32")
            break
        if name == "Invertd":
            if output.kind != "scores" and undoes_intensity(config, step):
                output.position = position
                output.notes.append(
                    "Its Invertd comes after the labels are made, and in MONAI 1.6.2 also undoes "
                    "NormalizeIntensityd on them, so the bundle's own files hold no labels. The "
                    "overlays take the labels from before it, and resample them by nearest "
                    "neighbour."
                )
                output.inverted = True
                break
            output.inverted = True
            output.rescaled = undoes_intensity(config, step)
            fractional = output.kind != "scores" and options.get("nearest_interp", True) is not True
        elif name == "AsDiscreted":
            fractional = False
            _discretise(output, options)
        elif name == "VistaPostTransformd":
            output.kind, output.is_prompted = "argmax", True
        elif name == "Activationsd":
            if options.get("softmax") is True:
                output.activation = "softmax"
            elif options.get("sigmoid") is True:
                output.activation = "sigmoid"
        elif name == "Lambdad":
            _apply_lambda(output, options.get("func"))
        elif name != "SaveImaged" and not _NEUTRAL.fullmatch(name):
            output.unknown_step = name
    if key != "pred":
        raise BundleError(
            "no MeanEnsembled or VoteEnsembled merges its networks under the key 'pred'"
        )
    if output.kind == "scores":
        cause = ""
        if output.unknown_step:
            cause = f" ({output.unknown_step} may, but what it does is unknown)"
        raise BundleError(
            f"no AsDiscreted in its postprocessing turns 'pred' into a mask{cause}. If it leaves "
            "an instance map there, pass --instances. Otherwise run the bundle, and use the "
            "commands calibrate and apply on the masks that it saves (calibrate --instances for "
            "instance maps)"
        )
    if fractional and output.saved_dtype is None:
        output.saved_dtype = "float32"
    return output


def check_not_grown(name: str, options: dict[str, Any], key: str) -> None:
    """Refuse a step of this name and with these options if it already grows the key."""
    if name.endswith("ConformalDilationd") and options.get("new_keys") in (None, key):
        raise BundleError(
            "its postprocessing already has a ConformalDilationd, so grown masks would be "
            "calibrated and grown again. Remove that step first"
        )


def options_for(wanted: str, config: BundleConfig, step: dict[str, Any]) -> dict[str, Any] | None:
    """Return a step's arguments as they apply to one key, or None if it has only other keys.

    With ``keys: [pred, label]`` and ``argmax: [true, false]``, "pred" gets ``argmax: true``. A key
    that is an expression with "pred" in it, such as ``$CommonKeys.PRED``, counts as "pred".
    """
    stated = config.value(step.get("keys", "pred"))
    if not isinstance(stated, list):
        stated = [stated]
    keys = []
    for entry in stated:
        key = config.value(entry)
        keys.append("pred" if is_expression(key) and "pred" in key.lower() else key)
    if wanted not in keys:
        return None
    options = {}
    for option, given in step.items():
        value = config.value(given)
        if isinstance(value, list) and len(value) == len(keys):
            value = config.value(value[keys.index(wanted)])
        options[option] = value
    return options


def is_disabled(options: dict[str, Any]) -> bool:
    """Return whether a step is turned off for certain, and not by an expression."""
    return options.get("_disabled_") in (True, "true", "True")


def _discretise(output: TracedOutput, options: dict[str, Any]) -> None:
    """Update ``output`` for an ``AsDiscreted`` with these options."""
    thresholds = options.get("threshold") is not None or options.get("rounding")
    if options.get("argmax"):
        output.kind = "argmax"
        output.activation = output.activation or "softmax"
    elif output.kind == "scores" and thresholds:
        output.kind = "thresholded"
    if options.get("to_onehot") and output.kind == "argmax":
        output.kind = "one-hot"


def _apply_lambda(output: TracedOutput, function: Any) -> None:
    """Update ``output`` for a ``Lambdad``. One that is not recognised is an unknown step."""
    if only_replaces_nan(function):
        return
    if output.kind == "one-hot" and drops_first_channel(function):
        output.kind = "foreground"
    elif output.kind == "thresholded" and (regions := merged_channels(function)):
        output.kind = "merged"
        output.regions = regions
    else:
        output.unknown_step = "Lambdad"


def undoes_intensity(config: BundleConfig, invert: dict[str, Any]) -> bool:
    """Return whether the transform that an ``Invertd`` undoes has a ``NormalizeIntensityd``."""
    steps = config.components(invert.get("transform"))
    return any(config.class_name(step) == "NormalizeIntensityd" for step in steps)
