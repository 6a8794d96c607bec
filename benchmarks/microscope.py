"""Seeded scenes, and the detectors and processing steps that turn them into images.

A scene is light from 0 to about 1. A kind takes that light in photons and gives a `Case`.
"""

import io
import math
from dataclasses import dataclass, replace

import numpy as np
import tifffile
from PIL import Image
from scipy import fft
from scipy import ndimage as ndi

import napari_nonlocal as nl
from napari_nonlocal import samples

GAIN, OFFSET, READ_NOISE = 2.0, 100.0, 3.0
CAMERA = nl.PoissonGaussian(GAIN, OFFSET, READ_NOISE)
COUNTER = nl.PoissonGaussian(1)
FRAMES = 4
BLUR_WIDTHS = np.r_[0, np.geomspace(0.3, 16, 36)]


@dataclass(frozen=True)
class Case:
    """An `image`, its expected value, and the value that it has in the dark.

    `model` is the detector's; for `uneven` noise it holds only at the typical gain.
    """

    image: np.ndarray
    truth: np.ndarray
    model: nl.NoiseModel | None
    dark: float = 0.0
    axes: str | None = None
    uneven: bool = False
    processed: bool = False


# Scenes


def gaussian_spots(shape, places, widths):
    """Spots of height 1 at the (n, axes) `places`, with one width or one for each axis."""
    profiles = [
        np.exp(-0.5 * ((np.arange(length) - along[:, None]) / width) ** 2)
        for length, along, width in zip(
            shape, places.T, np.broadcast_to(widths, len(shape)), strict=True
        )
    ]
    return np.einsum("ny,nx->yx" if len(shape) == 2 else "nz,ny,nx->zyx", *profiles, optimize=True)


def spot_field(width, neighbours=0, depth=None, count=64, seed=0, apart=24):
    """At least `count` groups of spots, `apart` or further, and the length of a spot as a vector.

    A group is a spot with 0, 1, 2 or 4 neighbours four widths away, turned at random. With a
    `depth`, which is the width along Z, the field is a volume. A matched filter sees a spot at its
    height over the noise, times its length.
    """
    rng = np.random.default_rng(seed)
    pitch = int(max(apart, (10 + 4 * min(neighbours, 2)) * width))
    layers = 1 if depth is None else 2
    side = math.ceil(math.sqrt(count / layers))
    places = (np.indices((layers, side, side)).reshape(3, -1).T + 0.5) * (16, pitch, pitch)
    places += rng.uniform(-0.5, 0.5, places.shape)
    group = {0: [0], 1: [-0.5, 0.5], 2: [-1, 0, 1], 4: [0, 1, -1, 1j, -1j]}[neighbours]
    steps = 4 * width * np.outer(np.exp(2j * np.pi * rng.random(len(places))), group)
    places = (places[:, None] + np.stack([0 * steps.real, steps.imag, steps.real], 2)).reshape(
        -1, 3
    )
    widths = (width, width) if depth is None else (depth, width, width)
    shape = (16 * layers, side * pitch, side * pitch)[-len(widths) :]
    length = math.prod(math.sqrt(math.sqrt(math.pi) * one) for one in widths)
    return gaussian_spots(shape, places[:, -len(widths) :], widths), length


def _scattered(shape, pixels_each, widths):
    count = int(np.prod(shape) / pixels_each)
    places = np.random.default_rng(1).uniform(0, shape, (count, len(shape)))
    return gaussian_spots(shape, places, widths)


def _cells(size):
    return samples.cells(clean=True, size=max(size, 256))[-size:, -size:] - 102.0


def _clouds(size):
    field = ndi.gaussian_filter(np.random.default_rng(2).normal(size=(size, size)), 8)
    return np.exp(0.6 * field / field.std())


def _tissue(size, channel):
    return samples.tissue(clean=True, size=size // 2, planes=16)[channel] - 102.0


GENERATED = {
    "cells": _cells,
    "clouds": _clouds,
    "beads": lambda size: _scattered((size, size), 650, 1.5),
    "molecules": lambda size: 0.1 + _scattered((size, size), 300, 0.7),
    "nuclei-3d": lambda size: _tissue(size, 0),
    "membranes-3d": lambda size: _tissue(size, 1),
    "beads-3d": lambda size: _scattered((16, size // 2, size // 2), 3000, 1.3),
}
#: The file, the channel, and the blur that takes off the file's own noise.
RECORDED = {
    "bbbc022": ("clean/bbbc022_cells.tif", 1, 0.6),
    "actin": ("clean/bpae_actin.tif", ..., 0.6),
    "microtubules": ("clean/dna_microtubules_actin.tif", 1, 0.6),
    "maize": ("clean/maize_confocal.tif", ..., 0.6),
    "foci": ("clean/nuclear_foci.tif", ..., 0.6),
    "smfish": ("spots/smfish_tfrc.tif", ..., 0.8),
    "hybiss": ("spots/hybiss.tif", ..., 1.0),
    "terra": ("spots/terra.tif", ..., 1.0),
}


def scene(name, size=128, data=None):
    """Light whose 99.9th percentile is 1. Recorded scenes need the `data` folder."""
    if name in GENERATED:
        light = GENERATED[name](size)
    else:
        path, channel, blur = RECORDED[name]
        whole = ndi.gaussian_filter(tifffile.imread(data / path)[channel].astype(float), blur)
        light = _busiest(whole - np.percentile(whole, 0.5), size)
    light = np.maximum(light, 0, dtype=float)
    return light / np.percentile(light, 99.9)


def _busiest(image, size):
    crops = np.lib.stride_tricks.sliding_window_view(image, (size, size))[::64, ::64]
    return crops[np.unravel_index(crops.std(axis=(2, 3)).argmax(), crops.shape[:2])]


# Detectors


def counts(photons, rng):
    return Case(rng.poisson(photons).astype(np.uint16), photons, COUNTER)


def camera(photons, rng, read_noise=READ_NOISE):
    image = OFFSET + GAIN * rng.poisson(photons) + read_noise * rng.standard_normal(photons.shape)
    return Case(np.rint(image), OFFSET + GAIN * photons, CAMERA, OFFSET)


def scmos(photons, rng):
    """One pixel in 200 has five times the read noise."""
    noisy = rng.random(photons.shape[-2:]) < 0.005
    return camera(photons, rng, READ_NOISE * np.where(noisy, 5, 1))


def _multiplied(photons, rng, gain, order, dark, read_noise):
    """Each photon gives a pulse whose height has a gamma distribution of this `order`."""
    pulses = rng.gamma(order * rng.poisson(photons), gain / order)
    image = np.rint(dark + pulses + rng.normal(0, read_noise, photons.shape))
    model = nl.PoissonGaussian(gain * (1 + 1 / order), dark, read_noise)
    return Case(image, dark + gain * photons, model, dark)


def emccd(photons, rng):
    return _multiplied(photons, rng, gain=60, order=1, dark=500, read_noise=10)


def pmt(photons, rng):
    return _multiplied(photons, rng, gain=25, order=4, dark=50, read_noise=2)


# Uneven gain


def _corrected(photons, rng, response, axes=None):
    """Light recorded with an uneven `response`, and divided by it."""
    image = (camera(photons * response, rng).image - OFFSET) / response
    truth = GAIN * photons * np.ones_like(image)
    model = nl.PoissonGaussian(GAIN / np.median(response), 0, READ_NOISE / response.min())
    return Case(image, truth, model, axes=axes, uneven=True)


def _movie_axes(photons):
    return "T" + "ZYX"[-photons.ndim :]


def _along_first(values, ndim):
    return np.reshape(values, (-1,) + (1,) * (ndim - 1))


def mosaic(photons, rng):
    rows, columns = np.indices(photons.shape[-2:])
    lower, right = rows > 0.45 * rows.max(), columns > 0.55 * columns.max()
    return _corrected(photons, rng, np.array([[1, 0.3], [0.5, 2]])[1 * lower, 1 * right])


def flat_field(photons, rng):
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in photons.shape[-2:]), indexing="ij")
    return _corrected(photons, rng, np.exp(-0.8 * (y**2 + x**2)))


def bleaching(photons, rng):
    fade = _along_first(np.geomspace(1, 0.2, FRAMES), photons.ndim + 1)
    return _corrected(photons, rng, fade, _movie_axes(photons))


def depth_gain(photons, rng):
    """The gain rises along Z, or down an XZ section."""
    fade = np.geomspace(1, 0.15, len(photons))
    return _corrected(photons, rng, _along_first(fade, photons.ndim))


def delta_f(photons, rng):
    """ΔF/F of a frame in which the bright parts have risen by half."""
    rest = photons + 0.1 * photons.max()
    active = rest + 0.5 * photons
    model = nl.Gaussian(float(np.median(active**0.5 / rest)))
    return Case(rng.poisson(active) / rest - 1, active / rest - 1, model, dark=-1, uneven=True)


def ratio(photons, rng):
    """Two channels, each with a photon added so that the ratio is finite."""
    below = photons + 0.1 * photons.max()
    above = below + 0.5 * photons
    image = (rng.poisson(above) + 1) / (rng.poisson(below) + 1)
    truth = (above + 1) * -np.expm1(-below) / below
    return Case(image, truth, nl.Gaussian(float(np.std(image - truth))), uneven=True)


def registered(photons, rng):
    """Frames shifted by parts of a pixel, which smooths the noise of each differently."""
    still = (0,) * (photons.ndim - 2)
    shifts = [(*still, *shift) for shift in ((0, 0.1), (0.5, 0.4), (0.2, 0.5), (0.3, 0.15))]
    frames = [camera(photons, rng) for _ in shifts]
    image, truth = (
        np.stack([
            ndi.shift(getattr(frame, part), shift, order=1, mode="reflect")
            for frame, shift in zip(frames, shifts, strict=True)
        ])
        for part in ("image", "truth")
    )  # fmt: skip
    model = nl.PoissonGaussian(0.44 * GAIN, OFFSET, 0.66 * READ_NOISE, correlation=0.25)
    return Case(image, truth, model, OFFSET, _movie_axes(photons), uneven=True)


def unnamed_channels(photons, rng):
    response = _along_first([1, 1 / 8], photons.ndim + 1)
    return _corrected(photons, rng, response, None if photons.ndim == 2 else "QZYX")


# Other kinds


def inverted(photons, rng):
    case = camera(photons, rng)
    return Case(4095 - case.image, 4095 - case.truth, None, 4095 - OFFSET)


def thresholded(photons, rng):
    """Values under a threshold are set to zero."""
    threshold = OFFSET + READ_NOISE + GAIN * np.percentile(photons, 30)

    def expose(light):
        image = camera(light, rng).image
        return image * (image > threshold)

    levels = np.linspace(0, photons.max() ** 0.5, 200) ** 2
    means = expose(np.tile(levels, (4000, 1))).mean(axis=0)
    return Case(expose(photons), np.interp(photons, levels, means), None)


def bayer(photons, rng):
    rows, columns = np.indices(photons.shape[-2:]) % 2
    return camera(photons * np.array([[0.8, 1], [1, 0.6]])[rows, columns], rng)


def sim(photons, rng):
    rows, columns = np.indices(photons.shape[-2:])
    return camera(photons * (1 + 0.7 * np.cos(np.pi / 2 * (0.8 * columns + 0.6 * rows))), rng)


def enlarged(photons, rng):
    case = camera(photons[..., : photons.shape[-2] // 2, : photons.shape[-1] // 2], rng)
    zoom = (1,) * (photons.ndim - 2) + (2, 2)
    image, truth = (ndi.zoom(part, zoom) for part in (case.image, case.truth))
    return Case(np.rint(image), truth, None, OFFSET, processed=True)


def jpeg(photons, rng):
    case, dark = camera(photons, rng), 40
    scale = min(180 / (GAIN * photons.max()), 3)
    image, truth = (dark + scale * (part - OFFSET) for part in (case.image, case.truth))
    planes = np.rint(image).clip(0, 255).astype(np.uint8).reshape(-1, image.shape[-1])
    Image.fromarray(planes).save(file := io.BytesIO(), "JPEG", quality=60)
    return Case(np.reshape(Image.open(file), image.shape), truth, None, dark, processed=True)


def four_channels(photons, rng):
    """Channels last, where a fourth might be taken for alpha."""
    case = camera(photons[..., None] * [1, 0.7, 0.5, 0.8], rng)
    axes = None if photons.ndim == 2 else "ZYXS"
    return replace(case, image=case.image.astype(np.uint16), axes=axes)


def stripes(photons, rng):
    """Each row has an offset of its own. It takes `remove_stripes`, which a warning says."""
    case = camera(photons, rng)
    rows = rng.normal(0, READ_NOISE / 2, (*photons.shape[:-1], 1))
    return replace(case, image=np.rint(case.image + rows), processed=True)


KINDS = {
    kind.__name__.replace("_", "-"): kind
    for kind in (
        camera, counts, emccd, pmt, scmos, mosaic, flat_field, bleaching, depth_gain, delta_f,
        ratio, registered, unnamed_channels, inverted, thresholded, bayer, sim, enlarged, jpeg,
        four_channels, stripes,
    )
}  # fmt: skip


def expose(light, kind, photons, seed=0):
    """The `Case` of a scene whose bright parts get this many `photons` a pixel."""
    case = KINDS[kind](photons * light, np.random.default_rng(seed))
    return replace(case, axes="ZYX") if light.ndim == 3 and case.axes is None else case


# Measures


def spatial_axes(case):
    if case.axes is not None:
        return [index for index, letter in enumerate(case.axes) if letter in "ZYX"]
    return [0, 1] if case.image.shape[-1] == 4 else [case.image.ndim - 2, case.image.ndim - 1]


def gain_db(case, result):
    """How much nearer to the truth `result` is than the image."""
    before, after = (np.mean((np.float64(one) - case.truth) ** 2) for one in (case.image, result))
    return float(10 * np.log10(before / after))


def best_blur_db(case):
    """The gain of the Gaussian blur that is tuned on the truth; Z has a width of its own."""
    axes = spatial_axes(case)
    # The DCT makes a blur with mirrored borders a product, so all widths cost one transform.
    image, truth = (
        np.moveaxis(fft.dctn(np.float64(one), axes=axes, norm="ortho"), axes, range(-len(axes), 0))
        for one in (case.image, case.truth)
    )
    responses = [_blur_responses(case.image.shape[axis]) for axis in axes]
    if len(axes) == 2:
        responses.insert(0, np.ones((1, 1)))

    def summed(products, power):
        z, y, x = (response**power for response in responses)
        products = products.reshape(-1, z.shape[1], y.shape[1], x.shape[1]).sum(axis=0)
        return z @ np.einsum("zyw,wy->zw", products @ x.T, y)

    errors = summed(image**2, 2) - 2 * summed(image * truth, 1) + np.sum(truth**2)
    return float(10 * np.log10(np.sum((image - truth) ** 2) / errors.min()))


def _blur_responses(length):
    offsets = np.arange(-64, 65)
    taps = np.exp(-0.5 * (offsets / np.maximum(BLUR_WIDTHS, 1e-3)[:, None]) ** 2)
    waves = np.cos(np.pi / length * np.outer(offsets, np.arange(length)))
    return taps / taps.sum(axis=1, keepdims=True) @ waves


def light_error(case, result):
    """The share of the image's light that `result` has gained, or lost if negative."""
    change = np.mean(result, dtype=float) - case.image.mean()
    return float(change / (case.truth.mean() - case.dark))


def flux_kept(score, width, neighbours=0, depth=None, *, ground=100, noise="auto", **field):
    """The share of their flux that spots keep, which a matched filter sees at `score` σ.

    The flux is that of all pixels with 2% of a spot's height or more, against the noisy image's.
    """
    spots, length = spot_field(width, neighbours, depth, **field)
    image = np.random.default_rng(1).poisson(ground + score * ground**0.5 / length * spots)
    result = nl.denoise(image, noise=noise, axes="ZYX"[-image.ndim :])
    near = spots > 0.02
    return float(np.sum(result[near] - ground, dtype=float) / np.sum(image[near] - ground))
