"""Operators and functions that give Python's result in compiled code, or raise.

Numba's whole numbers wrap round, its powers of them stay whole, and its `math` gives NaN where Python's raises. These
stand-ins raise in all such cases, and Python then takes over. These differences can hide in a few calls,
which the sample that is checked in Python would miss. A difference that shows in many calls needs no stand-in.
"""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload, register_jitable

from risk_agents.applications.systems.states import LARGEST

Function = Callable[..., Any]


def _stand_in(implementation_for: Function) -> Function:
    """A function for compiled code. `implementation_for` takes the arguments' Numba types, and returns one or None."""

    def function(*arguments: object) -> None:
        raise NotImplementedError("This exists only in compiled code.")

    overload(function, jit_options={"forceinline": True, "boundscheck": True}, strict=False)(implementation_for)
    return function


def _are_numbers(*kinds: types.Type) -> bool:
    return all(isinstance(kind, types.Integer | types.Float | types.Boolean) for kind in kinds)


@register_jitable  # type: ignore[untyped-decorator]
def _may_differ(a: float, b: float, large: float) -> bool:
    """Whether Python could give another result. A whole float here may be an integer there, so the values decide."""
    return math.isnan(large) or (max(abs(a), abs(b)) <= LARGEST and a == np.floor(a) and b == np.floor(b))


def _exact(operation: Function, on_sequences: Function) -> Function:
    """A stand-in for +, - or * that raises where whole numbers would lose digits."""

    def of_numbers(a: float, b: float) -> Any:
        estimate = operation(1.0 * a, 1.0 * b)
        if not abs(estimate) < LARGEST and _may_differ(1.0 * a, 1.0 * b, estimate):
            raise OverflowError
        return operation(a, b)

    def implementation_for(a: types.Type, b: types.Type) -> Function | None:
        if _are_numbers(a, b):
            return of_numbers
        is_sequence = isinstance(a, types.List | types.BaseTuple) and not isinstance(b, types.Array | types.Float)
        return (lambda a, b: on_sequences(a, b)) if is_sequence else None

    return _stand_in(implementation_for)


def _division(operation: Function) -> Function:
    """A stand-in for /, // or % that raises on NaN."""

    def of_numbers(a: float, b: float) -> Any:
        result = operation(a + 0, b + 0)
        if math.isnan(result):
            raise ArithmeticError
        return result

    return _stand_in(lambda a, b: of_numbers if _are_numbers(a, b) else None)


def _power(a: float, b: float) -> float:
    result = (1.0 * a) ** (1.0 * b)
    if not abs(result) < LARGEST and (math.isinf(result) or _may_differ(1.0 * a, 1.0 * b, result)):
        raise OverflowError
    return float(result)


def _finite(function: Function) -> Function:
    """A stand-in for a real function that raises unless its result is finite."""

    def of_number(x: float) -> Any:
        result = function(1.0 * x)
        if not math.isfinite(result):
            raise ArithmeticError
        return result

    return _stand_in(lambda x: of_number if _are_numbers(x) else None)


def _whole(function: Function) -> Function:
    """A stand-in for a rounding function that raises where the integer would not be exact."""

    def of_number(x: float) -> Any:
        if not abs(1.0 * x) < LARGEST:
            raise OverflowError
        return function(1.0 * x)

    return _stand_in(lambda x: of_number if _are_numbers(x) else None)


def _sum(values: Iterable[float]) -> float:
    total = 0
    for value in values:
        total = _add(total, value)
    return total


_add, _multiply = _exact(operator.add, operator.add), _exact(operator.mul, operator.mul)
_subtract = _exact(operator.sub, operator.sub)
_raise_to_power = _stand_in(lambda a, b: _power if _are_numbers(a, b) else None)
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
    **dict.fromkeys([operator.pow, operator.ipow, pow, math.pow], _raise_to_power),
    operator.add: _add,
    operator.iadd: _exact(operator.add, operator.iadd),
    operator.mul: _multiply,
    operator.imul: _exact(operator.mul, operator.imul),
    operator.neg: _stand_in(lambda x: (lambda x: -1 * x) if _are_numbers(x) else None),
    np.floor: _finite(np.floor),
    np.ceil: _finite(np.ceil),
    sum: _stand_in(lambda values: _sum),
}
