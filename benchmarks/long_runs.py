"""`Auto` from disk to disk on a very long movie and a very large stack: does its memory grow?

Each run is the `denoise` command in a process of its own, first on a tenth of the length. Input and
output are 16-bit, so the temporary files take twice the input's size. At the default sizes, two
cores need about a quarter of an hour for the movie and over half an hour for the stack.
"""

import tempfile
from pathlib import Path

import numpy as np
import tifffile
from common import arguments, table
from large_data import SIDE, run_command

from napari_nonlocal.io import open_series


def options(parser):
    parser.add_argument("--only", choices=("movie", "stack"), nargs="+", default=("movie", "stack"))
    parser.add_argument("--frames", type=int, default=100_000, help="of the movie")
    parser.add_argument("--side", type=int, default=128, help="of the movie's frames")
    parser.add_argument("--gigabytes", type=float, default=20.0, help="of the stack")
    parser.add_argument("--effort", choices=("fast", "best"), default="best")
    parser.add_argument("--folder", type=Path, help="where to make the temporary folder")


def measure(light, length, axes, flags, folder):
    """The size, seconds, speed and peak memory for planes of `light`, repeated with fresh noise."""
    rng, shape = np.random.default_rng(0), (length, *light.shape[1:])
    planes = (
        (light[n % len(light)] + 8 * rng.standard_normal(shape[1:], np.float32)).astype(np.uint16)
        for n in range(length)
    )
    with tempfile.TemporaryDirectory(dir=folder) as temporary:
        source, output = Path(temporary, "in.tif"), Path(temporary, "out.tif")
        tifffile.imwrite(
            source, planes, shape=shape, dtype="u2", bigtiff=True, metadata={"axes": axes}
        )
        seconds, _, peak = run_command(source, output, [*flags, "--dtype", "input"])
        last = np.asarray(open_series(output)[0].data[-1])
        left = np.std(last - light[(length - 1) % len(light)])
        assert left < 4, f"The last plane was not denoised: its noise is {left:.1f} of 8."
    return [2e-9 * np.prod(shape), seconds, 1e-6 * np.prod(shape) / seconds, peak / 1e9]


def main():
    given = arguments(__doc__, more=options)
    z, y, x = np.ogrid[:32, :SIDE, :SIDE]
    light = np.float32(
        120 + 180 * (np.sin(z * np.pi / 16) * np.sin(y / 23) * np.sin(x / 31)).clip(0)
    )
    runs = {
        "movie": (
            light[:, : given.side, : given.side],
            given.frames,
            "TYX",
            ["--time-radius", "auto"],
        ),
        "stack": (light, round(given.gigabytes * 1e9 / (2 * SIDE**2)), "ZYX", []),
    }
    for name in given.only:
        scene, length, axes, flags = runs[name]
        flags = [*flags, "--effort", given.effort]
        rows = [[n, *measure(scene, n, axes, flags, given.folder)] for n in (length // 10, length)]
        table([f"Planes of the {name}", "GB", "Seconds", "Mpixel/s", "Peak memory, GB"], rows)


if __name__ == "__main__":
    main()
