"""Listing a folder, without its hidden files."""

from __future__ import annotations

from pathlib import Path

from monai_consema.errors import CaseError
from monai_consema.messages import Message


def list_folder(folder: Path) -> list[Path]:
    """Return a folder's sorted entries, without hidden ones or a Mac archive's ``__MACOSX``."""
    try:
        entries = sorted(folder.iterdir())
    except OSError as error:
        cause = f"cannot be listed: {error.strerror}" if folder.exists() else "does not exist"
        raise CaseError(Message(folder, cause)) from None
    return [entry for entry in entries if entry.name[0] != "." and entry.name != "__MACOSX"]
