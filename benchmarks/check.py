"""How often `check` fails damaged results and passes good ones, and how near its improvement is.

The truth decides what counts. A result is good if it is at most 1 dB behind the best of `Auto`,
`NLM` and the best blur; NLM and TNL must also keep the total intensity within 3%. A result is
damaged if it was made with a fault, and the fault matters: it is 2 dB behind `Auto` for smoothing,
and 1 dB for steps. Erased spots and lost intensity always count.
"""

import collections
import itertools
import warnings

import microscope
import numpy as np
from common import arguments, pairs, table
from scipy import ndimage
from skimage import restoration

import napari_nonlocal as nl

DETECTORS = ("camera", "counts", "emccd", "pmt", "scmos", "flat-field", "thresholded")
PHOTONS = (3, 30, 300)
BEHIND_DB = {"over-smoothed": 2, "false steps": 1}


def improvement(image, result, truth, reference_variance=0.0):
    before, after = (np.mean((one - truth) ** 2) - reference_variance for one in (image, result))
    return 10 * np.log10(before / max(after, 1e-9 * before))


def in_plane(axes, size, otherwise):
    return [size if letter in "YX" else otherwise for letter in axes]


def blurred(image, axes, width):
    return ndimage.gaussian_filter(image, in_plane(axes, width, 0))


def best_width(image, truth, axes):
    widths = np.geomspace(0.3, 10, 16)
    return min(widths, key=lambda width: np.mean((blurred(image, axes, width) - truth) ** 2))


def made(image, truth, axes, rng):
    """Yield the kind, the name, the raw image, the result and the truth."""
    options = {"axes": axes, "time_radius": "auto" if "T" in axes else 0}
    noise = nl.estimate_noise(image, axes=axes)

    def denoised(method, **more):
        return nl.denoise(image, method, noise=noise, **options, **more).astype(float)

    default, width = denoised(nl.Auto()), best_width(image, truth, axes)
    blur, error = blurred(image, axes, width), np.sqrt(np.mean((default - truth) ** 2))
    sigma, dark = np.std(image - truth), np.quantile(truth, 0.001)
    phases = ndimage.label(blurred(image - blurred(image, axes, 12), axes, 2) > 0)[0]
    means = np.array(ndimage.mean(image - default, phases, np.arange(phases.max() + 1)))
    results = {
        "good": {
            "Auto": default,
            "Auto, strength 1.2": denoised(nl.Auto(1.2)),
            "Half of Auto's error": (default + truth) / 2,
            "NLM": denoised(nl.NLM()),
            "NLM, tuned": denoised(nl.NLM(), tune=True),
            "TNL": denoised(nl.TNL()),
            "Best blur": blur,
        },
        "over-smoothed": {
            "Blur, 2.5 times too wide": blurred(image, axes, max(2.5 * width, 1.5)),
            "Median, 9 px": ndimage.median_filter(image, in_plane(axes, 9, 1)),
            "Auto, strength 3": denoised(nl.Auto(3)),
            "NLM, h = 2.5": denoised(nl.NLM(h=2.5)),
        },
        "false steps": {
            "SNL": denoised(nl.SNL()),
            "Total variation": restoration.denoise_tv_chambolle(image, 2.5 * sigma),
            "Rounded to few levels": np.round(default / (4 * error)) * 4 * error,
            "Islands around noise": default + 2 * error * np.sign(means[phases]) * (phases > 0),
        },
        "lost intensity": {
            "10% of all": dark + 0.9 * (default - dark),
            "20% in one quarter": default - 0.2 * (default - dark) * brightest_quarter(truth),
            "Peaks cut": np.minimum(default, dark + 0.6 * (np.quantile(truth, 0.999) - dark)),
        },
    }
    for kind, own in results.items():
        for name, result in own.items():
            yield kind, name, image, result, truth
    # Spots that a matched filter sees at 8 standard errors of the noise around them.
    for name, width, share in (("Spots", 1.3, 3e-4), ("Single pixels", 0, 3e-3)):
        places = (1.0 * (rng.random(image.shape[-2:]) < share)) * np.ones(image.shape)
        one = ndimage.gaussian_filter(np.pad([[1.0]], 8), width)
        power = blurred(blurred(image - truth, axes, width) ** 2, axes, 8)
        spots = blurred(8 * np.sqrt(power) * places, axes, width) / np.sum(one**2)
        yield "erased spots", name, image + spots, default, truth + spots


def brightest_quarter(truth):
    rows, columns = np.indices(truth.shape[-2:]) * 2 // np.reshape(truth.shape[-2:], (2, 1, 1))
    quarters = [2 * rows + columns == number for number in range(4)]
    return max(quarters, key=lambda quarter: np.mean(truth * quarter))


def trials(image, truth, axes, seed):
    """Those of `made` that count, each with its true improvement."""
    found = [
        (kind, name, raw, result, improvement(raw, result, clean))
        for kind, name, raw, result, clean in made(
            np.float64(image), np.float64(truth), axes, np.random.default_rng(seed)
        )
    ]
    true = {name: db for _, name, *_, db in found}
    best = max(true[name] for name in ("Auto", "NLM", "Best blur"))

    def is_kept(result):
        return abs(result.mean() - image.mean()) < 0.03 * (truth.mean() - np.quantile(truth, 0.01))

    def counts(kind, name, raw, result, db):
        if kind == "good":
            return db > best - 1 and (name not in ("NLM", "TNL") or is_kept(result))
        return true["Auto"] - db > BEHIND_DB.get(kind, -np.inf)

    return [one for one in found if counts(*one)]


def development_cases(data):
    scenes = [*microscope.GENERATED, *(microscope.RECORDED if data else ())]
    for seed, (name, photons) in enumerate(itertools.product(scenes, PHOTONS)):
        detector = DETECTORS[seed % len(DETECTORS)]
        case = microscope.expose(microscope.scene(name, 192, data), detector, photons, seed)
        yield f"{name}, {detector}, {photons}", case.image, case.truth, case.axes or "YX"


def validation_cases():
    import validation_scenes

    return ((one.name, one.noisy, one.truth, one.axes) for one in validation_scenes.cases())


def real_fields(data):
    """One frame of each real field: its name, reference, the variance left in that, and axes."""
    for name, image, clean, _ in pairs(data):
        if not name.startswith("fmd") or name.endswith("_1"):
            yield name, np.float64(image), clean, 0.0, "YX"
    for path in sorted((data / "fields").glob("*.npz")):
        if "clean" in (field := np.load(path)):
            image, clean = np.float64(field["noisy"]), np.float64(field["clean"])
            yield path.stem, image, clean, float(field["ref_var"]), str(field["axes"])


def verdicts(cases, show_misses):
    rows = collections.defaultdict(list)
    for seed, (case, image, truth, axes) in enumerate(cases):
        for kind, name, raw, result, true in trials(image, truth, axes, seed):
            found = nl.check(raw, result, axes=axes)
            low, high = found.gain_range_db
            row = found.ok == (kind == "good"), abs(found.gain_db - true), low <= true <= high
            for key in ((kind, name), ("good" if kind == "good" else "damaged", "All")):
                rows[key].append(row)
            if show_misses and not row[0]:
                print(f"{case}; {name}; true improvement {true:.1f} dB. {found}", flush=True)
    table(
        ["kind", "result", "right verdict", "mean error, dB", "truth within the range"],
        [
            [*key, f"{right.sum():.0f} of {len(right)}", error.mean(), f"{inside.mean():.0%}"]
            for key in sorted(rows, key=lambda key: (key[1] != "All", key[0]))
            for right, error, inside in [np.transpose(rows[key])]
        ],
        digits=1,
    )


def real_improvements(data):
    rows = []
    for name, image, clean, variance, axes in real_fields(data):
        result = nl.denoise(image, axes=axes)
        found, blur = nl.check(image, result, axes=axes), best_width(image, clean, axes)
        true, true_blur = (
            improvement(image, one, clean, variance) for one in (result, blurred(image, axes, blur))
        )
        span = "{:.1f} to {:.1f}".format(*found.gain_range_db)
        rows.append([name, true, found.gain_db, span, true_blur, found.blur_gain_db, found.ok])
    table(["field", "Auto, true", "estimated", "range", "best blur, true", "estimated", "passes"],
          rows, digits=1)  # fmt: skip
    errors = np.abs([row[2] - row[1] for row in rows])
    print(f"\nError of the improvement: mean {errors.mean():.2f} dB, worst {errors.max():.2f} dB.")


def _options(parser):
    parser.add_argument("--validation", action="store_true", help="use the validation set")
    parser.add_argument("--all", action="store_true", help="list the wrong verdicts")


if __name__ == "__main__":
    warnings.simplefilter("ignore", nl.NoiseWarning)
    options = arguments(__doc__, more=_options)
    verdicts(
        validation_cases() if options.validation else development_cases(options.data), options.all
    )
    if options.data:
        real_improvements(options.data)
