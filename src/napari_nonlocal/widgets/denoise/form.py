"""The form with all settings of a run, which builds the request."""

from collections.abc import Callable
from functools import partial
from typing import Any

from napari.layers import Image, Layer
from psygnal import Signal

from napari_nonlocal.errors import UserError
from napari_nonlocal.methods import Method
from napari_nonlocal.methods.auto import Auto
from napari_nonlocal.methods.tuning import tunable
from napari_nonlocal.pipeline.image.axes import Box, Layout
from napari_nonlocal.pipeline.recipe import Recipe
from napari_nonlocal.widgets.controls.axes import AxesControl
from napari_nonlocal.widgets.controls.layer_choice import LayerChoice, LayerWatcher
from napari_nonlocal.widgets.controls.layout import Column, Form
from napari_nonlocal.widgets.controls.messages import REMEDIES, Fix, Fixes
from napari_nonlocal.widgets.controls.note import Advice
from napari_nonlocal.widgets.controls.panel import Panel
from napari_nonlocal.widgets.controls.switches import REPAIRED_BY, repair_fixes
from napari_nonlocal.widgets.denoise.channels import ChannelLayers
from napari_nonlocal.widgets.denoise.method_form import MethodForm
from napari_nonlocal.widgets.denoise.noise_line import NoiseLine
from napari_nonlocal.widgets.denoise.options import GIVEN, RunOptions
from napari_nonlocal.widgets.denoise.warm_up import WarmUp
from napari_nonlocal.widgets.layers.axes import choose_axes, description
from napari_nonlocal.widgets.layers.channels import channel_name, stacked
from napari_nonlocal.widgets.layers.metadata import finest, given_noise, record
from napari_nonlocal.widgets.layers.overlays import Deferred, mask_on_grid, on_grid
from napari_nonlocal.widgets.layers.request import DenoiseRequest, NoisyImage
from napari_nonlocal.widgets.layers.results import source_of
from napari_nonlocal.widgets.layers.view import whole

_EDITS = ("data", "paint", "labels_update", "scale", "translate", "rotate", "affine")
_IS_RESULT = "This layer is already denoised. Denoising it again loses detail."
#: The problems that the check finds in a result whose settings do not suit the image.
_MISTUNED = (
    "behind-blur",
    "false-structure",
    "light",
    "lost-spots",
    "lost-structure",
    "noise-left",
    "worse",
)


class DenoiseForm(Column):
    """The image, its axes, the method and the noise. The owner places `run_options`, `warm_up`."""

    #: Emitted when the request has changed.
    updated = Signal()

    def __init__(self, panel: Panel, first_method: type[Method]) -> None:
        self._image: NoisyImage | None = None
        self._request: DenoiseRequest | None = None
        self.layer = LayerChoice(
            panel,
            follows=True,
            label="Image",
            tooltip="The layer to denoise. Select several layers to treat them as channels.",
        )
        self.is_result = Advice(panel)
        self.others = ChannelLayers(panel, self.layer)
        self.run_options = options = RunOptions(panel)
        self.axes = AxesControl(panel, self.layer, options.use_time, lambda: self.others.layers)
        self.method = MethodForm(panel, first_method, self.layer)
        self.noise = NoiseLine(panel, self._noise_fixes(), self._remedied_kinds)
        self.warm_up = WarmUp(panel)
        super().__init__(Form(self.layer), self.is_result, Form(self.others), self.axes)
        self.extend([options.joint, self.method, self.noise])
        self._watchers = [
            LayerWatcher(panel, self.layer, ("metadata",), self._on_metadata),
            LayerWatcher(panel, options.mask, _EDITS, self._on_image_changed),
            LayerWatcher(panel, self.method.phases, _EDITS, self._on_settings_changed),
            LayerWatcher(panel, self.method.guide, _EDITS, self._on_settings_changed),
        ]
        self.others.reset_choices()
        for signal in (self.axes.updated, self.others.updated):
            signal.connect(self._on_image_changed)
        for signal in (options.noise.changed, options.mask.changed):
            signal.connect(self._on_image_changed)
        self.method.changed.connect(self._on_settings_changed)
        options.updated.connect(self._on_settings_changed)
        for signal in (options.updated, self.method.kind.changed):
            signal.connect(lambda: self.noise.refresh())
        panel.on_close(self._let_go)
        self._on_image_changed()

    def current(self) -> tuple[list[Image], DenoiseRequest]:
        """The chosen layers and the request for them, which is kept until something changes."""
        self._image = self._image or self._noisy_image()
        self._request = self._request or self._request_for(self._image)
        return self.others.layers, self._request

    def fresh(self) -> tuple[list[Image], DenoiseRequest]:
        """The same, with nothing measured yet."""
        return self.others.layers, self._request_for(self._noisy_image())

    def used_layers(self) -> dict[str, Layer]:
        """The mask, the labels and the guide, if there are any."""
        mask = self.run_options.mask.value
        return ({} if mask is None else {"mask": mask}) | self.method.layers()

    def context(self) -> dict[str, str]:
        """The information besides the recipe that is needed to repeat the run."""
        names = {role: layer.name for role, layer in self.used_layers().items()}
        return names | ({} if self.run_options.given else {"estimated": self.run_options.estimate})

    def run_name(self, request: DenoiseRequest, box: Box) -> str:
        """A short label that distinguishes a run from others on the same layer."""
        options, noise = request.options, self.run_options.noise
        words = [self.method.chosen.__name__, *self.method.changes()]
        words += ["not tuned"] * (bool(tunable(self.method.chosen)) and "tune" not in options)
        words += ["intensity kept"] * ("keep_intensity" in options)
        if len(self._stack_layout().filtered) == 3:
            words.append("3D")
        if radius := options.get("time_radius"):
            words.append("time" if radius == "auto" else f"time ±{radius}")
        if options.get("joint_channels"):
            words.append("joint")
        if noise.value != "auto":
            words.append("given noise" if self.run_options.given else noise.value)
        words += [name.replace("_", " ") for name in self.run_options.repairs if name in options]
        words += self.used_layers()
        if options["dtype"] != "float32":
            words.append(options["dtype"].replace("input", "source type"))
        spans = zip(box, whole(self.layer.value), strict=True)
        if cut := [span.start for span, full in spans if span != full]:
            words.append(f"slice {'/'.join(map(str, cut))}")
        return ", ".join(words)

    def load(self, recipe: Recipe) -> str:
        """Fill the form from a recipe, and return a note if it does not fit the layer."""
        layer, layers, remark = self.layer.value, self.others.layers, ""
        letters = recipe.axes.replace("C", "") if len(layers) > 1 else recipe.axes
        if layer is not None and len(letters) == len(finest(layer).shape):
            choose_axes(layers, letters)
        elif layer is not None:
            remark = f"Its axes, {recipe.axes}, do not fit this layer, which keeps its own."
        self.method.load(recipe)
        if (role := recipe.method.needs) and role not in self.method.layers():
            remark += f" It was made with your own {role}. {REMEDIES[f'needs-{role}']}"
        self.run_options.load(recipe)
        self._on_image_changed()
        return remark.strip()

    def fixes_for(self, used: Recipe, run_again: Callable[[], None]) -> Fixes:
        """The buttons for the problems that the check may find in a run with this recipe."""

        fix = partial(Fix.setting, then=run_again)

        def choose_for_me() -> None:
            self.method.reset(tune=True)
            run_again()

        fixes, axes = {}, self.axes.current()
        if self.method.changes() or (tunable(type(used.method)) and not used.tune):
            fixes = {kind: [Fix("Choose the settings for me", choose_for_me)] for kind in _MISTUNED}
        elif not isinstance(used.method, Auto):
            fixes = {kind: [fix("Use Auto", self.method.kind, Auto.name)] for kind in _MISTUNED}
        if "T" in axes.letters and not used.time_radius:
            switch = self.run_options.use_time
            fixes["lost-along-time"] = [fix(switch.text, switch, True)]
        elif axes.answers and axes.letters[axes.asked] not in "ZT":
            fixes["lost-along-time"] = [
                fix(f"Denoise as {word}", self.axes.role_of(axes.asked), role)
                for role, word in (("Z", "depth"), ("T", "time"))
                if role in axes.answers
            ]
        return fixes

    def _noise_fixes(self) -> Fixes:
        noise = self.run_options.noise
        return repair_fixes(self.run_options.repairs) | {
            "noise-misfit": [Fix.setting("Measure this image", noise, "auto")],
            "poor-fit": [Fix.setting("Choose the model for me", noise, "auto")],
            "uneven": [Fix.setting("Use Auto", self.method.kind, Auto.name)],
        }

    def _remedied_kinds(self) -> list[str]:
        repaired = [k for k, name in REPAIRED_BY.items() if self.run_options.repairs[name].value]
        return repaired + ["uneven"] * (self.method.chosen is Auto)

    def _let_go(self) -> None:
        self._image = self._request = None

    def _stack_layout(self) -> Layout:
        """The layout of the chosen layers, stacked as channels."""
        if not (layers := self.others.layers):
            return Layout((), "")
        shape, letters = finest(self.layer.value).shape, self.axes.current().letters
        if layers[1:]:
            return Layout((len(layers), *shape), "C" + letters)
        return Layout(shape, letters)

    def _noisy_image(self) -> NoisyImage:
        layer, layers, axes = self.layer.required(), self.others.layers, self._stack_layout().axes
        spacing, loaded = self.axes.current().spacing, self.run_options.recipe
        if spacing is None and loaded and loaded.spacing:
            spacing = {a: step for a, step in loaded.spacing.items() if a in axes}
        names = map(channel_name, layers) if layers[1:] else description(layer).get("channels", ())
        return NoisyImage(
            stacked([finest(one) for one in layers]),
            *(axes, spacing, self.run_options.estimate, self.run_options.given),
            _for_all(layers, mask_on_grid(self.run_options.mask.value, layer)),
            tuple(names),
        )

    def _request_for(self, image: NoisyImage) -> DenoiseRequest:
        method = self.method.build(self.run_options.recipe)
        inputs = {
            role: _for_all(self.others.layers, on_grid(layer, self.layer.value))
            for role, layer in self.method.layers().items()
        }
        return DenoiseRequest(image, method, self._keywords(), inputs)

    def _keywords(self) -> dict[str, Any]:
        return self.run_options.keywords(self._stack_layout()) | self.method.keywords()

    def _on_metadata(self) -> None:
        if given_noise(self.layer.value) or self.run_options.noise.value == GIVEN:
            self._on_image_changed()

    def _on_image_changed(self) -> None:
        """The layers, their axes, the mask or the noise model has changed: measure again."""
        layer, self._image = self.layer.value, None
        self.others.reset_choices()
        self.run_options.follow(self.others.layers, self._stack_layout())
        is_result = layer is not None and "recipe" in record(layer)
        self.is_result.say(_IS_RESULT * is_result, "warning", self._back_to_source())
        self._on_settings_changed()
        try:
            self._image = None if layer is None else self._noisy_image()
        except UserError as error:
            self.noise.fail(error)
        else:
            self.noise.measure(None if is_result else self._image, self.run_options.noise.value)

    def _on_settings_changed(self) -> None:
        self._request = None
        self.method.show_recipe(None)
        self.warm_up.start(self.method.chosen, self._stack_layout(), self._keywords())
        self.updated.emit()

    def _back_to_source(self) -> list[Fix]:
        """The button looks the source up when it is pressed, so as not to keep that in memory."""
        choice = self.layer
        fix = Fix("Use the original", lambda: setattr(choice, "value", source_of(choice.value)))
        return [fix] if source_of(choice.value) in choice.choices else []


def _for_all(layers: list[Image], read: Deferred) -> Deferred:
    """Broadcast an array on the grid of one layer to all the stacked layers."""

    def with_channel_axis() -> Any:
        return None if (values := read()) is None else values[None]

    return with_channel_axis if layers[1:] else read
