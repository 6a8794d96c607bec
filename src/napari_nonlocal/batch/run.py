"""Denoises files and folders. A file that fails is reported, and the batch continues."""

import functools
import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from napari_nonlocal.batch.destinations import Destination, destinations
from napari_nonlocal.batch.inputs import find_inputs
from napari_nonlocal.batch.journal import Journal
from napari_nonlocal.batch.options import BatchOptions, digest, fingerprint_of
from napari_nonlocal.batch.parts import Part, finished_recipe, parts_of
from napari_nonlocal.batch.review import review
from napari_nonlocal.batch.schedulers import Scheduler, Threads, call
from napari_nonlocal.batch.streaming import OutputFile, ShareDone, denoise_series
from napari_nonlocal.batch.summary import Summary, SummaryRow, summary_path
from napari_nonlocal.errors import InputError, Notice
from napari_nonlocal.io.errors import USER_ERRORS, notice_of
from napari_nonlocal.io.names import Location, Url, is_zarr, location_of
from napari_nonlocal.io.opening import open_series
from napari_nonlocal.io.series import Series
from napari_nonlocal.io.staging import ProtectedFiles, check_replaceable, remove, staged
from napari_nonlocal.io.writer import long_axes, writer_class
from napari_nonlocal.pipeline.planning import Plan
from napari_nonlocal.pipeline.recipe import Recipe

PathName = str | PathLike[str]
#: Denoises a part into an output.
_Denoise = Callable[[Part, OutputFile], SummaryRow]
_RESUMED = Notice("", "It was denoised by an earlier run, which this one resumed.")


class _Interruption(BaseException):
    """Wraps an exception from the progress callback, so that per-file handlers do not catch it."""


class Batch:
    """The constructor validates the arguments and finds the files; `run` denoises them.

    `output` is a folder, or for one input a file. `protected` are further files never to overwrite.
    With `check`, each result is checked against its input. `report` is an HTML file for the first
    result; further ones get a number added to its name.
    """

    def __init__(
        self,
        inputs: Iterable[PathName],
        output: PathName,
        options: BatchOptions | None = None,
        *,
        file_format: str | None = None,
        compress: bool = False,
        overwrite: bool = False,
        summary: PathName | None = None,
        protected: Iterable[Path] = (),
        check: bool = True,
        report: PathName | None = None,
    ) -> None:
        self.options, self.compress, self.overwrite = options or BatchOptions(), compress, overwrite
        given = list(map(location_of, inputs))
        images, self.passed_over = find_inputs(given, Path(output))
        if not images:
            raise InputError(
                f"There is no TIFF, PNG, OME-Zarr, MRC, CZI, ND2 or LIF in "
                f"{', '.join(map(str, given)) or 'the inputs'}."
            )
        self.files = [item.path for item in images]
        self._destinations, folder = destinations(images, output, file_format)
        for name in {destination.file_format for destination in self._destinations}:
            writer_class(name, compress)  # Fail now, not once for every file.
        self.summary = Path(summary) if summary else folder and summary_path(folder)
        local = [file for file in self.files if isinstance(file, Path)]
        self._protected = ProtectedFiles([*local, *self.options.files, *protected])
        if self.summary:
            self._protected.check_output(self.summary)
        self.check, self.reports = check, list[Path]()
        self._report = Path(report) if report else None
        if self._report:
            if self._report.suffix.lower() not in (".html", ".htm"):
                raise InputError(f"The report's name, {self._report.name}, must end in .html.")
            self._protected.check_output(self._report)
            check_replaceable(self._report, overwrite)
        _ = self.options.mask_and_labels  # Fail now, not once for every file.
        self._covered: dict[Path, Location] = {}

    def run(
        self,
        scheduler: Scheduler | None = None,
        progress: Callable[[float, Location], object] = lambda share, file: None,
    ) -> Iterator[SummaryRow]:
        """Yield a row for each series as it ends.

        `progress` gets the finished fraction of the batch, and the current file, several
        times a second. An exception raised in it stops the batch and propagates.
        """
        summary = self.summary and Summary(self.summary, self.files, self.overwrite)
        ends = np.cumsum([0, *map(_weight, self.files)], dtype=float)
        ends /= ends[-1]
        for at, (file, destination) in enumerate(zip(self.files, self._destinations, strict=True)):

            def report(share: float, at: int = at) -> None:
                try:
                    progress(float(ends[at] + share * (ends[at + 1] - ends[at])), self.files[at])
                except Exception as error:
                    raise _Interruption(error) from error

            try:
                report(0)
                for row in self._file(file, destination, scheduler or Threads(), report):
                    if summary:
                        summary.add(row)
                    yield row
                report(1)
            except _Interruption as interruption:
                raise interruption.args[0] from None
        if summary:
            summary.flush()

    def _file(
        self, file: Location, destination: Destination, scheduler: Scheduler, report: ShareDone
    ) -> Iterator[SummaryRow]:
        if isinstance(file, Path) and (first := self._covered.get(file.resolve())):
            yield SummaryRow(
                file, "skipped", (Notice("", f"Its planes are part of {first.name}."),)
            )
            return
        try:
            found = open_series(file)
            members = list(dict.fromkeys(path for series in found for path in series.files))
            self._protected.add(members)
            source = _fingerprint(file, members, found)
        except Exception as error:
            yield SummaryRow(file, "failed", (_failure(error),))
            return
        self._covered |= {member.resolve(): file for member in members}
        parts: list[Part] = []
        for number, series in enumerate(found, 1):
            try:
                parts += parts_of(series, self.options, number, len(found), destination)
            except Exception as error:
                yield SummaryRow(file, "failed", (_failure(error),), str(number) * (len(found) > 1))
        total, done = sum(part.series.data.size for part in parts), 0

        def denoise(part: Part, output: OutputFile) -> SummaryRow:
            nonlocal done
            start, size = done, part.series.data.size
            done += size
            output = replace(output, origin={**output.origin, "part": part.label})
            return self._part(
                file, part, output, scheduler, lambda share: report((start + share * size) / total)
            )

        origin = {"source": source, "request": self.options.fingerprint}
        path = destination.path("", first=True)
        output = OutputFile(path, destination.file_format, origin, self.compress, self.overwrite)
        wells = {part.series.well.path for part in parts if part.series.well}
        if output.writer.chunked and 0 < len(wells) == len(parts):
            try:
                yield from self._plate(parts, output, denoise)
            except Exception as error:
                yield SummaryRow(file, "failed", (_failure(error),))
        else:
            yield from (denoise(part, replace(output, path=part.path)) for part in parts)

    def _plate(
        self, parts: Sequence[Part], plate: OutputFile, denoise: _Denoise
    ) -> Iterator[SummaryRow]:
        """The plate appears when all its fields have been tried; until then, a run resumes it."""
        from napari_nonlocal.io.formats.zarr.plate import write_plate

        wells = [(part, part.series.well) for part in parts if part.series.well]
        if is_zarr(plate.path) and not plate.overwrite:
            for part, well in wells:
                if not is_zarr(plate.path / well.path):
                    raise InputError(f"{plate.path} exists, and lacks {well.path}.", "exists")
                yield denoise(part, replace(plate, path=plate.path / well.path))
            return
        self._protected.check_output(plate.path)
        with staged(plate.path, plate.overwrite) as new:
            journal = Journal(new, digest(plate.origin, plate.file_format), ())
            journal.add(0)
            written = []
            for part, well in wells:
                field = new / well.path
                was_done = is_zarr(field)
                row = denoise(part, replace(plate, path=field, overwrite=False))
                if row.status != "failed":
                    written.append(well)
                    row = replace(row, output=plate.path / well.path)
                if was_done and row.status == "skipped":
                    row = replace(row, status="denoised", notices=(_RESUMED,))
                yield row
            if not written:
                journal.discard()
                raise InputError("No field of the plate could be denoised.")
            for unfinished in list(new.glob("*/*/.*.partial")):
                remove(unfinished)
            write_plate(new, written, plate.writer, plate.origin)

    def _part(
        self,
        file: Location,
        part: Part,
        output: OutputFile,
        scheduler: Scheduler,
        report: ShareDone,
    ) -> SummaryRow:
        started, series = time.perf_counter(), part.series
        row = SummaryRow(file, "denoised", series=part.label, output=output.path, name=series.name)
        row = replace(row, axes=series.axes, image=series.describe())
        try:
            series, plan = replace(series, name=series.name or file.name), None
            if not output.overwrite and (recipe := finished_recipe(output)):
                done = Notice("", f"{output.path.name} is already done.")
                row = replace(row, status="skipped", notices=(done,), noise=_noise(recipe))
                if self._report:
                    plan = Plan.of(recipe, self.options.source_of(series, series.data))
            else:
                self._protected.check_output(output.path)
                plan, notices = denoise_series(series, output, self.options, scheduler, report)
                notices = [*self.options.notices(series), *notices, *_format_hints(series, output)]
                row = replace(row, noise=_noise(plan.recipe), notices=tuple(notices))
            if plan and (self.check or self._report):
                row = self._reviewed(row, plan, series, output, scheduler, report)
        except Exception as error:
            row = replace(row, status="failed", notices=(_failure(error),), output=None)
        return replace(row, seconds=time.perf_counter() - started)

    def _reviewed(
        self,
        row: SummaryRow,
        plan: Plan,
        series: Series,
        output: OutputFile,
        scheduler: Scheduler,
        report: ShareDone,
    ) -> SummaryRow:
        """The row with the check's verdict. The output is kept even if the check fails."""
        try:
            is_estimated = isinstance(self.options.noise, str) and not self.options.recipe
            context = {"estimated": self.options.noise} if is_estimated else {}
            task = functools.partial(
                review, plan, series, output, context if self._report else None
            )
            found = call(scheduler, task, lambda *_: report(1.0))
            kinds = ", ".join(dict.fromkeys(problem.kind for problem in found.problems))
            row = replace(row, check=kinds or "ok", gain_db=found.gain_db)
            row = replace(row, notices=(*row.notices, *found.problems))
            if self._report:
                self._write_report(self._report, found.page)
        except Exception as error:
            cause = _failure(error)
            text = f"No {'report' if row.check else 'check'} was made. {cause.text}"
            row = replace(row, notices=(*row.notices, Notice(cause.kind, text)))
        return row

    def _write_report(self, first: Path, page: str) -> None:
        path = first.with_stem(f"{first.stem}_{len(self.reports) + 1}") if self.reports else first
        self._protected.check_output(path)
        with staged(path, self.overwrite) as new:
            new.write_text(page, "utf-8", errors="replace")
        self.reports.append(path)


def _fingerprint(file: Location, members: Sequence[Path], found: Sequence[Series]) -> str:
    """Identify an input. A URL has no modification time, so its address and shape are used."""
    if isinstance(file, Url):
        return digest(str(file), [series.describe() for series in found])
    return fingerprint_of(members)


def _format_hints(series: Series, output: OutputFile) -> Iterator[Notice]:
    is_stack = set(long_axes(series.layout)) - set("YXS")
    if is_stack and (series.file_format, output.file_format) == ("imagej", "ome-tiff"):
        text = "The input is an ImageJ stack; ImageJ needs Bio-Formats to see an OME-TIFF's axes."
        yield Notice("imagej", text)


def _failure(error: Exception) -> Notice:
    if not isinstance(error, USER_ERRORS):
        logging.getLogger(__name__).error("A bug in napari-nonlocal:", exc_info=error)
    return notice_of(error)


def _noise(recipe: Recipe) -> str:
    return " | ".join(model.describe() for model in recipe.noise)


def _weight(path: Location) -> int:
    """Estimate the work for a file by its size on disk, which is known without opening it."""
    if isinstance(path, Url):
        return 1
    try:
        members = path.rglob("*") if path.is_dir() else [path]
        return max(sum(member.stat().st_size for member in members), 1)
    except OSError:
        return 1
