"""The conversions of the `Noise model` widget, each to a new layer."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import ComboBox, SpinBox
from napari.layers import Image

from napari_nonlocal.errors import InputError
from napari_nonlocal.noise import NoiseModel, PoissonGaussian
from napari_nonlocal.pipeline import conversions
from napari_nonlocal.pipeline.hot_pixels import repair_hot_pixels
from napari_nonlocal.pipeline.image.axes import Layout, is_lazy
from napari_nonlocal.pipeline.image.source import Source
from napari_nonlocal.pipeline.progress import Progress
from napari_nonlocal.pipeline.sampling import sample_windows
from napari_nonlocal.widgets.controls.axes import AxesControl
from napari_nonlocal.widgets.controls.layer_choice import LayerChoice
from napari_nonlocal.widgets.controls.layout import Column, Form, Row
from napari_nonlocal.widgets.controls.panel import Panel
from napari_nonlocal.widgets.controls.runner import Run, Runner
from napari_nonlocal.widgets.layers.axes import description
from napari_nonlocal.widgets.layers.metadata import derived_image, finest, record
from napari_nonlocal.widgets.layers.results import add_layer

Models = tuple[NoiseModel, ...]

#: The entry of a stabilised layer's record that holds its models.
STABILISED = "stabilised_with"
#: The chosen layer's models, as a function to call off the GUI thread.
ModelSource = Callable[[], Callable[[], Models]]


class NoiseConversions(Column):
    """Buttons that convert the chosen layer with the model shown. The owner pins `runner`."""

    def __init__(
        self, panel: Panel, layer: LayerChoice, axes: AxesControl, models: ModelSource
    ) -> None:
        self._panel, self._layer, self._axes, self._models = panel, layer, axes, models
        self.runner = runner = Runner(panel)
        self.stabilise_button = runner.button(
            "Stabilise",
            "Stabilise the variance: σ becomes 1 everywhere, as most filters expect. The new layer "
            "remembers its model: filter it, choose the result as the image, and press Restore.",
            self._stabilise,
        )
        self.restore_button = runner.button(
            "Restore", "Bring a stabilised and filtered layer back to its units.", self._restore
        )
        self.stabilised_layer = LayerChoice(
            panel,
            nothing="Automatic",
            accept=lambda one: STABILISED in record(one),
            label="Restore as",
            tooltip="The stabilised layer whose model restores the image. Automatic takes the "
            "image's own, or that of the only stabilised layer of its shape.",
        )
        self.inverse = ComboBox(
            choices=[("Exact", "exact"), ("Asymptotic", "asymptotic")],
            label="Inverse",
            tooltip="Exact is unbiased at any light level. Asymptotic, as in Guo and Qin's paper, "
            "reads too high at a few photons.",
        )
        self.photons_button = runner.button(
            "Counts to photons", "Subtract the offset and divide by the gain.", self._photons
        )
        self.rician_button = runner.button(
            "Correct Rician bias",
            "Remove the excess brightness of dark regions from a magnitude image that was "
            "averaged, or smoothed by another filter. Type the σ of the raw image.",
            lambda: self._run(conversions.correct_rician_bias, "bias-corrected"),
        )
        self.noise_button = runner.button(
            "Add noise",
            "Add simulated noise with the values above, to try a method on a clean image.",
            lambda: self._run(partial(conversions.add_noise, seed=self.seed.value), "noisy"),
        )
        self.repair_button = runner.button(
            "Repair hot pixels", "Replace isolated pixels that are far too bright.", self._repair
        )
        self.seed = SpinBox(max=10**6, label="Noise seed", tooltip="The seed for Add noise.")
        super().__init__(
            Row(self.stabilise_button, self.restore_button),
            Row(self.photons_button, self.rician_button),
            Row(self.noise_button, self.repair_button),
            Form(self.stabilised_layer, self.inverse, self.seed),
        )

    def _stabilise(self) -> Run:
        return self._run(
            conversions.Conversion("stabilized"), "stabilised", same_units=False, remember=True
        )

    def _photons(self) -> Run:
        def remark(models: Models) -> str:
            unsure = any(
                isinstance(m, PoissonGaussian) and not np.any(m.read_noise) for m in models
            )
            return " Type the offset; until then, read noise is counted as photons." * unsure

        return self._run(
            conversions.Conversion("photons"), "photons", same_units=False, remark=remark
        )

    def _restore(self) -> Run:
        kept = record(self._origin(self._layer.required()))
        return self._run(
            conversions.Conversion("counts", inverse=self.inverse.value),
            "restored",
            same_units=False,
            given=(lambda: kept[STABILISED], kept["axes"]),
        )

    def _origin(self, layer: Image) -> Image:
        """The stabilised layer that `layer` is, or was filtered from."""
        chosen = self.stabilised_layer.value
        if chosen is None and STABILISED in record(layer):
            return layer
        known = self.stabilised_layer.choices if chosen is None else [chosen]
        fitting = [one for one in known if one and finest(one).shape == finest(layer).shape]
        if not fitting:
            raise InputError(
                f"No stabilised layer has the shape of “{layer.name}”: press Stabilise, filter "
                "the new layer, and choose the result as the image."
            )
        if len(fitting) > 1:
            raise InputError("Several stabilised layers fit; choose one under “Restore as”.")
        if record(fitting[0])["source"] == layer.name:
            raise InputError(
                f"“{layer.name}” is the original; choose the stabilised or filtered layer as the "
                "image."
            )
        return fitting[0]

    def _run(
        self,
        conversion: Any,
        suffix: str,
        *,
        same_units: bool = True,
        remember: bool = False,
        remark: Callable[[Models], str] = lambda _: "",
        given: tuple[Callable[[], Models], str] | None = None,
    ) -> Run:
        layer = self._layer.required()
        data = finest(layer)
        get_models, axes = given or (self._models(), self._axes.current().letters)

        def work(progress: Progress) -> tuple[Any, Models, dict[str, Any]]:
            models = get_models()
            if isinstance(conversion, conversions.Conversion):
                plan = conversion.plan(Source.of(data, axes), models, {})
                result = plan.tile_map.result(progress=progress)
            else:
                result = conversions.apply(data, models, conversion, axes=axes, progress=progress)
            # This reads a lazy result too, so its errors show now and not while it is drawn.
            limits = _limits(result, axes)
            return result, models, {} if same_units else {"contrast_limits": limits}

        def done(outcome: tuple[Any, Models, dict[str, Any]]) -> str:
            result, models, options = outcome
            entries = (
                description(layer) | {"axes": axes} | ({STABILISED: models} if remember else {})
            )
            made = derived_image(
                layer, result, suffix, entries=entries, same_units=same_units, **options
            )
            add_layer(self._panel.viewer, made)
            return f"Added “{made.name}”.{remark(models)}"

        return Run(work, done, [layer])

    def _repair(self) -> Run:
        layer, axes, get_models = (
            self._layer.required(),
            self._axes.current().letters,
            self._models(),
        )
        data = finest(layer)

        def done(outcome: tuple[Any, Any]) -> str:
            result, count = outcome
            if not is_lazy(count) and count == 0:
                return "No hot pixels were found."
            made = derived_image(layer, result, "repaired", entries=description(layer))
            add_layer(self._panel.viewer, made)
            counted = (
                "" if is_lazy(count) else f", with {count} hot pixel{'s' * (count > 1)} replaced"
            )
            return f"Added “{made.name}”{counted}."

        return Run(
            lambda progress: repair_hot_pixels(data, get_models(), axes=axes, progress=progress),
            done,
            [layer],
        )


def _limits(data: Any, axes: str) -> tuple[float, float]:
    """The range of a sample of each channel."""
    layout = Layout.of(data.shape, axes)
    values = np.concatenate([sample_windows(data, layout, at).ravel() for at in layout.channels])
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
    return low, high if high > low else low + 1
