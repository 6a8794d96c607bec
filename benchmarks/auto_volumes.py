"""Auto in 3D against itself plane by plane, and against BM4D, on simulated camera noise."""

import time

import numpy as np
import tifffile
from common import arguments, medians, psnr, table
from scipy.ndimage import gaussian_filter

import napari_nonlocal as nl
from napari_nonlocal import samples

CAMERA = nl.PoissonGaussian(gain=2.0, offset=100.0, read_noise=3.0)
CROP = (32, 96, 96)
REAL = {
    "chromosomes": ("zstack/xyz_8bit__chromosomes.tif", 1.0, 2.0),
    "Golgi": ("zstack/xyz_calibrated_16bit__golgi_bfa.tif", 1.0, 2.0),
    "MRI head": ("mri/xyz_8bit_calibrated_anisotropic__mri_head.tif", 0.5, 3.0),
}


def clean_volumes(data):
    """Yield a name, a volume from 0 to 1, and the depth of its voxels over their width."""
    depth = samples.SPACING["Z"] / samples.SPACING["X"]
    for name, channel in zip(("nuclei", "second channel"), samples.tissue(clean=True), strict=True):
        yield f"sample: {name}", central(channel), depth
    for name, (path, blur, depth) in REAL.items() if data else ():
        # The blur takes out the volume's own noise.
        volume = tifffile.imread(data / "volumes" / path).astype(float)
        yield name, central(gaussian_filter(volume, (blur / depth, blur, blur))), depth


def central(volume):
    starts = [max(n - side, 0) // 2 for n, side in zip(volume.shape, CROP, strict=True)]
    crop = volume[tuple(slice(i, i + side) for i, side in zip(starts, CROP, strict=True))]
    return (crop - crop.min()) / np.ptp(crop)


def cases(data):
    for name, volume, depth in clean_volumes(data):
        for photons in (15, 150):
            clean = CAMERA.offset + CAMERA.gain * photons * (volume + 0.03)
            noisy = CAMERA.simulate(clean, np.random.default_rng(photons))
            yield name, photons, clean, noisy, (depth, 1, 1)


def with_bm4d(noisy):
    """BM4D, which is told the true noise model."""
    import bm4d

    return CAMERA.restore(bm4d.bm4d(CAMERA.stabilize(noisy), 1.0))


def compare(clean, noisy, spacing):
    def auto(effort="best", axes="ZYX", spacing=spacing):
        return nl.denoise(noisy, nl.Auto(effort=effort), axes=axes, spacing=spacing)

    start = time.perf_counter()
    peer = with_bm4d(noisy)
    ratio = (time.perf_counter() - start) / medians(auto, repeats=1)[0]
    results = (noisy, auto(axes="TYX", spacing=None), auto("fast"), auto(), peer)
    return [*(psnr(clean, result, np.ptp(clean)) for result in results), ratio]


if __name__ == "__main__":
    options = arguments(__doc__)
    rows = [[name, photons, *compare(*case)] for name, photons, *case in cases(options.data)]
    rows.append(["mean", "", *np.mean([row[2:] for row in rows], axis=0)])
    header = ["volume", "peak photons", "noisy", "by plane", "3D fast", "3D", "BM4D", "speed-up"]
    table(header, rows)
