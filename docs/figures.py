"""Make the before-and-after figures in docs/images, from generated images.

Run `python docs/figures.py`. It needs no display.
"""

from io import BytesIO
from pathlib import Path

import numpy as np
from matplotlib import rcParams
from matplotlib.figure import Figure
from PIL import Image
from scipy.ndimage import gaussian_filter

import napari_nonlocal as nl
from napari_nonlocal import samples

FOLDER = Path(__file__).parent / "images"
WIDTH_INCHES = 10
RAW, TRUTH = "Raw", "Without noise"


def panels(titles, height, ratios=(1,)):
    """A figure with a column for each title, and a row for each of the `ratios` of heights."""
    figure = Figure((WIDTH_INCHES, height), facecolor="black", layout="constrained")
    grid = figure.subplots(len(ratios), len(titles), height_ratios=ratios, squeeze=False)
    for axes, title in zip(grid[0], titles, strict=True):
        axes.set_title(title)
    return figure, grid


def show(row, images, clean, label="", aspect=1.0):
    """Draw images with the same contrast, from darkness to the brightest of `clean`."""
    top = np.percentile(clean, 99.9)
    for axes, image in zip(row, images, strict=True):
        scaled = ((image - samples.OFFSET) / (top - samples.OFFSET)).clip(0, 1)
        axes.imshow(scaled, "gray", vmin=0, vmax=1, interpolation="nearest", aspect=aspect)
        axes.set(xticks=[], yticks=[], frame_on=False)
    row[0].set_ylabel(label)


def save(figure, name):
    drawn = BytesIO()
    figure.savefig(drawn, format="png", dpi=100)
    Image.open(drawn).convert("RGB").quantize().save(FOLDER / name, optimize=True)


def recorded(photons):
    """What the samples' camera records of `photons`, and the same without noise."""
    rng = np.random.default_rng(0)
    dark = rng.normal(samples.OFFSET, samples.READ_NOISE, photons.shape)
    counts = np.rint(dark + samples.GAIN * rng.poisson(photons))
    return counts, samples.OFFSET + samples.GAIN * photons


def z_stack():
    raw, clean = (samples.tissue(size=96, clean=clean)[1] for clean in (False, True))
    volume = nl.denoise(raw, axes="ZYX", spacing=samples.SPACING)
    stacks = raw, nl.denoise(raw), volume, clean
    figure, (top, side) = panels((RAW, "Plane by plane", "In 3D", TRUTH), 4.0, (2, 1))
    show(top, [stack[12] for stack in stacks], clean, "One plane (XY)")
    stretch = samples.SPACING["Z"] / samples.SPACING["X"]
    show(side, [stack[:, 48] for stack in stacks], clean, "Side (XZ)", stretch)
    save(figure, "z-stack.png")


def movie():
    raw, clean = (samples.movie(size=96, clean=clean) for clean in (False, True))
    movies = raw, nl.denoise(raw), nl.denoise(raw, axes="TYX", time_radius="auto"), clean
    y, x = np.unravel_index(np.abs(np.diff(clean, axis=0)).max(axis=0).argmax(), clean.shape[1:])
    titles = RAW, "Frame by frame", "With neighbouring frames", TRUTH
    figure, (frames, traces) = panels(titles, 4.2, (2, 1))
    show(frames, [one[clean[:, y, x].argmax()] for one in movies], clean, "One frame")
    for frame, trace, one in zip(frames, traces, movies, strict=True):
        frame.plot(x, y, "o", color="orange", fillstyle="none", markersize=9)
        trace.plot(one[:, y, x], color="orange", linewidth=1)
        limits = raw[:, y, x].min(), raw[:, y, x].max()
        trace.set(facecolor="black", ylim=limits, yticks=[], xticks=[], xlabel="Time")
    traces[0].set_ylabel("Circled pixel")
    save(figure, "movie-traces.png")


def spots():
    background, width, pitch, peaks = 20, 1.4, 16, (1, 2, 3, 5, 10)
    sigma = np.sqrt(background + (samples.READ_NOISE / samples.GAIN) ** 2)
    spot = np.exp(-0.5 * ((np.arange(pitch) - pitch // 2) / width) ** 2)
    heights = sigma * np.outer(peaks, np.ones(7))
    raw, clean = recorded(background + np.kron(heights, np.outer(spot, spot)))
    figure, (row,) = panels((RAW, "Denoised", TRUTH), 2.6)
    show(row, (raw, nl.denoise(raw), clean), clean, "Peak, in σ of the noise")
    row[0].set_yticks(pitch * (np.arange(len(peaks)) + 0.5), map(str, peaks))
    save(figure, "spots.png")


def colour():
    dyes = [samples.cells(clean=True, size=256, seed=seed)[:160, :160] for seed in (0, 1)]
    colours = np.array([[1.0, 0.6, 0.15], [0.15, 0.5, 1.0]])
    raw, clean = recorded(0.5 * (np.dstack(dyes) - samples.OFFSET) / samples.GAIN @ colours)
    images = raw, nl.denoise(raw), nl.denoise(raw, joint_channels=True), clean
    figure, (row,) = panels((RAW, "Each colour alone", "Colours together", TRUTH), 2.8)
    show(row, images, clean)
    save(figure, "colour.png")


def residuals():
    raw, clean = (samples.cells(clean=clean)[190:350, 130:290] for clean in (False, True))
    results = nl.denoise(raw), gaussian_filter(raw, 3, output=float)
    titles = "Denoised", "Its residual: only noise", "Blurred too much", "Its residual: lost detail"
    figure, (row,) = panels(titles, 3.0)
    show(row[::2], results, clean)
    sigma = np.sqrt(samples.GAIN * (clean - samples.OFFSET) + samples.READ_NOISE**2)
    for axes, result in zip(row[1::2], results, strict=True):
        axes.imshow((raw - result) / sigma, "gray", vmin=-4, vmax=4, interpolation="nearest")
        axes.set(xticks=[], yticks=[], frame_on=False)
    save(figure, "residuals.png")


if __name__ == "__main__":
    rcParams.update(dict.fromkeys(("text.color", "axes.labelcolor", "ytick.color"), "white"))
    for draw in (z_stack, spots, colour, movie, residuals):
        draw()
