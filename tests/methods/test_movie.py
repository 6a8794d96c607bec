"""What `time_radius="auto"` gains, and what it keeps."""

import functools

import movie_scenes as scenes
import numpy as np
import pytest
from scipy.fft import dctn, idctn
from scipy.ndimage import gaussian_filter, uniform_filter1d

import napari_nonlocal as nl
from napari_nonlocal.methods import movie
from napari_nonlocal.methods.movie import temporal_pca
from napari_nonlocal.methods.movie.patches import PatchGrid

COUNTS = nl.PoissonGaussian(1)
denoised = functools.partial(nl.denoise, axes="TYX", time_radius="auto", noise=COUNTS, workers=1)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.fixture(scope="module")
def still():
    """A still scene, and its result."""
    case = scenes.counted(2 * scenes.still(40, 64))
    return case, denoised(case.noisy)


def test_the_wiener_filter_equals_a_naive_one():
    rng = np.random.default_rng(0)
    guide = 3 * rng.normal(size=(2, 6, 64))
    noisy = guide + rng.normal(size=guide.shape)
    squares = PatchGrid((8, 8), ((1.0,), (1.0,)), variance=2.0)
    courses, images, _ = temporal_pca._wiener(np.float32(noisy), np.float32(guide), squares)
    for found, own_noisy, own_guide in zip(courses @ images, noisy, guide, strict=True):
        expected = 0
        for course in np.linalg.svd(own_guide).U.T:
            data, pilot = (
                dctn((course @ x).reshape(8, 8), norm="ortho") for x in (own_noisy, own_guide)
            )
            image = idctn(data * pilot**2 / (pilot**2 + 0.7 * 2), norm="ortho")
            expected += np.outer(course, image)
        np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("shape", [(8, 8), (21, 20), (45, 33)])
def test_squares_join_to_what_they_were_cut_from(shape):
    frames = np.random.default_rng(0).random((3, *shape), np.float32)
    squares, total = PatchGrid(shape, ((1.0,), (1.0,)), 1.0), np.zeros_like(frames)
    for row in squares.starts(0):
        cut = squares.cut(frames, row, squares.starts(1))
        total[:, row : row + squares.side] += squares.joined(cut, row, squares.starts(1))
    np.testing.assert_allclose(total, frames, atol=1e-5)


@pytest.mark.parametrize(
    ("scene", "ahead"),
    [
        (lambda: scenes.calcium(96, 64), 2.5),
        (lambda: scenes.calcium(48, 64, jitter=0.8), 2),
        (lambda: scenes.live_cell(32, 64), 0),
        (lambda: scenes.live_cell(32, 64, drift=0), 1),
        (lambda: scenes.live_cell(3), 0),
        (lambda: scenes.still(32, 64) * np.exp(-np.arange(32) / 15)[:, None, None], 1.5),
        (lambda: np.concatenate([scenes.still(15, 64), scenes.still(17, 64, seed=1)[:, ::-1]]), 2),
    ],
    ids=["calcium", "jitter", "drift", "vesicles", "three frames", "bleaching", "change of scene"],
)
def test_it_beats_time_as_depth(scene, ahead):
    case = scenes.counted(scene())
    as_depth = nl.denoise(case.noisy, axes="ZYX", noise=COUNTS)
    assert case.gain(denoised(case.noisy)) > case.gain(as_depth) + ahead


def test_volumes_gain_from_time():
    case = scenes.counted(scenes.volumes(10, 7, 48))
    alone, near, whole = (denoised(case.noisy, axes="TZYX", time_radius=r) for r in (0, 1, "auto"))
    assert case.gain(whole) > max(case.gain(alone) + 1, case.gain(near))


@pytest.mark.parametrize(("height", "decay", "kept"), [(0.5, 0.78, 0.9), (0.3, 0, 0.85)])
def test_events_keep_their_height_time_and_cell(height, decay, kept):
    peak, early, beside = scenes.event(denoised, height, decay, seeds=range(3))
    assert kept < peak < 1.1
    assert max(abs(early), abs(beside)) < 0.05


def test_a_still_scene_grows_no_events():
    assert scenes.false_events(denoised) < 1.5


def test_spots_keep_their_flux_and_leave_no_ghosts():
    flux, ghost = scenes.ghosts(denoised)
    assert abs(flux - 1) < 0.1
    assert abs(ghost) < 0.05
    assert abs(scenes.blinking_flux(denoised) - 1) < 0.1


@pytest.mark.parametrize(
    "light", [0, 0.02, 30, np.inf], ids=["blank", "dark", "flash", "saturated"]
)
def test_an_odd_frame_stays_and_spares_its_neighbours(still, light):
    case, usual = still
    noisy = case.noisy.copy()
    noisy[20] = 4095 if light == np.inf else scenes.counted(light * case.reference[20]).noisy
    result = denoised(noisy)
    assert result[20].mean() == pytest.approx(noisy[20].mean(), rel=0.03)
    for frame in (19, 21):
        assert rms((result - case.reference)[frame]) < 1.15 * rms((usual - case.reference)[frame])


def test_rows_that_registration_left_empty_are_passed_through(still):
    case, usual = still
    noisy = case.noisy.copy()
    noisy[::3, 30], noisy[7, :, :3] = 0, 0
    result, empty = denoised(noisy), noisy != case.noisy
    assert not result[empty].any()
    assert rms((result - case.reference)[~empty]) < 1.1 * rms(usual - case.reference)


@pytest.mark.parametrize(
    "shared", [lambda x: uniform_filter1d(x, 4, 0) * 2, lambda x: x[:1].repeat(6, 0)],
    ids=["running mean", "repeated frame"],
)  # fmt: skip
def test_frames_that_share_their_noise_do_no_worse_than_alone(still, shared):
    clean = still[0].reference
    noisy = clean[0] + shared(np.random.default_rng(0).normal(size=clean.shape))
    alone, whole = (denoised(noisy, noise=nl.Gaussian(1), time_radius=r) for r in (0, "auto"))
    assert rms(whole - clean[0]) < 1.02 * rms(alone - clean[0])


def test_an_adaptive_model_follows_noise_that_it_understates(still):
    clean = still[0].reference
    noisy = clean + np.random.default_rng(0).normal(size=clean.shape)
    right, low = (denoised(noisy, noise=nl.Gaussian(s, adaptive=True)) for s in (1, 0.6))
    assert rms(low - clean) < 1.1 * rms(right - clean)


def test_a_fortieth_of_a_photon_is_as_good_as_the_blurred_mean():
    case = scenes.counted(scenes.still(40, 64) / 160)
    result = denoised(case.noisy)
    assert result.mean() == pytest.approx(case.noisy.mean(), rel=0.03)
    assert case.gain(result) > case.gain(gaussian_filter(case.noisy.mean(axis=0), 2)) - 0.5


def test_no_seam_shows_between_windows_or_tiles(monkeypatch):
    monkeypatch.setattr(movie, "_FRAMES", 48)
    result = denoised(np.random.default_rng(0).poisson(5, (104, 48, 256)))
    for axis, seam in ((0, slice(46, 58)), (2, slice(126, 130))):
        steps = np.moveaxis(np.diff(result, axis=axis), axis, 0).std(axis=(1, 2))
        assert steps[seam].max() < 1.6 * np.median(steps)


def test_scale_shift_and_strength(still):
    noisy = still[0].noisy[:12].astype(np.float64)
    usual = denoised(noisy, noise=nl.Gaussian(3))
    shifted = denoised(noisy + 60000, noise=nl.Gaussian(3), dtype="float64") - 60000
    assert rms(shifted - usual) < 0.01
    assert rms(denoised(noisy * 1e-9, noise=nl.Gaussian(3e-9)) * 1e9 - usual) < 0.01
    half = denoised(noisy, nl.Auto(0.5), noise=nl.Gaussian(3))
    np.testing.assert_allclose(half, (usual + noisy) / 2, atol=1e-4)


@pytest.mark.parametrize("shape", [(1, 40, 40), (2, 40, 40), (3, 8, 8), (30, 9, 64), (30, 4, 4)])
@pytest.mark.parametrize("effort", ["fast", "best"])
def test_the_smallest_movies(still, shape, effort):
    part = tuple(map(slice, shape))
    noisy, clean = still[0].noisy[part], still[0].reference[part]
    alone, whole = (denoised(noisy, nl.Auto(effort=effort), time_radius=r) for r in (0, "auto"))
    assert rms(whole - clean) <= rms(alone - clean)


@pytest.mark.filterwarnings("ignore::napari_nonlocal.NoiseWarning")
@pytest.mark.parametrize("noise", ["auto", nl.Gaussian(1)])
def test_a_constant_movie_is_unchanged(noise):
    result = denoised(np.full((9, 30, 30), 7.0), noise=noise)
    np.testing.assert_allclose(result, 7, atol=1e-4)


def test_the_papers_methods_get_a_radius_that_fits(still):
    def radius(noisy):
        return nl.plan(noisy, nl.NLM(), axes="TYX", time_radius="auto", noise=COUNTS).time_radius

    unrelated = np.concatenate([scenes.live_cell(1, 64, seed=seed) for seed in range(8)])
    assert radius(still[0].noisy) == 3
    assert radius(still[0].noisy[:2]) == 1
    assert radius(scenes.counted(unrelated).noisy) == 0


@pytest.mark.filterwarnings("ignore::napari_nonlocal.NoiseWarning")
def test_real_photon_counts(data_folder):
    cases = dict(scenes.real_movies(data_folder))
    case = cases["photon_counting_well2_cell1_before"]
    assert case.gain(denoised(case.noisy, noise="auto")) > 20
