"""Save, load and copy recipes."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from magicgui.widgets import PushButton
from qtpy.QtWidgets import QApplication, QFileDialog

from napari_nonlocal.analysis.recipe_text import Context, as_command, as_prose, as_python
from napari_nonlocal.errors import UserError
from napari_nonlocal.pipeline.recipe import Recipe
from napari_nonlocal.widgets.controls.background import Background
from napari_nonlocal.widgets.controls.layer_choice import LayerChoice
from napari_nonlocal.widgets.controls.layout import Fold, Form, Row
from napari_nonlocal.widgets.controls.messages import error_text
from napari_nonlocal.widgets.controls.note import Note
from napari_nonlocal.widgets.controls.panel import Panel
from napari_nonlocal.widgets.denoise.form import DenoiseForm
from napari_nonlocal.widgets.layers.metadata import record

_COPIES = {
    "Python": (as_python, "Copy code that gives the same result."),
    "Command": (as_command, "Copy a command line that does the same to a file."),
    "Methods text": (as_prose, "Copy a methods paragraph for a paper, with references."),
}


class Recipes(Fold):
    """Acts on the recipe of a result, or on the one that the current settings give."""

    def __init__(
        self,
        panel: Panel,
        form: DenoiseForm,
        report_button: PushButton,
    ) -> None:
        self._form = form
        self._background = Background(panel)
        self.origin = LayerChoice(
            panel,
            accept=lambda layer: "recipe" in record(layer),
            nothing="The current settings",
            label="Recipe of",
            tooltip="Which recipe to save or copy. Each result carries its own.",
        )
        self.save_button = PushButton(
            text="Save recipe…", tooltip="Save the recipe as a JSON file."
        )
        self.load_button = PushButton(
            text="Load recipe…",
            tooltip="Take the settings from a recipe, or from a file made with one.",
        )
        self.copy_buttons = {}
        for title, (write, tooltip) in _COPIES.items():
            self.copy_buttons[title] = PushButton(text=title, tooltip=tooltip)
            self.copy_buttons[title].clicked.connect(partial(self._copy, write))
        self.message = Note(panel)
        super().__init__(
            "Recipe and report",
            "Save and load every setting, or copy them as code or as text for a paper.",
            *(Form(self.origin), Row(self.save_button, self.load_button), Note(panel, "Copy as")),
            *(Row(*self.copy_buttons.values()), self.message, report_button),
        )
        self.save_button.clicked.connect(self._ask_to_save)
        self.load_button.clicked.connect(self._ask_to_load)

    def save(self, path: Path) -> None:
        """Write the chosen recipe."""
        self._with_recipe(
            lambda recipe, _: _files().write_recipe(recipe, path),
            lambda _: self.message.say(f"Saved as {path.name}."),
        )

    def load(self, path: Path) -> None:
        """Read a recipe into the widget."""

        def done(recipe: Recipe) -> None:
            self.origin.value = None
            remark = self._form.load(recipe)
            self.message.say(f"Loaded {path.name}. {remark}", "warning" if remark else "plain")

        self._background.start(lambda _: _files().read_recipe(path), done, self._fail)

    def _ask_to_save(self) -> None:
        name, _ = QFileDialog.getSaveFileName(
            self.native, "Save the recipe", "recipe.json", "Recipes (*.json)"
        )
        if name:
            self.save(Path(name))

    def _ask_to_load(self) -> None:
        kinds = "Recipes and results (*.json *.tif *.tiff *.png);;All files (*)"
        name, _ = QFileDialog.getOpenFileName(self.native, "Load a recipe", "", kinds)
        if name:
            self.load(Path(name))

    def _copy(self, write: Callable[[Recipe, Context], str], *_: Any) -> None:
        def done(text: str) -> None:
            clipboard: Any = QApplication.clipboard()
            clipboard.setText(text)
            self.message.say("Copied to the clipboard.")

        self._with_recipe(write, done)

    def _with_recipe(
        self, use: Callable[[Recipe, Context], Any], done: Callable[[Any], None]
    ) -> None:
        self.message.say("Working…")
        if self.origin.value is not None:
            noted = record(self.origin.value)
            self._background.start(
                lambda _: use(Recipe.from_dict(noted["recipe"]), noted), done, self._fail
            )
            return
        try:
            request, context = self._form.current()[1], self._form.context()
        except UserError as error:
            self._fail(error)
            return
        self._background.start(
            lambda progress: use(request.plan(progress).recipe, context), done, self._fail
        )

    def _fail(self, error: Exception) -> None:
        self.message.say(error_text(error), "error")


def _files() -> Any:
    """The file readers are imported off the GUI thread, and only when they are needed."""
    from napari_nonlocal import io

    return io
