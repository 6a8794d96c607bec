"""The part of a movie that stays, or changes only as slowly as bleaching and drift do.

The frames v are projected on orthonormal polynomials of time, Sₙ(x) = Σₜ bₙ(t) v(t, x). Each such
image has the noise of one frame and √T times the signal of T frames, so any method can denoise it.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from napari_nonlocal._boxes import whole
from napari_nonlocal.kernels.resample import blurred
from napari_nonlocal.methods import intensity
from napari_nonlocal.methods.base import Block, BlockFilter, Box
from napari_nonlocal.methods.movie import frame_noise
from napari_nonlocal.methods.stages.view import scaled

_FRAMES_FOR_TREND = 12  # With fewer, a trend costs more time than it gains.
_DEGREE = 4  # Of the polynomial that a trend is: enough for bleaching to a hundredth.
_STRUCTURE = (1.0, 6.0)  # Between blurs of these widths, an image is more structure than noise.


@dataclass(frozen=True)
class StaticPart:
    """An orthonormal (N, T) `basis`, and the (N, Z, Y, X) image of each: `noisy` and `denoised`.

    `sigma` is the noise that each pixel's changes are judged by.
    """

    basis: np.ndarray
    noisy: np.ndarray
    denoised: np.ndarray
    sigma: np.ndarray

    @classmethod
    def of(cls, block: Block, method: BlockFilter) -> "StaticPart":
        """Denoise the mean and the trend of all frames of a block."""
        frames, *shape = block.values.shape
        degree = _DEGREE if frames >= _FRAMES_FOR_TREND else 0
        powers = np.vander(np.linspace(-1, 1, frames), degree + 1, increasing=True)
        basis = np.linalg.qr(powers).Q.T.astype(np.float32)
        noisy = np.tensordot(basis, block.values, 1)
        if len(basis) > 1:
            pair = _telling_pair(noisy)
            basis, noisy = pair @ basis, np.tensordot(pair, noisy, 1)
        # Auto takes spots to be bright.
        dark = basis.sum(axis=1) < 0
        basis[dark] *= -1
        noisy[dark] *= -1
        variance = frame_noise.pixel_variance(block)
        image = replace(
            block,
            # Neither image holds counts, so their lowest values are not the dark.
            geometry=replace(block.geometry, dark=None),
            core=whole(shape),
            sigma=np.sqrt(variance[None]),
            checkpoint=scaled(block.checkpoint, 0),
        )
        # The second image is mostly change, and is judged as such.
        sigma = np.sqrt(frame_noise.for_changes(variance, block))
        blocks = [
            replace(image, values=noisy[:1]),
            replace(image, values=noisy[1:], sigma=sigma[None]),
        ]
        denoised = block.map(functools.partial(intensity.filtered, method), blocks[: len(noisy)])
        return cls(basis, noisy, np.array(list(denoised), np.float32), sigma)

    def at(self, frames: slice, box: Box) -> np.ndarray:
        """The denoised static part in some frames, in a (Z, Y, X) box."""
        return np.tensordot(self.basis[:, frames].T, self.denoised[:, *box], 1)

    def split(self, values: np.ndarray, planes: slice) -> tuple[np.ndarray, np.ndarray]:
        """In some planes: the noisy changes and the denoised static part, over the noise."""
        changes = np.tensordot(self.basis.T, self.noisy[:, planes], 1)
        np.subtract(values[:, planes], changes, out=changes)
        changes /= self.sigma[planes]
        # One divisor, so that the estimate of the noise leaves no pattern in the scene.
        return changes, self.at(slice(None), (planes,)) / np.median(self.sigma[planes])


def _telling_pair(images: np.ndarray) -> np.ndarray:
    """Two orthonormal mixes of the mean, which comes first, and the other images.

    They span the mean and the trend that shows most structure. The first of them holds all the
    structure that it can: that of a scene which only bleaches is then estimated once, not twice.
    """
    fine, coarse = (blurred(images, width) for width in _STRUCTURE)
    structure = (fine - coarse).reshape(len(images), -1).astype(np.float64)
    products = structure @ structure.T
    pair = np.eye(2, len(images))
    pair[1, 1:] = np.linalg.eigh(products[1:, 1:]).eigenvectors[:, -1]
    return (np.linalg.eigh(pair @ products @ pair.T).eigenvectors.T[::-1] @ pair).astype(np.float32)
