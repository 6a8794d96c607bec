"""Fine regular patterns: a Bayer mosaic, the fringes of structured illumination, stripes.

They lie in the detail where noise is measured, but fill only a few of its directions. Principal
components find those, as in the estimator of Pyatykh, Hesser and Zheng.
"""

from dataclasses import replace

import numpy as np

from napari_nonlocal.noise.estimation.matmul import times
from napari_nonlocal.noise.estimation.patches import (
    SIDE,
    Patches,
    basis,
    degrees,
    row_means,
    transform,
)

#: From this degree on, detail belongs to a pattern if it is stronger than coarser detail.
_PATTERN_DEGREE = 4
#: By this factor it must be stronger; sharpening and aliasing do less.
_BUMP = 2.0
#: Detail with less than this share of the mean power is what shading leaks, and no pattern.
_FAINTEST = 0.01
#: A pattern may take this many of a patch's 63 directions, so that enough remain to measure.
_MOST_DIRECTIONS = 24
#: A pattern grows with the light, so it is also looked for in this share of the busiest patches.
_BUSIEST = 0.25
#: So many patches show a pattern of twice the noise.
_VOTERS = 512
#: The least share by which the colours of a mosaic differ.
_FAINTEST_MOSAIC = 0.02
#: Colours nearer to their mean leave spots much as they are. None is taken to be darker than this.
_STRONG_MOSAIC, _DARKEST_COLOUR = 0.22, 0.05
#: This many patches apart, few structures still line up, but stripes do.
_STRIPE_SPAN = 3
#: Weaker stripes, as a share of the noise's σ, stay hidden in what a filter leaves.
_FAINTEST_STRIPES = 0.2
#: Standard errors by which stripes and mosaics must exceed chance.
_SIGNIFICANT = 3.5


def power_without_patterns(patches: Patches) -> tuple[np.ndarray, bool]:
    """The squares of the detail, with a pattern's made up from the rest; and if there is one."""
    power = patches.detail**2
    if patches.shape != (SIDE, SIDE) or len(power) < power.shape[1]:
        return power, False
    is_fine = degrees(patches.shape).sum(axis=0) >= _PATTERN_DEGREE
    order = np.argsort(times(power, is_fine), kind="stable")
    # Hot pixels would pass for a pattern.
    order = order[~patches.is_one_pixel[order]]
    if len(order) < power.shape[1]:
        return power, False
    for chosen in (order, order[-max(int(_BUSIEST * len(power)), power.shape[1]) :]):
        some = chosen[:: len(chosen) // _VOTERS + 1]
        # Each has one vote, however bright it is.
        votes = patches.detail[some] / np.sqrt(row_means(power[some]) + 1e-20)[:, None]
        directions = _pattern_directions((votes.T @ votes).astype(float), len(votes), is_fine)
        if directions.size:
            break
    else:
        return power, _is_mosaic(patches)
    rest = np.eye(len(directions)) - directions @ directions.T
    # One direction can be chance; fringes have a sine and a cosine.
    is_certain = directions.shape[1] > 1 or _is_mosaic(patches)
    return times(patches.detail, rest / np.sqrt(np.diag(rest).clip(1e-6))) ** 2, is_certain


def _is_mosaic(patches: Patches) -> bool:
    """Whether the very finest detail follows the light, as in a mosaic of only a few spots."""
    finest = patches.detail[:, np.isin(degrees(patches.shape), (0, SIDE - 1)).all(axis=0)]
    light = row_means(patches.pixels).astype(np.float64)
    light = SIDE * (light - np.median(light))
    light[patches.is_one_pixel] = 0
    products = finest * light[:, None]
    totals = np.abs(products.sum(axis=0))
    chance = np.sqrt((products**2).sum(axis=0))
    return bool(
        ((totals > _SIGNIFICANT * chance) & (totals > _FAINTEST_MOSAIC * light @ light)).any()
    )


def white_balanced(patches: Patches) -> Patches | None:
    """The patches with the detail that they have once a strong 2×2 mosaic is divided out.

    A mosaic copies a narrow spot into the finest detail, where it looks like white noise.
    """
    if patches.shape != (SIDE, SIDE):
        return None
    pixels = patches.pixels.reshape(-1, SIDE // 2, 2, SIDE // 2, 2)
    colours = pixels.mean(axis=(1, 3), keepdims=True)
    light = colours.mean(axis=(2, 4), keepdims=True)
    responses, balanced = np.empty_like(colours), np.empty_like(pixels)
    windows = np.nonzero(patches.present)[0]
    for window in np.unique(windows):  # Each may begin on another colour.
        own = windows == window
        rise = light[own] - light[own].mean()
        slopes = (colours[own] * rise).sum(axis=0) / ((rise**2).sum() + 1e-30)
        responses[own] = slopes = slopes.clip(_DARKEST_COLOUR)
        balanced[own] = (pixels[own] - colours[own].mean(axis=0)) / slopes
    if np.abs(responses - 1).mean() < _STRONG_MOSAIC:
        return None
    # The division makes shot noise stronger by this much.
    balanced /= np.sqrt((1 / responses).mean(axis=(2, 4), keepdims=True))
    return replace(patches, detail=transform(balanced.reshape(len(patches), -1), patches.shape))


def _pattern_directions(covariance: np.ndarray, count: int, is_fine: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span the pattern, from the `covariance` of `count` patches."""
    size = len(covariance)
    # By chance alone, the largest component reaches the edge of Marchenko and Pastur's law.
    limit = _BUMP * (1 + np.sqrt(size / count)) ** 2
    found = np.zeros((size, 0))
    while found.shape[1] < _MOST_DIRECTIONS:
        rest = np.eye(size) - found @ found.T
        left = rest @ covariance @ rest
        power = np.abs(np.diag(left)) / np.diag(rest).clip(1e-6) + _FAINTEST * count
        falling = _falling(power)
        if not found.size and (power / falling)[is_fine].max() < _BUMP:
            break
        scale = is_fine / np.sqrt(falling)
        strengths, components = np.linalg.eigh(left * scale * scale[:, None])
        strong = components[:, ::-1][:, : np.count_nonzero(strengths > limit)]
        if not strong.size:
            break
        found = np.linalg.qr(np.hstack([found, left @ (strong * scale[:, None])]))[0]
    return found[:, :_MOST_DIRECTIONS]


def _falling(power: np.ndarray) -> np.ndarray:
    """The largest spectrum under `power` that never rises with the degree, as no optics' does."""
    grid = np.append(np.inf, power).reshape(SIDE, SIDE)
    return np.minimum.accumulate(np.minimum.accumulate(grid, axis=0), axis=1).ravel()[1:]


def striped_axes(patches: Patches) -> dict[str, float]:
    """The σ of the offsets of "rows" and "columns", over the noise's, where they would show.

    Along a stripe, fine detail keeps its sign from patch to patch. A mosaic's does so across too.
    """
    if patches.shape != (SIDE, SIDE):
        return {}
    found = {}
    for axis, name in enumerate(("rows", "columns")):
        own, other = degrees(patches.shape)[[axis, 1 - axis]]
        # From the pixels, since the detail may be that of differences between frames.
        functions = basis(patches.shape)[(other == 0) & (own >= SIDE // 2)]
        signs = patches.on_grid(np.sign(times(patches.pixels - patches.pixels[:, :1], functions.T)))
        signs = signs.swapaxes(1, 2) if axis else signs
        along = signs[:, :, _STRIPE_SPAN:] * signs[:, :, :-_STRIPE_SPAN]
        across = signs[:, 1:] * signs[:, :-1]
        count = np.count_nonzero(along) + 1
        agreement = along.sum() / count - abs(across.sum()) / (np.count_nonzero(across) + 1)
        shared = np.sin(np.pi / 2 * np.clip(agreement, 0, 0.99))
        strength = float(np.sqrt(shared / (1 - shared) / SIDE))
        if strength > _FAINTEST_STRIPES and agreement > _SIGNIFICANT / np.sqrt(count):
            found[name] = strength
    return found
