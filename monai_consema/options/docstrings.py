"""Completing docstrings, so that each argument is described in one place only.

``@described()`` adds to a docstring's ``Args:`` every argument that it leaves out. The text comes
from the docstring of another function or class, or else from the declaration of the option of that
name. An entry that begins with ``...`` adds to that text, and any other entry replaces it.
"""

from __future__ import annotations

import inspect
import re
from collections import ChainMap
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from monai_consema.options.declarations import OVERLAY_OPTIONS

_Described = TypeVar("_Described", bound=Callable[..., Any])

_ARGS = re.compile(r"^Args:\n((?:    .*\n)+)", re.MULTILINE)
_ENTRY = re.compile(r"^    (\*{0,2}\w+): (.*(?:\n        .*)*)", re.MULTILINE)
#: A line that fits 80 columns once help() has indented it. Far quicker than textwrap.
_LINE = re.compile(r"\S.{0,63}(?= |$)|\S+")


def described(*like: Any, options: Iterable[str] = ()) -> Callable[[_Described], _Described]:
    """Complete the docstring of a function or class.

    Args:
        like: functions or classes that describe some of the same arguments. The first one wins.
        options: the keywords that it takes through ``**``, as far as they have an effect.
    """

    def complete(target: _Described) -> _Described:
        if target.__doc__ is None:  # python -OO
            return target
        stated, shared = arguments_of(target), ChainMap(*map(arguments_of, like))
        parameters = inspect.signature(target).parameters.values()
        named = [p.name for p in parameters if p.kind != p.VAR_KEYWORD]
        entries = []
        for name in dict.fromkeys([*named, *options, *stated]):
            text = stated.get(name, "...")
            if text.startswith("..."):
                text = (shared.get(name) or _declared(name)) + text.removeprefix("...")
            if text:
                entries.append("    " + "\n        ".join(_LINE.findall(f"{name}: {text}")) + "\n")
        target.__doc__ = _with_args(inspect.cleandoc(target.__doc__) + "\n", "".join(entries))
        if inspect.isclass(target):
            # Or help() would show the text of MONAI's class, with arguments that ours refuses.
            target.__init__.__doc__ = "The arguments are described above, with the class."
        return target

    return complete


def arguments_of(documented: Any) -> dict[str, str]:
    """Return the text of each entry under a docstring's ``Args:``, by name."""
    section = _ARGS.search(inspect.cleandoc(documented.__doc__ or "") + "\n")
    entries = _ENTRY.findall(section[1]) if section else []
    return {name: " ".join(text.split()) for name, text in entries}


def _declared(name: str) -> str:
    return OVERLAY_OPTIONS[name].keyword_help if name in OVERLAY_OPTIONS else ""


def _with_args(docstring: str, entries: str) -> str:
    """Return a docstring with these entries in place of its ``Args:``, or else at its end."""
    if section := _ARGS.search(docstring):
        return docstring[: section.start(1)] + entries + docstring[section.end(1) :]
    return f"{docstring}\nArgs:\n{entries}"
