"""Eight floats as one value, with + − and ×. LLVM maps them onto whatever vector registers the processor has.

The loops here are too short for a compiler to vectorise well by itself. Places in an array count its elements as if
it were flat.
"""

import math
import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from pbcscf.kernels.calling import processor
from pbcscf.kernels.compiling import inlined

WIDTH = 8
FITTING = 32 if "+avx512f" in processor()[1] else 8
"""So many lanes fit in the registers."""
Lanes = Any
_FLOATS, _INTEGERS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(64), WIDTH)
_MOST_REGISTERS = 24


class _LanesType(types.Type):
    pass


_LANES = _LanesType("lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def _repeated(builder: Any, value: Any) -> Any:
    single = builder.insert_element(ir.VectorType(value.type, WIDTH)(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(single, single, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _as_lanes(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    return value if kind == _LANES else _repeated(builder, context.cast(builder, value, kind, types.float64))


def _call(builder: Any, name: str, result: Any, *arguments: Any, **flags: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments, **flags)


def _define(function: Any, instruction: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        both = (_as_lanes(context, builder, *pair) for pair in zip(signature.args, arguments, strict=True))
        return getattr(builder, instruction)(*both, flags=["contract"])

    applied = intrinsic(lambda _, a, b: (_LANES(a, b), generate))
    overload(function)(lambda a, b: (lambda a, b: applied(a, b)) if _LANES in (a, b) else None)


for _name in ("add", "sub", "mul"):
    _define(getattr(operator, _name), f"f{_name}")
    _define(getattr(operator, f"i{_name}"), f"f{_name}")


@intrinsic
def spread(_: Any, number: Any) -> Any:
    return _LANES(number), lambda context, builder, _, arguments: _as_lanes(context, builder, number, arguments[0])


@intrinsic
def counting(_: Any) -> Any:
    """0, 1, …, 7"""
    return _LANES(), lambda *_: _FLOATS([float(n) for n in range(WIDTH)])


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        name, zero = "llvm.vector.reduce.fadd.v8f64", ir.DoubleType()(-0.0)
        return _call(builder, name, zero.type, zero, arguments[0], fastmath=["reassoc"])

    return types.float64(lanes), generate


@intrinsic
def sqrt(_: Any, number: Any) -> Any:
    """Of one number. That of `math` is a call into the C library."""
    return number(number), lambda _, builder, __, values: _call(builder, "llvm.sqrt.f64", values[0].type, *values)


@intrinsic
def registers(_: Any) -> Any:
    """A short list of lanes. It stays in registers if the loops over it have a constant length."""
    return types.CPointer(_LANES)(), lambda _, builder, *__: cgutils.alloca_once(builder, _FLOATS, _MOST_REGISTERS)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _FLOATS.as_pointer())


def _first(builder: Any, count: Any) -> Any:
    return builder.icmp_signed("<", _INTEGERS(list(range(WIDTH))), _repeated(builder, count))


@intrinsic
def element(_: Any, array: Any, place: Any) -> Any:
    def generate(context: Any, builder: Any, *call: Any) -> Any:
        return builder.load(builder.bitcast(_address(context, builder, *call), ir.DoubleType().as_pointer()))

    return types.float64(array, types.int64), generate


@intrinsic
def put(_: Any, array: Any, place: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(address, ir.DoubleType().as_pointer()))

    return types.void(array, types.int64, types.float64), generate


@inlined
def add(array: Any, place: int, number: float) -> None:
    put(array, place, element(array, place) + number)


@intrinsic
def load(_: Any, array: Any, place: Any) -> Any:
    return _LANES(array, types.int64), lambda *call: call[1].load(_address(*call), align=8)


@intrinsic
def store(_: Any, array: Any, place: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.void(array, types.int64, lanes), generate


@intrinsic
def load_some(_: Any, array: Any, place: Any, count: Any) -> Any:
    """Zeros stand for the lanes from `count` on, which are not read."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, mask = _address(context, builder, signature, arguments), _first(builder, arguments[2])
        return _call(builder, "llvm.masked.load.v8f64.p0", _FLOATS, address, ir.IntType(32)(8), mask, _FLOATS(None))

    return _LANES(array, types.int64, types.int64), generate


@intrinsic
def _store_masked(_: Any, array: Any, place: Any, lanes: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address, mask = _address(context, builder, signature, arguments), _first(builder, arguments[3])
        _call(builder, "llvm.masked.store.v8f64.p0", ir.VoidType(), arguments[2], address, ir.IntType(32)(8), mask)

    return types.void(array, types.int64, lanes, types.int64), generate


@inlined
def store_some(array: Any, place: int, lanes: Lanes, count: int) -> None:
    """Without AVX-512 a masked store can cost as much as twenty plain ones."""
    if count >= WIDTH:
        store(array, place, lanes)
    elif count > 0:
        _store_masked(array, place, lanes, count)


@intrinsic
def _times_power_of_two(_: Any, lanes: Any, rounded: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits, powers = (builder.bitcast(argument, _INTEGERS) for argument in arguments)
        return builder.bitcast(builder.add(bits, builder.shl(powers, _INTEGERS([52] * WIDTH))), _FLOATS)

    return _LANES(lanes, rounded), generate


@intrinsic
def _at_least(_: Any, lanes: Any, least: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        floor = _as_lanes(context, builder, least, arguments[1])
        return builder.select(builder.fcmp_ordered(">", arguments[0], floor), arguments[0], floor)

    return _LANES(lanes, least), generate


_ROUNDER = 1.5 * 2.0**52
"""Adding it leaves the nearest integer in the last bits."""
_TAYLOR = tuple(1 / math.factorial(n) for n in range(12))


@inlined
def exp(x: Lanes) -> Lanes:
    """2ⁿ exp(r) with |r| ≤ ln 2/2, to 14 digits. x must be below 700, and counts as at least −300."""
    x = _at_least(x, -300.0)
    rounded = x * (1 / math.log(2)) + _ROUNDER
    r = x - (rounded - _ROUNDER) * math.log(2)
    square, series = r * r, r * _TAYLOR[11] + _TAYLOR[10]
    for n in range(5):
        series = series * square + (r * _TAYLOR[9 - 2 * n] + _TAYLOR[8 - 2 * n])
    return _times_power_of_two(series, rounded)
