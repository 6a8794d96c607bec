"""Local PCA along time: filters each small patch of a movie in the basis that a pilot shows.

With P and Y the (frame, pixel) matrices of a patch in the pilot and the data, U the eigenvectors
of P Pᵀ, and D the patch's DCT, the result is the empirical Wiener filter

    U (g ⊙ Uᵀ Y Dᵀ) D,    g = (Uᵀ P Dᵀ)² / ((Uᵀ P Dᵀ)² + λ σ²).

In that basis a cell that fires or a scene that fades needs few coefficients. The pilot is smooth
in time, so what it missed for that reason is first given back to it.

The local low-rank model is that of Buchanan et al., bioRxiv, 2018. https://doi.org/10.1101/334706
"""

import numpy as np
from scipy.ndimage import correlate1d

from napari_nonlocal.methods.base import Block
from napari_nonlocal.methods.movie.events import PATTERNS, Events
from napari_nonlocal.methods.movie.patches import PatchGrid, orthonormal, times
from napari_nonlocal.methods.stages.bins import ramp

_PENALTY = 0.7  # The noise's variance in the Wiener gain. Below 1, as the pilot is too weak.
_FAINTEST_FUNCTION = 1.0  # One with less energy in the pilot would get no gain to speak of.
_PILOT_SHARE = 0.3  # The pilot errs in other ways than the Wiener filter, so a mix beats both.
_FLICKER = (6.0, 8.0)  # Standard errors over which a pattern's excess variance becomes certain.
_FLASH = 4.0  # Standard errors by which the energy of a frame's coarse residual must stand out.
_FLASH_BANDS = (3, 6)  # The sides of the squares of lowest frequencies that are tested.
_FLASH_THRESHOLD, _NEIGHBORS = 2.8, (0.28, 0.44, 0.28)  # As in the pilot's shrinkage.


def filter_along_time(
    values: np.ndarray, pilot: np.ndarray, image: np.ndarray, patches: PatchGrid, block: Block
) -> tuple[np.ndarray, list[Events]]:
    """Filter (T, Y, X) `values` whose static scene is `image`, and find their events."""
    rows, columns = patches.starts(0), patches.starts(1)
    scene = np.array([np.ones_like(image), image, *np.gradient(image)])

    def filter_row(row: int) -> tuple[np.ndarray, Events]:
        block.checkpoint(1 / len(rows))
        noisy, guide, patterns = (patches.cut(one, row, columns) for one in (values, pilot, scene))
        residual = noisy - guide
        _add_flicker(guide, residual, orthonormal(patterns), patches)
        _add_flashes(guide, residual, patches)
        basis, images, energies = _wiener(noisy, guide, patches)
        events = Events.find(patches, row, noisy, images[:, :PATTERNS], energies[:, :PATTERNS])
        guide *= _PILOT_SHARE
        guide += ((1 - _PILOT_SHARE) * basis) @ images
        return patches.joined(guide, row, columns), events

    result, found = np.zeros_like(values), []
    for strip, events in block.map(filter_row, rows):
        result[:, events.row : events.row + patches.side] += strip
        if len(events.columns):
            found.append(events)
    return result, found


def _add_flicker(
    guide: np.ndarray, residual: np.ndarray, patterns: np.ndarray, patches: PatchGrid
) -> None:
    """Move to the guide what changes at every frame: flicker, and the scene's jitter."""
    missed = residual @ patterns.mT
    variances = np.mean(np.square(missed), axis=1, keepdims=True) / patches.noise_along(patterns)
    certainty = ramp((variances - 1) * (missed.shape[1] / 2) ** 0.5, *_FLICKER)
    gains = certainty * (1 - 1 / np.maximum(variances, 1))
    for n in np.flatnonzero(certainty.any(axis=(1, 2))):
        flicker = (missed[n] * gains[n]) @ patterns[n]
        guide[n] += flicker
        residual[n] -= flicker


def _add_flashes(guide: np.ndarray, residual: np.ndarray, patches: PatchGrid) -> None:
    """Add to the guide what shows in one frame alone."""
    found = np.zeros(residual.shape[:2], bool)
    for band in map(patches.band, _FLASH_BANDS):
        energy = np.square(times(residual, patches.dct[band].T)) @ (1 / patches.spectrum[band])
        found |= energy > len(band) + _FLASH * (2 * len(band)) ** 0.5 + _FLASH**2 / 2
    coefficients = residual[found] @ patches.dct.T
    energy = (np.square(coefficients) / patches.spectrum).reshape(-1, patches.side, patches.side)
    for axis in (1, 2):
        energy = correlate1d(energy, _NEIGHBORS, axis, mode="mirror")
    ratio = np.minimum(energy.reshape(coefficients.shape) / _FLASH_THRESHOLD, 100) ** 6
    guide[found] += (coefficients * ratio / (1 + ratio)) @ patches.dct


def _wiener(noisy: np.ndarray, guide: np.ndarray, patches: PatchGrid) -> tuple[np.ndarray, ...]:
    """The basis functions from the strongest on, their images, and their energies."""
    energies, basis = np.linalg.eigh(guide @ guide.mT)
    energies = energies[:, ::-1] / patches.spectrum.mean()
    count = max(int(np.sum(np.abs(energies) > _FAINTEST_FUNCTION, axis=1).max()), 1)
    basis = np.ascontiguousarray(basis[..., ::-1][..., :count])
    power = np.square(times(basis.mT @ guide, patches.dct.T))
    coefficients = times(basis.mT @ noisy, patches.dct.T)
    coefficients *= power / (power + _PENALTY * patches.spectrum)
    return basis, times(coefficients, patches.dct), energies[:, :count]
