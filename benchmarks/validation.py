"""The default, with no options, on the frozen validation set of `validation_scenes.py`.

Nothing is tuned on it. A case fails if the result is over 0.3 dB worse than its input, or over
0.5 dB behind the best blur with neither a warning nor a failing check.
"""

import warnings

import microscope
import numpy as np
import robustness
import validation_scenes
from common import arguments, table

import napari_nonlocal as nl

MOST_WORSE_DB, MOST_BEHIND_DB = 0.3, 0.5


def measure(name, case):
    """A row: the improvements in dB, the warnings, the check's problems, and any fault."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result = nl.denoise(case.image, axes=case.axes, workers=1)
    kinds = sorted({one.message.kind for one in said if one.category is nl.NoiseWarning})
    ours, blur = microscope.gain_db(case, result), microscope.best_blur_db(case)
    is_worse, is_behind = ours < -MOST_WORSE_DB, ours < blur - MOST_BEHIND_DB
    with warnings.catch_warnings(action="ignore"):
        found = nl.check(case.image, result, axes=case.axes) if is_worse or is_behind else None
    problems = sorted({one.kind for one in found.problems}) if found else []
    is_silent = is_behind and not (kinds or problems)
    fault = "worse than its input" if is_worse else "behind the blur in silence" * is_silent
    return [
        name,
        ours,
        blur,
        robustness.peer_db(case),
        ", ".join(kinds),
        ", ".join(problems),
        fault,
    ]


def main(options):
    rows = [
        measure(one.name, microscope.Case(one.noisy, one.truth, None, axes=one.axes))
        for one in validation_scenes.cases()
    ]
    ours, blur, peer = np.array([row[1:4] for row in rows]).T
    table(
        ["Improvement over the raw input, dB", "mean", "worst", "over 0.3 dB worse"],
        [
            [name, one.mean(), one.min(), f"{np.sum(one < -MOST_WORSE_DB)} of {len(one)}"]
            for name, one in (("Auto", ours), ("Best blur", blur), ("scikit-image", peer))
        ],
    )
    table(["Case", "Auto", "Best blur", "scikit-image", "Warnings", "Check", "Fault"], rows)


if __name__ == "__main__":
    main(arguments(__doc__))
