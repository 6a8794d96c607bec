"""Single pixels, or pairs, that are far brighter than any optics could make them.

A pixel is hot if it stands 6 σ above all its neighbours but one, and those are raised by less than
a fifth of its height. It is replaced by their median.
"""

import numpy as np

from napari_nonlocal.noise import NoiseModel, PoissonGaussian

#: How far along Y and X the verdict on a pixel depends on others.
REACH = 2

#: How many σ a pixel stands above its neighbours if it is hot, and if it is one of many noisy ones.
_SIGMAS, _NOISY = 6.0, 3.5
#: The sharpest real spot (a Gaussian of σ 0.6 pixels) gives its neighbours more of its height.
_SHOULDER = 0.2

_ROWS, _COLUMNS = np.indices((5, 5)).reshape(2, -1)
_DISTANCES = np.maximum(np.abs(_ROWS - 2), np.abs(_COLUMNS - 2))


def repair(
    block: np.ndarray, model: NoiseModel, sigmas: float = _SIGMAS, sign: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Return a (T, Z, Y, X) block with hot pixels set to their neighbours' median, and where.

    A hot pixel stands clear of the noise above all its neighbours but one, and lifts none of them
    as a spot of light would. Pixels that are not finite are left alone, and so are those beside.
    With a `sign` of -1, the block is the negative of an image, whose dark pixels are sought.
    """
    found = np.zeros(block.shape, bool)
    if min(block.shape[-2:]) <= REACH:
        return block, found
    padded = np.pad(block, [(0, 0), (0, 0), (REACH, REACH), (REACH, REACH)], mode="reflect")
    with np.errstate(invalid="ignore", over="ignore"):
        # Each of two opposite pairs holds a neighbour that is not the brightest.
        beside = np.minimum(padded[..., 2:-2, 1:-3], padded[..., 2:-2, 3:-1])
        np.maximum(beside, np.minimum(padded[..., 1:-3, 2:-2], padded[..., 3:-1, 2:-2]), out=beside)
        at = np.nonzero(_stands_out(block, beside, model, sigmas, sign))
        frames, planes, rows, columns = (index[:, None] for index in at)
        squares = padded[frames, planes, rows + _ROWS, columns + _COLUMNS]
        values, near = block[at], np.sort(squares[:, _DISTANCES == 1])
        outer = np.sort(squares[:, _DISTANCES == 2])
        ground, shoulder, partner = outer[:, 8], near[:, -2], near[:, -1]
        there = model.map_arrays(lambda one: np.broadcast_to(one, block.shape)[at])
        # A bright partner is another hot pixel only if no line runs on beyond it.
        alone = np.minimum(partner, outer[:, -1]) - ground < (values - ground) / 2
        hot = (
            np.isfinite(squares).all(axis=1)
            & _stands_out(values, shoulder, there, sigmas, sign)
            & (shoulder - ground < _SHOULDER * (values - ground))
            & alone
        )
    if not hot.any():
        return block, found
    found[at] = hot
    repaired = block.copy()
    repaired[found] = near[hot, 3:5].mean(axis=1)
    return repaired, found


def calm(block: np.ndarray, model: NoiseModel) -> np.ndarray:
    """A float block with its lone dark and bright outliers replaced."""
    lowered, _ = repair(block, model, _NOISY)
    raised, dark = repair(-block, model, _NOISY, -1)
    return np.where(dark, -raised, lowered)


def _stands_out(
    values: np.ndarray, others: np.ndarray, model: NoiseModel, sigmas: float, sign: int
) -> np.ndarray:
    """The variance midway makes this the difference after stabilising, also at a few photons."""
    variance = model.variance((values + others) / 2 if sign > 0 else -others)
    if isinstance(model, PoissonGaussian):  # In the dark, a single photon is no outlier.
        variance += model.gain**2
    return values - others > sigmas * np.sqrt(variance)
