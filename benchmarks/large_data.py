"""Streaming a large OME-Zarr and a large TIFF: peak memory, speed, and how both grow with size.

Each run is the `denoise` command in a process of its own. It is compared with `denoise` on a part
of the same volume in memory. The temporary files take up to three times --gigabytes.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import tifffile
import zarr
from common import arguments, table

import napari_nonlocal as nl
from napari_nonlocal.io import open_series, read_recipe

SIDE = 1024
CHUNKS = (32, 256, 256)


def options(parser):
    parser.add_argument("--gigabytes", type=float, default=4.0, help="size of the large inputs")
    parser.add_argument("--patch-size", type=int, default=3)
    parser.add_argument("--search-size", type=int, default=5)
    parser.add_argument("--folder", type=Path, help="where to make the temporary folder")


def slab():
    """Blobs with camera noise. The volume repeats it; no codec looks far enough to notice."""
    z, y, x = np.ogrid[: CHUNKS[0], :SIDE, :SIDE]
    photons = 10 + 90 * (np.sin(z * np.pi / 16) * np.sin(y / 23) * np.sin(x / 31)).clip(0)
    return (100 + 2 * np.random.default_rng(0).poisson(photons)).astype(np.uint16)


def write_tiff(path, block, planes):
    pages = (block[z % len(block)] for z in range(planes))
    shape = (planes, SIDE, SIDE)
    tifffile.imwrite(path, pages, shape=shape, dtype="u2", bigtiff=True, metadata={"axes": "ZYX"})


def write_zarr(path, block, planes):
    group = zarr.open_group(path, mode="w")
    codec = zarr.codecs.BloscCodec(cname="lz4", shuffle="shuffle")
    shape = (planes, SIDE, SIDE)
    array = group.create_array("0", shape=shape, chunks=CHUNKS, dtype="u2", compressors=codec)
    for z in range(0, planes, len(block)):
        array[z : z + len(block)] = block[: planes - z]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1, 1, 1]}]}
    axes = [{"name": name, "type": "space"} for name in "zyx"]
    group.attrs["ome"] = {"version": "0.5", "multiscales": [{"axes": axes, "datasets": [level]}]}


def run_command(source, output, flags):
    """Both clocks' seconds and the peak resident bytes of the whole command, start-up included."""
    command = [sys.executable, "-m", "napari_nonlocal.cli", "denoise", source, "-o", output, "-q"]
    start, peak = clocks(), 0
    process = psutil.Popen(list(map(str, command + flags)))
    while True:
        try:
            peak = max(peak, high_water(process))
            status = process.wait(0.05)
        except psutil.TimeoutExpired:
            continue
        if status:
            raise subprocess.CalledProcessError(status, command)
        return *(clocks() - start), peak


def high_water(process):
    """The system's own record of the peak where it keeps one; elsewhere, the present use."""
    status = Path(f"/proc/{process.pid}/status")
    for line in status.read_text().splitlines() if status.exists() else ():
        if line.startswith("VmHWM:"):
            return int(line.split()[1]) * 1024
    memory = process.memory_info()
    return getattr(memory, "peak_wset", memory.rss)


def check_output(output, block, planes):
    """The last planes must be what the stored recipe gives in memory."""
    tail = block[np.arange(max(planes - 24, 0), planes) % len(block), :96, :96]
    expected = read_recipe(output).apply(tail)[-4:, :64, :64]
    np.testing.assert_allclose(open_series(output)[0].data[-4:, :64, :64], expected, atol=0.05)


def clocks():
    """Wall time, and the processor time of this process and its ended children."""
    return np.array([time.perf_counter(), sum(os.times()[:4])])


def in_memory_speed(block, method):
    """Voxels a second, by both clocks."""
    volume = np.concatenate([block] * 2)
    nl.denoise(volume[:, :256, :256], method, axes="ZYX")
    start = clocks()
    nl.denoise(volume, method, axes="ZYX")
    return volume.size / (clocks() - start)


def main():
    given = arguments(__doc__, more=options)
    sizes = given.patch_size, given.search_size
    method = nl.NLM(patch_size=sizes[0], search_size=sizes[1])
    flags = ["--method", "nlm", "--patch-size", sizes[0], "--search-size", sizes[1]]
    block = slab()
    tenth = max(round(given.gigabytes * 1e9 / block[0].nbytes / 10), 2)
    rows, growth = [], []
    for name, ending, write in (("OME-Zarr", ".zarr", write_zarr), ("TIFF", ".tif", write_tiff)):
        measured, before = [], in_memory_speed(block, method)
        for planes in (tenth, 10 * tenth):
            with tempfile.TemporaryDirectory(dir=given.folder) as folder:
                source, output = Path(folder, f"in{ending}"), Path(folder, f"out{ending}")
                write(source, block, planes)
                measured.append(run_command(source, output, flags))
                check_output(output, block, planes)
        reference = np.maximum(before, in_memory_speed(block, method))
        for planes, (*seconds, peak) in zip((tenth, 10 * tenth), measured, strict=True):
            speed, size = planes * SIDE**2 / np.array(seconds), planes * block[0].nbytes / 1e9
            rows.append([name, size, seconds[0], speed[0] / 1e6, *speed / reference, peak / 1e9])
        growth.append([name, *np.divide(measured[1], measured[0])])
    print(f"NLM in 3D, patch {sizes[0]}, search {sizes[1]}, uint16 in, float32 out")
    header = ["Format", "GB", "Seconds", "Mvoxel/s", "Of in-memory speed", "By CPU time", "Peak GB"]
    table(header, rows)
    table(["Ten times the data", "Time", "CPU time", "Peak memory"], growth)


if __name__ == "__main__":
    main()
