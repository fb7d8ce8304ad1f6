"""Timing, and one line of the table."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")
Clock = Callable[[], float]


@dataclass(frozen=True)
class Line:
    work: str
    ours: str
    peer: str
    result: str = ""
    target: str = ""
    met: bool | None = None

    def __str__(self) -> str:
        verdict = {True: "met", False: "**missed**", None: ""}[self.met]
        cells = self.work, self.ours, self.peer, self.result, self.target, verdict
        return f"| {' | '.join(cells)} |"


def best_of(
    repeats: int, work: Callable[[], T], clock: Clock = time.perf_counter
) -> tuple[float, T]:
    """The shortest time in seconds, and the result."""
    times = []
    for _ in range(repeats):
        start = clock()
        result = work()
        times.append(clock() - start)
    return min(times), result


def best_in_turns(
    repeats: int, works: Sequence[Callable[[], object]], clock: Clock = time.perf_counter
) -> list[float]:
    """They take turns, so that a busy spell of the machine slows them alike."""
    rounds = [[best_of(1, work, clock)[0] for work in works] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def duration(seconds: float) -> str:
    return f"{seconds * 1000:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def faster(work: str, ours: float, peer: str, theirs: float, factor: float | None = None) -> Line:
    ratio = f"{theirs / ours:,.1f}x faster" if ours <= theirs else f"{ours / theirs:.1f}x slower"
    cells = work, duration(ours), f"{peer}: {duration(theirs)}", ratio
    return Line(*cells, f"≥ {factor:g}x", theirs / ours >= factor) if factor else Line(*cells)


def within(work: str, ours: float, peer: str, theirs: float, factor: float) -> Line:
    ratio = ours / theirs
    peer = f"{peer}: {duration(theirs)}"
    return Line(
        work, duration(ours), peer, f"{ratio:.2f}x its time", f"≤ {factor:g}x", ratio <= factor
    )


def require_equal(equal: object, what: str) -> None:
    if not equal:
        raise SystemExit(f"results differ: {what}")
