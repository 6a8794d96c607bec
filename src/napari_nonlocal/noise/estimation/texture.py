"""Texture that passes for noise. The estimate errs low, since erasing it is the worse fault."""

import numpy as np

from napari_nonlocal.noise.estimation.curve import Curve
from napari_nonlocal.noise.estimation.measurement import UNEVEN, Measurement
from napari_nonlocal.noise.estimation.patches import SIDE

#: Loud parts matter from this share of the patches on, and from a patch with its neighbours.
_LOUD, _FEWEST = 0.02, 9
#: The `band` limits of the middle detail and of the finest, between which texture falls,
_MIDDLE, _FINEST = (0.35, 0.5), (0.78, 2)
#: by this log factor more than it does in quiet parts.
_STEEPER = 0.3
#: Edges and spots come with any noise, so only this flattest or quietest share is judged.
_LOWEST = 0.1
#: A bin is allowed its error up to this share. More comes from texture, and not from chance.
_ALLOWANCE = 0.25
#: The quietest bins of sound data reach this share of the model.
_BY_CHANCE = 0.85
#: A bin with a larger share of clipped pixels may be quiet for that reason.
_CLIPPED = 0.01
#: Where no floor is seen, the noise is taken as this share of its upper limit: half the σ.
_UNSEEN = 0.25


def is_loud_texture(measured: Measurement, expected: np.ndarray) -> bool:
    """Whether the parts with more than the `expected` variances hold texture, and not more noise.

    More noise leaves a spectrum as flat as it was, or flatter. Texture makes it steeper.
    """
    patches = measured.patches
    excess = np.log(measured.variances / expected + 1e-3)
    is_loud = (patches.mean_around(excess) > UNEVEN) & (excess > 0)
    if min(patches.shape) < SIDE or is_loud.sum() < max(_LOUD * len(patches), _FEWEST):
        return False
    middle, finest = (measured.ring(*limits) + 1e-30 for limits in (_MIDDLE, _FINEST))
    steepness = patches.mean_around(np.log(middle / finest))
    quiet = 0 if is_loud.all() else np.quantile(steepness[~is_loud], _LOWEST)
    return bool(np.quantile(steepness[is_loud], _LOWEST) > min(quiet, _STEEPER) + _STEEPER)


def sure_share(curve: Curve, shares: np.ndarray, step: float) -> float:
    """How much of a model is surely noise, if the bins have these `shares` of its variance.

    Noise is everywhere, so there is no more of it than the quietest bins show.
    """
    shares = shares * (1 + np.minimum(curve.errors, _ALLOWANCE))
    # Clipping takes noise away, and so does rounding to a `step` that is larger than it.
    is_whole = (curve.low + curve.high < _CLIPPED) & (curve.variances > step**2)
    lowest = np.quantile(shares[is_whole], _LOWEST) if is_whole.any() else 1
    lowest = lowest if lowest < _BY_CHANCE else 1
    return float(lowest * (1 - (1 - _UNSEEN) * np.quantile(curve.hidden, _LOWEST)))
