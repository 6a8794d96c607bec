import threading
import time
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytest
from scenes import noisy, shapes

import napari_nonlocal as nl
from napari_nonlocal.methods import METHODS, Method
from napari_nonlocal.pipeline import noise_estimate

IMAGE = noisy(shapes((40, 48)))
NOISE = nl.Gaussian(10)


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (IMAGE.astype(complex), "complex.*magnitude"),
        (IMAGE > 0, "boolean"),
        (np.array([["a"]]), "dtype <U1"),
        (None, "dtype object"),
        (np.zeros((0, 5)), r"\(0, 5\).*no pixels"),
        (3.0, "no pixels"),
        ([IMAGE, IMAGE[::2, ::2]], "finest level"),
    ],
)
def test_a_bad_image_is_named(image, message):
    with pytest.raises((TypeError, ValueError), match=message):
        nl.denoise(image)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axes": "ZYX"}, "axes='ZYX' names 3 axes.*has 2"),
        ({"axes": "XX"}, "axes='XX' repeats"),
        ({"axes": "TC"}, "axes='TC' has no axis to filter"),
        ({"axes": "Y1"}, "axes='Y1'"),
        ({"axes": 2}, "axes=2"),
        ({"spacing": {"Z": 1}}, "spacing names axis 'Z'"),
        ({"spacing": (1, 0)}, "spacing of X is 0"),
        ({"spacing": (1, 2, 3)}, r"spacing=\(1, 2, 3\)"),
        ({"spacing": {"Y": float("nan")}}, "spacing of Y is nan"),
        ({"time_radius": 1}, "time_radius=1 needs an axis T"),
        ({"time_radius": -1}, "time_radius=-1"),
        ({"mask": np.ones((3, 3))}, r"mask has shape \(3, 3\)"),
        ({"mask": "all"}, "mask has dtype"),
        ({"labels": np.ones((3, 3), int), "method": nl.SNL()}, r"labels has shape \(3, 3\)"),
        ({"labels": IMAGE, "method": nl.SNL()}, "labels has dtype float64"),
        ({"labels": IMAGE.astype(int)}, "Auto does not use them"),
        ({"method": "nlm"}, "method='nlm'"),
        ({"method": nl.NLM}, "method=<class"),
        ({"method": nl.NLM(patch_size=(3, 3, 3))}, r"patch_size=\(3, 3, 3\) has 3 widths"),
        ({"noise": "pink"}, "'pink'"),
        ({"noise": 5}, "noise=5"),
        ({"noise": [NOISE, NOISE]}, "noise has 2 entries"),
        ({"noise": nl.Gaussian(np.ones((3, 3)))}, r"map has shape \(3, 3\)"),
        ({"dtype": "complex64"}, "dtype='complex64'"),
        ({"dtype": "wide"}, "dtype='wide'"),
        ({"workers": 0}, "workers=0"),
        ({"workers": 1.5}, "workers=1.5"),
        ({"progress": True}, "progress=True"),
    ],
)
def test_a_bad_argument_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        nl.denoise(IMAGE, **options)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (nl.NLM, {"patch_size": 4}, "patch_size=4 is even.*5"),
        (nl.NLM, {"search_size": 100001}, "search_size=100001 is out of range"),
        (nl.NLM, {"patch_size": -3}, "patch_size=-3"),
        (nl.NLM, {"patch_size": 3.5}, "patch_size=3.5 must be a whole number"),
        (nl.NLM, {"h": 0}, "h=0"),
        (nl.NLM, {"h": float("nan")}, "h=nan"),
        (nl.NLM, {"weight": "gauss"}, "weight='gauss'.*'exponential'"),
        (nl.Auto, {"effort": "medium"}, "effort='medium'.*'fast', 'best'"),
        (nl.Auto, {"strength": -1}, "strength=-1"),
        (nl.Auto, {"strength": None}, "strength=None"),
    ],
)
def test_a_bad_setting_is_named(kind, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kind(**options)


def test_an_integer_result_cannot_hold_nan():
    with pytest.raises(ValueError, match=r"dtype='uint8' cannot hold.*NaN"):
        nl.denoise(np.where(IMAGE > 150, np.nan, IMAGE), nl.NLM(), dtype="uint8")


@pytest.mark.parametrize("method", [nl.NLM(1, 5, 9), nl.Auto()])
@pytest.mark.parametrize("shape", [(300, 300), (6, 40, 40)])
def test_progress_rises_to_its_total_on_the_calling_thread(method, shape):
    calls = []

    def progress(done, total):
        calls.append((done, total, threading.current_thread()))

    nl.denoise(noisy(shapes(shape)), method, noise=NOISE, progress=progress)
    done, totals, threads = zip(*calls, strict=True)
    assert list(done) == sorted(done)
    assert done[0] < done[-1]
    assert set(totals) == {done[-1]}
    assert set(threads) == {threading.current_thread()}


@pytest.fixture
def slow_method():
    """A method of its own: one class, and nothing else changes."""

    @dataclass(frozen=True)
    class Slow(Method):
        name: ClassVar[str] = "slow"
        started: ClassVar[list] = []
        steps: int = 0

        def reach(self, geometry, has_labels=False):
            return (0, 0, 0)

        def filter(self, block):
            self.started.append(block.origin)
            for _ in range(self.steps):
                block.checkpoint()
                time.sleep(0.01)
            return block.values[block.frame][block.core] + 1

    yield Slow
    del METHODS["slow"]


def test_a_new_method_needs_only_its_class(slow_method):
    recipe = nl.Recipe.from_json(nl.plan(IMAGE, slow_method(), noise=NOISE).to_json())
    np.testing.assert_allclose(recipe.apply(IMAGE), IMAGE + 10, rtol=1e-6)


def test_an_exception_in_progress_stops_the_tiles_in_flight(slow_method):
    def cancel(done, total):
        if slow_method.started:
            raise KeyboardInterrupt

    before = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        nl.denoise(
            np.stack([IMAGE] * 50), slow_method(10**5), noise=NOISE, workers=2, progress=cancel
        )
    assert len(slow_method.started) <= 2
    for thread in set(threading.enumerate()) - before:
        thread.join(20)
        assert not thread.is_alive()


def test_only_the_intended_names_are_public():
    methods = {"Auto", "NLM", "ThresholdedNLM", "SNL", "TNL"}
    models = {"Gaussian", "PoissonGaussian", "Rician", "Speckle"}
    rest = {
        "check",
        "NoiseWarning",
        "denoise",
        "plan",
        "Recipe",
        "segment",
        "estimate_noise",
        "repair_hot_pixels",
        "calibrate",
        "convert",
        "load_noise",
    }
    extension = {"Method", "NoiseModel", "setting", "samples"}
    assert set(dir(nl)) == methods | models | rest | extension | {"__version__"}
    assert all(getattr(nl, name).__doc__ for name in nl.__all__)
    assert not hasattr(nl, "Block")


def test_channels_are_estimated_on_the_threads_with_the_same_result(monkeypatch):
    image = np.random.default_rng(0).normal(100, [[[2]], [[5]], [[9]]], (3, 96, 96))
    examine, threads = noise_estimate.examine, set()
    alone = nl.plan(image, axes="CYX", workers=1)
    monkeypatch.setattr(
        noise_estimate, "examine", lambda *a: threads.add(threading.get_ident()) or examine(*a)
    )
    assert nl.plan(image, axes="CYX", workers=2).noise == alone.noise
    assert threads
    assert threading.get_ident() not in threads


@pytest.mark.parametrize("owner", [nl.Auto(), nl.SNL, nl.PoissonGaussian(2)])
def test_references_keep_their_released_name(owner):
    assert owner.citations == owner.references != ()
