"""Weight thresholding: Table 2 of Khan and El-Sakka."""

import math
from dataclasses import replace

import numpy as np
from common import classic, table

import napari_nonlocal as nl
from paper_experiments.images import beside, bm3d_score, noisy, score

# NLM, two-stage NLM, BM3D and the paper's method.
KHAN = {
    10: (32.61, 32.63, 34.05, 34.27),
    20: (30.77, 30.94, 32.25, 32.43),
    30: (28.58, 28.83, 29.80, 29.95),
    40: (27.02, 27.47, 28.19, 28.33),
    50: (24.88, 25.54, 26.07, 26.09),
    60: (23.93, 24.66, 25.38, 25.46),
    70: (23.24, 24.02, 24.74, 24.91),
    80: (22.90, 23.56, 24.46, 24.65),
    90: (22.21, 23.18, 24.25, 24.13),
    100: (21.98, 22.83, 23.97, 23.84),
}


def readings(sigma):
    """The paper's method at σ, and other ways to read it."""
    patch, search = 7 if sigma <= 80 else 9, 2 * int((0.117 * sigma + 9.758) / 2) + 1
    method = nl.ThresholdedNLM(math.ceil(100 * math.exp(-sigma / 100)), 2, patch, search)
    return {
        "NLM": replace(method, percentile=0, stages=1),
        "Two stages": replace(method, percentile=0),
        "Thresholded": method,
        "One stage": replace(method, stages=1),
        "Percentile kept": replace(method, percentile=100 - method.percentile),
        "h on the mean": replace(method, h=10, final_h=1),
        "`NLM(0.9, 7, 15)`": nl.NLM(0.9, 7, 15),
    }


def table_2(data):
    """The mean over the central 256² of the Kodak images, with noise clipped to 0..255."""
    crops = [
        image[tuple(slice(n // 2 - 128, n // 2 + 128) for n in image.shape)]
        for image in classic(data, "kodak24").values()
    ]
    rows = []
    for sigma, printed in KHAN.items():
        scores = []
        for clean in crops:
            image = noisy(clean, sigma).clip(0, 255)
            ours = [score(clean, image, sigma, method) for method in readings(sigma).values()]
            scores.append([*ours[:2], bm3d_score(clean, image, sigma), *ours[2:]])
        rows.append([sigma, *beside(np.mean(scores, axis=0), (*printed, *[None] * 4))])
    names = list(readings(10))
    table(["σ", *names[:2], "BM3D", *names[2:]], rows)
