"""Writing strict JSON, which has no infinity or NaN."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from monai_consema.files.atomic import write_text


def _strict(value: Any) -> Any:
    """Return a copy with None for NaN, and "inf" or "-inf" for infinity."""
    if isinstance(value, Mapping):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def json_text(document: Any) -> str:
    """Return a document as indented JSON, in which a list of numbers or words takes one line.

    JSON has no infinity or NaN, so they become "inf" and null.
    """
    text = json.dumps(_strict(document), indent=2, ensure_ascii=False, allow_nan=False)
    flat_list = r'\[\n((?: *(?:[-+.\de]+|"\w*"),?\n)+) *\]'
    return re.sub(flat_list, lambda match: f"[{' '.join(match[1].split())}]", text) + "\n"


def write_json(path: Path, document: Any) -> None:
    """Write a document to a JSON file, atomically."""
    write_text(path, json_text(document))
