"""Fine regular patterns: a Bayer mosaic, the fringes of structured illumination, stripes.

They lie in the detail where noise is measured, but fill only a few of its directions. Principal
components find those, as in the estimator of Pyatykh et al. [1].

[1] S. Pyatykh, J. Hesser and L. Zheng, "Image noise level estimation by principal component
    analysis", IEEE Transactions on Image Processing 22(2), 687-699, 2013.
    https://doi.org/10.1109/TIP.2012.2221728
"""

from dataclasses import replace

import numpy as np

from napari_nonlocal.noise.estimation.artefacts.spikes import ONE_PIXEL
from napari_nonlocal.noise.estimation.matmul import row_means, times
from napari_nonlocal.noise.estimation.patches import ENOUGH, SIDE, SQUARE, Patches, basis, degrees

#: By this factor a pattern is stronger than coarser detail; sharpening and aliasing do less.
_BUMP = 2.0
#: Detail with less than this fraction of the mean power is what shading leaks, and no pattern.
_FAINTEST = 0.01
#: A pattern may take this many of a patch's 63 directions, so that enough remain to measure.
_MOST_DIRECTIONS = 24
#: The least fraction by which the colours of a mosaic differ.
_FAINTEST_MOSAIC = 0.02
#: Weaker stripes, as a fraction of the noise's σ, stay hidden in what a filter leaves.
_FAINTEST_STRIPES = 0.2
#: Standard errors by which stripes and mosaics must exceed chance.
_SIGNIFICANT = 3.5


def without_patterns(patches: Patches) -> Patches:
    """The patches with any pattern's part of the detail made up from the rest."""
    is_fine = degrees(patches.shape).sum(axis=0) >= SIDE // 2
    order = np.argsort(times(patches.power, is_fine), kind="stable")
    order = order[np.abs(patches.peaks[order]) < ONE_PIXEL]  # Hot pixels would pass for a pattern.
    if patches.shape != SQUARE or len(order) < SIDE**2:
        return patches
    if is_mosaic := _is_mosaic(patches):
        patches = _white_balanced(patches)
    # A pattern grows with the light, so it is also looked for in the busiest quarter.
    for chosen in (order, order[-max(len(order) // 4, SIDE**2) :]):
        votes = patches.detail[chosen[:: len(chosen) // ENOUGH + 1]]
        votes /= np.sqrt(row_means(votes**2) + 1e-20)[:, None]  # One each, however bright it is.
        directions = _pattern_directions((votes.T @ votes).astype(float), len(votes), is_fine)
        if directions.size:
            rest = np.eye(len(directions)) - directions @ directions.T
            detail = times(patches.detail, rest / np.sqrt(np.diag(rest).clip(1e-6)))
            # One direction can be chance; fringes have a sine and a cosine.
            return replace(patches, detail=detail, has_pattern=is_mosaic or directions.shape[1] > 1)
    return patches


def _white_balanced(patches: Patches) -> Patches:
    """With each colour's detail over its response. A mosaic copies spots into the finest detail."""
    colours = patches.pixels.reshape(-1, SIDE // 2, 2, SIDE // 2, 2).mean(axis=(1, 3), dtype=float)
    light = colours.mean(axis=(1, 2)) - colours.mean()
    responses = np.tile(np.tensordot(light, colours, 1) / (light @ light), (4, 4)).clip(1 / 20)
    # The division makes shot noise stronger by the root of the mean of 1 / response.
    divided = basis(SQUARE) / responses.ravel() / np.mean(1 / responses) ** 0.5 @ basis(SQUARE).T
    return replace(patches, detail=times(patches.detail, divided), has_pattern=True)


def _is_mosaic(patches: Patches) -> bool:
    """Whether the very finest detail follows the light, as in a mosaic of only a few spots."""
    finest = patches.detail[:, np.isin(degrees(patches.shape), (0, SIDE - 1)).all(axis=0)]
    light = (patches.levels - np.median(patches.levels)) * (np.abs(patches.peaks) < ONE_PIXEL)
    products, floor = finest * light[:, None], _FAINTEST_MOSAIC * SIDE * light @ light
    least = np.maximum(_SIGNIFICANT * np.linalg.norm(products, axis=0), floor)
    return bool((np.abs(products.sum(axis=0)) > least).any())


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
        # The largest spectrum under it that never rises with the degree, as no optics' does.
        grid = np.minimum.accumulate(np.append(np.inf, power).reshape(SQUARE), axis=0)
        falling = np.minimum.accumulate(grid, axis=1).ravel()[1:]
        if not found.size and (power / falling)[is_fine].max() < _BUMP:
            break
        scale = is_fine / np.sqrt(falling)
        strengths, components = np.linalg.eigh(left * scale * scale[:, None])
        strong = components[:, ::-1][:, : np.count_nonzero(strengths > limit)]
        if not strong.size:
            break
        found = np.linalg.qr(np.hstack([found, left @ (strong * scale[:, None])]))[0]
    return found[:, :_MOST_DIRECTIONS]


def striped_axes(patches: Patches) -> list[str]:
    """Which of "rows" and "columns" have offsets that would show.

    Along a stripe, fine detail keeps its sign from patch to patch. A mosaic's does so across too.
    """
    found = []
    for axis, name in enumerate(("rows", "columns") if patches.shape == SQUARE else ()):
        own, other = degrees(patches.shape)[[axis, 1 - axis]]
        # From the pixels, since the detail may be that of differences between frames.
        functions = basis(patches.shape)[(other == 0) & (own >= SIDE // 2)]
        signs = patches.on_grid(np.sign(times(patches.pixels - patches.pixels[:, :1], functions.T)))
        signs = signs.swapaxes(1, 2) if axis else signs
        # Three patches apart, few structures still line up.
        along, across = signs[:, :, 3:] * signs[:, :, :-3], signs[:, 1:] * signs[:, :-1]
        count = np.count_nonzero(along) + 1
        agreement = along.sum() / count - abs(across.sum()) / (np.count_nonzero(across) + 1)
        shared = np.sin(np.pi / 2 * np.clip(agreement, 0, 0.99))
        strength = np.sqrt(shared / (1 - shared) / SIDE)
        if strength > _FAINTEST_STRIPES and agreement > _SIGNIFICANT / np.sqrt(count):
            found.append(name)
    return found
