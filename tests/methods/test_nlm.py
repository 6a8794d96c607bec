import naive_nlm
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import noisy, rmse, shapes
from scipy.ndimage import gaussian_filter

import napari_nonlocal as nl

SIGMA = 10.0
CENTERS = ["one", "zero", "stein", "max", "heuristic", "james-stein", "local-james-stein",
           "bounded-james-stein", "direct-james-stein"]  # fmt: skip
CASES = {"YX": ((21, 26), 5, 9), "ZYX": ((6, 9, 11), 3, 5)}


def assert_matches_naive(image, axes, h, patch, search, center="bounded-james-stein", **options):
    method = nl.NLM(
        h, patch, search, center_weight=center, shrinkage_size=3,
        patch_kernel=options.get("kernel", "box"), weight=options.get("weight", "exponential"),
        center_cap=options.get("cap", 1), heuristic_threshold=options.get("rare", 0.001),
    )  # fmt: skip
    patch, search, block = (np.broadcast_to(size, len(axes)) // 2 for size in (patch, search, 3))
    expected = naive_nlm.nlm(image, SIGMA, h, patch, search, center, block, **options)
    result = nl.denoise(image, method, noise=nl.Gaussian(SIGMA), axes=axes)
    np.testing.assert_allclose(result, expected, rtol=0, atol=0.005 * SIGMA)
    return result


@pytest.mark.parametrize("axes", CASES)
@pytest.mark.parametrize("center", CENTERS)
def test_center_weights(axes, center):
    shape, patch, search = CASES[axes]
    image = noisy(shapes(shape))
    result = assert_matches_naive(image, axes, 0.9, patch, search, center)
    assert rmse(result, image) > 0.3 * SIGMA


@pytest.mark.parametrize("axes", CASES)
@pytest.mark.parametrize("kernel", ["gaussian", "disk", "nested-squares"])
def test_patch_kernels(axes, kernel):
    shape, _, search = CASES[axes]
    assert_matches_naive(noisy(shapes(shape)), axes, 1.0, 5, search, kernel=kernel)


@pytest.mark.parametrize("axes", CASES)
@pytest.mark.parametrize("weight", ["quadratic", "cauchy", "geman-mcclure", "tukey"])
def test_weight_functions(axes, weight):
    shape, patch, search = CASES[axes]
    assert_matches_naive(noisy(shapes(shape)), axes, 1.9, patch, search, "stein", weight=weight)


def test_cap_and_threshold():
    image = noisy(shapes((21, 26)))
    assert_matches_naive(image, "YX", 0.9, 5, 9, "local-james-stein", cap=0.2)
    assert_matches_naive(image, "YX", 0.9, 5, 9, "heuristic", rare=0.1)


def test_sizes_per_axis_follow_the_order_of_the_axes():
    image = noisy(shapes((9, 5, 11)))
    assert_matches_naive(image, "XZY", 1.0, (5, 1, 3), (3, 5, 7), kernel="nested-squares")


def test_weights_far_below_the_range_of_float32_still_count():
    assert_matches_naive(noisy(shapes((21, 26), contrast=10)), "YX", 0.15, 5, 9, "zero")


@pytest.mark.parametrize("center", CENTERS)
def test_a_pixel_keeps_its_value_where_all_weights_vanish(center):
    image = noisy(shapes((21, 26)))
    result = nl.denoise(image, nl.NLM(0.001, 5, 9, center_weight=center), noise=nl.Gaussian(SIGMA))
    np.testing.assert_allclose(result, image, atol=1e-4)


@given(st.integers(2, 20), st.integers(2, 40), st.integers(1, 8), st.floats(0.5, 3), st.integers(0))
def test_any_shape_and_search_window(rows, columns, radius, h, seed):
    image = noisy(np.zeros((rows, columns)), seed=seed)
    assert_matches_naive(image, "YX", h, 5, 2 * radius + 1)


def test_an_image_wider_than_a_strip_set():
    assert_matches_naive(noisy(shapes((5, 1700))), "YX", 1.0, 5, 9)


def test_neighbouring_frames_are_searched_like_planes_with_a_flat_patch():
    movie = noisy(shapes((5, 12, 14)))
    method = nl.NLM(1.0, 5, 7, center_weight="one")
    result = nl.denoise(movie, method, noise=nl.Gaussian(SIGMA), axes="TYX", time_radius=2)
    expected = naive_nlm.nlm(movie, SIGMA, 1.0, (0, 2, 2), (2, 3, 3))
    np.testing.assert_allclose(result, expected, atol=0.005 * SIGMA)


def test_a_sigma_map_sets_h_for_each_pixel():
    sigma = np.broadcast_to(np.linspace(4, 20, 26), (21, 26))
    image = noisy(shapes(sigma.shape), sigma)
    result = nl.denoise(image, nl.NLM(1.0, 5, 9, shrinkage_size=3), noise=nl.Gaussian(sigma))
    expected = naive_nlm.nlm(image, sigma, 1.0, (2, 2), (4, 4), "bounded-james-stein", (1, 1))
    np.testing.assert_allclose(result, expected, atol=0.005 * 4)


def test_rician_noise_weighs_by_magnitudes_and_averages_their_squares():
    model = nl.Rician(SIGMA)
    image = model.simulate(shapes((21, 26), level=50), np.random.default_rng(0))
    result = nl.denoise(image, nl.NLM(1.0, 5, 9, center_weight="one"), noise=model)
    squares = naive_nlm.nlm(image, SIGMA, 1.0, (2, 2), (4, 4), averaged=image.astype(float) ** 2)
    np.testing.assert_allclose(
        result, np.sqrt(np.maximum(squares - 2 * SIGMA**2, 0)), atol=0.005 * SIGMA
    )


def test_speckle_divides_each_squared_difference_by_the_candidate():
    model = nl.Speckle(0.4)
    image = model.simulate(shapes((21, 26), 10, 20), np.random.default_rng(0))
    result = nl.denoise(image, nl.NLM(1.0, 5, 9, center_weight="one"), noise=model)
    expected = naive_nlm.nlm(image, 0.4, 1.0, (2, 2), (4, 4), divisor=image)
    np.testing.assert_allclose(result, expected, atol=0.005 * 0.4 * 20**0.5)


def test_knowing_the_correlation_helps():
    clean = shapes((128, 128))
    noise = gaussian_filter(noisy(0 * clean), 0.7)
    image = clean + noise * SIGMA / noise.std()
    white, aware = (
        rmse(nl.denoise(image, nl.NLM(), noise=nl.Gaussian(SIGMA, correlation=rho)), clean)
        for rho in ((0, 0), (0.6, 0.6))
    )
    assert aware < 0.97 * white


@pytest.mark.parametrize("axes", ["YX", "ZYX"])
@pytest.mark.parametrize("weight", ["exponential", "cauchy", "tukey"])
def test_the_automatic_h_is_near_the_best(axes, weight):
    clean = shapes((96, 96) if axes == "YX" else (20, 32, 32))
    image, given = noisy(clean), {"noise": nl.Gaussian(SIGMA), "axes": axes}
    chosen = nl.plan(image, nl.NLM(weight=weight), **given).method
    errors = [
        rmse(nl.denoise(image, nl.NLM(chosen.h * factor, weight=weight), **given), clean)
        for factor in (1, 0.5, 0.7, 0.85, 1.2, 1.5, 2)
    ]
    assert errors[0] < 1.12 * min(errors)


@pytest.mark.parametrize(("patch", "search"), [(1, 3), (3, 15), (9, 17), (13, 5)])
def test_patches_and_windows_that_fill_no_whole_stretch_or_run(patch, search):
    assert_matches_naive(noisy(shapes((19, 150))), "YX", 1.0, patch, search)


def test_a_hole_in_the_first_row_spoils_nothing_in_the_last():
    image = noisy(shapes((6, 16)))
    image[0] = np.nan
    method, noise = nl.NLM(1.0, 1, 3, center_weight="one"), nl.Gaussian(SIGMA)
    expected = naive_nlm.nlm(image[1:], SIGMA, 1.0, (0, 0), (1, 1))
    np.testing.assert_allclose(nl.denoise(image, method, noise=noise)[1:], expected, atol=0.05)


def test_the_calling_thread_keeps_its_denormal_floats():
    nl.denoise(noisy(shapes((21, 26))), nl.NLM(1.0, 5, 9), noise=nl.Gaussian(SIGMA), workers=1)
    assert (np.float32(1e-30) * np.float32(1e-10)).view(np.int32) > 0


@pytest.mark.parametrize(
    ("axes", "shape", "spacing", "per_axis"),
    [("YX", (21, 26), None, (1, 1)), ("ZYX", (6, 9, 11), (2, 1, 1), (0.75, 1, 1))],
)
@pytest.mark.parametrize("prefilter", [0, 1.2])
def test_a_gaussian_window_on_a_blur(axes, shape, spacing, per_axis, prefilter):
    image, per_axis = noisy(shapes(shape)).astype(float), np.array(per_axis)
    method = nl.NLM(
        2, (3,) * len(axes), center_weight="one",
        window_sigma=2.1, prefilter_sigma=prefilter, axial_ratio=1.5,
    )  # fmt: skip
    impulse = np.zeros([15] * len(axes))
    impulse[(7,) * len(axes)] = 1
    compared, response = (
        gaussian_filter(one, prefilter * per_axis, truncate=2.5) for one in (image, impulse)
    )
    scale = 2 * SIGMA * np.linalg.norm(response)
    weights = naive_nlm.gaussian_weights(compared, scale, [1] * len(axes), 2.1 * per_axis, 99)
    result = nl.denoise(image, method, noise=nl.Gaussian(SIGMA), axes=axes, spacing=spacing)
    np.testing.assert_allclose(result, naive_nlm.averaged(weights, image), atol=0.005 * SIGMA)
    assert rmse(result, image) > 0.5 * SIGMA


def test_a_wide_window_takes_a_few_rows_and_then_every_fourth():
    image = noisy(shapes((40, 30))).astype(float)
    near, far = (
        naive_nlm.gaussian_weights(image, 1.5 * SIGMA, (1, 1), sigmas, search)
        for sigmas, search in (((2, 0), (4, 0)), ((np.sqrt(8**2 - 2**2), 8), (16, 20)))
    )
    rows = np.indices(image.shape)[0].ravel()
    far *= (rows - rows[:, None]) % 4 == 0
    expected = naive_nlm.averaged(far, naive_nlm.averaged(near, image))
    method = nl.NLM(1.5, 3, center_weight="one", window_sigma=8)
    result = nl.denoise(image, method, noise=nl.Gaussian(SIGMA))
    np.testing.assert_allclose(result, expected, atol=0.005 * SIGMA)


@pytest.mark.parametrize("width", [1.5, 8])
def test_with_a_large_h_a_gaussian_window_is_a_blur(width):
    image = noisy(shapes((96, 96))).astype(float)
    method = nl.NLM(1e4, 3, center_weight="one", window_sigma=width)
    result, inner = nl.denoise(image, method, noise=nl.Gaussian(SIGMA)), np.s_[32:-32, 32:-32]
    blur = gaussian_filter(image, width)
    assert rmse(result[inner], blur[inner]) < 0.1 * rmse(image[inner], blur[inner])
