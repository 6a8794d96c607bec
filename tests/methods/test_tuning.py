"""`tune=True`: settings chosen from the noisy image alone."""

import dataclasses
import threading

import dask.array as da
import microscope
import numpy as np
import pytest
from paper_experiments.images import three_shapes
from phantoms import two_phases
from scenes import noisy, rmse, shapes
from scipy.ndimage import gaussian_filter

import napari_nonlocal as nl
from napari_nonlocal.methods import METHODS
from napari_nonlocal.methods.block import Block, Geometry
from napari_nonlocal.methods.tuning.risk import risk_estimator

TUNED = [nl.NLM(), nl.SNL(), nl.TNL(), nl.TNL(transform="wavelet")]
CELLS, CLEAN_CELLS = nl.samples.cells(size=160), nl.samples.cells(size=160, clean=True)
each_method = pytest.mark.parametrize("method", TUNED, ids=["nlm", "snl", "tnl", "wavelet"])


def lead(result, image, clean, axes=None):
    """In dB over the Gaussian blur that is best on the truth."""
    blurs = (gaussian_filter(1.0 * image, w, axes=axes) for w in np.geomspace(0.4, 8, 20))
    return 20 * np.log10(min(rmse(blur, clean) for blur in blurs) / rmse(result, clean))


@pytest.fixture
def blur_method():
    @dataclasses.dataclass(frozen=True)
    class Blur(nl.Method):
        name = "test-blur"
        width: float = nl.setting(1.0, "float", "Width", "The standard deviation.")

        def candidates(self, channel):
            return [{"width": (0.5, 1, 2, 4, 8)}]

        def reach(self, geometry, has_labels=False):
            return geometry.radii(2 * round(4 * self.width) + 1)

        def filter(self, block):
            return gaussian_filter(block.values[block.frame, 0], self.width)[None][block.core]

    yield Blur
    del METHODS[Blur.name]


@pytest.mark.parametrize("correlation", [0, 0.5])
def test_the_risk_is_the_true_error_plus_the_noise(blur_method, correlation):
    model, clean = nl.Gaussian(1, correlation=correlation), shapes((384, 384), contrast=6)
    image = model.simulate(clean, np.random.default_rng(0)).astype(np.float32)[None, None]
    geometry = Geometry(image.shape[1:], autocorrelation=model.autocorrelation())
    block = Block(image, geometry, 0, tuple(slice(0, n) for n in geometry.shape))
    estimate = risk_estimator(block, np.ones(geometry.shape, bool), workers=1)
    for method in (blur_method(1), blur_method(4), nl.NLM(0.8, 5, 9, shrinkage_size=5)):
        error = np.mean((method.filter(block)[0] - clean) ** 2)
        risk = (estimate(method).total - np.sum((image - clean) ** 2)) / clean.size
        assert risk == pytest.approx(error, abs=0.015)


@pytest.mark.parametrize(("grain", "width"), [(1.5, 1), (4, 2), (20, 8)])
def test_a_users_method_gets_the_best_of_its_candidates(blur_method, grain, width):
    clean = gaussian_filter(np.random.default_rng(1).normal(size=(256, 256)), grain)
    clean *= 14 / clean.std() / (1 + 3 * (grain > 10))
    image = noisy(clean)
    errors = {w: rmse(gaussian_filter(image, w), clean) for w in (0.5, 1, 2, 4, 8)}
    recipe = nl.plan(image, blur_method(), noise=nl.Gaussian(10), tune=True)
    assert recipe.method.width == min(errors, key=errors.get) == width
    assert nl.plan(image, blur_method(1.0), tune=True).method.width == 1


@each_method
def test_it_beats_the_best_blur_and_keeps_the_intensity(method):
    result = nl.denoise(CELLS, method, tune=True)
    assert lead(result, CELLS, CLEAN_CELLS) > 0.3
    assert rmse(result, CLEAN_CELLS) < rmse(nl.denoise(CELLS, method), CLEAN_CELLS)
    assert abs(result.mean() - CELLS.mean()) < 0.005 * (CELLS.mean() - CLEAN_CELLS.min())


@pytest.mark.parametrize(
    "model",
    [
        nl.Gaussian(20, correlation=0.5),
        nl.Gaussian(np.tile(np.linspace(8, 32, 128), (128, 1))),
        nl.PoissonGaussian(60),
        nl.Rician(25),
        nl.Speckle(2),
    ],
    ids=["correlated", "map", "counts", "rician", "speckle"],
)
@pytest.mark.parametrize("keep_intensity", [None, False])
def test_every_noise_model(model, keep_intensity):
    clean = 30 + 150.0 * gaussian_filter(1.0 * two_phases((128, 128)), 1)
    image = model.simulate(clean, np.random.default_rng(0))
    result = nl.denoise(image, nl.NLM(), noise=model, tune=True, keep_intensity=keep_intensity)
    assert lead(result, image, clean) > 0.3


def test_bright_sharp_spots_do_not_lose_to_a_light_blur():
    case = microscope.expose(microscope.scene("beads", 192), "counts", 300)
    assert lead(nl.denoise(case.image, nl.NLM(), tune=True), case.image, case.truth) > 0


def test_the_window_follows_the_structure_along_z():
    plane = shapes((48, 48), contrast=30)
    alike, unlike = np.stack([plane] * 12), np.stack([np.rot90(plane, z) for z in range(12)])
    ratios = [
        nl.plan(noisy(one), nl.NLM(), axes="ZYX", tune=True).method.axial_ratio
        for one in (unlike, alike)
    ]
    assert ratios[0] < 1 < ratios[1]


def test_neighbouring_frames_help():
    clean = np.stack([shapes((64, 64), contrast=30)] * 5)
    alone, together = (
        nl.denoise(noisy(clean), nl.NLM(), axes="TYX", time_radius=r, tune=True) for r in (0, 2)
    )
    assert rmse(together, clean) < 0.9 * rmse(alone, clean)


def test_what_is_given_stays_even_at_its_default():
    given = {"patch_size": 5, "center_weight": "bounded-james-stein", "prefilter_sigma": 0}
    method = nl.plan(CELLS, nl.NLM(0.9, **given), tune=True).method
    assert {name: getattr(method, name) for name in ("h", *given)} == {"h": 0.9, **given}
    assert method.window_sigma > 0


@each_method
def test_the_recipe_replays_and_tiles_agree(method):
    recipe = nl.plan(CELLS, method, tune=True)
    stored, whole = nl.Recipe.from_json(recipe.to_json()), nl.denoise(CELLS, method, tune=True)
    assert stored == recipe
    assert (recipe.to_dict()["format_version"], recipe.tune, recipe.keep_intensity) == (3, 1, 1)
    np.testing.assert_array_equal(stored.apply(CELLS), whole)
    assert nl.plan(CELLS[:64], stored.method, tune=True).method == recipe.method
    lazy = nl.denoise(da.from_array(CELLS, chunks=(70, 90)), method, tune=True)
    np.testing.assert_allclose(lazy.compute(), whole, atol=0.01)


@pytest.mark.parametrize("weight", ["exponential", "cauchy"])
@pytest.mark.parametrize("window", [3, 8])
def test_regions_agree_where_boundaries_count(window, weight):
    image = noisy(30.0 * two_phases((150, 170)))
    method = nl.SNL(4, 1, weight=weight, window_sigma=window, prefilter_sigma=3, boundaries="edges")
    recipe, region = nl.plan(image, method), np.s_[60:80, 90:120]
    np.testing.assert_allclose(
        recipe.apply(image, region=region), recipe.apply(image)[region], atol=1e-3
    )


def test_untuned_recipes_keep_their_format():
    stored = nl.plan(CELLS, nl.SNL(), noise=nl.Gaussian(5)).to_dict()
    assert stored["format_version"] == 1
    assert not {"window_sigma", "boundaries"} & stored["methods"][0].keys()
    assert not nl.plan(CELLS, tune=True).tune


def test_only_samples_of_a_huge_image_are_read():
    read = []

    def counts(block):
        read.append(block.size)
        return np.random.default_rng(0).poisson(20, block.shape)

    huge = da.zeros((2000, 2048, 2048), chunks=(1, 512, 512)).map_blocks(counts, dtype=int)
    assert nl.plan(huge, nl.NLM(), noise=nl.PoissonGaussian(1), tune=True).method.window_sigma > 4
    assert sum(read) < 0.01 * huge.size


def test_a_small_specimen_in_a_wide_field_is_not_tuned_away():
    clean = np.zeros((1024, 1024))
    clean[700:760, 100:160] = 600 * gaussian_filter(noisy(np.zeros((60, 60)), 1), 1) + 200
    image = noisy(clean)
    result = nl.denoise(image, nl.NLM(), noise=nl.Gaussian(10), tune=True)
    assert rmse(result[clean != 0], clean[clean != 0]) < 10.5


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (3, 3), (5, 300)])
@each_method
def test_tiny_images(method, shape):
    image = noisy(np.full(shape, 100.0))
    result = nl.denoise(image, method, noise=nl.Gaussian(10), tune=True)
    assert rmse(result, 100) <= rmse(image, 100) + 1e-3


def test_holes_take_no_part():
    image = CELLS.astype(float)
    image[:, :60] = np.nan
    result = nl.denoise(image, nl.SNL(), tune=True)
    assert np.isnan(result[:, :60]).all()
    assert lead(result[:, 60:], CELLS[:, 60:], CLEAN_CELLS[:, 60:]) > 0.3
    assert np.isnan(nl.denoise(image[:, :60], nl.NLM(), noise=nl.Gaussian(1), tune=True)).all()


def test_progress_stays_on_the_calling_thread():
    threads = set()
    nl.plan(
        CELLS,
        nl.TNL(),
        tune=True,
        workers=2,
        progress=lambda *_: threads.add(threading.get_ident()),
    )
    assert threads == {threading.get_ident()}


# SNL


@pytest.mark.parametrize("sigma", [10, 30, 50])
def test_snl_is_level_with_the_papers_filter_on_flat_shapes(sigma):
    clean = three_shapes()
    image = noisy(clean, sigma)
    tuned, by_hand = (
        nl.denoise(image, nl.SNL(), tune=True),
        nl.denoise(image, nl.SNL(weight="cauchy")),
    )
    assert 20 * np.log10(rmse(by_hand, clean) / rmse(tuned, clean)) > -0.5


@pytest.mark.parametrize("has_labels", [False, True])
def test_shapes_keep_their_edges_and_a_glow_beside_them_gets_no_step(has_labels):
    y, x = np.indices((256, 256))
    glow = 60 + 130 * np.exp(-((y - 128) ** 2 + (x - 128) ** 2) / (2 * 45**2))
    clean = np.hstack([three_shapes(), glow])
    image, left, right = noisy(clean, 25), np.s_[:, :250], np.s_[:, 262:]
    labels = nl.segment(image) if has_labels else None
    tuned, papers = (
        nl.denoise(image, method, labels=labels, tune=tune)
        for method, tune in ((nl.SNL(), True), (nl.SNL(weight="cauchy"), False))
    )
    steps = [np.percentile(np.abs(np.diff((one - clean)[right])), 99.9) for one in (tuned, papers)]
    assert steps[0] < 3 < 12 < steps[1]
    assert rmse(tuned[left], clean[left]) < 1.06 * rmse(papers[left], clean[left])


@pytest.mark.parametrize("seed", range(3))
def test_snl_is_not_behind_nlm_on_a_smooth_image(seed):
    clean = 100 + 400 * gaussian_filter(np.random.default_rng(seed).normal(size=(192, 192)), 5)
    image = noisy(clean, 20, seed=seed + 1)
    snl, nlm = (nl.denoise(image, method, tune=True) for method in (nl.SNL(), nl.NLM()))
    assert 20 * np.log10(rmse(snl, clean) / rmse(nlm, clean)) < 0.1


@pytest.mark.parametrize(
    "settings",
    [
        {"block_radius": 1},
        {"h": (2, 3)},
        {"h_scale": "pixel"},
        {"iterations": 2},
        {"boundaries": "all"},
    ],
    ids=str,
)
def test_snl_tunes_around_its_other_settings(settings):
    clean = 40.0 * two_phases((64, 64))
    assert rmse(nl.denoise(noisy(clean), nl.SNL(**settings), tune=True), clean) < 4


def test_a_recipe_asks_for_the_labels_that_it_was_made_with():
    labels = two_phases(CELLS.shape).astype(int)
    recipe = nl.Recipe.from_json(nl.plan(CELLS, nl.SNL(), labels=labels).to_json())
    with pytest.raises(ValueError, match="made with your own labels"):
        recipe.apply(CELLS)
    assert recipe.apply(CELLS, labels=labels).shape == CELLS.shape


# TNL with the user's guide


def two_channels():
    light = gaussian_filter(1.0 * (gaussian_filter(noisy(np.zeros((128, 128))), 3) > 0.4), 0.7)
    rng = np.random.default_rng(1)
    return 2 + 4 * light, rng.poisson(2 + 4 * light), rng.poisson(50 + 2000 * light)


@pytest.mark.parametrize("tune", [False, True])
def test_a_brighter_channel_guides_whatever_its_units(tune):
    clean, dim, bright = two_channels()
    own, *guided = (
        nl.denoise(dim, nl.TNL(), guide=guide, tune=tune)
        for guide in (None, bright, 1e-4 * bright + 3, -1.0 * bright)
    )
    assert rmse(guided[0], clean) < 0.75 * rmse(own, clean)
    for other in guided[1:]:
        assert rmse(other, guided[0]) < 0.2 * rmse(guided[0], clean)


def test_an_unrelated_guide_leaves_no_print_when_tuned():
    clean, dim, bright = two_channels()
    own, misled = (nl.denoise(dim, nl.TNL(), guide=g, tune=True) for g in (None, bright.T))
    assert rmse(misled, clean) < 1.05 * rmse(own, clean)


def test_a_guided_recipe_replays_and_asks_for_its_guide():
    _, dim, bright = two_channels()
    bright = np.where(np.indices(dim.shape)[0] < 20, np.nan, bright)
    recipe = nl.Recipe.from_json(nl.plan(dim, nl.TNL(), guide=bright).to_json())
    whole, region = nl.denoise(dim, nl.TNL(), guide=bright), np.s_[10:50, 60:90]
    assert np.isfinite(whole).all()
    np.testing.assert_allclose(
        recipe.apply(dim, guide=bright, region=region), whole[region], atol=1e-3
    )
    with pytest.raises(ValueError, match="made with your own guide"):
        recipe.apply(dim)


@pytest.mark.parametrize(
    ("method", "guide", "message"),
    [
        (nl.NLM(), CELLS, "NLM uses none"),
        (nl.TNL(), CELLS[:50], "guide"),
        (nl.TNL(), np.full(CELLS.shape, np.nan), "no finite value"),
    ],
)
def test_a_bad_guide_is_named(method, guide, message):
    with pytest.raises(ValueError, match=message):
        nl.denoise(CELLS, method, guide=guide)
