import dask.array as da
import numpy as np
import pytest
from phantoms import rings, two_phases
from scenes import noisy

import napari_nonlocal as nl


@pytest.mark.parametrize("count", range(2, 9))
def test_finds_up_to_eight_phases_darkest_first(count):
    truth = rings(count)
    labels = nl.segment(noisy(35.0 * truth), count)
    assert labels.dtype == np.uint8
    assert np.mean(labels != truth) < 0.004


@pytest.mark.parametrize(("shape", "axes"), [((128, 128), "YX"), ((32, 40, 40), "ZYX")])
@pytest.mark.parametrize(("contrast", "wrong"), [(26, 0.012), (10, 0.05)])
@pytest.mark.parametrize("presmooth", [False, True])
def test_few_pixels_are_wrong_in_strong_noise(shape, axes, contrast, wrong, presmooth):
    truth = two_phases(shape)
    labels = nl.segment(noisy(contrast * truth), axes=axes, presmooth=presmooth)
    assert np.mean(labels != truth) < wrong


def test_a_small_object_is_found_and_a_hot_pixel_claims_no_phase():
    truth = np.zeros((200, 200), bool)
    truth[90:102, 40:52] = True
    image = noisy(50.0 * truth)
    image[5, 5] = 60000
    assert np.sum(nl.segment(image, noise=nl.Gaussian(10)) != truth) <= 3


def test_phases_that_only_split_the_noise_are_joined():
    truth = two_phases((96, 96))
    labels = nl.segment(noisy(80.0 * truth), 4)
    assert len(np.unique(labels[~truth])) == 1
    assert labels[truth].min() > labels[~truth].max()


def test_length_penalty_removes_specks():
    truth = two_phases((96, 96))
    image = noisy(25.0 * truth)
    rough, smooth = (np.mean(nl.segment(image, length_penalty=p) != truth) for p in (0, None))
    assert smooth < rough / 8


def test_a_sheet_survives_where_voxels_are_deep():
    truth = np.zeros((12, 40, 40), bool)
    truth[3], truth[7:] = True, True
    image, noise = noisy(16.0 * truth), nl.Gaussian(10)
    deep, cubic = (
        nl.segment(image, axes="ZYX", spacing=(step, 1, 1), noise=noise)[3].mean()
        for step in (6, 1)
    )
    assert deep > 0.95
    assert cubic < 0.5


@pytest.mark.parametrize(
    "noise",
    [nl.PoissonGaussian(1), nl.Rician(4), nl.Speckle(1), nl.Gaussian(5, correlation=(0.6, 0.6))],
)
def test_works_with_every_noise_model(noise):
    truth = two_phases((96, 96))
    image = noise.simulate(5 + 15.0 * truth, np.random.default_rng(0))
    assert np.mean(nl.segment(image, noise=noise) != truth) < 0.015


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1, 60000), (1e6, -1e9)])
@pytest.mark.parametrize("sigma", [0, 10])
def test_scale_and_offset_change_nothing(scale, offset, sigma):
    truth = rings(3)
    np.testing.assert_array_equal(nl.segment(noisy(90.0 * truth, sigma) * scale + offset, 3), truth)


def test_constant_and_tiny_images_give_labels():
    assert not nl.segment(np.full((20, 30), 5)).any()
    assert not nl.segment(np.full((20, 30), np.nan), noise=nl.Gaussian(1)).any()
    assert nl.segment([[0, 0, 90, 90]], noise=nl.Gaussian(1)).tolist() == [[0, 0, 1, 1]]


def test_missing_and_masked_pixels_get_zero_and_move_no_mean():
    truth, mask = two_phases((80, 80)), np.ones((80, 80), bool)
    image = noisy(80.0 * truth)
    image[:20], mask[:20], image[50, 50] = 1e5, False, np.nan
    np.testing.assert_array_equal(nl.segment(image, mask=mask), truth & mask & ~np.isnan(image))


def test_frames_share_their_means_and_channels_do_not():
    truth = two_phases((64, 64))
    frames = nl.segment(noisy(np.stack([80.0 * truth, 0 * truth])), axes="TYX")
    np.testing.assert_array_equal(frames, [truth, 0 * truth])
    channels = noisy(np.stack([80.0 * truth, 80.0 * ~truth])) * [[[1]], [[50]]]
    np.testing.assert_array_equal(nl.segment(channels, axes="CYX"), [truth, ~truth])


@pytest.mark.parametrize(("shape", "chunks"), [((90, 200), (41, 57)), ((60, 30, 30), (13, 30, 17))])
def test_lazy_result_equals_that_in_memory(shape, chunks):
    image, axes = noisy(12.0 * two_phases(shape)), "ZYX"[-len(shape) :]
    lazy = nl.segment(da.from_array(image, chunks), 3, axes=axes)
    assert isinstance(lazy, da.Array)
    np.testing.assert_array_equal(lazy.compute(), nl.segment(image, 3, axes=axes))


@pytest.mark.parametrize(
    "arguments", [{"n_phases": 1}, {"n_phases": 9}, {"length_penalty": -1}, {"axes": "ZYX"}]
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        nl.segment(np.zeros((8, 8)), **arguments)


@pytest.mark.parametrize("noise", ["auto", nl.PoissonGaussian(1, 255, inverted=True)])
def test_label_0_is_the_darkest_under_an_inverted_model(noise):
    dark = two_phases((96, 96))
    image = 255 - np.random.default_rng(0).poisson(20 + 80 * dark)
    assert np.mean((nl.segment(image, noise=noise) == 0) == dark) > 0.99


@pytest.mark.parametrize("n_phases", [2, 5])
@pytest.mark.parametrize("shape", [(40, 40), (256, 256), (12, 64, 64)])
def test_pure_noise_is_one_phase(shape, n_phases):
    image = np.random.default_rng(0).normal(100, 5, shape)
    assert not nl.segment(image, n_phases, axes="ZYX"[-len(shape) :]).any()


@pytest.mark.parametrize(("side", "contrast"), [(512, 2), (512, -2), (1536, 2)])
def test_one_faint_cell_in_a_wide_field_is_found(side, contrast):
    y, x = np.indices((side, side))
    cell = np.hypot(y - 50, x - 70) < 6
    image = np.random.default_rng(0).normal(100 + 5 * contrast * cell, 5)
    found = nl.segment(image) == (contrast > 0)
    assert 2 * np.sum(found & cell) / (found.sum() + cell.sum()) > 0.8
