"""Stand-ins for the papers' images, from 0 to 255, and what all experiments do with them."""

import numpy as np
from common import psnr
from skimage import data, draw

import napari_nonlocal as nl


def three_shapes(size=256):
    """A rectangle, a disk and a triangle of 190 on 60."""
    image, k = np.full((size, size), 60.0), size / 256
    image[int(30 * k) : int(110 * k), int(30 * k) : int(120 * k)] = 190
    image[draw.disk((80 * k, 185 * k), 45 * k)] = 190
    image[draw.polygon(k * np.array([225, 225, 135]), k * np.array([60, 190, 125]))] = 190
    return image


def shepp_logan():
    """scikit-image's phantom: 400 pixels wide, with six levels."""
    return np.round(255 * data.shepp_logan_phantom())


def t1_slice():
    """DIPY's coronal slice of a T1-weighted brain image."""
    from dipy.data import get_fnames

    return 255 * np.load(get_fnames(name="t1_coronal_slice"))


def noisy(clean, sigma):
    return clean + np.random.default_rng(0).normal(0, sigma, clean.shape)


def score(clean, image, sigma, method, **options):
    """The PSNR of a method that is told the true Gaussian noise."""
    return psnr(clean, nl.denoise(image, method, noise=nl.Gaussian(sigma), **options))


def bm3d_score(clean, image, sigma):
    import bm3d

    return psnr(clean, 255 * bm3d.bm3d(image / 255, sigma / 255))


def beside(ours, theirs):
    """Table cells with our figures and, in brackets, the paper's where it has one."""
    return [
        f"{mine:.2f}" + ("" if printed is None else f" ({printed:.2f})")
        for mine, printed in zip(ours, theirs, strict=True)
    ]
