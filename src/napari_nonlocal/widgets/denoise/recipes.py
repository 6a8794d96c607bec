"""Save, load and copy recipes."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from magicgui.widgets import PushButton
from qtpy.QtWidgets import QApplication, QFileDialog

from napari_nonlocal.analysis.recipe_text import Context, as_command, as_prose, as_python
from napari_nonlocal.io.recipes import read_recipe, write_recipe
from napari_nonlocal.pipeline.progress import Progress
from napari_nonlocal.pipeline.recipe import Recipe
from napari_nonlocal.widgets.controls.dialogs import SaveTarget
from napari_nonlocal.widgets.controls.layer_choice import LayerChoice
from napari_nonlocal.widgets.controls.layout import Fold, Form, Row
from napari_nonlocal.widgets.controls.note import Note, Tone
from napari_nonlocal.widgets.controls.panel import Panel
from napari_nonlocal.widgets.controls.runner import Run, Runner
from napari_nonlocal.widgets.denoise.form import DenoiseForm
from napari_nonlocal.widgets.layers.metadata import record

_COPIES = {
    "Python": (as_python, "Copy code that gives the same result."),
    "Command": (as_command, "Copy a command line that does the same to a file."),
    "Methods text": (as_prose, "Copy a methods paragraph for a paper, with references."),
}


class Recipes(Fold):
    """Acts on the recipe of a result, or on the one that the current settings give."""

    def __init__(self, panel: Panel, form: DenoiseForm, report_button: PushButton) -> None:
        self._form = form
        self.runner = runner = Runner(panel)  # Its own, so that it works during a run too.
        runner.cancel_button.text = "Stop"  # Not to be taken for the run's Cancel.
        self.origin = LayerChoice(
            panel,
            accept=lambda layer: "recipe" in record(layer),
            nothing="The current settings",
            label="Recipe of",
            tooltip="Which recipe to save or copy. Each result carries its own.",
        )
        self.save_button = runner.button(
            "Save recipe…", "Save the recipe as a JSON file.", self._ask_to_save
        )
        self.load_button = runner.button(
            "Load recipe…",
            "Take the settings from a recipe, or from a file made with one.",
            self._ask_to_load,
        )
        self.copy_buttons = {
            title: runner.button(title, tooltip, partial(self._copy, as_text))
            for title, (as_text, tooltip) in _COPIES.items()
        }
        super().__init__(
            "Recipe and report",
            "Save and load every setting, or copy them as code or as text for a paper.",
            *(Form(self.origin), Row(self.save_button, self.load_button), Note(panel, "Copy as")),
            *(Row(*self.copy_buttons.values()), runner, report_button),
        )

    def _chosen(self) -> tuple[Callable[[Progress], Recipe], Context]:
        """A function that gives the chosen recipe off the GUI thread, and its context."""
        if self.origin.value is not None:
            noted = record(self.origin.value)
            return lambda _: Recipe.from_dict(noted["recipe"]), noted
        request = self._form.current()[1]
        return lambda progress: request.plan(progress).recipe, self._form.context()

    def _ask_to_save(self) -> Run | None:
        recipe, _ = self._chosen()

        def write(target: SaveTarget, progress: Progress) -> None:
            write_recipe(recipe(progress), target.path, overwrite=target.overwrite)

        return self.runner.saving("Save the recipe", Path("recipe"), {"Recipes": ".json"}, write)

    def _ask_to_load(self) -> Run | None:
        kinds = "Recipes and results (*.json *.tif *.tiff *.png);;All files (*)"
        name, _ = QFileDialog.getOpenFileName(self.native, "Load a recipe", "", kinds)

        def done(recipe: Recipe) -> None:
            self.origin.value = None
            remark = self._form.load(recipe)
            tone: Tone = "warning" if remark else "plain"
            self.runner.message.say(f"Loaded {Path(name).name}. {remark}", tone)

        return Run(lambda _: read_recipe(name), done) if name else None

    def _copy(self, as_text: Callable[[Recipe, Context], str]) -> Run:
        recipe, context = self._chosen()

        def done(text: str) -> str:
            clipboard: Any = QApplication.clipboard()
            clipboard.setText(text)
            return "Copied to the clipboard."

        return Run(lambda progress: as_text(recipe(progress), context), done)
