"""What passes for noise or hides it: texture, narrow spots, hot pixels and interpolation."""

import microscope
import numpy as np
import pytest
import tifffile
from noise_scenes import CAMERA, counts, sigma_ratio
from scipy import ndimage as ndi
from skimage import data
from skimage.io import imread

import napari_nonlocal as nl
from napari_nonlocal import samples
from napari_nonlocal.pipeline.noise_estimate import survey_noise


def kinds_of_warning(image, axes=None):
    return [notice.kind for notice in survey_noise(image, axes=axes)[0].warnings]


def gain_db(image, truth):
    return microscope.gain_db(microscope.Case(image, truth, None), nl.denoise(image))


def narrow_spots(width, pixels_each, ground):
    places = np.random.default_rng(1).uniform(0, 192, (192**2 // pixels_each, 2))
    return ground + microscope.gaussian_spots((192, 192), places, width)


@pytest.mark.parametrize("sigma", [2, 5])
def test_a_lawn_is_not_taken_for_a_noisier_part(sigma):
    clean = data.camera()[100:, 100:400].astype(float)
    image = nl.Gaussian(sigma).simulate(clean, 0)
    assert not nl.estimate_noise(image).adaptive
    assert not survey_noise(image)[0].is_uneven
    assert gain_db(image, clean) > 1


def test_fabric_is_not_taken_for_correlated_noise(data_folder):
    clean = imread(data_folder / "classic/set12/09_barbara.png").astype(float)
    assert gain_db(nl.Gaussian(2).simulate(clean, 0), clean) > 0


@pytest.mark.parametrize("scene", ["cells", "beads"])
def test_a_noisier_part_is_still_followed(scene):
    case = microscope.expose(microscope.scene(scene), "mosaic", 30)
    assert nl.estimate_noise(case.image).adaptive


def test_texture_with_a_grain_of_its_own_errs_low_and_warns():
    image = nl.Gaussian(3).simulate(data.grass().astype(float), 0)
    assert nl.estimate_noise(image).sigma < 5
    assert "textured" in kinds_of_warning(image)


@pytest.mark.parametrize("kind", ["camera", "flat-field"])
@pytest.mark.parametrize(("width", "pixels_each"), [(0.55, 30), (0.6, 100), (0.6, 300)])
@pytest.mark.parametrize("photons", [70, 1000])
def test_narrow_spots_are_not_taken_for_gain(kind, width, pixels_each, photons):
    case = microscope.expose(narrow_spots(width, pixels_each, 0.1), kind, photons)
    variance = nl.estimate_noise(case.image).variance(case.truth)
    assert 0.25 < variance.mean() / np.mean((case.image - case.truth) ** 2) < 1.5


@pytest.mark.parametrize("pixels_each", [25, 400])
def test_a_jpeg_of_bright_narrow_spots_is_not_made_worse(pixels_each):
    case = microscope.expose(narrow_spots(0.6, pixels_each, 0.02), "jpeg", 1000)
    with pytest.warns(nl.NoiseWarning):
        assert gain_db(case.image, case.truth) >= 0


def test_spots_that_hide_their_noise_get_the_gain_of_the_ground():
    case = microscope.expose(microscope.scene("molecules", 256), "counts", 300, 11)
    assert nl.estimate_noise(case.image).gain == pytest.approx(1, rel=0.1)


def test_the_gain_of_a_camera_has_no_bias():
    clean = 100 + 4 * (samples.cells(clean=True, size=384) - 102.0)
    gains = [nl.estimate_noise(CAMERA.simulate(clean, seed)).gain for seed in range(6)]
    assert np.mean(gains) == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize("share", [0.003, 0.01])
@pytest.mark.parametrize("heights", [(60_000, 60_001), (1000, 4000)])
def test_many_hot_pixels_leave_the_gain_alone(share, heights):
    rng = np.random.default_rng(0)
    image = counts()
    is_hot = rng.random(image.shape) < share
    image[is_hot] = rng.integers(*heights, is_hot.sum())
    assert nl.estimate_noise(image).gain == pytest.approx(2, rel=0.05)
    assert "hot-pixels" in kinds_of_warning(image)


def test_a_few_dozen_photons_over_read_noise_show_their_gain():
    case = microscope.expose(microscope.scene("beads"), "emccd", 0.2, 5)
    assert nl.estimate_noise(case.image).gain == pytest.approx(case.model.gain, rel=0.3)


def test_spots_are_not_taken_for_the_pulses_of_an_emccd():
    case = microscope.expose(microscope.scene("molecules", 192), "emccd", 10, 3)
    assert nl.estimate_noise(case.image).gain < 2 * case.model.gain


def test_a_skew_gives_no_gain_where_the_noise_falls_with_the_level(data_folder):
    case = microscope.expose(microscope.scene("actin", data=data_folder), "delta-f", 5, 22)
    assert gain_db(case.image, case.truth) > microscope.best_blur_db(case) - 1


def test_a_noisier_channel_has_no_hot_pixels():
    case = microscope.expose(microscope.scene("nuclei-3d"), "unnamed-channels", 1, 16)
    assert kinds_of_warning(case.image, case.axes) == []


def moved(frames, how):
    shifts = [(0, 0), *np.random.default_rng(3).uniform(-4, 4, (len(frames) - 1, 2))]
    moves = {
        "linear": lambda frame, shift: ndi.shift(frame, shift, order=1),
        "cubic": ndi.shift,
        "Fourier": lambda frame, shift: np.fft.ifft2(ndi.fourier_shift(np.fft.fft2(frame), shift)),
        "turned": lambda frame, shift: ndi.rotate(frame, 3 * shift[0], reshape=False, order=3),
    }
    return np.real([moves[how](*one) for one in zip(frames, shifts, strict=True)])


@pytest.mark.parametrize("how", ["linear", "cubic", "Fourier", "turned"])
@pytest.mark.parametrize("photons", [1, 30])
def test_registered_frames_get_their_coarse_noise_right(how, photons):
    """Interpolation keeps the power at zero frequency, and the borders are filled with zeros."""
    clean = 100 + 2 * photons * microscope.scene("cells")
    frames = CAMERA.simulate(np.broadcast_to(clean, (6, *clean.shape)), 0)
    model = nl.estimate_noise(moved(frames, how), axes="TYX")
    coarse = np.prod([2 * sum(lags) - 1 for lags in model.autocorrelation()])
    assert sigma_ratio(model, CAMERA, clean) * coarse**0.5 == pytest.approx(1, abs=0.1)


def test_registered_volumes_get_the_noise_of_their_camera():
    case = microscope.expose(microscope.scene("nuclei-3d"), "registered", 30)
    model = nl.estimate_noise(case.image, axes=case.axes)
    assert model.interpolated
    assert sigma_ratio(model, CAMERA, case.truth) == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("kind", ["camera", "bleaching", "counts"])
def test_volumes_that_were_not_registered_are_not_called_so(kind):
    case = microscope.expose(microscope.scene("nuclei-3d"), kind, 1000)
    assert not nl.estimate_noise(case.image, axes=case.axes).interpolated


@pytest.mark.parametrize("crop", [np.s_[:], np.s_[5:21, 60:156, 45:141], np.s_[13, 50:178, 30:158]])
def test_a_smoothed_mri_has_correlated_noise(crop, data_folder):
    head = tifffile.imread(next((data_folder / "volumes/mri").glob("*.tif")))[crop]
    model = nl.estimate_noise(head, axes="ZYX"[-head.ndim :])
    assert not getattr(model, "inverted", False)
    assert min(model.correlation[-2:]) > 0.4
    assert 1.5 < np.sqrt(model.variance(60)) < 3


def test_crops_of_a_smoothed_image_agree(data_folder):
    image = tifffile.imread(next(data_folder.glob("volumes/*/*membranes_nuclei*")))[0]
    crops = [image[y : y + 96, x : x + 96] for y in (0, 120, 240) for x in (0, 120, 240, 360)]
    variances = [nl.estimate_noise(crop).variance(16) for crop in crops]
    assert max(variances) < 2.5 * min(variances)
