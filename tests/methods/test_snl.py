import naive_guided as naive
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from phantoms import rings, two_phases
from scenes import noisy, rmse, shapes

import napari_nonlocal as nl

SIGMA = 10.0
FIXED = {"patch_size": 3, "search_size": 5, "center_weight": "one"}


def run(image, labels, *, noise=None, spacing=None, **settings):
    method, axes = nl.SNL(**FIXED | settings), "ZYX"[-image.ndim :]
    noise = noise or nl.Gaussian(SIGMA)
    return nl.denoise(image, method, noise=noise, labels=labels, axes=axes, spacing=spacing)


def assert_equal(result, expected):
    np.testing.assert_allclose(result, expected, atol=0.005 * SIGMA, rtol=0)


def scene(shape):
    """An image, and labels with large phases, a scattered one and a single pixel."""
    labels = two_phases(shape).astype(int)
    labels[np.random.default_rng(1).random(shape) < 0.04] = 2
    labels.flat[7] = 3
    return noisy(shapes(shape, contrast=25)), labels


def growing(first, last, ndim):
    return [(radius,) * ndim for radius in range(first, last + 1)]


@pytest.mark.parametrize("shape", [(21, 26), (8, 9, 11)])
@pytest.mark.parametrize("fewest", [0, 12, 40])
@pytest.mark.parametrize("center", ["one", "max"])
def test_adaptive_window_equals_naive(shape, fewest, center):
    image, labels = scene(shape)
    patches, windows = naive.Patches(image, (1,) * len(shape)), growing(2, 7, len(shape))
    own = {"one": 1.0, "max": "max"}[center]
    expected = naive.snl(image, labels, 1.2 * SIGMA, patches, windows, fewest, center=own)
    settings = {"min_neighbors": fewest, "max_search_size": 15, "center_weight": center}
    assert_equal(run(image, labels, h=1.2, **settings), expected)


@given(st.tuples(st.integers(1, 12), st.integers(1, 14)), st.integers(1, 30), st.integers(0, 20))
def test_any_labels_on_any_small_image_equal_naive(shape, count, fewest):
    image = noisy(shapes(shape))
    labels = np.random.default_rng(count).integers(count, size=shape)
    patches = naive.Patches(image, tuple(int(n > 1) for n in shape))
    expected = naive.snl(image, labels, 2 * SIGMA, patches, growing(2, 14, 2), fewest)
    # Such labels are neither small nor distinct as float32.
    assert_equal(run(image, labels - 2**40, h=2, min_neighbors=fewest), expected)


def test_window_grows_more_slowly_along_a_coarse_axis():
    image, labels = scene((7, 14, 15))
    windows = [(1 + int(k / 2 + 0.5), 2 + k, 2 + k) for k in range(7)]
    expected = naive.snl(image, labels, SIGMA, naive.Patches(image, (1, 1, 1)), windows, 20)
    assert_equal(run(image, labels, h=1, min_neighbors=20, spacing=(2, 1, 1)), expected)


def test_a_scattered_phase_is_averaged_as_a_whole():
    image, labels = np.zeros((60, 60)), np.zeros((60, 60), int)
    image[3, 4], image[55, 50] = 10, 30
    labels[image > 0] = 1
    assert run(image, labels, h=1e4)[labels == 1] == pytest.approx([20, 20], abs=0.01)


@pytest.mark.parametrize("center", ["one", "stein"])
def test_each_phase_has_its_own_h_and_weight_function(center):
    image, labels = scene((18, 23))
    h, weight = np.where(labels == 0, 0.8, 1.5), np.where(labels == 0, "exponential", "cauchy")
    own = np.where(labels == 0, np.exp(-(0.8**-2)), 1 / (1 + 1.5**-2)) if center == "stein" else 1
    patches = naive.Patches(image, (1, 1))
    expected = naive.snl(image, labels, h * SIGMA, patches, growing(2, 23, 2), 32, weight, own)
    settings = {"h": (0.8, 1.5), "weight": ("exponential", "cauchy"), "center_weight": center}
    assert_equal(run(image, labels, **settings), expected)


def test_h_follows_the_spread_of_each_phase():
    labels = np.where(two_phases((24, 30)), 70_000, -3)
    image = noisy(50.0 * (labels > 0), np.where(labels > 0, 25, 5))
    scale = np.where(labels > 0, image[labels > 0].std(ddof=1), image[labels < 0].std(ddof=1))
    expected = naive.snl(image, labels, scale, naive.Patches(image, (1, 1)), [(2, 2)])
    assert_equal(run(image, labels, h_scale="phase", min_neighbors=0), expected)


@pytest.mark.parametrize(("shape", "radius"), [((22, 27), 7), ((8, 9, 10), 3)])
def test_h_follows_the_residuals_around_each_pixel(shape, radius):
    _, labels = scene(shape)
    image, ndim = noisy(shapes(shape, contrast=10), np.linspace(4, 25, shape[-1])), len(shape)
    scale = 0.5**0.5 * naive.local_sigmas(image, (radius,) * ndim)
    windows = growing(2, 5, ndim)
    expected = naive.snl(image, labels, scale, naive.Patches(image, (1,) * ndim), windows, 32)
    assert_equal(run(image, labels, h_scale="pixel", max_search_size=11), expected)


def test_h_per_pixel_removes_uneven_noise_better():
    clean = 100.0 * two_phases((96, 96))
    image = noisy(clean, np.linspace(3, 30, 96))
    errors = [
        rmse(nl.denoise(image, nl.SNL(h_scale=scale), noise=nl.Gaussian(12)), clean)
        for scale in ("noise", "pixel")
    ]
    assert errors[1] < 0.7 * errors[0]


@pytest.mark.parametrize(
    ("shape", "radius", "step", "kernel", "weight"),
    [
        ((21, 38), 3, 2, "box", "exponential"),
        ((12, 13), 1, 1, "box", "cauchy"),
        ((20, 23), 2, 3, "disk", "exponential"),
        ((7, 8, 19), 1, 2, "gaussian", "exponential"),
        ((2, 3), 3, 2, "box", "exponential"),
    ],
)
def test_block_wise_form_equals_naive(shape, radius, step, kernel, weight):
    image, labels = scene(shape) if min(shape) > 2 else (noisy(shapes(shape)), np.ones(shape, int))
    patches, ndim = naive.Patches(image, (radius,) * len(shape), kernel), len(shape)
    expected = naive.block_snl(image, labels, 15, patches, (4,) * ndim, (step,) * ndim, weight)
    settings = {"block_radius": radius, "block_step": step, "patch_kernel": kernel}
    assert_equal(run(image, labels, h=1.5, search_size=9, weight=weight, **settings), expected)


def test_rician_averages_squares_and_speckle_divides_by_the_candidate():
    image, labels = scene((16, 19))
    windows = growing(2, 19, 2)
    squares = naive.snl(image**2, labels, SIGMA, naive.Patches(image, (1, 1)), windows, 32)
    expected = np.sqrt(squares - 2 * SIGMA**2)
    assert_equal(run(image, labels, h=1, noise=nl.Rician(SIGMA)), expected)
    patches = naive.Patches(image, (1, 1), divisor=image)
    expected = naive.snl(image, labels, 1.0, patches, windows, 32)
    assert_equal(run(image, labels, h=1, noise=nl.Speckle(1)), expected)
    expected = naive.block_snl(image, labels, 1.0, patches, (2, 2), (2, 2))
    assert_equal(run(image, labels, h=1, noise=nl.Speckle(1), block_step=2), expected)


@pytest.mark.parametrize("center", ["bounded-james-stein", "james-stein"])
def test_one_phase_gives_nlm(center):
    image = noisy(shapes((30, 40)))
    settings = {"h": 0.9, "patch_size": 5, "search_size": 11, "center_weight": center}
    expected = nl.denoise(image, nl.NLM(**settings), noise=nl.Gaussian(SIGMA))
    assert_equal(run(image, np.zeros(image.shape, bool), **settings), expected)


def test_nothing_crosses_between_thousands_of_objects():
    labels = np.kron(np.arange(3600).reshape(60, 60), np.ones((4, 4), int))
    levels = np.random.default_rng(0).uniform(0, 30, 3600)[labels]
    np.testing.assert_allclose(run(levels, labels, h=100), levels, atol=1e-3)
    assert rmse(run(noisy(levels), labels, h=100), levels) < 0.27 * SIGMA


def test_own_phases_are_those_of_segment():
    image = noisy(40.0 * rings(3))
    # The tiles differ, and with them the order in which weights are summed.
    np.testing.assert_allclose(
        nl.denoise(image, nl.SNL(n_phases=3)),
        nl.denoise(image, nl.SNL(), labels=nl.segment(image, 3)),
        atol=1e-4,
    )


@pytest.mark.parametrize("settings", [{}, {"presmooth": True}, {"iterations": 2}])
def test_beats_nlm_on_two_phases(settings):
    clean = 60 + 130.0 * two_phases((128, 128))
    image = noisy(clean, 30)
    guided = nl.denoise(image, nl.SNL(weight="cauchy", **settings))
    assert rmse(guided, clean) < 0.7 * rmse(nl.denoise(image, nl.NLM()), clean)


def test_rounds_change_the_result_and_stop_once_it_settles():
    image = noisy(10.0 * two_phases((96, 96)))
    once, twice = (nl.denoise(image, nl.SNL(iterations=n)) for n in (1, 2))
    assert 0 < rmse(once, twice) < 0.1 * SIGMA
    loose, strict = (
        nl.plan(image, nl.SNL(iterations=4, tolerance=limit)).method for limit in (1, 1e-9)
    )
    assert (loose.iterations, loose.tolerance) == (2, 0)
    assert strict.iterations > 2


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"n_phases": 9}, "n_phases=9"),
        ({"iterations": 0}, "iterations=0"),
        ({"min_neighbors": -1}, "min_neighbors=-1"),
        ({"block_radius": 1, "block_step": 3}, "block_step=3"),
        ({"weight": ("cauchy", "flat")}, "weight='flat'"),
        ({"phase_labels": (0, 1)}, "phase_sigmas"),
        ({"phase_means": (0, 1, 2)}, "n_phases=2"),
    ],
)
def test_bad_settings_are_named(settings, named):
    with pytest.raises(ValueError, match=named):
        nl.plan(noisy(shapes((20, 20))), nl.SNL(**settings))
