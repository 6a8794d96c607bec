import dask.array as da
import numpy as np
import pytest
from noise_scenes import CAMERA, counts, light

import napari_nonlocal as nl


def test_hot_pixels_and_pairs_are_replaced_and_counted():
    image = counts().astype(np.uint16)
    hot = np.zeros(image.shape, bool)
    hot[::51, ::17] = hot[30, 40:42] = True
    spoiled = (image + 600 * hot).astype(np.uint16)
    repaired, count = nl.repair_hot_pixels(spoiled)
    assert (count, repaired.dtype) == (hot.sum(), np.uint16)
    np.testing.assert_array_equal(repaired != spoiled, hot)
    assert np.abs(repaired - (100 + 2 * light()))[hot].mean() < 12


@pytest.mark.parametrize("width", [0.7, 1, 2])
@pytest.mark.parametrize("peak", [30, 10_000])
def test_spots_of_light_and_thin_lines_are_spared(width, peak):
    y, x = np.mgrid[:100, :100]
    centres = np.arange(10, 95, 10.1)
    photons = sum(
        np.exp(-((y - a) ** 2 + (x - b) ** 2) / 2 / width**2) for a in centres for b in centres
    )
    photons[2, 20:60] = 1
    assert nl.repair_hot_pixels(CAMERA.simulate(104 + 2 * peak * photons, 0), CAMERA)[1] == 0


def test_single_photons_in_the_dark_are_spared():
    rng = np.random.default_rng(0)
    pulses = 20 * rng.gamma(rng.poisson(0.02, (256, 256)) + 1e-12)
    assert nl.repair_hot_pixels(pulses)[1] == 0


def test_lazy_repair_equals_the_one_in_memory():
    stack = counts((2, 64, 64))
    stack[:, 31, 32] = stack[0, 0, 63] = 5000
    stack[1, 5, 5] = np.nan
    repaired, count = nl.repair_hot_pixels(stack, CAMERA)
    lazy, lazy_count = nl.repair_hot_pixels(da.from_array(stack, (1, 32, 32)), CAMERA)
    assert count == lazy_count.compute() == 3
    np.testing.assert_array_equal(lazy.compute(), repaired)
    assert np.isnan(repaired).sum() == 1
