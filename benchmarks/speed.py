"""Whole calls against peers and an earlier version in the same run; scaling, threads, start-up.

Run it on an idle machine; it takes about a quarter of an hour. Times are medians of calls that take
turns. Peers: opencv-python-headless, dipy, bm3d, and on Python 3.12 or newer vapoursynth-nlm-ispc.
"""

import functools
import importlib.util
import os
import pickle
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
from common import arguments, medians, table

import napari_nonlocal as nl
from napari_nonlocal import samples
from napari_nonlocal.kernels.nlm.shifts import Comparison, weighted_sums
from napari_nonlocal.kernels.support import simd
from napari_nonlocal.methods.nlm.patch_kernels import patch_terms

SIGMA = 20
FLOPS, INSTRUCTIONS = 20.8, 18.1  # For a pair of pixels; docs/benchmarks.md counts them.
PLANE_NLM, VOLUME_NLM = nl.NLM(None, 7, 21), nl.NLM(None, 3, 11)
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ""}
STACK, LARGE_STACK = (40, 362, 362), (100, 724, 724)

# Runs in another checkout. With None for the image, it denoises the last one again.
SERVER = """
import pickle, sys, napari_nonlocal as nl
while sys.stdin.buffer.peek(1):
    image, method, options = pickle.load(sys.stdin.buffer)
    nl.denoise(known := known if image is None else image, getattr(nl, method)(), **options)
    print(flush=True)
"""


def noisy(clean):
    scaled = 40 + 170 * (clean - clean.min()) / np.ptp(clean)
    return np.random.default_rng(0).normal(scaled, SIGMA).round().clip(0, 255).astype(np.uint8)


def plane(side):
    return noisy(samples.cells(size=side, clean=True))


def volume(planes=32, side=128):
    return noisy(samples.tissue(size=side, planes=planes, clean=True)[0])


@functools.cache
def _clean(ndim):
    return samples.cells(clean=True) if ndim == 2 else samples.tissue(clean=True, planes=32)[0]


def counts(shape, axes):
    """Camera counts of any size, from mirrored copies of a sample. A movie drifts through depth."""
    clean = _clean(len(axes))
    photons = (3 + 40 * (clean - clean.min()) / np.ptp(clean)).astype(np.float32)
    widths = [(0, max(n - m, 0)) for n, m in zip(shape, clean.shape, strict=True)]
    photons = np.pad(photons, widths, mode="symmetric")[tuple(map(slice, shape))]
    rng, image = np.random.default_rng(0), np.empty(shape, np.uint16)
    for part, light in zip(image, photons, strict=True):
        part[...] = 100.5 + 2 * rng.poisson(light) + rng.normal(0, 3, light.shape)
    return image


def named(shape):
    return "×".join(map(str, shape))


def report(task, ours, peers, repeats=5):
    own, *others = medians(ours, *peers.values(), repeats=repeats)
    return [
        [task, own, name, other, other / own] for name, other in zip(peers, others, strict=True)
    ]


def vapoursynth_call(image):
    import vapoursynth as vs

    blank = vs.core.std.BlankClip(
        format=vs.GRAYS, width=image.shape[1], height=image.shape[0], length=2
    )

    def fill(n, f):
        frame = f.copy()
        np.asarray(frame[0])[...] = image / 255
        return frame

    def call():
        clip = vs.core.std.ModifyFrame(blank, blank, fill)
        return list(vs.core.nlm_ispc.NLMeans(clip, d=0, a=10, s=3, h=4).frames())

    return call


def opencv():
    """The papers' methods against OpenCV's 8-bit NLM, with the same patch and search."""
    import cv2

    image, noise = plane(1024), nl.Gaussian(SIGMA)
    peer = {"fastNlMeansDenoising": lambda: cv2.fastNlMeansDenoising(image, None, SIGMA, 7, 21)}
    rows = []
    for task, method, given, repeats in (
        ("NLM, 1024², patch 7, search 21, given σ", PLANE_NLM, noise, 9),
        ("the same, blind", PLANE_NLM, "auto", 3),
        ("SNL, the same, given σ", nl.SNL(None, 7, 21), noise, 3),
        ("TNL, the same, given σ", nl.TNL(None, 7, 21), noise, 3),
        ("TNL with wavelets", nl.TNL(None, 7, 21, transform="wavelet"), noise, 3),
    ):
        rows += report(
            task, functools.partial(nl.denoise, image, method, noise=given), peer, repeats
        )
    movie = noisy(np.stack([samples.cells(clean=True)] * 5))
    recipe = nl.plan(movie, PLANE_NLM, axes="TYX", noise=noise, time_radius=2)
    peer = {
        "fastNlMeansDenoisingMulti": lambda: cv2.fastNlMeansDenoisingMulti(
            list(movie), 2, 5, None, SIGMA, 7, 21
        )
    }
    middle = functools.partial(recipe.apply, movie, region=np.s_[2:3, :, :])
    rows += report("NLM, a 512² frame from 5", middle, peer)
    table(["task", "seconds", "OpenCV's", "its seconds", "times as fast"], rows, 3)


def nlm():
    from dipy.denoise.nlmeans import nlmeans
    from skimage.restoration import denoise_nl_means

    image, stack = plane(1024), volume()
    task = "NLM, 1024², patch 7, search 21"
    skimage = {"scikit-image": lambda: denoise_nl_means(image, 7, 10, 0.8 * SIGMA / 255)}
    rows = report(task, lambda: nl.denoise(image, PLANE_NLM), skimage, repeats=3)
    if importlib.util.find_spec("vapoursynth"):
        # VapourSynth gives each frame one thread, so two frames let it use two cores.
        frames, peer = np.stack([image] * 2), {"VapourSynth nlm_ispc": vapoursynth_call(image)}
        rows += report("the same, two frames", lambda: nl.denoise(frames, PLANE_NLM), peer)
    blockwise = {
        "DIPY, blockwise": lambda: nlmeans(
            stack.astype(float), SIGMA, patch_radius=1, block_radius=5, rician=False,
            method="blockwise", num_threads=os.cpu_count(),
        )
    }  # fmt: skip
    task = "NLM, 32×128×128, patch 3, search 11"
    rows += report(task, lambda: nl.denoise(stack, VOLUME_NLM, axes="ZYX"), blockwise, repeats=3)
    table(["task", "seconds", "peer", "its seconds", "times as fast"], rows, 3)


def bm3d():
    """Auto takes five turns for each of the peer's, which lasts a hundred times as long."""
    import bm3d

    image, model = plane(512), nl.Gaussian(SIGMA, adaptive=True)
    ours = {
        "Auto, blind": functools.partial(nl.denoise, image),
        "Auto fast, blind": functools.partial(nl.denoise, image, nl.Auto(effort="fast")),
        "Auto, given σ": functools.partial(nl.denoise, image, noise=model),
        "Auto fast, given σ": functools.partial(
            nl.denoise, image, nl.Auto(effort="fast"), noise=model
        ),
        "NLM, blind, with its tuning": functools.partial(nl.denoise, image, nl.NLM(), tune=True),
        "SNL, the same": functools.partial(nl.denoise, image, nl.SNL(), tune=True),
        "TNL, the same": functools.partial(nl.denoise, image, nl.TNL(), tune=True),
    }
    peer = functools.partial(bm3d.bm3d, image / 255, SIGMA / 255)
    *own, theirs = np.median([[*medians(*ours.values()), timed(peer)] for _ in range(3)], axis=0)
    rows = [[name, time, theirs, theirs / time] for name, time in zip(ours, own, strict=True)]
    table(["512²", "seconds", "bm3d's seconds", "times as fast"], rows, 3)
    table(["fast over best", "blind", "given σ"], [["speed", own[0] / own[1], own[2] / own[3]]])


def versions(checkout):
    """Blind calls with the default settings, here and in another checkout."""
    if checkout is None:
        print("\nSkipped: the comparison with an earlier version needs --release CHECKOUT.")
        return
    rows = []
    with tempfile.TemporaryDirectory() as cache, subprocess.Popen(
        [sys.executable, "-P", "-W", "ignore", "-c", SERVER],
        env=os.environ | {"PYTHONPATH": str(checkout / "src"), "NUMBA_CACHE_DIR": cache},
        stdin=subprocess.PIPE, stdout=subprocess.PIPE,
    ) as server:  # fmt: skip

        def earlier(*request):
            pickle.dump(request, server.stdin)
            server.stdin.flush()
            if not server.stdout.readline():
                raise RuntimeError(f"The version in {checkout} failed.")

        for method, shape, axes, repeats in (
            ("Auto", (512, 512), "YX", 9),
            ("Auto", (1000, 1000), "YX", 3),
            ("Auto", (1024, 1024), "YX", 3),
            ("Auto", (2048, 2048), "YX", 3),
            ("Auto", STACK, "ZYX", 3),
            ("NLM", (1024, 1024), "YX", 3),
        ):
            image, options = counts(shape, axes), {"axes": axes}
            ours = functools.partial(nl.denoise, image, getattr(nl, method)(), **options)
            earlier(image, method, options)
            theirs = functools.partial(earlier, None, method, options)
            now, before = medians(ours, theirs, repeats=repeats)
            rows.append([f"{method}, {named(shape)}", now, before, before / now])
    table(["blind", "seconds", "the earlier version's", "times as fast"], rows, 3)


def stacks():
    """A voxel's cost over a pixel's, and the time for the one plane that a preview shows."""
    cases = ((2048, 2048), "YX"), (STACK, "ZYX"), (LARGE_STACK, "ZYX")
    images = [counts(*case) for case in cases]
    calls = [
        functools.partial(nl.denoise, x, axes=c[1]) for x, c in zip(images, cases, strict=True)
    ]
    seconds = [*medians(*calls[:2], repeats=3), timed(calls[2])]
    costs = [1e9 * time / image.size for time, image in zip(seconds, images, strict=True)]
    rows = [
        [named(image.shape), time, 1e3 / cost, cost / costs[0]]
        for image, time, cost in zip(images, seconds, costs, strict=True)
    ]
    table(["Auto, blind", "seconds", "million pixels a second", "cost over a 2D pixel's"], rows)


def preview():
    rows = []
    for planes in (16, 100):
        image = counts((planes, 512, 512), "ZYX")
        for depth in (1, 3):
            recipe = nl.plan(image, axes="ZYX", spacing=(depth, 1, 1))
            middle = functools.partial(
                recipe.apply, image, region=np.s_[planes // 2 : planes // 2 + 1, :, :]
            )
            draft = functools.partial(nl.denoise, image[planes // 2], nl.Auto(effort="fast"))
            times = medians(draft, middle, functools.partial(recipe.apply, image), repeats=3)
            rows.append([named(image.shape), depth, *times, times[1] / times[2]])
    header = ["first picture, s", "final picture, s", "whole stack, s", "final over whole"]
    table(["Auto, the middle plane of", "voxel depth", *header], rows)


def timed(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def megabytes(call):
    """The peak of memory, beyond the input and the output."""
    tracemalloc.start()
    result = call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return round((peak - result.nbytes) / 1e6)


def scaling():
    rows = []
    for methods, axes, shapes, options in (
        ((nl.Auto(), nl.NLM()), "YX", ((2048, 2048), (6476, 6476)), {}),
        ((nl.Auto(), nl.NLM()), "ZYX", (STACK, LARGE_STACK), {}),
        ((nl.NLM(),), "TYX", ((40, 256, 256), (400, 256, 256)), {"time_radius": 2}),
        ((nl.Auto(),), "TYX", ((300, 64, 64), (3000, 64, 64)), {"time_radius": "auto"}),
    ):
        images = [counts(shape, axes) for shape in shapes]
        for method in methods:
            small, large = (
                functools.partial(nl.denoise, image, method, axes=axes, workers=2, **options)
                for image in images
            )
            seconds = *medians(small, repeats=1), timed(large)
            sizes = " to ".join(map(named, shapes))
            memory = megabytes(small), megabytes(large)
            rows.append(
                [type(method).__name__, axes, sizes, *seconds, seconds[1] / seconds[0], *memory]
            )
    table(["method", "axes", "size", "seconds", "ten times", "ratio", "MB", "ten times"], rows)


@numba.njit
def multiply_adds(rounds, state):
    """Twelve independent chains of vector multiply-adds, which wait for nothing."""
    chains, half = simd.registers(), simd.splat(0.5)
    for i in range(0, 12 * simd.LANES, simd.LANES):
        simd.store(chains, i, simd.load(simd.address(state), i))
    for _ in range(rounds):
        for i in range(0, 12 * simd.LANES, simd.LANES):
            simd.store(chains, i, simd.multiply_add(simd.load(chains, i), half, half))
    for i in range(0, 12 * simd.LANES, simd.LANES):
        simd.store(simd.address(state), i, simd.load(chains, i))


def peak():
    """One thread's share of the peak, counting only the pairs of pixels that NLM has to weigh."""
    image, rounds = plane(1024), 50_000_000
    state = np.zeros(12 * simd.LANES, np.float32)
    values = (image / SIGMA).astype(np.float32)[None, None]
    comparison = Comparison([(values, 2.0)], patch_terms("box", (0, 3, 3)), (0, 10, 10))
    whole = tuple(slice(0, length) for length in values.shape[1:])
    best, *own = medians(
        lambda: multiply_adds(rounds, state),
        lambda: weighted_sums(values, 0, whole, comparison),
        lambda: nl.denoise(image, PLANE_NLM, workers=1),
        repeats=15,
    )
    limit, pairs = 2 * state.size * rounds / best, image.size * (21**2 - 1) / 2
    rows = [["Multiply-adds alone", limit / 1e9, 100, 100]]
    for name, seconds in zip(("Weighted sums", "Whole call"), own, strict=True):
        share = 100 * pairs / seconds / limit
        rows.append([name, FLOPS * pairs / seconds / 1e9, FLOPS * share, 2 * INSTRUCTIONS * share])
    table(["one thread", "GFLOP/s", "% of the peak", "% of its instruction rate"], rows, 0)


def threads():
    rows = []
    for name, image, method, axes in (
        ("NLM, 1024²", plane(1024), PLANE_NLM, "YX"),
        ("NLM, 32×128×128", volume(), VOLUME_NLM, "ZYX"),
        ("Auto, 512²", plane(512), nl.Auto(), "YX"),
        ("Auto, 2048²", plane(2048), nl.Auto(), "YX"),
        ("Auto, 32×128×128", volume(), nl.Auto(), "ZYX"),
    ):
        run = functools.partial(nl.denoise, image, method, axes=axes)

        def side_by_side(run=run):
            """Two calls that share nothing show what the machine gives two threads."""
            with ThreadPoolExecutor(2) as pool:
                list(pool.map(lambda _: run(workers=1), range(2)))

        calls = [functools.partial(run, workers=n) for n in (1, 2)]
        one, two, both = medians(*calls, side_by_side, repeats=3 if image.size > 2e6 else 7)
        rows.append([name, one, two, one / two, 2 * one / both])
    table(["task", "one thread", "two threads", "ratio", "two separate calls"], rows, 3)


def start_up():
    script = (
        "import numpy as np, napari_nonlocal as nl;"
        "nl.denoise(np.random.default_rng(0).poisson(np.tile(np.arange(512), (512, 1))), nl.{}())"
    )
    rows = []
    for method in ("Auto", "NLM"):
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-W", "ignore", "-c", script.format(method)]
            run = functools.partial(
                subprocess.run, command, env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True
            )
            cold, warm = timed(run), *medians(run, repeats=3)
            rows.append([method, cold, warm, cold / warm])
    table(["first 512² result of a new process", "empty cache, seconds", "warm", "ratio"], rows)


def avx2():
    """The main ratios again, with kernels built for AVX2. The peers stay as they are."""
    if simd.LANES > simd.NARROW:
        command = [sys.executable, __file__, "--only", "opencv", "bm3d", "threads"]
        subprocess.run(command, env=os.environ | AVX2, check=True)


if __name__ == "__main__":
    every = (opencv, nlm, bm3d, versions, stacks, preview, scaling, threads, peak, start_up, avx2)
    parts = {part.__name__: part for part in every}

    def more(parser):
        parser.add_argument("--only", nargs="+", choices=parts, default=parts)
        parser.add_argument(
            "--release", type=Path, help="a checkout of the version to compare with"
        )

    options = arguments(__doc__, more=more)
    warnings.simplefilter("ignore", nl.NoiseWarning)
    print(f"\nVectors of {simd.LANES} floats, on {os.cpu_count()} cores")
    for part in map(parts.get, options.only):
        part(options.release) if part is versions else part()
