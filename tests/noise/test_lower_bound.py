"""The estimate errs low: no scene is made worse, and no model vanishes inside the data's range."""

from dataclasses import MISSING, dataclass
from typing import ClassVar

import lookalikes
import microscope
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from noise_scenes import light
from scipy import stats

import napari_nonlocal as nl
from napari_nonlocal._settings import setting
from napari_nonlocal.noise import MODELS, NoiseModel
from napari_nonlocal.noise.estimation.likelihood import Mixture
from napari_nonlocal.pipeline.noise_estimate import survey_noise

pytestmark = pytest.mark.filterwarnings("ignore::napari_nonlocal.NoiseWarning")


def made(kind, *settings):
    """With another seed than that on which the estimate was tuned."""
    return getattr(lookalikes, kind)(np.random.default_rng(7), *settings)


def improvement(case, **options):
    return microscope.gain_db(case, nl.denoise(case.image, axes=case.axes, **options))


@pytest.mark.parametrize(
    "settings",
    [
        ("lines", "rings", -100),
        ("lines", "hairs", 600),
        ("lines", "cracks", 1000, True),
        ("dots", 0.02, (10, 10)),
        ("dots", 0.01, (-20, -7)),
        ("dots", 0.02, (10, 10), "cells"),
        ("lattice", 6, 1.1, 500),
        ("texture", "gravel", 2),
        ("texture", 0.8, 1),
        ("still_movie", 0, 2),
        ("still_movie", 0, 8, "ZYX"),
    ],
    ids=str,
)
def test_a_scene_that_looks_like_noise_is_not_made_worse(settings):
    assert improvement(made(*settings)) > -0.3


@pytest.mark.parametrize(
    "settings",
    [
        ("zero_filled", 0.67, 10),
        ("zero_filled", 0.7, 8, True),
        ("speckle", (0.8, 0.8), "decibels"),
        ("speckle", (0.7, 1.8), "decibels"),
        ("smoothed", "trail", "cells", 20),
    ],
    ids=str,
)
def test_noise_that_looks_like_a_scene_is_removed_as_well_as_by_a_blur(settings):
    case = made(*settings)
    assert improvement(case) > microscope.best_blur_db(case) - 0.5


def test_zero_filling_gives_negative_lags_and_the_whole_rician_sigma():
    model = nl.estimate_noise(made("zero_filled", 0.67, 10).image, "rician")
    assert model.sigma == pytest.approx(10, rel=0.2)
    _, first, second, *_ = model.autocorrelation()[2]
    assert first == pytest.approx(np.sinc(0.67), abs=0.1)
    assert second < -0.05


def test_what_frames_share_is_no_noise_though_one_frame_looks_like_plain_noise():
    case = made("still_movie", 0, 12)
    assert nl.estimate_noise(case.image[0]).variance(20) > 60
    model = nl.estimate_noise(case.image, axes="TYX")
    assert model.variance(20) == pytest.approx(20, rel=0.1)
    assert not model.adaptive


def test_bounds_that_lie_far_apart_give_a_warning():
    (found,) = survey_noise(made("texture", 0.8, 5).image)
    low, high = np.multiply(found.bounds, found.model.variance(120))
    assert low < 25 < high
    assert [notice.kind for notice in found.warnings] == ["textured"]


@given(st.integers(0, 1000), st.sampled_from([6, 8, 12]), st.booleans())
def test_a_tiny_stack_with_gaps_keeps_its_mean(seed, side, has_gaps):
    rng = np.random.default_rng(seed)
    image = rng.poisson(np.linspace(140, 65, side) * rng.uniform(0.8, 1.2, (5, side, side)))
    inside = rng.random(image.shape) > 0.1 * has_gaps
    model = nl.estimate_noise(image, axes="TYX", mask=inside)
    assert model.variance(np.median(image)) > 0
    result = nl.denoise(image, nl.NLM(), noise=model, axes="TYX", mask=inside)
    assert result[inside].mean() == pytest.approx(image[inside].mean(), rel=0.02)


@pytest.mark.parametrize("inverted", [False, True])
def test_no_result_is_clamped_to_an_offset_amid_the_data(inverted):
    image = np.random.default_rng(0).normal(np.repeat([50, 150], 32), 3, (64, 64))
    result = nl.denoise(image, nl.NLM(), noise=nl.PoissonGaussian(0.2, 100, inverted=inverted))
    assert (result[:, :28].mean(), result[:, 36:].mean()) == pytest.approx((50, 150), abs=0.5)


def test_values_whose_variance_overflows_are_refused():
    with pytest.raises(ValueError, match="variance overflows"):
        nl.estimate_noise(np.random.default_rng(0).normal(1e300, 1e299, (32, 32)))


def test_the_likelihood_is_that_of_gamma_distributed_rings():
    powers, freedom = np.array([[9.0, 4, 2.2, 1.8]]), np.array([60.0, 90, 130, 70])
    textures = np.array([[0, 4.0], [0, 1], [0, 0.2], [0, 0]])
    mixture, logs, exact = Mixture(powers, freedom, textures), np.linspace(-1, 3, 4001), []
    for index, texture in enumerate(textures.T):
        shape = 1 / (2 / freedom + (0.2 * texture / (1 + texture)) ** 2)
        means = np.exp(logs)[:, None] * (1 + texture)
        density = (stats.gamma.pdf(powers, shape, scale=means / shape) * powers).prod(axis=1)
        assert mixture.log_variances[0, index] == pytest.approx(logs[density.argmax()], abs=1e-3)
        exact.append(np.log(density.sum()))
    assert np.diff(mixture.log_likelihoods[0]) == pytest.approx(np.diff(exact), abs=0.02)


def test_a_new_noise_model_is_one_class(monkeypatch):
    monkeypatch.setitem(MODELS, "proportional", None)  # So that it is forgotten afterwards.

    @dataclass(frozen=True, eq=False, repr=False)
    class Proportional(NoiseModel):
        name: ClassVar[str] = "proportional"
        ratio: float = setting(MISSING, "float", "ratio", "σ over the signal.", positive=True)

        def variance(self, level):
            return (self.ratio * np.asarray(level)) ** 2

        def stabilize(self, image):
            return np.log(image) / self.ratio

        def restore(self, stabilized):
            return np.exp(stabilized * self.ratio + self.ratio**2 / 2)

    clean = light((128, 128))
    image = Proportional(0.1).simulate(clean, 0)
    recipe = nl.Recipe.from_json(nl.plan(image, noise="proportional").to_json())
    assert recipe.noise[0].ratio == pytest.approx(0.1, rel=0.05)
    assert recipe.noise[0].describe().startswith("Proportional, ratio 0.")
    assert np.std(recipe.apply(image) - clean) < np.std(image - clean) / 2
