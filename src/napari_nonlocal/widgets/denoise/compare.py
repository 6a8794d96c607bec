"""Ways to see what a run removed: the residual, plots, and scores against a clean reference."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import PushButton
from napari.layers import Image

from napari_nonlocal.analysis import scores
from napari_nonlocal.analysis.check import pair_of
from napari_nonlocal.analysis.check.maps import scaled_residual
from napari_nonlocal.analysis.check.windows import cut
from napari_nonlocal.errors import InputError
from napari_nonlocal.pipeline.image.axes import Box, is_lazy, within
from napari_nonlocal.pipeline.progress import Progress, part_of
from napari_nonlocal.widgets.controls.layer_choice import LayerChoice
from napari_nonlocal.widgets.controls.layout import Fold, Form, Row
from napari_nonlocal.widgets.controls.note import Note
from napari_nonlocal.widgets.controls.panel import Panel
from napari_nonlocal.widgets.controls.runner import Run, Runner
from napari_nonlocal.widgets.denoise.plots import Plots
from napari_nonlocal.widgets.layers import results
from napari_nonlocal.widgets.layers.channels import unstacked
from napari_nonlocal.widgets.layers.overlays import on_grid
from napari_nonlocal.widgets.layers.request import Denoised
from napari_nonlocal.widgets.layers.view import middle, required_slice, with_all_channels

_RESIDUAL_LIMIT = 4.0
_LAZY_WIDTH = 2048


class Compare(Fold):
    """Acts on the results that `pairs()` gives. A lazy one is compared on its current slice."""

    def __init__(
        self,
        panel: Panel,
        runner: Runner,
        pairs: Callable[[], list[results.Pair]],
        gallery: PushButton,
    ) -> None:
        self._viewer, self._pairs = panel.viewer, pairs
        self.residual_button = runner.button(
            "What was removed",
            "Show the original minus the result (the residual). It should look like noise.",
            self._prepare_residual,
        )
        self.plots = Plots(panel, runner, pairs)
        self.reference = LayerChoice(
            panel,
            accept=lambda layer: layer not in results.origins,
            nothing="None",
            label="Clean image",
            tooltip="The same field without noise, such as a mean of frames, in the same units.",
        )
        self.score_button = runner.button(
            "Score",
            "PSNR, SSIM and RMSE before and after. The peak is the reference's range.",
            self._prepare_scores,
        )
        self.scores = Note(panel)
        super().__init__(
            "Compare",
            "See what was removed, try other methods, plot values, or score with a clean image.",
            *(Row(self.residual_button, gallery), self.plots, Form(self.reference)),
            *(self.score_button, self.scores),
        )
        self.reference.changed.connect(self.refresh)

    def refresh(self) -> None:
        """Update the controls after the results or the reference have changed."""
        self.scores.say("")
        self.score_button.visible = self.reference.value is not None
        self.plots.reset_choices()
        self.plots.refresh()

    def _compared_box(self, source: Image, result: Image) -> tuple[Denoised, Box]:
        """A result's run, and the box to compare in that, with all channels."""
        run = results.origins[result].run
        if not is_lazy(run.data):
            return run, run.box
        # The middle of the current slice, or of the only one that the result has.
        spans = zip(results.box_of(result), required_slice(self._viewer, source), strict=True)
        shortest = tuple(min(pair, key=lambda span: span.stop - span.start) for pair in spans)
        box = middle(shortest, _LAZY_WIDTH)
        return run, with_all_channels((*run.box[: -len(box)], *box), run.plan.source.layout)

    def _prepare_residual(self) -> Run:
        pairs = results.required_pairs(self._pairs())
        run, box = self._compared_box(*pairs[0])

        def done(residual: np.ndarray) -> None:
            own = box[-len(results.box_of(pairs[0][1])) :]
            channels = unstacked(residual, len(residual) if own != box else 1)
            for source, result in reversed(pairs):  # The first channel goes on top.
                values = channels[results.origins[result].channel]
                results.add_layer(self._viewer, _residual_layer(source, result, values, own))

        return Run(partial(_residual, run, box), done, [one for pair in pairs for one in pair])

    def _prepare_scores(self) -> Run:
        source, result = results.required_pairs(self._pairs())[0]
        if self.reference.value is None:
            raise InputError("Choose a clean image first.")
        run, box = self._compared_box(source, result)
        read_clean, channel = on_grid(self.reference.value, source), results.origins[result].channel
        if len(box) > len(results.box_of(result)):  # Of stacked layers, only this one is scored.
            box = (slice(channel, channel + 1), *box[1:])

        def work(progress: Progress) -> list[scores.Scores]:
            images = run.plan.source.image[box], _result(run, box, part_of(progress, 0, 3))
            clean = read_clean()
            clean = cut(clean, box[-clean.ndim :])
            return [
                scores.scores(clean, np.asarray(one), run.plan.recipe.axes, part_of(progress, n, 3))
                for n, one in enumerate(images, 1)
            ]

        def done(both: list[scores.Scores]) -> None:
            before, after = both
            self.scores.say(
                f"PSNR: {before.psnr:.2f} dB before, {after.psnr:.2f} dB after\n"
                f"SSIM: {before.ssim:.3f} before, {after.ssim:.3f} after\n"
                f"RMSE: {before.rmse:.3g} before, {after.rmse:.3g} after"
            )

        return Run(work, done, [source, result, self.reference.value])


def _result(run: Denoised, box: Box, progress: Progress) -> np.ndarray:
    if is_lazy(run.data):
        return run.plan.tile_map.compute(box, progress=progress)
    return run.data[within(box, run.box)]


def _residual(run: Denoised, box: Box, progress: Progress) -> np.ndarray:
    pair = pair_of(run.plan, _result(run, box, progress), box)
    return scaled_residual(replace(pair, checkpoint=lambda: progress(0, 1)))


def _residual_layer(source: Image, result: Image, values: np.ndarray, box: Box) -> Image:
    options: dict[str, Any] = {
        "name": f"{result.name} residual",
        "contrast_limits": (-_RESIDUAL_LIMIT, _RESIDUAL_LIMIT),
        **{"colormap": "gray", "gamma": 1, "blending": "translucent", "opacity": 1},
    }
    if source.rgb:
        values = values[..., :3]  # Alpha passes through, and its zeros would hide the rest.
    return results.part_layer(source, values, box, "residual", same_units=False, **options)
