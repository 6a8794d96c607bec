"""The straight lines that the variance may follow against the level, and the best of them.

Each is scored by the likelihood of the curve and of the noise's skew, less a cost for each of its
free parameters. A line is invalid if its variance vanishes inside the data's range.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from napari_nonlocal.noise.estimation.curve import Curve
from napari_nonlocal.noise.estimation.hypotheses import Hypothesis
from napari_nonlocal.noise.estimation.likelihood import FINE, PARAMETER_COST, rings
from napari_nonlocal.noise.estimation.matmul import times
from napari_nonlocal.noise.estimation.patches import basis, thinned

#: From this fraction of the pixels on, one value is a pile: no photons, or clipping.
PILE = 0.01
#: With this fraction of patches that hold noise alone, the noise is plain to see.
PLAIN = 0.4
#: How far beyond the dimmest level the variance may vanish, as a multiple of the levels' range.
_DISTANCES = np.geomspace(1e-5, 10, 19)
#: A photon skews coarse and fine detail alike. Narrow spots skew the coarse this much more.
_SPOTTED = 1.6
#: Single-photon events that stand out are the higher ones; their skew overstates the gain so much.
_EVENT_SKEW = 1.5
#: Chance and sorting move the level of a bin by up to this many σ, over the root of its size.
_LEVEL_ERROR = 1.6


class Line(NamedTuple):
    """variance = `intercept` + `slope` × level. A negative slope is inverted contrast.

    `dark_end` is as for `Curve.fit`.
    """

    score: float
    intercept: float
    slope: float = 0.0
    dark_end: int = 0

    def at(self, levels: np.ndarray | float) -> np.ndarray:
        return np.maximum(self.intercept + self.slope * levels, 0)

    def times(self, factor: float) -> "Line":
        return self._replace(intercept=factor * self.intercept, slope=factor * self.slope)


def best_line(noise: Hypothesis, curve: Curve) -> Line:
    (variance,), (score,) = curve.fit(np.ones((1, len(curve.levels))))
    lines = [constant := Line(score - PARAMETER_COST, variance)]
    pixels, darkest = noise.patches.pixels[thinned(noise.clear >= noise.clear.mean() / 2, 128)], {}
    quantiles = np.quantile(pixels, [PILE, 1 / 2, 1 - PILE])
    for sign in (1, -1):
        # The level that the data reach by more than their noise explains, or that most of them do.
        slack = 3 * np.sqrt(curve.variances.min()), noise.patches.step / 2
        darkest[sign] = np.min(sign * quantiles[::sign][:2] + slack)
        lines += _free(noise, curve, sign, darkest[sign], constant.score)
        lines += _anchored(noise, curve, sign)
        # Skew adds at most two parameters' cost, so that a clear curve wins.
        if is_clear := max(lines).score > constant.score + 4 * PARAMETER_COST:
            break
    gain, evidence = (1.0, 0.0) if is_clear else _skew(noise, curve)
    if evidence > PARAMETER_COST:
        lines.append(_through_mean(curve, gain))

    def total(line: Line) -> float:
        """Skew understates a gain, if anything. No line may vanish inside the data's range."""
        if line.at((sign := -1 if line.slope < 0 else 1) * darkest[sign]) <= 0:
            return -np.inf
        agreement = np.clip(2 * line.slope / gain, -1, 1) - np.log(max(line.slope / gain, 1)) / 4
        return line.score + min(evidence, 2 * PARAMETER_COST) * agreement

    return max(lines, key=total)


def _free(noise: Hypothesis, curve: Curve, sign: int, darkest: float, rival: float) -> list[Line]:
    """The best line of this `sign` with any gain and offset, if it can beat a `rival` score."""
    levels, doubts = sign * curve.levels, curve.doubts(sign)
    # A few unsound bins may lie beyond the zero, as the rim of padding does.
    is_bound = (doubts <= np.median(doubts)) | (curve.counts > 2 * PILE * curve.counts.sum())
    dimmest = min(levels[is_bound].min(), darkest)
    distances = (levels.max() - dimmest + 1e-6) * _DISTANCES
    for search in range(3):  # Each between the last best one's neighbours, down to a percent.
        zeros = dimmest - distances
        gains, scores = curve.fit(levels - zeros[:, None], sign)
        best = int(scores.argmax())
        if not search and scores[best] - PARAMETER_COST < rival:
            return []
        nearer, further = distances.take([best - 1, best + 1], mode="clip")
        distances = np.geomspace(nearer, further, len(zeros))
    # Noisier parts reach further in level by chance, which fakes a slope, and so does a pattern.
    cost = 2 + curve.unevenness**2 + noise.patches.has_pattern / 2
    cost += noise.is_coloured and not noise.patches.has_scene  # Spots then look like the noise.
    # Inverted contrast is rare, while highlights are the smoothest part of many a texture.
    cost += (sign < 0) * (1 / 2 + (noise.verdict[1] < PLAIN or any(noise.lags)))
    return [Line(scores[best] - PARAMETER_COST * cost, -zeros[best], sign).times(gains[best])]


def _anchored(noise: Hypothesis, curve: Curve, sign: int) -> Iterator[Line]:
    """Shot noise from a pile at the darkest value, and whole photons from that or from zero."""
    patches, dark_end = noise.patches, sign * bool(curve.piles[int(sign < 0)].max() > PILE)
    dark = patches.extremes[sign < 0] if dark_end else -patches.origin / patches.unit
    steps = sign * (curve.levels - dark)[None] * patches.step
    if dark_end:
        (gain,), (score,) = curve.fit(steps / patches.step, dark_end)
        yield Line(score - 1.5 * PARAMETER_COST, -dark, 1, dark_end).times(sign * gain)
    if steps.min() >= 0 and not (any(noise.lags) or patches.is_smoothed or patches.step < 1e-4):
        is_dark = dark_end and steps.min() < 3 * patches.step**2
        # That steps of one count from a pile should suit the curve by chance is most unlikely.
        score = curve.fit(steps, dark_end, False)[1][0] + PARAMETER_COST * (1 if is_dark else -1.5)
        yield Line(score, -dark, 1, sign * is_dark).times(sign * patches.step)


def _through_mean(curve: Curve, gain: float) -> Line:
    """The line with this slope through the mean of the curve."""
    level, variance = np.average([curve.levels, curve.variances], 1, curve.counts)
    # Levels that differ only by the noise in them do not test the line.
    away, chance = curve.levels - level, _LEVEL_ERROR * np.sqrt(variance / curve.counts)
    (factor,), (score,) = curve.fit(variance + gain * (away - away.clip(-chance, chance))[None])
    return Line(score - 2 * PARAMETER_COST, variance - gain * level, gain).times(factor)


def _skew(noise: Hypothesis, curve: Curve) -> tuple[float, float]:
    """The gain that the skew of the noise implies, and its log-likelihood over no skew.

    A flat field has no range of levels to fit, but the third cumulant of shot noise is the gain
    times its variance. Read noise has no skew. It is left out of that variance where photons are
    so rare that most patches hold nothing else; otherwise the gain errs low. Spots, patterns and
    clipping have a skew of their own, and a blur along both axes takes that of the noise.
    """
    patches, members = noise.patches, rings(noise.patches.shape)
    # The fine detail of a patch two pixels wide is symmetric, whatever it holds.
    is_hidden = (all(noise.lags) and noise.is_coloured) or 2 in patches.shape
    if noise.verdict[1] < PLAIN or patches.has_pattern or is_hidden or len(members) <= FINE:
        return 1.0, 0.0
    parts = members[FINE:].any(axis=0), members[:FINE].any(axis=0)
    fine, coarse = (times(patches.detail[:, one], basis(patches.shape)[one]) for one in parts)
    kept, rest = (basis(patches.shape)[one].T @ basis(patches.shape)[one] for one in parts)
    moments = np.einsum("ij,ij,ij->i", fine, fine, fine).astype(np.float64) / (kept**3).sum()
    mixed = np.einsum("ij,ij,ij->i", fine, fine, coarse) / (kept**2 * rest).sum()
    is_usable = noise.clear * (patches.piles.max(axis=0) < 5 * PILE)
    weights = (weights := curve.weights * is_usable + 1e-30) / weights.sum()
    moment, variance = weights @ moments + 1e-30, weights @ noise.variances
    scatter = max(weights @ (moments - moment) ** 2, 6 * variance**3 / (kept**3).sum())
    gain, evidence = moment / variance, moment**2 / (scatter * (weights @ weights)) / 2
    spottedness = weights @ mixed / moment
    excess = noise.variances - np.median(noise.variances)
    events = (excess > noise.variances / 2) & (is_usable > 1 / 2)
    if (weights * events) @ moments / moment > 1 / 2:
        gain = max(gain, moments[events].sum() / excess[events].sum() / _EVENT_SKEW, key=abs)
        spottedness = np.median((mixed / (moments + 1e-30))[excess > noise.variances / 2])
        # The odds against so many of one sign, if either were as likely.
        evidence = max(evidence, np.log(2) * np.sign(moments[events]).sum() ** 2 / events.sum())
    smear = noise.spectrum.max() if any(noise.lags) else 1
    return gain, evidence * (spottedness < _SPOTTED * smear)
