"""Checking the values that users give for options."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NewType

from monai_consema.errors import SettingsError, warn
from monai_consema.messages import Message
from monai_consema.options.declarations import DEFAULTS, OPTIONS, OVERLAY_OPTIONS
from monai_consema.options.spec import Option

#: The checked value of every option, by name.
OptionValues = NewType("OptionValues", Mapping[str, Any])


def parse_option(name: str, value: Any) -> Any:
    """Check an option's value, and convert it if it is text.

    A bundle's command line gives values as text. Our functions and classes
    convert their own options, so this is for a ``$`` expression in a config.

    Args:
        name: a keyword option of ``calibrate``, or an overlay's key without
            its ``conformal_``.
        value: a value, or text such as ``"false"``, ``"0.05"`` or ``"null"``.

    Example:
        >>> from monai_consema import parse_option
        >>> parse_option("joint", "false"), parse_option("delta", "0.05")
        (False, 0.05)
    """
    return _look_up(name, OVERLAY_OPTIONS).parse(value)


def parse_options(**given: Any) -> OptionValues:
    """Check the given options, and add the defaults of the others.

    Each entry point calls this once. Everything behind it takes the result.
    """
    checked = {name: _look_up(name, OPTIONS).parse(value) for name, value in given.items()}
    return OptionValues(DEFAULTS | checked)


def warn_of_no_effect(names: Iterable[str], reason: str) -> None:
    """Warn that these options, if there are any, have no effect for this reason."""
    if listed := ", ".join(names):
        warn(Message(listed, f"has no effect {reason}"))


def _look_up(name: str, known: Mapping[str, Option]) -> Option:
    if name not in known:
        raise SettingsError(f"unknown option {name!r}: choose from {', '.join(known)}")
    return known[name]
