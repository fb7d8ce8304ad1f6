"""Running a command, and turning its warnings, errors and interruption into plain text."""

from __future__ import annotations

import gc
import importlib
import io
import os
import signal
import sys
import threading
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from monai_consema.cli.arguments import parse
from monai_consema.errors import ConsemaError, ConsemaWarning

BAD_INPUT, INTERRUPTED = 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a ``monai-consema`` command in this process.

    Example:
        >>> from monai_consema.cli import main
        >>> main(["apply", "absent.json", "new/pred", "-o", "new/grown"])
        2

    Args:
        argv: the words after ``monai-consema``. By default, this program's.

    Returns:
        The exit code, which is 0 for success, 2 for bad input, 3 for an alarm
        of ``monitor``, and 130 after an interruption.

    Raises:
        SystemExit: after ``--help``, or if the words are no valid command.
    """
    args = parse(sys.argv[1:] if argv is None else [str(argument) for argument in argv])
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    code = 0
    try:
        with _plain_warnings(), _termination_as_interrupt():
            code = command(args.command, owns_process=argv is None)(args) or 0
            sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ConsemaError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        hint = " Finish it with --resume." if args.command == "apply" else ""
        print(f"Interrupted.{hint}", file=sys.stderr)
        return INTERRUPTED
    return code


def command(name: str, *, owns_process: bool) -> Callable[[Namespace], int | None]:
    """Import a command's module, and return the function that runs it.

    The import is late, so that --help is instant, and a command loads only what it needs. The
    garbage collector is touched only with ``owns_process``.
    """
    # Imports make many objects and no garbage. So none is sought among them, even at exit.
    if owns_process:
        gc.disable()
    module = importlib.import_module(f"{__package__}.{name}")
    if owns_process:
        gc.freeze()
        gc.enable()
    return getattr(module, f"run_{name}")  # type: ignore[no-any-return]


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Print each distinct warning once, as "warning: ...", without its file and line."""
    shown: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", ConsemaWarning)
        warnings.showwarning = show
        yield


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """Turn SIGTERM into KeyboardInterrupt, so that a scheduler's stop is cleaned up like Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
