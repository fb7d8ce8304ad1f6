"""Opening a calibration's own log, for one run at a time."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.serialization import identity_of
from monai_consema.dataset.history.log_file import Log, read_log
from monai_consema.errors import OutputError
from monai_consema.files.locks import locked
from monai_consema.messages import Message
from monai_consema.text import printable

_WAIT_SECONDS = 2


def names_in_log(calibration: Calibration) -> list[str]:
    """Return the names of a calibration's labels and groups."""
    return [*calibration.labels, *calibration.groups]


@contextmanager
def open_log(
    path: str | os.PathLike[str] | None, calibration: Calibration, *, with_truths: bool
) -> Iterator[Log]:
    """Read the log or begin one, and lock it so that no other run can add to it meanwhile."""
    identity = identity_of(calibration)
    if path is None:
        yield Log(None, identity, with_truths)
        return
    # Behind any link, which would otherwise be replaced by a second log.
    file = Path(os.path.realpath(path))
    busy = f"another monitor is writing to {printable(file.name)}"
    with locked(file.with_name(f".{file.name}.lock"), _WAIT_SECONDS, busy):
        log = Log(file, identity, with_truths)
        if file.exists() and file.stat().st_size:
            log = read_log(file, names_in_log(calibration))
        if log.calibration != identity:
            raise OutputError(Message(file, "is the log of another calibration. Begin a new one"))
        if log.with_truths != with_truths:
            kind = "with" if log.with_truths else "without"
            raise OutputError(Message(file, f"is a log {kind} truths. Keep one of each kind"))
        yield log
