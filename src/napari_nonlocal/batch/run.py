"""Denoises files and folders. A file that fails is reported, and the batch continues."""

import functools
import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from napari_nonlocal.batch.inputs import (
    MARK,
    companions,
    digest,
    file_statuses,
    find_inputs,
    fingerprint_of,
)
from napari_nonlocal.batch.journal import Journal
from napari_nonlocal.batch.options import BatchOptions
from napari_nonlocal.batch.outputs import OutputFile, Part, output_files
from napari_nonlocal.batch.review import review
from napari_nonlocal.batch.schedulers import Scheduler, Threads, call
from napari_nonlocal.batch.streaming import denoise_series
from napari_nonlocal.batch.summary import Status, Summary, SummaryRow, summary_path
from napari_nonlocal.errors import InputError, Notice
from napari_nonlocal.io.errors import USER_ERRORS, notice_of
from napari_nonlocal.io.names import Location, Url, is_zarr, location_of, looks_like_image
from napari_nonlocal.io.opening import open_series
from napari_nonlocal.io.series import Series
from napari_nonlocal.io.staging import ProtectedFiles, check_replaceable, remove, staged
from napari_nonlocal.io.writer import long_axes
from napari_nonlocal.pipeline.planning import Plan
from napari_nonlocal.pipeline.progress import Progress, part_of
from napari_nonlocal.pipeline.recipe import Recipe

PathName = str | PathLike[str]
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
        mark = f"_{self.options.conversion.to}" if self.options.conversion else MARK
        images, self.passed_over = find_inputs(given, Path(output), mark)
        folders = {"labels": self.options.labels, "guide": self.options.guide}
        self._companions = {
            role: companions(path, images)
            for role, path in folders.items()
            if path and path.is_dir() and not looks_like_image(path)
        }
        by_file: dict[str, Any] = dict.fromkeys(self._companions)
        self.options = self._shared = replace(self.options, **by_file)
        besides = {p for role in self._companions.values() for ps in role.values() for p in ps}
        images = [item for item in images if item.path not in besides]
        self.files = [item.path for item in images]
        self._outputs = [
            replace(one, compress=compress, overwrite=overwrite)
            for one in output_files(images, output, file_format, mark)
        ]
        # Fail now, not once for every file.
        _ = self.options.aligned, [one.writer for one in self._outputs]
        self.summary = Path(summary) if summary else None
        if not (summary or self._outputs[0].is_chosen):
            self.summary = summary_path(Path(output, "summary.csv"))
        self.check, self.reports = check, list[Path]()
        self._report = Path(report) if report else None
        if self._report and self._report.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"The report's name, {self._report.name}, must end in .html.")
        local = [file for file in self.files if isinstance(file, Path)]
        self._protected = ProtectedFiles([*local, *self.options.files, *besides, *protected])
        for path in filter(None, (self.summary, self._report)):
            self._protected.check_output(path)
            is_in_image = any(map(looks_like_image, (path, *path.parents)))
            if is_in_image or path.is_dir() or self.summary == self._report:
                raise InputError(f"{path} is the place of an image, a folder or another output.")
        if self._report:
            # A report ends with this mark, so that the same batch may replace it when continued.
            batch = digest([*map(str, given)], str(Path(output)), self.options.fingerprint)
            self._mark = f"<!-- batch {batch} -->\n".encode()
            check_replaceable(self._report, self._may_replace(self._report))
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
        self._scheduler = scheduler or Threads()
        summary = Summary(self.summary, self.files, self.overwrite) if self.summary else None
        # The work for a file is estimated by its size on disk, which is known without opening it.
        sizes = (1 + sum(status.st_size for status in file_statuses(file)) for file in self.files)
        ends = np.cumsum([0, *sizes])
        for at, (file, output) in enumerate(zip(self.files, self._outputs, strict=True)):

            def report(done: float, total: float, at: int = at) -> None:
                position = np.interp(done / total, (0, 1), ends[at : at + 2])
                try:
                    progress(float(position / ends[-1]), self.files[at])
                except Exception as error:
                    raise _Interruption(error) from error

            try:
                report(0, 1)
                for row in self._file(file, output, report):
                    if summary:
                        summary.add(row)
                    yield row
                report(1, 1)
            except _Interruption as interruption:
                raise interruption.args[0] from None
        self.summary = summary.close() if summary else None

    def _file(self, file: Location, output: OutputFile, progress: Progress) -> Iterator[SummaryRow]:
        if isinstance(file, Path) and (first := self._covered.get(file.resolve())):
            notice = Notice("", f"Its planes are part of {first.name}.")
            yield SummaryRow(file, "skipped", (notice,))
            return
        try:
            self.options = self._options_for(file)
            found = open_series(file, axes=self.options.axes)
            members = list(dict.fromkeys(path for series in found for path in series.files))
            self._protected.add(members)
            self._covered |= {member.resolve(): file for member in members}
            source = fingerprint_of(members)
            if isinstance(file, Url):  # It has no modification time.
                source = digest(str(file), [series.describe() for series in found])
            output = replace(output, origin={"source": source, "request": self.options.fingerprint})
            parts: list[Part] = []
            for number, read in enumerate(found, 1):
                try:
                    parts += output.parts(read, self.options.interpreted(read), number, len(found))
                except Exception as error:
                    yield SummaryRow(
                        file, "failed", _failure(error), str(number) * (len(found) > 1)
                    )
            wells = {series.well.path for series, _ in parts if series.well}
            is_plate = output.writer.chunked and 0 < len(wells) == len(parts)
            if is_plate:
                yield from self._plate(file, parts, output, progress)
            for at, part in enumerate(() if is_plate else parts):
                yield self._part(file, *part, part_of(progress, at, len(parts)))
        except Exception as error:
            yield SummaryRow(file, "failed", _failure(error))

    def _options_for(self, file: Location) -> BatchOptions:
        """The options with the file's own labels or guide, where those come from a folder."""
        own: dict[str, Any] = {}
        for role, matches in self._companions.items():
            if len(paths := matches[file]) != 1:
                found = ", ".join(path.name for path in paths) or "none"
                raise InputError(
                    f"One file of the {role} folder must have its name; found {found}."
                )
            own[role] = paths[0]
        return replace(self._shared, **own) if own else self._shared

    def _plate(
        self, file: Location, parts: Sequence[Part], plate: OutputFile, progress: Progress
    ) -> Iterator[SummaryRow]:
        """The plate appears when all its fields have been tried. A later run adds any that failed.

        Each field is an output of its own inside the plate, and is skipped or resumed as such.
        """
        from napari_nonlocal.io.formats.zarr.writer import plate_record, write_plate

        exists = is_zarr(plate.path) and not plate.overwrite
        is_foreign = exists and plate_record(plate.path, plate.writer) != plate.origin
        self._protected.check_output(plate.path)
        with nullcontext(plate.path) if exists else staged(plate.path, plate.overwrite) as folder:
            if not exists:
                journal = Journal(folder, digest(plate.origin, plate.file_format))
                journal.add(0)
            written, is_changed = [], False
            for at, (series, output) in enumerate(parts):
                name = output.origin["part"]
                if is_foreign and not is_zarr(folder / name):
                    raise InputError(f"{plate.path} exists, and lacks {name}.", "exists")
                output = replace(output, path=folder / name, overwrite=False)
                row = self._part(file, series, output, part_of(progress, at, len(parts)))
                if row.status == "skipped" and not exists:
                    row = replace(row, status="denoised", notices=(_RESUMED,))
                if row.status != "failed" and series.well:
                    written.append(series.well)
                    row = replace(row, output=plate.path / name)
                is_changed |= row.status not in ("skipped", "failed")
                yield row
            if not (written or exists):
                journal.discard()
                raise InputError("No field of the plate could be denoised.")
            if is_changed:
                for unfinished in list(folder.glob("*/*/.*.partial")):
                    remove(unfinished)
                write_plate(folder, written, plate.writer, plate.origin)

    def _part(
        self, file: Location, series: Series, output: OutputFile, progress: Progress
    ) -> SummaryRow:
        started, label = time.perf_counter(), output.origin["part"]
        status: Status = "converted" if (conversion := self.options.conversion) else "denoised"
        row = SummaryRow(file, status, series=label, output=output.path, name=series.name)
        row = replace(row, axes=series.axes, image=series.describe())
        try:
            series, plan = replace(series, name=series.name or file.name), None
            if not output.overwrite and (record := output.finished_record()):
                done = Notice("", f"{output.path.name} is already done.")
                row = replace(row, status="skipped", notices=(done,))
                if not conversion:
                    recipe = Recipe.from_dict(record["recipe"])
                    row = replace(row, noise=_noise(recipe))
                if self._report and not conversion:
                    plan = Plan.of(recipe, self.options.source_of(series, series.data))
            else:
                self._protected.check_output(output.path)
                plan, notices = denoise_series(
                    series, output, self.options, self._scheduler, progress
                )
                notices = [*self.options.notices(series), *notices, *_format_hints(series, output)]
                noise = plan.describe() if conversion else _noise(plan.recipe)
                row = replace(row, noise=noise, notices=tuple(notices))
            if plan and not conversion and (self.check or self._report):
                row = self._reviewed(row, plan, series, output, progress)
        except Exception as error:
            row = replace(row, status="failed", notices=_failure(error), output=None)
        return replace(row, seconds=time.perf_counter() - started)

    def _reviewed(
        self, row: SummaryRow, plan: Plan, series: Series, output: OutputFile, progress: Progress
    ) -> SummaryRow:
        """The row with the check's verdict. The output is kept even if the check fails."""
        try:
            is_estimated = isinstance(self.options.noise, str) and not self.options.recipe
            context: dict[str, Any] = {"estimated": self.options.noise} if is_estimated else {}
            context |= {role: "" for role, one in self.options.aligned.items() if one is not None}
            task = functools.partial(
                review, plan, series, output, context if self._report else None
            )
            found = call(self._scheduler, task, lambda *_: progress(1, 1))
            kinds = ", ".join(dict.fromkeys(problem.kind for problem in found.problems))
            row = replace(row, check=kinds or "ok", gain_db=found.gain_db)
            row = replace(row, notices=(*row.notices, *found.problems))
            if self._report:
                self._write_report(self._report, found.page)
        except Exception as error:
            (cause,) = _failure(error)
            text = f"No {'report' if row.check else 'check'} was made. {cause.text}"
            row = replace(row, notices=(*row.notices, Notice(cause.kind, text)))
        return row

    def _write_report(self, first: Path, page: str) -> None:
        path = first.with_stem(f"{first.stem}_{len(self.reports) + 1}") if self.reports else first
        self._protected.check_output(path)
        with staged(path, self._may_replace(path)) as new:
            new.write_bytes(page.encode(errors="replace") + self._mark)
        self.reports.append(path)

    def _may_replace(self, report: Path) -> bool:
        return self.overwrite or (report.is_file() and report.read_bytes().endswith(self._mark))


def _format_hints(series: Series, output: OutputFile) -> Iterator[Notice]:
    is_stack = set(long_axes(series.layout)) - set("YXS")
    if is_stack and (series.file_format, output.file_format) == ("imagej", "ome-tiff"):
        text = "The input is an ImageJ stack; ImageJ needs Bio-Formats to see an OME-TIFF's axes."
        yield Notice("imagej", text)


def _failure(error: Exception) -> tuple[Notice]:
    if not isinstance(error, USER_ERRORS):
        logging.getLogger(__name__).error("A bug in napari-nonlocal:", exc_info=error)
    return (notice_of(error),)


def _noise(recipe: Recipe) -> str:
    return " | ".join(model.describe() for model in recipe.noise)
