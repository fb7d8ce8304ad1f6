"""The manifest: a row for each case, whether it comes from folders, a table or memory.

A row says who a case is and where its masks are, and holds no voxels from files. A mask in a row is
a path, ``StructureFiles``, or an array or tensor in memory.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from monai_consema.data.label_matching import Titles
from monai_consema.data.raw_image import RawImage
from monai_consema.data.read_options import ReadPlan
from monai_consema.errors import CaseError, ConsemaError, message_of, warn
from monai_consema.files.paths import common_path
from monai_consema.formats.dicom.series import Series
from monai_consema.messages import summarise_by_cause, with_source
from monai_consema.text import pluralize


@dataclass(frozen=True)
class NameHints:
    """What the names of a case's files suggest about it, as opposed to what anyone has stated.

    patient7_frame01_liver.nii suggests the subject "patient7" and the structure "liver". A case
    without files has no hints, and one that a pattern found has only those about its subject.
    """

    #: The subject, where a name gives it as BIDS does, or together with a visit.
    subject: str | None = None
    #: The structure that its ground truth's file is named after, or else its prediction's, in the
    #: words of ``structure_key``.
    structure: str | None = None
    #: "PRED and TRUTH", as paths, if each names its structure with a word that the other lacks.
    unlike_names: str | None = None
    #: The prediction's paths and the ground truth's, to compare with those of other cases for
    #: signs of one patient. Empty if the user has stated the subject, other than by a pattern.
    paths: tuple[tuple[str, ...], ...] = ()
    #: The user has listed the case in a table, so its names give cause only for warnings.
    only_warn: bool = False
    #: A pattern found the case. Its fields decide what counts as one subject, so the names give
    #: cause only for warnings.
    from_pattern: bool = False


@dataclass(frozen=True)
class CaseId:
    """Which case this is. Only the names of its group and fold enter a calibration file."""

    name: str
    #: The prediction's file, by which a case is known if it comes again. None without a file.
    source: str | None = None
    subject: str | None = field(default=None, compare=False)
    group: str | None = None
    #: The fold of the cross-validation whose model predicted it.
    fold: str | None = field(default=None, compare=False)
    #: The prediction's files and then the ground truth's, behind any links, if both have files.
    files: tuple[str, ...] = field(default=(), compare=False)
    #: The patient ID in its DICOM headers.
    patient: str | None = field(default=None, compare=False)
    hints: NameHints = field(default=NameHints(), compare=False)


#: What becomes of an objection that the words in a file's name raise.
FileNames = Literal["refuse", "warn", "ignore"]
Scan = Path | Series


@dataclass(frozen=True)
class StructureFiles:
    """A mask with a file for each structure. Files without a structure's name are joined."""

    files: tuple[tuple[str | None, Path], ...]

    def __str__(self) -> str:
        paths = [path for _, path in self.files]
        return str(common_path(paths) or paths[0])


@dataclass(frozen=True, eq=False)
class ChannelFirst:
    """A mask in memory that has a channel axis, as in MONAI, even if it is a plain array."""

    data: Any
    name: str
    #: The readers, of "itk" and "pil", that are known to reverse a file's axes.
    reversing: Collection[str] = ()


def unwrapped(mask: Any) -> Any:
    """Return the array or tensor of a ``ChannelFirst``, and any other mask as it is."""
    return mask.data if isinstance(mask, ChannelFirst) else mask


def paths_of(mask: Any) -> list[Path]:
    """Return the files that a mask is to be read from. A mask in memory has none."""
    if isinstance(mask, StructureFiles):
        return [path for _, path in mask.files]
    return [Path(mask)] if isinstance(mask, str | os.PathLike) else []


@dataclass(frozen=True)
class ManifestRow:
    """A case that is yet to be read: who it is, and where its masks and scans are."""

    id: CaseId
    pred: Any = None
    truth: Any = None
    #: Its scan, where the whole grid or the series is needed.
    image: Scan | None = None
    #: Its scans of further modalities.
    more_images: tuple[Scan, ...] = ()
    #: For a family that follows the scan, in place of those two: an array, a tensor, a path, or a
    #: list of paths with one for each sequence. Unlike ``image``, it never sets the case's grid.
    given_scan: Any = None
    #: Other networks' masks of it.
    members: tuple[Any, ...] = ()
    #: Where the prediction is probabilities in memory: the mask that its pipeline makes of them,
    #: or the ``MaskError`` that says why that cannot be had.
    final_mask: Any = None
    #: The key of its prediction is also that of a member.
    is_own_member: bool = False
    #: The uncertainty score that the user has given it.
    doubt: float | None = None
    #: The values of a pattern's fields, or of a table's columns.
    fields: Mapping[str, str] = field(default_factory=dict)
    file_names: FileNames = "refuse"
    #: Why it cannot be used.
    problem: str | None = None
    #: It is a prediction that lacks its ground truth.
    unlabelled: bool = False

    @property
    def scans(self) -> tuple[Scan, ...]:
        """Its scans of all modalities."""
        return (self.image, *self.more_images) if self.image else ()

    def with_scans(self, scans: Sequence[Scan]) -> ManifestRow:
        """Return the row with these scans, one for each modality, in place of any others."""
        return replace(self, image=scans[0], more_images=tuple(scans[1:]), given_scan=None)

    @property
    def has_scan(self) -> bool:
        """Whether it has a scan, in a file or in memory."""
        return self.image is not None or self.given_scan is not None

    @property
    def origin(self) -> str:
        """What an error about the prediction should name."""
        return str(self.pred) if paths_of(self.pred) else self.id.name


@dataclass
class Manifest:
    """The rows of all cases, usable or not, and what was learned in finding them."""

    rows: list[ManifestRow]
    #: Every file that was seen, so that none is written over.
    inputs: list[Path] = field(default_factory=list)
    #: The predictions' files and the ground truths', if they come from plain folders. Patterns are
    #: suggested from these.
    folders: list[list[Path]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    #: The cases of the folds that were not chosen.
    other_folds: list[CaseId] = field(default_factory=list)
    #: These three are set by ``read_headers``. The plan is the user's, with what the files add.
    plan: ReadPlan = field(default_factory=ReadPlan)
    titles: Titles = field(default_factory=dict)
    headers: dict[CaseId, list[RawImage | None]] = field(default_factory=dict)

    @property
    def cases(self) -> list[ManifestRow]:
        """The usable rows: those that have no problem and are not unlabelled."""
        return [row for row in self.rows if not (row.problem or row.unlabelled)]

    @property
    def problems(self) -> list[str]:
        """A message for each row that has a problem."""
        return [row.problem for row in self.rows if row.problem]

    @property
    def unlabelled(self) -> list[ManifestRow]:
        """The rows of the predictions that lack a ground truth."""
        return [row for row in self.rows if row.unlabelled]

    def updated(self, change: Callable[[ManifestRow], ManifestRow]) -> Manifest:
        """Return a copy with each usable row changed. An error becomes that row's problem."""
        rows = []
        for row in self.rows:
            if row.problem or row.unlabelled:
                rows.append(row)
                continue
            try:
                rows.append(change(row))
            except ConsemaError as error:
                rows.append(replace(row, problem=with_source(message_of(error), row.id.name)))
        return replace(self, rows=rows)


def report_problems(problems: Sequence[str], *, skip: bool, advice: str = "") -> None:
    """Raise an error that lists the cases' problems, if any. With ``skip``, only warn of them."""
    if not problems:
        return
    if not skip:
        raise CaseError.listing(
            problems,
            "Mend them, or leave them out with --skip-bad-cases (skip_bad_cases=True), which is "
            f"sound only if they are no harder than the rest. {advice}",
        )
    heading = f"left out {pluralize(len(problems), 'case')}:"
    warn("\n".join([heading, *summarise_by_cause(problems)]))
