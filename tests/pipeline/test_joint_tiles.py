"""Tiles that span frames and channels: every way to a pixel gives the same value."""

import json
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

import napari_nonlocal as nl
from napari_nonlocal.methods import movie
from napari_nonlocal.methods.stages.windows import Windows
from napari_nonlocal.pipeline.tiling import chunks
from napari_nonlocal.pipeline.tiling.blas import serial_blas

NOISE = nl.Gaussian(1)
MOVIE = {"time_radius": "auto", "noise": NOISE}
FIXTURE = Path(__file__).parent / "recipes" / "v2-movie-joint-channels.json"


@pytest.fixture
def small_windows(monkeypatch):
    """Several windows along every axis of a small movie."""
    for name, value in {"_FRAMES": 16, "_VOLUMES": 16, "_FADE": 4, "_SIDE": 32}.items():
        monkeypatch.setattr(movie, name, value)
    monkeypatch.setattr(movie, "_SHORT_SIDES", {})
    monkeypatch.setattr(movie, "_PLANES", 4)
    monkeypatch.setattr(chunks, "CHUNK_VOXELS", 2**14)


def scene(shape, seed=0):
    """Waves that travel along every axis, and the same with noise."""
    grid = np.indices(shape)
    clean = 10 + 3 * np.sin(sum(along / (9 - axis) for axis, along in enumerate(grid)))
    return clean, (clean + np.random.default_rng(seed).normal(size=shape)).astype(np.float32)


def colours(shape, tints=(1.0, 0.8, 0.6)):
    """One fine texture in all channels, which come last."""
    rng = np.random.default_rng(0)
    texture = 3 * rng.normal(size=[*shape[:-2], *(-(-n // 2) for n in shape[-2:])])
    texture = texture.repeat(2, -1).repeat(2, -2)[..., : shape[-2], : shape[-1]]
    clean = 20 + texture[..., None] * tints
    return clean, (clean + rng.normal(size=clean.shape)).astype(np.float32)


@given(st.integers(1, 400), st.integers(4, 64), st.integers(0, 2), st.data())
@settings(max_examples=200, derandomize=True, deadline=None)
def test_windows_share_out_every_place(length, step, overlap, data):
    windows = Windows(length, step, overlap)
    every = list(windows.touching(slice(0, length)))
    total = np.zeros(length)
    for window in every:
        total[window] += windows.weights(window)
        assert window.stop - window.start <= 1.25 * step + overlap
    np.testing.assert_allclose(total, 1, atol=1e-6)
    start = data.draw(st.integers(0, length - 1))
    stop = data.draw(st.integers(start + 1, length))
    touched = [window for window in every if window.start < stop and start < window.stop]
    assert list(windows.touching(slice(start, stop))) == touched


@pytest.mark.usefixtures("small_windows")
@pytest.mark.parametrize(("axes", "shape"), [("TYX", (53, 45, 70)), ("ZTYX", (7, 26, 20, 44))])
def test_lazy_threaded_and_partial_results_equal_the_whole(axes, shape):
    clean, noisy = scene(shape)
    noisy[..., 3, 10:14, 30:35] = np.nan
    recipe = nl.plan(noisy, axes=axes, **MOVIE)
    whole = recipe.apply(noisy, workers=1)
    assert np.nanstd(whole - clean) < 0.2
    lazy = da.from_array(noisy, chunks=13)
    assert lazy.npartitions > 1
    np.testing.assert_allclose(recipe.apply(lazy).compute(), whole, atol=1e-4)
    np.testing.assert_array_equal(recipe.apply(noisy, workers=3), whole)
    for spans in (np.s_[17:18, 5:19, 20:40], np.s_[14:25, :, 33:34]):
        region = (slice(3, 5),) * (len(shape) - 3) + spans
        np.testing.assert_allclose(recipe.apply(lazy, region=region), whole[region], atol=1e-4)


@pytest.mark.usefixtures("small_windows")
def test_a_region_reads_only_its_own_windows():
    noisy, read = scene((200, 96, 96))[1], []

    class Stored:
        shape, dtype, chunks = noisy.shape, noisy.dtype, (1, 96, 96)

        def __getitem__(self, index):
            read.append(index[0])
            return noisy[index]

    nl.Recipe(nl.Auto(), NOISE, "TYX", time_radius="auto").apply(
        Stored(), region=np.s_[105:106, :20, :20]
    )
    assert read == [slice(96, 116)]


@pytest.mark.parametrize("method", [nl.Auto(), nl.NLM(), nl.SNL()], ids=lambda m: m.name)
def test_joint_channels_in_parts_equal_the_whole(method):
    clean, noisy = colours((2, 64, 80))
    image = np.concatenate([noisy, np.full((2, 64, 80, 1), 7, np.float32)], axis=-1)
    image[0, 5:9, 5:9, 1] = np.nan
    options = {"axes": "TYXS", "noise": NOISE}
    recipe = nl.plan(image, method, joint_channels=True, **options)
    whole = recipe.apply(image)
    apart = nl.denoise(image, method, **options)
    assert np.nanstd(whole[..., :3] - clean) < 0.8 * np.nanstd(apart[..., :3] - clean)
    assert (whole[..., 3] == 7).all()
    np.testing.assert_array_equal(np.isnan(whole), np.isnan(image))
    lazy = da.from_array(image, chunks=(1, 30, 30, 1))
    np.testing.assert_allclose(recipe.apply(lazy).compute(), whole, atol=1e-3)
    region = np.s_[1:, 20:40, 50:, 1:2]
    np.testing.assert_allclose(recipe.apply(lazy, region=region), whole[region], atol=1e-3)


@pytest.mark.usefixtures("small_windows")
def test_frames_and_channels_together():
    clean, noisy = colours((24, 32, 32))
    both = nl.denoise(noisy, axes="TYXC", joint_channels=True, **MOVIE)
    assert np.std(both - clean) < 0.8 * np.std(nl.denoise(noisy, axes="TYXC", **MOVIE) - clean)
    lazy = nl.denoise(
        da.from_array(noisy, (5, 16, 16, 1)), axes="TYXC", joint_channels=True, **MOVIE
    )
    np.testing.assert_allclose(lazy.compute(), both, atol=1e-4)


def test_the_order_of_axes_does_not_matter():
    noisy = scene((2, 12, 24, 30))[1]
    usual = nl.denoise(noisy, axes="QTYX", **MOVIE)
    turned = nl.denoise(noisy.transpose(3, 1, 2, 0), axes="XTYQ", **MOVIE)
    np.testing.assert_array_equal(turned.transpose(3, 1, 2, 0), usual)
    np.testing.assert_array_equal(nl.denoise(noisy[1], axes="TYX", **MOVIE), usual[1])


@pytest.mark.usefixtures("small_windows")
def test_missing_and_masked_pixels_come_back_and_spread_nowhere():
    clean, noisy = scene((40, 40, 40))
    noisy[5], noisy[17, 8:12], noisy[18, 3, 3] = np.nan, np.inf, -np.inf
    mask = np.indices((40, 40))[1] < 30
    result = nl.denoise(noisy, axes="TYX", mask=mask, **MOVIE)
    kept = ~(np.isfinite(noisy) & mask)
    np.testing.assert_array_equal(result[kept], noisy[kept])
    assert np.abs(result - clean)[~kept].max() < 1.5
    other = nl.denoise(np.where(mask, noisy, 1e6), axes="TYX", mask=mask, **MOVIE)
    np.testing.assert_array_equal(other[~kept], result[~kept])


def test_progress_rises_to_the_end_and_can_stop_the_run():
    noisy, seen = scene((30, 40, 40))[1], []
    nl.denoise(noisy, axes="TYX", progress=lambda done, total: seen.append(done / total), **MOVIE)
    assert seen == sorted(seen)
    assert seen[-1] == 1

    def stop(done, total):
        if total > 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        nl.denoise(noisy, axes="TYX", progress=stop, **MOVIE)


def test_blas_gets_its_threads_back_after_the_last_run():
    def threads():
        return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before, first, second = threads(), serial_blas(), serial_blas()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == before


def test_recipes_take_version_two_only_for_what_is_new():
    noisy = colours((4, 32, 32))[1]

    def stored(method=nl.Auto(), **options):  # noqa: B008
        recipe = nl.plan(noisy, method, axes="TYXS", noise=NOISE, **options)
        assert nl.Recipe.from_json(recipe.to_json()) == recipe
        return recipe.to_dict()

    assert stored(time_radius="auto")["format_version"] == 2
    assert stored(joint_channels=True)["format_version"] == 2
    old = stored(nl.NLM(), time_radius="auto")
    assert old["format_version"] == 1
    assert not {"joint_channels", "mixing"} & old.keys()


def test_a_stored_mixing_must_fit_the_channels():
    with pytest.raises(ValueError, match="mixing is for 2 channels, but the image has 3"):
        nl.Recipe.from_json(FIXTURE.read_text()).apply(np.zeros((3, 4, 32, 32)))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"time_radius": "all"}, "whole number, or 'auto'"),
        ({"axes": "ZYXS"}, "time_radius='auto' needs an axis T"),
        ({"joint_channels": "yes"}, "joint_channels"),
        ({"mixing": [[1, 1], [1, 1]]}, "square matrix with an inverse"),
        ({"mixing": [[1, 0], [0]]}, "square matrix with an inverse"),
        ({"mixing": [1, 2]}, "square matrix with an inverse"),
    ],
)
def test_bad_values_are_named(change, words):
    with pytest.raises(ValueError, match=words):
        nl.Recipe.from_dict(json.loads(FIXTURE.read_text()) | change)
