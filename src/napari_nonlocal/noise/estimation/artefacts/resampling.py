"""Images that were enlarged or saved as JPEG, whose noise lies at a coarser scale than the pixels.

Both leave a trace: the size of differences between neighbours rises and falls with a fixed period
(Gallagher). An enlarged image is then measured on every second, third, ... pixel.
"""

import numpy as np

from napari_nonlocal.noise.estimation.patches import SIDE, band, cut, transform
from napari_nonlocal.noise.models import correlation
from napari_nonlocal.noise.models.correlation import Lags

#: The side of JPEG's squares, which is also the longest period that is looked for.
JPEG_PERIOD = 8
#: A trace is this many times as strong as the periods beside it; structure stays under 6.
_PROMINENT = 10
#: And it changes the differences by this share; demosaicing, which is no fault, does less.
_DEEPEST = 0.08
#: JPEG leaves less than this share of the usual fine detail in its squares; a few windows tell.
_EMPTIED, _FEW = 0.6, 4
#: Differences of these orders are tried, since each kernel hides from some.
_ORDERS = 3
#: The pixels that are looked at, and the most of them along a line.
_PIXELS, _LENGTH = 2**16, 128


def trace_period(planes: np.ndarray) -> float | None:
    """The period in pixels of a trace along both axes of (N, Y, X) planes, if there is one."""
    planes = planes[:, :_LENGTH, :_LENGTH]
    if min(planes.shape[1:]) < 4 * JPEG_PERIOD:
        return None
    usable = np.isfinite(planes).all(axis=(1, 2)) & (planes != planes[:, :1, :1]).any(axis=(1, 2))
    planes = planes[usable][: _PIXELS // planes[0].size]
    if not len(planes):
        return None
    planes = planes - planes[:, :1, :1]
    planes = (planes / np.abs(planes).max(axis=(1, 2), keepdims=True)).astype(np.float32)
    if _is_quantised(planes):
        return JPEG_PERIOD
    # In a mosaic, pixels are more like the next but one than like the next.
    if np.abs(np.diff(planes)).mean() > np.abs(planes[..., 2:] - planes[..., :-2]).mean():
        return None
    (down, deep_y), (across, deep_x) = _traces(planes.swapaxes(1, 2)), _traces(planes)
    frequencies = np.arange(down.shape[1]) / _LENGTH
    prominence, depths = np.minimum(down, across), np.minimum(deep_y, deep_x)
    # JPEG's trace is a comb of four weaker waves, of which an enlargement by 2 or 4 has only two.
    comb = np.s_[:, _LENGTH // JPEG_PERIOD :: _LENGTH // JPEG_PERIOD]
    if np.sort(prominence[comb].max(axis=0))[1] > _PROMINENT / 3 and depths[comb].max() > _DEEPEST:
        return JPEG_PERIOD
    depths = (depths * (prominence > _PROMINENT) * (frequencies > 1 / JPEG_PERIOD)).max(axis=0)
    return float(1 / frequencies[depths.argmax()]) if depths.max() > _DEEPEST else None


def _is_quantised(planes: np.ndarray) -> bool:
    """Whether JPEG's own squares lack the fine detail that squares across their borders have."""
    shape, half = (SIDE, SIDE), SIDE // 2
    own, across = (
        np.median(
            np.abs(
                transform(cut(one[:_FEW], shape).reshape(-1, SIDE**2), shape)[:, band(shape, 1 / 2)]
            )
        )
        for one in (planes, planes[:, half:, half:])
    )
    return bool(own < _EMPTIED * across)


def _traces(planes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each order (row) and frequency along X, how far a wave stands out, and its amplitude."""
    powers = []
    for _ in range(_ORDERS):
        planes = np.diff(planes)
        profiles = np.sqrt(np.abs(planes)).mean(axis=1)  # The root keeps edges from dominating.
        profiles = profiles / (profiles.mean(axis=1, keepdims=True) + 1e-20) - 1
        powers.append(
            (np.abs(np.fft.fft(profiles, _LENGTH) * 2 / planes.shape[2]) ** 2).mean(axis=0)
        )
    power = np.array(powers)
    beside = np.arange(2, 6) * -(-_LENGTH // planes.shape[2])
    sides = (
        np.mean([np.roll(power, side * n, axis=1) for n in beside], axis=0) for side in (1, -1)
    )
    half = np.s_[:, : _LENGTH // 2 + 1]
    return (power / (np.maximum(*sides) + 1e-20))[half], np.sqrt(power)[half]


def strides(period: float, planes: np.ndarray) -> list[int]:
    """The steps at which the noise may show. A factor under 2 leaves a longer period."""
    return [step for step in sorted({2, round(period)}) if min(planes.shape[1:]) >= step * SIDE]


def thinned(windows: np.ndarray, stride: int) -> np.ndarray:
    """Every `stride`-th pixel of (N, Z, Y, X) windows, from four starts."""
    rows, columns = (length // stride for length in windows.shape[2:])
    starts = (0, stride // 2)
    return np.concatenate(
        [windows[..., y::stride, x::stride][..., :rows, :columns] for y in starts for x in starts]
    )


def spread_lags(lags: Lags, stride: int) -> Lags:
    """The correlation at every pixel, from that at every `stride`-th, by Lanczos interpolation."""
    if stride == 1:
        return lags
    apart = np.arange(1, correlation.MOST_LAGS)[:, None] / stride - np.arange(
        -len(lags), len(lags) + 1
    )
    kernel = np.sinc(apart) * np.sinc(apart / 2) * (np.abs(apart) < 2)
    first, *tail = np.round(kernel @ [*lags[::-1], 1, *lags], 4).tolist()
    return correlation.autocorrelation(min(first, correlation.STRONGEST), tuple(tail))[1:]
