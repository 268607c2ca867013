"""Operators and functions that give Python's result in compiled code, or raise.

Numba's whole numbers wrap round, its powers of them stay whole, and its `math` gives NaN where Python's raises. These
stand-ins raise in all such cases, and Python then takes over. Such a fault can hide in a few rows, which the
judge's sample of calls in Python would miss; one that shows in many needs no stand-in.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload, register_jitable

from risk_agents.applications.systems.states import LARGEST

Function = Callable[..., Any]


def _stand_in(implementation_for: Function) -> Function:
    """`implementation_for` takes the arguments' Numba types, and returns a function or None."""

    def function(*arguments: Any) -> Any:
        raise NotImplementedError("This exists only in compiled code.")

    overload(function, jit_options={"forceinline": True, "boundscheck": True}, strict=False)(implementation_for)
    return function


def _numbers(*kinds: Any) -> bool:
    return all(isinstance(kind, types.Integer | types.Float | types.Boolean) for kind in kinds)


@register_jitable  # type: ignore[untyped-decorator]
def _may_differ(a: float, b: float, large: float) -> bool:
    """Whole values may be integers in Python where they are floats here, so values decide, not types."""
    return math.isnan(large) or (max(abs(a), abs(b)) <= LARGEST and a == np.floor(a) and b == np.floor(b))


def _exact(operation: Function, on_sequences: Function) -> Function:
    def of_numbers(a: Any, b: Any) -> Any:
        estimate = operation(1.0 * a, 1.0 * b)
        if not abs(estimate) < LARGEST and _may_differ(1.0 * a, 1.0 * b, estimate):
            raise OverflowError
        return operation(a, b)

    def implementation_for(a: Any, b: Any) -> Function | None:
        if _numbers(a, b):
            return of_numbers
        is_sequence = isinstance(a, types.List | types.BaseTuple) and not isinstance(b, types.Array | types.Float)
        return (lambda a, b: on_sequences(a, b)) if is_sequence else None

    return _stand_in(implementation_for)


def _division(operation: Function) -> Function:
    def of_numbers(a: Any, b: Any) -> Any:
        result = operation(a + 0, b + 0)
        if math.isnan(result):
            raise ArithmeticError
        return result

    return _stand_in(lambda a, b: of_numbers if _numbers(a, b) else None)


def _power(a: Any, b: Any) -> float:
    result = (1.0 * a) ** (1.0 * b)
    if not abs(result) < LARGEST and (math.isinf(result) or _may_differ(1.0 * a, 1.0 * b, result)):
        raise OverflowError
    return float(result)


def _finite(function: Function) -> Function:
    def of_number(x: Any) -> Any:
        result = function(1.0 * x)
        if not math.isfinite(result):
            raise ArithmeticError
        return result

    return _stand_in(lambda x: of_number if _numbers(x) else None)


def _whole(function: Function) -> Function:
    def of_number(x: Any) -> Any:
        if not abs(1.0 * x) < LARGEST:
            raise OverflowError
        return function(1.0 * x)

    return _stand_in(lambda x: of_number if _numbers(x) else None)


def _sum(values: Any) -> Any:
    total = 0
    for value in values:
        total = _add(total, value)
    return total


_add, _multiply = _exact(operator.add, operator.add), _exact(operator.mul, operator.mul)
_subtract, _raise = _exact(operator.sub, operator.sub), _stand_in(lambda a, b: _power if _numbers(a, b) else None)
_divide, _floor_divide, _remainder = map(_division, (operator.truediv, operator.floordiv, operator.mod))
_ALIKE_OPERATORS = "lt", "le", "gt", "ge", "eq", "ne", "not_", "contains", "and_", "or_", "xor", "iand", "ior", "ixor"
_ALIKE_FUNCTIONS = min, max, abs, len, bool, float, range, enumerate, zip, math.isinf, math.isfinite
_ALIKE_IN_NUMPY = np.minimum, np.maximum, np.abs
_REAL = "sqrt", "exp", "expm1", "log", "log1p", "log2", "log10", "sin", "cos", "tan", "tanh", "fabs"

# For each operator or function that may be compiled, what to compile in its place.
STAND_INS: dict[Function, Function] = {
    **{each: each for each in (*(getattr(operator, name) for name in _ALIKE_OPERATORS), *_ALIKE_FUNCTIONS)},
    **{each: each for each in _ALIKE_IN_NUMPY},
    **{getattr(module, name): _finite(getattr(math, name)) for module in (math, np) for name in _REAL},
    **{each: _whole(each) for each in (int, round, math.floor, math.ceil)},
    **dict.fromkeys([operator.sub, operator.isub], _subtract),
    **dict.fromkeys([operator.truediv, operator.itruediv], _divide),
    **dict.fromkeys([operator.floordiv, operator.ifloordiv], _floor_divide),
    **dict.fromkeys([operator.mod, operator.imod], _remainder),
    **dict.fromkeys([operator.pow, operator.ipow, pow, math.pow], _raise),
    operator.add: _add,
    operator.iadd: _exact(operator.add, operator.iadd),
    operator.mul: _multiply,
    operator.imul: _exact(operator.mul, operator.imul),
    operator.neg: _stand_in(lambda x: (lambda x: -1 * x) if _numbers(x) else None),
    np.floor: _finite(np.floor),
    np.ceil: _finite(np.ceil),
    sum: _stand_in(lambda values: _sum),
}
