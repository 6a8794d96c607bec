"""Runs the batch of `denoise` or `convert` in a terminal."""

import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import click
from tqdm import tqdm

from napari_nonlocal.batch.options import BatchOptions
from napari_nonlocal.batch.run import Batch
from napari_nonlocal.batch.schedulers import open_scheduler
from napari_nonlocal.batch.summary import SummaryRow, tally
from napari_nonlocal.cli.remedies import with_remedy
from napari_nonlocal.io.names import Location

_BAR = "{percentage:3.0f}%|{bar:20}| {elapsed}, {remaining} left  {desc}"


def run_batch(
    batch: Batch, scheduler: str = "threads", workers: int | None = None, quiet: bool = False
) -> None:
    """Show the progress, and print each file's outcome. The exit code is 1 if any file fails."""
    rows = []
    # Update rarely when the output is a log file.
    interval = 0.1 if sys.stderr.isatty() else 30
    with (
        warnings.catch_warnings(action="ignore"),  # Readers warn about quirks that they handle.
        _terminating_cleanly(),
        open_scheduler(scheduler, workers) as runner,
        tqdm(total=1.0, bar_format=_BAR, disable=quiet, mininterval=interval, miniters=0) as bar,
    ):

        def progress(share: float, file: Location) -> None:
            bar.set_description_str(file.name, refresh=False)
            bar.update(min(share, 1.0) - bar.n)

        for row in batch.run(runner, progress):
            rows.append(row)
            if row.status == "failed" or not quiet:
                bar.clear()
                click.echo(_described(row, batch.options), err=row.status == "failed")
    if not quiet:
        if batch.passed_over:
            names = ", ".join(path.name for path in batch.passed_over[:5])
            more = ", ..." * (len(batch.passed_over) > 5)
            click.echo(f"Ignored, because the file type is not supported: {names}{more}")
        for path in batch.reports:
            click.echo(f"Report: {path}")
        if batch.summary:
            click.echo(f"{tally(rows)} Summary: {batch.summary}")
    if any(row.status == "failed" for row in rows):
        sys.exit(1)


def _described(row: SummaryRow, options: BatchOptions) -> str:
    notices = [with_remedy(notice, row.axes) for notice in row.notices]
    if row.status in ("skipped", "failed"):
        return f"{row.label}: {row.status}. {' '.join(notices)}"
    if options.time_radius and "T" not in row.axes:
        notices.append("No axis is time, so --time-radius has no effect. For a movie, use --axes.")
    heading = f"{row.label} -> {row.output} ({row.seconds:.1f} s)"
    lines = [heading, f"Image: {row.image}", f"Noise: {row.noise}"]
    if row.check:
        verdict = "OK" if row.check == "ok" else "problems, see below"
        lines.append(f"Check: {verdict}; estimated gain {row.gain_db:.1f} dB")
    return "\n  ".join(lines + notices)


@contextmanager
def _terminating_cleanly() -> Iterator[None]:
    """Treat a queueing system's SIGTERM as Ctrl-C, so that no working folder is left behind."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
