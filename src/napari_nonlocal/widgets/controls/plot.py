"""A plot in napari's theme."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from magicgui.widgets import Label
from qtpy.QtCore import QEvent
from qtpy.QtGui import QImage, QPixmap
from qtpy.QtWidgets import QSizePolicy

from napari_nonlocal.widgets.controls.background import Background
from napari_nonlocal.widgets.controls.layout import EventHook
from napari_nonlocal.widgets.controls.messages import error_text
from napari_nonlocal.widgets.controls.note import theme_of
from napari_nonlocal.widgets.controls.panel import Panel

_COLORS = {
    "dark": "#56b4e9 #e69f00 #3ecf9e #e78ac3 #f0e442 #ff7043 #b39ddb #eeeeee #a1887f",
    "light": "#0072b2 #d55e00 #00825f #b5508a #8a7d00 #b3261e #5e35b1 #222222 #795548",
}
_drawing = threading.Lock()  # Matplotlib's text layout is not safe on several threads.


class Plot(Label):
    """A Matplotlib figure. Importing and drawing take too long for the GUI thread, so both happen
    off it, again whenever the theme or the width changes."""

    def __init__(self, panel: Panel, height: int = 190, **options: Any) -> None:
        super().__init__(visible=False, **options)
        #: The figure that is shown, once it is drawn.
        self.figure: Any = None
        self._panel = panel
        self._draw: Callable[[Any], None] | None = None
        self._background = Background(panel)
        self.native.setFixedHeight(height)
        self.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        EventHook(self.native, QEvent.Type.Resize, self._render)
        panel.listen(panel.viewer.events.theme, self._render)

    def draw(self, draw: Callable[[Any], None] | None) -> None:
        """Show what `draw(axes)` plots, or hide the plot. `draw` must not touch Qt or layers."""
        self._draw, self.figure = draw, None
        self.visible = draw is not None
        self._render()

    def _render(self, *_: Any) -> None:
        draw = self._draw
        if draw is None:
            self._background.cancel()
            self.native.clear()
            return
        size = max(self.native.width(), 200), self.native.height()
        theme, ratio = theme_of(self._panel), self.native.devicePixelRatioF()
        self._background.start(
            lambda _: _figure(draw, size, ratio, theme),
            lambda figure: self._show_figure(figure, ratio),
            lambda error: self.native.setText(error_text(error)),
        )

    def _show_figure(self, figure: Any, ratio: float) -> None:
        self.figure = figure
        pixels = np.asarray(figure.canvas.buffer_rgba())
        height, width = pixels.shape[:2]
        image = QImage(pixels.tobytes(), width, height, QImage.Format.Format_RGBA8888).copy()
        image.setDevicePixelRatio(ratio)
        self.native.setPixmap(QPixmap.fromImage(image))


def _figure(draw: Callable[[Any], None], size: tuple[int, int], ratio: float, theme: Any) -> Any:
    with _drawing:
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        text, background = theme.text.as_hex(), theme.background.as_hex()
        inches = size[0] / 96, size[1] / 96
        figure = Figure(inches, dpi=96 * ratio, facecolor=background, layout="constrained")
        axes = figure.add_subplot(facecolor=background)
        axes.set_prop_cycle(color=_COLORS[theme.type].split())
        draw(axes)
        axes.tick_params(which="both", colors=text, labelsize=8)
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[:].set_color(theme.secondary.as_hex())
        labels = [axes.title, axes.xaxis.label, axes.yaxis.label]
        labels += [axes.xaxis.get_offset_text(), axes.yaxis.get_offset_text()]
        handles = axes.get_legend_handles_labels()[0]
        if handles:
            legend = figure.legend(
                loc="outside upper center", ncols=2, frameon=False, fontsize=8, borderpad=0
            )
            labels += legend.get_texts()
        for label in labels:
            label.set(color=text, fontsize=8)
        FigureCanvasAgg(figure).draw()
        return figure
