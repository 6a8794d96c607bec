import pickle

import numpy as np
import pytest

import napari_nonlocal as nl


@pytest.fixture
def hot():
    counts = np.random.default_rng(0).poisson(np.linspace(20, 200, 128), (2, 128, 128))
    counts[1, 10::20, 10::20] = 4000
    return counts


@pytest.mark.parametrize("function", [nl.denoise, nl.plan])
def test_a_script_hears_the_cause_the_channel_and_the_remedy(function, hot):
    with pytest.warns(nl.NoiseWarning, match="Channel 1.*hot_pixels=True") as issued:
        function(hot, axes="CYX")
    warning = next(one for one in issued if one.message.kind == "hot-pixels")
    assert warning.filename == __file__
    assert pickle.loads(pickle.dumps(warning.message)).kind == "hot-pixels"


def test_advice_that_was_taken_is_not_repeated(hot, recwarn):
    nl.denoise(hot, axes="CYX", hot_pixels=True)
    nl.denoise(hot, axes="CYX", noise=nl.PoissonGaussian(1))
    assert "hot-pixels" not in [warning.message.kind for warning in recwarn]


def test_a_fine_chequered_pattern_that_passes_for_noise_is_named():
    rows, columns = np.indices((128, 128))
    image = np.random.default_rng(0).poisson(200 + 20_000 * ((rows // 5 + columns // 7) % 2))
    with pytest.warns(nl.NoiseWarning, match="pattern"):
        nl.plan(image)
