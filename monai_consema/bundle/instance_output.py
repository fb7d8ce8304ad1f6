"""Finding the instance map in a bundle's postprocessing."""

from __future__ import annotations

from typing import Any

from monai_consema.bundle.config_reader import BundleConfig, is_expression
from monai_consema.bundle.postprocessing_analysis import (
    TracedOutput,
    check_not_grown,
    is_disabled,
    options_for,
    undoes_intensity,
)
from monai_consema.errors import BundleError

#: MONAI's steps that make an instance map: the argument that names its key, and the default.
_MAKERS = {
    "HoVerNetInstanceMapPostProcessingd": ("instance_map_key", "instance_map"),
    "Watershedd": ("keys", None),
}


def trace_instances(config: BundleConfig, steps: list[Any], *, stated: bool) -> TracedOutput | None:
    """Return where the postprocessing has its finished instance map, or None if it makes none.

    MONAI's own steps show that there is one. Otherwise the user has to have ``stated`` it, and it
    is then under "pred". It is finished when it is saved, or after the last step that may change
    it.
    """
    made = _last_maker(config, steps)
    if made is None and not stated:
        return None
    key, start = made or ("pred", 0)
    output = TracedOutput(position=start, kind="instances", key=key)
    for position, entry in enumerate(steps[start:], start):
        step, name = config.value(entry), config.class_name(entry)
        if isinstance(step, dict) and name != "Compose":
            options = options_for(key, config, step)
            if options is None or is_disabled(options):
                continue
            check_not_grown(name, options, key)
            is_nearest = options.get("nearest_interp", True) is True
            if name == "Invertd" and (not is_nearest or undoes_intensity(config, step)):
                output.inverted = True
                output.notes.append(
                    "Its Invertd interpolates the IDs, or in MONAI 1.6.2 undoes "
                    "NormalizeIntensityd on them, so the bundle's own files hold no instances. The "
                    "overlays take the map from before it, and resample that by nearest neighbour."
                )
                break
        if name == "SaveImaged":
            break
        output.position = position + 1
        output.inverted |= name == "Invertd"
    return output


def _last_maker(config: BundleConfig, steps: list[Any]) -> tuple[str, int] | None:
    """Return the key of the last instance map that MONAI's steps make, and the next position."""
    for position, entry in reversed(list(enumerate(steps))):
        step, name = config.value(entry), config.class_name(entry)
        if name not in _MAKERS or is_disabled(step):
            continue
        argument, default = _MAKERS[name]
        key = config.value(step.get(argument, default))
        if isinstance(key, list) and len(key) == 1:
            key = config.value(key[0])
        if not isinstance(key, str) or is_expression(key):
            raise BundleError(
                f"it cannot be read under which one key {name} puts its instance map. Run the "
                "bundle, and use the commands calibrate --instances and apply on its files"
            )
        return key, position + 1
    return None
