"""Overlapping windows along one axis, which are faded into each other.

Over an overlap of n places, the later window's weight rises as (i + 1) / (n + 1), and the earlier
one's falls to match. These are the fixed tiles of a movie; `splines` has windows that are all ramp.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Windows:
    """Windows that start `step` apart on an axis of `length`, and share `overlap` with the next.

    The last one takes in a rest of up to a quarter of a step.
    """

    length: int
    step: int
    overlap: int = 0

    def touching(self, span: slice) -> Iterator[slice]:
        """Yield the windows that share a place with `span`."""
        last = max((self.length - self.overlap - self.step // 4 - 1) // self.step, 0)
        first = max((span.start - self.overlap) // self.step, 0)
        for n in range(min(first, last), min((span.stop - 1) // self.step, last) + 1):
            stop = self.length if n == last else (n + 1) * self.step + self.overlap
            yield slice(n * self.step, stop)

    def cover(self, span: slice) -> slice:
        """All that the windows `touching` a span hold."""
        windows = list(self.touching(span))
        return slice(windows[0].start, windows[-1].stop)

    def weights(self, window: slice) -> np.ndarray:
        """The window's share in each of its places. The shares of all windows sum to one."""
        weights = np.ones(window.stop - window.start, np.float32)
        rising = np.arange(1, self.overlap + 1) / (self.overlap + 1)
        if window.start > 0:
            weights[: self.overlap] = rising
        if window.stop < self.length:
            weights[len(weights) - self.overlap :] = 1 - rising
        return weights
