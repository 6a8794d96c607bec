import json
from dataclasses import replace

import numpy as np
import pytest
from cameras import scmos
from files import QUICK
from noise_scenes import CAMERA, counts, light

import napari_nonlocal as nl

SENSOR = scmos((192, 224), np.random.default_rng(0))
MAPS = nl.PoissonGaussian(SENSOR.gain, SENSOR.offset, SENSOR.read_noise)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "camera.json"


def image_of(camera=SENSOR, peak=100):
    return camera.record(light(camera.shape, peak), np.random.default_rng(1))


@pytest.mark.parametrize(
    "model",
    [MAPS, nl.PoissonGaussian(None, 100, 3), nl.Rician(4), nl.Gaussian(2, correlation=0.3)],
)
def test_a_model_comes_back_equal(path, model):
    model.save(path)
    assert nl.load_noise(path) == model
    path.write_text(path.read_text().replace("\n", "\r\n"), "utf-16")
    assert nl.load_noise(str(path)) == model


def test_only_a_profile_is_replaced(path):
    CAMERA.save(path)
    MAPS.save(path)
    assert nl.load_noise(path) == MAPS
    path.write_text("My notes")
    with pytest.raises(ValueError, match="not a camera profile"):
        CAMERA.save(path)
    assert [one.read_text() for one in path.parent.iterdir()] == ["My notes"]


def test_a_recipe_gives_its_models(path):
    path.write_text(nl.Recipe((QUICK,), (CAMERA, nl.Gaussian(2)), "CYX").to_json())
    assert nl.load_noise(path) == (CAMERA, nl.Gaussian(2))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format_version": 2}, "upgrade"),
        ({"noise": []}, "list of noise models"),
        ({"noise": [{"model": "poisson-gaussian", "gain": -1}]}, "gain=-1"),
        ({"noise": [{"model": "poisson-gaussian", "gain": {"shape": [2]}}]}, "damaged"),
        ({"format": "other"}, "Cannot read a noise model from camera.json"),
    ],
)
def test_a_bad_profile_is_explained(path, change, words):
    CAMERA.save(path)
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(ValueError, match=words):
        nl.load_noise(path)


def test_a_calibrated_profile_takes_under_two_bytes_a_value(path):
    rng = np.random.default_rng(0)
    model = nl.calibrate(SENSOR.stack(0, 100, rng), [SENSOR.stack(1000, 50, rng)])
    model.save(path)
    assert np.shape(model.gain) == SENSOR.shape
    assert path.stat().st_size < 2 * 3 * model.gain.size
    assert nl.load_noise(path) == model


def test_a_crop_needs_its_corner(path):
    MAPS.save(path)
    image, box = image_of(), np.s_[30:158, 50:200]
    with pytest.raises(ValueError, match=r"camera.json.*\(192, 224\).*\(128, 150\).*corner"):
        nl.denoise(image[box], QUICK, noise=nl.load_noise(path))
    cropped = nl.load_noise(path, corner=(30, 50))
    photons = nl.convert(image[box], "photons", noise=cropped)
    np.testing.assert_allclose(photons, MAPS.photons(image)[box], rtol=1e-6)
    assert nl.plan(image[box], QUICK, noise=cropped).noise == (MAPS.crop((30, 50), (128, 150)),)
    with pytest.raises(ValueError, match="reaches past"):
        nl.plan(image[box], QUICK, noise=nl.load_noise(path, corner=(50, 80)))


@pytest.mark.parametrize("peak", [10, 3000])
@pytest.mark.parametrize("factor", [0.5, 1, 2])
def test_another_gain_setting_gets_a_warning(path, recwarn, factor, peak):
    MAPS.save(path)
    other = replace(SENSOR, gain=SENSOR.gain * factor, read_noise=SENSOR.read_noise * factor)
    nl.plan(image_of(other, peak), QUICK, noise=nl.load_noise(path))
    nl.convert(image_of(other, peak), "photons", noise=nl.load_noise(path))
    assert [one.message.kind for one in recwarn] == ["noise-misfit"] * 2 * (factor != 1)


@pytest.mark.parametrize("peak", [20, 300])
def test_dark_frames_alone_take_the_gain_from_each_image(peak):
    dark = nl.calibrate(SENSOR.stack(0, 100, np.random.default_rng(0)))
    assert dark.gain is None
    images = [image_of(replace(SENSOR, gain=gain), peak) for gain in (2.0, 5.0)]
    models = nl.plan(np.stack(images), QUICK, noise=dark, axes="CYX").noise
    assert [model.gain for model in models] == pytest.approx([2, 5], rel=0.05)
    np.testing.assert_array_equal(models[1].offset, dark.offset)


def test_a_gain_that_is_not_known_is_never_made_up():
    dark = nl.PoissonGaussian(None, 100, 3)
    with pytest.raises(ValueError, match="does not show one"):
        nl.plan(np.full((64, 64), 100), QUICK, noise=dark)
    for use in (dark.stabilize, dark.variance, nl.Recipe((QUICK,), (dark,), "YX").apply):
        with pytest.raises(ValueError, match="gain is not known"):
            use(counts())
