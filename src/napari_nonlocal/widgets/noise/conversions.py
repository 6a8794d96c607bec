"""The conversions of the `Noise model` widget, each to a new layer."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import ComboBox, SpinBox
from napari.layers import Image

from napari_nonlocal.errors import InputError
from napari_nonlocal.pipeline import conversions
from napari_nonlocal.pipeline.hot_pixels import repair_hot_pixels
from napari_nonlocal.pipeline.image.axes import is_lazy
from napari_nonlocal.pipeline.image.sampling import sample_windows
from napari_nonlocal.pipeline.progress import Progress, part_of
from napari_nonlocal.widgets.controls.layer_choice import LayerChoice
from napari_nonlocal.widgets.controls.layout import Column, Form, Row
from napari_nonlocal.widgets.controls.messages import with_remedy
from napari_nonlocal.widgets.controls.panel import Panel
from napari_nonlocal.widgets.controls.runner import Run, Runner
from napari_nonlocal.widgets.denoise.channels import ChannelLayers
from napari_nonlocal.widgets.layers.axes import description
from napari_nonlocal.widgets.layers.metadata import derived_image, record
from napari_nonlocal.widgets.layers.results import add_layer
from napari_nonlocal.widgets.noise.layer_noise import LayerNoise

#: Makes a new layer's data (or None), the entries for its record, and a remark, off the GUI thread.
Job = Callable[[LayerNoise, Progress], tuple[Any, dict[str, Any], str]]


class NoiseConversions(Column):
    """Buttons that convert the chosen layer and its other channels. The owner pins `runner`."""

    def __init__(
        self, panel: Panel, layer: LayerChoice, noise_of: Callable[[Image], LayerNoise]
    ) -> None:
        self._panel, self._layer, self._noise_of = panel, layer, noise_of
        self.runner = runner = Runner(panel)
        self.others = ChannelLayers(panel, layer)
        self.stabilise_button = runner.button(
            "Stabilise",
            "Stabilise the variance: σ becomes 1 everywhere, as most filters expect. The new layer "
            "and its file remember the model.",
            partial(self._convert, "stabilised", "stabilized"),
        )
        self.restore_button = runner.button(
            "Restore",
            "Bring stabilised values back to counts, with the model that made them.",
            partial(self._convert, "restored", "counts", "stabilized"),
        )
        self.photons_button = runner.button(
            "Counts to photons",
            "Subtract the offset and divide by the gain.",
            partial(self._convert, "photons", "photons"),
        )
        self.counts_button = runner.button(
            "Photons to counts",
            "Multiply by the gain and add the offset.",
            partial(self._convert, "counts", "counts", "photons"),
        )
        self.stabilised_layer = LayerChoice(
            panel,
            nothing="Its own, or the profile",
            accept=lambda one: "conversion" in description(one),
            label="Restore as",
            tooltip="For an image that has lost its model in another tool: the converted layer "
            "that it came from. To use a file, choose it as the camera profile.",
        )
        self.inverse = ComboBox(
            choices=[(n.replace("auto", "automatic").title(), n) for n in conversions.INVERSES],
            label="Inverse",
            tooltip="Exact is unbiased for a filtered image, and Algebraic for one that is not; "
            "Automatic measures which it is. Asymptotic, as in Guo and Qin's paper, reads too high "
            "at a few photons.",
        )
        self.rician_button = runner.button(
            "Correct Rician bias",
            "Remove the excess brightness of dark regions from a magnitude image that was "
            "averaged, or smoothed by another filter. Type the σ of the raw image.",
            lambda: self._apply("bias-corrected", conversions.correct_rician_bias),
        )
        self.noise_button = runner.button(
            "Add noise",
            "Add simulated noise with the values above, to try a method on a clean image.",
            lambda: self._apply("noisy", partial(conversions.add_noise, seed=self.seed.value)),
        )
        self.repair_button = runner.button(
            "Repair hot pixels",
            "Replace isolated pixels that are far too bright.",
            lambda: self._run("repaired", _repaired),
        )
        self.seed = SpinBox(max=10**6, label="Noise seed", tooltip="The seed for Add noise.")
        super().__init__(
            Form(self.others),
            Row(self.stabilise_button, self.restore_button),
            Row(self.photons_button, self.counts_button),
            Form(self.stabilised_layer, self.inverse),
            Row(self.noise_button, self.rician_button),
            Form(self.seed, self.repair_button),
        )
        self.others.reset_choices()

    def offer(self, is_raw: bool) -> None:
        """Some buttons suit only counts."""
        for button in (self.rician_button, self.noise_button, self.repair_button):
            self.runner.set_usable(button, is_raw)

    def _convert(self, suffix: str, to: str, state: str | None = None) -> Run:
        conversion = conversions.Conversion(to, state, self.inverse.value if state else "auto")
        origin = state and self.stabilised_layer.value
        if origin and record(origin).get("source") == self._layer.required().name:
            raise InputError("The image is the original; choose the filtered layer as the image.")
        if origin and self.others.layers[1:]:
            raise InputError("“Restore as” suits one channel at a time; untick the others.")
        picked, name = (self._noise_of(origin), origin.name) if origin else (None, "")

        def job(noise: LayerNoise, progress: Progress) -> tuple[Any, dict[str, Any], str]:
            given = noise.requested() if not state else noise.profile or "auto"
            if picked:
                given = [replace(model, profile=name) for model in picked.own]
            plan = conversion.plan(noise.source, given, noise.noted)
            kept = {key: noise.noted[key] for key in ("recipe", "channel") if key in noise.noted}
            remark = " ".join([f": {plan.describe()}.", *map(with_remedy, plan.notices())])
            return plan.tile_map.result(progress=progress), kept | plan.record, remark

        return self._run(suffix, job)

    def _apply(self, suffix: str, step: conversions.Step) -> Run:
        def job(noise: LayerNoise, progress: Progress) -> tuple[Any, dict[str, Any], str]:
            return conversions.apply(noise.source, noise.models(), step, progress), {}, "."

        return self._run(suffix, job)

    def _run(self, suffix: str, job: Job) -> Run:
        self._layer.required()
        layers = self.others.layers
        inputs = list(map(self._noise_of, layers))

        def work(progress: Progress) -> Iterator[tuple[Any, ...]]:
            for at, noise in enumerate(inputs):
                data, entries, remark = job(noise, part_of(progress, at, len(inputs)))
                # This reads a lazy result too, so its errors show now and not while it is drawn.
                limits = None if data is None else _limits(data, noise)
                yield data, entries, remark, {"contrast_limits": limits} if entries else {}

        def done(outcomes: list[tuple[Any, ...]]) -> str:
            said = []
            for layer, (data, entries, remark, options) in zip(layers, outcomes, strict=True):
                if data is not None:
                    entries = description(layer) | entries
                    made = derived_image(
                        layer, data, suffix, entries=entries, same_units=not options, **options
                    )
                    add_layer(self._panel.viewer, made)
                    remark = f"Added “{made.name}”{remark}"
                said.append(remark)
            return "\n".join(dict.fromkeys(said))

        return Run(lambda progress: list(work(progress)), done, layers)


def _repaired(noise: LayerNoise, progress: Progress) -> tuple[Any, dict[str, Any], str]:
    image, axes = noise.source.image, noise.source.layout.axes
    result, count = repair_hot_pixels(image, noise.models(), axes=axes, progress=progress)
    if is_lazy(count):
        return result, {}, "."
    if not count:
        return None, {}, "No hot pixels were found."
    return result, {}, f", with {count} hot pixel{'s' * (count > 1)} replaced."


def _limits(data: Any, noise: LayerNoise) -> tuple[float, float]:
    """The range of a sample of each channel."""
    layout = noise.source.layout
    values = np.concatenate([sample_windows(data, layout, at).ravel() for at in layout.channels])
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
    return low, high if high > low else low + 1
