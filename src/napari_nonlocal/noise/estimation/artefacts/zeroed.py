"""Find out whether an image's background was set to zero by a threshold."""

import numpy as np

from napari_nonlocal.noise.estimation.patches import SIDE
from napari_nonlocal.noise.models.cutoff import Cutoff

#: Where a scene passes the threshold, pixels between two blanks lie this many σ above it.
_EXCESS = 0.64
#: A narrower gap, in σ, is as good as noise.
WIDE_GAP = 4


def find_cutoff(planes: np.ndarray) -> Cutoff | None:
    """A gap above the darkest value, across which pixels flicker. Padding and masks do not."""
    darkest = np.fmin.reduce(planes, axis=None)
    blank = planes == darkest
    between = planes[..., 1:-1][blank[..., :-2] & blank[..., 2:] & ~blank[..., 1:-1]]
    between = between[np.isfinite(between)]
    if len(between) < SIDE or not np.isfinite(darkest):
        return None
    lowest = np.unique(np.append(between, planes[planes > darkest].min()))[:2]
    if len(lowest) < 2:
        return None
    threshold = lowest[0] - (lowest[1] - lowest[0]) / 2
    # Hot pixels and lone spots are left out.
    excess = between[between <= np.quantile(between, 0.98)].mean() - threshold
    cutoff = Cutoff(float(darkest), float(threshold), float(excess / _EXCESS))
    return cutoff if cutoff.floor - darkest > WIDE_GAP * cutoff.sigma else None
