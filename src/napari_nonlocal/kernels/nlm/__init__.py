"""The kernels of non-local means and its variants."""

import numpy as np

from napari_nonlocal.kernels.nlm import james_stein, strips
from napari_nonlocal.kernels.support.second_process import compile_alongside


def _finish_example() -> None:
    """Take one pixel through the kernels that follow the sweep, which compiles them."""
    shape, none = (1, 1, 1), (0, 0, 0)
    core = (slice(0, 1),) * 3
    layout = strips.Strips.around(core, shape, none, none)
    weights, pull = np.empty((1, *shape)), np.empty(shape, np.float32)
    layout.fold(layout.zero_sums(2), core, (1.0, 1.0), (weights, pull), 0)
    james_stein.local_james_stein(pull, weights[0], None, none, james_stein.SCALES, 1)


compile_alongside(strips._gather, strips._fold, _finish_example)
