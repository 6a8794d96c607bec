"""Choosing a layer, and following its changes."""

from collections.abc import Callable, Sequence
from typing import Any

from magicgui.widgets import ComboBox
from napari.layers import Image, Layer

from napari_nonlocal.errors import InputError
from napari_nonlocal.widgets.controls.panel import Panel
from napari_nonlocal.widgets.layers.metadata import record
from napari_nonlocal.widgets.layers.results import rearranging, source_of


class LayerChoice(ComboBox):
    """The viewer's layers of some kinds. With `nothing`, its first choice is None.

    If it `follows`, it changes to the layer that the user opens or selects.
    """

    def __init__(
        self,
        panel: Panel,
        kinds: Any = Image,
        *,
        nothing: str | None = None,
        follows: bool = False,
        accept: Callable[[Layer], bool] = lambda layer: True,
        **options: Any,
    ) -> None:
        def choices(_: Any) -> list[tuple[str, Layer | None]]:
            fitting = [
                (layer.name, layer)
                for layer in panel.viewer.layers
                if isinstance(layer, kinds) and accept(layer) and "helper" not in record(layer)
            ]
            return fitting if nothing is None else [(nothing, None), *fitting]

        super().__init__(choices=choices, **options)
        self._layers = panel.viewer.layers
        if nothing is None:
            self._follow()
            if source_of(self.value) in self.choices:  # A result is selected after each run.
                self.value = source_of(self.value)
        if follows:
            panel.listen(self._layers.selection.events.changed, self._on_selected)

    def _on_selected(self, event: Any) -> None:
        is_news = self.value in event.removed or any(isinstance(one, Image) for one in event.added)
        if is_news and self._layers not in rearranging:
            self.reset_choices()  # napari selects a new layer before it announces it.
            self._follow()

    def _follow(self) -> None:
        selected = [layer for layer in self.choices if layer in self._layers.selection]
        if selected and self.value not in selected:
            self.value = selected[0]

    def reset_choices(self, *_: Any) -> None:
        """Keep the chosen layer when it is renamed; magicgui would jump to the first."""
        before = self.value
        with self.changed.blocked():
            super().reset_choices()
            if before in self.choices:
                self.value = before
        if self.value is not before:
            self.changed.emit(self.value)

    def required(self) -> Layer:
        """The chosen layer, or an error that asks for one."""
        if self.value is None:
            raise InputError("There is no image yet: open one, or try File > Open Sample.")
        return self.value


class LayerWatcher:
    """Calls back on some events of whichever layer is chosen."""

    def __init__(
        self, panel: Panel, choice: LayerChoice, events: Sequence[str], callback: Callable[[], None]
    ) -> None:
        self._panel, self._names, self._callback = panel, events, callback
        self._emitters: list[Any] = []
        choice.changed.connect(self._watch)
        self._watch(choice.value)

    def _watch(self, layer: Layer | None) -> None:
        for emitter in self._emitters:
            emitter.disconnect(self._on_event)
        present = {} if layer is None else layer.events.emitters
        self._emitters = [present[name] for name in self._names if name in present]
        for emitter in self._emitters:
            emitter.connect(self._on_event)

    def _on_event(self, _: Any) -> None:
        if self._panel.is_open:
            self._callback()
