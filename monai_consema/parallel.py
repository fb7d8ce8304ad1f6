"""Running a task for each case: in this process, in a pool of processes, or on a Dask cluster."""

from __future__ import annotations

import math
import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Generic, TypeVar

from tqdm import tqdm

from monai_consema.dataset.manifest import ManifestRow
from monai_consema.errors import (
    ConsemaError,
    SettingsError,
    collecting_warnings,
    message_of,
    warn,
    warn_briefly,
)
from monai_consema.messages import with_source

T = TypeVar("T")


@dataclass
class Attempt(Generic[T]):
    """The outcome of one task: its value or its problem, and the warnings that it gave."""

    value: T | None = None
    problem: str | None = None
    warnings: list[str] = field(default_factory=list)


def attempt(task: Callable[[Any], T], item: Any) -> Attempt[T]:
    """Run a task, and return bad input or a lack of memory as a problem instead of raising it."""
    result: Attempt[T] = Attempt()
    with collecting_warnings() as result.warnings:
        try:
            result.value = task(item)
        except ConsemaError as error:
            result.problem = message_of(error)
        except MemoryError:
            result.problem = "there is not enough memory for it; try fewer --workers"
    return result


#: Each item's index and outcome, in the order in which they finish.
Attempts = Generator[tuple[int, Attempt[Any]], None, None]

_DIED = "its worker was killed each time, most likely for lack of memory; try fewer --workers"


class _Bar(tqdm):  # type: ignore[type-arg]
    """A progress bar without a monitor thread, so that the process stays safe to fork."""

    monitor_interval = 0


def usable_cores() -> int:
    """Return the number of cores that this process may run on, within a container's quota."""
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cores = available or 1
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        allowed = math.ceil(int(quota) / int(period))
    except (OSError, ValueError):  # no control group, or the quota "max"
        return cores
    return max(min(cores, allowed), 1)


def _most_workers() -> int:
    """Return the most workers that a pool can have. Windows cannot wait on more than 61."""
    return 61 if sys.platform == "win32" else sys.maxsize


@dataclass(frozen=True)
class Executor:
    """Where tasks run: on the Dask cluster at ``scheduler``, or else on ``workers`` processes.

    With one worker, they run in this process.
    """

    workers: int = 1
    scheduler: str | None = None
    progress: bool = False

    def run(
        self,
        title: str,
        task: Callable[[Any], T],
        cases: Sequence[ManifestRow],
        *,
        items: Sequence[Any] | None = None,
        on_success: Callable[[T], None] | None = None,
    ) -> tuple[list[T], list[str]]:
        """Run ``task`` on each case, or on its item, and return the values and the problems.

        Both are in case order, and values of None are left out. ``on_success`` gets each value
        as it arrives. The tasks' warnings are given together at the end.
        """
        work = cases if items is None else items
        call = partial(attempt, task)
        if self.scheduler:
            results = _on_cluster(call, work, self.scheduler)
        elif self.workers > 1 and len(work) > 1:
            results = _in_processes(call, work, min(self.workers, len(work), _most_workers()))
        else:
            results = ((index, call(item)) for index, item in enumerate(work))
        done: dict[int, Attempt[T]] = {}
        # A log file gets a line now and then, a terminal a moving bar.
        interval = 0.1 if sys.stderr.isatty() else 30
        bar = _Bar(
            desc=title,
            total=len(work),
            unit="case",
            disable=not self.progress,
            mininterval=interval,
        )
        with bar, closing(results):
            for index, result in results:
                done[index] = result
                if on_success and result.value is not None:
                    on_success(result.value)
                bar.update()

        values, problems, warnings = [], [], []
        for index, result in sorted(done.items()):
            warnings += result.warnings
            if result.problem is not None:
                problems.append(with_source(result.problem, cases[index].id.name))
            elif result.value is not None:
                values.append(result.value)
        warn_briefly(warnings)
        return values, problems


def _start_worker() -> None:
    """Make a worker process leave Ctrl-C to its parent, and end when its parent does."""
    # Ctrl-C reaches the whole process group; the parent decides what happens.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)

    def leave_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()


def _in_processes(call: Callable[[Any], Attempt[T]], work: Sequence[Any], workers: int) -> Attempts:
    """Yield the outcomes from a pool of processes, which is started anew if a worker dies."""
    waiting = deque(range(len(work)))
    while waiting:
        lost = yield from _until_broken(call, work, waiting, workers)
        # Any case under way may have been the cause, so each gets one more try, alone.
        for index in lost:
            lost_again = yield from _until_broken(call, work, deque([index]), 1)
            if lost_again:
                yield index, Attempt(problem=_DIED)


def _until_broken(
    call: Callable[[Any], Attempt[T]], work: Sequence[Any], waiting: deque[int], workers: int
) -> Generator[tuple[int, Attempt[T]], None, list[int]]:
    """Work through ``waiting``. If a worker dies, return the cases that were under way."""
    # Forking saves each worker's imports, but is safe only on Linux and without other threads.
    can_fork = sys.platform == "linux" and threading.active_count() == 1
    context = multiprocessing.get_context("fork" if can_fork else "spawn")
    earlier_children = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(workers, context, initializer=_start_worker)
    running: dict[Future[Attempt[T]], int] = {}
    try:
        while waiting or running:
            while waiting and len(running) < 2 * workers:
                future = pool.submit(call, work[waiting[0]])
                running[future] = waiting.popleft()
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                result = future.result()
                yield running.pop(future), result
    except BrokenProcessPool:
        return sorted(running.values())
    finally:
        # A case may take minutes, and an interrupted run does not wait for it.
        if running:
            for worker in set(multiprocessing.active_children()) - earlier_children:
                worker.kill()
        pool.shutdown(cancel_futures=True)
    return []


def _on_cluster(call: Callable[[Any], Attempt[T]], work: Sequence[Any], address: str) -> Attempts:
    """Yield the outcomes from the Dask cluster whose scheduler is at ``address``."""
    try:
        import distributed
    except ImportError:
        raise SettingsError(
            "--scheduler needs Dask: install the extra 'dask', or run pip install "
            "'dask[distributed]'"
        ) from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SettingsError(f"cannot reach the Dask scheduler at {address}: {error}") from None
    with client:
        if not client.nthreads():
            warn(f"the scheduler at {address} has no workers yet; waiting for one (dask worker)")
        futures = {client.submit(call, item, pure=False): index for index, item in enumerate(work)}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                result = future.result()
            except distributed.KilledWorker:
                result = Attempt(problem=_DIED)
            yield futures.pop(future), result
            future.release()
