"""What the wipe and the previews of denoising and of segmentation share."""

from abc import ABC, abstractmethod
from typing import Any

from magicgui.widgets import CheckBox
from napari.layers import Image
from superqt.utils import qdebounced

from napari_nonlocal.widgets.controls.background import Background
from napari_nonlocal.widgets.controls.note import Note
from napari_nonlocal.widgets.controls.panel import Panel
from napari_nonlocal.widgets.layers.results import remove_layers
from napari_nonlocal.widgets.layers.view import SETTLE_MILLISECONDS, view_events


class LivePreview(ABC):
    """Keeps helper layers up to date with the view while `switch` is on.

    Deleting one of them turns it off. The owner places `switch` and `status`.
    """

    def __init__(self, panel: Panel, tooltip: str, text: str = "Preview") -> None:
        self.switch, self.status = CheckBox(text=text, tooltip=tooltip), Note(panel)
        #: The helper layer for each source, once there is something to show.
        self.layers: dict[Image, Any] = {}
        self._viewer, self._background, self._is_due = panel.viewer, Background(panel), False
        self._update_soon = qdebounced(self._update, SETTLE_MILLISECONDS, parent=panel.native)
        self.switch.changed.connect(self._update)
        # Removing a layer from within `removed` would upset napari, so that waits a moment too.
        for event in (*view_events(self._viewer), self._viewer.layers.events.removed):
            panel.listen(event, self.schedule)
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

    @abstractmethod
    def _start(self) -> None:
        """Show the present view and settings, with any slow work done in `_background`."""

    def _update(self) -> None:
        self._is_due = False
        if any(layer not in self._viewer.layers for layer in self.layers.values()):
            self.switch.value = False
        if not self.switch.value:
            self._clear()
            self.status.say("")
            return
        try:
            self._start()
        except Exception as error:
            self._fail(error)

    def _fail(self, error: Exception) -> None:
        self._clear()
        self.status.fail(error, "warning")

    def _clear(self) -> None:
        """Drop the layers, and any work for them."""
        self._background.cancel()
        layers, self.layers = self.layers, {}
        remove_layers(self._viewer, list(layers.values()))
