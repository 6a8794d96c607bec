"""Awkward data: what is sampled, what is left out, and what the findings say of it."""

import json

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from noise_scenes import CAMERA, counts, light, sigma_ratio

from napari_nonlocal import estimate_noise
from napari_nonlocal.noise import ESTIMATES
from napari_nonlocal.pipeline.noise_estimate import survey_noise

COUNTS = counts((384, 384))
CLEAN = 100 + 2 * light((384, 384))


def with_data_bar(dark, bright):
    image = COUNTS.copy()
    letters = np.kron(np.random.default_rng(0).random((20, 192)) > 0.6, np.ones((2, 2)))
    image[-60:] = dark
    image[-50:-10][letters > 0] = bright
    return image


def with_scattered(value, share):
    return np.where(np.random.default_rng(1).random(COUNTS.shape) < share, value, COUNTS)


SPOILED = {
    "padding": np.pad(COUNTS, (37, 150)),
    "thin padding": np.pad(COUNTS, 3),
    "mostly padding": np.pad(COUNTS, (300, 1500)),
    "padding at the offset": np.pad(COUNTS, 61, constant_values=100),
    "NaN margin": np.pad(COUNTS, 61, constant_values=np.nan),
    "scattered infinities": with_scattered(np.inf, 0.02),
    "data bar": with_data_bar(0, 4095),
    "grey data bar": with_data_bar(150, 300),
    "saturation": np.minimum(COUNTS, 420),
    "hot pixels": with_scattered(60000, 0.002),
}


@pytest.mark.parametrize("name", SPOILED)
def test_what_is_not_noise_is_left_out(name):
    model = estimate_noise(SPOILED[name])
    assert model.gain == pytest.approx(2, rel=0.05)
    assert model.variance(110) == pytest.approx(CAMERA.variance(110), rel=0.1)


def test_a_third_of_the_pixels_missing():
    model = estimate_noise(with_scattered(np.nan, 0.33))
    assert sigma_ratio(model, CAMERA, CLEAN) == pytest.approx(1, abs=0.1)


def test_only_pixels_in_the_mask_count():
    image = np.random.default_rng(0).normal(0, 20, (1400, 1400))
    mask = np.zeros(image.shape, bool)
    mask[900:1000, 200:300] = True
    image[mask] /= 10
    assert estimate_noise(image, mask=mask).sigma == pytest.approx(2, rel=0.05)


def test_sound_data_gets_no_warning():
    (found,) = survey_noise(COUNTS)
    assert (found.warnings, found.clipped, found.hot_pixels) == ((), 0, 0)
    np.testing.assert_allclose(found.variances, CAMERA.variance(found.levels), rtol=0.3)
    assert "offset" not in found.summary
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["model"]["gain"] > 0


@pytest.mark.parametrize("photons", [5, 200, 20 + light()], ids=["dim", "flat", "scene"])
def test_a_known_dark_level_gives_the_gain_even_of_a_flat_field(photons):
    (found,) = survey_noise(CAMERA.simulate(np.full((256, 256), 100) + 2 * photons, 0))
    assert found.gain_given(100, 9) == pytest.approx(2, rel=0.05)


def test_a_dark_frame_has_no_gain():
    (found,) = survey_noise(CAMERA.simulate(np.full((256, 256), 100), 0))
    assert found.gain_given(100, 9) is None


def test_the_bounds_hold_the_true_variance():
    (found,) = survey_noise(COUNTS)
    low, high = found.bounds
    assert 0.8 < low < sigma_ratio(found.model, CAMERA, CLEAN) ** -2 < high < 1.25


def test_the_clipped_share_is_reported():
    (found,) = survey_noise(np.clip(COUNTS, 130, 420))
    assert found.clipped_high == pytest.approx(np.mean(COUNTS >= 420))
    assert found.clipped_low == pytest.approx(np.mean(COUNTS <= 130))
    assert not found.fitted[[0, -1]].any()
    assert {notice.kind for notice in found.warnings} == {"saturated"}


def test_zeros_of_a_photon_count_are_not_called_clipped():
    (found,) = survey_noise(np.random.default_rng(0).poisson(light(peak=2)))
    assert found.warnings == ()


@pytest.mark.parametrize(
    ("image", "name", "kind"),
    [
        (COUNTS, "gaussian", "poor-fit"),
        (SPOILED["hot pixels"], "auto", "hot-pixels"),
        (COUNTS[:12, :12], "auto", "few-pixels"),
        (np.zeros((32, 32)), "auto", "no-noise"),
    ],
)
def test_warnings(image, name, kind):
    assert kind in [notice.kind for notice in survey_noise(image, name)[0].warnings]


@pytest.mark.parametrize(("scale", "shift"), [(1, 60000), (1e-9, 0), (3.7, -5000), (1e12, 0)])
def test_the_estimate_follows_the_units(scale, shift):
    model, moved = estimate_noise(COUNTS), estimate_noise(COUNTS * scale + shift)
    assert moved.gain / scale == pytest.approx(model.gain, rel=1e-4)
    assert (moved.offset - shift) / scale == pytest.approx(model.offset, abs=0.01)


@pytest.mark.parametrize("name", ["auto", "uneven-gaussian"])
def test_dtype_order_and_chunks_change_nothing(name):
    stack = counts((3, 6, 70, 90))
    model = estimate_noise(stack, name, axes="TZYX")
    assert estimate_noise(stack.astype(">u2"), name, axes="TZYX") == model
    assert estimate_noise(da.from_array(stack, (1, 4, 33, 50)), name, axes="TZYX") == model
    turned = estimate_noise(stack.transpose(3, 1, 0, 2), name, axes="XZTY")
    assert turned.map_arrays(lambda values: values.transpose(1, 2, 0)) == model


def test_each_channel_is_estimated_alone_and_alpha_is_not():
    colours = np.random.default_rng(0).normal(0, [1, 10, 100, 5], (96, 96, 4))
    models = estimate_noise(colours)
    assert models == tuple(estimate_noise(colours[..., at]) for at in range(4))
    assert [model.sigma for model in models] == pytest.approx([1, 10, 100, 5], rel=0.05)
    colours[..., 3] = 1
    assert estimate_noise(colours) == models[:3]


def test_a_huge_lazy_array_is_only_sampled():
    read = []

    def chunk(block_id=None):
        read.append(block_id)
        return np.random.default_rng(block_id).normal(0, 3, (1, 512, 512))

    chunks = ((1,) * 800, (512,) * 8, (512,) * 8)
    huge = da.map_blocks(chunk, chunks=chunks, meta=np.empty((0, 0, 0)))
    assert estimate_noise(huge).sigma == pytest.approx(3, rel=0.02)
    assert len(read) <= 16


@pytest.mark.filterwarnings("error")
@given(
    arrays.arrays(
        st.sampled_from([np.uint8, np.uint16, np.float32]),
        arrays.array_shapes(max_dims=2, max_side=20),
    ),
    st.sampled_from(ESTIMATES),
)
def test_any_array_gets_findings(image, name):
    (found,) = survey_noise(np.abs(image), name)
    assert json.dumps(found.to_dict(), allow_nan=False)
    assert (found.fit is None) == found.model.is_noiseless
