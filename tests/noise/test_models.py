import json
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from noise_scenes import lag_correlation
from scipy import stats

from napari_nonlocal import Gaussian, PoissonGaussian, Rician, Speckle
from napari_nonlocal.noise import model_from_dict

MODELS = [Gaussian(3), PoissonGaussian(2, 10, 3), Rician(4), Speckle(0.4)]
MAP = np.linspace(1, 3, 48).reshape(6, 8)
every_model = pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)


def flat(level, size=200_000):
    return np.full(size, float(level))


@every_model
@pytest.mark.parametrize("level", [20, 300])
def test_simulated_noise_has_the_stated_variance_and_stabilises_to_one(model, level):
    noisy = model.simulate(flat(level), np.random.default_rng(0))
    assert noisy.var() == pytest.approx(model.variance(level), rel=0.015)
    stabilized = model.stabilize(noisy)
    assert stabilized.std() == pytest.approx(1, abs=0.03)
    assert model.restore(stabilized.mean()) == pytest.approx(level, rel=0.003)


@pytest.mark.parametrize("read_noise", [0, 0.3, 1, 2.5, 12])
@pytest.mark.parametrize("photons", [0.05, 0.5, 1, 3, 30, 1000])
def test_the_exact_inverse_undoes_the_expected_transform(photons, read_noise):
    model = PoissonGaussian(3, 50, 3 * read_noise)
    counts = np.arange(int(photons + 12 * photons**0.5 + 20))
    normal = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    stabilized = model.stabilize(50 + 3 * (counts[:, None] + read_noise * normal))
    expected = stats.poisson.pmf(counts, photons) @ stabilized.mean(axis=1)
    assert model.photons(model.restore(expected)) == pytest.approx(photons, rel=1e-3, abs=1e-3)


def test_the_transform_and_the_asymptotic_inverse_are_the_textbook_ones():
    counts, model = np.arange(20), PoissonGaussian(1)
    stabilized = model.stabilize(counts)
    np.testing.assert_allclose(stabilized, 2 * np.sqrt(counts + 3 / 8))
    np.testing.assert_allclose(model.restore(stabilized, "asymptotic"), counts + 1 / 4)
    assert model.restore(stabilized[0]) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("signal", [0, 1, 2, 4, 30])
def test_rician_moments_and_bias(signal):
    model, truth = Rician(5), stats.rice(signal, scale=5)
    assert model.variance(5 * signal) == pytest.approx(truth.var(), rel=3e-3)
    assert model.correct_bias(truth.mean()) == pytest.approx(5 * signal, abs=0.02)
    stabilized = model.stabilize(model.simulate(flat(5 * signal), 0))
    assert stabilized.std() == pytest.approx(1, abs=0.04)


def test_averaging_methods_get_the_papers_estimators():
    values = np.random.default_rng(0).uniform(10, 30, (1, 1, 6, 8))
    rician = Rician(2).domain(values.copy(), averaging=True)
    np.testing.assert_allclose(rician.compared, values / 2)
    averaged = Rician(2).from_domain(np.full(values.shape, rician.values.mean()), averaging=True)
    np.testing.assert_allclose(averaged, np.sqrt(np.mean(values**2) - 2 * 2**2))
    speckle = Speckle(0.4).domain(values.copy(), averaging=True)
    distance = (speckle.compared[..., 0] - speckle.compared[..., 1]) ** 2 * speckle.precision[
        ..., 1
    ]
    np.testing.assert_allclose(
        distance, (values[..., 0] - values[..., 1]) ** 2 / values[..., 1] / 0.16
    )


def test_with_scmos_maps_equal_light_gives_equal_values():
    rng, shape = np.random.default_rng(0), (24, 24)
    read_noise = np.where(rng.random(shape) < 0.05, 20.0, 3.0)
    model = PoissonGaussian(rng.uniform(1.6, 2.4, shape), rng.normal(100, 10, shape), read_noise)
    clean = np.broadcast_to(model.offset + 10 * model.gain, (2000, *shape))
    stabilized = model.stabilize(model.simulate(clean, rng))
    means = stabilized.mean(axis=0)
    assert np.ptp(means) < 0.2
    assert stabilized.std(axis=0).max() < 1.2
    assert model.photons(model.restore(means)).mean() == pytest.approx(10, rel=0.01)


@every_model
def test_simulated_correlation(model):
    correlated = model_from_dict(model.to_dict() | {"correlation": [0.6, -0.2]})
    noise = correlated.simulate(np.full((300, 300), 200.0), 0)
    assert noise.var() == pytest.approx(model.variance(200), rel=0.03)
    assert [lag_correlation(noise, 0), lag_correlation(noise, 1)] == pytest.approx(
        [0.6, -0.2], abs=0.02
    )


def test_ways_to_give_a_correlation():
    assert Gaussian(1, correlation=0.5) == Gaussian(1, correlation=[0.5, 0.5])
    assert Gaussian(1, correlation={"x": 0.4}).correlation == (0, 0.4)
    assert Gaussian(1, correlation={"Z": 0.4}).correlation == (0.4, 0, 0)
    assert Gaussian(1, correlation=(0, 0)).autocorrelation() == ((1.0,),) * 3


@given(st.lists(st.floats(-0.95, 0.95), min_size=1, max_size=4), st.booleans())
def test_autocorrelation_is_positive_semidefinite(lags, with_tail):
    model = Gaussian(1, correlation=lags[:1], correlation_tail=[lags[1:]] * with_tail)
    row = np.pad(model.autocorrelation()[2], (0, 40))
    offsets = np.abs(np.subtract.outer(np.arange(40), np.arange(40)))
    assert np.linalg.eigvalsh(row[offsets]).min() > -1e-9


@pytest.mark.parametrize(
    "model",
    [
        *MODELS,
        Gaussian(MAP / 7, correlation=(0.5, 0.1), correlation_tail=((0.1,), ())),
        PoissonGaussian(MAP.astype(np.float32), 3, MAP, inverse_correction=((1, 0.1), (5, 0))),
    ],
)
def test_saved_models_come_back_equal(model):
    loaded = model_from_dict(json.loads(json.dumps(model.to_dict())))
    assert loaded == model == pickle.loads(pickle.dumps(model))
    assert hash(loaded) == hash(model)
    assert loaded != Gaussian(MAP)


def test_a_model_keeps_its_own_copy_of_a_map_and_leaves_images_alone():
    sigma, image = MAP.copy(), MAP.copy()
    model = PoissonGaussian(sigma)
    sigma[:] = 9
    for method in (model.variance, model.stabilize, model.restore, model.simulate, model.photons):
        method(image)
    np.testing.assert_array_equal(model.gain, MAP)
    np.testing.assert_array_equal(image, MAP)


@every_model
def test_missing_pixels_stay_missing(model):
    for method in (model.stabilize, model.restore, model.simulate):
        assert np.isnan(method(np.array([20.0, np.nan]))).tolist() == [False, True]


def saved_map(**changes):
    saved = Gaussian(MAP).to_dict()
    return saved | {"sigma": saved["sigma"] | changes}


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: Gaussian(0), ValueError, "sigma=0.*above 0"),
        (lambda: Gaussian(np.nan), ValueError, "sigma=nan"),
        (lambda: Gaussian("5"), TypeError, "sigma='5'.*number"),
        (lambda: Gaussian(MAP - 2), ValueError, "map, sigma=-1"),
        (lambda: Gaussian(MAP).stabilize(np.ones((8, 6))), ValueError, r"sigma map.*\(6, 8\)"),
        (lambda: PoissonGaussian(-1), ValueError, "gain=-1"),
        (lambda: PoissonGaussian(1, read_noise=-2), ValueError, "read_noise=-2"),
        (lambda: PoissonGaussian(MAP, MAP.T), ValueError, "differ in shape"),
        (lambda: PoissonGaussian(1, inverse_correction=(1, 2)), ValueError, "pairs"),
        (lambda: PoissonGaussian(1).restore(3, "plain"), ValueError, "inverse='plain'"),
        (lambda: Rician(MAP), TypeError, "sigma"),
        (lambda: Rician(1).stabilize([3, -2]), ValueError, "negative.*-2.*magnitude"),
        (lambda: Speckle(1).stabilize([1j]), TypeError, "complex"),
        (lambda: Gaussian(1, correlation=(1, 1)), ValueError, "correlation.*0.95"),
        (lambda: Gaussian(1, correlation={"T": 0.1}), ValueError, "axis other"),
        (lambda: Gaussian(1, correlation=0.3, correlation_tail=((),)), ValueError, "each axis"),
        (lambda: model_from_dict({"model": "pink"}), ValueError, "'pink' is not known"),
        (lambda: model_from_dict({"model": "rician"}), ValueError, "lacks its 'sigma'"),
        (lambda: model_from_dict({"model": "rician", "gain": 1}), ValueError, "no field 'gain'"),
        (lambda: model_from_dict(saved_map(shape=[10**6] * 2)), ValueError, "at most"),
        (lambda: model_from_dict(saved_map(shape=[2, 2])), ValueError, "damaged"),
        (lambda: model_from_dict(saved_map(data="AAAA")), ValueError, "damaged"),
    ],
)
def test_bad_values_name_the_cause(make, error, words):
    with pytest.raises(error, match=words):
        make()
