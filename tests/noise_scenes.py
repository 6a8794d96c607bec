"""Images with a known noise, for the tests of its estimation."""

import numpy as np
from scipy.ndimage import gaussian_filter

from napari_nonlocal import PoissonGaussian

CAMERA = PoissonGaussian(gain=2.0, offset=100.0, read_noise=3.0)


def field(width, shape=(256, 256), seed=1):
    """A random texture of unit variance that is smooth over `width` pixels."""
    values = gaussian_filter(np.random.default_rng(seed).standard_normal(shape), width)
    return values / values.std()


def light(shape=(256, 256), peak=200.0):
    """Photons from a dim ground up to `peak`, in soft patches."""
    return peak * (0.02 + 0.98 / (1 + np.exp(-3 * field(10, shape))))


def counts(shape=(256, 256), peak=200.0, seed=0):
    """What `CAMERA` records of `light`."""
    return CAMERA.simulate(100 + 2 * light(shape, peak), seed).round()


def sigma_ratio(model, truth, clean):
    """The model's σ over the true one, as root mean squares over the image."""
    return float(np.sqrt(model.variance(clean).mean() / truth.variance(clean).mean()))


def lag_correlation(noise, axis, lag=1):
    along = np.moveaxis(noise, axis, 0)
    return float(np.corrcoef(along[lag:].ravel(), along[:-lag].ravel())[0, 1])
