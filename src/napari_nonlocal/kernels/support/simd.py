"""Vectors of floats for Numba, and raw pointers to load them from.

A vector has `LANES` floats: sixteen with AVX-512, and otherwise eight, which LLVM maps onto one
register with AVX2 and two with NEON or SSE. A narrow vector has eight on every processor.
Pointers are unchecked, so each kernel's Python wrapper checks all that it will touch.
"""

import contextlib
import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_FEATURES = getattr(numba.config, "CPU_FEATURES", None)
with contextlib.suppress(RuntimeError):  # LLVM cannot tell on every processor.
    _FEATURES = binding.get_host_cpu_features().flatten() if _FEATURES is None else _FEATURES
LANES = 16 if "+avx512f" in (_FEATURES or "") else 8
NARROW = 8
#: How many vectors `registers` has room for.
REGISTERS = 128


class _Vector(types.Type):
    def __init__(self, lanes: int) -> None:
        super().__init__(name=f"float32x{lanes}")
        self.lanes = lanes


def floats(lanes: int) -> Any:
    """The LLVM type of a vector."""
    return ir.VectorType(ir.FloatType(), lanes)


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, floats(numba_type.lanes))


_WIDE, _NARROW = _Vector(LANES), _Vector(NARROW)
_VECTOR = object()  # Stands for a vector as wide as those that an operation is given.
_POINTER = types.CPointer(types.float32)
_intrinsic: Any = intrinsic  # Callers leave out the first argument, which mypy cannot know.


def _operation(result: Any, *arguments: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make a kernel-only function of `emit(builder, *values)`, with these types."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            value = emit(builder, *values)
            return context.get_dummy_value() if result is types.void else value

        def typed(*given: Any) -> Any:
            vector = _NARROW if _NARROW in given else _WIDE
            returned, *taken = (vector if t is _VECTOR else t for t in (result, *arguments))
            return returned(*taken), generate

        typers: list[Callable[..., Any]] = [
            lambda _, a: typed(a),
            lambda _, a, b: typed(a, b),
            lambda _, a, b, c: typed(a, b, c),
            lambda _, a, b, c, d: typed(a, b, c, d),
        ]
        typer = typers[len(arguments) - 1]
        typer.__name__, typer.__doc__ = emit.__name__, emit.__doc__
        return intrinsic(typer)

    return decorate


def _define_operator(function: Any, instruction: str) -> None:
    type_callable(function)(lambda _: lambda a, b: a if a == b and a in (_WIDE, _NARROW) else None)
    lower_builtin(function, _Vector, _Vector)(
        lambda _, builder, __, values: getattr(builder, instruction)(*values, flags=("contract",))
    )


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, f"i{_name}"), _instruction)


def emit_load(builder: Any, pointer: Any, index: Any, lanes: int) -> Any:
    """In LLVM, the `lanes` floats from `pointer[index]` on."""
    return builder.load(_at(builder, pointer, index, lanes), align=4)


def emit_store(builder: Any, pointer: Any, index: Any, value: Any) -> None:
    """In LLVM, write the floats from `pointer[index]` on."""
    builder.store(value, _at(builder, pointer, index, value.type.count), align=4)


def emit_splat(builder: Any, value: Any, lanes: int) -> Any:
    """In LLVM, one number in each of `lanes`."""
    first = builder.insert_element(ir.Constant(floats(lanes), None), value, ir.IntType(32)(0))
    return _shuffle(builder, first, first, [0] * lanes)


def emit_call(builder: Any, name: str, *values: Any) -> Any:
    """In LLVM, one of its own functions of vectors."""
    vector = values[0].type
    signature, name = ir.FunctionType(vector, [vector] * len(values)), f"{name}.v{vector.count}f32"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def _at(builder: Any, pointer: Any, index: Any, lanes: int) -> Any:
    return builder.bitcast(builder.gep(pointer, [index], inbounds=True), floats(lanes).as_pointer())


def _integers(values: list[int]) -> Any:
    return ir.Constant(ir.VectorType(ir.IntType(32), len(values)), values)


def _shuffle(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, _integers(lanes))


def _with_bits(builder: Any, value: Any, kept: int, added: int) -> Any:
    mask, more = (_integers([bits] * value.type.count) for bits in (kept, added))
    bits = builder.or_(builder.and_(builder.bitcast(value, mask.type), mask), more)
    return builder.bitcast(bits, value.type)


@_intrinsic
def address(_: Any, array: Any) -> Any:
    """A pointer to the first item of a contiguous array."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return types.CPointer(array.dtype)(array), generate


@_intrinsic
def advance(_: Any, pointer: Any, items: Any) -> Any:
    """`pointer + items`."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.gep(values[0], [values[1]], inbounds=True)

    return pointer(pointer, types.intp), generate


@_operation(_POINTER, _POINTER)
def opaque(builder: Any, pointer: Any) -> Any:
    """`pointer`, of which the compiler then knows nothing.

    It would otherwise keep a pointer for each row that a loop reads, and run out of registers.
    """
    return builder.asm(ir.FunctionType(pointer.type, [pointer.type]), "", "=r,0", [pointer], False)


@_operation(types.boolean, types.boolean)
def flush_denormals(builder: Any, wanted: Any) -> Any:
    """Set whether this thread takes denormal floats for zero, and return whether it did.

    Only x86 is told: some of its processors take a hundred times as long over one.
    """
    if not binding.get_process_triple().startswith("x86_64"):
        return wanted
    word = ir.IntType(32)
    mode, flushing = cgutils.alloca_once(builder, word), word(0x8040)  # Inputs, and results.
    access = ir.FunctionType(ir.VoidType(), [mode.type])
    read, write = (
        cgutils.get_or_insert_function(builder.module, access, f"llvm.x86.sse.{name}")
        for name in ("stmxcsr", "ldmxcsr")
    )
    builder.call(read, [mode])
    before = builder.load(mode)
    cleared = builder.and_(before, builder.not_(flushing))
    builder.store(builder.select(wanted, builder.or_(before, flushing), cleared), mode)
    builder.call(write, [mode])
    return builder.icmp_unsigned("!=", before, cleared)


@_intrinsic
def registers(_: Any) -> Any:
    """Room for vectors on the stack. Indexed by constants alone, they stay in registers."""

    def generate(_: Any, builder: Any, __: Any, ___: Any) -> Any:
        room = cgutils.alloca_once(builder, ir.ArrayType(floats(LANES), REGISTERS))
        return builder.bitcast(room, ir.FloatType().as_pointer())

    return _POINTER(), generate


@_operation(_WIDE, _POINTER, types.intp)
def load(builder: Any, pointer: Any, index: Any) -> Any:
    """The floats from `pointer[index]` on."""
    return emit_load(builder, pointer, index, LANES)


@_operation(_NARROW, _POINTER, types.intp)
def load_narrow(builder: Any, pointer: Any, index: Any) -> Any:
    """Eight floats from `pointer[index]` on."""
    return emit_load(builder, pointer, index, NARROW)


store = _operation(types.void, _POINTER, types.intp, _VECTOR)(emit_store)


@_operation(types.void, _POINTER, types.intp, _VECTOR)
def add_to(builder: Any, pointer: Any, index: Any, value: Any) -> None:
    """Add to the floats from `pointer[index]` on."""
    old = emit_load(builder, pointer, index, value.type.count)
    emit_store(builder, pointer, index, builder.fadd(old, value, flags=("contract",)))


@_operation(_WIDE, types.float32)
def splat(builder: Any, value: Any) -> Any:
    """One number in every lane."""
    return emit_splat(builder, value, LANES)


@_operation(_NARROW, types.float32)
def splat_narrow(builder: Any, value: Any) -> Any:
    """One number in eight lanes."""
    return emit_splat(builder, value, NARROW)


@_operation(_VECTOR, _VECTOR, _VECTOR, _VECTOR, _VECTOR)
def where_less(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where a < b, else `otherwise`."""
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


@_operation(_VECTOR, _VECTOR, _VECTOR, _VECTOR)
def where_equal(builder: Any, a: Any, b: Any, then: Any) -> Any:
    """`then` in the lanes where a == b, else zero."""
    return builder.select(builder.fcmp_ordered("==", a, b), then, ir.Constant(a.type, None))


@_operation(_VECTOR, _VECTOR, _VECTOR)
def minimum(builder: Any, a: Any, b: Any) -> Any:
    """The smaller of each pair; `b` where `a` is NaN."""
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


@_operation(_VECTOR, _VECTOR, _VECTOR)
def maximum(builder: Any, a: Any, b: Any) -> Any:
    """The larger of each pair; `b` where `a` is NaN."""
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@_operation(_VECTOR, _VECTOR)
def sqrt(builder: Any, value: Any) -> Any:
    """The square root of each lane."""
    return emit_call(builder, "llvm.sqrt", value)


@_operation(_VECTOR, _VECTOR)
def whole_part_as_bits(builder: Any, value: Any) -> Any:
    """The floats whose bits are the whole part of `value`: a zero for NaN, and below -2**31.

    LLVM defines neither case, and passes on what the processor gives: -2**31, or on ARM 0 for NaN.
    So the result must not decide a branch.
    """
    bits = builder.fptosi(value, ir.VectorType(ir.IntType(32), value.type.count))
    return builder.bitcast(bits, value.type)


@_operation(_VECTOR, _VECTOR)
def exponent_part(builder: Any, value: Any) -> Any:
    """The largest power of two that is not above `value`; zero for a denormal."""
    return _with_bits(builder, value, kept=0x7F800000, added=0)


@_operation(_VECTOR, _VECTOR)
def mantissa_part(builder: Any, value: Any) -> Any:
    """`value` over its `exponent_part`, from 1 to 2."""
    return _with_bits(builder, value, kept=0x007FFFFF, added=0x3F800000)


@_operation(types.float32, _VECTOR)
def lane_sum(builder: Any, value: Any) -> Any:
    """The sum of the lanes."""
    for distance in (8, 4, 2, 1)[value.type.count < 16 :]:
        partners = [lane ^ distance for lane in range(value.type.count)]
        value = builder.fadd(value, _shuffle(builder, value, value, partners))
    return builder.extract_element(value, ir.IntType(32)(0))


@_operation(types.intp, _VECTOR, _VECTOR)
def lanes_less(builder: Any, a: Any, b: Any) -> Any:
    """A bit for each lane, set where a < b."""
    bits = builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(a.type.count))
    return builder.zext(bits, cgutils.intp_t)


@_operation(types.intp, types.intp)
def first_lane(builder: Any, bits: Any) -> Any:
    """The lowest of the set `bits`."""
    return builder.cttz(bits, cgutils.true_bit)


@_operation(types.void, _POINTER, types.intp, _POINTER, types.intp)
def transpose(builder: Any, source: Any, source_row: Any, target: Any, target_row: Any) -> None:
    """Copy an 8 by 8 block, swapping rows and columns."""
    places = [cgutils.intp_t(row) for row in range(NARROW)]
    rows = [emit_load(builder, source, builder.mul(source_row, i), NARROW) for i in places]
    # Three rounds of shuffles that are single instructions on common processors.
    for distance, low, high in (
        (1, [0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]),
        (2, [0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15]),
        (4, [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15]),
    ):
        rows = [
            _shuffle(
                builder, rows[i & ~distance], rows[i | distance], high if i & distance else low
            )
            for i in range(NARROW)
        ]
    for place, row in zip(places, (0, 2, 1, 3, 4, 6, 5, 7), strict=True):
        emit_store(builder, target, builder.mul(target_row, place), rows[row])


@_operation(_VECTOR, _VECTOR, _VECTOR, _VECTOR)
def multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c in one instruction, even where the product is needed elsewhere too."""
    return emit_call(builder, "llvm.fmuladd", a, b, c)


@_operation(_VECTOR, _VECTOR, _VECTOR, _VECTOR)
def multiply_subtract(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """c - a * b in one instruction, even where the product is needed elsewhere too."""
    return emit_call(builder, "llvm.fmuladd", builder.fneg(a), b, c)
