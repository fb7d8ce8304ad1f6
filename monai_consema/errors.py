"""The package's errors and its one warning category."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar


class ConsemaError(ValueError):
    """Base class of every error that bad input raises."""


class SettingsError(ConsemaError):
    """An option has a value, or options have a combination, that cannot be used."""


class MaskError(ConsemaError):
    """A file or an array cannot be read as a mask."""


class GridError(ConsemaError):
    """Shapes, spacings or dimensions do not fit each other."""


class TooFewCasesError(ConsemaError):
    """There are too few cases for the promise."""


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
        head = f"{counted(len(problems), 'case')} cannot be used:"
        return cls("\n".join([head, *(f"  {problem}" for problem in problems), advice]).rstrip())


class ConsemaWarning(UserWarning):
    """Category of every warning that the package gives."""


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


def warn(message: str) -> None:
    collected = _collected.get()
    if collected is None:
        warnings.warn(message, ConsemaWarning, stacklevel=3)
    elif message not in collected:
        collected.append(message)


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
def blaming(source: object) -> Iterator[None]:
    """Put the name of a file or case in front of any of our errors raised inside."""
    try:
        yield
    except ConsemaError as error:
        if str(error).startswith(f"{source}: "):
            raise
        raise type(error)(f"{source}: {error}") from error.__cause__


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
