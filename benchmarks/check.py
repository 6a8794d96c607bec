"""How near `check` comes to the true gain, and how often it reports a problem."""

import collections
import itertools
import warnings

import microscope
import numpy as np
from common import arguments, table
from scipy import ndimage

import napari_nonlocal as nl

KINDS = ("camera", "counts")
PHOTONS = (3, 30, 300)
BEHIND_DB = 0.6  # A result this far behind the default's has really lost something.


def results(case):
    def denoised(method):
        return nl.denoise(case.image, method, axes=case.axes)

    return {
        "Auto": denoised(nl.Auto()),
        "Auto, strength 0.5": denoised(nl.Auto(0.5)),
        "Auto, strength 2": denoised(nl.Auto(2)),
        "NLM": denoised(nl.NLM()),
        "Gaussian blur, 2 px": ndimage.gaussian_filter(case.image, 2, output=float),
        "Median, 3 px": ndimage.median_filter(case.image, 3),
    }


def share(flags):
    return f"{np.sum(flags)} of {len(flags)}"


def main(options):
    rows = collections.defaultdict(list)
    scenes = [*microscope.GENERATED, *(microscope.RECORDED if options.data else ())]
    for seed, (name, photons) in enumerate(itertools.product(scenes, PHOTONS), options.seed):
        light = microscope.scene(name, options.size, options.data)
        case = microscope.expose(light, KINDS[seed % len(KINDS)], photons, seed)
        for label, result in results(case).items():
            found, true = (
                nl.check(case.image, result, axes=case.axes),
                microscope.gain_db(case, result),
            )
            rows[label].append((true, found.gain_db - true, found.ok))
            if options.all and (
                abs(found.gain_db - true) > 1.5 or (label == "Auto" and not found.ok)
            ):
                print(f"{name}, {photons} photons, {label}: true gain {true:.1f} dB. {found}")
    summary, default = [], np.array([true for true, *_ in rows["Auto"]])
    for label, own in rows.items():
        true, error, ok = np.transpose(own)
        behind = true < default - BEHIND_DB
        summary.append([
            label, true.mean(), error.mean(), np.abs(error).max(),
            *map(share, (np.abs(error) <= 1.5, ok[behind] == 0, ok[~behind] == 0)),
        ])  # fmt: skip
    table(["result", "true gain", "mean error", "largest error", "within 1.5 dB",
           f"problem found, where {BEHIND_DB} dB behind Auto", "elsewhere"],
          summary, digits=1)  # fmt: skip


def _options(parser):
    parser.add_argument("--size", type=int, default=256, help="of a plane; volumes have half")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--all", action="store_true", help="list the misses")


if __name__ == "__main__":
    warnings.simplefilter("ignore", nl.NoiseWarning)
    main(arguments(__doc__, more=_options))
