"""Adapt the Anscombe transform to a real detector at a few photons.

Photomultiplier pulses differ in height, read noise blurs the counts and a black level cuts them
off. Each changes the variance after the transform, and with it the inverse.
"""

import numpy as np

from napari_nonlocal.noise import PoissonGaussian
from napari_nonlocal.noise.estimation import bins
from napari_nonlocal.noise.estimation.fit import RARE, Fit
from napari_nonlocal.noise.estimation.matmul import row_means, times
from napari_nonlocal.noise.estimation.patches import basis, thinned
from napari_nonlocal.noise.models import anscombe

#: Above this many photons every detector stabilises alike.
_DIM = 100
#: Noise that is stronger than a filter expects stays in, which is this many times the worse.
_EXCESS_COST = 8
#: The shifts that are tried after Anscombe's, while the cost falls by a twentieth or more.
_SMALLER_SHIFTS = (0.25, 0.16, 0.1, 0.06, 0.035)


def dark_end(model: PoissonGaussian, fit: Fit) -> dict:
    """The `root_shift`, `knee` and `inverse_correction` that suit a model and its patches.

    Anscombe's shift of 3/8 leaves a variance far under 1 below one photon. Pulses of varying height
    bear a smaller shift, so the one that keeps it nearest to 1 is taken. The knee lies at the level
    of the patches whose pixels the root would cut off, so that no value is clipped. The correction
    is the gap that `anscombe` describes as it is in these patches, less that of pure shot noise.
    """
    patches, shift, is_clipped = fit.patches, anscombe.POISSON_SHIFT, bool(fit.line.dark_end)
    zero, slope = (model.offset - patches.origin) / patches.unit, model.gain / patches.unit
    slope *= -1 if model.inverted else 1
    dim = thinned((patches.levels - zero) / slope < _DIM)
    if dim.sum() < bins.SMALLEST:
        return {"knee": shift * (not is_clipped)}
    photons = (patches.pixels[dim] - np.float32(zero)) / np.float32(slope)
    levels, weights = row_means(photons), fit.curve.weights[dim] / fit.curve.weights[dim].max()
    groups = bins.merge_close(bins.bin_by(levels), levels, np.maximum(levels, 1 / 2) / 3)
    totals, fine = np.bincount(groups, weights), fit.noise.measured
    is_lit = np.bincount(groups, weights * levels) > totals / 4  # No shift can even out the rest.
    functions = basis(patches.shape)[fine].T / np.sqrt(fit.noise.spectrum[..., fine].mean())

    def stabilized(shift: float) -> tuple[float, float, np.ndarray, np.ndarray]:
        """The cost of a shift, its knee, and each patch's values and variance after the root."""
        cut_off = row_means(photons < -shift) * weights
        level = cut_off @ levels / max(cut_off.sum(), RARE * weights.sum())
        knee = round(float(max(level, 0) + shift), 4) * (not is_clipped)
        values = anscombe.root(photons + np.float32(shift), knee)
        variances = row_means(times(values, functions) ** 2)
        misses = (
            np.log(np.maximum(np.bincount(groups, weights * variances) / totals, 1 / 10)) * is_lit
        )
        cost = np.average(np.where(misses > 0, _EXCESS_COST, 1) * misses**2, weights=totals)
        return float(cost), knee, values, variances

    cost, knee, values, variances = stabilized(shift)
    # Read noise bears the smallest ones no better than whole counts do.
    for smaller in _SMALLER_SHIFTS[: 5 if is_clipped else 3]:
        if (tried := stabilized(smaller))[0] >= cost * 0.95:
            break
        shift, (cost, knee, values, variances) = smaller, tried
    means = row_means(values)
    gaps = levels + shift - row_means(values**2) / 4 + variances / 4
    gaps -= anscombe.poisson_table(0.0, shift, knee)(means)
    # A bin of few patches is drawn toward no correction.
    at = (np.bincount(groups, weights * means) / totals).round(4)
    added = (np.bincount(groups, weights * gaps) / (totals + 4)).round(4)
    pairs = {**dict(zip(at, added, strict=True)), round(2 * max(at.max(), 0) + 2, 4): 0}
    return {"root_shift": shift, "knee": knee, "inverse_correction": tuple(sorted(pairs.items()))}
