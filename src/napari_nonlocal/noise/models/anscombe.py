"""The square-root transform z = 2√x and its unbiased inverses.

Whatever the noise, the mean of x is (mean of z)²/4 plus a small gap that depends on the level: a
quarter of the variance of z, less what the root cut off below zero. An inverse is a table of it,
which makes it the exact unbiased inverse of Mäkitalo and Foi [1].

[1] M. Mäkitalo and A. Foi, "Optimal inversion of the generalized Anscombe transformation for
    Poisson-Gaussian noise", IEEE Transactions on Image Processing 22(1), 91-103, 2013.
    https://doi.org/10.1109/TIP.2012.2202675
"""

import functools

import numpy as np

from napari_nonlocal.noise.estimation.matmul import times
from napari_nonlocal.noise.models.lookup import Lookup

POISSON_SHIFT = 3 / 8
SPECKLE_SHIFT = 7 / 8
#: The gap where the variance of z is one.
_BRIGHT_GAP = 1 / 4

_LEVELS = np.linspace(0, 8, 97) ** 2
_NORMAL = np.linspace(-6, 6, 481)
_NORMAL_WEIGHTS = np.exp(-(_NORMAL**2) / 2) / np.exp(-(_NORMAL**2) / 2).sum()


def root(values: np.ndarray, knee: float = 0.0) -> np.ndarray:
    """Overwrite `values` with 2√max(values, 0); below a positive `knee`, with its tangent there."""
    below = np.minimum(values - knee, 0) / knee**0.5 if knee else None
    np.maximum(values, knee, out=values)
    np.sqrt(values, out=values)
    values *= 2
    if below is not None:
        values += below
    return values


def poisson_knee(read_variance: float, shift: float) -> float:
    """Where the root should go straight, for filtering.

    In the dark the root gives read noise a long lower tail. Non-local weights shun such values,
    which raises the mean by several percent. A knee half a σ up takes most of that away.
    """
    if not 0 < read_variance <= _LEVELS[-1]:
        return 0.0
    return shift + read_variance**0.5 / 2


def square(stabilized: np.ndarray, table: Lookup) -> np.ndarray:
    """The mean of what `root` was given, from the mean of what it returned (overwritten)."""
    result = table(stabilized)
    half = np.maximum(stabilized, 0, out=stabilized)
    half *= 0.5
    half *= half
    result += half
    return result


@functools.lru_cache(maxsize=32)
def poisson_table(
    read_variance: float,
    shift: float,
    knee: float = 0.0,
    correction: tuple[tuple[float, float], ...] = (),
) -> Lookup:
    """For photon counts plus read noise plus `shift` (Mäkitalo and Foi)."""
    if correction:
        return poisson_table(read_variance, shift, knee).plus(*np.transpose(correction))
    if read_variance > _LEVELS[-1]:
        return Lookup(np.arange(2.0), np.full(2, _BRIGHT_GAP))
    counts = np.arange(160.0)
    values = counts[:, None] + shift + read_variance**0.5 * _NORMAL
    of_count = times(root(values, knee), _NORMAL_WEIGHTS)
    ratios = _LEVELS[:, None] / counts[1:]
    chances = np.cumprod(np.column_stack([np.exp(-_LEVELS), ratios]), axis=1)
    return _table(chances @ of_count, _LEVELS + shift)


@functools.cache
def speckle_table() -> Lookup:
    """For Gaussian values whose variance is their mean, plus `SPECKLE_SHIFT`."""
    shifted = _LEVELS + SPECKLE_SHIFT
    means = root(shifted[:, None] + np.sqrt(_LEVELS)[:, None] * _NORMAL) @ _NORMAL_WEIGHTS
    # Below one count the mean of the root hardly moves, so it takes a straight line there.
    usable = (_LEVELS == 0) | (_LEVELS >= 0.25)
    return _table(means[usable], shifted[usable])


def _table(means: np.ndarray, levels: np.ndarray) -> Lookup:
    return Lookup(np.append(means, 2 * means[-1]), np.append(levels - means**2 / 4, _BRIGHT_GAP))
