"""How an option is declared, and how a value, or its text, is checked against that."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral
from typing import Any, get_args, get_type_hints

from monai_consema.errors import SettingsError

_FLAG = re.compile(r"--([a-z-]+)")
_NOTHING = ("null", "None")
_SWITCH_TEXTS = {
    **dict.fromkeys(("true", "yes", "on", "1"), True),
    **dict.fromkeys(("false", "no", "off", "0"), False),
}


@dataclass(frozen=True)
class Spec:
    """What an option's annotation holds beside its type."""

    default: Any
    #: Its section of ``--help``; None for an option without a flag.
    section: str | None
    #: For the flag and the keyword alike, without a full stop. It names other options as flags.
    help: str
    choices: tuple[str, ...] | None = None
    check: Callable[[str, Any], Any] | None = None
    metavar: str | None = None
    #: For a flag that takes several words, the type of each.
    words: type | None = None
    #: Giving the flag again adds to its words, and does not replace them.
    adds_up: bool = False
    #: The overlays that have a key for it.
    overlays: tuple[str, ...] = ("calibrate",)
    #: What ``help`` goes on to say, where a value is written differently as a flag and in Python.
    as_flag: str = ""
    as_keyword: str = ""


@dataclass(frozen=True)
class Option:
    """One declared option: its name, its type and its ``Spec``."""

    name: str
    #: bool, int, float, str, or Any where the value has a grammar of its own.
    kind: Any
    optional: bool
    spec: Spec

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")

    @property
    def flag_help(self) -> str:
        """Its text in ``--help``."""
        return self._help(self.spec.as_flag)

    @property
    def keyword_help(self) -> str:
        """Its text in a docstring, with other options named as keywords."""
        text = self._help(self.spec.as_keyword) + "."
        return _FLAG.sub(lambda flag: f"``{flag[1].replace('-', '_')}``", text)

    def _help(self, more: str) -> str:
        spec = self.spec
        text = f"{spec.help}. {more}" if more else spec.help
        # The defaults of the options without a flag are those of the overlays.
        if spec.section and spec.default is not None and self.kind is not bool:
            return f"{text} (default: {spec.default})"
        return text

    def parse(self, value: Any) -> Any:
        """Check a value, and convert it first if it is text."""
        text = value.strip() if isinstance(value, str) else None
        if self.optional and (value is None or text in _NOTHING):
            return None
        if self.spec.choices:
            if text not in self.spec.choices:
                raise self._refusal(f"one of {', '.join(self.spec.choices)}", value)
            return text
        if self.kind is bool:
            return self._switch(value)
        if self.kind is str:
            return self._text(value)
        if self.kind in (int, float) and text is not None:
            with suppress(ValueError):
                value = self.kind(text)
        if self.kind is int:
            if not isinstance(value, Integral) or int(value) < 0:
                raise self._refusal("a whole number from 0 up", value)
            return int(value)
        return self.spec.check(self.name, value) if self.spec.check else value

    def _switch(self, value: Any) -> bool:
        known = _SWITCH_TEXTS.get(value.strip().lower()) if isinstance(value, str) else value
        if getattr(known, "ndim", 0) or known not in (True, False):
            raise self._refusal("True or False", value)
        return bool(known)

    def _text(self, value: Any) -> str:
        # A bundle's command line makes a number of a folder or a site named 2024.
        if value is None or isinstance(value, bool | list | dict):
            raise self._refusal("a name or a path", value)
        return str(value)

    def _refusal(self, wanted: str, value: Any) -> SettingsError:
        return SettingsError(f"{self.name} must be {wanted}, not {value!r}")


def declared_in(*declarations: type) -> dict[str, Option]:
    """Return the options that these ``TypedDict``s declare, by name."""
    options = {}
    for declaration in declarations:
        for name, annotation in get_type_hints(declaration, include_extras=True).items():
            hint, spec = get_args(annotation)
            kind, *or_none = get_args(hint) or [hint]
            options[name] = Option(name, kind, bool(or_none) or spec.default is None, spec)
    return options
