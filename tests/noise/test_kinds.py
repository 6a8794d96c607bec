"""The default on each kind of data that once misled the estimate, in several scenes and units."""

import io

import microscope
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from noise_scenes import CAMERA, field, light
from PIL import Image
from scipy import ndimage as ndi
from skimage import data

import napari_nonlocal as nl
from napari_nonlocal import samples
from napari_nonlocal.pipeline.noise_estimate import survey_noise

CELLS = samples.cells(clean=True, size=384)[:256, :256].astype(float)
NOISY_CELLS = samples.cells(size=384)[:256, :256].astype(float)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def gain_db(image, truth, **options):
    return 10 * np.log10(
        np.var(image - truth) / np.mean((nl.denoise(image, **options) - truth) ** 2)
    )


def beats_a_blur(result, image, truth, width):
    return np.std(result - truth) < np.std(ndi.gaussian_filter(image, width) - truth)


def test_photon_counts_on_black_keep_their_light(rng):
    clean = (samples.tissue(clean=True, size=96, planes=16)[1].astype(float) - 102).clip(0)
    image = rng.poisson(2 * clean / clean.max()).astype("u1")
    assert nl.denoise(image, axes="ZYX").sum() == pytest.approx(image.sum(), rel=0.03)


@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (16, 100), (0.37, -3)])
def test_sparse_counted_spots_are_denoised(gain, offset, rng):
    points = np.zeros((256, 256))
    points[tuple(rng.integers(0, 256, (2, 100)))] = 150
    photons = ndi.gaussian_filter(points, 1.5) + 0.002
    image = offset + gain * rng.poisson(photons)
    model = nl.estimate_noise(image)
    assert (model.gain, model.offset) == pytest.approx((gain, offset), abs=1e-4)
    assert gain_db(image, offset + gain * photons) > 4


@pytest.mark.parametrize(("width", "count"), [(0.6, 200), (0.8, 1000), (1.0, 2500)])
def test_narrow_or_crowded_spots_keep_their_flux(width, count, rng):
    spots = 70 * microscope.gaussian_spots((256, 256), rng.uniform(8, 248, (count, 2)), width)
    image = np.rint(CAMERA.simulate(120 + 2 * spots, rng))
    near = spots > 0.77
    assert (nl.denoise(image) - 120)[near].sum() > 0.9 * 2 * spots[near].sum()
    assert gain_db(image, 120 + 2 * spots) > 1


def test_scmos_gets_no_black_specks(rng):
    photons = (samples.cells(clean=True, size=256) - 100) / 12
    read = np.where(rng.random(photons.shape) < 0.005, 15, 3)
    image = np.rint(100 + 2 * rng.poisson(photons) + read * rng.standard_normal(photons.shape))
    assert nl.estimate_noise(image).noisy_pixels
    assert not nl.estimate_noise(CAMERA.simulate(100 + 2 * photons, rng)).noisy_pixels
    result = nl.denoise(image)
    assert result.min() > 95
    assert result.mean(dtype=float) == pytest.approx(image.mean(), abs=1e-3)
    assert nl.denoise(image, nl.NLM(), noise=CAMERA).min() > 90


@pytest.mark.parametrize("kind", ["emccd", "pmt"])
@pytest.mark.parametrize("peak", [0.1, 0.3, 3])
def test_dim_pulses_get_their_gain_and_keep_their_mean(kind, peak, rng):
    photons = 0.02 + peak * (CELLS - 102).clip(0) / np.percentile(CELLS - 102, 99.9)
    case = microscope.KINDS[kind](photons, rng)
    assert nl.estimate_noise(case.image).gain == pytest.approx(case.model.gain, rel=0.2)
    assert abs(microscope.light_error(case, nl.denoise(case.image))) < 0.03


@settings(max_examples=5, deadline=None)
@given(st.sampled_from([2, 30, 1000]), st.floats(-1e4, 1e4))
def test_inverted_contrast_gives_the_inverted_result(peak, white):
    image = CAMERA.simulate(100 + 2 * light((128, 128), peak), 0).round()
    assert nl.estimate_noise(white - image).inverted
    difference = white - nl.denoise(white - image, dtype="f8") - nl.denoise(image)
    assert difference.std() < 0.05 * np.sqrt(CAMERA.variance(image).mean())


@pytest.mark.parametrize("threshold", [106, 112, 140])
def test_a_background_set_to_zero_beats_a_blur(threshold, rng):
    frames = CAMERA.simulate(np.broadcast_to(CELLS, (61, 256, 256)), rng).round()
    frames *= frames > threshold
    image, truth = frames[0], frames[1:].mean(0)
    recipe = nl.Recipe.from_json(nl.plan(image).to_json())
    assert recipe.noise[0].cutoff.threshold == threshold + 0.5
    assert beats_a_blur(recipe.apply(image), image, truth, 1)


@pytest.mark.parametrize("photons", [30, 1000])
@pytest.mark.parametrize("scene", ["cells", "beads", "molecules"])
@pytest.mark.parametrize("kind", ["bayer", "sim"])
def test_fine_patterns_are_not_made_worse(kind, scene, photons):
    case = microscope.expose(microscope.scene(scene), kind, photons)
    assert gain_db(case.image, case.truth) > 0


@pytest.mark.parametrize(("name", "sigma"), [("gravel", 2), ("grass", 5), ("brick", 2)])
def test_texture_is_not_made_worse(name, sigma, rng):
    clean = getattr(data, name)()[:256, :256].astype(float)
    assert gain_db(clean + rng.normal(0, sigma, clean.shape), clean) > 0


@pytest.mark.filterwarnings("ignore::napari_nonlocal.NoiseWarning")
def test_a_clean_photograph_is_left_alone(data_folder):
    image = np.array(Image.open(data_folder / "classic/kodak24/kodim01.png"))
    assert (nl.denoise(image) - image).std((0, 1)).max() < 3


def test_frames_tell_noise_from_a_texture_that_hides_it(rng):
    movie = 40 * field(0.5, (96, 96)) * np.exp(field(6, (96, 96), 2)) + rng.normal(
        0, 2, (6, 96, 96)
    )
    assert nl.estimate_noise(movie, axes="TYX").sigma == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize("order", [0, 1, 3])
def test_an_enlarged_image_is_named_and_beats_a_blur(order):
    image, truth = (ndi.zoom(one[:128, :128], 2, order=order) for one in (NOISY_CELLS, CELLS))
    with pytest.warns(nl.NoiseWarning, match="enlarged"):
        assert beats_a_blur(nl.denoise(np.rint(image)), image, truth, 2)


@pytest.mark.parametrize("quality", [50, 70])
def test_a_jpeg_is_named_and_beats_a_blur(quality):
    image, truth = (2 * (one - 95) for one in (NOISY_CELLS, CELLS))
    Image.fromarray(image.clip(0, 255).astype("u1")).save(
        file := io.BytesIO(), "JPEG", quality=quality
    )
    image = np.array(Image.open(file), float)
    with pytest.warns(nl.NoiseWarning, match="JPEG"):
        assert beats_a_blur(nl.denoise(image), image, truth, 1)


def test_uneven_noise_is_a_warning_only_for_methods_that_do_not_follow_it(rng):
    image = rng.normal(0, np.repeat([5, 20], 64), (128, 128))
    nl.plan(image)
    with pytest.warns(nl.NoiseWarning, match="noise level varies"):
        nl.plan(image, nl.NLM())


def test_values_under_the_offset_keep_their_level():
    model, values = nl.PoissonGaussian(2, 100, knee=1), np.array([60.0, 80.0])
    assert model.restore(model.stabilize(values)) == pytest.approx(values, abs=1)


@pytest.mark.parametrize("kind", ["camera", "counts", "emccd", "scmos", "inverted", "thresholded"])
def test_ordinary_data_gets_no_warning(kind):
    case = microscope.expose(microscope.scene("cells"), kind, 30)
    assert survey_noise(case.image)[0].warnings == ()


def test_single_photons_after_a_bleach_correction_are_level_with_a_blur(rng):
    response = np.geomspace(1, 0.1, 8)[:, None, None]
    truth = 2 * microscope.scene("beads") * np.ones_like(response)
    case = microscope.Case(rng.poisson(truth * response) / response, truth, None, axes="TYX")
    result = nl.denoise(case.image, axes="TYX")
    assert microscope.gain_db(case, result) > microscope.best_blur_db(case) - 0.3


@pytest.mark.parametrize("colours", [[[0.3, 1], [1, 0.5]], [[1, 0.9], [0.15, 1]]])
@pytest.mark.parametrize("scene", ["molecules", "beads", "membranes-3d"])
def test_bright_spots_under_a_strong_mosaic_are_not_taken_for_noise(scene, colours, rng):
    photons = 400 * microscope.scene(scene)
    rows, columns = np.indices(photons.shape[-2:]) % 2
    case = microscope.camera(photons * np.array(colours)[rows, columns], rng)
    assert microscope.gain_db(case, nl.denoise(case.image, axes="ZYX"[-photons.ndim :])) > 0


@pytest.mark.filterwarnings("ignore::napari_nonlocal.NoiseWarning")
@pytest.mark.parametrize("order", [1, 3])
def test_enlarged_narrow_spots_are_not_taken_for_photons(order, rng):
    case = microscope.camera(400 * microscope.scene("molecules"), rng)
    image, truth = (ndi.zoom(one, 1.5, order=order) for one in (case.image, case.truth))
    assert gain_db(image, truth) > 3


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize(("scene", "photons"), [("clouds", 400), ("molecules", 0.3)])
def test_noise_that_a_scanner_smears_along_its_lines_is_removed(scene, photons, seed):
    case = microscope.expose(microscope.scene(scene), "pmt", photons, seed)
    image, truth = (ndi.convolve1d(one, [0.7, 0.3]) for one in (case.image, case.truth))
    assert gain_db(image, truth) > microscope.best_blur_db(microscope.Case(image, truth, None)) - 1


@pytest.mark.parametrize("seed", range(8))
def test_bright_counted_beads_are_not_taken_for_jpeg(seed):
    case = microscope.expose(microscope.scene("beads-3d"), "counts", 400, seed)
    assert nl.estimate_noise(case.image, axes="ZYX").gain == pytest.approx(1)
