"""Looking up the file in a folder that belongs to the same case as a file elsewhere."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from pathlib import Path

from monai_consema.errors import CaseError, UnmatchedError
from monai_consema.io.finding.folders import listing
from monai_consema.io.finding.layouts import Found, Layout
from monai_consema.io.finding.path_words import CaseKey, case_key, key_of, role_of
from monai_consema.io.finding.sifting import all_files
from monai_consema.io.finding.vocabulary import MODALITIES
from monai_consema.io.formats import ending_of, stem_of


class FolderIndex:
    def __init__(self, root: Path, *, scans: bool = False) -> None:
        """``scans``: the folder's scans are wanted, and not its masks."""
        self.root, self._scans = root, scans
        if scans and root.is_dir():
            paths = [path for path in all_files(root).masks if ending_of(path.name) != ".dcm"]
            self.files = [root / path for path in paths]
            wanted = [path for path in paths if role_of(path)[0] != "mask"] or paths
            by_folder = len(wanted) > 1 and len({stem_of(path.name) for path in wanted}) == 1
            self.cases = [Found(root / p, "", _scan_key(p, by_folder), "") for p in wanted]
        else:
            layout = Layout(root)
            self.files, self.cases = layout.files, layout.cases()
        self._exact: dict[str, list[Found]] = defaultdict(list)
        self._rough: dict[str, list[Found]] = defaultdict(list)
        for file in self.cases:
            self._exact[file.place.key[-1]].append(file)
            self._rough[file.place.rough[-1]].append(file)

    def match(self, other: str | Path, *, name: str | None = None) -> Found:
        """By the file's own name, then its folder's, then the case's ``name``."""
        relative = Path(*Path(os.path.abspath(other)).parts[1:])
        own, folder = key_of(relative), key_of(relative, by_folder=True)
        literal = case_key((*relative.parent.parts, stem_of(relative.name)))
        choices = [
            *(
                (key, self._exact)
                for key in (literal, own.key, folder.key, case_key([name] if name else []))
            ),
            (own.rough, self._rough),
        ]
        for key, known in choices:
            named = [f for f in known.get(key[-1], []) if f.place.agrees_with(own)] if key else []
            same_place = [file for file in named if key[-len(file.place.key) :] == file.place.key]
            candidates = same_place or named
            # Any of a case's modalities shows its grid.
            if len(candidates) == 1 or (
                self._scans and len({f.place.key for f in candidates}) == 1
            ):
                return candidates[0]
            if candidates:
                raise CaseError(f"{other}: is ambiguous: it matches {listing(candidates)}")
        raise UnmatchedError(f"{other}: is unmatched: no file of its name in {self.root}")


def _scan_key(path: Path, by_folder: bool) -> CaseKey:
    modality = re.fullmatch(MODALITIES, stem_of(path.name), re.IGNORECASE)
    return key_of(path, by_folder=by_folder or bool(modality))
