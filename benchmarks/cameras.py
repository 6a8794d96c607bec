"""Simulated cameras, from photons to counts, with none of the package's code."""

from dataclasses import dataclass

import numpy as np


@dataclass
class Camera:
    """`gain` is in counts for each electron, and `efficiency` scales the light of each pixel."""

    shape: tuple[int, int]
    gain: float | np.ndarray
    offset: float | np.ndarray
    read_noise: float | np.ndarray
    efficiency: float | np.ndarray = 1.0
    dark_electrons: float | np.ndarray = 0.0
    full_well: float | np.ndarray = np.inf
    multiplies: bool = False
    top: int = 65535

    @property
    def noise_gain(self):
        """The slope of the transfer curve, which electron multiplication doubles."""
        return self.gain * (1 + self.multiplies)

    def record(self, photons, rng):
        electrons = rng.poisson(photons * self.efficiency + self.dark_electrons)
        electrons = np.minimum(electrons, self.full_well)
        if self.multiplies:
            electrons = rng.gamma(electrons, 1.0)
        noise = self.read_noise * rng.standard_normal(electrons.shape)
        counts = np.rint(self.offset + self.gain * electrons + noise)
        return counts.clip(0, self.top).astype(np.uint16)

    def stack(self, photons, frames, rng, drift=0.0, vignetting=0.0):
        """Frames of a lamp that fades by the share `drift`, and is dimmer toward the corners."""
        y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in self.shape), indexing="ij")
        field = photons * (1 - vignetting * ((y - 0.2) ** 2 + x**2) / 2.44)
        return np.stack([self.record(field * a, rng) for a in np.linspace(1, 1 - drift, frames)])


def scmos(shape, rng):
    """Columns and pixels differ in offset and gain, and 1% of the pixels are very noisy."""
    pattern = rng.standard_normal((2, *shape)) + rng.standard_normal((2, 1, shape[1]))
    read_noise = 3 * rng.lognormal(0, 0.25, shape) * np.where(rng.random(shape) < 0.01, 4, 1)
    return Camera(shape, 2.1 * (1 + 0.02 * pattern[0]), 100 + 1.5 * pattern[1], read_noise)


def ccd(shape, rng):
    """One amplifier, 1% of uneven efficiency, some hot pixels, and wells that fill."""
    hot = np.where(rng.random(shape) < 0.001, 300.0, 0.0)
    efficiency, full_well = rng.normal(1, 0.01, shape), rng.normal(18000, 400, shape)
    return Camera(shape, 0.45, 400.0, 4.0, efficiency, hot, full_well, top=16383)


def emccd(shape, rng):
    """Electron multiplication, with clock-induced charge in 0.5% of the pixels of each frame."""
    return Camera(shape, 25.0, 500.0, 12.0, rng.normal(1, 0.005, shape), 0.005, multiplies=True)


#: Each camera, and the photons of its flat frames. The last level saturates in part or in full.
CAMERAS = {
    "sCMOS": (scmos, (20, 100, 500, 3000, 36000)),
    "CCD": (ccd, (100, 1000, 5000, 12000, 21000)),
    "EMCCD": (emccd, (2, 10, 50, 400, 2600)),
}
