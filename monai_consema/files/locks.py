"""Locks that the system frees when their process ends, so that a killed run leaves none behind."""

from __future__ import annotations

import errno
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import filelock

from monai_consema.errors import OutputError, warn
from monai_consema.messages import Message

#: The errors by which network and cluster file systems say that they have no locks.
_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)


@contextmanager
def locked(file: Path, seconds: float, busy: str) -> Iterator[None]:
    """Hold a lock on ``file``, waiting up to ``seconds`` for it.

    ``busy`` is the error's text if another process holds it for longer. On a file system without
    locks, warn and go on.
    """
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
