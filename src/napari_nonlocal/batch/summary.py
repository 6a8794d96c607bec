"""The outcome for each file of a batch, and the CSV summary."""

import contextlib
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, get_args

from napari_nonlocal.errors import Notice
from napari_nonlocal.io.names import Location, printable
from napari_nonlocal.io.staging import check_replaceable, staged

Status = Literal["denoised", "converted", "skipped", "failed"]

#: Every summary starts with these columns; those of earlier versions have no more.
_FIRST_COLUMNS = ["file", "series", "image", "noise", "seconds", "outcome", "output", "message"]
_COLUMNS = [*_FIRST_COLUMNS, "name", "check", "gain_db"]
_ENCODING = "utf-8-sig"  # Without a byte-order mark, Excel assumes a legacy code page.
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r\n]")
#: Such as 007, 1-2, 1E5 and the gene SEPT2. A plain count, which stays as it is, does not match.
_NUMBER_OR_DATE = re.compile(
    r"(?i)(?!(0|[1-9]\d{0,10})$)(?=.*\d)"
    r"([\d\s.,:/%-]|(?<=\d)e\+?(?=\d)|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*+)+"
)


@dataclass(frozen=True)
class SummaryRow:
    """The outcome for one series, or for a file that could not be opened."""

    file: Location
    status: Status
    notices: tuple[Notice, ...] = ()
    series: str = ""
    output: Path | None = None
    axes: str = ""
    image: str = ""
    noise: str = ""
    seconds: float = 0.0
    name: str = ""
    #: "ok", or the kinds of the problems found; empty if the output was not checked.
    check: str = ""
    gain_db: float | None = None

    @property
    def label(self) -> str:
        return f"{self.file} (series {self.series})" if self.series else str(self.file)


def tally(rows: Iterable[SummaryRow]) -> str:
    """A sentence such as '3 denoised, 1 failed.'"""
    counts = Counter(row.status for row in rows)
    return ", ".join(f"{counts[s]} {s}" for s in get_args(Status) if counts[s]) + "."


class Summary:
    """A CSV table that gets a row after each series, so it survives if the process is killed.

    If `path` holds an earlier summary, its rows for files outside this batch are kept. On Windows,
    Excel locks a table while it is open. The rows then wait, and the batch goes on.
    """

    def __init__(self, path: Path, files: Iterable[Location], overwrite: bool = False) -> None:
        earlier, redone = _earlier_rows(path), {_name_cell(file) for file in files}
        check_replaceable(path, overwrite or earlier is not None)
        self._path, self._written = path, 0
        self._rows = [_COLUMNS, *(row for row in earlier or () if row[0] not in redone)]
        self._checks = {(row[0], row[1]): row[-2:] for row in earlier or ()}
        with contextlib.suppress(*[PermissionError] * path.exists()):
            self._flush()

    def add(self, row: SummaryRow) -> None:
        cells = [_name_cell(row.file), _text_cell(row.series), row.image, _text_cell(row.noise)]
        cells += [f"{row.seconds:.2f}", row.status, _name_cell(row.output) if row.output else ""]
        cells += map(_text_cell, (" ".join(notice.text for notice in row.notices), row.name))
        checked = [row.check, "" if row.gain_db is None else f"{row.gain_db:.1f}"]
        if row.status == "skipped" and not row.check:  # An earlier run's verdict still holds.
            checked = self._checks.get((cells[0], cells[1]), checked)
        self._rows.append(cells + checked)
        with contextlib.suppress(OSError):
            self._flush()

    def close(self) -> Path:
        """Return where the table is: under the next free name, if its own is still locked."""
        try:
            self._flush()
        except PermissionError:
            self._path, self._written = summary_path(self._path, is_locked=True), 0
            self._flush()
        return self._path

    def _flush(self) -> None:
        text = io.StringIO()
        # Quoted throughout, so that a spreadsheet that splits at semicolons keeps names whole.
        csv.writer(text, quoting=csv.QUOTE_ALL).writerows(self._rows[self._written :])
        if not self._written:
            with staged(self._path, overwrite=True) as new:
                new.write_bytes(text.getvalue().encode(_ENCODING, "replace"))
        elif self._written < len(self._rows):
            with self._path.open("ab") as file:
                file.write(text.getvalue().encode(errors="replace"))
        self._written = len(self._rows)


def summary_path(first: Path, is_locked: bool = False) -> Path:
    """`first`, or that with a number. A table that is not ours is never overwritten."""
    numbered = (first.with_stem(f"{first.stem}-{number}") for number in itertools.count(2))
    return next(
        path
        for path in itertools.chain([first], numbered)
        if not path.exists() or (not is_locked and _earlier_rows(path) is not None)
    )


def _earlier_rows(path: Path) -> list[list[str]] | None:
    try:
        with path.open(encoding=_ENCODING, newline="") as file:
            rows = csv.reader(file)
            if next(rows, None) not in (_COLUMNS, _FIRST_COLUMNS):
                return None
            return [row + [""] * (len(_COLUMNS) - len(row)) for row in rows if row]
    except (OSError, ValueError, csv.Error):
        return None


def _text_cell(text: str) -> str:
    """An apostrophe keeps a spreadsheet from running a cell, or reading it as a number or date."""
    text = re.sub("[\udc80-\udcff]+", lambda found: printable(found[0]), text)
    return f"'{text}" if _FORMULA.match(text) or _NUMBER_OR_DATE.fullmatch(text) else text


def _name_cell(path: Location) -> str:
    """A name with no extension, such as 1-2 or 007, would be taken for a date or a number."""
    name = str(path)
    return _text_cell(name if re.search(r"\.[A-Za-z]{2}\w*($|[/\\])", name) else f"'{name}")
