import itertools
from functools import partial

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from noise_scenes import CAMERA, counts, light
from scipy.ndimage import gaussian_filter

from napari_nonlocal import Gaussian, NoiseWarning, PoissonGaussian, convert, estimate_noise
from napari_nonlocal.pipeline import conversions
from napari_nonlocal.pipeline.image.source import Source


def test_each_channel_takes_its_model_and_alpha_passes():
    image = counts((20, 30, 4))
    models = (CAMERA, Gaussian(2), Gaussian(4))
    result = convert(image, "stabilized", noise=models)
    expected = [model.stabilize(image[..., at]) for at, model in enumerate(models)]
    np.testing.assert_allclose(result, np.dstack([*expected, image[..., 3]]), rtol=1e-6)


def test_maps_line_up_in_any_chunks():
    rng, image = np.random.default_rng(0), counts((3, 40, 50))
    model = PoissonGaussian(2, rng.normal(100, 2, (40, 50)), rng.lognormal(1, 0.7, (40, 50)))
    lazy = convert(da.from_array(image, (2, 17, 21)), "stabilized", noise=model)
    assert isinstance(lazy, da.Array)
    np.testing.assert_allclose(lazy.compute(), model.stabilize(image), rtol=1e-6)


@pytest.mark.parametrize(("state", "to"), list(itertools.permutations(conversions.STATES, 2)))
def test_every_direction_against_the_formulas(state, to):
    photons = (counts() - 100) / 2
    values = {
        "counts": counts(),
        "photons": photons,
        "stabilized": 2 * np.sqrt(np.maximum(photons + 3 / 8 + (3 / 2) ** 2, 0)),
    }
    result = convert(values[state], to, noise=CAMERA, state=state)
    kept = values["stabilized"] > 0
    np.testing.assert_allclose(result[kept], values[to][kept], rtol=1e-5, atol=1e-4)


@given(
    gain=st.floats(0.1, 50),
    read_noise=st.floats(0, 10),
    knee=st.floats(0, 5),
    inverted=st.booleans(),
)
def test_the_algebraic_inverse_undoes_the_transform(gain, read_noise, knee, inverted):
    model = PoissonGaussian(gain, 100, read_noise, knee=knee, inverted=inverted)
    image = model.counts(np.linspace(0, 50, 101))
    np.testing.assert_allclose(model.restore(model.stabilize(image), "algebraic"), image, atol=1e-6)


@pytest.mark.parametrize("blur", [0, 1, 3])
def test_a_dim_image_keeps_its_light_whether_or_not_it_was_filtered(blur):
    image = CAMERA.simulate(100 + 2 * (3 + light(peak=2)), 0)
    filtered = gaussian_filter(convert(image, "stabilized", noise=CAMERA), blur)
    photons = convert(filtered, "photons", noise=CAMERA, state="stabilized")
    assert photons.mean() == pytest.approx((image.mean() - 100) / 2, rel=0.01)


def test_photons_from_an_estimate_come_with_a_warning():
    with pytest.warns(NoiseWarning, match="offset is not known"):
        convert(counts(), "photons", noise="auto")


def test_added_noise_follows_the_seed_and_differs_between_planes():
    first, again, other = (
        conversions.apply(
            Source.of(np.zeros((2, 64, 64))), Gaussian(3), partial(conversions.add_noise, seed=seed)
        )
        for seed in (0, 0, 1)
    )
    np.testing.assert_array_equal(first, again)
    for difference in (first - other, first[0] - first[1]):
        assert difference.std() == pytest.approx(3 * 2**0.5, rel=0.05)


@pytest.mark.parametrize(
    ("to", "options", "words"),
    [
        ("photons", {"noise": Gaussian(1)}, "needs a gain"),
        ("counts", {"noise": Gaussian(1), "inverse": "asymptotic"}, "Only Poisson-Gaussian"),
        ("counts", {"noise": "auto"}, "cannot be guessed"),
        ("counts", {"noise": PoissonGaussian(None, 100, 3)}, "gain is not known"),
        ("counts", {"noise": CAMERA, "state": "counts"}, "already"),
        ("volts", {"noise": CAMERA}, "to='volts'"),
        ("stabilized", {"noise": "auto"}, "enter the model's values"),
        ("stabilized", {"noise": Gaussian(np.ones((5, 5)))}, r"shape \(5, 5\)"),
    ],
)
def test_a_conversion_that_does_not_suit_fails_before_any_is_computed(to, options, words):
    with pytest.raises(ValueError, match=words):
        convert(da.ones((8, 8)), to, **options)


@pytest.mark.parametrize(
    ("model", "step", "words"),
    [
        (CAMERA, conversions.correct_rician_bias, "choose the Rician"),
        (estimate_noise(np.ones((8, 8))), conversions.add_noise, "enter the model's values"),
    ],
)
def test_a_step_that_does_not_suit(model, step, words):
    with pytest.raises(ValueError, match=words):
        conversions.apply(Source.of(np.ones((8, 8))), model, step)
