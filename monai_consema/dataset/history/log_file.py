"""The log of ``monitor``: a line for each case and label, in an order that is final."""

from __future__ import annotations

import itertools
import os
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, astuple, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from monai_consema.data.labels import spreadsheet_key
from monai_consema.dataset.manifest import CaseId
from monai_consema.errors import CaseError, OutputError, message_of
from monai_consema.files.csv_reading import Line, as_read_back, read_csv_candidates
from monai_consema.files.csv_writing import unguarded, write_csv
from monai_consema.messages import Message, extended


@dataclass(frozen=True)
class LogRecord:
    """One label of one case.

    The fields are the log's first columns, and enter its checksums. Their names and order are
    frozen.
    """

    case: str
    subject: str | None
    group: str | None
    #: Empty for a case that is left out, which has only this one record.
    label: str
    #: It is its subject's first, and with ground truths the guarantee applies to it.
    counted: bool
    #: The nonconformity score; None without a ground truth, or if the guarantee does not apply.
    score: float | None
    #: 1 or 0; under risk control, the covered share.
    covered: float | None
    #: The prediction's volume, and its uncertainty score.
    volume: float | None
    doubt: float | None


_NUMBERS = ("score", "covered", "volume", "doubt")
_COLUMNS = (
    *(column.name for column in fields(LogRecord)),
    "truth",
    "file",
    "stamp",
    "calibration",
    "check",
)
#: A further column, which only a log with ``Log.alarms_kept_after`` has.
_ALARM_KEPT = "alarm_kept"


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

    @property
    def subject(self) -> str | None:
        return self.records[0].subject

    @property
    def is_left_out(self) -> bool:
        """Whether it is logged only so that no later run takes it for a new case."""
        return not self.records[0].label


def left_out_record(case: CaseId) -> LogRecord:
    """Return the one record of a case that is not watched."""
    blank = dict.fromkeys(_NUMBERS)
    return LogRecord(case.name, case.subject, group=None, label="", counted=False, **blank)


@dataclass
class Log:
    """The cases so far, and the CSV file that holds them. Without a path it is kept nowhere."""

    path: Path | None
    #: The identity of the calibration that the log belongs to.
    calibration: str
    with_truths: bool
    cases: list[LoggedCase] = field(default_factory=list)
    #: How many cases it watched at each call of ``keep_alarm``.
    alarms_kept_after: list[int] = field(default_factory=list)
    #: With the cells of any columns that its reader has added.
    _lines: list[dict[str, Any]] = field(default_factory=list)

    @property
    def watched(self) -> list[LoggedCase]:
        """The cases that are not left out."""
        return [case for case in self.cases if not case.is_left_out]

    def add(self, cases: Sequence[LoggedCase]) -> None:
        """Append cases, and save the log.

        The whole file is replaced, so that no run leaves half a case in it.
        """
        for case in cases:
            self._lines += list(self._lines_of(case))
        self.cases += cases
        if cases:
            self._save()

    def keep_alarm(self) -> None:
        """Record that the cases so far raise a new alarm, which later ones must not undo."""
        self.alarms_kept_after.append(len(self.watched))
        self._lines[-1][_ALARM_KEPT] = 1
        self._save()

    def _save(self) -> None:
        if self.path:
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

    def _load(self, lines: Sequence[Line], names: Sequence[str]) -> None:
        """Load the cases in a file's lines, and refuse lines that have been edited.

        ``names`` are those of the calibration's labels and groups.
        """
        # A spreadsheet may have respelled a name, as by turning "007" into "7".
        spellings = {spreadsheet_key(as_read_back(name)): name for name in names}
        spellings |= {name: name for name in names}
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
                        self.path,
                        f"has been edited or sorted, from line {line_numbers[0]} on, which would "
                        "void the test. Put it back as it was, or begin a new log",
                    )
                )
            self._lines += [{**old, **new} for old, new in zip(rows, expected, strict=True)]
            self.cases.append(case)
            if rows[-1].get(_ALARM_KEPT):
                self.alarms_kept_after.append(len(self.watched))


def _calibration_name(cell: str, spellings: Mapping[str, str]) -> str | None:
    """Return the label or group that a cell names, as the calibration spells it."""
    return spellings.get(cell) or spellings.get(spreadsheet_key(cell)) or cell or None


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


def read_log(path: str | os.PathLike[str], names: Sequence[str] = ()) -> Log:
    """Read a log, whichever calibration it belongs to.

    ``names`` are those of the calibration's labels and groups, as far as they are known.
    """
    file = Path(os.path.realpath(path))
    try:
        lines = read_csv_candidates(file, _COLUMNS)[0]
    except CaseError as error:
        raise OutputError(
            extended(message_of(error), ". It is no log of monitor: name another file")
        ) from None
    _, first = lines[0]
    log = Log(file, first["calibration"], with_truths=first["truth"] != "0")
    log._load(lines, names)
    return log
