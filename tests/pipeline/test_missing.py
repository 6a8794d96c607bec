"""A missing pixel is one thing, however it is marked; and extreme values give no NaN."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import napari_nonlocal as nl
from napari_nonlocal.pipeline.image.missing import is_missing

pytestmark = pytest.mark.filterwarnings("ignore::napari_nonlocal.NoiseWarning")

LIGHT = 60 + 40 * np.sin(np.indices((72, 80)).sum(axis=0) / 11)
COUNTS = np.random.default_rng(0).poisson(LIGHT)
GAP = np.zeros(COUNTS.shape, bool)
GAP[30:36], GAP[:, :9] = True, True
NO_DATA = [
    ("f4", np.finfo("f4").min), ("f4", 3.4e38), ("f8", -3.4028235e38), ("f8", np.finfo("f8").min),
    ("u4", 2**32 - 1), ("i4", 2**31 - 1), ("i4", -(2**31)),
]  # fmt: skip


@pytest.mark.parametrize("method", [nl.Auto(), nl.NLM()], ids=lambda m: m.name)
@pytest.mark.parametrize(("dtype", "value"), NO_DATA)
def test_no_data_values_act_as_nan_and_come_back(method, dtype, value):
    image = COUNTS.astype(dtype)
    image[GAP] = value
    result = nl.denoise(image, method, dtype="float64")
    np.testing.assert_array_equal(result[GAP], image[GAP])
    expected = nl.denoise(np.where(GAP, np.nan, COUNTS), method)
    np.testing.assert_allclose(result[~GAP], expected[~GAP], rtol=1e-5)


def test_masked_arrays_act_as_nan():
    masked = np.ma.array(np.where(GAP, 50_000, COUNTS), mask=GAP)
    expected = nl.denoise(np.where(GAP, np.nan, COUNTS))
    for image in (masked, da.from_array(masked, chunks=40, asarray=False)):
        np.testing.assert_allclose(nl.denoise(image), expected, atol=1e-3)


def test_saturation_and_zero_are_data():
    for dtype in ("u1", "u2", "i2"):
        assert not is_missing(np.array([np.iinfo(dtype).min, np.iinfo(dtype).max], dtype)).any()
    assert not is_missing(np.zeros(1, "u4")).any()


@pytest.mark.parametrize("value", [1e7, 1e12, 1e20, -1e20])
def test_one_huge_pixel_harms_no_distant_one(value):
    image, model, far = COUNTS.astype("f4"), nl.Gaussian(8), np.s_[24:, 24:]
    usual = np.std((nl.denoise(image, noise=model) - LIGHT)[far])
    image[4, 4] = value
    assert np.std((nl.denoise(image, noise=model) - LIGHT)[far]) < 1.5 * usual


@given(
    st.sampled_from([nl.Auto(), nl.Auto(10), nl.NLM(search_size=5)]),
    st.sampled_from([nl.Gaussian, nl.PoissonGaussian, nl.Speckle]),
    st.integers(-30, 30),
    st.integers(-9, 15),
    st.sampled_from(["float32", "float64"]),
)
@settings(max_examples=60, derandomize=True, deadline=None)
def test_extremes_give_a_finite_result_or_a_clear_error(method, model, scale, noise, dtype):
    image, refusal = COUNTS[:24, :24] * 10.0 ** (10 * scale), None
    try:
        result = nl.denoise(image, method, noise=model(10.0 ** (10 * noise)), dtype=dtype)
    except ValueError as error:
        refusal = error
    assert np.isfinite(result).all() if refusal is None else hasattr(refusal, "kind")


def test_a_thin_image_is_the_same_for_any_threads():
    image = np.random.default_rng(0).poisson(100, (3, 500))
    np.testing.assert_array_equal(nl.denoise(image, workers=1), nl.denoise(image, workers=4))
