"""The outcome for each file of a batch, and the CSV summary."""

import contextlib
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, get_args

from napari_nonlocal.errors import Notice
from napari_nonlocal.io.names import Location, printable
from napari_nonlocal.io.staging import staged

Status = Literal["denoised", "skipped", "failed"]

#: Every summary starts with these columns; those of earlier versions have no more.
_FIRST_COLUMNS = ["file", "series", "image", "noise", "seconds", "outcome", "output", "message"]
_COLUMNS = [*_FIRST_COLUMNS, "name", "check", "gain_db"]
_ENCODING = "utf-8-sig"  # Without a byte-order mark, Excel assumes a legacy code page.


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

    If `path` holds an earlier summary, its rows for files outside this batch are kept.
    """

    def __init__(self, path: Path, files: Iterable[Location], overwrite: bool = False) -> None:
        earlier = _earlier_rows(path)
        redone = {_name_cell(file) for file in files}
        kept = [row for row in earlier or () if row[0] not in redone]
        with staged(path, overwrite or earlier is not None) as new:
            new.write_bytes(_lines([_COLUMNS, *kept]).encode(_ENCODING, "replace"))
        self.path = path
        self._checks = {(row[0], row[1]): row[-2:] for row in earlier or ()}
        self._pending: list[list[str]] = []

    def add(self, row: SummaryRow) -> None:
        cells = [_name_cell(row.file), row.series, row.image, _text_cell(row.noise)]
        cells += [f"{row.seconds:.2f}", row.status, _name_cell(row.output) if row.output else ""]
        cells += map(_text_cell, (" ".join(notice.text for notice in row.notices), row.name))
        checked = [row.check, "" if row.gain_db is None else f"{row.gain_db:.1f}"]
        if row.status == "skipped" and not row.check:  # An earlier run's verdict still holds.
            checked = self._checks.get((cells[0], row.series), checked)
        self._pending.append(cells + checked)
        # On Windows, Excel locks the table while it is open. That must not stop the batch.
        with contextlib.suppress(OSError):
            self.flush()

    def flush(self) -> None:
        """Write the pending rows, including any that failed to be written earlier."""
        if self._pending:
            with self.path.open("ab") as file:
                file.write(_lines(self._pending).encode(errors="replace"))
            self._pending.clear()


def summary_path(folder: Path) -> Path:
    """The path for a folder's summary. A table that is not ours is never overwritten."""
    names = itertools.chain(["summary.csv"], (f"summary-{n}.csv" for n in itertools.count(2)))
    paths = (folder / name for name in names)
    return next(path for path in paths if not path.exists() or _earlier_rows(path) is not None)


def _earlier_rows(path: Path) -> list[list[str]] | None:
    try:
        with path.open(encoding=_ENCODING, newline="") as file:
            rows = csv.reader(file)
            if next(rows, None) not in (_COLUMNS, _FIRST_COLUMNS):
                return None
            return [row + [""] * (len(_COLUMNS) - len(row)) for row in rows if row]
    except (OSError, ValueError, csv.Error):
        return None


def _lines(rows: Iterable[Sequence[str]]) -> str:
    text = io.StringIO()
    # Quoted throughout, so that a spreadsheet that splits at semicolons keeps names whole.
    csv.writer(text, quoting=csv.QUOTE_ALL).writerows(rows)
    return text.getvalue()


def _text_cell(text: str) -> str:
    """An apostrophe keeps a spreadsheet from running a cell as a formula."""
    text = re.sub("[\udc80-\udcff]+", lambda found: printable(found[0]), text)
    return f"'{text}" if re.match(r"\s*[=+\-@]|[\t\r\n]", text) else text


def _name_cell(path: Location) -> str:
    """A name with no extension, such as 1-2 or 007, would be taken for a date or a number."""
    name = str(path)
    return _text_cell(name if re.search(r"\.[A-Za-z]{2}\w*($|[/\\])", name) else f"'{name}")
