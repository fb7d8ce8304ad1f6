"""The package's errors and its one warning category."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from monai_consema.messages import Message, printable_message, summarise_by_cause, with_source
from monai_consema.text import pluralize, printable_lines


class ConsemaError(ValueError):
    """The error for any bad input, with a message that says what to do.

    Example:
        >>> from monai_consema import ConsemaError, conformal_quantile
        >>> try:
        ...     conformal_quantile([1, 2, 3], alpha=0.1)
        ... except ConsemaError:
        ...     print("too few cases")
        too few cases
    """

    def __str__(self) -> str:
        return printable_lines(super().__str__())


class SettingsError(ConsemaError):
    """An option has a value, or options have a combination, that cannot be used."""


class MaskError(ConsemaError):
    """A file or an array cannot be read as a mask."""


class ScanError(MaskError):
    """A file or an array holds intensities, where a mask is expected."""


class GridError(ConsemaError):
    """Shapes, spacings or dimensions do not fit each other."""


class TooFewCasesError(ConsemaError):
    """There are too few cases for the guarantee."""


class NoFiniteMarginError(ConsemaError):
    """No margin, however large, gives the guarantee."""


class CalibrationFileError(ConsemaError):
    """A calibration file is missing, damaged or too new."""


class OutputError(ConsemaError):
    """A result cannot be written, or writing it would destroy something."""


class BundleError(ConsemaError):
    """A bundle cannot be made conformal, or no longer matches its calibration."""


class CaseError(ConsemaError):
    """Cases could not be found, paired or read."""

    @classmethod
    def listing(cls, problems: Sequence[str], advice: str = "") -> CaseError:
        """Return one error that lists the problems of many cases, grouped by cause."""
        head = f"{pluralize(len(problems), 'case')} cannot be used:"
        return cls("\n".join([head, *summarise_by_cause(problems), advice]).rstrip())


class UnmatchedError(CaseError):
    """A file has no partner in a folder."""


class ConsemaWarning(UserWarning):
    """The category of all our warnings. Many say that a guarantee is at risk.

    Example:
        To make them errors:

        >>> import warnings
        >>> from monai_consema import ConsemaWarning
        >>> warnings.simplefilter("error", ConsemaWarning)
    """


#: The lists of the innermost ``collecting_warnings`` and ``noting_warnings``, if there are any.
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)
_noted: ContextVar[list[str] | None] = ContextVar("noted", default=None)


def warn(message: str) -> None:
    """Give a ``ConsemaWarning``, or hold it back inside ``collecting_warnings``."""
    message = printable_message(message)
    collected = _collected.get()
    if collected is not None:
        if message not in collected:
            collected.append(message)
        return
    noted = _noted.get()
    if noted is not None and message not in noted:
        noted.append(message)
    warnings.warn(message, ConsemaWarning, stacklevel=3)


class WarnOnce:
    """A ``warn`` that gives each warning only once, for an object that sees case after case."""

    def __init__(self) -> None:
        self._given: set[str] = set()

    def __call__(self, message: str) -> None:
        if message not in self._given:
            # Noted afterwards, so that a warning that is made an error stops every case.
            warn(message)
            self._given.add(message)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Hold our warnings back in a list. Unlike ``catch_warnings``, this is safe in threads."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """List our warnings while they are given as usual, for a report to repeat them."""
    messages: list[str] = []
    token = _noted.set(messages)
    try:
        yield messages
    finally:
        _noted.reset(token)


def message_of(error: ConsemaError) -> str:
    """Return an error's text. Unlike ``str(error)``, it still knows its file or case."""
    if error.args and isinstance(error.args[0], Message):
        return printable_message(error.args[0])
    return str(error)


@contextmanager
def error_context(source: object) -> Iterator[None]:
    """Put the name of a file or case in front of any of our errors raised inside."""
    try:
        yield
    except ConsemaError as error:
        raise type(error)(with_source(message_of(error), source)) from error.__cause__


def warn_briefly(messages: Sequence[str]) -> None:
    """Give warnings about many cases, grouped by cause, without a line for each."""
    for line in summarise_by_cause(list(dict.fromkeys(messages))):
        warn(line.strip())
