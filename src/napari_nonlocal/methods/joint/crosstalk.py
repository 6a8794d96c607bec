"""Takes a structure out of the channels that lack it.

A structure of an unusual colour lies in several components, and each is shrunk by its own amount.
What is left of it then has another colour, so it shows in other channels. Where a lesser component
has clear detail, the residuals are fitted with that detail, and the fits are added back:

    residual -= d · G(residual · d) / G(d²),    for the detail d and a Gaussian window G.
"""

from collections.abc import Callable

import numpy as np

from napari_nonlocal.kernels.resample import blurred
from napari_nonlocal.methods.stages.bins import ramp

_DETAIL, _WINDOW, _SMOOTHING = 4.0, 1.8, 0.7  # The widths of Gaussian blurs, in pixels.
_CLEAR = (6.0, 12.0)  # The detail's energy in a window, over the noise's variance.
#: The components that usually hold signal. Fitting the others too would only add their noise.
_MAIN = 3
#: How far along (Z, Y, X) a corrected pixel depends on others.
REACH = (0, *[sum(int(3 * width) for width in (_DETAIL, _WINDOW, _WINDOW, _SMOOTHING))] * 2)


def without_crosstalk(
    filtered: np.ndarray, noisy: np.ndarray, unmixing: np.ndarray, checkpoint: Callable[[], None]
) -> np.ndarray:
    """What `unmixing` makes of filtered (C, T, Z, Y, X) components, given the noisy ones."""
    residuals = noisy - filtered
    details = filtered[1:] - blurred(filtered[1:], _DETAIL)
    for detail in details[: _MAIN - 1]:
        checkpoint()
        _take_fit(residuals[:_MAIN], detail)
    if len(filtered) > _MAIN:
        checkpoint()
        # What few of many channels hold is spread thinly over the rest, but is plain in those.
        rare = np.tensordot(unmixing[:, _MAIN:], details[_MAIN - 1 :], 1)
        weights = np.square(blurred(rare * rare, _WINDOW), dtype=np.float64) + 1e-12
        _take_fit(residuals, (np.sum(weights * rare, 0) / weights.sum(0)).astype(np.float32))
    return np.tensordot(unmixing, noisy - residuals, 1)


def _take_fit(residuals: np.ndarray, detail: np.ndarray) -> None:
    """Take from each residual its local least-squares fit with `detail`, where that is clear."""
    energy = blurred(detail * detail, _WINDOW)
    scale = ramp(energy * (4 * np.pi * _WINDOW**2), *_CLEAR)
    np.divide(scale, energy, out=scale, where=scale > 0)
    residuals -= detail * blurred(scale * blurred(residuals * detail, _WINDOW), _SMOOTHING)
