"""A number type for kernels that holds one float for each of `LANES` points.

Arithmetic on it is the innermost loop over points, written out as vector instructions. LLVM
vectorises simple loops unaided, but gives up on those that read and write several rows of one
array. Every point also goes through the very same instructions: there is no remainder loop.

`Lanes` supports + - * / < > abs and unary minus, with floats too; comparisons support & and |.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import boolean, float64, intp, types, void
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from solvers.numerics.compilation import Floats

# Several of the widest registers, so that a chain of dependent steps still keeps the CPU busy.
LANES = 32

# numba types kernels by inference; to a type checker this is only a name.
Lanes: TypeAlias = Any

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_MASK = ir.VectorType(ir.IntType(1), LANES)


class _LanesType(types.Type):  # type: ignore[misc]
    """`Lanes`, or the outcome of comparing them."""


_FLOATS, _FLAGS = _LanesType("Lanes"), _LanesType("LaneMask")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR if kind == _FLOATS else _MASK)


def elementwise(emit: Callable[..., Any], *kinds: Any, result: Any = None) -> Any:
    """An intrinsic's signature and code for `emit(builder, *operands)`, on floats or on `Lanes`.

    If any operand is `Lanes`, the others are repeated to match.
    """
    wide = _FLOATS in kinds

    def generate(_: Any, builder: Any, signature: Any, operands: Any) -> Any:
        widened = (
            _repeat(builder, operand) if wide and kind == float64 else operand
            for kind, operand in zip(signature.args, operands, strict=True)
        )
        return emit(builder, *widened)

    arguments = (kind if isinstance(kind, _LanesType) else float64 for kind in kinds)
    return (result or (_FLOATS if wide else float64))(*arguments), generate


def call_llvm(builder: Any, name: str, *operands: Any) -> Any:
    """Call one of LLVM's own functions whose operands and result all have one type."""
    kind = operands[0].type
    suffix = f"v{LANES}f64" if kind == _VECTOR else "f64"
    declared = ir.FunctionType(kind, [kind] * len(operands))
    function = cgutils.get_or_insert_function(builder.module, declared, f"llvm.{name}.{suffix}")
    return builder.call(function, operands)


def constant_like(operand: Any, number: float) -> Any:
    return operand.type([number] * LANES if operand.type == _VECTOR else number)


def _repeat(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_VECTOR(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def new_rows(count: int) -> Floats:
    """Storage for `load` and `store`, aligned so that no vector straddles two cache lines."""
    spare = np.zeros(count * LANES + 8)
    skip = -spare.ctypes.data % 64 // 8
    return spare[skip : skip + count * LANES].reshape(count, LANES)


def _row(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [arguments[1]])


@intrinsic
def load(_: Any, rows: Any, row: Any) -> Any:
    """A row of a C-ordered array that has `LANES` columns."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row(context, builder, signature, arguments), align=8)

    return _FLOATS(rows, intp), generate


@intrinsic
def store(_: Any, rows: Any, row: Any, values: Any) -> Any:
    """The reverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _row(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return void(rows, intp, _FLOATS), generate


@intrinsic
def repeated(_: Any, number: Any) -> Any:
    """The same float in every lane."""
    return _FLOATS(float64), lambda _, builder, __, arguments: _repeat(builder, arguments[0])


@intrinsic
def where(_: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    return elementwise(ir.IRBuilder.select, mask, chosen, otherwise)


@intrinsic
def anywhere(_: Any, mask: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return boolean(_FLAGS), generate


def _define(operation: Any, emit: Callable[..., Any], operands: int, result: Any) -> None:
    """Teach numba an operator. Lowering it directly, not by `overload`, compiles much faster."""

    def typer(*kinds: Any) -> Any:
        ours = any(isinstance(kind, _LanesType) for kind in kinds)
        return elementwise(emit, *kinds, result=result)[0] if ours else None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return elementwise(emit, *signature.args)[1](context, builder, signature, arguments)

    if operands == 1:
        type_callable(operation)(lambda _: lambda a: typer(a))
        lower_builtin(operation, _LanesType)(lower)
        return
    type_callable(operation)(lambda _: lambda a, b: typer(a, b))
    for kinds in ((_LanesType, _LanesType), (_LanesType, float64), (float64, _LanesType)):
        lower_builtin(operation, *kinds)(lower)


_define(operator.add, ir.IRBuilder.fadd, 2, _FLOATS)
_define(operator.sub, ir.IRBuilder.fsub, 2, _FLOATS)
_define(operator.mul, ir.IRBuilder.fmul, 2, _FLOATS)
_define(operator.truediv, ir.IRBuilder.fdiv, 2, _FLOATS)
_define(operator.neg, ir.IRBuilder.fneg, 1, _FLOATS)
_define(abs, lambda builder, a: call_llvm(builder, "fabs", a), 1, _FLOATS)
_define(operator.lt, lambda builder, a, b: builder.fcmp_ordered("<", a, b), 2, _FLAGS)
_define(operator.gt, lambda builder, a, b: builder.fcmp_ordered(">", a, b), 2, _FLAGS)
_define(operator.and_, ir.IRBuilder.and_, 2, _FLAGS)
_define(operator.or_, ir.IRBuilder.or_, 2, _FLAGS)
