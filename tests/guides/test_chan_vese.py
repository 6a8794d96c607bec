import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from phantoms import two_phases
from scenes import noisy
from scipy import ndimage, special
from skimage.restoration import denoise_tv_chambolle

from napari_nonlocal.guides import chan_vese

PLANE = (np.inf, 1.0, 1.0)
CASES = [((1, 19, 27), PLANE), ((7, 12, 13), (2.5, 1.0, 1.0))]


def field_of(shape, steps):
    values = noisy(4 * two_phases(shape) + np.linspace(-2, 2, shape[-2])[:, None], 1).astype(
        np.float32
    )
    trust = np.random.default_rng(1).uniform(0.5, 2, shape).astype(np.float32)
    return chan_vese.Field(values, trust, steps)


def naive_smoothed(field, strength, count):
    values, slopes = field.values.astype(float), 1 / np.array(field.steps)
    smooth, ahead, flux, step = values, values, np.zeros((3, *values.shape)), 1.0
    for _ in range(count):
        for axis in range(3):
            ahead_next = np.diff(ahead, axis=axis, append=ahead.take([-1], axis))
            flux[axis] += slopes[axis] * ahead_next / (4 * np.sum(slopes**2) * step)
        flux /= np.maximum(np.linalg.norm(flux, axis=0) / strength, 1)
        inflow = sum(slopes[a] * np.diff(flux[a], axis=a, prepend=0) for a in range(3))
        new = (smooth + step * (inflow + field.trust * values)) / (1 + step * field.trust)
        momentum = 1 / np.sqrt(1 + 1.4 * step)
        smooth, ahead, step = new, new + momentum * (new - smooth), step * momentum
    return smooth


def naive_phases(field, start, means, penalty, count):
    means = means.reshape(-1, 1, 1, 1)
    sides = 0.6 / 2.2 / np.array(field.steps)
    kernel = np.zeros((1, 3, 3, 3))
    for offset in itertools.product((-1, 0, 1), repeat=3):
        if any(offset):
            kernel[(0, *np.add(offset, 1))] = np.where(offset, sides, 1 - 2 * sides).prod()
    shares = 1.0 * (means == means.ravel()[np.abs(start - means).argmin(axis=0)])
    for _ in range(count):
        support = ndimage.correlate(shares, kernel / (0.6 / 2.2), mode="mirror")
        misfit = field.trust * (field.values - means) ** 2 / 2
        shares = special.softmax(penalty * support - misfit, axis=0)
    return shares.argmax(axis=0)


@pytest.mark.parametrize(("shape", "steps"), CASES)
def test_both_stages_equal_a_naive_version(shape, steps):
    field, means = field_of(shape, steps), np.array([-1.0, 1.0, 4.0])
    counts = (24, 6) if shape[0] == 1 else (10, 4)
    start = chan_vese.smoothed(field, 0.9)
    np.testing.assert_allclose(start, naive_smoothed(field, 0.9, counts[0]), atol=1e-4)
    labels = chan_vese.phases(field, start, means, 3)
    np.testing.assert_array_equal(labels, naive_phases(field, start, means, 3, counts[1]))
    assert set(labels.flat) == {0, 1, 2}


def test_smoothing_comes_near_the_minimum_that_scikit_image_finds():
    values = field_of((1, 48, 48), PLANE).values
    smooth = chan_vese.smoothed(chan_vese.Field(values, np.ones_like(values), PLANE), 0.8)
    converged = denoise_tv_chambolle(values[0].astype(float), 0.8, eps=1e-9, max_num_iter=2000)
    assert np.std(smooth[0] - converged) < 0.03


@pytest.mark.parametrize("steps", [PLANE, (1.0, 1.0, 1.0), (4.0, 1.0, 1.5)])
def test_a_flat_boundary_costs_its_area_over_the_voxel_volume(steps):
    stencil = chan_vese.boundary_stencil(steps)
    across = [stencil.taps[stencil.offsets[:, axis] == 1].sum() for axis in range(3)]
    np.testing.assert_allclose(across, 1 / np.array(steps), atol=1e-6)


@given(st.lists(st.integers(0, 60), min_size=4, max_size=10, unique=True), st.integers(2, 4))
def test_cluster_means_are_the_best_of_all_partitions(numbers, count):
    values = np.sort(numbers).astype(float)
    means = chan_vese.cluster_means(values, count)
    best = min(
        sum(part.var() * len(part) for part in np.split(values, cuts))
        for cuts in itertools.combinations(range(1, len(values)), count - 1)
    )
    assert np.sum(np.min((values[:, None] - means) ** 2, axis=1)) == pytest.approx(best, abs=1e-6)
