import tracemalloc

import naive_guided as naive
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from phantoms import two_phases
from scenes import noisy, shapes

import napari_nonlocal as nl

NOISE = nl.Gaussian(10)


@pytest.mark.parametrize("shape", [(20, 27), (6, 9, 11)])
@pytest.mark.parametrize("stages", [1, 2, 3])
def test_equals_naive(shape, stages):
    image, ndim = noisy(shapes(shape, contrast=20)), len(shape)
    expected = image
    for h in [1.4, 0.5, 0.5][:stages]:
        expected = naive.thresholded(expected, 10 * h, (1,) * ndim, (2,) * ndim, 70)
    method = nl.ThresholdedNLM(70, stages, 3, 5, h=1.4, final_h=0.5)
    result = nl.denoise(image, method, noise=NOISE, axes="ZYX"[-ndim:])
    np.testing.assert_allclose(result, expected, atol=0.05, rtol=0)


@given(st.tuples(st.integers(3, 12), st.integers(3, 20)), st.integers(1, 100))
def test_any_percentile_on_any_small_image_equals_naive(shape, percentile):
    image = noisy(shapes(shape, contrast=20))
    expected = naive.thresholded(image, 15, (1, 1), (3, 3), percentile)
    result = nl.denoise(image, nl.ThresholdedNLM(percentile, 1, 3, 7, h=1.5), noise=NOISE)
    np.testing.assert_allclose(result, expected, atol=0.05, rtol=0)


def test_percentile_zero_gives_nlm():
    image = noisy(shapes((30, 33)))
    expected = nl.denoise(image, nl.NLM(1, 5, 9, center_weight="one"), noise=NOISE)
    result = nl.denoise(image, nl.ThresholdedNLM(0, 1, 5, 9, h=1), noise=NOISE)
    np.testing.assert_allclose(result, expected, atol=0.01)


@pytest.mark.parametrize(
    ("sigma", "percentile", "patch", "search"), [(10, 91, 7, 11), (30, 75, 7, 13), (140, 37, 9, 21)]
)
@pytest.mark.parametrize("scale", [1, 257, 1e-6])
def test_defaults_follow_the_rules_on_a_scale_of_255(sigma, percentile, patch, search, scale):
    image = scale * 255.0 * two_phases((64, 64))
    method = nl.plan(image, nl.ThresholdedNLM(), noise=nl.Gaussian(scale * sigma)).method
    assert method == nl.ThresholdedNLM(percentile, 2, patch, search, 10 / patch, 1 / patch)


def test_memory_does_not_grow_with_the_search_window():
    image = noisy(shapes((96, 96)))
    method = nl.ThresholdedNLM(50, 1, 3, 41)
    nl.denoise(image[:8, :8], method, noise=NOISE)
    tracemalloc.start()
    nl.denoise(image, method, noise=NOISE, workers=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 41**2 * image.size * 4 / 20


@pytest.mark.parametrize("settings", [{"percentile": 101}, {"stages": 0}, {"patch_size": 4}])
def test_bad_settings_are_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        nl.ThresholdedNLM(**settings)
