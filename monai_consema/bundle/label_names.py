"""Label names from a bundle's ``channel_def``, where that describes its final output."""

from __future__ import annotations

import re
from typing import Any

from monai_consema.bundle.postprocessing_analysis import TracedOutput
from monai_consema.data.labels import casefolded, check_file_name
from monai_consema.errors import BundleError, SettingsError


def channel_names(metadata: dict[str, Any]) -> dict[int, str]:
    """Return the names of the network's output channels. Refuse an output that is no image."""
    described: Any = metadata
    for key in ("network_data_format", "outputs"):
        described = described.get(key) if isinstance(described, dict) else None
    if not isinstance(described, dict) or not described:
        return {}
    output = described.get("pred", next(iter(described.values())))
    if not isinstance(output, dict):
        return {}
    shape = output.get("spatial_shape")
    has_image_shape = isinstance(shape, list) and len(shape) > 1 and 1 not in shape
    if output.get("type", "image") != "image" and not has_image_shape:
        raise BundleError(f"its output is of type {output['type']!r}, not an image to segment")
    names = output.get("channel_def")
    if not isinstance(names, dict) or not all(str(key).isdecimal() for key in names):
        return {}
    return {int(channel): str(name) for channel, name in names.items()}


def has_background(names: dict[int, str]) -> bool:
    """Return whether channel 0 is named "background" or "bg", in any case."""
    return casefolded(names.get(0, "")).strip() in ("background", "bg")


def label_names(output: TracedOutput, names: dict[int, str]) -> dict[str, list[int]] | None:
    """Return the values of each label to calibrate, or None to take the values as they come.

    After an argmax, ``{0: "background", 1: "spleen"}`` gives ``{"spleen": [1]}``. A label without a
    name is called by its values, and a name that is taken gets them appended.
    """
    if output.unknown_step or output.kind == "instances":
        return None
    if output.kind == "merged":
        by_channel = output.regions
    elif output.kind != "thresholded" or has_background(names):
        by_channel = {channel: [channel] for channel in sorted(names) if channel}
    elif len(names) == 1:
        by_channel = {channel: [1] for channel in names}
    else:
        return None
    labels: dict[str, list[int]] = {}
    for channel, values in by_channel.items():
        numbers = "+".join(map(str, values))
        name = _safe(names.get(channel, "")) or numbers
        if casefolded(name) in map(casefolded, labels):
            name = f"{name} {numbers}"
        labels[name] = values
    return labels or None


def _safe(name: str) -> str:
    """Return a name that is fit for a file and a config key, or "" if nothing is left.

    For example, "liver/tumour" gives "liver_tumour".
    """
    name = re.sub(r"[^\w .,+()-]+", "_", name)[:50].strip(" ._+")
    try:
        check_file_name("label", name)
    except SettingsError:
        return ""
    return name
