"""A plot of before and after along a line that the user can move."""

from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox
from napari.layers import Image, Shapes

from napari_nonlocal.widgets.controls import Column, LayerChoice, Note
from napari_nonlocal.widgets.layers import KEY, data_to_world, finest
from napari_nonlocal.widgets.panel import Background, Panel
from napari_nonlocal.widgets.plot import Plot
from napari_nonlocal.widgets.quality import profile
from napari_nonlocal.widgets.results import origins
from napari_nonlocal.widgets.tasks import sentence
from napari_nonlocal.widgets.view import displayed_axes, to_data, visible_region

_MOST_POINTS = 4096


class LineProfile(Column):
    """While `switch` is on, a helper layer holds a line, which shows on every slice."""

    def __init__(self, panel: Panel, result_choice: LayerChoice) -> None:
        self.switch = CheckBox(
            text="Line profile",
            tooltip="Plot before and after along a line. Drag the line or its ends on the image.",
        )
        self.plot = Plot(panel, height=170, tooltip="The values along the line.")
        self.status = Note(panel)
        super().__init__(self.switch, self.status, self.plot)
        self.line: Shapes | None = None
        self._panel, self._viewer, self._result_choice = panel, panel.viewer, result_choice
        self._background = Background(panel)
        self.switch.changed.connect(self._on_switch)
        result_choice.changed.connect(self._update)
        panel.listen(self._viewer.dims.events.point, self._update)
        panel.listen(self._viewer.layers.events.removed, self._on_layer_removed)
        panel.on_close(self._on_close)

    def _layers(self) -> tuple[Image, Image]:
        result = self._result_choice.value
        source = origins[result].source() if result is not None and result in origins else None
        if source is None:
            raise ValueError("A profile needs a result and its source; press Denoise first.")
        if self._viewer.dims.ndisplay == 3:
            raise ValueError("A profile lies in a slice: switch the viewer to 2D.")
        return source, result

    def _on_switch(self, is_on: bool) -> None:
        self._background.cancel()
        self.status.say("")
        self.plot.draw(None)
        line, self.line = self.line, None
        if line is not None and line in self._viewer.layers:
            self._viewer.layers.remove(line)
        if is_on:
            try:
                self._add_line(self._layers()[0])
            except ValueError as error:
                self.switch.value = False
                self._fail(error)

    def _add_line(self, source: Image) -> None:
        """A line across the middle of the view, in world coordinates."""
        viewer = self._viewer
        if (region := visible_region(viewer, source)) is None:
            raise ValueError(f"“{source.name}” is out of view; bring it back to draw a line on it.")
        ends = np.array([[(s.start + s.stop) // 2 for s in region[: source.ndim]] + [1]] * 2)
        across = displayed_axes(viewer, source)[-1]
        reach = (region[across].stop - region[across].start) // 4
        ends[:, across] += (-reach, reach)
        matrix = data_to_world(source, viewer.dims.units)
        shown = sorted(displayed_axes(viewer, source))
        # Shapes are drawn on the viewer's last axes, so a line on others needs them all.
        kept = list(range(shown[0], source.ndim))
        steps = np.linalg.norm(matrix[:-1, :-1], axis=0)[kept]
        self.line = Shapes(
            [(ends @ matrix.T)[:, kept] / steps],
            shape_type="line",
            name="line profile",
            scale=steps,
            units=(viewer.dims.units or source.units)[-len(kept) :],
            axis_labels=source.axis_labels[-len(kept) :],
            edge_color="orange",
            edge_width=max(reach / 100, 0.5),
            metadata={KEY: {"helper": True}},
        )
        viewer.add_layer(self.line)
        self.line.mode = "direct"
        self.line.events.data.connect(self._update)
        self._update()

    def _update(self, *_: Any) -> None:
        if self.line is None or not self.line.data:
            return
        try:
            layers = self._layers()
        except ValueError as error:
            self._fail(error)
            return
        viewer, vertices = self._viewer, self.line.data[-1][[0, -1]]
        drawn = np.c_[vertices, np.ones(2)] @ data_to_world(self.line, viewer.dims.units)[:-1].T
        world = np.tile(np.array(viewer.dims.point, float), (2, 1))
        for axis in displayed_axes(viewer, self.line):
            world[:, axis - self.line.ndim] = drawn[:, axis]
        lines = [(finest(layer), to_data(viewer, layer, world)) for layer in layers]
        length = float(np.linalg.norm(np.diff(lines[0][1], axis=0)))
        count = min(round(length) + 1, _MOST_POINTS)
        self.status.say("")
        self._background.start(
            lambda _: [profile(data, ends, count) for data, ends in lines],
            lambda values: self.plot.draw(partial(_draw, np.linspace(0, length, count), *values)),
            self._fail,
        )

    def _fail(self, error: Exception) -> None:
        self._background.cancel()
        self.plot.draw(None)
        self.status.say(sentence(error), "warning")

    def _on_layer_removed(self, event: Any) -> None:
        if event.value is self.line:
            self.switch.value = False

    def _on_close(self) -> None:
        if self._panel.has_widgets:
            self.switch.value = False


def _draw(distances: np.ndarray, before: np.ndarray, after: np.ndarray, axes: Any) -> None:
    axes.plot(distances, before, linewidth=0.8, alpha=0.7, label="before")
    axes.plot(distances, after, linewidth=1.6, label="after")
    axes.set(xlabel="distance (pixels)", ylabel="value")
