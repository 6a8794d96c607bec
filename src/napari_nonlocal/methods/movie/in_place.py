"""Filters each small square of a movie along the time courses that a pilot shows in it.

The courses are the pilot's principal components along time. In them and the DCT across the square,
a cell that fires or a scene that fades needs few coefficients, which a Wiener filter keeps. The
pilot is smooth in time, so what it missed for that reason is first given back to it.
"""

import numpy as np
from scipy.ndimage import correlate1d

from napari_nonlocal.methods.base import Block
from napari_nonlocal.methods.movie.events import PATTERNS, Events
from napari_nonlocal.methods.movie.squares import Squares, orthonormal, times
from napari_nonlocal.methods.stages.bins import ramp

_PENALTY = 0.7  # The noise's variance in the Wiener gain. Below 1, as the pilot is too weak.
_FAINTEST_COURSE = 1.0  # One with less energy in the pilot would get no gain to speak of.
_PILOT_SHARE = 0.3  # The pilot errs in other ways than the Wiener filter, so a mix beats both.
_FLICKER = (6.0, 8.0)  # Standard errors over which a pattern's excess variance becomes certain.
_FLASH = 4.0  # Standard errors by which the energy of a frame's coarse residual must stand out.
_FLASH_BANDS = (3, 6)  # The sides of the squares of lowest frequencies that are tested.
_FLASH_THRESHOLD, _NEIGHBORS = 2.8, (0.28, 0.44, 0.28)  # As in the pilot's shrinkage.


def filter_in_place(
    values: np.ndarray, pilot: np.ndarray, image: np.ndarray, squares: Squares, block: Block
) -> tuple[np.ndarray, list[Events]]:
    """Filter (T, Y, X) `values` whose still scene is `image`, and find their events."""
    rows, columns = squares.starts(0), squares.starts(1)
    scene = np.array([np.ones_like(image), image, *np.gradient(image)])

    def filter_row(row: int) -> tuple[np.ndarray, Events]:
        block.checkpoint(1 / len(rows))
        noisy, guide, patterns = (squares.cut(one, row, columns) for one in (values, pilot, scene))
        residual = noisy - guide
        _add_flicker(guide, residual, orthonormal(patterns), squares)
        _add_flashes(guide, residual, squares)
        courses, images, energies = _wiener(noisy, guide, squares)
        events = Events.find(squares, row, noisy, images[:, :PATTERNS], energies[:, :PATTERNS])
        guide *= _PILOT_SHARE
        guide += ((1 - _PILOT_SHARE) * courses) @ images
        return squares.joined(guide, row, columns), events

    result, found = np.zeros_like(values), []
    for strip, events in block.map(filter_row, rows):
        result[:, events.row : events.row + squares.side] += strip
        if len(events.columns):
            found.append(events)
    return result, found


def _add_flicker(
    guide: np.ndarray, residual: np.ndarray, patterns: np.ndarray, squares: Squares
) -> None:
    """Move to the guide what changes at every frame: flicker, and the scene's jitter."""
    missed = residual @ patterns.mT
    variances = np.mean(np.square(missed), axis=1, keepdims=True) / squares.noise_along(patterns)
    certainty = ramp((variances - 1) * (missed.shape[1] / 2) ** 0.5, *_FLICKER)
    gains = certainty * (1 - 1 / np.maximum(variances, 1))
    for n in np.flatnonzero(certainty.any(axis=(1, 2))):
        flicker = (missed[n] * gains[n]) @ patterns[n]
        guide[n] += flicker
        residual[n] -= flicker


def _add_flashes(guide: np.ndarray, residual: np.ndarray, squares: Squares) -> None:
    """Add to the guide what shows in one frame alone."""
    found = np.zeros(residual.shape[:2], bool)
    for band in map(squares.band, _FLASH_BANDS):
        energy = np.square(times(residual, squares.waves[band].T)) @ (1 / squares.spectrum[band])
        found |= energy > len(band) + _FLASH * (2 * len(band)) ** 0.5 + _FLASH**2 / 2
    coefficients = residual[found] @ squares.waves.T
    energy = (np.square(coefficients) / squares.spectrum).reshape(-1, squares.side, squares.side)
    for axis in (1, 2):
        energy = correlate1d(energy, _NEIGHBORS, axis, mode="mirror")
    odds = np.minimum(energy.reshape(coefficients.shape) / _FLASH_THRESHOLD, 100) ** 6
    guide[found] += (coefficients * odds / (1 + odds)) @ squares.waves


def _wiener(noisy: np.ndarray, guide: np.ndarray, squares: Squares) -> tuple[np.ndarray, ...]:
    """The courses from the strongest on, their filtered images, and their energies in the guide."""
    energies, courses = np.linalg.eigh(guide @ guide.mT)
    energies = energies[:, ::-1] / squares.spectrum.mean()
    count = max(int(np.sum(np.abs(energies) > _FAINTEST_COURSE, axis=1).max()), 1)
    courses = np.ascontiguousarray(courses[..., ::-1][..., :count])
    power = np.square(times(courses.mT @ guide, squares.waves.T))
    coefficients = times(courses.mT @ noisy, squares.waves.T)
    coefficients *= power / (power + _PENALTY * squares.spectrum)
    return courses, times(coefficients, squares.waves), energies[:, :count]
