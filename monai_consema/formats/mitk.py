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
    try:
        listed = _from_groups(keys[_GROUPS]) if _GROUPS in keys else _from_older_keys(keys) or None
    except (ValueError, TypeError, KeyError, AttributeError, ElementTree.ParseError) as error:
        raise MaskError(f"its list of MITK labels is damaged: {error!r}") from None
    return listed and [segment for segment in listed if segment.value]


def _from_groups(text: str) -> list[Segment]:
    return [
        Segment(label["name"].strip(), layer, int(label["value"]))
        for layer, group in enumerate(json.loads(text))
        for label in (group or {}).get("labels") or ()
    ]


def _from_older_keys(keys: Mapping[str, str]) -> list[Segment]:
    """These hold a piece of XML for each label, the background included."""
    segments = []
    for key in sorted(keys):
        if found := re.fullmatch(r"org\.mitk\.label_(\d+)_\d+", key):
            properties = ElementTree.fromstring(keys[key].encode()).findall("property[@key]")
            own = {item.get("key"): child.get("value", "") for item in properties for child in item}
            segments.append(Segment(own["name"].strip(), int(found[1]), int(own["value"])))
    return segments
