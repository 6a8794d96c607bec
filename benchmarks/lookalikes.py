"""Scenes that look like noise, and noise that looks like a scene. The estimator is tuned on them.

Each function takes a random generator and a few settings, and gives a `microscope.Case`.
"""

import functools

import microscope
import numpy as np
from microscope import Case
from scipy import ndimage as ndi
from skimage import data

SIDE = 160
Y, X = np.indices((SIDE, SIDE))


def phantom():
    """An ellipse with darker and brighter parts, on black."""
    light = 1.0 * (np.hypot((Y - 80) / 68, (X - 78) / 55) < 1)
    light += 0.7 * (np.hypot(Y - 55, (X - 60) * 1.6) < 20) + 0.9 * (np.hypot(Y - 50, X - 105) < 4)
    light -= 0.6 * (np.hypot((Y - 105) * 1.3, X - 90) < 22)
    return ndi.gaussian_filter(light, 0.7)


def _scene(name):
    return phantom() if name == "phantom" else microscope.scene(name, SIDE)


def _gaussian(truth, sigma, rng, axes=None):
    return Case(rng.normal(truth, sigma), truth, None, axes=axes)


def _complex_noise(rng, count=()):
    return rng.normal(size=(*count, SIDE, SIDE, 2)) @ [1, 1j]


def _field(rng, width):
    field = ndi.gaussian_filter(rng.normal(size=(SIDE, SIDE)), width)
    return field / field.std()


# Scenes that look like noise


def lines(rng, shape, contrast, counted=False):
    """Lines with no blur, on a ground of 200."""
    drawn = {
        "rings": np.abs(np.hypot(Y % 53 - 26, X % 53 - 26) - 15) < 1.4,
        "hairs": np.abs(np.hypot(Y - 70, X - 90) % 17 - 8) < 0.5,
        "mesh": ((Y + 0.37 * X) % 13 < 1) | ((X - 0.37 * Y) % 13 < 1),
        "cracks": np.abs(_field(rng, 6)) < 0.08,
    }[shape]
    truth = 200.0 + contrast * drawn
    return microscope.counts(truth, rng) if counted else _gaussian(truth, 8, rng)


def dots(rng, density, heights, scene=None):
    """Single pixels that stand `heights` (from, to) σ above a ground or a scene."""
    ground = 100.0 if scene is None else 100 + 60 * _scene(scene)
    truth = ground + 3 * rng.uniform(*heights, Y.shape) * (rng.random(Y.shape) < density)
    return _gaussian(truth, 3, rng)


def lattice(rng, period, width, photons):
    """Atomic columns that fill the field."""
    turned = (X + 1j * Y) * np.exp(0.4j)
    columns = (
        sum(np.exp(-0.5 * ((along % period - period * k) / width) ** 2) for k in (-1, 0, 1, 2))
        for along in (turned.real, turned.imag)
    )
    return microscope.counts(photons * (0.2 + np.prod(list(columns), axis=0)), rng)


def texture(rng, kind, sigma, scene=None):
    """A photograph, or a random field of that width, with little noise."""
    if isinstance(kind, str):
        truth = getattr(data, kind)()[40 : 40 + SIDE, 150 : 150 + SIDE].astype(float)
    else:
        truth = 120 + 30 * _field(rng, kind)
    if scene == "object":
        return _gaussian(20 + truth * phantom().clip(0, 1), sigma, rng)
    return _gaussian(truth + (0 if scene is None else 150 * _scene(scene)), sigma, rng)


def still_movie(rng, width, frames, axes="TYX"):
    """A rough scene that every frame repeats."""
    truth = np.broadcast_to(18 * np.exp(0.4 * _field(rng, width)[:64, :64]), (frames, 64, 64))
    return Case(rng.poisson(truth), truth, None, axes=axes)


def tiny_stack(rng, side):
    truth = 60 + 90 * ndi.gaussian_filter(rng.random((5, side, side)), (2, 1, 1)) ** 2 * 3
    return Case(rng.poisson(truth), truth, None, axes="TYX")


# Noise that looks like a scene


def zero_filled(rng, kept, snr, is_round=False):
    """An MRI magnitude image that was measured on the fraction `kept` of each axis of k-space."""
    down, across = np.abs(np.meshgrid(*[np.fft.fftfreq(SIDE)] * 2))
    window = (np.hypot(down, across) if is_round else np.maximum(down, across)) < kept / 2
    noisy = 100 * phantom() + 100 / snr / kept * _complex_noise(rng, (41,))
    images = np.abs(np.fft.ifft2(np.fft.fft2(noisy) * window))
    return Case(images[0], images[1:].mean(axis=0), None)


def speckle(rng, widths, scale, scene="phantom", is_turned=False):
    """Fully developed speckle, as "decibels", "amplitude" or "intensity"."""
    down, across = np.meshgrid(*[2 * np.pi * np.fft.fftfreq(SIDE)] * 2, indexing="ij")
    if is_turned:
        down, across = (down + across) / 2**0.5, (down - across) / 2**0.5
    response = np.exp(-0.5 * ((widths[0] * down) ** 2 + (widths[1] * across) ** 2))
    grains = np.abs(np.fft.ifft2(np.fft.fft2(_complex_noise(rng)) * response)) ** 2
    grains, light = grains / grains.mean(), 0.03 + _scene(scene) ** 2
    if scale == "decibels":
        truth = 50 + 10 * np.log10(light)
        return Case(truth + 10 * (np.log10(grains) - np.log10(grains).mean()), truth, None)
    power = 0.5 if scale == "amplitude" else 1
    return Case(100 * (light * grains) ** power, 100 * light**power * np.mean(grains**power), None)


def smoothed(rng, how, scene, photons):
    """A camera's frame, after a filter or an enlargement that correlates its noise."""
    process = {
        "blur": functools.partial(ndi.gaussian_filter, sigma=0.7),
        "wide blur": functools.partial(ndi.gaussian_filter, sigma=1.2),
        "box": functools.partial(ndi.uniform_filter, size=3),
        "cross": lambda one: ndi.convolve(one, np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]]) / 8),
        "trail": lambda one: ndi.convolve1d(one, 0.3 * 0.7 ** np.arange(15)),
        "zoom 1.5": lambda one: ndi.zoom(one, 1.5, order=1)[:SIDE, :SIDE],
        "zoom 3": lambda one: ndi.zoom(one, 3, order=3)[: 2 * SIDE, : 2 * SIDE],
    }[how]
    case = microscope.camera(photons * _scene(scene), rng)
    return Case(np.rint(process(case.image)), process(case.truth), None, microscope.OFFSET)


SETTINGS = {
    lines: [
        *((shape, contrast) for shape in ("rings", "hairs", "mesh", "cracks")
          for contrast in (-100, 60, 600)),
        ("rings", 400, True), ("hairs", -150, True), ("cracks", 1000, True),
    ],
    dots: [
        (0.02, (10, 10)), (0.003, (10, 10)), (0.05, (20, 20)), (0.02, (-10, -10)), (0.01, (7, 20)),
        (0.02, (6, 6)), (0.02, (10, 10), "cells"), (0.005, (8, 30), "clouds"),
        (0.01, (-15, -8), "phantom"),
    ],
    lattice: [(6, 1.1, 500), (4.3, 0.8, 300), (9, 1.2, 3000), (5, 0.7, 2000), (7, 1.5, 20)],
    texture: [
        *((kind, sigma) for kind in ("gravel", "grass", "brick", "camera") for sigma in (1, 4)),
        *((width, sigma) for width in (0.6, 0.8, 1.2) for sigma in (1, 5)),
        (0.8, 3, "phantom"), (1.2, 2, "clouds"), ("gravel", 2, "phantom"),
        (0.6, 2, "object"), (0.9, 2, "object"), ("grass", 2, "object"),
    ],
    still_movie: [(0, 12), (0.6, 12), (0, 2), (0, 8, "ZYX")],
    tiny_stack: [(8,), (12,), (20,)],
    zero_filled: [
        (0.67, 10), (0.5, 10), (0.8, 20), (0.5, 4), (0.67, 40), (0.7, 8, True), (0.33, 10),
    ],
    speckle: [
        *(((width, width), "decibels") for width in (0.6, 0.8, 1.2, 2)),
        ((0.7, 1.8), "decibels"), ((0.6, 1.8), "decibels", "phantom", True),
        ((0.9, 0.9), "decibels", "clouds"), ((0.8, 0.8), "amplitude"), ((1.3, 1.3), "amplitude"),
        ((0.8, 0.8), "intensity"), ((1, 1), "amplitude", "cells"),
    ],
    smoothed: [
        (how, *scene)
        for how in ("blur", "wide blur", "box", "cross", "trail", "zoom 1.5", "zoom 3")
        for scene in (("cells", 20), ("clouds", 300))
    ],
}  # fmt: skip


def cases(seed=0):
    """Yield the name of the kind, its settings in words, and the `Case`."""
    for kind, every in SETTINGS.items():
        for settings in every:
            case = kind(np.random.default_rng(seed), *settings)
            yield kind.__name__.replace("_", " "), ", ".join(map(str, settings)), case
