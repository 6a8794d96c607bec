"""What Auto does to the things that people measure, on simulated camera images."""

import functools

import numpy as np
from common import arguments, table
from microscope import flux_kept, spot_field
from scipy import ndimage as ndi

import napari_nonlocal as nl

CAMERA = nl.PoissonGaussian(gain=2.0, offset=100.0, read_noise=2.0)
GROUND = 20  # Photons a pixel under the spots.
SIDE, PITCH = 512, 32


def expose(photons, seed=0):
    return CAMERA.simulate(CAMERA.offset + CAMERA.gain * photons, np.random.default_rng(seed))


def denoised(counts, **options):
    """In photons. The noise is estimated blindly."""
    return (nl.denoise(counts, **options) - CAMERA.offset) / CAMERA.gain


def ground_noise():
    return np.sqrt(GROUND + (CAMERA.read_noise / CAMERA.gain) ** 2)


def squared_distances():
    """From each pixel to the nearest spot; one lies near the middle of each cell of a grid."""
    count = SIDE // PITCH
    centers = np.random.default_rng(1).uniform(-4, 4, (2, count, count)) + PITCH / 2
    within = np.indices((SIDE, SIDE)) % PITCH
    return np.square(within - centers.repeat(PITCH, 1).repeat(PITCH, 2)).sum(axis=0)


def flat_fields():
    rows = []
    for photons in (1, 3, 10, 100, 1000):
        counts = expose(np.full((SIDE, SIDE), photons))
        result, sigma = denoised(counts), counts.std() / CAMERA.gain
        change = 100 * (result.mean() / photons - 1)
        rows.append([photons, change, result.std() / sigma, (result.max() - photons) / sigma])
    table(["photons", "mean, % off", "noise left, σ", "highest point, σ"], rows)


def spots():
    squares, rows = squared_distances(), []
    for width in (1.0, 1.4, 2.0):
        inside = squares < (3 * width) ** 2
        for ratio in (2, 3, 5, 10):
            clean = ratio * ground_noise() * np.exp(-squares / (2 * width**2))
            result = denoised(expose(GROUND + clean)) - GROUND
            kept = np.divide(*(measures(image, squares, inside) for image in (result, clean)))
            rows.append([width, ratio, *(100 * (kept - 1))])
    table(
        ["spot σ, pixels", "peak over noise", "flux, % off", "width, % off", "peak, % off"], rows, 1
    )


def measures(image, squares, inside):
    spread = np.sqrt(np.average(squares[inside], weights=image[inside]))
    return image[inside].sum(), spread, image[squares < 0.5].mean()


def spots_at_seven_sigma():
    """On 100 photons, and alone on 10. The columns after those are for groups of spots."""
    sizes = [(width, None) for width in (0.55, 0.7, 1, 1.4, 2, 3, 4, 6)]
    sizes += [(0.55, 0.55), (0.7, 1.5), (1, 1), (1.3, 3), (2, 2)]
    rows = []
    for width, depth in sizes:
        flux = functools.partial(flux_kept, 7, width, depth=depth, count=200)
        kept = [flux(ground=10), flux(apart=96), *(flux(neighbours) for neighbours in (0, 1, 2, 4))]
        rows.append([f"{width:g}", f"{depth:g}" if depth else "", *kept])
    columns = ["alone, on 10", "far apart", "alone", "pair", "row of 3", "cross of 5"]
    table(["width", "along Z", *columns], rows)


def false_spots():
    """Peaks of 2 σ or more that the result has between true spots of 7 σ."""
    spots, length = spot_field(0.7, count=900)
    result = denoised(expose(GROUND + 7 * ground_noise() / length * spots)) - GROUND
    peaks, count = ndi.label(result > 2 * ground_noise())
    is_true = ndi.maximum(spots, peaks, np.arange(count) + 1) > 0.1
    table(["true spots", "found", "false"], [[900, is_true.sum(), count - is_true.sum()]])


def channel_ratios():
    squares, rows = squared_distances(), []
    shape, inside = ground_noise() * np.exp(-squares / (2 * 1.4**2)), squares < 4.2**2
    for dim in (2, 3, 5):
        pair = denoised(expose(GROUND + np.multiply.outer([dim, 20], shape)), axes="CYX") - GROUND
        found = pair[0][inside].sum() / pair[1][inside].sum()
        rows.append([f"{dim} : 20", 100 * (found / (dim / 20) - 1)])
    table(["peaks over noise", "ratio of fluxes, % off"], rows, 1)


def events():
    squares, rows = squared_distances(), []
    inside = squares < 4.2**2
    for ratio in (5, 10):
        spot = ratio * ground_noise() * np.exp(-squares / (2 * 1.4**2))
        flash = np.multiply.outer([0, 0, 1, 0, 0], spot)
        moving = np.stack([np.roll(spot, 9 * step, axis=1) for step in (-2, -1, 0, 1, 2)])
        row = [ratio]
        for movie in (flash, moving):
            result = denoised(expose(GROUND + movie), axes="TYX", time_radius=2) - GROUND
            found = result[2], result[3] - movie[3]
            row += [100 * image[inside].sum() / spot[inside].sum() for image in found]
        rows.append(row)
    header = ["flash: flux kept, %", "in the next frame, %", "moving: flux kept, %", "ghost, %"]
    table(["peak over noise", *header], rows, 1)


if __name__ == "__main__":
    arguments(__doc__)
    flat_fields()
    spots_at_seven_sigma()
    false_spots()
    spots()
    channel_ratios()
    events()
