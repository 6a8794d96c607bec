import dask.array as da
import numpy as np
import pytest
import tifffile
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage as ndi
from skimage.io import imread

import napari_nonlocal as nl
from napari_nonlocal.analysis.check import check_plan
from napari_nonlocal.analysis.check.probe import PROBE, draw_probe
from napari_nonlocal.analysis.check.windows import ImagePair
from napari_nonlocal.cli import main
from napari_nonlocal.cli.remedies import with_remedy
from napari_nonlocal.pipeline.image.source import Source
from napari_nonlocal.pipeline.planning import make_plan

CAMERA = nl.PoissonGaussian(2, 100, 2)
CELLS = nl.samples.cells(clean=True, size=256) - 100.0
CELLS /= CELLS.max()


def exposed(light, photons, seed=0):
    clean = 100 + 2 * photons * (light + 0.05)
    return np.rint(CAMERA.simulate(clean, seed)), clean


def kinds(image, result, **options):
    return {notice.kind for notice in nl.check(image, result, **options).notices}


FILTERS = {
    "auto": nl.denoise,
    "gentle": lambda image: nl.denoise(image, nl.Auto(0.5)),
    "nlm": lambda image: nl.denoise(image, nl.NLM()),
    "blur": lambda image: ndi.gaussian_filter(image, 2),
    "median": lambda image: ndi.median_filter(image, 3),
}


@pytest.mark.parametrize("photons", [5, 100])
@pytest.mark.parametrize("name", FILTERS)
def test_the_gain_is_estimated_within_one_and_a_half_db(name, photons):
    image, clean = exposed(CELLS, photons)
    result = FILTERS[name](image)
    true = 20 * np.log10(np.std(image - clean) / np.sqrt(np.mean((result - clean) ** 2)))
    assert nl.check(image, result).gain_db == pytest.approx(true, abs=1.5)


@pytest.mark.parametrize("photons", [3, 30, 300])
def test_the_default_and_the_truth_pass(photons):
    image, clean = exposed(CELLS, photons)
    for result in (nl.denoise(image), clean):
        found = nl.check(image, result)
        assert (found.ok, found.problems) == (True, [])
    np.testing.assert_allclose(found.residual, image - clean)


def true_gain(image, clean, result):
    return 10 * np.log10(np.mean((image - clean) ** 2) / np.mean((result - clean) ** 2))


@pytest.mark.parametrize("seed", range(3))
def test_photon_counts_on_black_are_no_lost_structure(seed):
    clean = 30 * np.maximum(CELLS - CELLS.min() - 0.02, 0)
    image = np.random.default_rng(seed).poisson(clean)
    for result in (clean, nl.denoise(image)):
        assert nl.check(image, result).problems == []
    assert "lost-structure" in kinds(image, ndi.gaussian_filter(image, 3, output=float))


@pytest.mark.parametrize("seed", range(3))
def test_the_gain_is_estimated_at_a_few_photons_in_a_smooth_scene(seed):
    rng = np.random.default_rng(seed)
    field = ndi.gaussian_filter(rng.normal(size=(256, 256)), 6)
    image = rng.poisson(clean := 0.7 * np.exp(0.6 * field / field.std()))
    result = nl.denoise(image)
    assert nl.check(image, result).gain_db == pytest.approx(
        true_gain(image, clean, result), abs=1.5
    )


def test_faint_spots_that_the_default_loses_count_as_error():
    rng = np.random.default_rng(0)
    clean = 0.3 + ndi.gaussian_filter(9.0 * (rng.random((256, 256)) < 0.004), 0.7)
    image = rng.poisson(clean)
    result = nl.denoise(image)
    assert nl.check(image, result).gain_db == pytest.approx(
        true_gain(image, clean, result), abs=1.5
    )


@pytest.mark.parametrize("seed", range(3))
def test_shot_noise_on_narrow_spots_counts_though_the_model_lacks_it(seed):
    rng = np.random.default_rng(seed)
    clean = 30 + ndi.gaussian_filter(900.0 * (rng.random((256, 256)) < 0.003), 0.7)
    image, noise = rng.poisson(clean), nl.Gaussian(30**0.5, adaptive=True)
    result = nl.denoise(image, noise=noise)
    found = nl.check(image, result, noise=noise)
    assert found.gain_db == pytest.approx(true_gain(image, clean, result), abs=1.5)


def test_weak_structure_that_was_kept_is_no_noise():
    rng = np.random.default_rng(0)
    texture = ndi.gaussian_filter(rng.normal(size=(128, 128)), 1.5)
    clean = 100 + 6 * texture / texture.std()
    assert "noise-left" not in kinds(rng.normal(clean, 10), clean, noise=nl.Gaussian(10))


@pytest.mark.parametrize(("model", "skew"), [(nl.PoissonGaussian(2), 2), (nl.Gaussian(3), 0)])
def test_the_probe_has_the_variance_of_the_noise_and_the_height_of_its_photons(model, skew):
    clean = np.full((256, 256), 4.0)
    source = Source.of(model.simulate(clean, 0))
    window = ImagePair(source, clean, whole := source.layout.whole, (model,)).read(whole)
    added = PROBE * draw_probe(window, clean, np.random.default_rng(1))
    assert added.var() == pytest.approx(PROBE**2 * model.variance(4.0), rel=0.05)
    assert np.mean(added**3) / added.var() == pytest.approx(skew, abs=0.2)


def test_fibres_smeared_at_strength_two_fail():
    image, _ = exposed(CELLS, 20)
    assert "lost-structure" in kinds(image, nl.denoise(image, nl.Auto(2)))


@pytest.mark.parametrize("factor", [0.9, 1.1])
def test_changed_light_fails(factor):
    image, clean = exposed(CELLS, 10)
    assert "light" in kinds(image, 100 + factor * (clean - 100))


def test_less_than_a_photon_is_no_lost_spot():
    clean = ndi.gaussian_filter(3000.0 * (np.random.default_rng(0).random((192, 192)) < 0.001), 1.5)
    image = np.random.default_rng(1).poisson(clean)
    assert not nl.check(image, ndi.gaussian_filter(image, 0.26, output=float)).map.any()


def test_a_result_in_other_units_is_told_so():
    image, clean = exposed(CELLS, 30)
    found = nl.check(image, clean / clean.max(), noise=nl.PoissonGaussian(2, 100))
    assert found.notices[0].kind == "light"


def test_noise_left_in_fails():
    image, clean = exposed(CELLS, 30)
    found = nl.check(image, image)
    assert found.gain_db == pytest.approx(0, abs=0.2)
    assert [notice.kind for notice in found.notices] == ["noise-left"]
    assert "noise-left" in kinds(image, np.where(np.arange(256) < 128, image, clean))


def test_noise_left_only_in_a_bright_object_fails():
    inside = np.hypot(*np.mgrid[-64:64, -64:64]) < 24
    image, clean = exposed(ndi.gaussian_filter(1.0 * inside, 2) - 0.048, 300)
    assert "noise-left" in kinds(image, np.where(inside, image, clean))


def test_the_default_passes_on_real_correlated_noise(data_folder):
    image = imread(data_folder / "pairs/fmd/WideField_BPAE_G_1_noisy.png")
    assert nl.check(image, nl.denoise(image)).problems == []


def test_erased_spots_fail_but_a_repaired_hot_pixel_does_not():
    image, clean = exposed(CELLS, 100)
    spots = np.zeros(image.shape)
    spots[40, 50] = spots[200, 130] = 1500
    assert kinds(image + spots, clean, noise=CAMERA) == set()
    assert "lost-spots" in kinds(image + ndi.gaussian_filter(spots, 1), clean, noise=CAMERA)


@pytest.mark.parametrize(
    ("axes", "kind"),
    [("TYX", "lost-along-time"), (None, "lost-along-time"), ("ZYX", "lost-along-depth")],
)
def test_faint_structure_that_persists_along_an_axis_fails(axes, kind):
    rng = np.random.default_rng(0)
    image = rng.normal(rng.normal(100, 2, (32, 32)), 10, (200, 32, 32))
    assert kind in kinds(image, np.full(image.shape, 100.0), axes=axes, noise=nl.Gaussian(10))


def test_the_channel_at_fault_is_named():
    image, clean = exposed(np.stack([CELLS[:128]] * 2), 300)
    clean[1] = ndi.gaussian_filter(clean[1], 3)
    problems = nl.check(image, clean, axes="CYX").problems
    assert problems
    assert all(problem.startswith("Channel 1: ") for problem in problems)


def test_uneven_noise_is_no_structure():
    image = np.random.default_rng(0).normal(100, np.repeat([5, 20], 128), (128, 256))
    assert nl.check(image, np.full(image.shape, 100.0), noise=nl.Gaussian(10, adaptive=True)).ok


def test_missing_pixels_and_lazy_arrays():
    image, _ = exposed(CELLS, 30)
    image[:40], image[100, ::7] = np.nan, np.inf
    result = nl.denoise(image)
    eager, lazy = nl.check(image, result), nl.check(da.from_array(image, 100), result)
    assert eager.ok
    np.testing.assert_array_equal(lazy.map.compute(), eager.map)
    assert lazy.gain_db == pytest.approx(eager.gain_db)
    np.testing.assert_array_equal(lazy.residual.compute(), eager.residual)


def test_a_clean_image_passes_only_unchanged():
    found = nl.check(CELLS, CELLS, noise=nl.estimate_noise(np.ones((64, 64))))
    assert (found.ok, found.gain_db) == (True, 0)
    steps = np.kron(np.eye(4), np.ones((32, 32)))
    assert not nl.check(steps, ndi.gaussian_filter(steps, 2)).ok


@given(st.lists(st.integers(1, 20), min_size=1, max_size=4), st.data())
def test_any_small_shape_gets_a_verdict(shape, data):
    axes = "".join(data.draw(st.permutations("X" + "YTZ"[: len(shape) - 1])))
    image = np.random.default_rng(0).normal(100, 5, shape)
    found = nl.check(image, np.full(shape, 100.0), axes=axes, noise=nl.Gaussian(5))
    assert not np.isnan(found.gain_db)
    assert found.map.shape == image.shape
    assert not {notice.kind for notice in found.notices} & {"lost-spots", "light", "noise-left"}


@given(st.floats(0.05, 500), st.sampled_from([0, 0.4]), st.integers(0, 99))
@settings(max_examples=15)
def test_a_residual_of_pure_noise_leaves_the_map_empty(photons, correlation, seed):
    model = nl.PoissonGaussian(2, 100, 1, correlation=correlation)
    clean = 100 + 2 * photons * CELLS[64:160, 64:160]
    assert not nl.check(model.simulate(clean, seed), clean, noise=model).map.any()


def test_a_repair_that_was_asked_for_is_no_loss():
    image, _ = exposed(CELLS, 30)
    image[5::20, 5::20] = 5000
    plan = make_plan(Source.of(image), nl.Auto(), CAMERA, hot_pixels=True)
    found = check_plan(plan, plan.tile_map.result())
    assert found.ok
    assert found.gain_db > 8
    assert found.residual.max() > 4000


@pytest.mark.parametrize(("radius", "axes"), [(0, "TYX"), ("auto", None)])
def test_the_gain_of_a_movie_is_estimated_however_it_was_denoised(radius, axes):
    movie, clean = exposed(np.stack([CELLS[64:160, 64:160]] * 24), 20)
    result = nl.denoise(movie, axes="TYX", time_radius=radius)
    true = true_gain(movie, clean, result)
    assert nl.check(movie, result, axes=axes).gain_db == pytest.approx(true, abs=1.5)


def test_erased_dots_fail_and_count_as_error():
    rng = np.random.default_rng(1)
    dots = rng.random((192, 192)) < 0.015
    image, flat = rng.normal(50 + 24.0 * dots, 2), np.full(dots.shape, 50.4)
    for noise in ("auto", nl.Gaussian(float(image.std()))):
        found = nl.check(image, flat, noise=noise)
        assert "lost-pixels" in {notice.kind for notice in found.notices}
        assert found.gain_db == pytest.approx(true_gain(image, 50 + 24.0 * dots, flat), abs=2)
        assert (found.map[dots] > 0).mean() > 0.9 > 0.01 > (found.map[~dots] > 0).mean()


@pytest.mark.parametrize("draw", ["exponential", "laplace", "gumbel"])
def test_noise_with_long_tails_holds_no_dots(draw):
    image = 100 + 5 * getattr(np.random.default_rng(0), draw)(size=(256, 256))
    assert "lost-pixels" not in kinds(image, np.full(image.shape, image.mean()))


@pytest.mark.parametrize("columns", [1, 128, 256])
def test_missing_pixels_that_the_image_has_not_fail(columns):
    image, clean = exposed(CELLS, 30)
    clean[:, :columns] = np.nan
    found = nl.check(image, clean)
    assert found.notices[0].kind == "missing"
    assert found.map[:, :columns].all()


def test_islands_in_a_smooth_glow_fail_but_true_edges_do_not():
    rng = np.random.default_rng(0)
    glow = ndi.gaussian_filter(rng.normal(size=(192, 192)), 8)
    image = rng.normal(100 + 8 * glow / glow.std(), 10)
    found = nl.check(image, result := nl.denoise(image, nl.SNL()))
    assert "sharp edges" in " ".join(found.problems)
    steps = np.abs(ndi.laplace(result))
    assert steps[found.map > 0].mean() > 3 * steps.mean()
    assert nl.check(rng.normal(shapes := 100.0 + 10 * (glow > 0), 10), shapes).ok


def test_a_spot_that_was_made_up_is_told_from_one_that_was_lost():
    image, clean = exposed(CELLS, 30)
    spot = np.zeros(image.shape)
    spot[30, 200] = 1200
    spot = ndi.gaussian_filter(spot, 2)
    made_up = nl.check(image, clean + spot)
    assert "false-structure" in {notice.kind for notice in made_up.notices}
    assert np.unravel_index(made_up.map.argmax(), image.shape) == pytest.approx((30, 200), abs=2)
    assert "false-structure" not in kinds(image + spot, clean)


def test_the_noise_model_is_blamed_only_when_it_is_wrong():
    image, clean = exposed(CELLS, 100)
    wrong = nl.PoissonGaussian(18, 100, 6)
    found = nl.check(image, nl.denoise(image, nl.NLM(), noise=wrong), noise=wrong)
    assert found.notices[0].kind == "noise-misfit"
    for result in (image, ndi.gaussian_filter(image, 4), 0.8 * clean, nl.denoise(image, nl.SNL())):
        notices = nl.check(image, result, noise=CAMERA).notices
        assert notices
        assert "noise model" not in " ".join(with_remedy(one) for one in notices)
        assert "--noise" not in " ".join(with_remedy(one) for one in notices)


@pytest.mark.parametrize("photons", [5, 100])
def test_the_range_holds_the_truth_and_the_blur_is_the_best_one(photons):
    image, clean = exposed(CELLS, photons)
    found = nl.check(image, result := nl.denoise(image))
    assert found.gain_range_db[0] < true_gain(image, clean, result) < found.gain_range_db[1]
    blurs = (ndi.gaussian_filter(image, width) for width in np.geomspace(0.4, 6, 20))
    best = max(true_gain(image, clean, blur) for blur in blurs)
    assert found.blur_gain_db == pytest.approx(best, abs=0.7)


def test_another_shape_is_refused():
    with pytest.raises(ValueError, match="result has shape"):
        nl.check(CELLS, CELLS[1:])


def test_frames_alone_fail_on_a_real_calcium_movie(data_folder):
    movie = tifffile.imread(data_folder / "volumes/timelapse/calcium_imaging.tif")
    blurred = ndi.gaussian_filter(movie, (0, 0.5, 0.5), output=float)
    assert "lost-along-time" in kinds(movie, blurred, axes="TYX")


@pytest.mark.parametrize(("width", "code", "words"), [(0, 0, "OK"), (4, 3, "smoothed away")])
def test_the_command(tmp_path, width, code, words):
    image, _ = exposed(CELLS, 100)
    tifffile.imwrite(tmp_path / "a.tif", image)
    tifffile.imwrite(tmp_path / "b.tif", ndi.gaussian_filter(nl.denoise(image), width))
    run = CliRunner().invoke(main, ["check", str(tmp_path / "a.tif"), str(tmp_path / "b.tif")])
    assert run.exit_code == code, run.output
    assert words in run.output
    assert "Estimated gain" in run.output
