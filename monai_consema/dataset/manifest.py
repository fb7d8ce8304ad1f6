"""The table of cases. Folders, patterns, CSV files, pairs and samples all give its rows."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from monai_consema.data.label_matching import Titles
from monai_consema.data.raw_image import RawImage
from monai_consema.data.read_options import ReadPlan
from monai_consema.errors import CaseError, ConsemaError, warn
from monai_consema.formats.dicom.series import Series
from monai_consema.messages import summarise_by_cause, with_source
from monai_consema.text import pluralize


@dataclass(frozen=True)
class CaseId:
    """Which case this is. Only the names of its group and fold enter a calibration file."""

    name: str
    #: Equal for two sightings of one case; None where that cannot be told.
    source: str | None = None
    subject: str | None = field(default=None, compare=False)
    group: str | None = None
    #: Of the cross-validation: the one whose model predicted it.
    fold: str | None = field(default=None, compare=False)
    #: The files that its sides are read from, behind any links.
    files: tuple[str, ...] = field(default=(), compare=False)
    #: Each side's paths, where it is left to their names to say whether it is independent.
    telling_paths: tuple[tuple[str, ...], ...] = field(default=(), compare=False)
    #: As its files' headers state it.
    patient: str | None = field(default=None, compare=False)
    #: What its files' names say.
    named_subject: str | None = field(default=None, compare=False)
    named_structure: str | None = field(default=None, compare=False)
    #: The user has listed it in a table, so its files' names give cause only for warnings.
    listed: bool = field(default=False, compare=False)
    #: The names of its sides, where each has a word that the other lacks.
    unlike_names: str | None = field(default=None, compare=False)


#: What becomes of an objection that the words in a file's name raise.
FileNames = Literal["refuse", "warn", "ignore"]
Scan = Path | Series


@dataclass(frozen=True)
class StructureFiles:
    """A side with a file for each structure. Files without a name add up to one mask."""

    files: tuple[tuple[str | None, Path], ...]

    def __str__(self) -> str:
        return os.path.commonpath([path for _, path in self.files])


@dataclass(frozen=True, eq=False)
class ChannelFirst:
    """A side in memory that has a channel axis, as in MONAI, even if it is a plain array."""

    data: Any
    name: str
    #: The readers, of "itk" and "pil", that are known to reverse a file's axes.
    reversing: Collection[str] = ()


def unwrapped(side: Any) -> Any:
    """Return the array or tensor of a ``ChannelFirst``, and any other side as it is."""
    return side.data if isinstance(side, ChannelFirst) else side


def paths_of(side: Any) -> list[Path]:
    if isinstance(side, StructureFiles):
        return [path for _, path in side.files]
    return [Path(side)] if isinstance(side, str | os.PathLike) else []


@dataclass(frozen=True)
class ManifestRow:
    """A case that is yet to be read. Each side is a path, ``StructureFiles``, or in memory."""

    id: CaseId
    pred: Any = None
    truth: Any = None
    #: Its scan, where the whole grid or the series is needed.
    image: Scan | None = None
    #: Its scans of further modalities.
    more_images: tuple[Scan, ...] = ()
    #: Other networks' masks of it.
    members: tuple[Any, ...] = ()
    #: The key of its prediction is also that of a member.
    is_own_member: bool = False
    doubt: float | None = None
    #: The values of a pattern's fields, or of a table's columns.
    fields: Mapping[str, str] = field(default_factory=dict)
    file_names: FileNames = "refuse"
    #: Why it cannot be used.
    problem: str | None = None
    #: It is a prediction that lacks its truth.
    unlabelled: bool = False

    @property
    def scans(self) -> tuple[Scan, ...]:
        return (self.image, *self.more_images) if self.image else ()

    @property
    def origin(self) -> str:
        """What an error about the prediction should name."""
        return str(self.pred) if paths_of(self.pred) else self.id.name


@dataclass
class Manifest:
    rows: list[ManifestRow]
    #: Every file that was seen, so that none is written over.
    inputs: list[Path] = field(default_factory=list)
    #: The masks of each side, where it is a folder that a pattern may be needed for.
    folders: list[list[Path]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    #: The cases of the folds that were not chosen.
    other_folds: list[CaseId] = field(default_factory=list)
    #: From the survey: the user's reading, completed by what the files state.
    plan: ReadPlan = field(default_factory=ReadPlan)
    titles: Titles = field(default_factory=dict)
    headers: dict[CaseId, list[RawImage | None]] = field(default_factory=dict)

    @property
    def cases(self) -> list[ManifestRow]:
        return [row for row in self.rows if not (row.problem or row.unlabelled)]

    @property
    def problems(self) -> list[str]:
        return [row.problem for row in self.rows if row.problem]

    @property
    def unlabelled(self) -> list[ManifestRow]:
        return [row for row in self.rows if row.unlabelled]

    def updated(self, change: Callable[[ManifestRow], ManifestRow]) -> Manifest:
        """With each usable row changed. Where that fails, the error is the row's problem."""

        def changed(row: ManifestRow) -> ManifestRow:
            try:
                return row if row.problem or row.unlabelled else change(row)
            except ConsemaError as error:
                return replace(row, problem=with_source(error.message, row.id.name))

        return replace(self, rows=[*map(changed, self.rows)])


def report_problems(problems: Sequence[str], *, skip: bool, advice: str = "") -> None:
    if problems and not skip:
        raise CaseError.listing(
            problems,
            "Mend them, or leave them out with --skip-bad-cases (skip_bad_cases=True), which is "
            f"sound only if they are no harder than the rest. {advice}",
        )
    if problems:
        warn(
            "\n".join(
                [f"left out {pluralize(len(problems), 'case')}:", *summarise_by_cause(problems)]
            )
        )
