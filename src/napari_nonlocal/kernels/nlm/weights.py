"""The weight functions of non-local means, on vectors."""

import math
from typing import Any

from napari_nonlocal.kernels.support import simd
from napari_nonlocal.kernels.support.jit import inlined
from napari_nonlocal.kernels.support.simd import splat

WEIGHTS = ("exponential", "quadratic", "cauchy", "geman-mcclure", "tukey")
EXPONENTIAL, QUADRATIC, CAUCHY, GEMAN_MCCLURE, TUKEY = range(len(WEIGHTS))

# The minimax fit of a + b m + c m³ to 2**(m - 1) on [1, 2] that is exact at 1.
_A, _B, _C = 0.4578172, 0.4659126, 0.0762703
# Exponential weights are held times 2**89 / a, so that float32 follows them down to exp(-150).
_HEADROOM = 89
_OCTAVE = 2.0**23  # Taking this from a float's bits halves it.
# As an integer, this has the bits of -2**89. Less by 216 octaves it has those of -0, and stays so.
_ORIGIN = (127 + _HEADROOM) * _OCTAVE - 2.0**31


def weight_units(weight: int) -> tuple[float, float]:
    """The factor that `weigh` wants on (d / h)², and the weight that it gives at d = 0."""
    if weight == EXPONENTIAL:
        return math.log2(math.e) * _OCTAVE, 2.0**_HEADROOM / _A
    return 1.0, 1.0


@inlined
def weigh(weight: int, square: Any) -> Any:
    """The weight function, in the units of `weight_units`. It is zero at infinity and NaN."""
    return weigh_rest(weight, splat(origin_of(weight)) - square)


@inlined
def origin_of(weight: int) -> float:
    """What each weight function takes its square from. A sum can start there at no cost."""
    if weight == EXPONENTIAL:
        return _ORIGIN
    return -1.0 if CAUCHY <= weight <= GEMAN_MCCLURE else 1.0


@inlined
def weigh_rest(weight: int, rest: Any) -> Any:
    """`weigh`, given `origin_of(weight)` less the square."""
    if weight == EXPONENTIAL:
        # This is exact at powers of two, and linear between them (Schraudolph); the cubic bends it.
        linear = simd.whole_part_as_bits(rest)
        m = simd.mantissa_part(linear)
        return simd.exponent_part(linear) - linear * (m * m * splat(_C / _A) + splat(_B / _A))
    has_tail = CAUCHY <= weight <= GEMAN_MCCLURE
    base = simd.maximum(splat(-1.0) / rest if has_tail else rest, splat(0.0))
    return base * base if weight >= GEMAN_MCCLURE else base
