"""Step sizes as a table, so that an update needs no `pow`, and a user's schedule no compiling."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.core import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature

from risk_agents._checks import number
from risk_agents._compile import Intrinsic, inlined, native
from risk_agents._types import Floats, Ints

# Exact below 2^16. Each octave above has 2^11 knots, and a straight line between them is right to 1e-7.
_EXACT_BITS, _KNOT_BITS, _MOST_BITS = 16, 11, 40

StepSize = float | Callable[[int], float]


class Counting(NamedTuple):
    """What an update adds to its entry's counter."""

    on_sign_change: int
    otherwise: int


BY_VISITS = Counting(1, 1)
# Kesten's rule: steps stay long while an entry is on its way, and shrink fast once it only jitters. The counter holds
# n in twelfths, so that halving it loses little.
KESTEN = Counting(12, 0)


def paper_step(n: Ints) -> Floats:
    """The paper's step after n updates of an entry."""
    return (n + 1.0) ** (-2 / 3)


def default_step(counter: Ints) -> Floats:
    """1 / (1 + 0.4 n) after n changes of sign. Counted by visits, it is 1 / (1 + visits / 30)."""
    return 1 / (1 + counter / (KESTEN.on_sign_change / 0.4))


def long_step(n: Ints) -> Floats:
    """A step that shrinks slowly. It suits a replayed log, which has little noise, and episodes, whose errors last."""
    return (1 + n / 30) ** -0.75


def _knots() -> Ints:
    """The values of the counter that the table has entries for."""
    octaves = [np.arange(2**bits, 2 ** (bits + 1), 2 ** (bits - _KNOT_BITS)) for bits in range(_EXACT_BITS, _MOST_BITS)]
    return np.concatenate([np.arange(2**_EXACT_BITS), *octaves, [2**_MOST_BITS]])


@functools.cache
def built_in_steps(schedule: Callable[[Ints], Floats]) -> Floats:
    """The table of one of the schedules above. All learners share it."""
    return schedule(_knots())


def tabulate_steps(step_size: StepSize) -> Floats:
    """The table of the user's `step_size`: a constant, or a function of the number of earlier updates."""
    knots = _knots()
    if not callable(step_size):
        return np.full(len(knots), number("step_size", step_size, 0, 1, "(]"))
    steps = np.array([step_size(n) for n in knots.tolist()], float)
    valid = (steps >= 0) & (steps < np.inf)
    if not valid.all() or not steps[0] > 0:
        at = valid.argmin()
        raise ValueError(f"step_size({knots[at]}) is {steps[at]}; steps must be positive and finite.")
    return steps


def _bit_length_less_one(n: int) -> int:
    return int(n).bit_length() - 1


@native(_bit_length_less_one)
def _highest_bit(typing_context: Context, n: types.Integer) -> Intrinsic:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
        zeros = builder.ctlz(arguments[0], context.get_constant(numba.boolean, False))
        return builder.sub(context.get_constant(numba.int64, 63), zeros)

    return numba.int64(numba.int64), generate


@inlined
def step_at(steps: Floats, n: int) -> float:
    """The step for the counter n, interpolated between the table's knots."""
    if n < 2**_EXACT_BITS:
        return float(steps[np.uint32(n)])
    bits = _highest_bit(n)
    shift = bits - _KNOT_BITS
    knot = 2**_EXACT_BITS + ((bits - _EXACT_BITS - 1) << _KNOT_BITS) + (n >> shift)
    return float(steps[knot] + (steps[knot + 1] - steps[knot]) * (n & ((1 << shift) - 1)) / (1 << shift))
