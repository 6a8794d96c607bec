"""Finds which channels are related, and the components in which they are filtered together.

A mixing is a square matrix whose rows make components out of stabilised channels. Within a group
of related channels they are the principal components of the detail, scaled to a noise of 1. A
channel that is left apart has a row of the identity.

With c the DCT coefficients of all channels, the rows are the eigenvectors of Σ w c cᵀ, where the
weight w is 0 for what noise can explain. A group is joined only if that lowers the error that a
Wiener filter would leave, Σ (s / (1 + s))² for the local signal energy s (a Karhunen-Loève
transform across channels).
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter
from scipy.sparse.csgraph import connected_components

from napari_nonlocal.errors import InputError
from napari_nonlocal.kernels.auto.sliding_dct import cosines, noise_spectrum
from napari_nonlocal.methods.block import Block

Mixing = tuple[tuple[float, ...], ...]
#: `samples(reach, voxels)` yields a block of each channel at each place; see `Channel`.
Samples = Callable[[tuple[int, ...], int], Iterator[list[Block]]]

_SAMPLED_VOXELS = 2**18
_SIDE = 16  # Of the DCT blocks in which the detail is measured.
_SIGNAL = 1.6  # Local energy above this is not noise.
#: Channels whose detail correlates by this much are tried as a group; then, if the group gains
#: nothing, those of it that correlate by the next number.
_RELATED = (0.4, 0.6, 0.8)
_WORTHWHILE = 0.93  # A group's predicted error, over that of its channels apart.
_SHARED_NOISE = 0.7  # A component with less of the channels' noise shows that they share some.
_QUIETEST = 0.01


def checked_mixing(mixing: Any) -> Mixing | None:
    """Return a stored mixing as tuples, or raise an error."""
    if mixing is None:
        return None
    try:
        matrix = np.array(mixing, np.float64)
        usable = matrix.ndim == 2 and np.isfinite(np.linalg.inv(matrix)).all()
    except (TypeError, ValueError):
        usable = False
    if not usable:
        raise InputError(
            f"mixing={mixing!r} is not a square matrix with an inverse; leave it out, and it is "
            "measured on the image."
        )
    return tuple(map(tuple, matrix.tolist()))


def groups_in(
    mixing: Mixing | None, noiseless: Sequence[bool]
) -> list[tuple[list[int], np.ndarray]]:
    """The channels that a mixing joins, each set with its own part of the matrix."""
    matrix = np.eye(len(noiseless)) if mixing is None else np.array(mixing)
    if len(matrix) != len(noiseless):
        raise InputError(
            f"The recipe's mixing is for {len(matrix)} channels, but the image has "
            f"{len(noiseless)}; make a new recipe, or leave the mixing out."
        )
    found = []
    for group in _linked(matrix):
        if any(noiseless[n] for n in group):  # It has no stabilised values to mix.
            found += [([n], np.eye(1)) for n in group]
        else:
            found.append((group, matrix[np.ix_(group, group)]))
    return found


def measured_mixing(samples: Samples, channels: int) -> np.ndarray:
    """The mixing for so many channels, from the DCT of their blocks without holes."""
    found, correlations = [], []
    for blocks in samples((0, 0, 0), _SAMPLED_VOXELS):
        if min(blocks[0].values.shape[2:]) < _SIDE:
            continue
        cut_out = np.array([_cut(block.values, block) for block in blocks])
        is_whole = np.ones(cut_out.shape[1], bool)
        for block in blocks:
            if block.valid is not None:
                is_whole &= _cut(block.valid, block).all(axis=(1, 2))
        found.append(cosines(_SIDE) @ cut_out[:, is_whole] @ cosines(_SIDE).T)
        correlations = [block.geometry.autocorrelation[1:] for block in blocks]
    if not sum(part.shape[1] for part in found):
        return np.eye(channels)
    spectra = np.concatenate(found, axis=1, dtype=np.float32)
    # One spectrum for all, so that mixing the spectra equals mixing the channels.
    noise = [np.outer(*(noise_spectrum(_SIDE, along) for along in own)) for own in correlations]
    spectra /= np.sqrt(np.mean(noise, axis=0))
    spectra[..., 0, 0] = 0
    return _best_mixing(spectra, _RELATED)


def _linked(matrix: np.ndarray) -> list[list[int]]:
    """The sets of channels that the non-zero entries of a square matrix link."""
    count, labels = connected_components(matrix != 0, directed=False)
    return [np.flatnonzero(labels == label).tolist() for label in range(count)]


def _cut(array: np.ndarray, block: Block) -> np.ndarray:
    planes = array[block.frame][block.core]
    rows, columns = (length // _SIDE for length in planes.shape[1:])
    cut = planes[:, : rows * _SIDE, : columns * _SIDE].reshape(-1, _SIDE, columns, _SIDE)
    return cut.swapaxes(1, 2).reshape(-1, _SIDE, _SIDE)


def _best_mixing(spectra: np.ndarray, thresholds: Sequence[float]) -> np.ndarray:
    mixing = np.eye(len(spectra))
    if not thresholds:
        return mixing
    covariance = _covariance(spectra)
    spread = np.sqrt(np.diag(covariance))
    for group in _linked(np.abs(covariance) > thresholds[0] * np.outer(spread, spread)):
        if len(group) > 1:
            own = spectra[group]
            rotation = np.linalg.eigh(_covariance(own)).eigenvectors.T[::-1]
            rotation *= np.where(rotation.sum(axis=1, keepdims=True) < 0, -1, 1)
            rotated = np.tensordot(rotation.astype(np.float32), own, 1)
            variances = _noise_variances(rotated, own)
            scaled = rotated / np.sqrt(variances, dtype=np.float32)[:, None, None, None]
            if _errors(scaled) @ variances < _WORTHWHILE * _errors(own).sum():
                mixing[np.ix_(group, group)] = rotation / np.sqrt(variances)[:, None]
            else:
                mixing[np.ix_(group, group)] = _best_mixing(own, thresholds[1:])
    return mixing


def _local_energy(squares: np.ndarray) -> np.ndarray:
    return uniform_filter(squares, 3, axes=(-2, -1), mode="mirror")


def _covariance(spectra: np.ndarray) -> np.ndarray:
    """Of the signal. Bright detail counts no more than any that stands clear of the noise."""
    energy = _local_energy(np.mean(np.square(spectra), axis=0))
    weights = (
        np.clip(energy - 1 - (_SIGNAL - 1) / len(spectra) ** 0.5, 0, None) / energy.clip(1) ** 2
    ).ravel()
    flat = spectra.reshape(len(spectra), -1)
    covariance = ((flat * weights) @ flat.T).astype(np.float64)
    # At least half of each variance is taken to be signal's, so that noise relates to nothing.
    covariance -= np.diag(np.minimum(np.diag(covariance) / 2, weights.sum()))
    return covariance


def _errors(spectra: np.ndarray) -> np.ndarray:
    """For each channel, what a Wiener filter would leave if the local energy were the signal's."""
    signal = np.maximum(_local_energy(np.square(spectra)) - _SIGNAL, 0)
    return np.mean(np.square(signal / (1 + signal)), axis=(1, 2, 3))


def _noise_variances(components: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """Demosaicing, and grey that was saved as colour, move noise into the first component."""

    def noise_level(spectra: np.ndarray) -> np.ndarray:
        energy = np.mean(np.square(spectra[..., _SIDE // 4 :, _SIDE // 4 :]), axis=(2, 3))
        return np.quantile(energy[:, energy.sum(axis=0) > 0], 0.25, axis=1)

    shares = noise_level(components) / min(noise_level(channels).mean(), 1)
    if shares.min() > _SHARED_NOISE:
        return np.ones(len(shares))
    variances = np.clip(shares, _QUIETEST, 1).astype(np.float64)
    variances[0] = len(shares) - variances[1:].sum()
    return variances
