"""The manifest as a CSV file, which ``--cases`` reads and ``--write-cases`` writes."""

from __future__ import annotations

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from monai_consema.data.labels import casefolded, check_file_name
from monai_consema.dataset.discovery.folder_layouts import structures_in
from monai_consema.dataset.manifest import Manifest, ManifestRow, StructureFiles, paths_of
from monai_consema.dataset.manifest_rows import (
    check_one_spelling,
    is_missing,
    make_row,
    parse_uncertainty,
)
from monai_consema.dataset.names.name_structure import Template
from monai_consema.dataset.names.path_words import case_key, case_name_of, numbered_stems
from monai_consema.dataset.names.patterns import is_pattern
from monai_consema.dataset.names.stars import expand_stars
from monai_consema.errors import CaseError, ConsemaError, error_context, message_of, warn
from monai_consema.files.csv_reading import (
    Line,
    check_code_page,
    read_csv_candidates,
    resolve_cell_path,
)
from monai_consema.files.csv_writing import unguarded, write_csv
from monai_consema.files.paths import relative_path
from monai_consema.formats import stem_of
from monai_consema.messages import Message, extended
from monai_consema.text import pluralize

#: Marks a table that we wrote. In any other, only ``subject`` means what it says unasked: released
#: programs have tables with a column such as ``group`` that they do not use.
MARK = "found_by"
#: A pattern's field of one of these names is written as the column NAME_field.
_RESERVED_COLUMN = re.compile(rf"case|pred|truth|doubt|problem|member_\d+|{MARK}")


class CaseTable:
    """A CSV file's lines, and the column that holds each role: subject, group and doubt."""

    def __init__(self, path: Path, needed: Sequence[str], roles: Mapping[str, Any]) -> None:
        """Read a table that must have the columns ``needed``.

        ``roles`` gives the user's column for each role. One that is None goes by the column of its
        own name, where that counts unasked: see ``MARK``.
        """
        self.path = path
        self.roles = {
            role: casefolded(str(name)) for role, name in roles.items() if name is not None
        }
        self._asked = set(self.roles)
        decodings = read_csv_candidates(path, [*needed, *self.roles.values()])
        self.lines = decodings[0]
        self.columns = self.lines[0][1].keys()
        #: Whether ``--write-cases`` wrote it.
        self.is_ours = any(cells.get(MARK) in ("names", "patterns") for _, cells in self.lines)
        implied = self.columns if self.is_ours else {"subject"}
        for role in roles.keys() & implied:
            if any(not is_missing(cells.get(role, "")) for _, cells in self.lines):
                self.roles.setdefault(role, role)
        columns_of_names = ["pred", "truth", "case", "structure", self.roles.get("group", MARK)]
        check_code_page(path, decodings, columns_of_names)
        if self.is_ours:
            for _, cells in self.lines:
                cells.update({name: unguarded(cell) for name, cell in cells.items()})

    def cell(self, line: Line, column: str) -> str:
        """Return a cell that must not be empty or a missing value."""
        number, cells = line
        cell = cells[column]
        if is_missing(cell):
            spelled = f": {cell!r} is a missing value. If it is a name, rename it" if cell else ""
            raise CaseError(Message(self.path, f"line {number} has no {column}{spelled}"))
        return cell

    def stated(self, lines: Sequence[Line]) -> dict[str, Any]:
        """Return the value of each role for one case, whose lines must agree on it."""
        first_number, last_number = lines[0][0], lines[-1][0]
        values: dict[str, Any] = {}
        for role, column in self.roles.items():
            distinct = {cells[column] for _, cells in lines}
            if len(distinct) > 1:
                raise CaseError(
                    Message(
                        self.path,
                        f"lines {first_number} to {last_number} are of one case, but "
                        f"differ in their {column}",
                    )
                )
            cell = distinct.pop()
            if role == "doubt":
                with error_context(Message(self.path, f"line {first_number}")):
                    values[role] = parse_uncertainty(cell)
            elif role in self._asked or role == "group" or not is_missing(cell):
                values[role] = self.cell(lines[0], column)
        return values

    def by_case(self) -> dict[tuple[str, ...], list[Line]]:
        """Return the lines, grouped by the ``case_key`` of their column "case"."""
        groups = defaultdict(list)
        for number, cells in self.lines:
            groups[case_key([cells["case"]])].append((number, cells))
        return groups


def has_truths(path: Path) -> bool:
    """Return whether a table has a column of ground truths."""
    return "truth" in CaseTable(path, ["pred"], {}).columns


def read_manifest(
    path: Path, *, with_truth: bool, members: Sequence[str] = (), **roles: str | None
) -> tuple[Manifest, list[str]]:
    """Read a table as a manifest. ``roles`` is as for ``CaseTable``.

    Also return those of ``members`` that are no columns, but folders or patterns.
    """
    needed = ["pred", "truth"] if with_truth else ["pred"]
    table = CaseTable(path, needed, roles)
    member_columns, member_folders = _sort_members(table, members)
    cases = _named_cases(table)
    by_structure = _is_by_structure(table, [lines for _, lines in cases])
    manifest = Manifest([], inputs=[path])
    if "group" in table.columns and "group" not in table.roles:
        manifest.notes.append(f"The column group of {path} is not used. To use it: --group group.")
    for name, lines in cases:
        manifest.inputs += _listed_paths(table, lines)
        first_number, first_cells = lines[0]
        if not with_truth and first_cells["pred"]:
            # Only apply, which reads no ground truth, makes files of the names.
            with error_context(Message(path, f"line {first_number}")):
                check_file_name("case", name)
        masks = {}
        for column in (*needed, *member_columns):
            masks[column] = _mask_in(table, name, lines, column, by_structure)
            manifest.inputs += paths_of(masks[column])
        fold = _fold(table, lines)
        try:
            row = _row(table, name, lines, masks, fold)
        except ConsemaError as error:
            truth = masks["truth"] if with_truth else None
            row = make_row(name, masks["pred"], truth, fold=fold, problem=message_of(error))
        manifest.rows.append(row)
    with error_context(path):
        check_one_spelling(manifest.rows)
    without_subject = [row for row in manifest.cases if not row.id.subject]
    if "subject" in table.roles and without_subject:
        count = pluralize(len(without_subject), "case")
        warn(Message(path, f"{count} without a subject: each counts as independent"))
    return manifest, member_folders


def _sort_members(table: CaseTable, members: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return the members that are columns of the table, and those that are folders or patterns.

    If the user names none, a table that we wrote has them in its columns member_N.
    """
    if not members and table.is_ours:
        return [name for name in table.columns if re.fullmatch(r"member_\d+", name)], []
    columns, folders = [], []
    for name in expand_stars(members):
        if casefolded(name) in table.columns:
            columns.append(casefolded(name))
        elif os.path.isdir(name) or is_pattern(name):
            folders.append(name)
        else:
            raise CaseError(
                Message(table.path, f"has no column {name}, and there is no such folder")
            )
    return columns, folders


def _named_cases(table: CaseTable) -> list[tuple[str, list[Line]]]:
    """Return each case's name and lines. Without a name, a line goes by its prediction's path."""
    defaults = _default_names([cells["pred"].replace("\\", "/") for _, cells in table.lines])
    cases: dict[str | int, tuple[str, list[Line]]] = {}
    for (number, cells), default in zip(table.lines, defaults, strict=True):
        name = default if is_missing(cells.get("case", "")) else cells["case"]
        # A line that has no prediction either is a case of its own.
        _, lines = cases.setdefault(casefolded(name) or number, (name, []))
        lines.append((number, cells))
    return list(cases.values())


def _is_by_structure(table: CaseTable, cases: Sequence[Sequence[Line]]) -> bool:
    """Return whether the column "structure" names labels, and warn if it varies but does not.

    It does in a table that we wrote, and wherever one case has lines for several structures.
    """
    structures_by_case = [{cells.get("structure") for _, cells in lines} for lines in cases]
    if table.is_ours or any(len(structures) > 1 for structures in structures_by_case):
        return True
    if len(set().union(*structures_by_case)) > 1:
        warn(
            Message(
                table.path,
                "its structures get one margin for all. For a margin each, give the lines of "
                "one scan the same name in the column 'case'",
            )
        )
    return False


def _listed_paths(table: CaseTable, lines: Sequence[Line]) -> list[Path]:
    """Return the paths in the columns "pred" and "truth", whether they will be read or not."""
    paths = []
    for _, cells in lines:
        for column in ("pred", "truth"):
            if cell := cells.get(column):
                paths.append(resolve_cell_path(cell, table.path.parent))
    return paths


def _mask_in(
    table: CaseTable, name: str, lines: Sequence[Line], column: str, by_structure: bool
) -> Path | StructureFiles | None:
    """Return the mask that one case's lines have in a column, or None if its cells are empty.

    A case has several lines where it has a file for each structure. One file that stands in the
    lines of several structures is a label map.
    """
    structures_by_path = defaultdict(set)
    for _, cells in lines:
        if not is_missing(cells[column]):
            path = resolve_cell_path(cells[column], table.path.parent)
            structure = cells.get("structure") if by_structure else None
            structures_by_path[path].add(structure or None)
    files: list[tuple[str | None, Path]] = []
    for path, structures in structures_by_path.items():
        files += [(structure, path) for structure in structures]
    if not files:
        return None
    names = [structure for structure, _ in files]
    if len(structures_by_path) == 1 and (len(names) > 1 or names == [None]):
        (path,) = structures_by_path
        return structures_in(path) if path.is_dir() else path
    # We write the further masks of one image as lines without a structure.
    are_joined = table.is_ours and not any(names)
    if not are_joined and (None in names or len(set(names)) < len(names)):
        raise CaseError(
            Message(
                table.path,
                f"lines {lines[0][0]} and {lines[1][0]} are both the case {name!r}. Give "
                "each a name of its own in the column 'case', or a structure in the column "
                "'structure'",
            )
        )
    return StructureFiles(tuple(files))


def _fold(table: CaseTable, lines: Sequence[Line]) -> str | None:
    """Return the fold that one case's lines state, if any.

    The column counts unasked, since pooling the folds would be wrong.
    """
    stated = {cells.get("fold", "") for _, cells in lines}
    if len(stated) > 1:
        raise CaseError(
            Message(
                table.path,
                f"lines {lines[0][0]} to {lines[-1][0]} are of one case, but differ in their fold",
            )
        )
    fold = stated.pop()
    return None if is_missing(fold) else fold


def _row(
    table: CaseTable, name: str, lines: Sequence[Line], masks: dict[str, Any], fold: str | None
) -> ManifestRow:
    """Return the row of one case, given the mask in each of its columns, or raise its problem."""
    number, cells = lines[0]
    if table.is_ours and cells.get("problem"):
        # The cell holds a message that --write-cases has written as "source: cause".
        source, _, cause = cells["problem"].partition(": ")
        problem = Message(source, cause) if cause else cells["problem"]
        raise CaseError(extended(problem, f". Once line {number} is mended, empty its problem"))
    unlabelled = masks["pred"] is not None and "truth" in masks and masks["truth"] is None
    stated = {}
    if not unlabelled:
        for column, mask in masks.items():
            if mask is None:
                table.cell(lines[0], column)  # raises, with what the cell holds
        stated = table.stated(lines)
    # A subject that we may have filled in ourselves must not switch the checks of names off, as
    # one that is given to make_row does.
    written_subject = stated.pop("subject", None) if cells.get(MARK) == "names" else None
    members = [mask for column, mask in masks.items() if mask and column not in ("pred", "truth")]
    with error_context(Message(table.path, f"line {number}")):
        row = make_row(
            name,
            masks["pred"],
            masks.get("truth"),
            members=tuple(members),
            fields={column.removesuffix("_field"): cell for column, cell in cells.items()},
            file_names="ignore" if cells.get(MARK) == "patterns" else "warn",
            unlabelled=unlabelled,
            fold=fold,
            **stated,
        )
    if written_subject:
        return replace(row, id=replace(row.id, subject=written_subject))
    return row


def _default_names(paths: Sequence[str]) -> list[str]:
    """Name cases after their files, with as many folders in front as it takes to tell them apart.

    a/case_1.nii, b/case_1.nii and b/case_2.nii give a_case_1, b_case_1 and case_2.
    """
    numbered = numbered_stems(map(Path, paths))
    names = {path: case_name_of(path, numbered) if Path(path).name else "" for path in paths}
    for depth in range(1, max(path.count("/") for path in paths) + 2):
        uses = Counter(map(casefolded, names.values()))
        for path, name in names.items():
            if uses[casefolded(name)] > 1:
                parts = [part for part in Path(path).parent.parts if part.strip("./:")]
                names[path] = "_".join([*parts, stem_of(Path(path).name)][-depth:])
    return [names[path] for path in paths]


def write_manifest(path: Path, manifest: Manifest) -> None:
    """Write a manifest as a table that the user can edit, and pass back with ``--cases``."""
    rows = _with_parts_of_names(manifest.rows) if manifest.folders else manifest.rows
    folder = os.path.realpath(path.parent)
    lines = []
    for row in rows:
        for line in _lines_of(row, folder):
            lines.append({column: cell for column, cell in line.items() if cell is not None})
    used = dict.fromkeys(column for line in lines for column in line)
    first = [name for name in ("case", "subject", "group", "fold", "structure") if name in used]
    columns = list(dict.fromkeys([*first, "pred", "truth", *used]))
    write_csv(path, lines, columns, for_editing=True)


def _with_parts_of_names(rows: Sequence[ManifestRow]) -> list[ManifestRow]:
    """Give rows the varying parts of their names as fields, to copy into the column "subject".

    Beside p2_b.nii, p1_a.nii gets field_1 = 1 and field_2 = a. Rows without a prediction go last.
    """
    predicted = [row for row in rows if paths_of(row.pred)]
    others = [row for row in rows if not paths_of(row.pred)]
    if not predicted:
        return others
    columns = Template.of([paths_of(row.pred)[0] for row in predicted]).columns
    if len(columns) > 1:
        for place, row in enumerate(predicted):
            fields = {f"field_{n}": column[place] for n, column in enumerate(columns, start=1)}
            predicted[place] = replace(row, fields=fields)
    return [*predicted, *others]


def _lines_of(row: ManifestRow, folder: str) -> Iterable[dict[str, Any]]:
    """Yield a row's lines, one for each structure. None stands for an empty cell."""
    fields = {}
    # The fields of a row that came from a table are that table's own cells.
    if row.file_names != "warn":
        for name, value in row.fields.items():
            column = f"{name}_field" if _RESERVED_COLUMN.fullmatch(name) else name
            fields[column] = value
    for structure, paths in _paths_by_line(row, folder):
        yield {
            **fields,
            "case": row.id.name,
            "subject": row.id.subject or row.id.name,
            "group": row.id.group,
            "fold": row.id.fold,
            "structure": structure,
            **paths,
            "doubt": None if row.doubt is None else repr(row.doubt),
            "problem": row.problem and " ".join(row.problem.split()),
            MARK: "patterns" if row.file_names == "ignore" else "names",
        }


def _paths_by_line(row: ManifestRow, folder: str) -> list[tuple[str | None, dict[str, str]]]:
    """Return each line's structure, and its paths by column, relative to ``folder``.

    Files of one structure share a line. Files without a structure go by their place in their mask.
    A row without any files still has one line.
    """
    masks = {"pred": row.pred, "truth": row.truth}
    for number, member in enumerate(row.members, start=1):
        masks[f"member_{number}"] = member
    lines: dict[tuple[str | None, int], dict[str, str]] = defaultdict(dict)
    for column, mask in masks.items():
        if not mask:
            continue
        files = mask.files if isinstance(mask, StructureFiles) else [(None, mask)]
        for place, (structure, file) in enumerate(files):
            line = (structure, 0) if structure else (structure, place)
            lines[line][column] = relative_path(file, folder)
    if not lines:
        return [(None, {})]
    return [(structure, paths) for (structure, _), paths in lines.items()]
