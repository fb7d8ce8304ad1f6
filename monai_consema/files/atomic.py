"""Writing files so that nothing is lost and no half file appears."""

from __future__ import annotations

import os
import shutil
import tempfile
import uuid
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from isal import isal_zlib

from monai_consema.errors import OutputError, warn
from monai_consema.messages import Message

_PARTIAL = ".consema-partial-"


def _partial_prefix(path: Path) -> str:
    """Return how the names of this file's hidden, unfinished copies start."""
    return f"{_PARTIAL}{zlib.crc32(os.fsencode(path.name)):08x}"


@contextmanager
def atomic_path(path: Path, suffix: str = "") -> Iterator[Path]:
    """Yield a hidden path to write to, which becomes ``path`` only if all goes well.

    The hidden path ends in ``suffix``, for writers that choose their format by it.
    """
    temporary = path.parent / f"{_partial_prefix(path)}-{uuid.uuid4().hex}{suffix}"
    try:
        if path.exists() and not path.is_file():
            raise OutputError(Message(path, "is a folder or a device, not a file"))
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        with suppress(OSError):
            shutil.copymode(path, temporary)
        temporary.replace(path)
    except OSError as error:
        raise OutputError(Message(path, f"cannot be written: {error.strerror or error}")) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """Yield a hidden folder to fill, which becomes ``path`` only if all goes well.

    An earlier folder is replaced. If it holds files that the new one lacks, it is kept beside it.
    """
    path, tag = path.resolve(), uuid.uuid4().hex[:8]
    temporary = path.with_name(f"{_PARTIAL}{tag}")
    earlier = path.with_name(f"{path.name}-replaced-{tag}")
    try:
        temporary.mkdir(parents=True)
        yield temporary
        if path.exists():
            path.replace(earlier)
        temporary.replace(path)
        if not _files_in(earlier) <= _files_in(path):
            warn(Message(path, f"held files that the new copy lacks. It is kept as {earlier.name}"))
        elif earlier.exists():
            shutil.rmtree(earlier)
    except OSError as error:
        raise OutputError(Message(path, f"cannot be written: {error}")) from None
    finally:
        shutil.rmtree(temporary, ignore_errors=True)


def _files_in(folder: Path) -> set[Path]:
    """Return the relative paths of all files in a folder and below it."""
    return {path.relative_to(folder) for path in folder.rglob("*") if not path.is_dir()}


def write_text(path: Path, text: str) -> None:
    """Write text atomically, as UTF-8, and with its line ends as they are."""
    with atomic_path(path) as temporary:
        temporary.write_bytes(text.encode(errors="backslashreplace"))


def remove_partial_files(outputs: Sequence[Path]) -> None:
    """Delete what a killed process left of these outputs, and of no others."""
    prefixes = {path.parent / _partial_prefix(path) for path in outputs}
    for folder in {path.parent for path in outputs}:
        for leftover in folder.glob(f"{_PARTIAL}*"):
            if folder / leftover.name.rpartition("-")[0] in prefixes:
                leftover.unlink(missing_ok=True)


def _file_id(path: Path) -> tuple[int, int] | None:
    """Return a file's device and inode, which all its links share, or None if it is not there."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


def check_outputs(
    outputs: Iterable[Path], inputs: Iterable[Path], *, overwrite: bool, other_way: str = ""
) -> None:
    """Refuse, before any work is done, to write over an input or another result.

    Also check that each output's folder can be written to. ``other_way`` is added to the advice to
    pass ``--overwrite``.
    """
    protected = {_file_id(path) for path in inputs}
    planned: set[str] = set()
    existing = []
    # Each folder that will be written to, with one output to name in an error.
    folders = {}
    for path in outputs:
        if (place := os.path.realpath(path)) in planned:
            raise OutputError(Message(path, "two results would be written to this one file"))
        planned.add(place)
        if (identity := _file_id(path)) is None:
            ancestor = next(parent for parent in path.absolute().parents if os.path.exists(parent))
            if not ancestor.is_dir():
                raise OutputError(Message(path, f"cannot be written, because {ancestor} is a file"))
            folders[ancestor] = path
        elif identity in protected:
            raise OutputError(Message(path, "is an input, and is never written over"))
        elif not path.is_file():
            raise OutputError(Message(path, "is a folder or a device, not a file"))
        else:
            existing.append(path)
            folders[path.parent] = path
    if existing and not overwrite:
        more = f" (and {len(existing) - 1} more)" if len(existing) > 1 else ""
        raise OutputError(
            f"{existing[0]}{more}: exists already. Pass --overwrite to replace it{other_way}"
        )
    for folder, path in folders.items():
        try:
            tempfile.TemporaryFile(prefix=_PARTIAL, dir=folder).close()
        except OSError as error:
            raise OutputError(Message(path, f"cannot be written: {error.strerror}")) from None


def belongs_to_run(path: Path, identity: str) -> bool:
    """Return whether a page or a document names this run near its start.

    Such a file was written by the run, and so may be made anew.
    """
    try:
        with path.open("rb") as file:
            return f'"{identity}"'.encode() in file.read(8000)
    except OSError:
        return False


def keep_as_hidden(path: Path) -> Path:
    """Rename a file to a hidden name beside it, and return its new path.

    This keeps a file that is about to be replaced, though nobody has allowed that.
    """
    return path.replace(path.with_name(f".changed-{checksum_of(path):08x}-{path.name}"))


def checksum_of(path: Path) -> int | None:
    """Return the CRC-32 of a file's content, or None if it cannot be read."""
    checksum = 0
    try:
        with path.open("rb") as file:
            while block := file.read(1 << 18):
                checksum = isal_zlib.crc32(block, checksum)
    except OSError:
        return None
    return checksum
