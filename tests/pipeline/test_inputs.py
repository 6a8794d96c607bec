"""Inputs that break other denoisers, each with the methods that most people use."""

import os
import subprocess
import sys
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import noisy, rmse, shapes

import napari_nonlocal as nl
from napari_nonlocal.kernels import resample
from napari_nonlocal.kernels.auto import ridge
from napari_nonlocal.kernels.nlm import strips

SIGMA = 10.0
NOISE = nl.Gaussian(SIGMA)


@pytest.fixture(
    params=[nl.NLM(0.9, 5, 9), nl.Auto(), nl.Auto(effort="fast")], ids=["nlm", "best", "fast"]
)
def method(request):
    return request.param


@pytest.fixture
def image():
    return noisy(shapes((72, 90)))


def assert_same(a, b, sigmas=1e-3):
    np.testing.assert_allclose(a, b, rtol=0, atol=sigmas * SIGMA)


def test_dtype_byte_order_and_layout_change_nothing_and_compile_nothing(method, image):
    counts = image.clip(0, 255).astype(np.uint8)
    expected = nl.denoise(counts, method)
    frozen = counts.astype(np.float32)
    frozen.flags.writeable = False
    variants = [counts.astype(kind) for kind in ("u2", ">u2", "i4", "u8", "f2", ">f4", "f8")]
    variants += [np.asfortranarray(counts), counts.repeat(2, axis=1)[:, ::2], frozen]
    variants += [counts[::-1].copy()[::-1], counts.tolist()]
    for variant in variants:
        before = np.array(variant)
        result = nl.denoise(variant, method)
        assert result.dtype == np.float32
        np.testing.assert_array_equal(result, expected)
        np.testing.assert_array_equal(variant, before)
    for kernel in (strips._gather, resample._filter, ridge._solve_groups):
        assert len(kernel.signatures) <= 1


@pytest.mark.parametrize(("factor", "shift"), [(1, 60000), (1e-11, 0), (1, -500), (1e6, 1e12)])
@pytest.mark.parametrize("blind", [False, True])
def test_shifting_and_scaling_carry_over(method, image, factor, shift, blind):
    expected = nl.denoise(image, method, noise="auto" if blind else NOISE)
    noise = "auto" if blind else nl.Gaussian(SIGMA * factor)
    result = nl.denoise(image * factor + shift, method, noise=noise, dtype="float64")
    assert rmse((result - shift) / factor, expected) < 0.005 * SIGMA


def test_a_small_step_on_a_large_offset_survives(method):
    clean = 40000 + 3.0 * (np.arange(80) >= 40) * np.ones((80, 1))
    result = nl.denoise(noisy(clean, 1).round().astype(np.uint16), method)
    assert rmse(result, clean) < 0.25
    assert result[:, 42:].mean() - result[:, :38].mean() == pytest.approx(3, abs=0.1)


def test_a_dim_region_beside_saturation_equals_its_crop(method):
    image = noisy(shapes((640, 48)))
    image[:40, 10:30] = 6e5
    start = 224  # A multiple of every step in Auto's grids.
    whole, crop = (nl.denoise(part, method, noise=NOISE) for part in (image, image[start:]))
    if isinstance(method, nl.NLM):
        assert_same(whole[start + 16 :], crop[16:])
    else:  # Its groups are drawn by lot, by their place in the image.
        assert rmse(whole[start + 64 :], crop[64:]) < 0.06 * SIGMA
    assert rmse(whole[48:80], shapes((640, 48))[48:80]) < 0.4 * SIGMA


def test_a_very_long_image_ends_as_well_as_it_starts(method):
    clean = np.broadcast_to(np.linspace(5e4, 0, 20000), (16, 20000))
    error = nl.denoise(noisy(clean), method, noise=NOISE) - clean
    assert error[:, -500:].std() < 1.3 * error[:, :500].std() < 0.6 * SIGMA


def test_missing_pixels_stay_and_do_not_spread(method):
    clean = shapes((4, 72, 90))
    stack = noisy(clean)
    stack[0, :, :20], stack[1], stack[2, 30, 40], stack[2, 50:55, 8] = (
        np.nan,
        np.nan,
        np.inf,
        -np.inf,
    )
    missing = ~np.isfinite(stack)
    assert nl.estimate_noise(stack, "gaussian").sigma == pytest.approx(SIGMA, rel=0.08)
    result = nl.denoise(stack, method, axes="ZYX", noise=NOISE)
    np.testing.assert_array_equal(result[missing], stack[missing])
    assert rmse(result[~missing], clean[~missing]) < 0.7 * SIGMA


def test_masked_pixels_come_back_and_contribute_nothing(method, image):
    mask = np.hypot(*(np.indices(image.shape) - 36)) < 30
    first, second = (np.where(mask, image, outside) for outside in (0, 1e5))
    result = nl.denoise(first, method, mask=mask)
    np.testing.assert_array_equal(result[mask], nl.denoise(second, method, mask=mask)[mask])
    assert not result[~mask].any()
    assert rmse(result[mask], shapes(image.shape)[mask]) < 0.5 * SIGMA


def test_an_empty_mask_changes_nothing(method, image):
    result = nl.denoise(image, method, noise=NOISE, mask=np.zeros(image.shape, bool), dtype="f8")
    np.testing.assert_array_equal(result, image)


@pytest.mark.parametrize(
    "clean", [np.full((40, 50), 7.0), np.zeros((40, 50)), np.eye(4).repeat(16, 0).repeat(16, 1)]
)
def test_a_noise_free_image_is_unchanged(method, clean):
    np.testing.assert_array_equal(nl.denoise(clean, method), clean)


def test_a_constant_image_stays_constant_under_a_stated_noise(method):
    assert_same(nl.denoise(np.full((40, 50), 7), method, noise=NOISE), 7)


def test_each_channel_is_denoised_as_if_alone(method):
    channels = np.stack([noisy(shapes((64, 64)), sigma, seed=sigma) for sigma in (2, 20)])
    together = nl.denoise(channels, method, axes="CYX")
    np.testing.assert_array_equal(together, [nl.denoise(one, method) for one in channels])


def test_alpha_passes_through(method):
    rgba = noisy(shapes((40, 50, 4))).clip(0, 255).astype(np.uint8)
    rgba[..., 3] = shapes((40, 50))
    result = nl.denoise(rgba, method, dtype="input")
    np.testing.assert_array_equal(result[..., 3], rgba[..., 3])
    np.testing.assert_array_equal(result[..., 1], nl.denoise(rgba[..., 1], method, dtype="u1"))


@pytest.mark.parametrize("order", ["XYZC", "czxy", "YCXZ"])
def test_the_order_of_the_axes_does_not_matter(method, order):
    stack, spacing = noisy(shapes((2, 6, 30, 36))), {"Z": 2, "Y": 1, "X": 1}
    moved = ["CZYX".index(letter) for letter in order.upper()]
    expected = nl.denoise(stack, method, axes="CZYX", spacing=spacing).transpose(moved)
    result = nl.denoise(stack.transpose(moved), method, axes=order, spacing=spacing)
    np.testing.assert_array_equal(result, expected)


def test_axes_of_length_one_change_nothing(method, image):
    result = nl.denoise(image[None, None, :, None], method, axes="TZYCX")
    np.testing.assert_array_equal(result, nl.denoise(image, method)[None, None, :, None])


def test_unnamed_axes_are_never_mixed(method):
    stack = noisy(shapes((5, 40, 40)))
    planes = [nl.denoise(plane, method, noise=NOISE) for plane in stack]
    np.testing.assert_array_equal(nl.denoise(stack, method, noise=NOISE), planes)


@given(
    st.lists(st.integers(1, 36), min_size=1, max_size=3), st.sampled_from(["nlm", "best", "fast"])
)
def test_any_small_shape_keeps_its_shape_and_loses_noise(shape, kind):
    method = nl.NLM(1.2, 5, 9) if kind == "nlm" else nl.Auto(effort=kind)
    image = noisy(np.zeros(shape))
    result = nl.denoise(image, method, noise=NOISE, axes="ZYX"[-len(shape) :])
    assert result.shape == image.shape
    assert np.abs(result).max() <= 1.001 * np.abs(image).max()
    assert image.size < 60 or result.std() < 0.7 * image.std()


@pytest.mark.parametrize("time_radius", [0, 2])
def test_a_bright_frame_does_not_leak(method, time_radius):
    clean = np.stack([shapes((48, 48))] * 5)
    clean[2] += 300
    result = nl.denoise(noisy(clean), method, noise=NOISE, axes="TYX", time_radius=time_radius)
    assert_same(result.mean(axis=(1, 2)), clean.mean(axis=(1, 2)), 0.08)
    assert max(map(rmse, result, clean)) < 0.6 * SIGMA


def test_beads_do_not_grow_along_coarse_z(method):
    clean = np.zeros((9, 48, 48))
    clean[4] = 100 * np.exp(-(np.hypot(*(np.indices((48, 48)) - 24)) ** 2) / 8)
    result = nl.denoise(noisy(clean), method, noise=NOISE, axes="ZYX", spacing=(5, 1, 1))
    profile = result[:, 23:26, 23:26].mean(axis=(1, 2))
    assert profile[4] > 0.85 * clean[4, 23:26, 23:26].mean()
    assert np.abs(np.delete(profile, 4)).max() < 0.07 * profile[4]


def test_a_bright_edge_leaves_no_streaks_and_does_not_wrap(method):
    clean = np.zeros((96, 96))
    clean[30:60, :3] = 2e4
    error = nl.denoise(noisy(clean), method, noise=NOISE) - clean
    assert np.abs(error[:, 40:]).max() < SIGMA
    assert np.abs(error[:, 12:].mean(axis=1)).max() < 0.3 * SIGMA


@pytest.mark.parametrize(
    ("axes", "shape", "tile"),
    [("YX", (470, 90), (1, 75, 45)), ("YX", (60, 500), (1, 60, 61)),
     ("ZYX", (70, 24, 24), (9, 24, 24)), ("ZYX", (8, 24, 260), (8, 24, 37)),
     ("TYX", (3, 40, 420), (1, 40, 99))],
)  # fmt: skip
@pytest.mark.parametrize("holes", [False, True])
def test_tiles_and_threads_leave_no_seams(method, monkeypatch, axes, shape, tile, holes):
    image = noisy(shapes(shape))
    image.ravel()[:: image.size // 37] += 6 * SIGMA
    if holes:
        image[..., 10:21, 7:19] = image[..., -9:, -22:] = np.nan
    options = {"noise": NOISE, "axes": axes, "time_radius": int("T" in axes)}
    whole = nl.denoise(image, method, workers=1, **options)
    monkeypatch.setattr(type(method), "tile", lambda self, geometry: tile)
    assert_same(nl.denoise(image, method, workers=3, **options), whole, 1e-4)


@pytest.mark.parametrize("noise", [NOISE, nl.Rician(SIGMA), nl.Speckle(0.2)], ids=repr)
def test_a_volume_read_in_slabs_equals_one_read_at_once(method, monkeypatch, noise):
    image = np.abs(noisy(shapes((14, 24, 24))))
    image[8:] += 1500 * SIGMA  # These slabs subtract a level of their own.
    image[3:6, 5:9, 5:9] = np.nan
    options = {"noise": noise, "axes": "ZYX", "hot_pixels": True, "dtype": "float64"}
    recipe, region = nl.plan(image, method, **options), np.s_[2:11, :, :]
    whole = recipe.apply(image, region=region)
    monkeypatch.setattr("napari_nonlocal.pipeline.reader.PART_VOXELS", 3 * 24 * 24)
    assert_same(recipe.apply(image, region=region), whole, 0.01)


def test_a_shallow_ramp_gets_no_terraces_and_is_rounded(method):
    clean = np.broadcast_to(np.linspace(100, 108, 256), (64, 256))
    image = noisy(clean, 3)
    result = nl.denoise(image, method, noise=nl.Gaussian(3), dtype="float64")
    assert np.abs((result - clean).mean(axis=0)).max() < 0.7
    whole = nl.denoise(image, method, noise=nl.Gaussian(3), dtype="uint8")
    np.testing.assert_array_equal(whole, np.rint(result))


@pytest.mark.parametrize("dtype", ["uint8", "int8", "uint64", "int64"])
def test_an_integer_result_is_clipped(dtype):
    image = np.where(np.arange(40) < 20, -1e20, 1e20) * np.ones((40, 1))
    result = nl.denoise(image, nl.NLM(0.9, 5, 9), noise=NOISE, dtype=dtype)
    assert (result[:, 0] == np.iinfo(dtype).min).all()
    assert (result[:, -1] >= np.iinfo(dtype).max * 0.999).all()


def test_one_absurd_pixel_spoils_nothing_far_from_it(method):
    image = noisy(shapes((64, 400)))
    expected = nl.denoise(image, method, noise=NOISE)
    image[5, 5] = 3e38
    result = nl.denoise(image, method, noise=NOISE, dtype="float64")
    assert np.isfinite(result).all()
    assert_same(result[:, 200:], expected[:, 200:])


def test_concurrent_calls_agree(method, image):
    results = []
    threads = [
        threading.Thread(target=lambda: results.append(nl.denoise(image, method))) for _ in range(4)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    np.testing.assert_array_equal(results, [nl.denoise(image, method)] * 4)


SCRIPT = """
import sys, threading
import numpy as np
import napari_nonlocal as nl
image, results = np.random.default_rng(0).normal(size=(64, 64)), []
threads = [
    threading.Thread(target=lambda: results.append(nl.denoise(image, nl.NLM(1.0, 5, 9))))
    for _ in range(3)
]
[thread.start() for thread in threads], [thread.join() for thread in threads]
assert len(results) == 3 and results[0].std() < 0.5
assert not {"napari", "qtpy", "magicgui", "PyQt6", "PySide6"} & set(sys.modules)
"""


def test_a_new_process_under_workqueue_loads_no_qt():
    environment = {**os.environ, "NUMBA_THREADING_LAYER": "workqueue"}
    command = [sys.executable, "-c", SCRIPT]
    run = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
