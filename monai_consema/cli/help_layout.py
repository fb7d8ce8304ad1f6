"""Sorting a command's arguments into the sections of its ``--help``."""

from __future__ import annotations

import textwrap
from argparse import ArgumentParser, HelpFormatter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from monai_consema.options.declarations import OPTIONS, SECTIONS
from monai_consema.options.spec import Option

FIRST, RESULTS, RUNNING = "what most runs need", "other results", "running it"
EXPORTING = "with --export"


class Flags:
    """One command's arguments, by their section of ``--help``."""

    def __init__(self, first: Sequence[str]) -> None:
        """Begin with no arguments.

        ``first`` names the flags that follow the positional arguments, whatever their section.
        """
        self._first = first
        self._added: dict[str, tuple[str, tuple[str, ...], dict[str, Any]]] = {}
        #: What a section says before its flags.
        self.notes: dict[str, str] = {}

    def add(self, section: str, *names: str, **settings: Any) -> None:
        """Add an argument to a section, with the names and settings of ``add_argument``."""
        self._added[names[-1]] = section, names, settings

    def path(self, section: str, names: str, metavar: str, text: str, **settings: Any) -> None:
        """Add an argument that is a path. ``names`` is one text, as in "-o --output"."""
        self.add(section, *names.split(), type=Path, metavar=metavar, help=text, **settings)

    def options(self, *sections: str) -> None:
        """Add a flag for each declared option of these sections."""
        for option in OPTIONS.values():
            if option.spec.section in sections:
                self.add(option.spec.section, option.flag, **flag_settings(option))

    def reword(self, flag: str, text: str) -> None:
        """Replace the help of a flag that has been added."""
        _, _, settings = self._added[flag]
        settings["help"] = text

    def put_in(self, parser: ArgumentParser) -> None:
        """Add the arguments to a parser, with a group for each section."""
        groups = {
            title: parser.add_argument_group(title, self.notes.get(title))
            for title in (FIRST, *SECTIONS, RESULTS, EXPORTING, RUNNING)
        }
        positional = [name for name in self._added if not name.startswith("-")]
        first = [*positional, *self._first]
        for name in dict.fromkeys([*first, *self._added]):
            section, names, settings = self._added[name]
            groups[FIRST if name in first else section].add_argument(*names, **settings)


def flag_settings(option: Option) -> dict[str, Any]:
    """Return the keywords of ``add_argument`` for a declared option."""
    spec = option.spec
    if option.kind is bool:
        return {"action": "store_true", "help": option.flag_help}
    return {
        "type": spec.words or (str if option.kind is Any else option.kind),
        "action": "extend" if spec.adds_up else "store",
        "nargs": "+" if spec.words else None,
        "default": spec.default,
        "choices": spec.choices,
        "metavar": "NAME" if spec.choices else spec.metavar,
        "help": option.flag_help,
    }


class Formatter(HelpFormatter):
    """A formatter that never breaks a flag's name, and leaves indented examples as they are."""

    def _split_lines(self, text: str, width: int) -> list[str]:
        return textwrap.wrap(text, width, break_long_words=False, break_on_hyphens=False)

    def _fill_text(self, text: str, width: int, indent: str) -> str:
        lines = []
        for line in text.splitlines():
            is_prose = line and not line.startswith(" ")
            lines += self._split_lines(line, width - len(indent)) if is_prose else [line]
        return "\n".join(indent + line for line in lines)
