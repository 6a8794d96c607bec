"""Without the private parts of Numba, kernels are compiled with plain `njit`."""

import subprocess
import sys

import numba
import numpy as np
import pytest

import napari_nonlocal as nl
from napari_nonlocal.kernels.support import cache, internals, jit


def broken(*args, **kwargs):
    raise AttributeError("This release of Numba has no such thing.")


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        (internals, "KernelCache"),
        (internals._HelperLibrary, "_finalize_final_module"),
        (cache.KernelCache, "load_overload"),
        (cache, "dumps"),
    ],
)
def test_a_part_that_fails_is_bypassed(owner, name, monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(owner, name, broken)
    jit._say_plain.cache_clear()
    double = jit.inlined(lambda x: 2 * x)
    with pytest.warns(UserWarning, match="results are the same"):
        assert jit.kernel(lambda x: double(x) + 1)(10) == 21


def test_a_fault_of_the_kernel_itself_still_shows():
    with pytest.raises(numba.TypingError):
        jit.kernel(lambda x: x.missing)(1)


WITHOUT_INTERNALS = """
import sys, numpy as np, numba
sys.modules["numba.misc.appdirs"] = None
import napari_nonlocal as nl
from napari_nonlocal.kernels.support import jit
assert jit.internals is None
image = nl.samples.cells(size=64)
np.save(sys.argv[1], [nl.denoise(image, method) for method in (nl.Auto(), nl.NLM())])
"""


def test_whole_methods_agree_where_the_parts_are_missing(tmp_path):
    subprocess.run([sys.executable, "-c", WITHOUT_INTERNALS, tmp_path / "plain.npy"], check=True)
    image = nl.samples.cells(size=64)
    usual = [nl.denoise(image, method) for method in (nl.Auto(), nl.NLM())]
    np.testing.assert_allclose(np.load(tmp_path / "plain.npy"), usual, atol=0.05)
