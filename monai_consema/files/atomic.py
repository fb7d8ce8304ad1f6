"""Writing files so that nothing is lost and no half file appears."""

from __future__ import annotations

import os
import shutil
import tempfile
import uuid
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial, reduce
from pathlib import Path

from isal import isal_zlib

from monai_consema.errors import OutputError, warn
from monai_consema.messages import Message

_PARTIAL = ".consema-partial-"


def _prefix(path: Path) -> str:
    return f"{_PARTIAL}{zlib.crc32(os.fsencode(path.name)):08x}"


@contextmanager
def atomic_path(path: Path, suffix: str = "") -> Iterator[Path]:
    """Yield a hidden path to write to, which becomes ``path`` only if all goes well.

    The hidden path ends in ``suffix``, for writers that choose their format by it.
    """
    temporary = path.parent / f"{_prefix(path)}-{uuid.uuid4().hex}{suffix}"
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
    return {path.relative_to(folder) for path in folder.rglob("*") if not path.is_dir()}


def write_text(path: Path, text: str) -> None:
    with atomic_path(path) as temporary:
        temporary.write_bytes(text.encode(errors="backslashreplace"))


def remove_partial_files(outputs: Sequence[Path]) -> None:
    """Clear up after a process that was killed while it wrote one of these, and no others."""
    ours = {path.parent / _prefix(path) for path in outputs}
    for folder in {path.parent for path in outputs}:
        for leftover in folder.glob(f"{_PARTIAL}*"):
            if folder / leftover.name.rpartition("-")[0] in ours:
                leftover.unlink(missing_ok=True)


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


def check_outputs(
    outputs: Iterable[Path], inputs: Iterable[Path], *, overwrite: bool, other_way: str = ""
) -> None:
    """Refuse, before any work is done, to write over an input or another result."""
    protected = {_identity(path) for path in inputs}
    planned: set[str] = set()
    existing, folders = [], {}
    for path in outputs:
        if (place := os.path.realpath(path)) in planned:
            raise OutputError(Message(path, "two results would be written to this one file"))
        planned.add(place)
        if (identity := _identity(path)) is None:
            blocker = next(parent for parent in path.absolute().parents if os.path.exists(parent))
            if not blocker.is_dir():
                raise OutputError(Message(path, f"cannot be written, because {blocker} is a file"))
            folders[blocker] = path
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


def opens_with(path: Path, identity: str) -> bool:
    """Whether a page or a document names this run near its start, and so may be made anew."""
    try:
        with path.open("rb") as file:
            return f'"{identity}"'.encode() in file.read(8000)
    except OSError:
        return False


def set_aside(path: Path) -> Path:
    """Hides a file that would be replaced, though nobody has allowed that."""
    return path.replace(path.with_name(f".changed-{checksum_of(path):08x}-{path.name}"))


def checksum_of(path: Path) -> int | None:
    try:
        with path.open("rb") as file:
            blocks = iter(partial(file.read, 1 << 18), b"")
            return reduce(lambda checksum, block: isal_zlib.crc32(block, checksum), blocks, 0)
    except OSError:
        return None
