"""One case's work, with its warnings and its error carried back from wherever it ran."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from monai_consema.errors import ConsemaError, collecting_warnings

T = TypeVar("T")


@dataclass
class Attempt(Generic[T]):
    value: T | None = None
    problem: str | None = None
    warnings: list[str] = field(default_factory=list)


def attempt(task: Callable[[Any], T], item: Any) -> Attempt[T]:
    result: Attempt[T] = Attempt()
    with collecting_warnings() as result.warnings:
        try:
            result.value = task(item)
        except ConsemaError as error:
            result.problem = str(error)
        except MemoryError:
            result.problem = "there is not enough memory for it; try fewer --workers"
    return result
