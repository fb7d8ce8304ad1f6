"""What comes with a prediction in a sample: other networks' masks, its doubt and its group."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from monai_consema.calibration.options import parse_option
from monai_consema.errors import CaseError, SettingsError, UnmatchedError, blaming
from monai_consema.io.cases.table import paths_of
from monai_consema.io.cases.tensor_metadata import file_name_of
from monai_consema.io.finding.case_table import CaseColumns
from monai_consema.io.finding.identity import doubt_value, key_text
from monai_consema.io.finding.members import MemberFolders
from monai_consema.io.finding.path_words import case_name_of


def member_mask_key(key: Hashable) -> str:
    """Where ``ConformalMembersd`` puts the mask that it makes of a network's output."""
    return f"conformal_member_{key}"


class Members:
    """Each name is a key of the sample, or else a folder of files that are named as the image."""

    def __init__(self, names: Any) -> None:
        self.names = parse_option("members", names) or ()
        if len(set(self.names)) < len(self.names):
            raise SettingsError(f"members names one twice: {self.names}")
        self._folders: dict[Hashable, MemberFolders] = {}

    def of(self, look_up: Callable[[Hashable], Any], pred: Any, file: str | None) -> list[Any]:
        """Masks and paths. ``look_up`` gives None for a key that the sample lacks."""
        found = []
        for name in self.names:
            prepared = look_up(member_mask_key(name))
            member = look_up(name) if prepared is None else prepared
            if member is pred:
                raise SettingsError(
                    f"the member {name!r} is the prediction itself: name only the other networks' "
                    "masks"
                )
            found.append(self._in_folder(name, file) if member is None else member)
        return found

    def _in_folder(self, name: Any, file: str | None) -> Any:
        if not (paths_of(name) and os.path.isdir(name)):
            raise SettingsError(f"the member {name!r} is neither a key of the sample nor a folder")
        if file is None:
            raise CaseError(
                f"the prediction has no file name by which to find its member in {name}"
            )
        if name not in self._folders:
            self._folders[name] = MemberFolders([name])
        try:
            return self._folders[name].of(file)[0]
        except UnmatchedError as error:
            # Not to be taken for a case without a truth, which may be passed over.
            raise CaseError(str(error)) from None


@dataclass(frozen=True)
class Companions:
    group: str | None = None
    #: Channel-first masks, or files.
    members: Sequence[Any] = ()
    doubt: float | None = None


class CompanionKeys:
    """Where a dictionary transform finds them: in the sample, or in the table ``cases``."""

    def __init__(
        self, members: Any, doubt: Hashable | None, group_key: Hashable | None, cases: Any = None
    ) -> None:
        self.members, self.cases = Members(members), parse_option("cases", cases)
        self.doubt, self.group_key = (
            parse_option("doubt", doubt),
            parse_option("group_key", group_key),
        )

    @cached_property
    def _table(self) -> CaseColumns:
        return CaseColumns(
            Path(self.cases), (str(key) for key in (self.doubt, self.group_key) if key is not None)
        )

    def of(self, data: Mapping[Hashable, Any], pred: Any) -> Companions:
        file = file_name_of(pred)

        def value(key: Hashable) -> Any:
            return (
                data.get(key)
                if self.cases is None
                else self._table.cell(case_name_of(file or "prediction"), str(key))
            )

        group = (
            None
            if self.group_key is None
            else key_text(f"group (the key {self.group_key!r})", value(self.group_key))
        )
        with blaming(f"the key {self.doubt!r}"):
            doubt = None if self.doubt is None else doubt_value(value(self.doubt))
        return Companions(group, self.members.of(data.get, pred, file), doubt)
