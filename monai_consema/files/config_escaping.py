"""Keeping text as it is inside a MONAI config.

MONAI's parser runs a string that starts with ``$``, looks up one that starts with ``@`` or ``%``,
and turns every ``#`` into ``::``. It has no way to quote them. So such a string is stored as a
mapping, with those characters spelled as in JSON: ``"$5"`` becomes ``{"escaped": "\\\\u00245"}``.
"""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from typing import Any

from monai_consema.files.json_writing import json_text

_KEY = "escaped"
_AT_RISK = re.compile(r"^[$@%]|#|[@%]::")
_SPECIAL = re.compile(r"[$@%#]")


def as_config_data(document: Any) -> Any:
    """Return what a JSON file of ``document`` would hold, escaped to stand in a config."""
    return escape_for_config(json.loads(json_text(document)))


def escape_for_config(data: Any) -> Any:
    """Return a copy of JSON data, in which MONAI's parser finds nothing to resolve."""
    if isinstance(data, dict):
        return {key: escape_for_config(value) for key, value in data.items()}
    if isinstance(data, list):
        return [escape_for_config(item) for item in data]
    if isinstance(data, str) and _AT_RISK.search(data):
        return {_KEY: _spelled_out(json.dumps(data))[1:-1]}
    return data


def as_argument(text: str) -> str:
    """Return what a config must hold for a component to get ``text``: itself, or an expression."""
    return f"${_spelled_out(ascii(text))}" if _AT_RISK.search(text) else text


def _spelled_out(literal: str) -> str:
    """Return a string literal with MONAI's special characters as Unicode escapes."""
    return _SPECIAL.sub(lambda match: f"\\u{ord(match[0]):04x}", literal)


def unescape_from_config(data: Any) -> Any:
    """Undo ``escape_for_config``. Data that was never escaped comes back as it is."""
    if isinstance(data, Mapping):
        if set(data) == {_KEY}:
            return json.loads(f'"{data[_KEY]}"')
        return {key: unescape_from_config(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [unescape_from_config(item) for item in data]
    return data
