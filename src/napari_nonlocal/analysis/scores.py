"""Scores of a result against a clean reference."""

import math
from dataclasses import dataclass

import numpy as np

from napari_nonlocal.errors import InputError
from napari_nonlocal.pipeline.image.axes import Layout
from napari_nonlocal.pipeline.progress import Progress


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


def _peak(clean: np.ndarray) -> float:
    finite = clean[np.isfinite(clean)] if clean.dtype.kind == "f" else clean
    if not finite.size or finite.min() == finite.max():
        raise InputError("The reference is blank in the area of the result; choose a clean image.")
    return float(finite.max()) - float(finite.min())


def _psnr(peak: float, rmse: float) -> float:
    return 20 * math.log10(peak / rmse) if rmse else math.inf
