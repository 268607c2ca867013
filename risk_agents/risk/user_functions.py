"""How a user's own loss or measure reaches the kernels: as the address of a C function, so no kernel compiles anew.

A loss is compiled by Numba if it can be. A measure's `compute`, and any other loss, is a call back into Python.
"""

import ctypes
import math
import threading
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.core import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature

from risk_agents._checks import warn
from risk_agents._compile import Intrinsic, compiled, native
from risk_agents._types import Floats

PROBES = (-100.0, -10.0, -3.0, -1.0, -0.3, -1e-3, 0.0, 1e-3, 0.3, 1.0, 3.0, 10.0, 100.0)

# An exception cannot cross compiled code. The callback stores it here and returns NaN.
_pending: dict[str, BaseException] = {}
_pending_lock = threading.Lock()
_C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)


def _call_through_ctypes(address: int, x: float) -> float:
    return float(_C_FUNCTION(address)(x))


@native(_call_through_ctypes)
def call_address(typing_context: Context, address: types.Integer, x: types.Float) -> Intrinsic:
    """Call the function `double f(double)` at `address`."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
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
            return _compile_loss(function)
        except Exception:  # Numba refuses code with many kinds of error
            name = getattr(function, "__name__", repr(function))
            warn(
                f"Numba cannot compile the loss {name}, so it runs in Python, which is much slower. "
                "For full speed use only arithmetic, math and NumPy in it."
            )
    return _python_callback(function)


def not_finite(what: str) -> BaseException:
    """The error to raise when a kernel returns NaN: the loss's own, if it raised one."""
    with _pending_lock:
        return _pending.pop("error", None) or ValueError(
            f"{what} is not finite. Check that the loss returns a number for every input, "
            "and that the costs are far from overflow."
        )


def _compile_loss(function: Callable[[float], float]) -> tuple[int, object]:
    """As `to_c_function`, by Numba. It raises if Numba fails, or if the result differs from the original."""
    plain = getattr(function, "py_func", function)
    inner = numba.njit(error_model="numpy")(plain) if hasattr(plain, "__code__") else plain

    def guarded(x: float) -> float:
        try:
            return float(inner(x))
        except Exception:
            return math.nan

    with warnings.catch_warnings(action="ignore"):
        c_function = numba.cfunc("float64(float64)", error_model="numpy")(guarded)
    for x in PROBES:
        if not math.isclose(c_function.ctypes(x), saturating(function, x), rel_tol=1e-9, abs_tol=1e-12):
            raise ValueError("the compiled function differs from the original")
    return c_function.address, c_function


def _python_callback(function: Callable[[float], float]) -> tuple[int, object]:
    """As `to_c_function`, by a call back into Python."""

    def guarded(x: float) -> float:
        try:
            return float(function(x))
        except OverflowError:
            return math.copysign(math.inf, x)
        except BaseException as error:
            with _pending_lock:
                _pending["error"] = error
            return math.nan

    callback = _C_FUNCTION(guarded)
    return ctypes.cast(callback, ctypes.c_void_p).value or 0, callback


Compute = Callable[[Floats, Floats], float]


class UserKernel(NamedTuple):
    address: int

    @compiled
    def risk(self, v: Floats, p: Floats, weights: Floats, scratch: Floats, hint: float) -> tuple[float, float]:
        """Call the user's measure. The callback takes one number, so it gets the address of `scratch`.

        That holds n, whether weights are wanted, v and p. The callback writes the weights over v.
        """
        n = len(v)
        scratch[0], scratch[1] = n, len(weights)
        for i in range(n):
            scratch[2 + i], scratch[2 + n + i] = v[i], p[i]
        value = call_address(self.address, float(scratch.ctypes.data))
        for i in range(len(weights)):
            weights[i] = scratch[2 + i]
        return value, 0.0


def user_kernel(compute: Compute, name: str) -> tuple[UserKernel, object]:
    """Check a user's `compute`, and return its kernel with the object that keeps the callback alive."""
    _require_axioms(compute, name)

    def call(address: float) -> float:
        n, reweights = (ctypes.c_double * 2).from_address(int(address))
        v, p = np.ctypeslib.as_array((ctypes.c_double * int(n) * 2).from_address(int(address) + 16))
        possible = p > 0
        value = float(compute(v[possible], p[possible]))
        if reweights:
            gradient = _gradient(compute, v[possible], p[possible], value)
            v[:] = 0.0
            v[possible] = gradient
        return value

    address, callback = _python_callback(call)
    return UserKernel(address), callback


def _gradient(compute: Compute, v: Floats, p: Floats, value: float) -> Floats:
    """The gradient by finite differences. Outcomes are raised cumulatively, so the slopes sum to 1 at a kink too."""
    step = 1e-7 * float(np.ptp(v) or 1.0) + 1e-12 * float(np.abs(v).max())
    raised = [float(compute(v + step * (np.arange(len(v)) <= i), p.copy())) for i in range(len(v))]
    slopes = np.maximum(np.diff([value, *raised]), 0.0)
    return slopes / slopes.sum() if slopes.sum() > 0 else p


def _require_axioms(compute: Compute, name: str) -> None:
    """Test monotonicity and translation invariance on seeded examples. The planner's bounds rely on both."""
    rng = np.random.default_rng(0)
    for trial in range(240):
        n, scale = 1 + trial % 6, 10.0 ** (trial // 6 % 4 - 1)
        v = (scale * rng.normal(size=n)).round(2)
        p = rng.dirichlet(np.full(n, 0.3 if trial % 5 else 3.0)) * 0.99 + 0.01 / n
        raised, rise = v.copy(), scale * rng.random()
        raised[rng.integers(n)] += rise
        shift = scale * rng.normal()
        value, higher, shifted = (float(compute(each.copy(), p.copy())) for each in (v, raised, v + shift))
        example = f"values {v.tolist()} with probabilities {p.round(4).tolist()}"
        slack = 1e-7 * scale
        if not math.isfinite(value):
            raise ValueError(f"{name} gives {value} for {example}.")
        if abs(shifted - value - shift) > slack:
            raise ValueError(
                f"{name} is not translation invariant: adding {shift:.4g} to {example} adds {shifted - value:.4g}."
            )
        if higher < value - slack:
            raise ValueError(f"{name} is not monotone: raising {example} to {raised.tolist()} lowers the risk.")
        if n == 1 and abs(value - v[0]) > slack:
            raise ValueError(f"{name} gives {value:.4g} for a sure cost of {v[0]:.4g}, but must give that cost.")
