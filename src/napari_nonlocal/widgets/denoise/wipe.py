"""A line that the user drags across the image, with the original to its left."""

import math
from typing import Any

import numpy as np
from napari.layers import Image, Vectors

from napari_nonlocal.pipeline.image.axes import Box, shape_of
from napari_nonlocal.widgets.controls.live_preview import LivePreview
from napari_nonlocal.widgets.controls.panel import Panel
from napari_nonlocal.widgets.layers import results, view
from napari_nonlocal.widgets.layers.before_after import BeforeAfter, set_visible
from napari_nonlocal.widgets.layers.drawing import DRAG_HINT, draw_path, drawing_layer
from napari_nonlocal.widgets.layers.metadata import derived_image, finest

#: No screen shows more pixels of a layer than about this many across.
_WIDEST = 2048


class Wipe(LivePreview):
    """While `switch` is on, helper layers cover the result with the visible part of its source.

    napari cannot clip a 2D image, so they hold only the pixels to the left of the line.
    """

    def __init__(self, panel: Panel, before_after: BeforeAfter) -> None:
        tooltip = f"Drag a line across the image; the original is to its left. {DRAG_HINT}"
        super().__init__(panel, tooltip, "Wipe")
        self.line: Vectors | None = None
        self._before_after = before_after
        self._share = 0.5  # Of the visible width.
        self._box: Box | None = None
        self._pixels: dict[Image, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}
        before_after.changed.connect(self.schedule)

    def _clear(self) -> None:
        line, self.line, self._pixels = self.line, None, {}
        results.remove_layers(self._viewer, [line] if line else [])
        super()._clear()

    def _add_cover(self, source: Image) -> None:
        corner = np.zeros([1] * source.ndim + [3] * source.rgb, finest(source).dtype)
        options: Any = {} if self.layers else {"blending": "translucent_no_depth", "opacity": 1}
        cover = derived_image(source, corner, "wipe", entries={"helper": True}, **options)
        self.layers[source] = cover
        layers = self._viewer.layers
        top = max(at for at, layer in enumerate(layers) if isinstance(layer, Image))
        with results.unfollowed(self._viewer):
            layers.insert(top + 1, cover)  # Labels and drawings stay in sight.
        results.link_contrast(source, cover)

    def _start(self) -> None:
        sources = [source for source, _ in self._before_after.pairs]
        if self.line is None and sources:
            self._before_after.show(before=False)
            for source in sources:
                self._add_cover(source)
            self.line = drawing_layer(self._viewer, source, "wipe", self._on_drag)
            results.add_layer(self._viewer, self.line)
        is_whole = sources == list(self.layers) and self.line in self._viewer.layers
        if not is_whole or self._before_after.shows_before:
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
        for source, cover in self.layers.items():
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
