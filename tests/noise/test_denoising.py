"""What the models do for the result of `denoise`."""

import numpy as np
import pytest
from noise_scenes import CAMERA, counts, light
from scenes import rmse, shapes

import napari_nonlocal as nl

FLAT = np.ones((192, 192))
both_kinds = pytest.mark.parametrize("method", [nl.Auto(), nl.NLM()], ids=lambda m: m.name)


def detected(detector, photons, rng):
    """Photons as a detector reports them. Only the first two follow the model."""
    arrived = rng.poisson(photons)
    if detector == "photomultiplier":
        return rng.gamma(arrived + 1e-12)
    read = arrived + (detector != "counter") * rng.standard_normal(arrived.shape)
    return np.maximum(read - photons, 0) if detector == "clipped" else read


@pytest.mark.parametrize("detector", ["counter", "camera", "photomultiplier", "clipped"])
@pytest.mark.parametrize("photons", [1, 4, 100])
def test_an_estimated_model_restores_the_mean(detector, photons):
    signal = detected(detector, photons * np.ones((256, 256)), np.random.default_rng(0))
    model = nl.estimate_noise(100 + 4 * signal)
    restored = model.restore(model.stabilize(100 + 4 * signal).mean())
    assert (restored - 100) / 4 == pytest.approx(signal.mean(), rel=0.01)


def test_the_transform_adapts_to_photomultiplier_pulses():
    rng = np.random.default_rng(0)
    model = nl.estimate_noise(20 * detected("photomultiplier", light(peak=4), rng))
    dim = 20 * detected("photomultiplier", np.full(50_000, 1.0), rng)
    assert nl.PoissonGaussian(model.gain, model.offset).stabilize(dim).std() < 0.75
    assert 0.85 < model.stabilize(dim).std() < 1.1


@pytest.mark.parametrize("detector", ["counter", "camera", "photomultiplier"])
@pytest.mark.parametrize("photons", [1, 10])
def test_blind_denoising_keeps_the_mean_of_a_flat_field(detector, photons):
    signal = detected(detector, photons * FLAT, np.random.default_rng(0))
    result = (nl.denoise(100 + 4 * signal) - 100) / 4
    assert result.mean() == pytest.approx(signal.mean(), rel=0.01)
    assert result.std() < signal.std() / 3


@both_kinds
@pytest.mark.parametrize("read_noise", [0, 1, 3])
@pytest.mark.parametrize("photons", [1, 10])
def test_a_calibrated_camera_keeps_the_mean_of_a_flat_field(method, photons, read_noise):
    camera = nl.PoissonGaussian(2, 100, read_noise)
    noisy = camera.simulate(100 + 2 * photons * FLAT, 0)
    result = nl.denoise(noisy, method, noise=camera)
    assert camera.photons(result).mean() == pytest.approx(camera.photons(noisy).mean(), rel=0.01)


@both_kinds
def test_a_flat_rician_field_loses_its_bias(method):
    noisy = nl.Rician(10).simulate(20 * FLAT, 0)
    assert noisy.mean() > 22
    assert nl.denoise(noisy, method, noise="rician").mean() == pytest.approx(20, rel=0.03)


@both_kinds
def test_speckle_is_cut_by_ten_decibels(method):
    clean = 10 + 10.0 * (shapes((128, 128)) // 60 - 1).clip(0, 2)
    noisy = nl.Speckle(0.4).simulate(clean, 0)
    assert rmse(nl.denoise(noisy, method, noise="speckle"), clean) < rmse(noisy, clean) / 10**0.5


@both_kinds
def test_a_map_beats_one_sigma_on_uneven_noise(method):
    clean = shapes((128, 128))
    noisy = nl.Gaussian(np.geomspace(2, 30, 128)).simulate(clean, 0)
    even, uneven = (nl.denoise(noisy, method, noise=n) for n in ("gaussian", "uneven-gaussian"))
    assert rmse(uneven, clean) < 0.9 * rmse(even, clean)


@both_kinds
def test_scmos_maps_beat_their_averages(method):
    rng, photons = np.random.default_rng(0), light((128, 128), 20)
    maps = rng.normal(2, 0.1, photons.shape), rng.normal(100, 3, photons.shape)
    camera = nl.PoissonGaussian(*maps, read_noise=np.where(rng.random(photons.shape) < 0.03, 30, 3))
    noisy = camera.simulate(camera.offset + camera.gain * photons, rng)
    mapped = camera.photons(nl.denoise(noisy, method, noise=camera))
    assert rmse(mapped, photons) < 0.9 * rmse(
        CAMERA.photons(nl.denoise(noisy, method, noise=CAMERA)), photons
    )


def test_a_black_level_that_clips_two_thirds():
    raw = counts(peak=20)
    black = np.quantile(raw, 2 / 3)
    expected = np.mean([np.maximum(counts(peak=20, seed=s) - black, 0) for s in range(1, 60)], 0)
    noisy = np.maximum(raw - black, 0)
    result = nl.denoise(noisy)
    assert rmse(result, expected) < rmse(noisy, expected) / 3
    assert result.mean() == pytest.approx(noisy.mean(), rel=0.03)


@pytest.mark.parametrize("noise", ["auto", CAMERA, nl.PoissonGaussian(2, 12)], ids=str)
def test_zero_padding_is_not_raised_to_the_offset(noise):
    result = nl.denoise(np.pad(counts((96, 96)), 20), noise=noise)
    result[20:-20, 20:-20] = 0
    assert not result.any()
