"""Auto against BM3D on real pairs and on classic images, and its gain on movies."""

import collections

import numpy as np
from common import arguments, classic, pairs, psnr, table
from skimage.metrics import structural_similarity

import napari_nonlocal as nl

FAST = nl.Auto(effort="fast")


def real_pairs(data):
    fields, behind, rows = collections.defaultdict(list), [], []
    for name, noisy, clean, peak, baselines in pairs(data):
        results = [nl.denoise(noisy, method) for method in (nl.NLM(), FAST, nl.Auto())]
        scores = [psnr(clean, result, peak) for result in results]
        likeness = [
            structural_similarity(clean, np.float64(image), data_range=peak)
            for image in (noisy, results[-1])
        ]
        lead = scores[-1] - baselines["bm3d"]
        rows.append([*baselines.values(), *scores, lead, *likeness])
        fields[name[:-2] if name.startswith("fmd") else name].append(rows[-1])
        behind.append((lead, name))
    table(
        ["field", "noisy", "scikit-image", "BM3D", "NLM", "fast", "best", "best − BM3D",
         "SSIM noisy", "SSIM best"],
        [*([name, *np.mean(own, axis=0)] for name, own in fields.items()),
         [f"all {len(rows)} pairs", *np.mean(rows, axis=0)]],
    )  # fmt: skip
    print("\nWorst pair against BM3D: {:+.2f} dB, {}".format(*min(behind)))
    print(f"Most that fast is behind best: {max(row[5] - row[4] for row in rows):.2f} dB")


def classic_images(data):
    import bm3d

    rows = []
    for sigma in (10, 25, 50):
        scores = []
        for seed, clean in enumerate(classic(data).values()):
            noisy = clean + np.random.default_rng(seed).normal(0, sigma, clean.shape)
            results = (
                255 * bm3d.bm3d(noisy / 255, sigma / 255),
                nl.denoise(noisy, noise=nl.Gaussian(sigma)),
                nl.denoise(noisy),
                nl.denoise(noisy, FAST),
            )
            scores.append([psnr(clean, result) for result in results])
        rows.append([sigma, *np.mean(scores, axis=0)])
    rows.append(["mean", *np.mean([row[1:] for row in rows], axis=0)])
    table(["σ", "BM3D, σ given", "best, σ given", "best, blind", "fast, blind"], rows)


def movies(data):
    fields = collections.defaultdict(list)
    for name, noisy, clean, *_ in pairs(data):
        if name.startswith("fmd"):
            fields[name[:-2]].append((noisy, clean))
    rows = []
    for name, frames in fields.items():
        movie, clean = np.stack([noisy for noisy, _ in frames]), frames[0][1]
        means = movie.mean(axis=(1, 2))
        row = [name, f"{np.ptp(means) / means.mean():.0%}"]
        for method in (nl.Auto(), nl.NLM()):
            alone, joint = (nl.denoise(movie, method, axes="TYX", time_radius=r) for r in (0, 2))
            row.append(psnr(clean, joint) - psnr(clean, alone))
        rows.append(row)
    table(["field", "spread of brightness", "gain of Auto", "gain of NLM"], rows)


if __name__ == "__main__":
    parts = {"pairs": real_pairs, "classic": classic_images, "movies": movies}
    options = arguments(
        __doc__,
        needs_data=True,
        more=lambda parser: parser.add_argument("--only", nargs="+", choices=parts, default=parts),
    )
    for part in options.only:
        parts[part](options.data)
