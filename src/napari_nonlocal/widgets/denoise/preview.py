"""A live preview of the visible part of the current slice."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox
from napari.layers import Image
from psygnal import Signal
from superqt.utils import qdebounced

from napari_nonlocal.pipeline.image.axes import Box, shape_of
from napari_nonlocal.pipeline.progress import Progress
from napari_nonlocal.pipeline.recipe import Recipe
from napari_nonlocal.widgets.controls.background import Background
from napari_nonlocal.widgets.controls.messages import error_text
from napari_nonlocal.widgets.controls.note import Note
from napari_nonlocal.widgets.controls.panel import Panel
from napari_nonlocal.widgets.layers.before_after import BeforeAfter, set_visible
from napari_nonlocal.widgets.layers.channels import stacked_box, unstacked
from napari_nonlocal.widgets.layers.request import DenoiseRequest
from napari_nonlocal.widgets.layers.results import (
    Pair,
    add_linked,
    part_layer,
    remove_layers,
    unfollowed,
)
from napari_nonlocal.widgets.layers.view import (
    PREVIEW_WIDTH,
    SETTLE_MILLISECONDS,
    middle,
    required_view,
    translation,
    view_events,
    with_neighbours,
)

_FIRST_WIDTH = 640
#: One frame of a movie needs many to be filtered, so its neighbours cost little more.
_GREATEST_MOVIE_WIDTH, _FRAMES_AROUND = 384, 12
_FOLLOWED = ("opacity", "blending", "interpolation2d")


class Preview:
    """Keeps a helper layer for each source up to date while `switch` is on.

    A quick picture of the middle of the view comes first, then what the full run gives in all of
    it. `current()` returns the source layers and a request, the same one until a setting changes.
    """

    #: Emitted with the recipe that the finished preview shows.
    planned = Signal(Recipe)

    def __init__(
        self,
        panel: Panel,
        before_after: BeforeAfter,
        current: Callable[[], tuple[list[Image], DenoiseRequest]],
    ) -> None:
        self.switch = CheckBox(
            text="Preview",
            tooltip="Show the result for the visible part of this slice, and keep it up to date.",
        )
        self.status = Note(panel)
        #: The helper layer for each source, once there is something to show.
        self.layers: dict[Image, Image] = {}
        self._viewer, self._before_after, self._current = panel.viewer, before_after, current
        self._sources: list[Image] = []
        self._wanted: tuple[DenoiseRequest, Box] | None = None
        self._visibility: dict[Image, bool] = {}
        self._later_pairs: list[Pair] = []
        self._background = Background(panel)
        self._is_due = self._is_deleted = False
        self._update_soon = qdebounced(self._update, SETTLE_MILLISECONDS, parent=panel.native)
        self.switch.changed.connect(self._on_switch)
        for event in view_events(self._viewer):
            panel.listen(event, self.schedule)
        panel.listen(self._viewer.layers.events.removed, self._on_layer_removed)
        panel.set_on_close(self.switch, False)

    @property
    def is_settled(self) -> bool:
        """Whether the preview is up to date."""
        return not (self._is_due or self._background.busy)

    def schedule(self, *_: Any) -> None:
        """Bring the preview up to date once the changes pause."""
        if self.switch.value:
            self._is_due = True
            self._update_soon()

    def compare_afterwards(self, pairs: list[Pair]) -> None:
        """Make these the layers that are flipped whenever no preview is shown."""
        self._later_pairs = pairs
        if not self.layers:
            self._before_after.compare(pairs)

    def _on_switch(self, is_on: bool) -> None:
        if is_on:
            self._update()
        else:
            self._clear()
            self.status.say("")

    def _update(self) -> None:
        is_deleted, self._is_due, self._is_deleted = self._is_deleted, False, False
        if is_deleted:
            self.switch.value = False
        if not self.switch.value:
            return
        try:
            sources, request = self._current()
            view = middle(required_view(self._viewer, sources[0]), _greatest_width(request))
        except Exception as error:
            self._fail(error)
            return
        box = stacked_box(view, len(sources))
        if sources != self._sources:
            self._clear()
        elif self._wanted and self._wanted[0] is request and _holds(self._wanted[1], box):
            return
        elif self._wanted and not _meets(self._wanted[1], box):
            for source in self.layers:  # It may be hidden under a preview that is now out of view.
                set_visible(source, True)
        self._sources, self._wanted = sources, (request, box)
        self.status.say("Preview: working…")
        self._background.start(partial(_first_picture, request, box), self._show_first, self._fail)

    def _show_first(self, answer: tuple[np.ndarray, Box, Recipe | None]) -> None:
        assert self._wanted is not None
        self._show(answer)
        if answer[2] is None:
            self._background.start(partial(_exact_picture, *self._wanted), self._show, self._fail)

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
                layer.data, layer.translate = parts[source], translation(source, region)
            self._before_after.show(before=self._before_after.shows_before)
        if recipe is None:
            self.status.say("Preview: a quick draft, being refined…")
            return
        assert self._wanted is not None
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

    def _fail(self, error: Exception) -> None:
        self._clear()
        self.status.say(error_text(error), "warning")

    def _clear(self) -> None:
        """Drop the layers and any work for them, and show again what they hid."""
        self._background.cancel()
        layers, self.layers, self._sources, self._wanted = self.layers, {}, [], None
        if not layers:
            return
        for source in layers:
            for name in _FOLLOWED:
                source.events[name].disconnect(self._follow)
        remove_layers(self._viewer, list(layers.values()))
        while self._visibility:
            set_visible(*self._visibility.popitem())
        self._before_after.compare(self._later_pairs)

    def _on_layer_removed(self, event: Any) -> None:
        # Removing a layer from within this event would upset napari, so that waits a moment.
        self._is_deleted |= event.value in self.layers.values()
        self.schedule()


def _greatest_width(request: DenoiseRequest) -> int:
    return _GREATEST_MOVIE_WIDTH if "time_radius" in request.options else PREVIEW_WIDTH


def _first_picture(request: DenoiseRequest, region: Box, progress: Progress) -> Any:
    letters = request.image.axes
    # A draft is made plane by plane, which would streak a view along the depth.
    is_side_view = "Z" in letters and (span := region[letters.index("Z")]).stop - span.start > 1
    part, draft = middle(region, _FIRST_WIDTH), None if is_side_view else request.draft()
    if draft is None and part == region:
        return _exact_picture(request, region, progress)
    return (draft or request).plan(progress).tile_map.compute(part, None, progress), part, None


def _exact_picture(request: DenoiseRequest, region: Box, progress: Progress) -> Any:
    planned = request.plan(progress)
    if planned.recipe.time_radius == "auto":
        region = with_neighbours(region, planned.source.layout, {"T": _FRAMES_AROUND})
    return planned.tile_map.compute(region, None, progress), region, planned.recipe


def _holds(outer: Box, inner: Box) -> bool:
    return all(a.start <= b.start and b.stop <= a.stop for a, b in zip(outer, inner, strict=True))


def _meets(one: Box, other: Box) -> bool:
    return all(a.start < b.stop and b.start < a.stop for a, b in zip(one, other, strict=True))
