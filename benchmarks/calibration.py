"""How exact a calibration is, what a profile gains over the blind estimate, and its file's size.

Run `python benchmarks/calibration.py > benchmarks/results/calibration.md`. All cameras are
simulated (`cameras.py`). The code was written against these three kinds, with other seeds.
"""

import time
import warnings
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from cameras import CAMERAS, scmos
from common import psnr, table
from microscope import BLUR_WIDTHS, GENERATED, scene
from scipy.ndimage import gaussian_filter
from skimage.restoration import denoise_nl_means

import napari_nonlocal as nl

SEEDS = range(100, 106)
LAMP = {"drift": 0.1, "vignetting": 0.4}


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def errors(name, dark_frames, flat_frames, seed):
    """The error of the mean gain, and those of our maps and of plain statistics of each pixel."""
    make, levels = CAMERAS[name]
    rng = np.random.default_rng(seed)
    camera = make((128, 128), rng)
    dark = camera.stack(0, dark_frames, rng)
    model = nl.calibrate(dark, [camera.stack(n, flat_frames, rng, **LAMP) for n in levels])
    offset = camera.offset + camera.gain * camera.dark_electrons
    dark_shot = camera.gain * camera.noise_gain * camera.dark_electrons
    read_noise = np.sqrt(camera.read_noise**2 + 1 / 12 + dark_shot)
    # Plain statistics need a steady lamp, and no saturated level.
    steady = [camera.stack(n, flat_frames, rng) for n in levels[:-1]]
    variances = sum(one.var(0, ddof=1) - dark.var(0, ddof=1) for one in steady)
    slopes = variances / sum(one.mean(0) - dark.mean(0) for one in steady)
    return [
        100 * abs(np.mean(model.gain) / np.mean(camera.noise_gain) - 1),
        *(rms(one - offset) for one in (model.offset, dark.mean(0))),
        *(100 * rms(one / read_noise - 1) for one in (model.read_noise, dark.std(0, ddof=1))),
        *(100 * rms(one / camera.noise_gain - 1) for one in (model.gain, slopes)),
    ]


def exactness():
    print(
        "## Calibration\n\n128 × 128 pixels, five light levels of which the last saturates, a\n"
        f"lamp that fades by 10%, corners 40% darker, {len(SEEDS)} seeds. Errors of maps are root\n"
        "mean squares; in brackets, that of each pixel's plain statistics under a steady lamp."
    )
    rows = []
    for name in CAMERAS:
        for frames in ((20, 10), (200, 50)):
            found = np.array([errors(name, *frames, seed) for seed in SEEDS])
            gain, *maps = found.mean(axis=0)
            pairs = [f"{a:.2f} ({b:.2f})" for a, b in zip(maps[::2], maps[1::2], strict=True)]
            rows.append([name, *frames, gain, found[:, 0].max(), *pairs])
    frames = ["Camera", "Dark frames", "Frames a level"]
    maps = ["Offset, counts", "Read noise, %", "Gain, %"]
    table([*frames, "Mean gain, % off", "Worst", *maps], rows)


def scores(name, photons, seed):
    """The PSNR in photons of each way to denoise one image."""
    rng = np.random.default_rng(seed)
    light = photons * scene(name, 256)
    camera = scmos(light.shape, rng)
    dark, raw = camera.stack(0, 200, rng), camera.record(light, rng)
    full = nl.calibrate(dark, [camera.stack(n, 30, rng, **LAMP) for n in (100, 3000)])
    # Without a profile, results are given the camera's true mean gain and offset.
    typical = nl.PoissonGaussian(camera.gain.mean(), camera.offset.mean(), rms(camera.read_noise))
    even = typical.stabilize(raw)
    peers = (denoise_nl_means(even, 5, 6, h, sigma=1) for h in (0.4, 0.6, 0.8, 1.1))
    try:
        dark_only = full.photons(nl.denoise(raw, noise=replace(full, gain=None)))
    except ValueError:  # The image is too dim to show a gain.
        dark_only = np.full(raw.shape, np.nan)
    ways = [
        [typical.photons(nl.denoise(raw))],
        [full.photons(nl.denoise(raw, noise=full))],
        [dark_only],
        [typical.photons(nl.denoise(raw, noise=full))],
        [typical.photons(nl.denoise(raw, remove_stripes=True))],
        (gaussian_filter(typical.photons(raw), width) for width in BLUR_WIDTHS),
        (typical.photons(typical.restore(one)) for one in peers),
    ]
    return [max(psnr(light, one, light.max()) for one in way) for way in ways]


def summary(values):
    kept, refused = values[np.isfinite(values)], np.isnan(values).sum()
    text = f"{kept.mean():+.1f} ({kept.min():+.1f} to {kept.max():+.1f})"
    return text + f"; {refused} refused" * bool(refused)


def improvement():
    names = [name for name in GENERATED if not name.endswith("3d")]
    print(
        "\n## A profile against the blind estimate\n\n`Auto` on a simulated sCMOS camera, in dB\n"
        f"over `Auto` with the blind estimate: the mean and the range of {len(names)} scenes.\n"
        "The truth is the light, so the camera's fixed pattern counts as error; converting to\n"
        "photons with the profile removes it. The blur and scikit-image are tuned on the truth."
    )
    rows = []
    for photons in (3, 10, 30, 300):
        found = np.array([scores(name, photons, seed) for seed, name in enumerate(names, 100)])
        over = (found[:, 1:] - found[:, :1]).T
        rows.append([photons, *map(summary, over)])
    ours = ["Profile", "Dark frames alone", "Profile, left in counts", "Blind, stripes removed"]
    table(["Peak photons", *ours, "Gaussian blur", "scikit-image NLM"], rows)


def file_size():
    rng = np.random.default_rng(0)
    camera = scmos((2048, 2048), rng)
    dark, flats = camera.stack(0, 40, rng), [camera.stack(n, 10, rng) for n in (300, 3000)]
    start = time.process_time()
    model = nl.calibrate(dark, flats)
    seconds = [time.process_time() - start]
    with TemporaryDirectory() as folder:
        model.save(path := Path(folder, "camera.json"))
        start = time.process_time()
        assert nl.load_noise(path) == model
        seconds.append(time.process_time() - start)
        size = path.stat().st_size / 1e6
    print("\n## A 2048 × 2048 profile\n\nFrom 40 dark and 20 flat frames. Times are CPU seconds.")
    raw = 4 * sum(np.size(one) for one in (model.gain, model.offset, model.read_noise)) / 1e6
    table(["File, MB", "Its maps as float32, MB", "Calibrate", "Load"], [[size, raw, *seconds]], 1)


if __name__ == "__main__":
    warnings.simplefilter("ignore", nl.NoiseWarning)
    print("# Calibration and camera profiles\n\nWritten by `benchmarks/calibration.py`.\n")
    exactness()
    improvement()
    file_size()
