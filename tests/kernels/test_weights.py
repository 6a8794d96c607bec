import naive_nlm
import numpy as np
import pytest

from napari_nonlocal.kernels.nlm.weights import WEIGHTS, weigh, weight_units
from napari_nonlocal.kernels.support.jit import kernel
from napari_nonlocal.kernels.support.simd import LANES, address, load, store


@kernel
def weigh_all(weight, squares):
    for at in range(0, len(squares), LANES):
        store(address(squares), at, weigh(weight, load(address(squares), at)))


def weights(name, squares):
    factor, unit = weight_units(WEIGHTS.index(name))
    values = (squares * factor).astype(np.float32)
    weigh_all(WEIGHTS.index(name), values)
    return values.astype(np.float64) / unit


@pytest.mark.parametrize("name", WEIGHTS)
def test_weights_follow_their_definition_down_to_exp_of_minus_148(name):
    squares = np.append(0, np.geomspace(1e-4, 148, 1023))
    expected = naive_nlm.WEIGHTS[name](np.sqrt(squares))
    floor = 0 if name == "exponential" else 1e-7
    np.testing.assert_allclose(weights(name, squares), expected, rtol=1.2e-4, atol=floor)


@pytest.mark.parametrize("name", WEIGHTS)
def test_an_endless_or_undefined_distance_has_no_weight(name):
    assert not weights(name, np.resize([np.inf, np.nan], LANES)).any()


def test_exponential_weights_stay_zero_beyond_their_range():
    assert not weights("exponential", np.geomspace(151, 1e30, 1024)).any()
