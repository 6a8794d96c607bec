"""A line that the user drags across the image, with the original to its left."""

import math
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox
from napari.layers import Image, Vectors
from superqt.utils import qdebounced

from napari_nonlocal.pipeline.image.axes import Box, shape_of
from napari_nonlocal.widgets.controls.panel import Panel
from napari_nonlocal.widgets.layers import results, view
from napari_nonlocal.widgets.layers.before_after import BeforeAfter, set_visible
from napari_nonlocal.widgets.layers.drawing import DRAG_HINT, draw_path, drawing_layer
from napari_nonlocal.widgets.layers.metadata import derived_image, finest

#: No screen shows more pixels of a layer than about this many across.
_WIDEST = 2048


class Wipe:
    """While `switch` is on, helper layers cover the result with the visible part of its source.

    napari cannot clip a 2D image, so they hold only the pixels to the left of the line.
    """

    def __init__(self, panel: Panel, before_after: BeforeAfter) -> None:
        self.switch = CheckBox(
            text="Wipe",
            tooltip=f"Drag a line across the image; the original is to its left. {DRAG_HINT}",
        )
        self.line: Vectors | None = None
        #: The helper layer for each source.
        self.covers: dict[Image, Image] = {}
        self._viewer, self._before_after = panel.viewer, before_after
        self._share = 0.5  # Of the visible width.
        self._box: Box | None = None
        self._pixels: dict[Image, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}
        self._read_soon = qdebounced(self._read, view.SETTLE_MILLISECONDS, parent=panel.native)
        self.switch.changed.connect(self._on_switch)
        before_after.changed.connect(self._schedule)
        for event in (*view.view_events(self._viewer), self._viewer.layers.events.removed):
            panel.listen(event, self._schedule)
        panel.set_on_close(self.switch, False)

    def _schedule(self, *_: Any) -> None:
        if self.line is not None:
            self._read_soon()

    def _on_switch(self, is_on: bool) -> None:
        line, covers = self.line, self.covers
        self.line, self.covers, self._pixels = None, {}, {}
        if line is not None:
            results.remove_layers(self._viewer, [line, *covers.values()])
        if is_on and self._before_after.pairs:
            self._before_after.show(before=False)
            for source, _ in self._before_after.pairs:
                self._add_cover(source)
            self.line = drawing_layer(self._viewer, source, "wipe", self._on_drag)
            results.add_layer(self._viewer, self.line)
            self._read()

    def _add_cover(self, source: Image) -> None:
        corner = np.zeros([1] * source.ndim + [3] * source.rgb, finest(source).dtype)
        options: Any = {} if self.covers else {"blending": "translucent_no_depth", "opacity": 1}
        cover = derived_image(source, corner, "wipe", entries={"helper": True}, **options)
        self.covers[source] = cover
        layers = self._viewer.layers
        top = max(at for at, layer in enumerate(layers) if isinstance(layer, Image))
        with results.unfollowed(self._viewer):
            layers.insert(top + 1, cover)  # Labels and drawings stay in sight.
        results.link_contrast(source, cover)

    def _read(self) -> None:
        if self.line is None:
            return
        sources = [source for source, _ in self._before_after.pairs]
        is_whole = all(one in self._viewer.layers for one in (self.line, *self.covers.values()))
        if sources != list(self.covers) or not is_whole or self._before_after.shows_before:
            self.switch.value = False
            return
        is_flat = self._viewer.dims.ndisplay == 2
        self._box = view.visible_region(self._viewer, sources[0]) if is_flat else None
        if self._box is not None:
            self._pixels = {source: _visible_pixels(source, self._box) for source in sources}
        self._draw()

    def _on_drag(self, points: np.ndarray) -> None:
        if self._box is not None:
            across = view.displayed_axes(self._viewer, self.line)[-1]
            span = self._box[across]
            share = (points[1, across] + 0.5 - span.start) / (span.stop - span.start)
            self._share = float(np.clip(share, 0, 1))
            self._draw()

    def _draw(self) -> None:
        assert self.line is not None
        set_visible(self.line, self._box is not None)
        *_, down, across = view.displayed_axes(self._viewer, self.line)
        for source, cover in self.covers.items():
            if self._box is None:
                set_visible(cover, False)
                continue
            pixels, corner, steps = self._pixels[source]
            width = round(self._share * pixels.shape[across])
            set_visible(cover, width > 0)
            if not np.array_equal(cover.scale, source.scale * steps):
                cover.scale = source.scale * steps
            translate = source.affine.inverse(source.data_to_world(corner))
            if not np.array_equal(cover.translate, translate):
                cover.translate = translate
            cover.data = pixels[*[slice(None)] * across, : max(width, 1)]
        if self._box is not None:
            ends = np.array([[span.start for span in self._box[: self.line.ndim]]] * 2, float)
            ends[:, across] = corner[across] + (width - 0.5) * steps[across]
            ends[1, down] = self._box[down].stop - 1
            draw_path(self._viewer, self.line, ends)


def _visible_pixels(source: Image, box: Box) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A box of a layer, from the pyramid level that suits it; its first index, and its steps."""
    data, steps = finest(source), np.ones(source.ndim)
    if source.multiscale:
        for level, factors in zip(source.data, source.downsample_factors, strict=True):
            data, steps = level, np.array(factors[: source.ndim], float)
            if max(shape_of(box)[: source.ndim] / steps) <= _WIDEST:
                break
    cut = [
        slice(int(span.start / step), math.ceil(span.stop / step))
        for span, step in zip(box, steps, strict=False)
    ]
    corner = np.array([span.start for span in cut]) * steps + (steps - 1) / 2
    return np.asarray(data[*cut]), corner, steps
