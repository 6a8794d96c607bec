"""The Batch widget: files and folders, without opening them."""

import re
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from magicgui.types import FileDialogMode
from magicgui.widgets import CheckBox, ComboBox, FileEdit, PushButton, Select
from napari.components import ViewerModel
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QSizePolicy

from napari_nonlocal.batch.options import BatchOptions
from napari_nonlocal.batch.run import Batch
from napari_nonlocal.batch.summary import SummaryRow, tally
from napari_nonlocal.errors import InputError
from napari_nonlocal.io.names import OUTPUT_FORMATS
from napari_nonlocal.io.recipes import read_recipe
from napari_nonlocal.methods.auto import Auto
from napari_nonlocal.pipeline.conversions import Conversion
from napari_nonlocal.pipeline.recipe import Recipe
from napari_nonlocal.widgets.controls import switches
from napari_nonlocal.widgets.controls.axes import ROLES
from napari_nonlocal.widgets.controls.layer_choice import LayerChoice
from napari_nonlocal.widgets.controls.layout import Column, Fold, Form
from napari_nonlocal.widgets.controls.messages import Fix, Fixes
from napari_nonlocal.widgets.controls.method_choice import MethodChoice
from napari_nonlocal.widgets.controls.note import Advice, Tone
from napari_nonlocal.widgets.controls.panel import Panel
from napari_nonlocal.widgets.controls.profile_picker import ProfilePicker
from napari_nonlocal.widgets.controls.runner import Run, Runner
from napari_nonlocal.widgets.layers.axes import UNNAMED
from napari_nonlocal.widgets.layers.metadata import record
from napari_nonlocal.widgets.reader import add_layers, read_layers

_AUTOMATIC, _FROM_FILE, _FROM_LAYER = "Automatic for each file", "A recipe file", "A result layer"
_REPLACE = "Replace existing results"
_MARKS = {"denoised": "✓", "converted": "✓", "skipped": "–", "failed": "✗"}
_TASKS = {
    "Denoise": None,
    "Stabilise": Conversion("stabilized"),
    "Restore": Conversion("counts", "stabilized"),
    "Counts to photons": Conversion("photons"),
    "Photons to counts": Conversion("counts", "photons"),
}


class BatchWidget(Panel):
    """Denoise or convert files and folders into a folder of results, with a CSV summary."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(napari_viewer)
        self.rows: list[SummaryRow] = []
        self._arrived: deque[SummaryRow] = deque()
        self.folder = _path_edit("Input folder", "d", "All images in it and in its subfolders.")
        self.files = _path_edit(
            "Or files", "rm", "Individual files, instead of a folder or in addition to it."
        )
        self.output = _path_edit("Output folder", "d", "Where the results and summary.csv go.")
        self.runner = Runner(self)
        self.run_button = self.runner.button(
            "Denoise all",
            "Finished files are skipped, so you can stop and resume later.",
            self._prepare,
            main=True,
        )
        self.extend([Form(self.folder, self.files, self.output), self._settings()])
        self.extend([self._options(), self._results()])
        self.pin(self.runner, self.run_button)
        self.runner.ticked.connect(self._show_arrived)

    def _settings(self) -> Column:
        self.task = ComboBox(
            label="Task",
            choices=list(_TASKS.items()),
            tooltip="Denoise, or convert between counts, photons and stabilised values.",
        )
        self.profile = ProfilePicker(self)
        self.source = ComboBox(
            label="Settings",
            choices=(_AUTOMATIC, _FROM_FILE, _FROM_LAYER),
            tooltip="Measure the noise in each file, or treat all files alike with one recipe.",
        )
        self.method = MethodChoice(self, Auto)
        each = "a folder with a file of the same name for each image, or one file for all."
        self.labels_path = _path_edit("Phases from", "d", f"Your own labels for SNL: {each}")
        self.guide_path = _path_edit("Guide from", "d", f"Your own guide for TNL: {each}")
        self.recipe = _path_edit("Recipe", "r", "A saved recipe, or a file denoised earlier.")
        self.layer = LayerChoice(
            self,
            accept=lambda layer: "recipe" in record(layer),
            label="Result layer",
            tooltip="Use the method and noise model of this denoised layer for all files.",
        )
        self.stacks = ComboBox(
            label="Unnamed stacks",
            choices=[(text, None if role == UNNAMED else role) for role, text in ROLES.items()],
            tooltip="How to treat stacks whose file does not say if they are depth or time.",
        )
        self.use_time = switches.time_switch("In movies, use neighbouring frames")
        self.joint = switches.joint_switch(text="Denoise RGB channels jointly", value=True)
        self.repairs = switches.repair_switches()
        parts = {
            _AUTOMATIC: self.method,
            _FROM_FILE: Form(self.recipe),
            _FROM_LAYER: Form(self.layer),
        }
        labels, guide = Form(self.labels_path), Form(self.guide_path)
        denoising = Column(Form(self.source), *parts.values(), labels, guide, self.use_time)
        column = Column(Form(self.task), denoising, self.profile, Form(self.stacks))
        for_automatic = self.method.advanced, self.use_time, self.joint, *self.repairs.values()

        def show_chosen() -> None:
            for choice, part in parts.items():
                part.visible = choice == self.source.value
            is_recipe, kind = self.source.value != _AUTOMATIC, self.method.chosen
            labels.visible = self.labels_path.enabled = is_recipe or kind.takes_labels
            guide.visible = self.guide_path.enabled = is_recipe or kind.takes_guide
            for control in for_automatic:
                control.enabled = not (is_recipe or self.task.value)
            denoising.visible = not self.task.value
            self.profile.visible = not is_recipe or bool(self.task.value)
            self.run_button.text = "Convert all" if self.task.value else "Denoise all"

        for choice in (self.source, self.task, self.method.kind):
            choice.changed.connect(show_chosen)
        show_chosen()
        return column

    def _options(self) -> Fold:
        self.file_format = ComboBox(
            label="Save as",
            choices=[(one.title, name) for name, one in OUTPUT_FORMATS.items()],
            tooltip="ImageJ TIFF opens in Fiji as a hyperstack. OME-Zarr suits huge images: it is "
            "a pyramid, and a stopped run is resumed.",
        )
        self.compress = CheckBox(text="Compress", tooltip="Compress the files losslessly.")
        self.file_format.changed.connect(
            lambda name: setattr(self.compress, "enabled", OUTPUT_FORMATS[name].compressible)
        )
        self.dtype = ComboBox(
            label="Result type",
            choices=[
                ("Default", None),
                ("Same as input", "input"),
                ("16-bit integer", "uint16"),
                ("32-bit float", "float32"),
            ],
            tooltip="By default 32-bit floats, or what the recipe says. Integers are rounded.",
        )
        self.overwrite = CheckBox(text=_REPLACE, tooltip="Inputs are never replaced.")
        return Fold(
            "Options",
            "The format of the results, and rarely needed settings.",
            Form(self.file_format, self.dtype, self.compress),
            self.method.advanced,
            Form(self.joint, *self.repairs.values(), self.overwrite),
        )

    def _results(self) -> Column:
        self.results = Select(choices=self._entries, tooltip="The outcome for each file.")
        self.results.native.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.results.native.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self.results.native.setFixedHeight(130)
        self.results.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.results.native.itemDoubleClicked.connect(lambda _: self.open_button.native.click())
        self.results.changed.connect(self._show_selected)
        self.details = Advice(self)
        self.open_button: PushButton = self.runner.button(
            "Open result", "Add the selected results to the viewer.", self._prepare_opening
        )
        self._report = Column(self.results, self.open_button, self.details, visible=False)
        return self._report

    def _prepare(self) -> Run:
        inputs = [*_paths(self.folder), *_paths(self.files)]
        if not inputs:
            raise InputError("Choose an input folder, or some files.")
        output = _required(self.output, "Choose an output folder.")
        source = self.source.value
        settings: dict[str, Any] = {"axes": self.stacks.value, "dtype": self.dtype.value}
        recipe: Any = None
        if source == _AUTOMATIC or self.task.value:
            settings["noise"] = self.profile.models or "auto"
        if self.task.value:
            settings["conversion"] = self.task.value
        elif source == _AUTOMATIC:
            settings |= {name: switch.value for name, switch in self.repairs.items()}
            settings |= {"method": self.method.form.build(), **self.method.keywords()}
            settings["time_radius"] = "auto" if self.use_time.value else 0
            settings["joint_channels"] = "rgb" if self.joint.value else False
        elif source == _FROM_FILE:
            recipe = _required(self.recipe, "Choose a recipe file.")
        elif self.layer.value is None:
            raise InputError("No layer has a recipe yet; denoise one first.")
        else:
            recipe = record(self.layer.value)["recipe"]
        for role, edit in (("labels", self.labels_path), ("guide", self.guide_path)):
            if edit.enabled and not self.task.value:
                settings[role] = next(_paths(edit), None)
        options = {"file_format": self.file_format.value, "overwrite": self.overwrite.value}
        options["compress"] = self.compress.value and self.compress.enabled
        options["protected"] = [one for one in (recipe, self.profile.path) if isinstance(one, Path)]
        # A cancelled run may still report a file; it then goes to the queue of that run.
        arrived = self._arrived = deque()

        def work(progress: Callable[..., object]) -> Batch:
            if recipe is not None:
                is_file = isinstance(recipe, Path)
                settings["recipe"] = read_recipe(recipe) if is_file else Recipe.from_dict(recipe)
            batch = Batch(inputs, f"{output}/", BatchOptions(**settings), **options)
            for row in batch.run(progress=lambda share, file: progress(share, 1)):
                arrived.append(row)
            return batch

        self.results.native.clearSelection()  # Else Qt may report a row that is being removed.
        self.rows = []
        self.results.reset_choices()
        self.details.say("")
        return Run(work, self._finish)

    def _finish(self, batch: Any) -> None:
        self._show_arrived()
        failed = any(row.status == "failed" for row in self.rows)
        text = f"{tally(self.rows)} The summary is in {batch.summary.name}."
        if batch.passed_over:
            text += f" {len(batch.passed_over)} other file(s) are not of a known image type."
        self.runner.message.say(text, "warning" if failed else "good")
        if noteworthy := [o for o in self.rows if o.notices and o.status != "skipped"]:
            first = min(noteworthy, key=lambda row: row.status != "failed")
            self.results.value = [self.rows.index(first)]

    def _show_arrived(self) -> None:
        while self._arrived:
            self.rows.append(self._arrived.popleft())
            at = len(self.rows) - 1
            self.results.set_choice(_entry(at, self.rows[at]), at)
            self.results.native.scrollToBottom()
            self._report.visible = True

    def _entries(self, _: Any) -> list[tuple[str, int]]:
        return [(_entry(at, row), at) for at, row in enumerate(self.rows)]

    def _show_selected(self) -> None:
        for row in (self.rows[at] for at in self.results.value[:1]):
            opening = f"Noise: {row.noise}." if row.noise else ""
            if row.gain_db is not None:
                opening += f" Estimated improvement: {row.gain_db:.1f} dB."
            tone: Tone = "error" if row.status == "failed" else "plain"
            self.details.tell(row.notices, self._fixes(), tone, opening)

    def _fixes(self) -> Fixes:
        """Each button changes a setting. The user then runs the batch again."""
        then = partial(self.details.say, f"Changed. Press “{self.run_button.text}” again.")
        fix = partial(Fix.setting, then=then)
        return switches.repair_fixes(self.repairs, then) | {
            "exists": [fix(_REPLACE, self.overwrite, True)],
            "imagej": [fix("Save as ImageJ TIFF", self.file_format, "imagej")],
            "unnamed-axis": [fix(ROLES[role], self.stacks, role) for role in "ZT"],
            "movie": [fix("Use neighbouring frames", self.use_time, True)],
        }

    def _prepare_opening(self) -> Run:
        paths = [path for at in self.results.value if (path := self.rows[at].output)]
        if not paths:
            raise InputError("Select a denoised file in the list first.")

        return Run(
            lambda progress: [layer for path in paths for layer in read_layers(path)],
            partial(add_layers, self.viewer),
        )


def _entry(at: int, row: SummaryRow) -> str:
    series = f" ({row.series})" if row.series else ""
    return f"{_MARKS[row.status]} {at + 1}. {row.file.name}{series}"


def _path_edit(label: str, mode: str, tooltip: str) -> FileEdit:
    edit = FileEdit(label=label, mode=FileDialogMode(mode), tooltip=tooltip)
    edit.choose_btn.text = "…"
    edit.choose_btn.native.setFixedWidth(28)
    edit.choose_btn.tooltip = edit.line_edit.tooltip = tooltip
    edit.line_edit.min_width = 60
    return edit


def _paths(edit: FileEdit) -> Iterator[Path]:
    """magicgui joins several paths with commas, which a name may hold too."""
    text = edit.line_edit.value.strip().strip('"')
    several = edit.mode.value == "rm"
    names = re.split(r", (?=/|\\\\|~|[A-Za-z]:[\\/])", text) if several else [text]
    return (Path(name).expanduser() for name in names if name)


def _required(edit: FileEdit, request: str) -> Path:
    for path in _paths(edit):
        return path
    raise InputError(request)
