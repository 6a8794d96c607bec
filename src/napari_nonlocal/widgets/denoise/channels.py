"""Chooses the other channel layers that are denoised in the same run."""

from typing import Any
from weakref import WeakSet

from magicgui.widgets import CheckBox
from napari.layers import Image
from psygnal import Signal
from qtpy.QtWidgets import QSizePolicy

from napari_nonlocal.widgets.controls.layer_choice import LayerChoice
from napari_nonlocal.widgets.controls.layout import Column, elided
from napari_nonlocal.widgets.controls.panel import Panel
from napari_nonlocal.widgets.layers.axes import axes_of
from napari_nonlocal.widgets.layers.channels import can_stack, siblings
from napari_nonlocal.widgets.layers.results import rearranging

_TOOLTIP = "Denoise this layer in the same run, with its own noise model."
_TEXT_WIDTH = 165


class ChannelLayers(Column):
    """Check boxes for the layers that are selected with the chosen one, or else opened with it."""

    #: Emitted when other layers are ticked or on offer.
    updated = Signal()

    def __init__(self, panel: Panel, layer_choice: LayerChoice) -> None:
        self._viewer, self._layer_choice = panel.viewer, layer_choice
        self._offered: list[Image] = []
        self._selected: WeakSet[Image] = WeakSet(panel.viewer.layers.selection)
        self._unticked: WeakSet[Image] = WeakSet()
        super().__init__(label="Other channels")
        layer_choice.changed.connect(self.reset_choices)
        panel.listen(panel.viewer.layers.selection.events.changed, self._on_selected)

    @property
    def layers(self) -> list[Image]:
        """The chosen layer and those that are ticked, in the viewer's order."""
        ticked = {self._layer_choice.value, *(set(self._offered) - set(self._unticked))}
        return [layer for layer in self._viewer.layers if layer in ticked]

    def reset_choices(self, *_: Any) -> None:
        first, before, self._offered = self._layer_choice.value, self._offered, []
        if first is not None and "C" not in axes_of(first).letters:
            selected = [one for one in self._viewer.layers if one in self._selected]
            together = [one for one in selected if can_stack(first, one)]
            if first not in together or len(together) == 1:
                together = siblings(first, self._viewer.layers)
            self._offered = [layer for layer in together if layer is not first]
        while len(self) < len(self._offered):
            self._add_box()
        for index, box in enumerate(self):
            box.visible = index < len(self._offered)
        for layer, box in zip(self._offered, self, strict=False):
            box.text = elided(box.native, layer.name, _TEXT_WIDTH).replace("&", "&&")
            box.native.setChecked(layer not in self._unticked)
        if self.parent is not None:
            self.parent.visible = bool(self._offered)
        if self._offered != before:
            self.updated.emit()

    def _add_box(self) -> None:
        box, index = CheckBox(tooltip=_TOOLTIP), len(self)
        box.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        box.changed.connect(lambda is_ticked: self._on_ticked(self._offered[index], is_ticked))
        self.append(box)

    def _on_ticked(self, layer: Image, is_ticked: bool) -> None:
        if is_ticked == (layer in self._unticked):
            self._unticked ^= {layer}
            self.updated.emit()

    def _on_selected(self, _: Any) -> None:
        selection = self._viewer.layers.selection
        if self._viewer.layers not in rearranging and self._layer_choice.value in selection:
            self._selected = WeakSet(selection)
            self.reset_choices()
            if len(selection) > 1 and set(selection) & set(self._unticked):
                self._unticked -= set(selection)
                self.reset_choices()
                self.updated.emit()
