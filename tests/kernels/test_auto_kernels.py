"""The kernels behind Auto against plain float64 versions of their definitions."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import noisy, shapes
from scipy import fft, linalg, ndimage

from napari_nonlocal.kernels.auto.matching import Search, find_groups
from napari_nonlocal.kernels.auto.ridge import Ridge, solve_groups
from napari_nonlocal.kernels.auto.sliding_dct import Shrinkage, shrink_blocks
from napari_nonlocal.kernels.mirror import mirror_sources
from napari_nonlocal.kernels.resample import blur_planes, box_sum

WHITE, CORRELATED = (1.0,), (1.0, 0.5, 0.1)


def covariance(lags, size):
    return linalg.toeplitz([*lags, *[0] * size][:size])


def naive_shrunk(block, variance, rule):
    coefficients, noise = fft.dctn(block, norm="ortho"), np.ones(())
    for size, lags in zip(block.shape, rule.autocorrelation, strict=True):
        spectrum = np.diag(fft.dctn(covariance(lags, size), norm="ortho"))
        noise = np.multiply.outer(noise, spectrum)
    energy = coefficients**2 / noise / (variance * rule.threshold)
    mean = (energy[0, 0, 0, 0] * rule.mean_scale) ** 2
    energy[0, 0, 0, 0] = (energy[0, 0, 0, 1] + energy[0, 0, 1, 0]) / 2
    for axis in (2, 3):
        taps = [rule.context, 1 - 2 * rule.context, rule.context]
        energy = ndimage.convolve1d(energy, taps, axis, mode="mirror")
    ratio = np.minimum(energy, 1e4) ** 2**rule.squarings
    gain = ratio / (1 + ratio)
    gain[0, 0, 0, 0] = 1
    weight = (block.size / (gain**2 * noise).sum()) ** 0.75
    gain[0, 0, 0, 0] = mean / (1 + mean) if rule.mean_scale else 1
    return fft.idctn(gain * coefficients, norm="ortho"), weight


@pytest.mark.parametrize("size", [(1, 1, 8, 8), (1, 1, 32, 32), (1, 4, 8, 16), (3, 2, 16, 8)])
@pytest.mark.parametrize("lags", [WHITE, CORRELATED])
@pytest.mark.parametrize(("squarings", "mean_scale"), [(3, 0), (0, 0.02)])
def test_sliding_cosine_shrinkage(size, lags, squarings, mean_scale):
    values = noisy(shapes((size[0], size[1] + 1, 39, 43), 5, 0), 1)
    starts = tuple(
        np.array(along) for along in ([0, 1], [0, 3, 39 - size[2]], [0, 5, 43 - size[3]])
    )
    variances = np.random.default_rng(1).uniform(0.5, 2, (2, 3, 3))
    rule = Shrinkage(size, 0.3, (WHITE, WHITE, lags, lags), 2.5, squarings, mean_scale)
    expected = np.zeros((2, *values.shape))
    for k, j, i in np.ndindex(variances.shape):
        corner = (0, starts[0][k], starts[1][j], starts[2][i])
        box = tuple(slice(a, a + n) for a, n in zip(corner, size, strict=True))
        block, weight = naive_shrunk(values[box], variances[k, j, i], rule)
        expected[0][box] += weight * block
        expected[1][box] += weight
    sums = shrink_blocks(values, starts, variances, rule)
    np.testing.assert_allclose(sums[1], expected[1], rtol=1e-3)
    np.testing.assert_allclose(*(s[0] / s[1].clip(1e-9) for s in (sums, expected)), atol=0.002)


def patch_at(shape, flat, size):
    t, *corner = np.unravel_index(flat, shape)
    return (t, *(slice(a, a + n) for a, n in zip(corner, size, strict=True)))


@pytest.mark.parametrize("members", [8, 40])
@pytest.mark.parametrize("lags", [WHITE, CORRELATED])
@pytest.mark.parametrize(
    ("patch", "contrast", "error"), [((1, 8), 4, 0.005), ((3, 4), 4, 0.005), ((1, 8), 3e3, None)]
)
def test_solved_groups(members, lags, patch, contrast, error):
    clean = shapes((2, 4, 20, 24), contrast, 500)
    values, guide, size = noisy(clean, 1), noisy(clean, 0.2, seed=1), (*patch, 8)
    places = np.argwhere(np.ones((2, 2, 6, 9)))
    places = places[np.random.default_rng(2).permutation(len(places))[:members]]
    group = np.ravel_multi_index(places.T, clean.shape)
    boxes = [patch_at(clean.shape, flat, size) for flat in group]
    x, y = (np.array([image[box].ravel() for box in boxes]) for image in (guide, values))
    noise = 0.8 * x.shape[1] * np.ones((members, members))
    for along, own in zip(places.T, (WHITE, lags, WHITE, lags), strict=True):
        noise *= covariance(own, 9)[np.ix_(along, along)]
    ones = np.ones((members, 1))
    system = np.block([[x @ x.T + noise, ones], [ones.T, 0]])
    weights = np.linalg.solve(system, np.vstack([x @ x.T, ones.T]))[:members]
    expected = np.zeros((2, *clean.shape))
    for box, rebuilt, column in zip(boxes, weights.T @ y, weights.T, strict=True):
        expected[0][box] += rebuilt.reshape(size) / (column @ column) ** 2
        expected[1][box] += 1 / (column @ column) ** 2

    sums = solve_groups(
        values, guide, group[None], np.array([0.8]), Ridge(patch, (lags, WHITE, lags))
    )
    held = expected[1] > 0
    np.testing.assert_array_equal(sums[1] > 0, held)
    result = sums[0][held] / sums[1][held]
    if error:
        np.testing.assert_allclose(result, expected[0][held] / expected[1][held], atol=error)
    else:  # Too bright for float32 to solve exactly: it must do no harm.
        assert np.std(result - clean[held]) < 1.02 * np.std((values - clean)[held])


@given(st.integers(0, 1000), st.sampled_from([8, 24, 40]), st.sampled_from([(1, 8, 8), (3, 16, 8)]))
def test_groups_hold_the_nearest_patches(seed, members, window):
    guide = noisy(np.zeros((2, 5, 30, 30)), 1, seed)
    probes, nearness = np.argwhere(np.ones((2, 3, 4)))[::2], (0.05, 0.001, 0.002)
    starts, corners = ([1], [4, 9], [7]), ([1], [0, 5], [3])
    groups = find_groups(
        guide, 1, tuple(map(np.array, starts)), tuple(map(np.array, corners)), (0, 0, 0),
        np.full((1, 2, 1), 2.0), Search(members, window, probes, nearness, jitter=0),
    )  # fmt: skip
    for group, own, corner in zip(
        groups, itertools.product(*starts), itertools.product(*corners), strict=True
    ):
        distances = {}
        for t, *offset in np.ndindex(2, *window):
            other = np.add(corner, offset)
            steps = guide[t][*(other + probes).T] - guide[1][*(own + probes).T]
            flat = np.ravel_multi_index((t, *other), guide.shape)
            distances[flat] = np.mean(steps**2) + 2 * np.dot(nearness, (other - own) ** 2)
        assert len(set(group)) == members
        nearest = sorted(distances.values())[:members]
        np.testing.assert_allclose(sorted(distances[flat] for flat in group), nearest, rtol=1e-5)


@pytest.mark.parametrize("jitter", [0, 0.1])
def test_a_group_of_equal_patches_is_full_and_holds_its_reference(jitter):
    start, corner = (np.array([0]), np.array([9]), np.array([9])), (np.array([0]),) * 3
    search = Search(24, (1, 16, 16), np.zeros((1, 3), int), (0, 0, 1e-9), jitter)
    (group,) = find_groups(
        np.zeros((1, 1, 16, 16)), 0, start, corner, (0, 0, 0), np.ones((1, 1, 1)), search
    )
    assert len(set(group)) == 24
    assert 9 * 16 + 9 in group


@given(
    st.tuples(*[st.integers(1, 12) | st.integers(30, 45)] * 3), st.tuples(*[st.integers(0, 7)] * 3)
)
def test_box_sums_and_blurs(shape, radii):
    volume = noisy(np.zeros(shape))
    summed = volume
    for axis, radius in enumerate(radii):
        summed = ndimage.correlate1d(summed, np.ones(2 * radius + 1), axis, mode="constant")
    np.testing.assert_allclose(box_sum(volume, radii), summed, atol=1e-3)
    taps = np.arange(2 * radii[0] + 1) / 10
    expected = ndimage.correlate1d(ndimage.correlate1d(volume, taps, 1), taps, 2)
    np.testing.assert_allclose(blur_planes(volume, taps), expected, atol=1e-3)


def test_a_missing_margin_is_filled_as_a_border_is_padded():
    image = noisy(np.zeros((16, 18)))
    valid = np.pad(np.ones((10, 12), bool), 3)
    filled = image.take(mirror_sources(valid, (3, 3)))
    np.testing.assert_array_equal(filled, np.pad(image[3:-3, 3:-3], 3, mode="reflect"))
    assert (mirror_sources(valid, (3, 2))[:, 0] == -1).all()
