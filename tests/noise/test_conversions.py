from functools import partial

import dask.array as da
import numpy as np
import pytest
from noise_scenes import CAMERA, counts

from napari_nonlocal import Gaussian, PoissonGaussian, estimate_noise
from napari_nonlocal.pipeline import conversions
from napari_nonlocal.pipeline.conversions import convert


def test_each_channel_takes_its_model_and_alpha_passes():
    image = counts((20, 30, 4))
    models = (CAMERA, Gaussian(2), Gaussian(4))
    result = convert(image, models, conversions.stabilize)
    expected = [model.stabilize(image[..., at]) for at, model in enumerate(models)]
    np.testing.assert_allclose(result, np.dstack([*expected, image[..., 3]]), rtol=1e-6)


def test_maps_line_up_in_any_chunks():
    rng, image = np.random.default_rng(0), counts((3, 40, 50))
    model = PoissonGaussian(2, rng.normal(100, 2, (40, 50)), rng.lognormal(1, 0.7, (40, 50)))
    lazy = convert(da.from_array(image, (2, 17, 21)), model, conversions.stabilize)
    assert isinstance(lazy, da.Array)
    np.testing.assert_allclose(lazy.compute(), model.stabilize(image), rtol=1e-6)


def test_added_noise_follows_the_seed_and_differs_between_planes():
    first, again, other = (
        convert(np.zeros((2, 64, 64)), Gaussian(3), partial(conversions.add_noise, seed=seed))
        for seed in (0, 0, 1)
    )
    np.testing.assert_array_equal(first, again)
    for difference in (first - other, first[0] - first[1]):
        assert difference.std() == pytest.approx(3 * 2**0.5, rel=0.05)


@pytest.mark.parametrize(
    ("model", "conversion", "words"),
    [
        (Gaussian(1), conversions.to_photons, "needs a gain"),
        (CAMERA, conversions.correct_rician_bias, "choose the Rician"),
        (Gaussian(1), partial(conversions.restore, inverse="asymptotic"), "use the exact"),
        (estimate_noise(np.ones((8, 8))), conversions.add_noise, "enter the model's values"),
        (Gaussian(np.ones((5, 5))), conversions.stabilize, r"shape \(5, 5\)"),
    ],
)
def test_a_conversion_that_does_not_suit(model, conversion, words):
    with pytest.raises(ValueError, match=words):
        convert(np.ones((8, 8)), model, conversion)
