"""Sizes that are refused before any work starts, and how long to wait for a network."""

import math
import shutil
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import psutil

from napari_nonlocal.errors import InputError
from napari_nonlocal.pipeline.image.axes import CHANNELS, SPATIAL, Layout
from napari_nonlocal.pipeline.tiling.chunks import CHUNK_VOXELS

MAX_VOXELS = 2**42
MAX_PLANES = 10_000_000
#: Each channel gets a noise model of its own. Spectral images have up to a few thousand.
MAX_CHANNELS = 10_000
#: How many outputs one series may be split into, and how many stored chunks one read may touch.
MAX_FILES = 100_000
#: The most that may have to be decoded at once: a PNG, a TIFF strip or tile, a Zarr chunk.
MAX_CHUNK_BYTES = 2_000_000_000
MAX_RECIPE_BYTES = 250_000_000
#: How long a server or a Dask scheduler may take to accept a connection.
CONNECT_SECONDS = 10


def check_claimed_size(shape: Sequence[int], chunks: Sequence[int], dtype: np.dtype) -> None:
    """Refuse an implausibly large image, or one whose chunks do not fit in memory."""
    if 0 in shape:
        raise InputError(f"The image has shape {tuple(shape)}: it holds no pixels.")
    check_count(math.prod(shape), MAX_VOXELS, "voxels")
    needed = math.prod(chunks) * dtype.itemsize
    limit = min(MAX_CHUNK_BYTES, psutil.virtual_memory().available // 2)
    if needed > limit:
        raise InputError(
            f"A chunk of shape {tuple(chunks)} would have to be in memory whole, which takes "
            f"{in_bytes(needed)}, and the limit is {in_bytes(limit)}; use a tiled TIFF or an "
            "OME-Zarr with smaller chunks."
        )


def check_chunking(shape: Sequence[int], chunks: Sequence[int]) -> None:
    """Refuse stored chunks so small that reading would take hours: each costs about 1 ms."""
    if min(math.prod(shape), CHUNK_VOXELS) > MAX_FILES * math.prod(chunks):
        raise InputError(
            f"The chunks of shape {tuple(chunks)} are so small that their number is over the limit "
            f"of {MAX_FILES:,} for one read; store the image again in chunks such as 256 × 256."
        )


def check_axes(layout: Layout) -> None:
    """Refuse more channels, or more planes or volumes, than any instrument records."""
    channels = math.prod(map(layout.length, CHANNELS))
    others = math.prod(layout.length(letter) for letter in layout.axes if letter not in SPATIAL)
    check_count(channels, MAX_CHANNELS, "channels")
    check_count(max(others, layout.length("Z")), MAX_PLANES, "planes")


def check_count(count: int, limit: int, things: str) -> None:
    """Refuse a file that claims more of something than the limit."""
    if count > limit:
        text = f"The file claims {count:,} {things}, over the limit of {limit:,}"
        raise InputError(f"{text}; it is probably damaged, or its axes are misnamed.")


def check_memory(needed: int) -> None:
    """Refuse a job if even its chunks do not fit in memory."""
    available = psutil.virtual_memory().available
    if needed > available:
        raise InputError(
            f"Even in chunks the job needs {in_bytes(needed)} of memory, but "
            f"{in_bytes(available)} is available; use smaller sizes, or close other programs."
        )


def check_disk(folder: Path, needed: float) -> None:
    """Refuse an output that the disk has no room for."""
    free = shutil.disk_usage(folder).free
    if needed > free:
        raise InputError(
            f"The output needs {in_bytes(needed)} of disk space, but {in_bytes(free)} is free; "
            "free some, choose another disk, or use a smaller dtype."
        )


def in_bytes(count: float) -> str:
    """Format a number of bytes, such as '1.2 GB'."""
    power = min(int(math.log10(max(count, 1)) // 3), 5)
    return f"{count / 1000**power:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"
