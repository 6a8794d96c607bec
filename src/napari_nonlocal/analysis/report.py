"""Writes a self-contained HTML report on a result."""

import base64
import html
import io
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from napari_nonlocal.analysis.check import Check, check_plan, scaled_residual
from napari_nonlocal.analysis.recipe_text import Context, methods_paragraph
from napari_nonlocal.errors import InputError
from napari_nonlocal.noise import NoiseModel
from napari_nonlocal.noise.estimation.findings import NoiseFindings, variance_at
from napari_nonlocal.pipeline.image.axes import CHANNELS, Box, Layout, shape_of, within
from napari_nonlocal.pipeline.noise_estimate import channel_names, survey_noise
from napari_nonlocal.pipeline.planning import Plan
from napari_nonlocal.pipeline.progress import Progress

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
.pictures {{ display: grid; grid-template-columns: repeat(3, 1fr); gap: .5rem }}
.pictures img {{ width: 100%; display: block; image-rendering: pixelated }}
figure {{ margin: 0 }} figcaption, small {{ color: #555; font-size: .875rem }}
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
    if not overwrite and Path(path).exists():
        raise InputError(f"{path} exists already.", "exists")
    page = report_page(*arguments, **options)
    # A file name that is not valid Unicode must not cost the user the report.
    with Path(path).open("w" if overwrite else "x", encoding="utf-8", errors="replace") as file:
        file.write(page)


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
    layout = plan.source.layout
    box = box or layout.whole
    check = check or check_plan(plan, result, box, names, progress)
    context = {"estimated": "auto"} | dict(context or {}) if plan.findings else context or {}
    paragraph, references = methods_paragraph(plan.recipe, context)
    sizes = " × ".join(f"{n} {axis}" for axis, n in zip(layout.axes, shape_of(box), strict=True))
    body = [
        _tag("p", f"{sizes}, {np.dtype(plan.source.image.dtype).name}."),
        _verdict(check, [notice.text for notice in plan.notices(names)]),
        *_channels(plan, result, box, names),
        _tag("h2", "Methods paragraph"),
        _tag("p", paragraph),
        f"<ol>{''.join(_tag('li', work) for work in references)}</ol>",
        _tag("h2", "Recipe"),
        _tag("p", "Save this as a .json file to repeat the run, in napari or with --recipe."),
        _tag("pre", plan.recipe.to_json()),
    ]
    return _PAGE.format(title=html.escape(f"Denoising report: {title}"), body="\n".join(body))


def _tag(name: str, text: str) -> str:
    return f"<{name}>{html.escape(text)}</{name}>"


def _verdict(check: Check, warnings: list[str]) -> str:
    lines = check.problems or ["No problem was found: what was removed looks like noise."]
    gain = f"Estimated gain in signal-to-noise ratio: {check.gain_db:.1f} dB."
    text = "".join(_tag("p", line) for line in (*lines, *warnings, gain))
    return f'<h2>Check</h2><div class="{"ok" if check.ok else "problem"}">{text}</div>'


def _channels(plan: Plan, result: Any, box: Box, names: Sequence[str]) -> Iterator[str]:
    """For each channel, the middle plane before and after, its residual, and the noise plot."""
    source, layout = plan.source, plan.source.layout
    shown, where = _middle_plane(layout, box)
    after = np.asarray(result[within(shown, box)])
    arrays = np.asarray(source.image[shown]), after, scaled_residual(plan, after, shown)
    findings = plan.findings or survey_noise(
        source.image, axes=layout.axes, mask=source.arrays.get("mask")
    )
    models, part = (
        layout.per_channel(plan.recipe.noise, "noise"),
        Layout(after.shape, layout.axes, layout.alpha),
    )
    channels = list(
        zip(layout.channels, channel_names(layout, names), models, findings, strict=False)
    )
    for at, name, model, found in channels[:_MOST_CHANNELS]:
        index = part.index(at, (slice(None),) * 4)
        yield _tag("h2", name if len(channels) > 1 else "Before and after")
        yield _pictures(where, *(part.to_block(array[index])[0, 0] for array in arrays))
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


def _pictures(where: str, before: np.ndarray, after: np.ndarray, residual: np.ndarray) -> str:
    finite = after[np.isfinite(after)]
    limits = tuple(np.percentile(finite, (0.1, 99.9))) if finite.size else (0.0, 1.0)
    greys = {
        "Before": _grey(before, *limits),
        "After": _grey(after, *limits),
        "Residual": _grey(residual, -_RESIDUAL_RANGE, _RESIDUAL_RANGE),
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
        f"−{_RESIDUAL_RANGE} to +{_RESIDUAL_RANGE} times the noise; it should show no structure."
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
