"""The log of ``monitor``: a line for each case and label, in an order that is final."""

from __future__ import annotations

import itertools
import os
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, astuple, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.serialization import identity_of
from monai_consema.data.labels import spreadsheet_key
from monai_consema.errors import CaseError, OutputError, message_of
from monai_consema.files.csv_reading import as_read_back, read_csv_candidates
from monai_consema.files.csv_writing import unguarded, write_csv
from monai_consema.files.locks import locked
from monai_consema.messages import Message, extended
from monai_consema.monitoring.log_records import LogRecord
from monai_consema.text import printable

_NUMBERS = ("score", "covered", "volume", "doubt")
_COLUMNS = (
    *(column.name for column in fields(LogRecord)),
    "truth",
    "file",
    "stamp",
    "calibration",
    "check",
)
_WAIT_SECONDS = 2


@dataclass(frozen=True)
class LoggedCase:
    """One case of the log: a record for each label, and what it is recognised by."""

    records: Sequence[LogRecord]
    #: The path of its prediction, relative to the log's folder; "" for one in memory.
    file: str
    #: A checksum of its prediction and its ground truth.
    stamp: str

    @property
    def name(self) -> str:
        return self.records[0].case


@dataclass
class Log:
    """The cases so far, and the CSV file that holds them. Without a path it is kept nowhere."""

    path: Path | None
    #: The identity of the calibration that the log belongs to.
    calibration: str
    with_truths: bool
    cases: list[LoggedCase] = field(default_factory=list)
    #: With the cells of any columns that its reader has added.
    _lines: list[dict[str, Any]] = field(default_factory=list)

    def add(self, cases: Sequence[LoggedCase]) -> None:
        """Append cases, and save the log.

        The whole file is replaced, so that no run leaves half a case in it.
        """
        for case in cases:
            self._lines += list(self._lines_of(case))
        self.cases += cases
        if self.path and cases:
            write_csv(self.path, self._lines, for_editing=True)

    def _lines_of(self, case: LoggedCase) -> Iterator[dict[str, Any]]:
        """Yield the lines with which a case would continue the log.

        The column "check" is a chain of CRC-32 sums. Each goes on from the one before, and so holds
        the order too.
        """
        check = self._lines[-1]["check"] if self._lines else ""
        for record in case.records:
            normalised = replace(
                record,
                case=spreadsheet_key(record.case),
                subject=spreadsheet_key(record.subject or ""),
            )
            cells = (
                *astuple(normalised),
                self.with_truths,
                case.file,
                case.stamp,
                self.calibration,
            )
            check = f"x{zlib.crc32(ascii((check, *cells)).encode()):08x}"
            yield {
                **asdict(record),
                "counted": int(record.counted),
                "truth": int(self.with_truths),
                "file": case.file,
                "stamp": case.stamp,
                "calibration": self.calibration,
                "check": check,
            }

    def _read(self, path: Path, names: Sequence[str]) -> None:
        """Load the file's cases. Refuse one that is another run's log, or has been edited.

        ``names`` are those of the calibration's labels and groups.
        """
        # A spreadsheet may have respelled a name, as by turning "007" into "7".
        spellings = {spreadsheet_key(as_read_back(name)): name for name in names}
        spellings |= {name: name for name in names}
        try:
            lines = read_csv_candidates(path, _COLUMNS)[0]
        except CaseError as error:
            raise OutputError(
                extended(message_of(error), ". It is no log of monitor: name another file")
            ) from None
        _, first = lines[0]
        if first["calibration"] != self.calibration:
            raise OutputError(Message(path, "is the log of another calibration. Begin a new one"))
        if first["truth"] == ("0" if self.with_truths else "1"):
            kind = "without" if self.with_truths else "with"
            raise OutputError(Message(path, f"is a log {kind} truths. Keep one of each kind"))
        for _, case_lines in itertools.groupby(lines, key=lambda line: line[1]["case"]):
            line_numbers, rows = [], []
            for number, cells in case_lines:
                line_numbers.append(number)
                rows.append({column: unguarded(cell) for column, cell in cells.items()})
            try:
                records = [_parse_record(row, spellings) for row in rows]
                case = LoggedCase(records, rows[0]["file"], rows[0]["stamp"])
                expected = list(self._lines_of(case))
            except ValueError:
                expected = []
            if [row["check"] for row in expected] != [row["check"] for row in rows]:
                raise OutputError(
                    Message(
                        path,
                        f"has been edited or sorted, from line {line_numbers[0]} on, which would "
                        "void the test. Put it back as it was, or begin a new log",
                    )
                )
            self._lines += [{**old, **new} for old, new in zip(rows, expected, strict=True)]
            self.cases.append(case)


def _calibration_name(cell: str, spellings: Mapping[str, str]) -> str | None:
    """Return the label or group that a cell names, as the calibration spells it."""
    return spellings.get(cell) or spellings.get(spreadsheet_key(cell))


def _parse_record(cells: Mapping[str, str], spellings: Mapping[str, str]) -> LogRecord:
    """Return the record in one line of the log, whose numbers may have decimal commas."""
    numbers = {}
    for column in _NUMBERS:
        text = cells[column]
        numbers[column] = float(text.replace(",", ".")) if text else None
    return LogRecord(
        case=cells["case"],
        subject=cells["subject"] or None,
        group=_calibration_name(cells["group"], spellings),
        label=_calibration_name(cells["label"], spellings) or "",
        counted=cells["counted"] == "1",
        **numbers,
    )


@contextmanager
def open_log(
    path: str | os.PathLike[str] | None, calibration: Calibration, *, with_truths: bool
) -> Iterator[Log]:
    """Read the log or begin one, and lock it so that no other run can add to it meanwhile."""
    # Behind any link, which would otherwise be replaced by a second log.
    file = None if path is None else Path(os.path.realpath(path))
    log = Log(file, identity_of(calibration), with_truths)
    if file is None:
        yield log
        return
    busy = f"another monitor is writing to {printable(file.name)}"
    with locked(file.with_name(f".{file.name}.lock"), _WAIT_SECONDS, busy):
        if file.exists() and file.stat().st_size:
            log._read(file, [*calibration.labels, *calibration.groups])
        yield log
