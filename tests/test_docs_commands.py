"""Each page's Python examples and shell commands run, in the page's order.

A file that a page only names, as one of the reader's own, is made up here.
"""

import contextlib
import functools
import http.server
import re
import shlex
import sys
import textwrap
import threading
from pathlib import Path

import numpy as np
import psutil
import pytest
from files import run, write_ome_zarr, write_plate, write_tiff

import napari_nonlocal as nl

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
CAMERA = nl.PoissonGaussian(gain=2, offset=100, read_noise=3)
LEVELS = {"dark": 100, "dim": 300, "bright": 3000}
OUTPUT_OPTIONS = ("-o", "--output", "--report", "--summary", "--table")


def blocks(page):
    pattern = r"^ *```(python|sh)\n(.*?)^ *```"
    return re.findall(pattern, page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def make_up(name):
    path, scene = Path(name), nl.samples.cells(size=96, clean=True)
    image = CAMERA.simulate(np.array([scene] * 8)).round().astype("u2")
    stem = path.name.partition(".")[0]
    if name.endswith("/"):
        for number in range(2):
            write_tiff(path / f"control_{number}.tif", image[number])
    elif name.endswith(".zarr"):
        write_ome_zarr(path, image[0], "yx", [1, 1])
    elif stem in LEVELS:
        write_tiff(path, CAMERA.simulate(np.full((50, 96, 96), LEVELS[stem])))
    elif stem.endswith("_denoised"):
        run("denoise", name.replace("_denoised", ""), "-o", name)
    elif re.search("labels|mask|nuclei", stem):
        write_tiff(path, (scene > scene.mean()).astype("u1"))
    elif stem == "slide":
        write_tiff(path, np.dstack(image[:3]), photometric="rgb")
    else:
        axes = {"movie": "TYX", "stack": "ZYX", "tissue": "ZYX", "dapi_gfp": "CYX"}.get(stem, "YX")
        write_tiff(path, image[0] if axes == "YX" else image[: 2 if "C" in axes else 8], axes)


def served(address, stack):
    """The address of a plate of that name on loopback."""
    name = address.rpartition("/")[2]
    write_plate(Path("served", name))
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory="served")
    server = stack.enter_context(http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    stack.callback(server.shutdown)
    return f"http://127.0.0.1:{server.server_port}/{name}"


def start_dask(arguments, stack):
    """On loopback, with one worker, until the page ends."""
    pytest.importorskip("distributed")
    more = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
    more += ["--nworkers", "1", "--no-nanny"] * (arguments[0] == "worker")
    command = [sys.executable, "-m", "dask", *arguments, *more]
    process = stack.enter_context(psutil.Popen(command))
    stack.callback(process.kill)
    while not any(Path().glob("*.json")):
        with pytest.raises(psutil.TimeoutExpired):
            process.wait(0.2)


def run_line(line, stack):
    program, *arguments = shlex.split(line, comments=True)
    if program == "dask":
        start_dask(arguments, stack)
    elif program == "napari-nonlocal":
        for at, word in enumerate(arguments):
            is_input = arguments[at - 1] not in OUTPUT_OPTIONS
            if "://" in word:
                arguments[at] = served(word, stack)
            elif is_input and word.endswith((".tif", ".zarr", "/")) and not Path(word).exists():
                make_up(word)
        run(*arguments)
    elif program == "python":  # These install, run this suite or take hours.
        assert (ROOT / arguments[0]).is_file()
    else:
        assert (program, arguments[0]) == ("pip", "install")


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_a_page_runs_from_top_to_bottom(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("napari_nonlocal.methods.base.METHODS", {})  # A page defines a method.
    namespace = {"__name__": __name__}
    with contextlib.ExitStack() as stack:
        for language, text in blocks(page):
            if language == "python":
                exec(compile(textwrap.dedent(text), page.name, "exec"), namespace)
            else:
                for line in filter(str.strip, text.replace("\\\n", " ").splitlines()):
                    run_line(line, stack)
