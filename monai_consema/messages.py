"""Messages about a file or a case, and listing many of them briefly."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence

from monai_consema.text import abbreviate, printable, printable_lines

#: Lower-case words on their own, so no paths, numbers or names of structures.
_PLAIN_WORD = re.compile(r"(?<!\S)[a-z]+(?![^\s,])")


class Message(str):
    """The text "source: cause", which keeps its two parts.

    Errors, warnings and problems about a file or a case are made of it, so that nothing has to
    search their text for the name.

    Example:
        >>> message = Message("case_7.nii", "is empty")
        >>> print(message)
        case_7.nii: is empty
        >>> message.source
        'case_7.nii'
    """

    #: What it is about. That may be a message itself, as in ``Message("cases.csv", "line 3")``.
    source: str
    cause: str

    def __new__(cls, source: object, cause: object) -> Message:
        message = super().__new__(cls, f"{source}: {cause}")
        message.source = source if isinstance(source, Message) else str(source)
        message.cause = str(cause)
        return message

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        # For pickle: messages come back from worker processes.
        return self.source, self.cause


def source_and_cause(message: str) -> tuple[str, str]:
    """Return the file or case that a message is about, and all the rest of it.

    Plain text counts as its own source, without a cause.
    """
    if not isinstance(message, Message):
        return message, ""
    source, place = source_and_cause(message.source)
    return source, f"{place}: {message.cause}" if place else message.cause


def with_source(message: str, source: object) -> str:
    """Return the message as one about ``source``, which is not named twice."""
    if isinstance(message, Message):
        outermost, _ = source_and_cause(message)
        if str(source) in (message.source, outermost):
            return message
    return Message(source, message)


def extended(message: str, more: str) -> str:
    """Return the message with ``more`` at its end, and with the same source."""
    if isinstance(message, Message):
        return Message(message.source, message.cause + more)
    return message + more


def printable_message(message: str) -> str:
    """Return the message with its control characters spelled out, and with the same source."""
    if isinstance(message, Message):
        return Message(printable_message(message.source), printable_lines(message.cause))
    return printable_lines(message)


def summarise_by_cause(messages: Sequence[str]) -> list[str]:
    """Return indented lines that show a few messages of each cause, and only name the others.

    Causes count as the same if their first six plain words are. So "has the shape (3, 4)" and
    "has the shape (5, 6)" are one cause.
    """
    by_cause = defaultdict(list)
    for message in messages:
        _, cause = source_and_cause(message)
        by_cause[tuple(_PLAIN_WORD.findall(cause)[:6])].append(message)
    lines: list[str] = []
    for alike in by_cause.values():
        # A line that only counts the rest is not worth it for one message.
        shown = 3 if len(alike) > 4 else 4
        lines += map(printable_lines, alike[:shown])
        if rest := alike[shown:]:
            names = dict.fromkeys(map(_short_source, rest))
            lines.append(f"and {len(rest)} more for the same cause: {abbreviate(names, 12)}")
    return [f"  {line}" for line in lines]


def _short_source(message: str) -> str:
    """Return what a message is about, without any folders."""
    source, _ = source_and_cause(message)
    return re.split(r"[/\\]", printable(source))[-1]
