"""Images that were enlarged or saved as JPEG, whose noise lies at a coarser scale than the pixels.

Both leave a trace: the size of differences between neighbours rises and falls with a fixed period
[1]. The noise of such an image is then measured as correlated noise.

[1] A. C. Gallagher, "Detection of linear and cubic interpolation in JPEG compressed images",
    Canadian Conference on Computer and Robot Vision, 65-72, 2005.
"""

import numpy as np

from napari_nonlocal.noise.estimation.patches import SIDE, SQUARE, band, cut, transform

#: The side of JPEG's blocks, which is also the longest period that is looked for.
JPEG_PERIOD = 8
#: A trace is this many times as strong as the periods beside it; structure stays under 6.
_PROMINENT = 10
#: And it changes the differences by this fraction; demosaicing, which is no fault, does less.
_DEEPEST = 0.08
#: JPEG leaves less than this fraction of the usual fine detail in its blocks.
_EMPTIED = 0.6
#: The most pixels along a line that are looked at. Four such squares are enough.
_LENGTH = 128


def trace_period(planes: np.ndarray) -> float | None:
    """The period in pixels of a trace along both axes of (N, Y, X) planes, if there is one."""
    planes = planes[:, :_LENGTH, :_LENGTH]
    usable = np.isfinite(planes).all(axis=(1, 2)) & (planes != planes[:, :1, :1]).any(axis=(1, 2))
    planes = planes[usable][: 4 * _LENGTH**2 // planes[0].size]
    if not len(planes) or min(planes.shape[1:]) < 4 * JPEG_PERIOD:
        return None
    is_8_bit, planes = len(np.unique(planes[:, ::4])) <= 2**8, planes - planes[:, :1, :1]
    planes = (planes / np.abs(planes).max(axis=(1, 2), keepdims=True)).astype(np.float32)
    if is_8_bit and _is_quantised(planes):
        return JPEG_PERIOD
    # In a mosaic, pixels are more like the next but one than like the next.
    if np.abs(np.diff(planes)).mean() > np.abs(planes[..., 2:] - planes[..., :-2]).mean():
        return None
    (down, deep_y), (across, deep_x) = _traces(planes.swapaxes(1, 2)), _traces(planes)
    frequencies = np.arange(down.shape[1]) / _LENGTH
    prominence, depths = np.minimum(down, across), np.minimum(deep_y, deep_x)
    # JPEG's trace is a comb of four weaker waves, of which an enlargement by 2 or 4 has only two.
    comb = np.s_[:, _LENGTH // JPEG_PERIOD :: _LENGTH // JPEG_PERIOD]
    teeth = np.sort(prominence[comb].max(axis=0))
    if is_8_bit and teeth[1] > _PROMINENT / 3 and depths[comb].max() > _DEEPEST:
        return JPEG_PERIOD
    depths = (depths * (prominence > _PROMINENT) * (frequencies > 1 / JPEG_PERIOD)).max(axis=0)
    return float(1 / frequencies[depths.argmax()]) if depths.max() > _DEEPEST else None


def _is_quantised(planes: np.ndarray) -> bool:
    """Whether JPEG's own blocks lack the fine detail that blocks across their borders have."""
    blocks = (cut(planes[:4, at:, at:], SQUARE).reshape(-1, SIDE**2) for at in (0, SIDE // 2))
    own, across = (np.abs(transform(one, SQUARE)[:, band(SQUARE, 1 / 2)]) for one in blocks)
    return bool(np.median(own) < _EMPTIED * np.median(across))


def _traces(planes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each order (row) and frequency along X, how far a wave stands out, and its amplitude."""
    powers = []
    for _ in range(3):  # Each kernel hides from the differences of some order.
        planes = np.diff(planes)
        profiles = np.sqrt(np.abs(planes)).mean(axis=1)  # The root keeps edges from dominating.
        profiles = profiles / (profiles.mean(axis=1, keepdims=True) + 1e-20) - 1
        powers.append(np.abs(np.fft.fft(profiles, _LENGTH) * 2 / planes.shape[2]) ** 2)
    power, beside = np.mean(powers, axis=1), np.arange(2, 6) * -(-_LENGTH // planes.shape[2])
    sides = (np.mean([np.roll(power, n, axis=1) for n in one], axis=0) for one in (beside, -beside))
    half = np.s_[:, : _LENGTH // 2 + 1]
    return (power / (np.maximum(*sides) + 1e-20))[half], np.sqrt(power)[half]
