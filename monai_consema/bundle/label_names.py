"""Label names from a bundle's ``channel_def``, where that describes its final output."""

from __future__ import annotations

import re
from typing import Any

from monai_consema.bundle.postprocessing import TracedOutput
from monai_consema.data.labels import casefolded, check_file_name
from monai_consema.errors import BundleError, SettingsError


def channel_names(metadata: dict[str, Any]) -> dict[int, str]:
    """The names of the network's output channels. Refuses an output that is no image."""
    described: Any = metadata
    for key in ("network_data_format", "outputs"):
        described = described.get(key) if isinstance(described, dict) else None
    if not isinstance(described, dict) or not described:
        return {}
    output = described.get("pred", next(iter(described.values())))
    if not isinstance(output, dict):
        return {}
    shape = output.get("spatial_shape")
    if output.get("type", "image") != "image" and not (
        isinstance(shape, list) and len(shape) > 1 and 1 not in shape
    ):
        raise BundleError(f"its output is of type {output['type']!r}, not an image to segment")
    names = output.get("channel_def")
    if not isinstance(names, dict) or not all(str(key).isdecimal() for key in names):
        return {}
    return {int(channel): str(name) for channel, name in names.items()}


def has_background(names: dict[int, str]) -> bool:
    return casefolded(names.get(0, "")).strip() in ("background", "bg")


def label_names(output: TracedOutput, names: dict[int, str]) -> dict[str, list[int]] | None:
    """The labels to calibrate, or None to take the values as they come."""
    if output.unknown_step:
        return None
    if output.kind == "merged":
        values = output.regions
    elif output.kind != "thresholded" or has_background(names):
        values = {channel: [channel] for channel in sorted(names) if channel}
    elif len(names) == 1:
        values = {channel: [1] for channel in names}
    else:
        return None
    labels: dict[str, list[int]] = {}
    for channel, own in values.items():
        numbers = "+".join(map(str, own))
        name = _safe(names.get(channel, "")) or numbers
        labels[f"{name} {numbers}" if casefolded(name) in map(casefolded, labels) else name] = own
    return labels or None


def _safe(name: str) -> str:
    """Fit to be a file name and a config key; "" if nothing is left."""
    name = re.sub(r"[^\w .,+()-]+", "_", name)[:50].strip(" ._+")
    try:
        check_file_name("label", name)
    except SettingsError:
        return ""
    return name
