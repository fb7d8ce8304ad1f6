"""The table of cases as a CSV file, which ``--cases`` reads and ``--write-cases`` writes."""

from __future__ import annotations

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from monai_consema.data.labels import casefolded, check_file_name
from monai_consema.dataset.discovery.layouts import structures_in
from monai_consema.dataset.manifest import Manifest, ManifestRow, StructureFiles, paths_of
from monai_consema.dataset.manifest_rows import doubt_value, is_missing, make_row, refuse_near_twins
from monai_consema.dataset.names.path_words import case_key, case_name_of, numbered_stems
from monai_consema.dataset.names.patterns import is_pattern
from monai_consema.dataset.names.templates import Template
from monai_consema.errors import CaseError, ConsemaError, error_context, warn
from monai_consema.files.csv_reading import (
    Line,
    check_code_page,
    read_csv_candidates,
    resolve_cell_path,
)
from monai_consema.files.csv_writing import unguarded, write_csv
from monai_consema.formats import stem_of
from monai_consema.messages import Message, extended
from monai_consema.text import pluralize

#: Marks a table that we wrote. In any other, only ``subject`` means what it says unasked: released
#: programs have tables with a column such as ``group`` that they do not use.
MARK = "found_by"
_OWN = re.compile(rf"case|pred|truth|doubt|problem|member_\d+|{MARK}")


class CaseTable:
    """A CSV file's lines, and the column that holds each role: subject, group and doubt."""

    def __init__(self, path: Path, needed: Sequence[str], roles: Mapping[str, Any]) -> None:
        self.path = path
        self.roles = {
            role: casefolded(str(name)) for role, name in roles.items() if name is not None
        }
        self._asked = set(self.roles)
        readings = read_csv_candidates(path, [*needed, *self.roles.values()])
        self.lines = readings[0]
        self.columns = self.lines[0][1].keys()
        self.is_ours = any(cells.get(MARK) in ("names", "patterns") for _, cells in self.lines)
        for role in roles.keys() & self.columns if self.is_ours else roles.keys() & {"subject"}:
            if any(not is_missing(cells.get(role, "")) for _, cells in self.lines):
                self.roles.setdefault(role, role)
        naming = ["pred", "truth", "case", "structure", self.roles.get("group", MARK)]
        check_code_page(path, readings, naming)
        for _, cells in self.lines if self.is_ours else ():
            cells.update({name: unguarded(cell) for name, cell in cells.items()})

    def cell(self, line: Line, column: str) -> str:
        if is_missing(cell := line[1][column]):
            spelled = f": {cell!r} is a missing value. If it is a name, rename it" if cell else ""
            raise CaseError(Message(self.path, f"line {line[0]} has no {column}{spelled}"))
        return cell

    def stated(self, lines: Sequence[Line]) -> dict[str, Any]:
        """The roles' values for the case that these lines are of."""
        values: dict[str, Any] = {}
        for role, column in self.roles.items():
            cells = {cells[column] for _, cells in lines}
            if len(cells) > 1:
                raise CaseError(
                    Message(
                        self.path,
                        f"lines {lines[0][0]} to {lines[-1][0]} are of one case, but "
                        f"differ in their {column}",
                    )
                )
            if role == "doubt":
                with error_context(Message(self.path, f"line {lines[0][0]}")):
                    values[role] = doubt_value(*cells)
            elif role in self._asked or role == "group" or not is_missing(*cells):
                values[role] = self.cell(lines[0], column)
        return values

    def by_case(self) -> dict[tuple[str, ...], list[Line]]:
        found = defaultdict(list)
        for line in self.lines:
            found[case_key([line[1]["case"]])].append(line)
        return found


def has_truths(path: Path) -> bool:
    return "truth" in CaseTable(path, ["pred"], {}).columns


def read_manifest(
    path: Path, *, with_truth: bool, members: Sequence[str] = (), **roles: str | None
) -> tuple[Manifest, list[str]]:
    """Also gives those of ``members`` that are no columns, but folders or patterns."""
    sides = ["pred", "truth"] if with_truth else ["pred"]
    file = CaseTable(path, sides, roles)
    elsewhere = [name for name in members if casefolded(name) not in file.columns]
    for name in elsewhere:
        if not (os.path.isdir(name) or is_pattern(name)):
            raise CaseError(Message(path, f"has no column {name}, and there is no such folder"))
    own = [name for name in file.columns if file.is_ours and re.fullmatch(r"member_\d+", name)]
    columns = [
        *sides,
        *([casefolded(n) for n in members if n not in elsewhere] if members else own),
    ]
    defaults = _default_names([cells["pred"].replace("\\", "/") for _, cells in file.lines])
    by_case = defaultdict(list)
    for line, default in zip(file.lines, defaults, strict=True):
        name = default if is_missing(line[1].get("case", "")) else line[1]["case"]
        by_case[casefolded(name) or line[0]].append((name, line))
    table = Manifest([], inputs=[path])
    if "group" in file.columns and "group" not in file.roles:
        table.notes.append(f"The column group of {path} is not used. To use it: --group group.")
    structures = [{line[1].get("structure") for _, line in own} for own in by_case.values()]
    by_structure = file.is_ours or max(map(len, structures)) > 1
    if not by_structure and len(set().union(*structures)) > 1:
        warn(
            Message(
                path,
                "its structures get one margin for all. For a margin each, give the lines of "
                "one scan the same name in the column 'case'",
            )
        )
    for named in by_case.values():
        name, lines = named[0][0], [line for _, line in named]
        cells = [line[1].get(column) for line in lines for column in ("pred", "truth")]
        table.inputs += [resolve_cell_path(cell, path.parent) for cell in cells if cell]
        if not with_truth and lines[0][1]["pred"]:
            # Only apply, which reads no truth, makes files of the names.
            with error_context(Message(path, f"line {lines[0][0]}")):
                check_file_name("case", name)
        found = [_side(file, name, lines, column, by_structure) for column in columns]
        table.inputs += [path for side in found for path in paths_of(side)]
        fold = _fold(file, lines)
        try:
            table.rows.append(_row(file, name, lines, dict(zip(columns, found, strict=True)), fold))
        except ConsemaError as error:
            table.rows.append(
                make_row(name, *found[: len(sides)], fold=fold, problem=error.message)
            )
    with error_context(path):
        refuse_near_twins(table.rows)
    if "subject" in file.roles and (alone := sum(not row.id.subject for row in table.cases)):
        warn(
            Message(
                path, f"{pluralize(alone, 'case')} without a subject: each counts as independent"
            )
        )
    return table, elsewhere


def _side(
    file: CaseTable, name: str, lines: Sequence[Line], column: str, by_structure: bool
) -> Any:
    """A case has several lines where it has a file for each structure."""
    held = defaultdict(set)
    for _, cells in lines:
        if not is_missing(cells[column]):
            structure = cells.get("structure") if by_structure else None
            held[resolve_cell_path(cells[column], file.path.parent)].add(structure or None)
    names = [structure for own in held.values() for structure in own]
    if len(held) == 1 and (len(names) > 1 or names == [None]):
        (path,) = held
        return structures_in(path) if path.is_dir() else path
    joined = file.is_ours and not any(names)
    if held and not joined and (None in names or len({*names, None}) <= len(names)):
        raise CaseError(
            Message(
                file.path,
                f"lines {lines[0][0]} and {lines[1][0]} are both the case {name!r}. Give "
                "each a name of its own in the column 'case', or a structure in the column "
                "'structure'",
            )
        )
    files = tuple((structure, path) for path, own in held.items() for structure in own)
    return StructureFiles(files) if files else None


def _fold(file: CaseTable, lines: Sequence[Line]) -> str | None:
    """It counts unasked, since pooling the folds would be wrong."""
    stated = {cells.get("fold", "") for _, cells in lines}
    if len(stated) > 1:
        raise CaseError(
            Message(
                file.path,
                f"lines {lines[0][0]} to {lines[-1][0]} are of one case, but differ in their fold",
            )
        )
    return None if is_missing(*stated) else stated.pop()


def _row(
    file: CaseTable, name: str, lines: Sequence[Line], sides: dict[str, Any], fold: str | None
) -> ManifestRow:
    (number, cells), pred = lines[0], sides["pred"]
    if file.is_ours and cells.get("problem"):
        # The cell holds a message that --write-cases has written as "source: cause".
        source, _, cause = cells["problem"].partition(": ")
        problem = Message(source, cause) if cause else cells["problem"]
        raise CaseError(extended(problem, f". Once line {number} is mended, empty its problem"))
    unlabelled = pred is not None and sides.get("truth", pred) is None
    for column, side in sides.items():
        if side is None and not unlabelled:
            file.cell(lines[0], column)  # raises, with what the cell holds
    stated = {} if unlabelled else file.stated(lines)
    inferred = stated.pop("subject", None) if cells.get(MARK) == "names" else None
    with error_context(Message(file.path, f"line {number}")):
        row = make_row(
            name,
            pred,
            sides.get("truth"),
            members=tuple(s for c, s in sides.items() if s and c not in ("pred", "truth")),
            fields={column.removesuffix("_field"): cell for column, cell in cells.items()},
            file_names="ignore" if cells.get(MARK) == "patterns" else "warn",
            unlabelled=unlabelled,
            fold=fold,
            **stated,
        )
    return replace(row, id=replace(row.id, subject=inferred)) if inferred else row


def _default_names(paths: Sequence[str]) -> list[str]:
    """From the file names, with as many folders in front as it takes to tell them apart."""
    numbered = numbered_stems(map(Path, paths))
    names = {path: case_name_of(path, numbered) if Path(path).name else "" for path in paths}
    for depth in range(1, max(path.count("/") for path in paths) + 2):
        uses = Counter(map(casefolded, names.values()))
        for path, name in names.items():
            if uses[casefolded(name)] > 1:
                parts = [part for part in Path(path).parent.parts if part.strip("./:")]
                names[path] = "_".join([*parts, stem_of(Path(path).name)][-depth:])
    return [names[path] for path in paths]


def write_manifest(path: Path, table: Manifest) -> None:
    rows, folder = table.rows, os.path.realpath(path.parent)
    if table.folders and (named := [row for row in rows if paths_of(row.pred)]):
        # The parts of the names, to copy into the column "subject".
        columns = Template.of([paths_of(row.pred)[0] for row in named]).columns
        for place, row in enumerate(named if len(columns) > 1 else ()):
            fields = {f"field_{n}": column[place] for n, column in enumerate(columns, start=1)}
            named[place] = replace(row, fields=fields)
        rows = [*named, *(row for row in rows if not paths_of(row.pred))]
    lines = [
        {name: cell for name, cell in line.items() if cell is not None}
        for row in rows
        for line in _lines_of(row, folder)
    ]
    used = dict.fromkeys(name for line in lines for name in line)
    first = [name for name in ("case", "subject", "group", "fold", "structure") if name in used]
    write_csv(path, lines, list(dict.fromkeys([*first, "pred", "truth", *used])), for_editing=True)


def _lines_of(row: ManifestRow, folder: str) -> Iterable[dict[str, Any]]:
    sides = {"pred": row.pred, "truth": row.truth}
    sides |= {f"member_{number}": side for number, side in enumerate(row.members, start=1)}
    by_structure: dict[tuple[str | None, int], dict[str, str]] = defaultdict(dict)
    for column, side in sides.items():
        files = side.files if isinstance(side, StructureFiles) else [(None, side)] if side else []
        for place, (structure, file) in enumerate(files):
            by_structure[structure, 0 if structure else place][column] = os.path.relpath(
                file, folder
            )
    fields = {f"{n}_field" if _OWN.fullmatch(n) else n: value for n, value in row.fields.items()}
    for (structure, _), cells in (by_structure or {(None, 0): {}}).items():
        yield {
            **(fields if row.file_names != "warn" else {}),
            "case": row.id.name,
            "subject": row.id.subject or row.id.name,
            "group": row.id.group,
            "fold": row.id.fold,
            "structure": structure,
            **cells,
            "doubt": None if row.doubt is None else repr(row.doubt),
            "problem": row.problem and " ".join(row.problem.split()),
            MARK: "patterns" if row.file_names == "ignore" else "names",
        }
