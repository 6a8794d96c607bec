import numpy as np
import pytest
from noise_scenes import CAMERA, counts, field, light, sigma_ratio
from scipy.ndimage import gaussian_filter
from skimage import data
from skimage.io import imread

from napari_nonlocal import Gaussian, PoissonGaussian, Rician, Speckle, estimate_noise

Y, X = np.mgrid[:256, :256]
DISK = 50 + 100.0 * (np.hypot(Y - 100, X - 140) < 70)


def spots(width, count=150, shape=(256, 256)):
    points = np.zeros(shape)
    points[tuple(np.random.default_rng(2).integers(0, shape[0], (2, count)))] = 1
    return gaussian_filter(points, width) * 2 * np.pi * width**2


@pytest.mark.parametrize("peak", [3, 30, 300, 10_000])
@pytest.mark.parametrize("read_noise", [0, 2.5])
def test_the_gain_of_a_camera(peak, read_noise):
    truth, clean = PoissonGaussian(2.3, 400, read_noise), 400 + 2.3 * light((512, 512), peak)
    model = estimate_noise(truth.simulate(clean, 0))
    assert model.gain == pytest.approx(2.3, rel=0.05)
    assert sigma_ratio(model, truth, clean) == pytest.approx(1, abs=0.02)
    assert model.read_noise == 0


def test_spots_on_a_dark_ground_show_a_gain():
    model = estimate_noise(CAMERA.simulate(104 + 600 * spots(1.5), 0))
    assert model.gain == pytest.approx(2, rel=0.2)


@pytest.mark.parametrize("photons", [0.02, 0.3, 2])
def test_photon_counts_are_recognised(photons):
    model = estimate_noise(np.random.default_rng(0).poisson(photons, (128, 128)))
    assert (model.gain, model.offset) == pytest.approx((1, 0), abs=1e-6)


def test_a_flat_field_shows_its_gain_by_its_skew():
    noisy = 100 + 4 * np.random.default_rng(0).poisson(20, (256, 256))
    assert estimate_noise(noisy).gain == pytest.approx(4, rel=0.15)


@pytest.mark.parametrize(
    "clean",
    [
        np.zeros((256, 256)),
        DISK,
        data.camera()[256:, 128:384],
        data.gravel()[:256, :256],
        40 * field(2),
        50 * np.sin(0.9 * X) * np.sin(0.7 * Y),
        255 * spots(1.2),
    ],
    ids=["flat", "disk", "camera", "gravel", "texture", "waves", "spots"],
)
def test_structure_fakes_neither_noise_nor_gain_nor_correlation(clean):
    model = estimate_noise(Gaussian(20).simulate(clean, 0))
    assert isinstance(model, Gaussian)
    assert model.sigma == pytest.approx(20, rel=0.07)
    assert np.abs(model.correlation).max(initial=0) < 0.1


@pytest.mark.parametrize("correlation", [(0.6, 0.6), (0.3, 0.3), (0, 0.5), (0.7, 0)])
def test_correlated_noise(correlation):
    truth = PoissonGaussian(2, 100, 3, correlation=correlation)
    clean = 100 + 2 * light(peak=60)
    model = estimate_noise(truth.simulate(clean, 0))
    assert model.correlation == pytest.approx(correlation, abs=0.04)
    assert sigma_ratio(model, truth, clean) == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("along_x", [0.08, -0.08])
def test_the_slight_correlation_of_a_scanner(along_x):
    noise = Gaussian(5, correlation={"X": along_x}).simulate(np.zeros((256, 256)), 0)
    assert estimate_noise(noise).correlation == pytest.approx((0, along_x), abs=0.02)


def test_correlation_belongs_to_the_named_axis():
    noise = Gaussian(5, correlation=(0.5, 0, 0)).simulate(np.zeros((12, 64, 64)), 0)
    assert estimate_noise(noise, axes="ZYX").correlation == pytest.approx((0.5, 0, 0), abs=0.04)
    assert estimate_noise(noise, axes="TYX").correlation == ()
    section = Gaussian(5, correlation=(0, 0.5)).simulate(np.zeros((128, 128)), 0)
    assert estimate_noise(section, axes="XZ").correlation == pytest.approx((0.5, 0, 0), abs=0.04)


def test_a_fixed_pattern_is_no_correlation_along_z():
    rng = np.random.default_rng(0)
    stack = rng.normal(0, 3, (64, 64)) + rng.normal(0, 5, (12, 64, 64))
    assert estimate_noise(stack, axes="ZYX").correlation == ()


@pytest.mark.parametrize("truth", [Gaussian(9), Rician(4), Rician(40), Speckle(0.4)], ids=repr)
def test_named_models(truth):
    model = estimate_noise(truth.simulate(DISK - 50 * isinstance(truth, Rician), 0), truth.name)
    assert type(model) is type(truth)
    assert model.sigma == pytest.approx(truth.sigma, rel=0.03)


def test_gaussian_by_name_gives_the_overall_level_of_shot_noise():
    model = estimate_noise(counts(), "gaussian")
    assert sigma_ratio(model, CAMERA, 100 + 2 * light()) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("correlation", [0, 0.4])
def test_a_map_follows_uneven_noise_and_not_edges(correlation):
    sigma = 4 + 12 * np.exp(-((Y - 128) ** 2 + (X - 100) ** 2) / 8000)
    noisy = Gaussian(sigma, correlation=correlation).simulate(DISK, 0)
    errors = np.abs(estimate_noise(noisy, "uneven-gaussian").sigma / sigma - 1)
    assert errors.mean() < 0.07
    assert errors.max() < 0.4


@pytest.mark.parametrize("seed", range(5))
def test_an_image_of_32_by_32(seed):
    clean = 100 + 2 * light()[:32, 40:72]
    model = estimate_noise(CAMERA.simulate(clean, seed))
    assert sigma_ratio(model, CAMERA, clean) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    "clean",
    [
        np.full((64, 64), 7),
        DISK,
        DISK[::4, ::4],
        DISK + X / 10,
        gaussian_filter(DISK, 1.5),
        data.shepp_logan_phantom(),
        (X // 5 + Y // 5) % 2,
        X + 0.3 * Y,
        (0.37 * X + 0.3 * Y).astype(np.float32),
        (0.3 * X + 0.17 * Y).astype(np.uint8),
        field(3),
        np.pad(255 * (field(0.6, (24, 64)) > 0.5), 40, constant_values=255),
        (X // 40) * 20 + 90 * (X % 9 == 0) * (Y % 2) * (Y < 60),
        100 + 1000 * spots(1.5),
        np.full((16, 16), np.nan),
        np.ones((1, 1)),
    ],
    ids=lambda clean: "×".join(map(str, clean.shape)),
)
@pytest.mark.parametrize("name", ["auto", "poisson-gaussian"])
def test_an_image_without_noise(clean, name):
    assert estimate_noise(clean, name).is_noiseless


@pytest.mark.parametrize(
    ("image", "name", "words"),
    [
        (counts() - 200, "rician", "negative values"),
        (-counts(), "speckle", "nowhere above zero"),
        (counts(), "poisson", "'poisson' is not known.*'poisson-gaussian'"),
    ],
)
def test_a_model_that_cannot_fit(image, name, words):
    with pytest.raises(ValueError, match=words):
        estimate_noise(image, name)


def test_real_noise_is_measured_within_a_tenth(data_folder):
    paths = sorted(data_folder.glob("pairs/*/*_noisy.*"))
    assert paths
    for path in paths:
        noisy = imread(path)
        clean = imread(next(path.parent.glob(path.stem.replace("noisy", "clean.*")))).astype(float)
        fitted = np.polyval(np.polyfit(clean.ravel(), noisy.ravel(), 1), clean)
        model = estimate_noise(noisy)
        sigma = np.sqrt(model.variance(fitted).mean())
        assert sigma == pytest.approx(np.std(noisy - fitted), rel=0.1), path.name
        assert (max(model.correlation, default=0) > 0.5) == ("WideField" in path.name), path.name
