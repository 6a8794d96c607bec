"""Flips the viewer between before and after."""

from collections.abc import Sequence
from typing import Any

from napari.components import ViewerModel
from napari.layers import Image
from napari.utils.key_bindings import coerce_keybinding
from psygnal import Signal

from napari_nonlocal.widgets.layers.metadata import record
from napari_nonlocal.widgets.layers.results import Pair, results_of

KEY = "B"
_COVERING = ("translucent", "translucent_no_depth", "opaque")


class BeforeAfter:
    """Shows either sources or what was made of them, by their visibility alone."""

    #: Emitted when there is something else to flip, or the other side is shown.
    changed = Signal()

    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer = viewer
        #: The (before, after) layers.
        self.pairs: list[Pair] = []

    @property
    def shows_before(self) -> bool:
        return any(not after.visible for _, after in self.pairs)

    def compare(self, pairs: Sequence[Pair]) -> None:
        """Make these the (before, after) layers that the button and the key flip."""
        for _, after in self.pairs:
            after.events.visible.disconnect(self._announce)
        self.pairs = [pair for pair in pairs if all(one in self._viewer.layers for one in pair)]
        for _, after in self.pairs:
            after.events.visible.connect(self._announce)
        self._claim_key(bool(self.pairs))
        self._announce()

    def show(self, *, before: bool) -> None:
        """Show one side, and hide what would cover it or add to it: residuals and other results."""
        wanted = {layer for pair in self.pairs for layer in pair}
        for source, after in self.pairs:
            layers = list(self._viewer.layers)
            covering = [one for one in layers[layers.index(source) + 1 :] if _covers(one, source)]
            for other in {*covering, *results_of(self._viewer, source)} - wanted:
                set_visible(other, False)
            set_visible(after, not before)
            set_visible(source, before or _is_opaque(after))

    def forget(self, layer: Image) -> None:
        """Forget a deleted layer. If it was a result, its source is shown again."""
        for source, after in self.pairs:
            if after is layer:
                set_visible(source, True)
        self.compare([pair for pair in self.pairs if layer not in pair])

    def toggle(self) -> None:
        """Show the other side."""
        self.show(before=not self.shows_before)

    def _claim_key(self, wanted: bool) -> None:
        """Take the key from another of our widgets, but never from the user or another plugin."""
        bound = self._viewer.keymap.get(coerce_keybinding(KEY))
        if wanted and (bound is None or hasattr(bound, "flip")):

            def flip_before_and_after(viewer: ViewerModel) -> None:
                self.toggle()

            vars(flip_before_and_after)["flip"] = self
            self._viewer.bind_key(KEY, flip_before_and_after, overwrite=True)
        elif not wanted and getattr(bound, "flip", None) is self:
            self._viewer.bind_key(KEY, None, overwrite=True)

    def _announce(self, *_: Any) -> None:
        self.changed.emit()


def _is_opaque(layer: Image) -> bool:
    return layer.blending in _COVERING and layer.opacity == 1


def _covers(layer: Any, source: Image) -> bool:
    if not isinstance(layer, Image) or not _is_opaque(layer) or "helper" in record(layer):
        return False
    (low, high), centre = layer.extent.world[:, -2:], source.extent.world[:, -2:].mean(axis=0)
    return bool(((low <= centre) & (centre <= high)).all())


def set_visible(layer: Image, visible: bool) -> None:
    """napari slices a layer again whenever `visible` is set, even to the value it has."""
    if layer.visible != visible:
        layer.visible = visible
