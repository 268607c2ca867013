"""A user's loss reaches the kernels as the address of a C function, so no kernel is compiled anew."""

import ctypes
import math
import threading
import warnings
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir

from risk_agents._checks import warn
from risk_agents._compile import native

PROBES = (-100.0, -10.0, -3.0, -1.0, -0.3, -1e-3, 0.0, 1e-3, 0.3, 1.0, 3.0, 10.0, 100.0)

# An exception cannot cross compiled code. The callback parks it here and returns NaN.
_parked: dict[str, BaseException] = {}
_parking = threading.Lock()


_C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)


def _call_through_ctypes(address: int, x: float) -> float:
    return float(_C_FUNCTION(address)(x))


@native(_call_through_ctypes)
def call_address(typing_context: Any, address: Any, x: Any) -> Any:
    """Call the function `double f(double)` at `address`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()]).as_pointer()
        return builder.call(builder.inttoptr(arguments[0], pointer), [arguments[1]])

    return numba.float64(numba.int64, numba.float64), generate


def saturating(function: Callable[[float], float], x: float) -> float:
    """`function(x)`, with an overflow read as infinity, as compiled code reads it."""
    try:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            return float(function(x))
    except OverflowError:
        return math.copysign(math.inf, x)


def to_c_function(function: Callable[[float], float]) -> tuple[int, object]:
    """The address of a C version of `function`, and the object that keeps it alive."""
    if not numba.config.DISABLE_JIT:
        try:
            compiled = _compiled(function)
            return compiled.address, compiled
        except Exception:  # Numba refuses code with many kinds of error
            name = getattr(function, "__name__", repr(function))
            warn(
                f"Numba cannot compile the loss {name}, so it runs in Python, which is much slower. "
                "For full speed use only arithmetic, math and NumPy in it."
            )
    callback = interpreted(function)
    return ctypes.cast(callback, ctypes.c_void_p).value or 0, callback


def not_finite(what: str) -> BaseException:
    """The error to raise when a kernel returns NaN: the loss's own, if it raised one."""
    with _parking:
        return _parked.pop("error", None) or ValueError(
            f"{what} is not finite. Check that the loss returns a number for every input, "
            "and that the costs are far from overflow."
        )


def _compiled(function: Any) -> Any:
    plain = getattr(function, "py_func", function)
    inner = numba.njit(error_model="numpy")(plain) if hasattr(plain, "__code__") else plain

    def guarded(x: float) -> float:
        try:
            return float(inner(x))
        except Exception:
            return math.nan

    with warnings.catch_warnings(action="ignore"):
        compiled = numba.cfunc("float64(float64)", error_model="numpy")(guarded)
    for x in PROBES:
        if not math.isclose(compiled.ctypes(x), saturating(function, x), rel_tol=1e-9, abs_tol=1e-12):
            raise ValueError("the compiled function differs from the original")
    return compiled


def interpreted(function: Callable[[float], float]) -> Any:
    def guarded(x: float) -> float:
        try:
            return float(function(x))
        except OverflowError:
            return math.copysign(math.inf, x)
        except BaseException as error:
            with _parking:
                _parked["error"] = error
            return math.nan

    return _C_FUNCTION(guarded)
