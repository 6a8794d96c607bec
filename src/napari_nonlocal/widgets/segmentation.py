"""The `Chan-Vese segmentation` widget."""

from collections.abc import Callable
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Labels, Shapes

from napari_nonlocal.methods.snl.segmentation import ChanVese
from napari_nonlocal.pipeline.image.axes import is_lazy
from napari_nonlocal.pipeline.image.source import Source
from napari_nonlocal.pipeline.progress import Progress
from napari_nonlocal.pipeline.segmentation import plan_segmentation
from napari_nonlocal.pipeline.tiling.tile_map import TileMap
from napari_nonlocal.widgets.controls.axes import AxesControl
from napari_nonlocal.widgets.controls.layer_choice import LayerChoice
from napari_nonlocal.widgets.controls.layout import Fold, Form
from napari_nonlocal.widgets.controls.live_preview import LivePreview
from napari_nonlocal.widgets.controls.panel import Panel
from napari_nonlocal.widgets.controls.runner import Run, Runner
from napari_nonlocal.widgets.controls.settings_form import SettingsForm
from napari_nonlocal.widgets.layers.metadata import as_dask, derived_labels, finest, given_noise
from napari_nonlocal.widgets.layers.overlays import mask_on_grid
from napari_nonlocal.widgets.layers.request import Cached, result_in
from napari_nonlocal.widgets.layers.results import add_layer, phases_layer
from napari_nonlocal.widgets.layers.view import PREVIEW_WIDTH, middle, required_view, translation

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


class PhasesPreview(LivePreview):
    """Shows the phases in view. The means are found once, and kept while the view moves."""

    def __init__(self, widget: SegmentationWidget) -> None:
        tooltip = "Show the phases of the visible part of this slice, and keep them up to date."
        super().__init__(widget, tooltip)
        self._widget, self._plan = widget, Cached()
        for signal in (widget.mask.changed, widget.form.changed, widget.axes.updated):
            signal.connect(self._plan_anew)

    def _plan_anew(self) -> None:
        self._plan = Cached()
        self.schedule()

    def _start(self) -> None:
        source, plan = self._widget.layer.required(), self._widget.planner()
        box = middle(required_view(self._viewer, source), PREVIEW_WIDTH)[: source.ndim]
        if self.layers.keys() - {source}:
            self._clear()
        cached = self._plan

        def work(progress: Progress) -> tuple[np.ndarray, list[ChanVese]]:
            labels, found = cached.get(lambda: plan(progress))
            return labels.compute(box, None, progress), found

        def done(outcome: tuple[np.ndarray, list[ChanVese]]) -> None:
            (labels, found), place = outcome, translation(source, box)
            if source in self.layers:
                self.layers[source].data, self.layers[source].translate = labels, place
            else:
                self.layers[source] = derived_labels(
                    source, labels, "phases preview", entries={"helper": True}, translate=place
                )
                add_layer(self._viewer, self.layers[source])
            self.status.say(f"Preview: {_count(found)}")

        self._background.start(work, done, self._fail)

    def _clear(self) -> None:
        super()._clear()
        self._plan = Cached()


def _brightness(colors: Any) -> Any:
    return (as_dask(colors) if is_lazy(colors) else colors)[..., :3].mean(-1, dtype=np.float32)


def _count(methods: list[ChanVese]) -> str:
    found = max(len(each.phase_means or ()) for each in methods)
    if found == 1:
        return "Nothing stands out from the noise, so every pixel has label 0."
    is_all = found == methods[0].n_phases
    count = f"{found} phases" if is_all else f"Only {found} phases stand out from the noise"
    return f"{count}; the darkest is label 0, which is transparent."
