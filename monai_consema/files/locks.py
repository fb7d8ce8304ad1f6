"""Locks that the system frees when their process ends, so that a killed run leaves none behind."""

from __future__ import annotations

import errno
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import filelock

from monai_consema.errors import OutputError, warn
from monai_consema.messages import Message

#: As network and cluster file systems answer.
_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)


@contextmanager
def locked(file: Path, seconds: float, busy: str) -> Iterator[None]:
    """``busy`` is the error if another process holds the lock for longer than that."""
    folder = file.parent
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(filelock.FileLock(file, timeout=seconds))
        except filelock.Timeout:
            raise OutputError(Message(folder, busy)) from None
        except (OSError, NotImplementedError) as error:
            if isinstance(error, OSError) and error.errno not in _UNSUPPORTED:
                raise OutputError(Message(folder, f"cannot be written: {error.strerror}")) from None
            warn(
                Message(folder, "its file system has no locks, so let only one process write to it")
            )
        yield
