"""Writes a self-contained HTML report on a result."""

import base64
import html
import io
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from napari_nonlocal.analysis.check import Check, check_plan
from napari_nonlocal.analysis.check.maps import scaled_residual
from napari_nonlocal.analysis.check.objects import as_text, count_changed
from napari_nonlocal.analysis.check.residual import SIGNIFICANT
from napari_nonlocal.analysis.recipe_text import Context, methods_paragraph
from napari_nonlocal.errors import InputError, Notice
from napari_nonlocal.noise import NoiseModel
from napari_nonlocal.noise.estimation.findings import NoiseFindings, variance_at
from napari_nonlocal.pipeline.image.axes import CHANNELS, Box, Layout, shape_of, within
from napari_nonlocal.pipeline.planning import Plan, noise_of
from napari_nonlocal.pipeline.progress import Progress
from napari_nonlocal.pipeline.recipe import Recipe

_WIDEST = 768
_ENLARGED = 96
_MOST_CHANNELS = 8
#: The residual is shown from minus to plus this many σ.
_RESIDUAL_RANGE = 3
_AXIS_NAMES = {"T": "frame", "Z": "plane", "Y": "row", "X": "column"}
_PAGE = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem;
       color: #1c1c1c; background: white; overflow-wrap: anywhere }}
h1 {{ font-size: 1.6rem }} h2 {{ margin-top: 2rem; border-bottom: 1px solid #ccc }}
.ok, .problem {{ padding: .1rem 1rem; border-left: 6px solid #2a7d3c; background: #eef7f0 }}
.problem {{ border-color: #b36b00; background: #fff6e5 }}
.pictures {{ display: grid; grid-template-columns: repeat(4, 1fr); gap: .5rem }}
.pictures img {{ width: 100%; display: block; image-rendering: pixelated }}
figure {{ margin: 0 }} figcaption, small {{ color: #555; font-size: .875rem }}
th, td {{ padding: 0 .6rem; text-align: right }}
img {{ max-width: 100% }} pre {{ background: #f4f4f4; padding: 1rem; white-space: pre-wrap }}
</style>
<h1>{title}</h1>
{body}
</html>
"""


def write_report(
    path: str | Path, *arguments: Any, overwrite: bool = False, **options: Any
) -> None:
    """Write the page that `report_page` makes of the other arguments."""
    write_text(path, report_page(*arguments, **options), overwrite=overwrite)


def write_text(path: str | Path, text: str, *, overwrite: bool) -> None:
    """Write a page or a table."""
    if not overwrite and Path(path).exists():
        raise InputError(f"{path} exists already.", "exists")
    # A file name that is not valid Unicode must not cost the user the report.
    with Path(path).open("w" if overwrite else "x", encoding="utf-8", errors="replace") as file:
        file.write(text)


def report_page(
    plan: Plan,
    result: Any,
    check: Check | None = None,
    *,
    box: Box | None = None,
    title: str = "image",
    names: Sequence[str] = (),
    context: Context | None = None,
    progress: Progress | None = None,
) -> str:
    """The page on the `result` of a plan within `box`. `names` are those of the channels."""
    check = check or check_plan(plan, result, box, names, progress)
    context = {"estimated": "auto"} | dict(context or {}) if plan.findings else context
    return check_page(check, plan.recipe, plan.notices(names), title=title, context=context)


def check_page(
    check: Check,
    recipe: Recipe | None = None,
    warnings: Sequence[Notice] = (),
    *,
    title: str,
    context: Context | None = None,
) -> str:
    """The page on any result that was checked. Its `recipe` adds a methods paragraph."""
    source, shape = check.pair.source, shape_of(check.pair.box)
    sizes = " × ".join(f"{n} {axis}" for axis, n in zip(source.layout.axes, shape, strict=True))
    body = [
        _tag("p", f"{sizes}, {np.dtype(source.image.dtype).name}."),
        _verdict(check, warnings),
        *_channels(check),
        *(_objects(check.objects) if check.objects is not None else ()),
    ]
    if recipe is not None:
        paragraph, references = methods_paragraph(recipe, context or {})
        body += [
            _tag("h2", "Methods paragraph"),
            _tag("p", paragraph),
            f"<ol>{''.join(_tag('li', work) for work in references)}</ol>",
            _tag("h2", "Recipe"),
            _tag("p", "Save this as a .json file to repeat the run, in napari or with --recipe."),
            _tag("pre", recipe.to_json()),
        ]
    return _PAGE.format(title=html.escape(f"Denoising report: {title}"), body="\n".join(body))


def _tag(name: str, text: str) -> str:
    return f"<{name}>{html.escape(text)}</{name}>"


def _verdict(check: Check, warnings: Sequence[Notice]) -> str:
    lines = check.problems or ["No problem was found: what was removed looks like noise."]
    gain = f"Estimated improvement in signal-to-noise ratio: {check.gain_text}"
    text = "".join(_tag("p", line) for line in (*lines, *(one.text for one in warnings), gain))
    return f'<h2>Check</h2><div class="{"ok" if check.ok else "problem"}">{text}</div>'


def _objects(table: np.ndarray) -> Iterator[str]:
    columns = as_text(table, 2000)
    yield _tag("h2", "Objects")
    shown = len(columns["label"])
    yield _tag("p", f"{count_changed(table)} Those come first; {shown} rows are shown.")
    yield f"<table><tr>{''.join(_tag('th', name) for name in columns)}</tr>"
    for row in zip(*columns.values(), strict=True):
        yield f"<tr>{''.join(_tag('td', cell) for cell in row)}</tr>"
    yield "</table>"


def _channels(check: Check) -> Iterator[str]:
    """For each channel, the middle plane before and after, its residual, and the noise plot."""
    pair, source = check.pair, check.pair.source
    shown, where = _middle_plane(source.layout, pair.box)
    plane = replace(pair, result=np.asarray(pair.result[within(shown, pair.box)]), box=shown)
    arrays = np.asarray(source.image[shown]), plane.result, scaled_residual(plane)
    blocks = plane.read(shown).channels(*arrays, np.asarray(replace(check, pair=plane).map))
    findings = pair.findings or noise_of(source, "auto")[1]
    channels = list(zip(pair.names, pair.models, findings, blocks, strict=False))
    for name, model, found, (_, *pictures) in channels[:_MOST_CHANNELS]:
        yield _tag("h2", name if len(channels) > 1 else "Before and after")
        yield _pictures(where, *(picture[0, 0] for picture in pictures))
        yield _tag("p", f"Noise: {model.describe()}.")
        if len(found.levels) and not model.is_noiseless:
            yield _noise_plot(found, model)
    if len(channels) > _MOST_CHANNELS:
        yield _tag("p", f"{len(channels) - _MOST_CHANNELS} more channels are not pictured.")


def _middle_plane(layout: Layout, box: Box) -> tuple[Box, str]:
    """The middle of the middle plane, with all channels; and where that is, in words."""
    spans, words = [], []
    for letter, span in zip(layout.axes, box, strict=True):
        length = span.stop - span.start
        width = length if letter in CHANNELS else _WIDEST if letter in layout.filtered[-2:] else 1
        start = span.start + max(length - width, 0) // 2
        spans.append(slice(start, start + min(width, length)))
        if width < length:
            last = f" to {start + width - 1}" * (width > 1)
            words.append(f"{_AXIS_NAMES.get(letter, 'slice')} {start}{last}")
    return tuple(spans), ", ".join(words)


def _pictures(where: str, *planes: np.ndarray) -> str:
    before, after, residual, scores = planes
    finite = after[np.isfinite(after)]
    limits = tuple(np.percentile(finite, (0.1, 99.9))) if finite.size else (0.0, 1.0)
    greys = {
        "Before": _grey(before, *limits),
        "After": _grey(after, *limits),
        "Residual": _grey(residual, -_RESIDUAL_RANGE, _RESIDUAL_RANGE),
        "Not noise": _grey(scores, 0, 2 * SIGNIFICANT),
    }
    views: dict[str, Any] = {"": ...}
    if min(after.shape) >= 2 * _ENLARGED:
        views[", enlarged"] = _busiest(greys["After"])
    figures = "".join(
        f"<figure>{_image(Image.fromarray(grey[view]), name + suffix)}"
        f"{_tag('figcaption', name + suffix)}</figure>"
        for suffix, view in views.items()
        for name, grey in greys.items()
    )
    note = (
        f"{f'Shown: {where}, counted from 0. ' * bool(where)}Before and after share the range "
        f"{limits[0]:.5g} to {limits[1]:.5g}. The residual is what was removed, from "
        f"−{_RESIDUAL_RANGE} to +{_RESIDUAL_RANGE} times the noise; it should show no structure. "
        "The last picture is bright where it is not noise."
    )
    return f'<div class="pictures">{figures}</div>{_tag("small", note)}'


def _busiest(grey: np.ndarray) -> Box:
    """The square with the most contrast."""
    rows, columns = (range(0, n - _ENLARGED + 1, _ENLARGED // 2) for n in grey.shape)
    squares = [(slice(y, y + _ENLARGED), slice(x, x + _ENLARGED)) for y in rows for x in columns]
    return max(squares, key=lambda square: float(grey[square].std()))


def _grey(plane: np.ndarray, low: float, high: float) -> np.ndarray:
    scaled = np.nan_to_num((plane.astype(np.float64) - low) / ((high - low) or 1))
    return np.rint(255 * scaled.clip(0, 1)).astype(np.uint8)


def _noise_plot(found: NoiseFindings, model: NoiseModel) -> str:
    figure = Figure(figsize=(6, 2.8), layout="constrained")
    axes = figure.add_subplot(xlabel="Brightness", ylabel="Noise (standard deviation)")
    levels = found.levels[found.fitted] if found.fitted.any() else found.levels
    axes.plot(
        levels, np.sqrt(found.variances[np.isin(found.levels, levels)]), "o", label="Measured"
    )
    smooth = np.linspace(levels.min(), levels.max(), 200)
    axes.plot(smooth, np.sqrt(variance_at(model, smooth)), label="Model")
    axes.set_ylim(bottom=0)
    axes.legend()
    figure.savefig(file := io.BytesIO(), format="png")
    return _image(Image.open(file), "Measured noise against brightness, with the model's curve")


def _image(picture: Image.Image, description: str) -> str:
    picture.save(file := io.BytesIO(), "PNG")
    data = base64.b64encode(file.getvalue()).decode()
    return f'<img alt="{html.escape(description)}" src="data:image/png;base64,{data}">'
