"""Geometry-guided denoising: the tables and figures of Guo and Qin."""

import functools
from dataclasses import replace

import numpy as np
from common import classic, medians, psnr, table
from skimage.metrics import structural_similarity
from skimage.restoration import denoise_tv_chambolle
from skimage.segmentation import chan_vese

import napari_nonlocal as nl
from paper_experiments.images import (
    beside,
    bm3d_score,
    noisy,
    score,
    shepp_logan,
    t1_slice,
    three_shapes,
)

PAPER = {"h": 1, "patch_size": 7, "search_size": 15, "center_weight": "max"}
# PSNR, RMSE and SSIM of NLM and of TNL.
TABLE_1 = {
    24.6: ((29.07, 8.98, 0.84), (29.68, 8.37, 0.85)),
    36.9: ((26.70, 11.79, 0.74), (27.45, 10.82, 0.77)),
    49.3: ((24.67, 14.89, 0.66), (25.64, 13.32, 0.71)),
}
KERNELS = ("nested-squares", "disk", "gaussian", "box")
WEIGHTS = ("exponential", "quadratic", "cauchy", "geman-mcclure", "tukey")
TABLE_2 = ((36.60, 37.12, 37.34, 33.45), (29.14, 28.93, 28.52, 27.89))
TABLE_4 = ((36.71, 23.37, 45.01, 41.94, 23.33), (29.25, 20.30, 24.63, 26.65, 20.28))
# NLM, ROF, BM3D and SNL.
TABLE_5 = {
    10: (34.42, 35.77, 42.13, 44.12),
    20: (32.93, 29.95, 34.89, 40.50),
    30: (30.17, 26.64, 31.41, 38.13),
    40: (28.28, 24.61, 29.83, 33.57),
    50: (26.38, 22.92, 27.52, 29.61),
}
TABLE_6 = {20: (33.56, 30.30, 36.34, 38.57), 30: (31.31, 26.95, 33.06, 35.59)}
# PSNR and seconds, by block radius and step.
TABLE_7 = {
    (0, 1): (34.46, 27.24),
    (3, 1): (28.49, 22.96),
    (3, 2): (27.45, 6.01),
    (4, 2): (26.27, 5.76),
}


def transforms():
    """Table 1."""
    clean, rows, gains = t1_slice(), [], []
    for sigma, (plain, guided) in TABLE_1.items():
        image, blank = noisy(clean, sigma), (None,) * 3
        methods = {
            "`NLM(h=1)`": (nl.NLM(h=1), plain),
            "`TNL()`": (nl.TNL(), guided),
            '`TNL(transform="wavelet")`': (nl.TNL(transform="wavelet"), blank),
        }
        for name, (method, printed) in methods.items():
            result = nl.denoise(image, method, noise=nl.Gaussian(sigma)).astype(float)
            ssim = structural_similarity(clean, result, data_range=255)
            ours = psnr(clean, result), np.sqrt(np.mean((result - clean) ** 2)), ssim
            rows.append([sigma, name, *beside(ours, printed)])
        papers = nl.TNL(**PAPER, image_weight=0.8, guide_weight=2)
        guides = (papers, nl.TNL(**PAPER), nl.TNL(**PAPER, transform="wavelet"))
        base = score(clean, image, sigma, nl.NLM(**PAPER))
        ours = [score(clean, image, sigma, method) - base for method in guides]
        gains.append([sigma, *beside(ours, (guided[0] - plain[0], None, None))])
    table(["σ", "Method", "PSNR", "RMSE", "SSIM"], rows, digits=1)
    table(["σ", "Contourlet, weights 0.8 and 2", "Contourlet", "Wavelet"], gains, digits=1)


def kernels_and_weights():
    """Tables 2 and 4."""
    scenes = [("Shapes", three_shapes(), 18.2, 2), ("T1", t1_slice(), 25.5, 3)]
    for field, choices, printed in (
        ("patch_kernel", KERNELS, TABLE_2),
        ("weight", WEIGHTS, TABLE_4),
    ):
        rows = []
        for (name, clean, sigma, phases), theirs in zip(scenes, printed, strict=True):
            image = noisy(clean, sigma)
            method = nl.SNL(**PAPER, n_phases=phases, patch_kernel="nested-squares")
            ours = [score(clean, image, sigma, replace(method, **{field: c})) for c in choices]
            rows.append([name, *beside(ours, theirs)])
        table(["Image", *choices], rows)


def piecewise_constant():
    """Tables 5 and 6. NLM and ROF get the best of several strengths."""
    for clean, phases, printed in ((three_shapes(), 2, TABLE_5), (shepp_logan(), 6, TABLE_6)):
        method, rows = nl.SNL(weight="cauchy", n_phases=phases), []
        for sigma, theirs in printed.items():
            image = noisy(clean, sigma)
            of = functools.partial(score, clean, image, sigma)
            smoothed = (denoise_tv_chambolle(image, k * sigma, eps=2e-5) for k in (0.7, 1, 1.4, 2))
            ours = [
                max(of(nl.NLM(h, 7, 21)) for h in np.arange(0.5, 1.6, 0.1)),
                max(psnr(clean, result) for result in smoothed),
                bm3d_score(clean, image, sigma),
                of(method),
            ]
            more = [
                of(nl.NLM()),
                of(replace(method, **PAPER)),
                of(method, labels=clean.astype(int)),
            ]
            rows.append([sigma, *beside(ours, theirs), *more])
        more = ["`NLM()`", "SNL, paper's sizes", "SNL, true phases"]
        table(["σ", "NLM", "ROF", "BM3D", "SNL", *more], rows)


def smooth_image():
    """SNL beside NLM on the T1 slice, each with its best h, and both tuned."""
    clean, rows = t1_slice(), []
    for sigma in (12, 25.5, 50):
        image = noisy(clean, sigma)
        of = functools.partial(score, clean, image, sigma)
        ideal = nl.segment(clean, 3, noise=nl.Gaussian(1), length_penalty=0)
        sizes = [PAPER | {"h": h} for h in (0.6, 0.7, 0.8, 0.9, 1, 1.15)]
        rows.append([
            sigma,
            max(of(nl.NLM(**one)) for one in sizes),
            max(of(nl.SNL(**one, n_phases=3)) for one in sizes),
            max(of(nl.SNL(**one), labels=ideal) for one in sizes),
            of(nl.NLM(), tune=True),
            of(nl.SNL(), tune=True),
        ])  # fmt: skip
    table(["σ", "NLM", "SNL", "SNL, ideal labels", "NLM, tuned", "SNL, tuned"], rows)


def noise_types(data):
    """Figures 8 to 11."""
    cameraman, brain = classic(data)["01_cameraman"], t1_slice()
    phantom = 10 + 20 * shepp_logan() / 255
    # From 0.2 to 1.8 times a level that gives the paper's noisy PSNR.
    uneven = nl.Gaussian(np.tile(15.2 * np.linspace(0.2, 1.8, 256), (256, 1)))
    iterated = {"n_phases": 3, "h_scale": "pixel", "h": None, "iterations": 2, "presmooth": True}
    by_phase = {"weight": ("exponential", "cauchy")}
    cases = [
        ("Spatially varying", brain, uneven, iterated, (23.66, 30.28, 31.00)),
        ("Poisson", cameraman, nl.PoissonGaussian(1), {}, (27.41, 30.19, 30.60)),
        ("Rician", cameraman, nl.Rician(25.5), {}, (None,) * 3),
        (
            "Rician, flat background",
            sky(cameraman),
            nl.Rician(25.5),
            by_phase,
            (19.79, 32.33, 32.99),
        ),
        ("Speckle (SNR)", phantom, nl.Speckle(0.4), {"n_phases": 4}, (22.46, 32.67, 33.22)),
    ]
    rows = []
    for name, clean, noise, settings, printed in cases:
        image = noise.simulate(clean, np.random.default_rng(0))
        told = nl.Gaussian(np.std(image - clean)) if noise is uneven else noise
        methods = (nl.NLM(**PAPER), nl.SNL(**PAPER | settings), nl.TNL(**PAPER))
        results = [image, *(nl.denoise(image, method, noise=told) for method in methods)]
        one_label = np.zeros(image.shape, int)
        results.append(nl.denoise(image, methods[1], noise=told, labels=one_label))
        measure = snr if clean is phantom else psnr
        rows.append([name, *beside([measure(clean, r) for r in results], (*printed, None, None))])
    table(["Noise", "Noisy", "NLM", "SNL", "TNL", "SNL, one label"], rows)


def sky(cameraman):
    """The dark man before an even background, like the paper's eagle."""
    return np.where(nl.segment(cameraman, noise=nl.Gaussian(25)) == 0, 30 + cameraman, 170)


def snr(clean, result):
    return 10 * np.log10(np.sum(clean**2 + result**2) / np.sum((clean - result) ** 2))


def speed():
    """Table 7, the cost of guiding, and the segmentation beside scikit-image's. One thread."""
    clean, sigma = three_shapes(512), 27.3
    image = noisy(clean, sigma)
    labels = nl.segment(image)
    run = functools.partial(nl.denoise, image, noise=nl.Gaussian(sigma), workers=1)
    calls = [
        functools.partial(run, nl.SNL(**PAPER, block_radius=r, block_step=d), labels=labels)
        for r, d in TABLE_7
    ]
    times = medians(*calls)
    rows = [
        [*key, *beside((psnr(clean, call()), time / times[0]), (theirs, took / TABLE_7[0, 1][1]))]
        for (key, (theirs, took)), call, time in zip(TABLE_7.items(), calls, times, strict=True)
    ]
    table(["Block radius", "Step", "PSNR", "Time / pixel-wise"], rows)

    volume, rows = noisy(np.stack([three_shapes(128)] * 32), sigma), []
    for data, axes, patch, search in (
        (image, "YX", 7, 15),
        (image, "YX", 7, 21),
        (volume, "ZYX", 3, 7),
    ):
        sizes = {"patch_size": patch, "search_size": search}
        run = functools.partial(nl.denoise, data, noise=nl.Gaussian(sigma), axes=axes, workers=1)
        plain, *others = medians(
            functools.partial(run, nl.NLM(**sizes)),
            functools.partial(run, nl.SNL(**sizes), labels=nl.segment(data, axes=axes)),
            functools.partial(run, nl.SNL(**sizes)),
            functools.partial(run, nl.TNL(**sizes)),
            functools.partial(run, nl.TNL(**sizes, transform="wavelet")),
        )
        rows.append(["×".join(map(str, data.shape)), patch, search, *(t / plain for t in others)])
    methods = ["SNL, labels given", "SNL, segmenting", "TNL", "TNL, wavelet"]
    table(["Image", "Patch", "Search", *methods], rows)

    rows, truth = [], clean > 100
    for sigma in (10, 30, 50):
        image = noisy(clean, sigma)
        calls = [
            functools.partial(nl.segment, image, workers=1),
            functools.partial(chan_vese, image),
        ]
        wrong = [int(min(np.sum(r != truth), np.sum(r == truth))) for r in (c() for c in calls)]
        ours, theirs = medians(*calls, repeats=2)
        rows.append([sigma, *wrong, theirs / ours])
    table(
        ["σ", "Mislabelled pixels, `segment`", "Mislabelled pixels, `chan_vese`", "Speed-up"],
        rows,
        digits=1,
    )
