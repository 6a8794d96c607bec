"""Plots of before and after, along a line or over time in a box, that the user drags."""

import csv
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import ComboBox
from napari.layers import Image, Vectors

from napari_nonlocal.analysis.profiles import profile, trace
from napari_nonlocal.errors import InputError, UserError
from napari_nonlocal.io.units import UNITS
from napari_nonlocal.pipeline.image.axes import is_lazy
from napari_nonlocal.pipeline.progress import Progress
from napari_nonlocal.widgets.controls.background import Background
from napari_nonlocal.widgets.controls.dialogs import SaveTarget, suggested_path
from napari_nonlocal.widgets.controls.layout import Column, Form
from napari_nonlocal.widgets.controls.note import Note
from napari_nonlocal.widgets.controls.panel import Panel
from napari_nonlocal.widgets.controls.plot import Plot
from napari_nonlocal.widgets.controls.runner import Run, Runner
from napari_nonlocal.widgets.layers.axes import axes_of
from napari_nonlocal.widgets.layers.channels import channel_name
from napari_nonlocal.widgets.layers.drawing import DRAG_HINT, draw_path, drawing_layer
from napari_nonlocal.widgets.layers.metadata import finest
from napari_nonlocal.widgets.layers.results import Pair, add_layer, box_of, remove_layers
from napari_nonlocal.widgets.layers.view import displayed_axes, required_slice, visible_region

#: Columns by their headings. The first is the distance or the time.
Table = dict[str, np.ndarray]

OFF, LINE, TIME = "Nothing", "Along a line", "Over time, in a box"
_MOST_POINTS = 4096
#: A lazy result has to be denoised for its trace, so that covers this many frames at most.
_MOST_LAZY_FRAMES = 500


class Plots(Column):
    """While `kind` is not off, a helper layer shows the line or box on the slice in view."""

    def __init__(self, panel: Panel, runner: Runner, pairs: Callable[[], list[Pair]]) -> None:
        self._runner, self._viewer, self._pairs = runner, panel.viewer, pairs
        self.drawing: Vectors | None = None
        self.table: Table = {}
        self.kind = ComboBox(
            choices=self._kinds, label="Plot", tooltip="Plot the values before and after."
        )
        self.plot = Plot(panel, height=170, tooltip="The values before and after.")
        self.status = Note(panel)
        self.csv_button = runner.button("Save as CSV…", "Save the plotted values.", self._save)
        self.csv_button.visible = False
        super().__init__(Form(self.kind), self.status, self.plot, self.csv_button)
        self._ends = np.zeros((2, 0))  # In the source's indices.
        self._background = Background(panel)
        self.kind.changed.connect(self._on_kind)
        for event in ("point", "order", "ndisplay"):
            panel.listen(self._viewer.dims.events[event], self.refresh)
        panel.listen(self._viewer.layers.events.removed, self._on_layer_removed)
        panel.set_on_close(self.kind, OFF)

    def _kinds(self, _: Any) -> list[str]:
        is_movie = any("T" in axes_of(source).letters for source, _ in self._pairs())
        return [OFF, LINE, *[TIME] * is_movie]

    def _source(self) -> Image:
        if not (pairs := self._pairs()):
            raise InputError("A plot needs a result and its source; press Denoise first.")
        if self._viewer.dims.ndisplay == 3:
            raise InputError("A plot is drawn in a slice: switch the viewer to 2D.")
        if self.drawing is not None and self.drawing.ndim != pairs[0][0].ndim:
            raise InputError("The drawing belongs to another image; choose the plot again.")
        return pairs[0][0]

    def _on_kind(self) -> None:
        self._background.cancel()
        self.status.say("")
        self._show({})
        drawing, self.drawing = self.drawing, None
        remove_layers(self._viewer, [drawing] if drawing else [])
        if self.kind.value != OFF:
            try:
                self._add_drawing(self._source())
            except UserError as error:
                self.kind.value = OFF
                self._fail(error)

    def _add_drawing(self, source: Image) -> None:
        """Start with a line across the middle of the view, or a small box there."""
        if (box := visible_region(self._viewer, source)) is None:
            raise InputError(f"“{source.name}” is out of view; bring it back to draw on it.")
        self._ends = np.array([[(s.start + s.stop) // 2 for s in box[: source.ndim]]] * 2, float)
        shown = displayed_axes(self._viewer, source)
        for axis in shown[-1:] if self.kind.value == LINE else shown:
            reach = (box[axis].stop - box[axis].start) // (4 if self.kind.value == LINE else 32)
            self._ends[:, axis] += (-reach, reach)
        self.drawing = drawing_layer(self._viewer, source, "plotted", self.move_to)
        add_layer(self._viewer, self.drawing)
        self.refresh()

    def move_to(self, ends: np.ndarray) -> None:
        """Put the ends of the line, or two corners of the box, at these rows of indices."""
        self._ends = np.round(ends)
        self.refresh()

    def refresh(self, *_: Any) -> None:
        """Follow the sliders, and the results that there are."""
        if self.drawing is None:
            return
        try:
            source = self._source()
            plane = required_slice(self._viewer, source)
        except UserError as error:
            self._fail(error)
            return
        shown = displayed_axes(self._viewer, source)
        for axis in set(range(source.ndim)) - set(shown):
            self._ends[:, axis] = plane[axis].start
        is_line = self.kind.value == LINE
        drawn, measure = ("line", _profiles) if is_line else ("box", _traces)
        path = self._ends if is_line else _outline(self._ends, shown)
        draw_path(self._viewer, self.drawing, path)
        self.status.say(f"Drag over the image for another {drawn}. {DRAG_HINT}")
        work = partial(measure, _arrays(self._pairs()), axes_of(source), self._ends.copy())
        self._background.start(work, self._show, self._fail)

    def _show(self, table: Table) -> None:
        self.table, self.csv_button.visible = table, bool(table)
        self.plot.draw(partial(_draw, table) if table else None)

    def _fail(self, error: Exception) -> None:
        self._background.cancel()
        self._show({})
        self.status.fail(error, "warning")

    def _save(self) -> Run | None:
        path = suggested_path(self._source(), "profile" if self.kind.value == LINE else "trace")
        write = partial(_write, self.table)
        return self._runner.saving("Save the values", path, {"CSV": ".csv"}, write)

    def _on_layer_removed(self, event: Any) -> None:
        if event.value is self.drawing:
            self.kind.value = OFF


def _arrays(pairs: list[Pair]) -> dict[str, tuple[Any, np.ndarray]]:
    """By its heading, each array to plot and the index in the source at which it starts."""
    arrays = {}
    for source, result in pairs:
        name = f" ({channel_name(source)})" * (len(pairs) > 1)
        corner = np.array([span.start for span in box_of(result)[: source.ndim]])
        arrays[f"before{name}"] = finest(source), 0 * corner
        arrays[f"after{name}"] = finest(result), corner
    return arrays


def _outline(ends: np.ndarray, shown: list[int]) -> np.ndarray:
    low, high = ends.min(axis=0) - 0.5, ends.max(axis=0) + 0.5
    points = np.tile(ends[0], (5, 1))
    for axis, is_high in zip(shown, ([0, 0, 1, 1, 0], [0, 1, 1, 0, 0]), strict=True):
        points[:, axis] = np.where(is_high, high[axis], low[axis])
    return points


def _profiles(arrays: dict[str, Any], axes: Any, ends: np.ndarray, _: Progress) -> Table:
    moves = ends[1] - ends[0]
    count = min(round(np.linalg.norm(moves)) + 1, _MOST_POINTS)
    length, unit = np.linalg.norm(moves), "pixels"
    crossed = [letter for letter, move in zip(axes.letters, moves, strict=False) if move]
    if all(letter != "T" and axes.steps.get(letter, (1, ""))[1] for letter in crossed or "X"):
        steps = [axes.spacing.get(letter, 0) for letter in axes.letters[: len(moves)]]
        length, unit = np.linalg.norm(moves * steps), "µm"
    return {f"distance ({unit})": np.linspace(0, length, count)} | {
        heading: profile(data, ends - corner, count) for heading, (data, corner) in arrays.items()
    }


def _traces(arrays: dict[str, Any], axes: Any, ends: np.ndarray, progress: Progress) -> Table:
    axis, source = axes.letters.index("T"), next(iter(arrays.values()))[0]
    low, high = ends.min(axis=0).astype(int), ends.max(axis=0).astype(int) + 1
    if any(is_lazy(data) for data, _ in list(arrays.values())[1::2]):
        low[axis] = max(low[axis] - _MOST_LAZY_FRAMES // 2, 0)
        high[axis] = min(low[axis] + _MOST_LAZY_FRAMES, source.shape[axis])
    else:
        low[axis], high[axis] = 0, source.shape[axis]
    step, unit = axes.steps.get("T", (1, ""))
    times = np.arange(low[axis], high[axis]) * (step if unit else 1)
    return {f"time ({UNITS[unit].symbol if unit else 'frames'})": times} | {
        heading: trace(data, tuple(map(slice, low - corner, high - corner)), axis, progress)
        for heading, (data, corner) in arrays.items()
    }


def _draw(table: Table, axes: Any) -> None:
    (label, along), *curves = table.items()
    for number, (heading, values) in enumerate(curves):
        style = {"linewidth": 1.6} if number % 2 else {"linewidth": 0.8, "alpha": 0.7}
        axes.plot(along, values, label=heading.replace("$", r"\$"), **style)
    axes.set(xlabel=label, ylabel="value")


def _write(table: Table, target: SaveTarget, _: Progress) -> None:
    # The byte-order mark lets Excel read "µm".
    mode = "w" if target.overwrite else "x"
    with target.path.open(mode, encoding="utf-8-sig", newline="") as file:
        csv.writer(file).writerows([table, *np.column_stack([*table.values()]).tolist()])
