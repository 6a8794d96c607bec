"""`calibrate`: checks the stacks, and streams their frames to the photon transfer method."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from napari_nonlocal.errors import InputError, NoiseWarning
from napari_nonlocal.noise import PoissonGaussian
from napari_nonlocal.noise.photon_transfer import Calibration, measure
from napari_nonlocal.pipeline.image.axes import as_image
from napari_nonlocal.pipeline.progress import Progress
from napari_nonlocal.pipeline.tiling.chunks import chunk_shape, stored_chunk_shape


def calibrate(dark: Any, flats: Iterable[Any] = ()) -> PoissonGaussian:
    """Measure a camera's offset, read noise and gain by the photon transfer method.

    Each is a map if the frames show that pixels differ, and otherwise one number. Lazy stacks are
    read once, a few frames at a time. The lamp may drift, and the light need not be quite even.

    Parameters
    ----------
    dark
        A (frames, Y, X) stack taken without light: at least 4 frames, and hundreds for good maps.
    flats
        Stacks of an evenly lit, still field, with the same camera settings: one for each light
        level, with at least 2 frames. Without any, the model's `gain` is None, and `denoise` and
        `convert` measure it in each image.

    Returns
    -------
    PoissonGaussian
        On an EMCCD, the gain includes the excess noise: it is twice the counts for each electron.

    Warns
    -----
    NoiseWarning
        Of kind "left-out", for saturated levels, hot pixels and other data that was not used.

    References
    ----------
    - EMVA Standard 1288, release 4.0.
    - Huang et al., Nature Methods, 2013. https://doi.org/10.1038/nmeth.2488

    Examples
    --------
    >>> import numpy as np, napari_nonlocal as nl
    >>> camera = nl.PoissonGaussian(gain=2, offset=100, read_noise=3)
    >>> dark, *flats = (camera.simulate(np.full((20, 64, 64), n), n) for n in (100, 300, 900))
    >>> found = nl.calibrate(dark, flats)
    >>> round(found.gain, 1), round(found.offset), round(found.read_noise, 1)
    (2.0, 100, 3.0)
    """
    stacks = [flats] if len(getattr(flats, "shape", ())) == 3 else flats
    found = calibration_of(dark, {f"flats[{at}]": stack for at, stack in enumerate(stacks)})
    for note in found.notes:
        warnings.warn(NoiseWarning(note, "left-out"), stacklevel=2)
    return found.model


def calibration_of(
    dark: Any, flats: Mapping[str, Any], progress: Progress = lambda done, total: None
) -> Calibration:
    """The same with the transfer curve and the notes. `flats` holds each stack by its name."""
    dark = _checked(dark, "The dark stack", fewest=4)
    flats = {name: _checked(stack, name, fewest=2) for name, stack in flats.items()}
    for name, stack in flats.items():
        if stack.shape[1:] != dark.shape[1:]:
            raise InputError(
                f"The stacks differ in size: {name} has frames of shape {stack.shape[1:]}, and "
                f"the dark stack of {dark.shape[1:]}. Use one region and binning for all."
            )
    done, total = 0, sum(stack.shape[0] for stack in (dark, *flats.values()))

    def frames(stack: Any, name: str) -> Iterator[np.ndarray]:
        nonlocal done
        shape = stack.shape
        step = chunk_shape(shape, stored_chunk_shape(stack), (0, 0, 0), (1, *shape[1:]))[0]
        for start in range(0, shape[0], step):
            for frame in np.asarray(stack[start : start + step]):
                if not np.isfinite(frame).all():
                    raise InputError(f"{name} has NaN or infinite pixels; use the raw frames.")
                progress(done := done + 1, total)
                yield frame.astype(np.float64)

    lit = {name: frames(stack, name) for name, stack in flats.items()}
    return measure(frames(dark, "The dark stack"), lit)


def _checked(stack: Any, name: str, fewest: int) -> Any:
    stack = as_image(stack, name)
    count = stack.shape[0] if len(stack.shape) > 2 else 1
    if len(stack.shape) not in (2, 3) or min(stack.shape[-2:]) < 5:
        raise InputError(f"{name} has shape {stack.shape}; pass (frames, Y, X) of one channel.")
    if count < fewest:
        raise InputError(f"{name} has too few frames: {count}, and at least {fewest} are needed.")
    return stack
