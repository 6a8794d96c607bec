"""Tuned NLM, SNL and TNL, blind, in dB over the Gaussian blur that is best on the reference."""

import collections
import functools
import warnings

import auto_volumes
import microscope
import numpy as np
from common import arguments, pairs, psnr, table
from paper_experiments.images import noisy, shepp_logan, three_shapes
from scipy.ndimage import gaussian_filter
from skimage.restoration import calibrate_denoiser, denoise_nl_means, estimate_sigma

import napari_nonlocal as nl

METHODS = {
    "NLM": nl.NLM(),
    "SNL": nl.SNL(),
    "TNL": nl.TNL(),
    "TNL, wavelet": nl.TNL(transform="wavelet"),
}
SCENES = ("cells", "beads", "actin", "foci", "maize", "smfish")


def calibrated(image):
    """scikit-image's non-local means, tuned by its own `calibrate_denoiser`."""
    image = np.float64(image)
    sigma = estimate_sigma(image)
    grid = {"h": sigma * np.array([0.5, 0.8, 1.2, 2, 3]), "patch_size": [5], "patch_distance": [6]}
    return calibrate_denoiser(image, denoise_nl_means, grid)(image)


def leads(image, clean, peers, *, left=0.0, **options):
    """Each method's lead on the best blur. `left` is the variance left in the reference."""

    def error(result):
        return np.mean((np.float64(result) - clean) ** 2) - left

    if image.ndim == 3:
        case = microscope.Case(image, clean, 0, axes="ZYX")
        blur = (error(image) + left) / 10 ** (microscope.best_blur_db(case) / 10) - left
    else:
        widths = microscope.BLUR_WIDTHS
        blur = min(error(gaussian_filter(np.float64(image), width)) for width in widths)
    run = functools.partial(nl.denoise, image, axes="ZYX"[-image.ndim :], **options)
    results = {name: run(method, tune=True) for name, method in METHODS.items()}
    results |= {"NLM, untuned": run(nl.NLM()), "Auto": run()}
    if peers:
        results["scikit-image"] = calibrated(image)
    row = {name: 10 * np.log10(blur / error(result)) for name, result in results.items()}
    light = np.mean(image) - np.percentile(clean, 1)
    changes = (abs(np.mean(results[name], dtype=float) - np.mean(image)) for name in METHODS)
    return row | {"Largest change of intensity (%)": 100 * max(changes) / light}


def report(rows):
    values = np.array([list(row.values()) for row in rows.values()])
    lowest = [*values.min(axis=0)[:-1], values[:, -1].max()]
    summary = [["**Mean**", *values.mean(axis=0)], ["**Worst**", *lowest]]
    table(
        ["", *next(iter(rows.values()))], [*([n, *r.values()] for n, r in rows.items()), *summary]
    )


def real_pairs(options):
    fields = collections.defaultdict(list)
    for name, image, clean, _ in pairs(options.data):
        fields[name[:-2] if name.startswith("fmd") else name].append(
            leads(image, clean, options.peers)
        )
    report({
        name: {key: np.mean([row[key] for row in rows]) for key in rows[0]}
        for name, rows in fields.items()
    })  # fmt: skip


def other_instruments(options):
    files = {path.stem: np.load(path) for path in sorted((options.data / "fields").glob("*.npz"))}
    report({
        name: leads(file["noisy"], np.float64(file["clean"]), options.peers, left=file["ref_var"])
        for name, file in files.items()
        if "clean" in file
    })  # fmt: skip


def volumes(options):
    report({
        f"{name}, {photons} photons": leads(image, clean, options.peers, spacing=spacing)
        for name, photons, clean, image, spacing in auto_volumes.cases(options.data)
    })  # fmt: skip


def simulated(options):
    """The mean over six scenes, for each detector and level of light."""
    rows = {}
    for kind in ("camera", "counts", "emccd", "pmt"):
        for photons in (1, 5, 30, 1000):
            found = []
            for scene in SCENES:
                case = microscope.expose(microscope.scene(scene, 192, options.data), kind, photons)
                found.append(leads(case.image, case.truth, options.peers))
            rows[f"{kind}, {photons} photons"] = {
                k: np.mean([f[k] for f in found]) for k in found[0]
            }
    report(rows)


def flat_shapes(options):
    """PSNR of tuned SNL beside the best SNL that is set by hand."""
    rows = []
    for name, clean, phases, sigmas in (
        ("Shapes", three_shapes(), 2, (10, 20, 30, 40, 50)),
        ("Phantom", shepp_logan(), 6, (20, 30)),
    ):
        for sigma in sigmas:
            image, by_hand = noisy(clean, sigma), nl.SNL(weight="cauchy", n_phases=phases)
            results = [
                nl.denoise(image, nl.SNL(), tune=True),
                nl.denoise(image, by_hand, noise=nl.Gaussian(sigma)),
                nl.denoise(image, nl.NLM(), tune=True),
            ]
            rows.append([name, sigma, *(psnr(clean, result) for result in results)])
    table(["Image", "σ", "SNL, tuned", "SNL, by hand", "NLM, tuned"], rows)


def spots(options):
    """The percentage of their flux that spots keep, by their matched-filter score."""
    rows = []
    for width in (0.8, 1.3, 2.5):
        spots, length = microscope.spot_field(width)
        for score in (5, 7, 10, 20):
            image = np.random.default_rng(1).poisson(100 + 10 * score / length * spots)
            results = [nl.denoise(image, m, tune=True) for m in (*METHODS.values(), nl.Auto())]
            flux = [np.sum(one[spots > 0.02] - 100, dtype=float) for one in (image, *results)]
            rows.append([f"{width:g}", score, *(100 * kept / flux[0] for kept in flux[1:])])
    table(["Width", "Score", *METHODS, "Auto"], rows, digits=0)


PARTS = {
    part.__name__: part
    for part in (real_pairs, other_instruments, volumes, simulated, flat_shapes, spots)
}


def _options(parser):
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--no-peers", dest="peers", action="store_false", help="skip scikit-image")


if __name__ == "__main__":
    warnings.simplefilter("ignore", nl.NoiseWarning)
    given = arguments(__doc__, needs_data=True, more=_options)
    for name in given.only:
        print(f"\n## {name.replace('_', ' ').capitalize()}")
        PARTS[name](given)
