"""The Save and Report buttons."""

from collections.abc import Callable
from typing import Any

from napari_nonlocal.io.names import OUTPUT_FORMATS
from napari_nonlocal.io.saving import save_series
from napari_nonlocal.pipeline.progress import Progress
from napari_nonlocal.widgets.controls.dialogs import SaveTarget, suggested_path
from napari_nonlocal.widgets.controls.runner import Run, Runner
from napari_nonlocal.widgets.layers.metadata import record
from napari_nonlocal.widgets.layers.results import Pair, origins, required_pairs
from napari_nonlocal.widgets.layers.series import series_of

_SAVED_AS = {"OME-TIFF": "ome-tiff", "ImageJ TIFF": "imagej", "OME-Zarr": "ome-zarr"}


class Saving:
    """Buttons, for the owner to place, that write the results that `pairs()` gives."""

    def __init__(self, runner: Runner, pairs: Callable[[], list[Pair]]) -> None:
        self._runner, self._pairs = runner, pairs
        self.save_button = runner.button(
            "Save…",
            "Save the result as OME-TIFF, ImageJ TIFF or OME-Zarr, with its axes, voxel size, "
            "channels and recipe.",
            self._prepare_image,
        )
        self.report_button = runner.button(
            "Save a report…",
            "One HTML page with before and after, the noise, the check, the recipe, and a methods "
            "paragraph with references.",
            self._prepare_report,
        )

    def _prepare_image(self) -> Run | None:
        pairs = required_pairs(self._pairs())
        series = series_of([result for _, result in pairs])

        def write(target: SaveTarget, progress: Progress) -> list[str]:
            path, kind, overwrite = target
            return save_series(
                series, path, file_format=_SAVED_AS[kind], overwrite=overwrite, progress=progress
            )

        endings = {title: OUTPUT_FORMATS[name].ending for title, name in _SAVED_AS.items()}
        return self._runner.saving(
            "Save the result", suggested_path(pairs[0][0], "denoised"), endings, write
        )

    def _prepare_report(self) -> Run | None:
        source, result = required_pairs(self._pairs())[0]
        run, suggested = origins[result].run, suggested_path(source, "report")
        title = suggested.name.removesuffix("_report") if run.names[1:] else source.name
        about: Any = {"box": run.box, "title": title, "names": run.names, "context": record(result)}

        def write(target: SaveTarget, progress: Progress) -> None:
            from napari_nonlocal.analysis.report import write_report  # Slow to load.

            options = about | {"overwrite": target.overwrite, "progress": progress}
            write_report(target.path, run.plan, run.data, run.check, **options)

        return self._runner.saving("Save a report", suggested, {"Web page": ".html"}, write)
