"""The weight functions of non-local means, on vectors."""

import math
from typing import Any

from napari_nonlocal.kernels.jit import inlined
from napari_nonlocal.kernels.simd import (
    exponent_part,
    mantissa_part,
    maximum,
    minimum,
    splat,
    subtract_as_bits,
)

WEIGHTS = ("exponential", "quadratic", "cauchy", "geman-mcclure", "tukey")
EXPONENTIAL, QUADRATIC, CAUCHY, GEMAN_MCCLURE, TUKEY = range(len(WEIGHTS))

# Exponential weights are held times 2**90, so that float32 follows them down to exp(-150).
_HEADROOM = 2.0**90
_OCTAVE = 2.0**23  # Taking this from a float's bits halves it.
_VANISHES = (127 + 90) * _OCTAVE


def weight_units(weight: int) -> tuple[float, float]:
    """The factor that `weigh` wants on (d / h)², and the weight that it gives at d = 0."""
    return (math.log2(math.e) * _OCTAVE, _HEADROOM) if weight == EXPONENTIAL else (1.0, 1.0)


@inlined
def weigh(weight: int, square: Any) -> Any:
    """The weight function, in the units of `weight_units`."""
    one = splat(1.0)
    if weight == EXPONENTIAL:
        # Exact at each power of two, and a straight line between them.
        rough = subtract_as_bits(splat(_HEADROOM), minimum(square, splat(_VANISHES)))
        m = mantissa_part(rough)
        # The minimax cubic for 2**(m - 1) that is exact at 1: its relative error is 1e-4.
        cubic = (splat(0.0770671) * m + splat(-0.0035563)) * m + splat(0.4710278)
        result = (cubic * m + splat(0.4554614)) * exponent_part(rough)
    else:
        has_tail = CAUCHY <= weight <= GEMAN_MCCLURE
        result = one / (one + square) if has_tail else maximum(one - square, splat(0.0))
        if weight >= GEMAN_MCCLURE:
            result = result * result
    return result
