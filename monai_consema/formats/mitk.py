"""The keys by which MITK names the labels of an NRRD file. Each group is a layer."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from xml.etree import ElementTree

from monai_consema.errors import MaskError
from monai_consema.formats.nrrd_segments import Segment

_GROUPS = "org.mitk.multilabel.segmentation.labelgroups"


def segments_in(keys: Mapping[str, str]) -> list[Segment] | None:
    """Return the labels that MITK's keys name, without the background. None if it has no keys."""
    try:
        if _GROUPS in keys:
            segments = _from_groups(keys[_GROUPS])
        else:
            segments = _from_older_keys(keys)
            if not segments:
                return None
    except (ValueError, TypeError, KeyError, AttributeError, ElementTree.ParseError) as error:
        raise MaskError(f"its list of MITK labels is damaged: {error!r}") from None
    return [segment for segment in segments if segment.value]


def _from_groups(text: str) -> list[Segment]:
    """Return the labels in MITK's JSON list of groups."""
    segments = []
    for layer, group in enumerate(json.loads(text)):
        if not group:
            continue
        for label in group.get("labels") or ():
            segments.append(Segment(label["name"].strip(), layer, int(label["value"])))
    return segments


def _from_older_keys(keys: Mapping[str, str]) -> list[Segment]:
    """Return the labels in older MITK's keys: a piece of XML for each, the background included."""
    segments = []
    for key in sorted(keys):
        match = re.fullmatch(r"org\.mitk\.label_(\d+)_\d+", key)
        if not match:
            continue
        label = {}
        for item in ElementTree.fromstring(keys[key].encode()).findall("property[@key]"):
            for child in item:
                label[item.get("key")] = child.get("value", "")
        segments.append(Segment(label["name"].strip(), int(match[1]), int(label["value"])))
    return segments
