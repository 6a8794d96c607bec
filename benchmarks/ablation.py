"""What each step of the noise estimate is worth: `Auto` with that step switched off.

The cases are those that the estimate was tuned on: `lookalikes.py`, the kinds of `microscope.py`,
some spoiled frames and, with --data, a crop of each real field.
"""

import itertools
import warnings
from dataclasses import replace
from unittest import mock

import lookalikes
import microscope
import numpy as np
from common import arguments, pairs, table
from microscope import Case
from scipy import ndimage as ndi

import napari_nonlocal as nl
from napari_nonlocal.noise.estimation import (
    curve,
    estimate,
    fit,
    hypotheses,
    lines,
    low_counts,
    patches,
    spectrum,
)
from napari_nonlocal.noise.estimation.artefacts import patterns, resampling, spikes, zeroed

EXPOSURES = (("molecules", 0.3), ("beads", 3), ("cells", 30), ("molecules", 400))


def _gives(value):
    return lambda *_: value


def _none_of(some):
    return np.zeros(len(some), bool)


#: The owner and the name of what makes each step, and what stands in for it.
STEPS = {
    "Leave out drawing": (patches, "_is_drawn", _none_of),
    "Leave out the rim of padding": (patches, "_is_padded", _none_of),
    "Close a zeroed background": (zeroed, "find_cutoff", _gives(None)),
    "Repair hot pixels and dots": (spikes, "without_spikes", lambda some: (some, False)),
    "Project out patterns": (patterns, "without_patterns", lambda some: some),
    "Balance a mosaic": (patterns, "_white_balanced", lambda some: replace(some, has_pattern=True)),
    "Find resampling": (resampling, "trace_period", _gives(None)),
    "Hypothesis: correlated noise": (spectrum, "fitted", _gives(None)),
    "Hypothesis: registered frames": (hypotheses, "shift_spectra", _gives(None)),
    "Odds from plain white patches": (hypotheses, "_WITNESS", 0),
    "Odds from a peaked spectrum": (hypotheses, "_PEAKED_ODDS", 0),
    "Odds from smoothing": (hypotheses, "_SMOOTHED_ODDS", 1),
    "Never call even texture noise": (hypotheses, "_is_like_texture", _gives(False)),
    "Compare frames and planes": (estimate.Repeats, "of", _gives(None)),
    "Weigh patches by their neighbours": (curve, "_weights", lambda noise, _: noise.clear),
    "Bin by the neighbours' level": (curve, "_OWN_LEVEL", 0),
    "Lines from black, and whole photons": (lines, "_anchored", _gives([])),
    "Gain from skew": (lines, "_skew", _gives((1.0, 0.0))),
    "Refute by the brightest pairs": (fit.Fit, "_refuted", _gives(None)),
    "Take the lower bound": (fit.Fit, "_lower_bound", lambda self: self.likeliest),
    "Tell loud texture from more noise": (fit.Fit, "has_loud_texture", False),
    "Adapt the transform to a few photons": (low_counts, "dark_end", _gives({})),
    "Find noisy pixels": (estimate, "_has_noisy_pixels", _gives(False)),
}


def spoiled():
    """A camera's frame with lettering, turned and padded with zeros, and under a strong mosaic."""
    case = microscope.expose(microscope.scene("cells"), "camera", 10)
    letters = 150 + 150 * (np.random.default_rng(0).random((40, 64)) > 0.6)
    letters = np.kron(letters, np.ones((2, 2)))
    yield "data bar", Case(*(np.r_[one, letters] for one in (case.image, case.truth)), None)
    turned = (ndi.rotate(one, 10, order=0) for one in (case.image, case.truth))
    yield "turned", Case(*turned, None)
    photons = 400 * microscope.scene("molecules") * np.tile([[0.3, 1], [1, 0.5]], (64, 64))
    yield "strong mosaic", microscope.camera(photons, np.random.default_rng(0))


def cases(data):
    for kind, settings, case in lookalikes.cases():
        yield f"{kind}: {settings}", case
    for kind, (scene, photons) in itertools.product(microscope.KINDS, EXPOSURES):
        if kind != "four-channels":
            case = microscope.expose(microscope.scene(scene, 96), kind, photons)
            yield f"{kind}: {scene}, {photons}", case
    yield from spoiled()
    for name, noisy, clean, _ in pairs(data) if data else ():
        if not name.startswith("fmd") or name.endswith("_1"):
            yield name, Case(noisy[128:320, 128:320], clean[128:320, 128:320], None)


def improvement(case, model):
    return microscope.gain_db(case, nl.denoise(case.image, noise=model, axes=case.axes, workers=1))


def main(options):
    changes, every = {step: [] for step in STEPS}, []
    for name, case in cases(options.data):
        model = nl.estimate_noise(case.image, axes=case.axes)
        every.append((name, whole := improvement(case, model), microscope.best_blur_db(case)))
        for step, replacement in STEPS.items():
            with mock.patch.object(*replacement):
                other = nl.estimate_noise(case.image, axes=case.axes)
            changes[step].append(0 if other == model else improvement(case, other) - whole)
    names, ours, blur = zip(*every, strict=True)
    table(
        ["Improvement over the raw input, dB", "mean", "worst", "over 0.3 dB worse"],
        [
            [name, np.mean(one), min(one), f"{np.sum(np.less(one, -0.3))} of {len(one)}"]
            for name, one in (("Auto", ours), ("Best blur", blur))
        ],
    )
    table(
        ["Step switched off", "mean, dB", "worse", "better", "largest loss", "in", "largest gain"],
        [
            [step, one.mean(), np.sum(one < -0.3), np.sum(one > 0.3), one.min(),
             names[one.argmin()], one.max()]
            for step, one in zip(changes, np.array(list(changes.values())), strict=True)
        ],
    )  # fmt: skip


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        main(arguments(__doc__))
