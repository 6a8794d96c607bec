"""A quick part of `benchmarks/robustness.py`, and small images on which `Auto` once failed."""

from dataclasses import replace

import microscope
import numpy as np
import pytest
import robustness
from scenes import noisy, rmse, shapes
from scipy import ndimage as ndi

import napari_nonlocal as nl
from napari_nonlocal import samples

pytestmark = pytest.mark.filterwarnings("ignore::napari_nonlocal.NoiseWarning")

UNIT, ADAPTIVE = nl.Gaussian(1), nl.Gaussian(1, adaptive=True)


@pytest.mark.parametrize(("scene", "photons"), [("cells", 5), ("beads", 100)])
@pytest.mark.parametrize("kind", microscope.KINDS)
def test_every_kind_beats_a_blur_and_keeps_its_light(kind, scene, photons):
    case = microscope.expose(microscope.scene(scene), kind, photons)
    assert not robustness.score(case).faults


@pytest.mark.parametrize("scene", ["cells", "nuclei-3d"])
@pytest.mark.parametrize("kind", ["counts", "emccd", "pmt"])
def test_so_does_light_under_one_photon(kind, scene):
    case = microscope.expose(microscope.scene(scene), kind, 0.8)
    assert not robustness.score(case).faults


@pytest.mark.parametrize("scene", ["cells", "molecules"])
@pytest.mark.parametrize("kind", ["camera", "counts", "delta-f", "registered", "bayer"])
def test_and_a_fifth_of_a_photon(kind, scene):
    case = microscope.expose(microscope.scene(scene, 192), kind, 0.2)
    assert not robustness.score(case).faults


@pytest.mark.parametrize(("kind", "scene"), [("emccd", "molecules"), ("scmos", "beads")])
def test_lone_bright_pixels_do_not_become_spots(kind, scene):
    case = microscope.expose(microscope.scene(scene), kind, 0.2)
    assert np.abs(nl.denoise(case.image) - case.truth).max() < 2 * case.image.std()


def test_runs_of_zero_counts_in_delta_f_are_not_kept_as_black_specks():
    case = microscope.expose(microscope.scene("beads"), "delta-f", 5)
    model = nl.PoissonGaussian(0.88, -0.6, adaptive=True, knee=0.2)
    assert case.image.min() == -1
    assert nl.denoise(case.image, noise=model).min() > -0.5


def test_data_that_are_centred_on_zero_keep_their_light():
    case = microscope.expose(microscope.scene("beads"), "mosaic", 1)
    result = nl.denoise(case.image, noise=nl.PoissonGaussian(2, -20, adaptive=True))
    assert abs(microscope.light_error(case, result)) < 0.03


def test_the_best_blur_is_that_of_a_plain_search():
    case = microscope.expose(microscope.scene("cells", 64), "camera", 10)
    blurs = (ndi.gaussian_filter(case.image, width) for width in microscope.BLUR_WIDTHS)
    best = max(microscope.gain_db(case, blur) for blur in blurs)
    assert microscope.best_blur_db(case) == pytest.approx(best, abs=0.01)


@pytest.mark.parametrize("scene", ["beads", "membranes-3d"])
@pytest.mark.parametrize(
    "model",
    [nl.PoissonGaussian(0.3), nl.PoissonGaussian(3), nl.PoissonGaussian(1, 0.3), nl.Gaussian(0.5)],
    ids=repr,
)
def test_a_wrong_model_does_not_change_the_light(scene, model):
    case = microscope.expose(microscope.scene(scene, 96), "counts", 3)
    result = nl.denoise(case.image, noise=model, axes=case.axes)
    assert abs(microscope.light_error(case, result)) < 0.03


def test_counts_on_black_stay_at_zero_or_above():
    case = microscope.expose(microscope.scene("beads"), "counts", 20)
    assert nl.denoise(case.image, noise=case.model).min() >= 0


def test_photon_counts_on_black_keep_their_light():
    light = (samples.tissue(clean=True, size=96, planes=16)[1].astype(float) - 102).clip(0)
    image = np.random.default_rng(0).poisson(2 * light / light.max()).astype(np.uint8)
    assert nl.denoise(image, axes="ZYX").sum() == pytest.approx(image.sum(), rel=0.03)


def test_dim_emccd_keeps_its_mean():
    light = samples.cells(clean=True, size=384)[:256, :256] - 102.0
    photons = 0.02 + 0.3 * light.clip(0) / np.percentile(light, 99.9)
    case = microscope.emccd(photons, np.random.default_rng(0))
    assert abs(microscope.light_error(case, nl.denoise(case.image))) < 0.03


@pytest.mark.parametrize("neighbours", [0, 1, 4])
@pytest.mark.parametrize(
    ("width", "depth"),
    [(0.55, None), (0.7, None), (1, None), (2, None), (4, None), (0.55, 0.55), (1, 2)],
)
def test_spots_at_seven_sigma_keep_their_flux(width, depth, neighbours):
    count = 64 if width < 2 else 25
    kept = microscope.flux_kept(7, width, neighbours, depth, noise=microscope.COUNTER, count=count)
    assert kept == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("width", "peak", "partner"), [(0.6, 7, 0), (0.7, 6, 0), (1.0, 5, 5)])
def test_narrow_and_close_spots_keep_their_flux(width, peak, partner):
    rng = np.random.default_rng(0)
    places = np.mgrid[16:320:32, 16:320:32].reshape(2, -1).T + rng.uniform(-0.5, 0.5, (100, 2))
    places = np.r_[places, places + np.array([0, partner])] if partner else places
    spots = microscope.gaussian_spots((320, 320), places, width)
    image, near = rng.poisson(100 + 10 * peak * spots), spots > 0.02
    result = nl.denoise(image, noise=microscope.COUNTER)
    assert (result - 100)[near].sum() == pytest.approx((image - 100)[near].sum(), rel=0.1)


@pytest.mark.parametrize("shape", [(384, 384), (16, 96, 96)])
@pytest.mark.parametrize(("kind", "photons"), [("camera", 20), ("emccd", 0.5), ("ratio", 3)])
def test_pure_noise_grows_no_spots(kind, photons, shape):
    case = microscope.expose(np.ones(shape), kind, photons)
    result = nl.denoise(case.image, noise=replace(case.model, adaptive=True), axes=case.axes)
    assert np.abs(result - case.truth).max() < case.image.std()


@pytest.mark.parametrize(("shape", "pixels_each"), [((128, 128), 100), ((16, 48, 48), 600)])
@pytest.mark.parametrize(("photons", "ground"), [(300, 0), (5000, 10)])
def test_very_bright_narrow_spots_are_not_made_worse(shape, pixels_each, photons, ground):
    rng = np.random.default_rng(0)
    places = rng.uniform(0, shape, (np.prod(shape) // pixels_each, len(shape)))
    case = microscope.camera(ground + photons * microscope.gaussian_spots(shape, places, 0.55), rng)
    result = nl.denoise(case.image, noise=case.model, axes="ZYX"[-len(shape) :])
    assert microscope.gain_db(case, result) > 0


def test_a_faint_filament_is_not_broken_into_spots():
    rows = np.arange(256)[:, None] % 32 - 16 + 6 * np.sin(np.arange(256) / 20)
    clean = 3 * np.exp(-0.5 * rows**2)
    errors = nl.denoise(noisy(clean, 1), noise=UNIT) - clean
    assert ndi.label(errors > 1.5)[1] <= 2  # One in a thousand pixels of its length.


def test_uneven_gain_beats_a_blur():
    image = 100 + np.random.default_rng(0).normal(0, np.repeat([5, 20], 128), (128, 256))
    assert nl.denoise(image)[:, 136:].std() < 5


def test_bleach_corrected_movie_beats_a_blur():
    fade = np.geomspace(1, 0.25, 12)[:, None, None]
    clean = samples.cells(clean=True, size=128) - 100
    movie = np.random.default_rng(0).poisson(clean * fade) / fade
    last = nl.denoise(movie, axes="TYX")[-1]
    assert rmse(last, clean) < rmse(ndi.gaussian_filter(movie[-1], 1), clean)


def test_unnamed_channels_beat_a_blur():
    clean, rng = samples.cells(clean=True, size=128) - 100, np.random.default_rng(0)
    image = np.stack([rng.poisson(clean), 8 * rng.poisson(clean / 8)])
    image = image + rng.normal(0, [[[3]], [[10]]], image.shape)
    for before, after in zip(image, nl.denoise(image), strict=True):
        assert rmse(after, clean) < rmse(before, clean) / 2


def test_only_an_adaptive_model_is_raised():
    image = noisy(np.zeros((96, 96)), 4)
    assert nl.denoise(image, noise=UNIT).std() > 3
    assert nl.denoise(image, noise=ADAPTIVE).std() < 0.3


def _hot_pixel(rows, columns):
    return shapes(rows.shape, contrast=6) + 200 * ((rows == 60) & (columns == 70))


def _colour_mosaic(rows, columns):
    return shapes(rows.shape, 600) * np.array([[0.8, 1], [1, 0.6]])[rows % 2, columns % 2]


def _fringes(rows, columns):
    return shapes(rows.shape) * (1 + 0.7 * np.cos(1.3 * rows + 1.9 * columns))


def _narrow_spots(rows, columns):
    places = np.random.default_rng(1).uniform(0, len(rows), (150, 2))
    return 20 * microscope.gaussian_spots(rows.shape, places, 0.6)


def _texture(rows, columns):
    return 20 * ndi.gaussian_filter(np.random.default_rng(1).normal(size=rows.shape), 0.8)


@pytest.mark.parametrize("scene", [_hot_pixel, _colour_mosaic, _fringes, _narrow_spots, _texture])
def test_fine_structure_is_not_taken_for_more_noise(scene):
    clean = scene(*np.indices((128, 128)))
    stated, followed = (rmse(nl.denoise(noisy(clean, 1), noise=n), clean) for n in (UNIT, ADAPTIVE))
    assert followed < 1.06 * stated


@pytest.mark.parametrize(
    ("shape", "region"),
    [((1000, 64), np.s_[480:520, :]), ((64, 1000), np.s_[:, 495:501]),
     ((140, 24, 24), np.s_[68:73, :, :]), ((8, 24, 400), np.s_[:, :, 195:205])],
    ids=["Y", "X", "Z", "X-in-3D"],
)  # fmt: skip
def test_a_region_needs_no_more_than_the_reach(shape, region):
    """Faint counts with spots and uneven gain, so that every step has work to do."""
    rng = np.random.default_rng(0)
    spots = microscope.gaussian_spots(shape, rng.uniform(0, shape, (150, len(shape))), 1.2)
    gain = 2.5 ** shapes(shape, 1, 0)
    image = gain * rng.poisson(0.3 + 4 * spots)
    model = nl.PoissonGaussian(1, adaptive=True)
    recipe = nl.Recipe((nl.Auto(),), (model,), "ZYX"[-len(shape) :])
    np.testing.assert_allclose(
        recipe.apply(image, region=region), recipe.apply(image)[region], atol=1e-4
    )
