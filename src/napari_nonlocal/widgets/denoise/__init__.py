"""The four denoising widgets, which differ only in the method that they start with."""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any, ClassVar

from magicgui.widgets import PushButton
from napari.components import ViewerModel
from superqt.utils import qdebounced

from napari_nonlocal.methods import Method
from napari_nonlocal.methods.auto import Auto
from napari_nonlocal.methods.nlm import NLM
from napari_nonlocal.methods.snl import SNL
from napari_nonlocal.methods.tnl import TNL
from napari_nonlocal.pipeline.image.axes import Layout
from napari_nonlocal.widgets.controls.layout import Fold, Form, Row
from napari_nonlocal.widgets.controls.messages import duration
from napari_nonlocal.widgets.controls.panel import Panel
from napari_nonlocal.widgets.controls.runner import Run, Runner
from napari_nonlocal.widgets.denoise.compare import Compare
from napari_nonlocal.widgets.denoise.form import DenoiseForm
from napari_nonlocal.widgets.denoise.gallery import compare_methods
from napari_nonlocal.widgets.denoise.preview import Preview
from napari_nonlocal.widgets.denoise.recipes import Recipes
from napari_nonlocal.widgets.denoise.saving import Saving
from napari_nonlocal.widgets.denoise.wipe import Wipe
from napari_nonlocal.widgets.layers import view
from napari_nonlocal.widgets.layers.before_after import KEY, BeforeAfter
from napari_nonlocal.widgets.layers.channels import stacked_box
from napari_nonlocal.widgets.layers.request import Denoised
from napari_nonlocal.widgets.layers.results import Pair, add_results, latest_pairs

_TOO_LARGE = (
    "The result is too large for memory, so its layer is computed slice by slice, and starts "
    "hidden. Use Preview to look at it, and Save… to write it to disk."
)


class DenoiseWidget(Panel):
    """Choose a layer, press Denoise, compare, and save."""

    first_method: ClassVar[type[Method]] = Auto

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(napari_viewer)
        self._pairs: list[Pair] = []
        self.form = form = DenoiseForm(self, self.first_method)
        self.let_window_respond()
        self.layer, self.axes, self.method = form.layer, form.axes, form.method
        self.before_after = BeforeAfter(self.viewer)
        self.flip_button = PushButton(
            tooltip=f"Switch between before and after. You can also press {KEY} over the image."
        )
        self.preview = Preview(self, self.before_after, form.current)
        self.wipe = Wipe(self, self.before_after)
        self.runner = Runner(self)
        self.run_button = self.runner.button(
            "Denoise", "Add a denoised copy as a new layer.", self._prepare_run, main=True
        )
        self.gallery_button = self.runner.button(
            "Compare methods",
            "Denoise the current view with Auto, NLM, SNL and TNL, and choose one.",
            lambda: compare_methods(self.viewer, self.native, *form.current(), self._adopt),
        )
        self.saving = Saving(self.runner, self.pairs)
        self.compare = Compare(self, self.runner, self.pairs, self.gallery_button)
        self.recipes = Recipes(self, form, self.saving.report_button)
        self.more = Fold(
            "Options",
            "The noise model, a mask, the data type and rarely needed settings.",
            *(form.run_options, self.method.advanced, Form(self.axes.letters)),
        )
        self.extend([form, self.more, self.compare, self.recipes])
        self.pin(
            *(form.warm_up, self.preview.status, self.wipe.status, self.runner),
            Row(self.preview.switch, self.wipe.switch, self.flip_button),
            Row(self.run_button, self.saving.save_button),
        )
        # napari gives its sliders the range of a new layer only after it has selected it.
        self._look_soon = qdebounced(
            self._look_at_layer, view.SETTLE_MILLISECONDS, parent=self.native
        )
        self.layer.changed.connect(lambda: self._look_soon())
        form.updated.connect(self.preview.schedule)
        form.updated.connect(self._follow_results)
        self.preview.planned.connect(self.method.show_recipe)
        self.flip_button.clicked.connect(self.before_after.toggle)
        self.before_after.changed.connect(self._label_flip_button)
        self.listen(self.viewer.layers.events.removed, self._on_layer_removed)
        self.on_close(self._let_go)
        self._take_results(latest_pairs(self.viewer, self.layer.value))
        self.let_window_respond()

    def pairs(self) -> list[Pair]:
        """The results that are compared and saved: the chosen layer, or the latest made of it."""
        return self._pairs

    def _look_at_layer(self) -> None:
        if self.is_open and self.layer.value is not None:
            view.bring_into_view(self.viewer, self.layer.value)

    def _follow_results(self) -> None:
        if (pairs := latest_pairs(self.viewer, self.layer.value)) != self._pairs:
            self.runner.message.say("")
            self._take_results(pairs)

    def _take_results(self, pairs: list[Pair]) -> None:
        self._pairs = pairs
        self.preview.compare_afterwards(pairs)
        self.runner.set_usable(self.saving.save_button, bool(pairs))
        self.compare.refresh()

    def _let_go(self) -> None:
        self._pairs = []
        self.before_after.compare([])

    def _on_layer_removed(self, event: Any) -> None:
        if any(event.value in pair for pair in self.before_after.pairs):
            self.before_after.forget(event.value)
        if any(event.value in pair for pair in self._pairs):
            self._take_results(latest_pairs(self.viewer, self.layer.value))

    def _label_flip_button(self) -> None:
        if self.has_widgets:
            self.flip_button.enabled = self.wipe.switch.enabled = bool(self.before_after.pairs)
            side = "result" if self.before_after.shows_before else "original"
            self.flip_button.text = f"Show {side} ({KEY})"

    def _adopt(self, method: type[Method]) -> None:
        if method is not self.method.chosen:
            self.method.kind.value = method.name
            self.method.reset(tune=True)
        self.preview.switch.value = True

    def _prepare_run(self) -> Run:
        # Not the preview's request: a script may have changed pixels in place, with no event.
        sources, request = self.form.fresh()
        one_slice = self.form.run_options.extent.value == "slice"
        box = view.required_slice(self.viewer, sources[0]) if one_slice else view.whole(sources[0])
        if len(sources) == 1:
            box = view.with_all_channels(box, Layout(request.image.data.shape, request.image.axes))
        label, context = self.form.run_name(request, box), self.form.context()
        self.preview.switch.value = self.wipe.switch.value = False
        started = time.monotonic()

        def done(run: Denoised) -> Iterator[None]:
            seconds = time.monotonic() - started
            self.preview.switch.value = False
            pairs = yield from add_results(self.viewer, sources, run, label, context)
            self._take_results(pairs)
            self.recipes.origin.value = pairs[0][1]
            self.method.show_recipe(run.plan.recipe)
            self._show_verdict(run, f"Done in {duration(seconds)}.")

        box = stacked_box(box, len(sources))
        work = partial(request.run, box, extras=self.method.extras())
        return Run(work, done, [*sources, *self.form.used_layers().values()])

    def _show_verdict(self, run: Denoised, opening: str) -> None:
        if run.check is None:
            is_pyramid = self._pairs[0][1].multiscale
            remark = " Its coarser levels are the source's." * is_pyramid
            self.runner.message.say(_TOO_LARGE + remark)
            return
        self.before_after.show(before=False)
        opening += f" Estimated improvement: {run.check.gain_text}"
        if run.check.ok:
            self.runner.message.say(f"{opening} What was removed looks like noise.", "good")
        else:
            run_again = partial(self.runner.start, self._prepare_run)
            fixes = self.form.fixes_for(run.plan.recipe, run_again)
            self.runner.message.tell(run.check.notices, fixes, opening=opening)


class NonLocalMeansWidget(DenoiseWidget):
    """Starts with non-local means."""

    first_method = NLM


class SegmentationGuidedWidget(DenoiseWidget):
    """Starts with non-local means within the phases of a segmentation."""

    first_method = SNL


class TransformGuidedWidget(DenoiseWidget):
    """Starts with non-local means that also compares patches on a transform's estimate."""

    first_method = TNL
