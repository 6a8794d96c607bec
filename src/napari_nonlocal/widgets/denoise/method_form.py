"""The method with the layers that it reads: the phases of SNL, and the guide of TNL."""

from typing import Any

from magicgui.widgets import CheckBox
from napari.layers import Labels, Layer

from napari_nonlocal._settings import settings_of
from napari_nonlocal.methods import Method
from napari_nonlocal.methods.snl import SNL
from napari_nonlocal.methods.tnl import TNL
from napari_nonlocal.pipeline.recipe import Recipe
from napari_nonlocal.widgets.controls.layer_choice import LayerChoice
from napari_nonlocal.widgets.controls.layout import Form
from napari_nonlocal.widgets.controls.method_choice import MethodChoice
from napari_nonlocal.widgets.controls.panel import Panel
from napari_nonlocal.widgets.layers.metadata import record


class MethodForm(MethodChoice):
    """Phases and a guide belong to one image, so they are dropped when another is chosen."""

    def __init__(self, panel: Panel, first: type[Method], image: LayerChoice) -> None:
        super().__init__(panel, first)
        self._panel, self._image = panel, image
        self.phases = LayerChoice(
            panel,
            Labels,
            nothing="Automatic",
            label="Phases from",
            tooltip="The regions that are averaged apart. Any Labels layer will do.",
        )
        self.guide = LayerChoice(
            panel,
            nothing="The transform",
            label="Guide from",
            tooltip="The image on which patches are compared too: a brighter channel of the same "
            "structures, or a guide that you have edited.",
        )
        self.shows_phases = CheckBox(
            value=True,
            text="Add the phases as a layer",
            tooltip="A hidden Labels layer. Paint on it, and the next run uses it.",
        )
        self.shows_guide = CheckBox(
            text="Add the guide as a layer",
            tooltip="The guide is the pre-filtered image on which patches are compared.",
        )
        self._for_labels, self._for_guide = Form(self.phases), Form(self.guide)
        self.insert(1, self._for_labels)
        self.insert(1, self._for_guide)
        for switch in (self.shows_phases, self.shows_guide):
            self.advanced.insert(0, switch)
        for choice in (self.kind, self.phases, self.guide):
            choice.changed.connect(self._show_layers)
        image.changed.connect(self._follow_image)
        panel.listen(panel.viewer.layers.events.inserted, self._on_inserted)
        self._follow_image()
        self._show_layers()

    def layers(self) -> dict[str, Layer]:
        """The chosen layers that the method reads, by the keyword of `denoise`."""
        taken = {"labels": self.chosen.takes_labels, "guide": self.chosen.takes_guide}
        chosen = {"labels": self.phases.value, "guide": self.guide.value}
        return {role: one for role, one in chosen.items() if taken[role] and one is not None}

    def extras(self) -> list[str]:
        """What a run is to add besides its result: the names of methods of `Plan`."""
        phases = issubclass(self.chosen, SNL) and self.shows_phases.value
        guide = issubclass(self.chosen, TNL) and self.shows_guide.value
        # A Labels layer has no colours.
        phases &= self.phases.value is None and not self._image.required().rgb
        return ["phases"] * phases + ["guide"] * (guide and self.guide.value is None)

    def build(self, loaded: Recipe | None) -> Method | tuple[Method, ...]:
        """The method, with what a `loaded` recipe had measured if no setting has changed."""
        method = self.form.build()
        if loaded is None or type(loaded.method) is not type(method):
            return method
        same = all(getattr(loaded.method, n) == getattr(method, n) for n in self.form.controls)
        return loaded.methods if same else method

    def load(self, recipe: Recipe) -> None:
        """Show a recipe's method."""
        self.kind.value = recipe.method.name
        self.tune.value, self.keep.value = recipe.tune, bool(recipe.keep_intensity)
        self.form.fill(recipe.method)

    def changes(self) -> list[str]:
        """Each setting that the user changed, in short."""
        given = self.form.settings()
        return [
            f"{name.replace('_', ' ')} {self.form.text_of(name)}".strip()
            for name, default, _ in settings_of(self.chosen)
            if given.get(name, default) != default
        ]

    def _show_layers(self) -> None:
        self._for_labels.visible = self.shows_phases.visible = self.chosen.takes_labels
        self._for_guide.visible = self.shows_guide.visible = self.chosen.takes_guide
        self.shows_phases.enabled = self.phases.value is None
        self.shows_guide.enabled = self.guide.value is None
        if "n_phases" in self.form.controls:
            self.form.controls["n_phases"].enabled = self.phases.value is None

    def _follow_image(self) -> None:
        """Take the last segmentation of this image, if the user made one."""
        own = filter(self._is_own, self.phases.choices[1:])
        made = [layer for layer in own if record(layer)["phases"]]
        self.phases.value, self.guide.value = made[-1] if made else None, None

    def _is_own(self, layer: Layer) -> bool:
        image = self._image.value
        return image is not None and record(layer).get("phases_of") == str(image.unique_id)

    def _on_inserted(self, event: Any) -> None:
        """Use a segmentation at once, and the phases that a run added once they are painted."""
        if not self._is_own(layer := event.value):
            return
        self.phases.reset_choices()
        if record(layer)["phases"]:
            self.phases.value = layer
        else:
            layer.events.paint.connect(self._on_painted)

    def _on_painted(self, event: Any) -> None:
        if self._panel.is_open and self._is_own(event.source):
            self.phases.value = event.source
