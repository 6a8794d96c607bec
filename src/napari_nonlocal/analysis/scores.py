"""Scores of a result against a clean reference."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_nonlocal.analysis.check.windows import cut, model_within
from napari_nonlocal.errors import InputError
from napari_nonlocal.methods.nlm import NLM
from napari_nonlocal.methods.nlm.center_weights import CENTER_WEIGHTS
from napari_nonlocal.pipeline.api import denoise
from napari_nonlocal.pipeline.image.axes import Box, Layout
from napari_nonlocal.pipeline.planning import Plan
from napari_nonlocal.pipeline.progress import Progress, part_of

#: The values of h at which `sweep` measures.
SWEPT_H = (0.3, 0.45, 0.6, 0.75, 0.9, 1.1, 1.35, 1.7)


@dataclass(frozen=True)
class Scores:
    """How close an image is to a clean one, whose range is the peak."""

    psnr: float
    ssim: float
    rmse: float


def scores(clean: np.ndarray, image: np.ndarray, axes: str, progress: Progress) -> Scores:
    """Compare over the finite pixels. SSIM is the mean over planes, and NaN for tiny ones."""
    from skimage.metrics import structural_similarity

    clean = np.broadcast_to(clean, image.shape)
    peak = _peak(clean)
    layout = Layout(image.shape, axes)
    letters = "".join(letter for letter in axes if letter not in layout.filtered[-2:])
    places = [at for at in layout.positions(letters) if not layout.is_alpha(at)]
    squares, count, similarities = 0.0, 0, []
    for done, at in enumerate(places):
        progress(done, len(places))
        index = tuple(at.get(letter, slice(None)) for letter in axes)
        truth, plane = (np.array(a[index], np.float64, ndmin=2) for a in (clean, image))
        valid = np.isfinite(truth) & np.isfinite(plane)
        truth[~valid] = plane[~valid] = 0
        squares, count = squares + float(np.sum((truth - plane) ** 2)), count + int(valid.sum())
        if min(truth.shape) >= 7:
            similarities.append(structural_similarity(truth, plane, data_range=peak))
    rmse = math.sqrt(squares / max(count, 1))
    return Scores(_psnr(peak, rmse), float(np.mean(similarities or math.nan)), rmse)


def sweep(plan: Plan, region: Box, clean: np.ndarray, progress: Progress) -> dict[str, list[float]]:
    """The PSNR in `region`, filtered on its own, for each centre weight at each of `SWEPT_H`.

    If the recipe's method has no centre weight, `NLM` is used instead.
    """
    recipe, layout = plan.recipe, plan.source.layout
    noisy = np.asarray(plan.source.image[region])
    first = {letter: span.start for letter, span in zip(recipe.axes, region, strict=True)}
    channels = [
        layout.channel_of({letter: index + first[letter] for letter, index in at.items()})
        for at in Layout(noisy.shape, recipe.axes, layout.alpha).channels
    ]
    options: dict[str, Any] = {
        "noise": [
            model_within(recipe.noise[c % len(recipe.noise)], layout, region) for c in channels
        ],
        **{name: cut(one, region) for name, one in plan.source.arrays.items() if name != "image"},
    }
    method = replace(recipe.method, center_share=None) if isinstance(recipe.method, NLM) else NLM()
    peak, curves = _peak(clean), {name: [0.0] * len(SWEPT_H) for name in CENTER_WEIGHTS}
    runs = list(itertools.product(CENTER_WEIGHTS, enumerate(SWEPT_H)))
    for done, (name, (index, h)) in enumerate(runs):
        result = denoise(
            noisy,
            replace(method, h=h, center_weight=name),
            axes=recipe.axes,
            spacing=recipe.spacing,
            progress=part_of(progress, done, len(runs)),
            **options,
        )
        error = result - clean
        curves[name][index] = _psnr(peak, math.sqrt(np.mean(error[np.isfinite(error)] ** 2)))
    return curves


def _peak(clean: np.ndarray) -> float:
    finite = clean[np.isfinite(clean)] if clean.dtype.kind == "f" else clean
    if not finite.size or finite.min() == finite.max():
        raise InputError("The reference is blank in the area of the result; choose a clean image.")
    return float(finite.max()) - float(finite.min())


def _psnr(peak: float, rmse: float) -> float:
    return 20 * math.log10(peak / rmse) if rmse else math.inf
