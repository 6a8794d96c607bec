"""A live preview of the visible part of the current slice."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from napari.layers import Image
from psygnal import Signal

from napari_nonlocal._boxes import Box, overlap, shape_of
from napari_nonlocal.pipeline.progress import Progress
from napari_nonlocal.pipeline.recipe import Recipe
from napari_nonlocal.widgets.controls.live_preview import LivePreview
from napari_nonlocal.widgets.controls.panel import Panel
from napari_nonlocal.widgets.layers import view
from napari_nonlocal.widgets.layers.before_after import BeforeAfter, set_visible
from napari_nonlocal.widgets.layers.channels import stacked_box, unstacked
from napari_nonlocal.widgets.layers.request import DenoiseRequest
from napari_nonlocal.widgets.layers.results import Pair, add_linked, part_layer, unfollowed

_FIRST_WIDTH = 640
#: One frame of a movie needs many to be filtered, so its neighbours cost little more.
_GREATEST_MOVIE_WIDTH, _FRAMES_AROUND = 384, 12
_FOLLOWED = ("opacity", "blending", "interpolation2d")


class Preview(LivePreview):
    """Shows a quick picture of the middle of the view, then what the full run gives in all of it.

    `current()` returns the source layers and a request, the same one until a setting changes.
    """

    #: Emitted with the recipe that the finished preview shows.
    planned = Signal(Recipe)

    def __init__(
        self,
        panel: Panel,
        before_after: BeforeAfter,
        current: Callable[[], tuple[list[Image], DenoiseRequest]],
    ) -> None:
        tooltip = "Show the result for the visible part of this slice, and keep it up to date."
        super().__init__(panel, tooltip)
        self._before_after, self._current = before_after, current
        self._sources: list[Image] = []
        self._wanted: tuple[DenoiseRequest, Box] | None = None
        self._visibility: dict[Image, bool] = {}
        self._later_pairs: list[Pair] = []

    def compare_afterwards(self, pairs: list[Pair]) -> None:
        """Make these the layers that are flipped whenever no preview is shown."""
        self._later_pairs = pairs
        if not self.layers:
            self._before_after.compare(pairs)

    def _start(self) -> None:
        sources, request = self._current()
        seen = view.middle(view.required_view(self._viewer, sources[0]), _greatest_width(request))
        box = stacked_box(seen, len(sources))
        if sources != self._sources:
            self._clear()
        elif self._wanted and self._wanted[0] is request and overlap(self._wanted[1], box) == box:
            return
        elif self._wanted and min(shape_of(overlap(self._wanted[1], box))) <= 0:
            for source in self.layers:  # It may be hidden under a preview that is now out of view.
                set_visible(source, True)
        self._sources, self._wanted = sources, (request, box)
        self.status.say("Preview: working…")
        self._background.start(partial(_first_picture, request, box), self._show, self._fail)

    def _show(self, answer: tuple[np.ndarray, Box, Recipe | None]) -> None:
        pixels, box, recipe = answer
        if not all(source in self._viewer.layers for source in self._sources):
            return
        region = box[len(self._sources) > 1 :]
        parts = dict(zip(self._sources, unstacked(pixels, len(self._sources)), strict=True))
        if not self.layers:
            self._insert(parts, region)
        else:
            for source, layer in self.layers.items():
                layer.data, layer.translate = parts[source], view.translation(source, region)
            self._before_after.show(before=self._before_after.shows_before)
        assert self._wanted is not None
        if recipe is None:
            self.status.say("Preview: a quick draft, being refined…")
            self._background.start(partial(_exact_picture, *self._wanted), self._show, self._fail)
            return
        self._wanted, width = (self._wanted[0], box), _greatest_width(self._wanted[0])
        self.status.say(
            f"Preview: the middle {width} pixels only. Zoom in or pan to see others."
            if width in shape_of(region)
            else "Preview: the same as the full run."
        )
        self.planned.emit(recipe)

    def _insert(self, parts: dict[Image, np.ndarray], box: Box) -> None:
        layers = self._viewer.layers
        selected, visibility = list(layers.selection), {one: one.visible for one in layers}
        for source, pixels in parts.items():
            self.layers[source] = part_layer(
                source, pixels, box, "preview", entries={"helper": True}
            )
            add_linked(self._viewer, source, self.layers[source])
            for name in _FOLLOWED:
                source.events[name].connect(self._follow)
        with unfollowed(self._viewer):
            layers.selection = selected
        self._before_after.compare(list(self.layers.items()))
        self._before_after.show(before=False)
        self._visibility = {
            layer: was
            for layer, was in visibility.items()
            if layer.visible != was or layer in parts
        }

    def _follow(self, event: Any) -> None:
        setattr(self.layers[event.source], event.type, getattr(event.source, event.type))

    def _clear(self) -> None:
        """Also show again what the layers hid."""
        shown, self._sources, self._wanted = list(self.layers), [], None
        for source, name in product(shown, _FOLLOWED):
            source.events[name].disconnect(self._follow)
        super()._clear()
        while self._visibility:
            set_visible(*self._visibility.popitem())
        if shown:
            self._before_after.compare(self._later_pairs)


def _greatest_width(request: DenoiseRequest) -> int:
    return _GREATEST_MOVIE_WIDTH if "time_radius" in request.options else view.PREVIEW_WIDTH


def _first_picture(request: DenoiseRequest, region: Box, progress: Progress) -> Any:
    letters = request.image.axes
    # A draft is made plane by plane, which would streak a view along the depth.
    is_side_view = "Z" in letters and (span := region[letters.index("Z")]).stop - span.start > 1
    part, draft = view.middle(region, _FIRST_WIDTH), None if is_side_view else request.draft()
    if draft is None and part == region:
        return _exact_picture(request, region, progress)
    return (draft or request).plan(progress).tile_map.compute(part, None, progress), part, None


def _exact_picture(request: DenoiseRequest, region: Box, progress: Progress) -> Any:
    planned = request.plan(progress)
    if planned.recipe.time_radius == "auto":
        region = view.with_neighbours(region, planned.source.layout, {"T": _FRAMES_AROUND})
    return planned.tile_map.compute(region, None, progress), region, planned.recipe
