"""Piecewise linear functions that are quick on whole images."""

import numpy as np

_PIECES = 8192
#: Values that are worked on together, so that the intermediate ones stay in the cache.
_BATCH = 2**14


class Lookup:
    """`np.interp` between rising `knots`, resampled evenly so that no value needs a search."""

    def __init__(self, knots: np.ndarray, values: np.ndarray) -> None:
        self.knots, self.values = knots, values
        self._scale = _PIECES / (knots[-1] - knots[0])
        self._heights = np.interp(np.linspace(knots[0], knots[-1], _PIECES + 1), knots, values)
        self._slopes = np.append(np.diff(self._heights), 0)

    def __call__(self, at: np.ndarray) -> np.ndarray:
        """The function's values; beyond the knots those at the ends. NaN stays NaN."""
        flat, out = np.ravel(at), np.empty(np.size(at))
        with np.errstate(invalid="ignore"):
            for start in range(0, flat.size, _BATCH):
                place = out[start : start + _BATCH]
                np.subtract(flat[start : start + _BATCH], self.knots[0], out=place)
                place *= self._scale
                np.clip(place, 0, _PIECES, out=place)
                piece = place.astype(np.intp)
                place -= piece
                place *= self._slopes.take(piece, mode="clip")
                place += self._heights.take(piece, mode="clip")
        return out.reshape(np.shape(at))

    def plus(self, knots: np.ndarray, values: np.ndarray) -> "Lookup":
        """The sum of this function and another."""
        both = np.union1d(self.knots, knots)
        return Lookup(
            both, np.interp(both, self.knots, self.values) + np.interp(both, knots, values)
        )
