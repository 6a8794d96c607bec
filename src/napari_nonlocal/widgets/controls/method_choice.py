"""The method, its settings, and whether those that are left automatic are tuned."""

from magicgui.widgets import CheckBox, ComboBox, PushButton

from napari_nonlocal._settings import settings_of
from napari_nonlocal.methods import METHODS, Method
from napari_nonlocal.methods.tuning import tunable
from napari_nonlocal.pipeline.recipe import KEEP_INTENSITY, TUNE, Recipe
from napari_nonlocal.widgets.controls.layout import Column, Form, Row
from napari_nonlocal.widgets.controls.note import Note
from napari_nonlocal.widgets.controls.panel import Panel
from napari_nonlocal.widgets.controls.settings_form import SettingsForm, control_for, in_short


class MethodChoice(Column):
    """All registered methods, and the chosen one's form. The owner places `advanced`."""

    def __init__(self, panel: Panel, first: type[Method]) -> None:
        self._forms: dict[str, SettingsForm] = {}
        self.kind = ComboBox(
            choices=sorted((method.title, name) for name, method in METHODS.items()),
            value=first.name,
            label="Method",
            tooltip="Auto suits nearly all images. NLM, SNL and TNL are plain weighted means.",
        )
        self.tune: CheckBox = control_for("tune", True, TUNE)
        self.paper_button = PushButton(
            text="Paper's settings",
            tooltip="The filter as it was published: no tuning, and every field at its default.",
        )
        self.keep: CheckBox = control_for("keep_intensity", False, KEEP_INTENSITY)
        self.tuned = Note(panel)
        self._tuning, self._settings = Row(self.tune, self.paper_button), Column()
        self.advanced = Column(self.keep)
        super().__init__(Form(self.kind), self._tuning, self._settings, self.tuned)
        self.kind.changed.connect(self._show_chosen)
        self.tune.changed.connect(self._show_chosen)
        self.keep.changed.connect(lambda: self.changed.emit(self))
        self.paper_button.clicked.connect(lambda: self.reset(tune=False))
        self._show_chosen()

    @property
    def chosen(self) -> type[Method]:
        return METHODS[self.kind.value]

    @property
    def form(self) -> SettingsForm:
        """The form of the chosen method. Each is built when it is first needed."""
        if self.kind.value not in self._forms:
            form = SettingsForm(self.chosen, automatic=tunable(self.chosen))
            self._forms[self.kind.value] = form
            self._settings.append(form)
            self.advanced.append(form.advanced)
        return self._forms[self.kind.value]

    @property
    def is_tuned(self) -> bool:
        return self.tune.value and bool(tunable(self.chosen))

    def keywords(self) -> dict[str, bool]:
        """The fields of the recipe that go with the method, where they are not its defaults."""
        if self.is_tuned:
            return {"tune": True}
        return {"keep_intensity": True} if self.keep.value and self.keep.enabled else {}

    def reset(self, *, tune: bool) -> None:
        """Leave every setting to tuning, or else to the method's defaults."""
        self.tune.value, self.keep.value = tune, False
        self.form.fill(self.chosen())

    def show_recipe(self, recipe: Recipe | None) -> None:
        """Show what a plan chose; None says that there is none for these settings."""
        self.form.show_resolved(recipe and recipe.method)
        if recipe is None or not recipe.tune or type(recipe.method) is not self.chosen:
            self.tuned.say("")
            return
        # The main fields show their own values; the others are folded away.
        folded = [
            f"{setting.label}: {in_short(value, setting)}."
            for name, default, setting in settings_of(recipe.method)
            if setting.advanced and name in tunable(self.chosen)
            if (value := getattr(recipe.method, name)) != default
        ]
        self.tuned.say(
            " ".join(["Values of the first channel."] * (len(recipe.methods) > 1) + folded)
        )

    def _show_chosen(self) -> None:
        chosen = self.form
        for form in self._forms.values():
            form.visible = form.advanced.visible = form is chosen
        self._tuning.visible = bool(tunable(self.chosen))
        self.keep.enabled = self.keep.visible = not (self.is_tuned or self.chosen.keeps_intensity)
