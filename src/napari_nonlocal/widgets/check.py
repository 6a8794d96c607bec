"""The `Check` widget."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import Table
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer

from napari_nonlocal.analysis.check import Check, check_source
from napari_nonlocal.analysis.check.objects import as_csv, as_text
from napari_nonlocal.analysis.check.residual import SIGNIFICANT
from napari_nonlocal.errors import InputError
from napari_nonlocal.pipeline.image.axes import Box
from napari_nonlocal.pipeline.image.source import Source
from napari_nonlocal.pipeline.progress import Progress
from napari_nonlocal.pipeline.recipe import Recipe
from napari_nonlocal.widgets.controls.axes import AxesControl
from napari_nonlocal.widgets.controls.dialogs import suggested_path
from napari_nonlocal.widgets.controls.layer_choice import LayerChoice
from napari_nonlocal.widgets.controls.layout import Form, Row
from napari_nonlocal.widgets.controls.messages import with_remedy
from napari_nonlocal.widgets.controls.note import Note
from napari_nonlocal.widgets.controls.panel import Panel
from napari_nonlocal.widgets.controls.runner import Run, Runner
from napari_nonlocal.widgets.layers.metadata import derived_labels, finest, given_noise, record
from napari_nonlocal.widgets.layers.overlays import on_grid
from napari_nonlocal.widgets.layers.results import add_layer, part_layer, remove_layers, source_of
from napari_nonlocal.widgets.layers.view import whole

_MOST_ROWS = 500
#: The map of a larger image is computed as it is viewed.
_MOST_MAPPED = 2**24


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
        self.table_button = runner.button("Save the table…", "As a CSV file.", self._save_table)
        self.report_button = runner.button(
            "Save a report…", "One HTML page with pictures, verdict and table.", self._save_report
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
        names = record(raw).get("channels", ())

        def work(progress: Progress) -> tuple[Check, Any, Any]:
            source, objects = Source.of(image, letters), read_labels()
            found = check_source(source, denoised, noise, objects, box, names, progress)
            is_large = math.prod(denoised.shape) > _MOST_MAPPED
            scores = found.lazy_map() if is_large else np.asarray(found.map)
            return found, scores[..., :3].max(axis=-1) if is_rgb else scores, objects

        is_rgb = raw.rgb
        used = [one for one in (raw, result, labels) if one is not None]
        return Run(work, lambda outcome: self._show(raw, result, box, *outcome), used)

    def _show(
        self, raw: Image, result: Image, box: Box, found: Check, scores: Any, labels: Any
    ) -> None:
        remove_layers(self.viewer, self._shown)
        options: dict[str, Any] = {"colormap": "magenta", "blending": "additive", "rgb": False}
        options |= {"contrast_limits": (0, 2 * SIGNIFICANT), "gamma": 1, "opacity": 1}
        options |= {"name": f"{result.name} check", "entries": {"helper": True}}
        self._shown = [part_layer(raw, scores, box[: raw.ndim], "", same_units=False, **options)]
        legend = "Magenta marks where what was removed is not noise."
        if not isinstance(scores, np.ndarray):
            legend += " That layer is large, so it is computed as you view it, and starts hidden."
        if (objects := found.objects) is not None:
            changed = objects["changed"]
            self.table.value = as_text(objects, _MOST_ROWS)
            self.table.native.resizeColumnsToContents()
            legend += (
                f"\nObjects that changed by more than noise: {changed.sum()} of {len(changed)}."
            )
            if changed.any():
                marked = np.isin(labels, objects["label"][changed]) * labels
                marked = np.broadcast_to(
                    marked[..., 0] if raw.rgb else marked, finest(raw).shape[: raw.ndim]
                )
                self._shown.append(
                    derived_labels(raw, marked, "changed objects", entries={"helper": True})
                )
        for layer in self._shown:
            add_layer(self.viewer, layer)
        self.found, self.table.visible = found, objects is not None
        problems = "\n".join(map(with_remedy, found.notices))
        self.verdict.say(
            problems or "What was removed looks like noise.", "good" if found.ok else "warning"
        )
        self.improvement.say(f"Estimated improvement: {found.gain_text}")
        self.legend.say(legend)
        self.runner.set_usable(self.table_button, objects is not None)
        self.runner.set_usable(self.report_button, True)

    def _save_table(self) -> Run | None:
        assert self.found is not None
        return self._save("objects", {"CSV": ".csv"}, partial(as_csv, self.found.objects))

    def _save_report(self) -> Run | None:
        from napari_nonlocal.analysis.report import check_page

        assert self.found is not None
        context = record(self.result.value)
        recipe = Recipe.from_dict(context["recipe"]) if "recipe" in context else None
        page = partial(
            check_page, self.found, recipe, title=self.result.value.name, context=context
        )
        return self._save("report", {"Web page": ".html"}, page)

    def _save(self, what: str, endings: dict[str, str], text: Callable[[], str]) -> Run | None:
        from napari_nonlocal.analysis.report import write_text

        return self.runner.saving(
            f"Save the {what}",
            suggested_path(self.layer.value, what),
            endings,
            lambda target, _: write_text(target.path, text(), overwrite=target.overwrite),
        )
