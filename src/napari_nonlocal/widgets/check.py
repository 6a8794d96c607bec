"""The `Check` widget."""

import math
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import Table
from napari.components import ViewerModel
from napari.layers import Labels, Layer

from napari_nonlocal.analysis.check import PASSED, Check, check_source
from napari_nonlocal.analysis.check.objects import as_csv, as_text, count_changed
from napari_nonlocal.analysis.check.residual import SIGNIFICANT
from napari_nonlocal.errors import InputError
from napari_nonlocal.pipeline.image.source import Source
from napari_nonlocal.pipeline.progress import Progress
from napari_nonlocal.pipeline.recipe import Recipe
from napari_nonlocal.widgets.controls.axes import AxesControl
from napari_nonlocal.widgets.controls.dialogs import SaveTarget, suggested_path
from napari_nonlocal.widgets.controls.layer_choice import LayerChoice
from napari_nonlocal.widgets.controls.layout import Form, Row
from napari_nonlocal.widgets.controls.messages import REMEDIES
from napari_nonlocal.widgets.controls.note import Note
from napari_nonlocal.widgets.controls.panel import Panel
from napari_nonlocal.widgets.controls.runner import Run, Runner
from napari_nonlocal.widgets.layers.calibration import header
from napari_nonlocal.widgets.layers.metadata import derived_labels, finest, given_noise, record
from napari_nonlocal.widgets.layers.overlays import on_grid
from napari_nonlocal.widgets.layers.results import add_layer, part_layer, remove_layers, source_of
from napari_nonlocal.widgets.layers.view import whole

_MOST_ROWS = 500
#: The map of a larger image is computed as it is viewed.
_MOST_MAPPED = 2**24
_MAP_STYLE: dict[str, Any] = {"colormap": "magenta", "blending": "additive", "rgb": False}
_MAP_STYLE |= {"contrast_limits": (0, 2 * SIGNIFICANT), "gamma": 1, "opacity": 1}


class CheckWidget(Panel):
    """Judges any layer as the denoised version of another."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(napari_viewer)
        #: What the last run found, while the choices are still those of that run.
        self.found: Check | None = None
        self._shown: list[Layer] = []
        self.layer = LayerChoice(self, label="Raw image", tooltip="The image before denoising.")
        self.result = LayerChoice(
            self, label="Result", tooltip="The same image after any denoiser, in the same units."
        )
        self.objects = LayerChoice(
            self,
            Labels,
            nothing="None",
            label="Objects",
            tooltip="A Labels layer. Each object's sum is compared before and after.",
        )
        self.axes = AxesControl(self, self.layer)
        self.verdict, self.improvement, self.legend = Note(self), Note(self), Note(self)
        self.table = Table(tooltip="The objects, with those that changed first.", visible=False)
        self.table.read_only = True
        self.table.native.verticalHeader().hide()
        self.runner = runner = Runner(self)
        self.run_button = runner.button(
            "Check", "Test whether only noise was removed.", self._prepare, main=True
        )
        self.table_button = runner.button(
            "Save the table…", "As a CSV file.", partial(self._save, "table", ".csv")
        )
        self.report_button = runner.button(
            "Save a report…",
            "One HTML page with pictures, verdict and table.",
            partial(self._save, "report", ".html"),
        )
        choices = Form(self.layer, self.result, self.objects)
        self.extend([choices, self.axes, self.verdict, self.improvement, self.legend, self.table])
        self.pin(runner, self.run_button, Row(self.table_button, self.report_button))
        choices.changed.connect(self._forget)
        self.axes.updated.connect(self._forget)
        self.listen(self.viewer.layers.events.inserted, self._suggest)
        self._suggest()
        self._forget()

    def _suggest(self, *_: Any) -> None:
        """Until two layers are chosen, take the top one for the result."""
        if self.result.value is self.layer.value and self.result.choices:
            self.result.value = top = self.result.choices[-1]
            source = source_of(top)
            self.layer.value = source if source in self.layer.choices else self.layer.choices[0]

    def _forget(self) -> None:
        self.runner.cancel("Stopped, because the choice of layers changed.")
        self.found, self.table.visible = None, False
        for note in (self.verdict, self.improvement, self.legend):
            note.say("")
        for button in (self.table_button, self.report_button):
            self.runner.set_usable(button, False)

    def _prepare(self) -> Run:
        raw, result, labels = self.layer.required(), self.result.required(), self.objects.value
        if raw is result:
            raise InputError("Choose two layers: the raw image, and the result of denoising it.")
        image, denoised, letters = finest(raw), finest(result), self.axes.current().letters
        region = record(result).get("region", ()) if source_of(result) is raw else ()
        box = tuple(slice(*span) for span in region) or whole(raw)
        noise, read_labels = given_noise(raw) or "auto", on_grid(labels, raw)
        names, colours = record(raw).get("channels", ()), tuple(range(raw.ndim, len(box)))

        def work(progress: Progress) -> tuple[Check, Any, Any]:
            source, marked = Source.of(image, letters), read_labels()
            found = check_source(source, denoised, noise, marked, box, names, progress)
            is_large = math.prod(denoised.shape) > _MOST_MAPPED
            scores = found.lazy_map() if is_large else np.asarray(found.map)
            if (table := found.objects) is not None:
                marked = (marked * np.isin(marked, table["label"][table["changed"]])).max(colours)
                marked = np.broadcast_to(marked, image.shape[: marked.ndim])
            return found, scores.max(colours), marked

        def done(outcome: tuple[Check, Any, Any]) -> None:
            found, scores, marked = outcome
            options = _MAP_STYLE | {"name": f"{result.name} check", "entries": {"helper": True}}
            layers = [part_layer(raw, scores, box[: raw.ndim], "", same_units=False, **options)]
            if found.objects is not None and found.objects["changed"].any():
                layers += [derived_labels(raw, marked, "changed objects", entries={"helper": True})]
                layers[-1].contour = 1
            self._show(found, layers)

        return Run(work, done, [one for one in (raw, result, labels) if one is not None])

    def _show(self, found: Check, layers: list[Layer]) -> None:
        remove_layers(self.viewer, self._shown)
        for layer in layers:
            add_layer(self.viewer, layer)
        self.found, self._shown, has_table = found, layers, found.objects is not None
        remedies = dict.fromkeys(REMEDIES.get(notice.kind, "") for notice in found.notices)
        lines = [*(f"• {text}" for text in found.problems), " ".join(remedies)]
        self.verdict.say(
            PASSED if found.ok else "\n".join(lines), "good" if found.ok else "warning"
        )
        self.improvement.say(f"Estimated improvement: {found.gain_text}")
        legend = ["Magenta marks where what was removed is not noise."]
        legend += ["That layer is computed as you view it, and starts hidden."] * (
            not layers[0].visible
        )
        if found.objects is not None:
            self.table.value = as_text(found.objects, _MOST_ROWS)
            self.table.native.resizeColumnsToContents()
            legend += [count_changed(found.objects)]
        self.legend.say(" ".join(legend))
        self.table.visible = has_table
        self.runner.set_usable(self.table_button, has_table)
        self.runner.set_usable(self.report_button, True)

    def _save(self, what: str, ending: str) -> Run | None:
        found, result = self.found, self.result.value
        context, title = header(result) | record(result), result.name
        assert found is not None

        def write(target: SaveTarget, _: Progress) -> None:
            from napari_nonlocal.analysis.report import check_page, write_text  # Slow to load.

            if ending == ".csv":
                text = as_csv(found.objects)
            else:
                recipe = Recipe.from_dict(context["recipe"]) if "recipe" in context else None
                text = check_page(found, recipe, title=title, context=context)
            write_text(target.path, text, overwrite=target.overwrite)

        suggested = suggested_path(self.layer.value, what)
        return self.runner.saving(f"Save the {what}", suggested, {what.title(): ending}, write)
