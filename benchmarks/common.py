"""What the benchmark scripts share: options, images, measures and tables."""

import argparse
import time
from pathlib import Path

import numpy as np
from skimage.io import imread


def arguments(description, *, needs_data=False, more=lambda parser: None):
    """Parse the command line. A script that needs real images ends at once without them."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, help="folder with pairs/, classic/ and volumes/")
    more(parser)
    options = parser.parse_args()
    if needs_data and options.data is None:
        parser.exit(message="Skipped: this benchmark needs real images; pass --data FOLDER.\n")
    return options


def psnr(clean, result, peak=255.0):
    error = np.asarray(result, np.float64) - clean
    return 10 * np.log10(peak**2 / np.mean(error**2))


def medians(*calls, repeats=5):
    """The median time of each call, in seconds. They take turns, after one run to warm up."""
    times = np.empty((repeats + 1, len(calls)))
    for row in times:
        for column, call in enumerate(calls):
            start = time.perf_counter()
            call()
            row[column] = time.perf_counter() - start
    return np.median(times[1:], axis=0).tolist()


def pairs(data):
    """Yield the name, noisy image, reference and PSNR peak of each real pair."""
    for path in sorted((data / "pairs").glob("*/*_noisy.*")):
        name = f"{path.parent.name}/{path.stem.removesuffix('_noisy')}"
        clean = imread(next((data / "pairs").glob(f"{name}_clean.*")))
        peak = float(np.ptp(clean)) if name.startswith("raw16") else 255.0
        yield name, imread(path), clean.astype(np.float64), peak


def classic(data, folder="set12"):
    """The classic test images by name, grey, from 0 to 255."""
    images = {path.stem: imread(path) for path in sorted((data / "classic" / folder).glob("*.png"))}
    return {
        name: image @ [0.299, 0.587, 0.114] if image.ndim == 3 else image.astype(np.float64)
        for name, image in images.items()
    }


def table(header, rows, digits=2):
    """Print a Markdown table."""
    print()
    for row in (header, ["---"] * len(header), *rows):
        cells = [f"{x:.{digits}f}" if isinstance(x, float | np.floating) else str(x) for x in row]
        print("| " + " | ".join(cells) + " |", flush=True)
