"""The validation set: small simulated images on which nothing is tuned.

Its scenes and detectors differ in kind from those of `microscope.py` and of the tests. The set is
frozen: measure on it when a piece of work is done, and never change a case to suit a result.

    for case in validation_scenes.cases():
        result = nl.denoise(case.noisy, axes=case.axes)

`truth` is the expected value of `noisy`, so a detector's bias (clipping, the Rician floor, a
logarithm) is part of it. Where no formula gives it, it is the mean of 400 other exposures, which
caps the improvement that can be measured at 26 dB. Nothing is downloaded, and making all the
cases takes about a minute.
"""

import zlib
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import ndimage as ndi
from scipy.spatial import cKDTree
from skimage import data, draw, transform

EXPOSURES = 400
SIDE = 160


@dataclass(frozen=True)
class ValidationCase:
    name: str
    noisy: np.ndarray
    truth: np.ndarray
    axes: str


# Scenes: each takes a random generator, and returns values from about 0 to 1.


def _unit(image):
    return (image - image.min()) / np.ptp(image)


def _field(rng, width, shape=(SIDE, SIDE)):
    field = ndi.gaussian_filter(rng.normal(size=shape), width, mode="wrap")
    return field / field.std()


def _grid(shape=(SIDE, SIDE)):
    return np.indices(shape, dtype=float)


def _voronoi(rng, count, shape=(SIDE, SIDE)):
    """Each pixel's nearest seed, and its distance from the border with the next."""
    seeds = rng.random((count, len(shape))) * shape
    distance, index = cKDTree(seeds).query(np.moveaxis(_grid(shape), 0, -1), k=2)
    return index[..., 0], (distance[..., 1] - distance[..., 0]) / 2


def _points(rng, count, shape=(SIDE, SIDE)):
    image = np.zeros(shape)
    image[tuple(rng.integers(0, n, count) for n in shape)] = rng.uniform(0.5, 1, count)
    return image


def _radius():
    y, x = _grid() - SIDE / 2 + 0.3
    return np.hypot(y, x), np.arctan2(y, x)


def metal_grains(rng):
    index, _ = _voronoi(rng, 70)
    return rng.uniform(0.2, 1, 70)[index]


def fracture(rng):
    height = sum(np.abs(_field(rng, width)) * width for width in (1, 2, 4, 8))
    return 0.1 + 0.9 * _unit(np.gradient(height)[1] + 0.1 * height)


def thin_section(rng, shape=(SIDE, SIDE)):
    _, border = _voronoi(rng, 14, shape)
    membranes = np.exp(-((border - 1.5) ** 2) / 1.2)
    ribosomes = _unit(ndi.gaussian_filter(_points(rng, border.size // 90, shape), 1.1))
    return np.clip(0.9 - 0.5 * membranes - 0.6 * ribosomes + 0.03 * _field(rng, 1.5, shape), 0.1, 1)


def defocused_particles(rng):
    density = ndi.binary_dilation(_points(rng, 25) > 0, iterations=6) * (2 + _field(rng, 1.2))
    k2 = np.add.outer(np.fft.fftfreq(SIDE) ** 2, np.fft.fftfreq(SIDE) ** 2)
    transfer = -np.sin(120 * k2 + 0.1) * np.exp(-12 * k2)
    return 0.6 + 0.4 * _unit(np.fft.ifft2(np.fft.fft2(density) * transfer).real)


def powder_rings(rng):
    radius, angle = _radius()
    rings = sum(
        rng.uniform(0.05, 0.4) * np.exp(-((radius - at) ** 2) / 1.5) for at in range(17, 110, 11)
    )
    return rings * (1 + 0.5 * np.cos(6 * angle)) + 1 / (1 + (radius / 7) ** 2)


def neurites(rng, shape=(SIDE, SIDE)):
    image = np.zeros(shape)
    for _ in range(14):
        place, heading = rng.random(len(shape)) * shape, rng.normal(size=len(shape))
        brightness = rng.lognormal(0, 0.7)
        for _ in range(300):
            heading = heading / np.linalg.norm(heading) + rng.normal(0, 0.08, len(shape))
            place = (place + heading / 2) % shape
            image[tuple(place.astype(int))] += brightness
    return 0.02 + _unit(ndi.gaussian_filter(image, 0.9))


def sarcomeres(rng):
    y, x = _grid()
    fibre = (y + 3 * _field(rng, 20)) / 23
    phase = rng.uniform(0, 6, 12)[fibre.astype(int) % 12]
    bands = (0.5 + 0.5 * np.cos(x * 0.9 + phase + _field(rng, 15))) ** 2
    return 0.05 + bands * np.abs(np.sin(np.pi * fibre)) ** 0.5


def plant_walls(rng, shape=(SIDE, SIDE)):
    index, border = _voronoi(rng, 40, shape)
    return 0.04 + np.exp(-(border**2) / 1.5) * rng.uniform(0.4, 1, 40)[index]


def _rods(rng):
    image = np.zeros((SIDE, SIDE))
    for y, x, angle in rng.random((30, 3)) * (SIDE, SIDE, np.pi):
        image[draw.ellipse(y, x, 3, 9, image.shape, angle)] = 1
    return ndi.gaussian_filter(image, 0.8)


def phase_contrast(rng):
    rods = _rods(rng)
    return 0.2 + 0.8 * _unit(ndi.gaussian_filter(rods, 4) - rods)


def dic(rng):
    thickness = ndi.gaussian_filter(np.maximum(_field(rng, 10), 0) ** 0.5, 1)
    return 0.3 + 0.7 * _unit(sum(np.gradient(thickness * (1 + 0.08 * _field(rng, 1.2)))))


def hologram(rng):
    y, x = _grid()
    return 0.55 + 0.4 * np.cos(1.1 * x + 0.7 * y + 3 * _field(rng, 14))


def nuclear_pores(rng):
    distance = ndi.distance_transform_edt(_points(rng, 110) == 0)
    return 0.03 + np.exp(-((distance - 2.6) ** 2) / 1.3)


def siemens_star(rng):
    radius, angle = _radius()
    return 0.15 + 0.85 * ndi.gaussian_filter((np.sin(28 * angle) > 0) * (radius < 75) * 1.0, 0.5)


def terraces(rng):
    return _unit(np.floor(2 * _field(rng, 22) + _grid()[1] / 30))


def retinal_layers(rng, shape=(SIDE, SIDE)):
    y, x = _grid(shape)[-2:]
    depth = (y + 2 * _field(rng, 18, shape)) / shape[-2]
    pit = 0.12 * np.exp(-(((x / shape[-1]) - 0.5) ** 2) / 0.02) * (0.7 - depth).clip(0) / 0.5
    layer = np.digitize(depth - pit, [0.2, 0.25, 0.36, 0.43, 0.48, 0.62, 0.64, 0.68, 0.73, 0.85])
    levels = np.array([0.01, 0.8, 0.25, 0.08, 0.3, 0.05, 0.7, 0.2, 1, 0.2, 0.03])
    return ndi.gaussian_filter(levels[layer], 0.7)


def cysts(rng):
    image = np.full((SIDE, SIDE), 0.25)
    for level, radius in zip((0.01, 1, 0.05, 0.6, 0.02), (22, 14, 11, 18, 6), strict=True):
        image[draw.disk(rng.uniform(20, SIDE - 20, 2), radius, shape=image.shape)] = level
    return image * np.exp(-_grid()[0] / 250)


def cortex(rng, shape=(SIDE, SIDE)):
    y, x = _grid(shape)[-2:]
    radius = 2.3 * np.hypot(y / shape[-2] - 0.5, x / shape[-1] - 0.5)
    folds = np.abs(_field(rng, 5, shape)) + 2.5 * (0.75 - radius).clip(0)
    brain = np.array([0.15, 0.55, 0.85])[np.digitize(folds, [0.2, 0.8])]
    return ndi.gaussian_filter(brain * (radius < 0.9) + (np.abs(radius - 1) < 0.03), 0.6)


def trabeculae(rng, shape=(SIDE, SIDE)):
    return 0.15 + 0.85 * ndi.gaussian_filter((np.abs(_field(rng, 3.5, shape)) < 0.35) * 1.0, 0.6)


def _photograph(image, corner):
    y, x = corner
    return 0.05 + 0.95 * _unit(image[y : y + SIDE, x : x + SIDE].astype(float))


def gravel(rng):
    return _photograph(data.gravel(), (100, 200))


def fibres(rng):
    return _photograph(data.grass(), (250, 60))


def vessels(rng):
    return _photograph(data.retina()[::3, ::3, 1], (130, 50))


def _movie(frame, count):
    return np.stack([frame(t) for t in range(count)])


def beating_muscle(rng):
    still, (y, x) = sarcomeres(rng), _grid((96, 96))
    return _movie(lambda t: ndi.map_coordinates(still, [y, 9 + x * (1 + np.sin(t / 2) / 20)]), 16)


def drifting_section(rng):
    still = thin_section(rng)
    return _movie(lambda t: ndi.shift(still, (0.4 * t, -0.25 * t))[20:116, 20:116], 12)


def calcium_wave(rng):
    still, x = neurites(rng, (96, 96)), _grid((96, 96))[1]
    return _movie(lambda t: still * (0.4 + np.exp(-((x - 5 * t) ** 2) / 200)), 20)


def still_gravel(rng):
    return _movie(lambda t: gravel(rng)[:96, :96], 8)


# Detectors: each takes a scene and a generator, and returns one exposure.


def _in_plane(image, widths):
    return (0,) * (image.ndim - 2) + tuple(np.broadcast_to(widths, 2))


def _complex(rng, shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def cmos(scene, rng, photons):
    """A 12-bit industrial camera: less than one count for each electron."""
    electrons = rng.poisson(scene * photons) + rng.normal(0, 6, scene.shape)
    return np.clip(np.rint(0.37 * electrons + 32), 0, 4095).astype(np.uint16)


def gamma_camera(scene, rng, photons):
    electrons = rng.poisson(scene * photons) + rng.normal(0, 3, scene.shape)
    return np.rint(255 * np.clip(electrons / (1.3 * photons), 0, 1) ** 0.45).astype(np.uint8)


def overexposed(scene, rng, photons):
    return np.minimum(rng.poisson(scene * photons) * 400 // photons, 255).astype(np.uint8)


def black_clipped(scene, rng, photons):
    """The offset is set too low, so that half of the background's noise is cut off."""
    counts = 3.0 * rng.poisson(scene * photons) + rng.normal(0, 4, scene.shape) - 0.1 * photons
    return np.rint(counts.clip(0)).astype(np.uint16)


def spad(scene, rng, photons):
    """The sum of 255 binary frames."""
    return rng.binomial(255, 1 - np.exp(-scene * photons / 255)).astype(np.uint8)


def electron_counter(scene, rng, photons):
    return rng.poisson(scene * photons).astype(np.uint32)


def scintillator(scene, rng, photons):
    """Each electron's light spreads over several pixels, and the readout adds white noise."""
    spread = ndi.gaussian_filter(rng.poisson(scene * photons) * 12.0, _in_plane(scene, 0.7))
    return (spread + rng.normal(0, 8, scene.shape)).astype(np.float32)


def secondary_electrons(scene, rng, photons, lag=0.0):
    """A cascade of two Poisson stages, and an amplifier that lags along the scan line."""
    signal = rng.poisson(rng.poisson(photons, scene.shape) * scene * 1.5) / (1.5 * photons)
    signal = ndi.convolve1d(signal, (1 - lag) * lag ** np.arange(7), origin=-3)
    return np.clip(np.rint(20 + 150 * signal), 0, 255).astype(np.uint8)


def square_root_coded(scene, rng, photons):
    """A camera's lossy compression, which rounds the square root."""
    return (np.rint(np.sqrt(rng.poisson(scene * photons))) ** 2).astype(np.uint16)


def probe(scene, rng, sigma):
    """A scanning probe: white noise, and a small offset for each line."""
    lines = rng.normal(0, sigma / 3, (*scene.shape[:-1], 1))
    return ((scene + lines + rng.normal(0, sigma, scene.shape)) * 2e-9).astype(np.float32)


def coil_array(scene, rng, sigma, coils=8):
    """The root of the sum of squares of several MRI coils."""
    power = rng.noncentral_chisquare(2 * coils, (scene / sigma) ** 2 + 1e-12)
    return np.rint(900 * sigma * np.sqrt(power)).astype(np.int16)


def parallel_imaging(scene, rng, sigma):
    """A magnitude image whose noise doubles towards the middle."""
    g_factor = 1 + np.exp(-((_radius()[0] / 45) ** 2))
    return np.abs(scene + sigma * g_factor * _complex(rng, scene.shape)).astype(np.float32)


def apodised_mri(scene, rng, sigma):
    window = np.fft.ifftshift(np.outer(np.hamming(SIDE), np.hamming(SIDE)))
    signal = np.fft.ifft2(np.fft.fft2(scene + sigma * _complex(rng, scene.shape)) * window)
    return np.abs(signal).astype(np.float32)


def speckle(scene, rng, looks, grain=(0, 0), shown=np.asarray):
    fields = (
        ndi.gaussian_filter(_complex(rng, scene.shape), _in_plane(scene, grain), mode="wrap")
        for _ in range(looks)
    )
    intensity = sum(np.abs(field) ** 2 for field in fields)
    return shown(scene * intensity / intensity.mean()).astype(np.float32)


def _decibels(intensity):
    return np.clip(10 * np.log10(intensity + 1e-9) + 35, 0, None)


@cache
def _tomography_gain():
    frequency = np.hypot(*np.meshgrid(np.fft.fftfreq(SIDE), np.fft.fftfreq(SIDE)))
    gain = np.sqrt(frequency) * np.sinc(frequency * 1.4) * (frequency < 0.5)
    return gain / np.sqrt(np.mean(gain**2))


def back_projected(scene, rng, sigma):
    """Noise with the ramp spectrum of filtered back projection, in Hounsfield units."""
    noise = np.fft.ifft2(np.fft.fft2(rng.normal(0, sigma, scene.shape)) * _tomography_gain()).real
    return np.rint(1500 * (scene + noise) - 1000).astype(np.int16)


def rotated(scene, rng, photons):
    """Straightened by a few degrees, with bilinear interpolation."""
    counts = rng.poisson(scene * photons).astype(float)
    return transform.rotate(counts, 7, order=1, mode="reflect").astype(np.float32)


def absorbance(scene, rng, photons):
    return -np.log((rng.poisson(scene * photons) + 1) / photons).astype(np.float32)


_STACK = (12, 80, 80)
_CASES = {
    "sem-grains-fast": (metal_grains, partial(secondary_electrons, photons=12, lag=0.45)),
    "sem-grains-slow": (metal_grains, partial(secondary_electrons, photons=900)),
    "sem-fracture": (fracture, partial(secondary_electrons, photons=40)),
    "sem-fracture-clean": (fracture, partial(secondary_electrons, photons=3000, lag=0.2)),
    "tem-section": (thin_section, partial(scintillator, photons=40)),
    "tem-section-bright": (thin_section, partial(scintillator, photons=2000)),
    "stem-section": (thin_section, partial(electron_counter, photons=60)),
    "cryo-particles": (defocused_particles, partial(electron_counter, photons=15)),
    "cryo-particles-ccd": (defocused_particles, partial(scintillator, photons=60)),
    "diffraction-dim": (powder_rings, partial(electron_counter, photons=25)),
    "diffraction-bright": (powder_rings, partial(electron_counter, photons=20000)),
    "neurites-spad": (neurites, partial(spad, photons=90)),
    "neurites-clipped": (neurites, partial(black_clipped, photons=60)),
    "neurites-coded": (neurites, partial(square_root_coded, photons=500)),
    "muscle-shg": (sarcomeres, partial(electron_counter, photons=8)),
    "muscle-overexposed": (sarcomeres, partial(overexposed, photons=80)),
    "muscle-rotated": (sarcomeres, partial(rotated, photons=40)),
    "walls-spad-bright": (plant_walls, partial(spad, photons=500)),
    "walls-clipped": (plant_walls, partial(black_clipped, photons=20)),
    "phase-contrast": (phase_contrast, partial(cmos, photons=300)),
    "phase-contrast-clean": (phase_contrast, partial(cmos, photons=9000)),
    "dic": (dic, partial(cmos, photons=1200)),
    "dic-gamma": (dic, partial(gamma_camera, photons=400)),
    "hologram": (hologram, partial(cmos, photons=150)),
    "hologram-clean": (hologram, partial(cmos, photons=8000)),
    "pores-sted": (nuclear_pores, partial(electron_counter, photons=6)),
    "pores-coded": (nuclear_pores, partial(square_root_coded, photons=120)),
    "star-gamma": (siemens_star, partial(gamma_camera, photons=120)),
    "star-absorbance": (siemens_star, partial(absorbance, photons=3000)),
    "afm-terraces": (terraces, partial(probe, sigma=0.04)),
    "afm-rough": (gravel, partial(probe, sigma=0.02)),
    "gravel-dim": (gravel, partial(cmos, photons=120)),
    "fibres-clean": (fibres, partial(cmos, photons=9000)),
    "fibres-absorbance": (fibres, partial(absorbance, photons=100)),
    "fundus": (vessels, partial(gamma_camera, photons=500)),
    "oct-averaged": (retinal_layers, partial(speckle, looks=8, shown=_decibels)),
    "oct-amplitude": (retinal_layers, partial(speckle, looks=1, grain=(0.5, 0.7), shown=np.sqrt)),
    "ultrasound-envelope": (cysts, partial(speckle, looks=1, grain=(0.7, 2), shown=np.sqrt)),
    "ultrasound-compound": (cysts, partial(speckle, looks=4, grain=(0.6, 1.3), shown=_decibels)),
    "mri-coils": (cortex, partial(coil_array, sigma=0.05)),
    "mri-coils-clean": (cortex, partial(coil_array, sigma=0.008)),
    "mri-parallel": (cortex, partial(parallel_imaging, sigma=0.04)),
    "mri-apodised": (cortex, partial(apodised_mri, sigma=0.15)),
    "ct-bone": (trabeculae, partial(back_projected, sigma=0.12)),
    "stack-fib-sem": (
        partial(thin_section, shape=_STACK),
        partial(secondary_electrons, photons=25),
    ),
    "stack-walls": (partial(plant_walls, shape=_STACK), partial(spad, photons=30)),
    "stack-mri": (partial(cortex, shape=_STACK), partial(coil_array, sigma=0.06, coils=4)),
    "stack-oct": (partial(retinal_layers, shape=_STACK), partial(speckle, looks=3)),
    "movie-muscle": (beating_muscle, partial(cmos, photons=100)),
    "movie-drift": (drifting_section, partial(electron_counter, photons=10)),
    "movie-wave": (calcium_wave, partial(black_clipped, photons=40)),
    "movie-still": (still_gravel, partial(gamma_camera, photons=1500)),
}
NAMES = tuple(_CASES)


@cache
def case(name):
    """The case of this name, the same at each call."""
    make_scene, detector = _CASES[name]
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    scene = make_scene(rng).clip(0)
    noisy = detector(scene, rng)
    if detector.func is electron_counter:
        truth = scene * detector.keywords["photons"]
    else:
        truth = sum(detector(scene, rng).astype(float) for _ in range(EXPOSURES)) / EXPOSURES
    axes = {"stack": "ZYX", "movie": "TYX"}.get(name.split("-")[0], "YX")
    return ValidationCase(name, noisy, truth, axes)


def cases():
    """Every case, made as it is asked for."""
    return map(case, NAMES)
