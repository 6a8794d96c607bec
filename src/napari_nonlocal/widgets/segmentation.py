"""The `Chan-Vese segmentation` widget."""

from collections.abc import Callable
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox
from napari.components import ViewerModel
from napari.layers import Labels, Shapes
from superqt.utils import qdebounced

from napari_nonlocal.methods.snl.segmentation import ChanVese
from napari_nonlocal.pipeline.image.axes import is_lazy
from napari_nonlocal.pipeline.image.source import Source
from napari_nonlocal.pipeline.progress import Progress
from napari_nonlocal.pipeline.segmentation import plan_segmentation
from napari_nonlocal.pipeline.tiling.tile_map import TileMap
from napari_nonlocal.widgets.controls.axes import AxesControl
from napari_nonlocal.widgets.controls.background import Background
from napari_nonlocal.widgets.controls.layer_choice import LayerChoice
from napari_nonlocal.widgets.controls.layout import Fold, Form
from napari_nonlocal.widgets.controls.messages import error_text
from napari_nonlocal.widgets.controls.note import Note
from napari_nonlocal.widgets.controls.panel import Panel
from napari_nonlocal.widgets.controls.runner import Run, Runner
from napari_nonlocal.widgets.controls.settings_form import SettingsForm
from napari_nonlocal.widgets.layers.metadata import derived_labels, finest, given_noise
from napari_nonlocal.widgets.layers.overlays import mask_on_grid
from napari_nonlocal.widgets.layers.request import Cached, as_dask, result_in
from napari_nonlocal.widgets.layers.results import add_layer, phases_layer, remove_layers
from napari_nonlocal.widgets.layers.view import (
    PREVIEW_WIDTH,
    SETTLE_MILLISECONDS,
    middle,
    required_view,
    translation,
    view_events,
)

#: Gives the labels on request, and each channel's settings with the means that were found.
Planner = Callable[[Progress], tuple[TileMap, list[ChanVese]]]


class SegmentationWidget(Panel):
    """Splits an image into phases, as a Labels layer to correct and to hand to SNL."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(napari_viewer)
        self.layer = LayerChoice(
            self, follows=True, label="Image", tooltip="The image to split into phases."
        )
        self.mask = LayerChoice(
            self,
            (Labels, Shapes),
            nothing="None",
            label="Mask",
            tooltip="Pixels outside this layer's labels or shapes get label 0 and are ignored.",
        )
        self.axes = AxesControl(self, self.layer)
        self.form = SettingsForm(ChanVese)
        self.runner = Runner(self)
        self.run_button = self.runner.button(
            "Segment", "Add the phases as a Labels layer.", self._prepare, main=True
        )
        self.preview = PhasesPreview(self)
        self.more = Fold(
            "Options",
            "Outline smoothness, a mask, and the order of the axes.",
            self.form.advanced,
            Form(self.mask, self.axes.letters),
        )
        self.extend([Form(self.layer), self.axes, self.form, self.more])
        self.pin(self.preview.status, self.runner, self.preview.switch, self.run_button)

    def planner(self) -> Planner:
        """The present settings, to be carried out off the GUI thread."""
        layer, axes, method = self.layer.required(), self.axes.current(), self.form.build()
        data, read_mask = finest(layer), mask_on_grid(self.mask.value, layer)
        # A Labels layer has no colours, so an RGB image is segmented by its brightness.
        is_rgb = layer.rgb
        letters = axes.letters[:-1] if is_rgb else axes.letters
        noise = "auto" if is_rgb else given_noise(layer) or "auto"

        def plan(progress: Progress) -> Any:
            source = Source.of(_brightness(data) if is_rgb else data, letters, read_mask())
            return plan_segmentation(source, method, noise, axes.spacing, progress)

        return plan

    def _prepare(self) -> Run:
        layer, plan = self.layer.required(), self.planner()
        self.preview.switch.value = False

        def work(progress: Progress) -> tuple[Any, ...]:
            labels, found = plan(progress)
            layout = labels.source.layout
            return result_in(labels, layout.whole, progress), layout, found

        def done(outcome: tuple[Any, ...]) -> str:
            labels, layout, methods = outcome
            made = phases_layer(layer, labels, layout.whole, layout.axes, is_asked_for=True)
            self.viewer.add_layer(made)
            self.form.show_resolved(methods[0])
            if not made.visible:
                advice = " The layer is large, so it is computed as you view it, and starts hidden."
                return _count(methods) + advice
            advice = " Paint over any mistakes, then denoise with Segmentation-guided (SNL)."
            return _count(methods) + advice * bool(labels.any())

        return Run(work, done, layers=[layer])


class PhasesPreview:
    """While `switch` is on, a helper `layer` shows the phases of the part of the slice in view."""

    def __init__(self, widget: SegmentationWidget) -> None:
        self.switch = CheckBox(
            text="Preview",
            tooltip="Show the phases of the visible part of this slice, and keep them up to date.",
        )
        self.status, self.background = Note(widget), Background(widget)
        self.layer: Labels | None = None
        self._widget, self._plan = widget, Cached()
        self._update_soon = qdebounced(self._update, SETTLE_MILLISECONDS, parent=widget.native)
        changes = widget.layer.changed, widget.mask.changed, widget.form.changed
        for signal in (*changes, widget.axes.updated, self.switch.changed):
            signal.connect(self._plan_anew)
        for event in view_events(widget.viewer):
            widget.listen(event, self._schedule)
        widget.set_on_close(self.switch, False)

    def _plan_anew(self) -> None:
        self._plan = Cached()
        self._schedule()
        if not self.switch.value:
            self._clear()

    def _schedule(self, *_: Any) -> None:
        if self.switch.value:
            self._update_soon()

    def _update(self) -> None:
        viewer, cached = self._widget.viewer, self._plan
        if self.layer is not None and self.layer not in viewer.layers:  # The user deleted it.
            self.switch.value = False
        if not self.switch.value:
            return
        try:
            source, plan = self._widget.layer.required(), self._widget.planner()
            box = middle(required_view(viewer, source), PREVIEW_WIDTH)[: source.ndim]
        except Exception as error:
            self._clear(error)
            return

        def work(progress: Progress) -> tuple[np.ndarray, list[ChanVese]]:
            labels, found = cached.get(lambda: plan(progress))
            return labels.compute(box, None, progress), found

        def done(outcome: tuple[np.ndarray, list[ChanVese]]) -> None:
            place = translation(source, box)
            if self.layer is None or self.layer.name != f"{source.name} phases preview":
                self._clear()
                self.layer = derived_labels(
                    source, outcome[0], "phases preview", entries={"helper": True}, translate=place
                )
                add_layer(viewer, self.layer)
            else:
                self.layer.data, self.layer.translate = outcome[0], place
            self.status.say(f"Preview: {_count(outcome[1])}")

        self.background.start(work, done, self._clear)

    def _clear(self, error: Exception | None = None) -> None:
        self.background.cancel()
        layer, self.layer = self.layer, None
        remove_layers(self._widget.viewer, [layer] if layer else [])
        self.status.say(error_text(error) if error else "", "warning" if error else "plain")


def _brightness(colors: Any) -> Any:
    return (as_dask(colors) if is_lazy(colors) else colors)[..., :3].mean(-1, dtype=np.float32)


def _count(methods: list[ChanVese]) -> str:
    found = max(len(each.phase_means or ()) for each in methods)
    if found == 1:
        return "Nothing stands out from the noise, so every pixel has label 0."
    count = (
        f"{found} phases"
        if found == methods[0].n_phases
        else f"Only {found} phases stand out from the noise"
    )
    return f"{count}; the darkest is label 0, which is transparent."
