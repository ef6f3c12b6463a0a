"""exp and log without branches or library calls, so that loops around them vectorise.

Each is good to about two units in the last place.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import float64, int64
from numba.extending import intrinsic

from solvers.numerics.compilation import inlined
from solvers.numerics.lanes import call_llvm, constant_like, elementwise

NEAR_ZERO = 0.75

# ln 2 in two parts; the first is short enough for its product with an exponent to be exact.
_LN2_HEAD = 0.6931471803691238
_LN2_TAIL = 1.9082149292705877e-10
_LOG2_E = 1 / math.log(2)
_LOWEST_EXPONENT = -708.0
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
# Adding this rounds to a whole number, and leaves that number in the lowest bits.
_ROUNDER = 1.5 * 2.0**_MANTISSA_BITS
_BITS_OF_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))


def _emit_multiply_add(builder: Any, *operands: Any) -> Any:
    return call_llvm(builder, "fmuladd", *operands)


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c for floats or `Lanes`, in one instruction on a CPU that has it."""
    return elementwise(_emit_multiply_add, a, b, c)


def _reinterpret(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def _to_bits(_: Any, x: Any) -> Any:
    return int64(float64), _reinterpret


@intrinsic
def _from_bits(_: Any, bits: Any) -> Any:
    return float64(int64), _reinterpret


def _polynomial(coefficients: list[float]) -> Callable[[float], float]:
    """The polynomial with these coefficients, lowest power first, as straight-line code.

    Estrin's scheme pairs neighbouring terms, so its chain of dependent steps is short.
    """

    def emit(builder: Any, power: Any) -> Any:
        terms = [constant_like(power, coefficient) for coefficient in coefficients]
        while len(terms) > 1:
            pairs = zip(terms[1::2], terms[::2], strict=False)
            unpaired = terms[-1:] if len(terms) % 2 else []
            terms = [
                _emit_multiply_add(builder, high, power, low) for high, low in pairs
            ] + unpaired
            power = builder.fmul(power, power)
        return terms[0]

    return intrinsic(lambda _, x: elementwise(emit, x))


# (exp(x) - 1 - x)/x^2 in x, and (atanh(x) - x)/x^3 in x^2.
_exp_series = _polynomial([1 / math.factorial(k) for k in range(2, 18)])
_short_exp_series = _polynomial([1 / math.factorial(k) for k in range(2, 8)])
_atanh_series = _polynomial([1 / k for k in range(3, 23, 2)])


@inlined
def expm1_near_zero(x: float) -> float:
    """exp(x) - 1 for |x| <= NEAR_ZERO; x may be `Lanes`."""
    return multiply_add(x * x, _exp_series(x), x)


@inlined
def rough_expm1_near_zero(x: float) -> float:
    """The same to 3e-6, at half the cost."""
    return multiply_add(x * x, _short_exp_series(x), x)


@inlined
def exp_and_expm1(x: float) -> tuple[float, float]:
    """exp(x) and exp(x) - 1 for x < 709. Below -708 they are 0 and -1."""
    vanishes = x < _LOWEST_EXPONENT
    x = _LOWEST_EXPONENT if vanishes else x
    rounded = multiply_add(x, _LOG2_E, _ROUNDER)
    exponent = rounded - _ROUNDER
    rest = expm1_near_zero(x - exponent * _LN2_HEAD - exponent * _LN2_TAIL)
    power = _from_bits((_to_bits(rounded) + _EXPONENT_BIAS) << _MANTISSA_BITS)
    power = 0.0 if vanishes else power
    return multiply_add(power, rest, power), multiply_add(power, rest, power - 1)


@inlined
def log(x: float) -> float:
    """ln x for a finite x >= 2.3e-308."""
    bits = _to_bits(x)
    shift = (bits - _BITS_OF_ROOT_HALF) >> _MANTISSA_BITS
    mantissa = _from_bits(bits - (shift << _MANTISSA_BITS))
    exponent = _from_bits(_to_bits(_ROUNDER) + shift) - _ROUNDER
    # ln m = 2 atanh(t). Writing 2t as f - f t keeps the leading term exact.
    f = mantissa - 1
    t = f / (mantissa + 1)
    correction = t * (2 * t * t * _atanh_series(t * t) - f)
    return exponent * _LN2_HEAD + (f + (correction + exponent * _LN2_TAIL))
