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
from monai_consema.calibration.file_format import identity_of
from monai_consema.data.labels import spreadsheet_key
from monai_consema.errors import CaseError, OutputError
from monai_consema.files.csv_reading import as_read_back, read_csv_candidates
from monai_consema.files.csv_writing import unguarded, write_csv
from monai_consema.files.locks import locked
from monai_consema.messages import Message, extended
from monai_consema.monitoring.log_records import LogRecord
from monai_consema.text import printable

_NUMBERS = ("score", "covered", "volume", "doubt")
_COLUMNS = (
    *(own.name for own in fields(LogRecord)),
    "truth",
    "file",
    "stamp",
    "calibration",
    "check",
)
_WAIT_SECONDS = 2


@dataclass(frozen=True)
class LoggedCase:
    """One case."""

    records: Sequence[LogRecord]
    #: Its prediction, from the log's folder; "" for one in memory.
    file: str
    #: A checksum of its two sides.
    stamp: str

    @property
    def name(self) -> str:
        return self.records[0].case


@dataclass
class Log:
    """Without a path it is kept nowhere."""

    path: Path | None
    calibration: str
    with_truths: bool
    cases: list[LoggedCase] = field(default_factory=list)
    #: With the cells of any columns that its reader has added.
    _lines: list[dict[str, Any]] = field(default_factory=list)

    def add(self, cases: Sequence[LoggedCase]) -> None:
        """The whole file is replaced, so that no run leaves half a case in it."""
        for case in cases:
            self._lines += [*self._lines_of(case)]
        self.cases += cases
        if self.path and cases:
            write_csv(self.path, self._lines, for_editing=True)

    def _lines_of(self, case: LoggedCase) -> Iterator[dict[str, Any]]:
        """Each check goes on from the one before, and so holds the order too."""
        check = self._lines[-1]["check"] if self._lines else ""
        for own in case.records:
            plain = replace(
                own, case=spreadsheet_key(own.case), subject=spreadsheet_key(own.subject or "")
            )
            cells = (*astuple(plain), self.with_truths, case.file, case.stamp, self.calibration)
            check = f"x{zlib.crc32(ascii((check, *cells)).encode()):08x}"
            yield {
                **asdict(own),
                "counted": int(own.counted),
                "truth": int(self.with_truths),
                "file": case.file,
                "stamp": case.stamp,
                "calibration": self.calibration,
                "check": check,
            }

    def _read(self, path: Path, names: Sequence[str]) -> None:
        """``names`` are those of the calibration's labels and groups."""
        spelled = {spreadsheet_key(as_read_back(name)): name for name in names} | {
            name: name for name in names
        }
        try:
            lines = read_csv_candidates(path, _COLUMNS)[0]
        except CaseError as error:
            raise OutputError(
                extended(error.message, ". It is no log of monitor: name another file")
            ) from None
        first = lines[0][1]
        if first["calibration"] != self.calibration:
            raise OutputError(Message(path, "is the log of another calibration. Begin a new one"))
        if first["truth"] == str(int(not self.with_truths)):
            kind = "without" if self.with_truths else "with"
            raise OutputError(Message(path, f"is a log {kind} truths. Keep one of each kind"))
        for _, own in itertools.groupby(lines, key=lambda line: line[1]["case"]):
            numbers, cells = zip(*own, strict=True)
            cells = tuple({name: unguarded(cell) for name, cell in line.items()} for line in cells)
            try:
                case = LoggedCase(
                    [_sighting(line, spelled) for line in cells],
                    cells[0]["file"],
                    cells[0]["stamp"],
                )
                fresh = [*self._lines_of(case)]
            except ValueError:
                fresh = []
            if [line["check"] for line in fresh] != [line["check"] for line in cells]:
                raise OutputError(
                    Message(
                        path,
                        f"has been edited or sorted, from line {numbers[0]} on, which would "
                        "void the test. Put it back as it was, or begin a new log",
                    )
                )
            self._lines += [{**old, **new} for old, new in zip(cells, fresh, strict=True)]
            self.cases.append(case)


def _spelled(cell: str, spelled: Mapping[str, str]) -> str | None:
    return spelled.get(cell) or spelled.get(spreadsheet_key(cell))


def _sighting(cells: Mapping[str, str], spelled: Mapping[str, str]) -> LogRecord:
    return LogRecord(
        case=cells["case"],
        subject=cells["subject"] or None,
        group=_spelled(cells["group"], spelled),
        label=_spelled(cells["label"], spelled) or "",
        counted=cells["counted"] == "1",
        **{
            name: float(cells[name].replace(",", ".")) if cells[name] else None for name in _NUMBERS
        },
    )


@contextmanager
def open_log(
    path: str | os.PathLike[str] | None, calibration: Calibration, *, with_truths: bool
) -> Iterator[Log]:
    """No other run can add to it meanwhile."""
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
