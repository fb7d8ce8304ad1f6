"""Other networks' masks of the same cases, in folders of their own."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from monai_consema.errors import CaseError, named
from monai_consema.io.cases.table import CaseTable, paths_of
from monai_consema.io.finding.folder_index import FolderIndex


class MemberFolders:
    def __init__(self, folders: Iterable[str | os.PathLike[str]]) -> None:
        self._folders = [FolderIndex(Path(folder)) for folder in folders]

    @property
    def files(self) -> list[Path]:
        return [file for folder in self._folders for file in folder.files]

    def of(self, pred: str | Path, name: str | None = None) -> tuple[Any, ...]:
        members = tuple(folder.match(pred, name=name).source for folder in self._folders)
        check_distinct(pred, members)
        return members


def check_distinct(pred: Any, members: Sequence[Any], truth: Any = None) -> None:
    """A mask that is given twice adds nothing, and hides how much the networks disagree."""
    files = [os.path.abspath(paths[0]) for paths in map(paths_of, (pred, *members)) if paths]
    if twice := [file for file, count in Counter(files).items() if count > 1]:
        raise CaseError(
            f"{twice[0]}: is given twice. Members are other networks' masks than the prediction"
        )
    if truth is not None and any(member is truth for member in members):
        raise CaseError("the truth cannot be a member too")
    truths = {os.path.realpath(path) for path in paths_of(truth)}
    for path in (path for member in members for path in paths_of(member)):
        if os.path.realpath(path) in truths:
            raise CaseError(f"{path}: is the truth, and cannot be a member too")


def with_members(listed: CaseTable, folders: MemberFolders) -> CaseTable:
    result = replace(
        listed, cases=[], problems=[*listed.problems], inputs=[*listed.inputs, *folders.files]
    )
    for case in listed.cases:
        try:
            members = (*case.members, *folders.of(paths_of(case.pred)[0], case.id.name))
            check_distinct(case.pred, members, case.truth)
            result.cases.append(replace(case, members=members))
        except CaseError as error:
            result.problems.append(named(str(error), case.id.name))
    return result
