"""The error of the total intensity on every route, for every detector, in sparse and dim scenes."""

import dataclasses
import itertools
import warnings

import dask.array as da
import microscope
import numpy as np
from common import arguments, table

import napari_nonlocal as nl

#: The letter of a stack of six images, and the options.
ROUTES = {
    "plane": ("Q", {}),
    "volume": ("Z", {}),
    "radius": ("T", {"time_radius": 1}),
    "movie": ("T", {"time_radius": "auto"}),
    "joint": ("C", {"joint_channels": True}),
    "lazy": ("T", {"time_radius": "auto"}),
}
PHOTONS = (0.2, 1, 20)


def error(route, detector, method, photons, keep_intensity=True):
    """The share of its intensity that a stack of beads has gained."""
    case = microscope.expose(np.stack([microscope.scene("beads", 64)] * 6), detector, photons)
    letter, options = ROUTES[route]
    # Some detectors add an axis of frames or channels, whose images are denoised apart.
    axes = case.axes.replace("T", "Q").replace("Q", "R").replace("Z", letter)
    image = da.from_array(case.image, chunks=40) if route == "lazy" else case.image
    recipe = nl.plan(image, method, axes=axes, keep_intensity=keep_intensity, **options)
    if route == "joint":  # So dim a scene would not be joined of itself.
        recipe = dataclasses.replace(recipe, mixing=np.linalg.qr(np.tri(len(recipe.noise))).Q.T)
    return microscope.light_error(case, np.asarray(recipe.apply(image)))


if __name__ == "__main__":
    arguments(__doc__)
    warnings.simplefilter("ignore", nl.NoiseWarning)
    columns = {"Auto": (nl.Auto(), None), "NLM, kept": (nl.NLM(), True), "NLM": (nl.NLM(), None)}
    rows = []
    for route in ROUTES:
        cases = list(itertools.product(microscope.KINDS, PHOTONS))
        errors = [
            [100 * abs(error(route, kind, method, photons, keep)) for kind, photons in cases]
            for method, keep in columns.values()
        ]
        rows.append([route, *(f"{np.mean(one):.2f} ({np.max(one):.2f})" for one in errors)])
    table(["Mean (worst) error, %", *columns], rows)
