"""The stages of Auto work through an image in steps, and no step or strip changes a bit."""

import gc
import tracemalloc
import weakref

import microscope
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import shapes

import napari_nonlocal as nl
from napari_nonlocal._boxes import around, overlap, whole
from napari_nonlocal.methods import intensity
from napari_nonlocal.methods.auto import filters
from napari_nonlocal.methods.base import Block, Geometry
from napari_nonlocal.methods.stages import stage
from napari_nonlocal.methods.stages.splines import Splines
from napari_nonlocal.methods.stages.stage import Region, Stage
from napari_nonlocal.methods.stages.view import View
from napari_nonlocal.pipeline import filtering

MODEL = nl.PoissonGaussian(1, adaptive=True)
THREADS = Block(np.zeros(1), Geometry((1, 1, 1)), 0, ())


def faint_spots(shape):
    """With uneven gain, so that every stage has work to do."""
    rng = np.random.default_rng(0)
    spots = microscope.gaussian_spots(shape, rng.uniform(0, shape, (150, len(shape))), 1.2)
    return 2.5 ** shapes(shape, 1, 0) * rng.poisson(0.3 + 6 * spots)


def denoised(image, workers=1, **options):
    axes = "ZYX"[-image.ndim :]
    return nl.denoise(image, noise=MODEL, axes=axes, workers=workers, **options)


@pytest.mark.parametrize("shape", [(611, 93), (9, 301, 43)])
def test_small_steps_change_no_bit_and_repeat_no_group(monkeypatch, shape):
    image, solve, groups = faint_spots(shape), filters.solve_groups, []
    monkeypatch.setattr(filters, "solve_groups", lambda *a: groups.append(len(a[2])) or solve(*a))
    whole, once = denoised(image), sum(groups)
    monkeypatch.setattr(stage, "STEP_VOXELS", image.size // 17)
    monkeypatch.setattr(stage, "PART_VOXELS", image.size // 40)
    np.testing.assert_array_equal(denoised(image), whole)
    assert sum(groups) == 2 * once
    np.testing.assert_array_equal(denoised(image, workers=3), whole)


@pytest.mark.parametrize(("shape", "section"), [((50, 900), 310), ((70, 30, 170), 3000)])
def test_strips_change_no_bit(monkeypatch, shape, section):
    whole = denoised(image := faint_spots(shape))
    monkeypatch.setattr(filtering, "_PLANE_SECTION", section)
    monkeypatch.setattr(filtering, "_VOLUME_SECTION", section)
    np.testing.assert_array_equal(denoised(image), whole)


def test_memory_does_not_grow_with_the_height(monkeypatch):
    monkeypatch.setattr(stage, "STEP_VOXELS", 128 * 200)

    def peak(rows):
        image = faint_spots((rows, 200))
        tracemalloc.start()
        result = denoised(image)
        found = tracemalloc.get_traced_memory()[1] - result.nbytes
        tracemalloc.stop()
        return found

    peak(2400)  # Fills the caches of filters.
    # Less than one more array of the added rows.
    assert peak(2400) - peak(1000) < 4 * 1400 * 200


@given(st.sampled_from([1, 5, 190]), st.sampled_from([1, 3]), st.booleans(), st.data())
def test_no_stage_asks_for_more_than_the_reach(planes, voxel_depth, is_fast, data):
    shape = (planes, *(data.draw(st.integers(8, 1200)) for _ in "YX"))
    geometry = Geometry(shape, (voxel_depth, 1, 1), adaptive=True, dark=1.2)
    method = nl.Auto(effort="fast" if is_fast else "best")
    box = tuple(slice(at := data.draw(st.integers(0, n - 1)), at + 1) for n in shape)
    view = View(geometry, slice(0, 1), box, read=None, model=MODEL)
    intensity.restored(view, method.as_stages(view))._want(box, None)
    allowed = around(box, intensity.reach(geometry, np.array(method.reach(geometry))), shape)
    assert overlap(view.pixels._box, allowed) == view.pixels._box


def test_a_stage_that_reads_more_than_it_asked_for_is_stopped():
    shape = (1, 30, 4)
    ones = Stage.holding(THREADS, Region(np.ones((1, *shape)), (0, 0, 0)), shape)
    greedy = Stage(THREADS, shape, [ones.near()], lambda box: (ones[np.s_[0:1, 0:30, 0:4]],))
    with pytest.raises(IndexError, match="more than it asked for"):
        greedy.run(np.s_[0:1, 5:10, 0:4])


@given(st.integers(1, 200), st.sampled_from([1, 2, 4, 24, 48]), st.data())
def test_splines_are_the_triangles_that_plain_interpolation_gives(length, pitch, data):
    splines = Splines.over(whole((1, 1, length)), (1, 1, pitch))
    count, line = splines.counts[2], (slice(0, 1), slice(0, 1))
    tops = (np.arange(count) + 0.5) * pitch - 0.5
    naive = np.array([np.interp(np.arange(length), tops, one) for one in np.eye(count)])
    start = data.draw(st.integers(0, length - 1))
    box = (*line, slice(start, data.draw(st.integers(start + 1, length))))
    values, heights = np.sin(np.arange(length)), np.cos(np.arange(count))

    touching = splines.touching(box)
    sums = splines.sums(values[None, None, None, splines.covered(touching)[2]], touching)
    np.testing.assert_allclose(sums.ravel(), (naive @ values)[touching[2]], atol=1e-4)
    spread = splines.interpolated(heights[None, None, None, touching[2]], box)
    np.testing.assert_allclose(spread.ravel(), (heights @ naive)[box[2]], atol=1e-5)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (nl.NLM(), {"keep_intensity": True}),
        (nl.Auto(), {}),
        (nl.Auto(), {"time_radius": "auto"}),
        (nl.Auto(), {"joint_channels": True, "mixing": [[1, 1], [1, -1]]}),
    ],
)
def test_a_run_lets_go_of_its_pixels_without_the_garbage_collector(method, options):
    image = faint_spots((2, 40, 40))[None].repeat(3, axis=0)
    recipe = nl.Recipe(method, MODEL, "TCYX", **options)
    recipe.apply(image.copy())
    gc.disable()
    try:
        held = weakref.ref(image), weakref.ref(recipe.apply(image, workers=1))
        del image
        assert [one() is None for one in held] == [True, True]
    finally:
        gc.enable()
