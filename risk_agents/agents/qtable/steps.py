"""Step sizes as a table, so that an update needs no `pow`, and a user's schedule no compiling."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

from risk_agents._checks import number
from risk_agents._compile import inlined, native
from risk_agents._types import Floats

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


def paper_step(n: Any) -> Any:
    return (n + 1) ** (-2 / 3)


def default_step(counter: Any) -> Any:
    """1 / (1 + 0.4 n) after n changes of sign. Counted by visits, it is 1 / (1 + visits / 30)."""
    return 1 / (1 + counter / (KESTEN.on_sign_change / 0.4))


def long_step(n: Any) -> Any:
    """For a replayed log, which has little noise; and for episodes, where an error fades only over a whole one."""
    return (1 + n / 30) ** -0.75


def _knots() -> Any:
    octaves = [np.arange(2**bits, 2 ** (bits + 1), 2 ** (bits - _KNOT_BITS)) for bits in range(_EXACT_BITS, _MOST_BITS)]
    return np.concatenate([np.arange(2**_EXACT_BITS), *octaves, [2**_MOST_BITS]])


@functools.cache
def _built_in(schedule: Callable[[Any], Any]) -> Floats:
    return np.asarray(schedule(_knots()), float)


def tabulate_steps(step_size: StepSize) -> Floats:
    """From a constant, or a function of the number of earlier updates."""
    if step_size in (paper_step, default_step, long_step):
        return _built_in(step_size)
    knots = _knots()
    if not callable(step_size):
        return np.full(len(knots), number("step_size", step_size, 0, 1, "(]"))
    steps = np.array([step_size(n) for n in knots.tolist()], float)
    if not (valid := (steps >= 0) & (steps < np.inf)).all() or not steps[0] > 0:
        at = valid.argmin()
        raise ValueError(f"step_size({knots[at]}) is {steps[at]}; steps must be positive and finite.")
    return steps


def _bit_length_less_one(n: int) -> int:
    return int(n).bit_length() - 1


@native(_bit_length_less_one)
def _highest_bit(typing_context: Any, n: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zeros = builder.ctlz(arguments[0], context.get_constant(numba.boolean, False))
        return builder.sub(context.get_constant(numba.int64, 63), zeros)

    return numba.int64(numba.int64), generate


@inlined
def step_at(steps: Floats, n: int) -> float:
    if n < 2**_EXACT_BITS:
        return float(steps[np.uint32(n)])
    bits = _highest_bit(n)
    shift = bits - _KNOT_BITS
    knot = 2**_EXACT_BITS + ((bits - _EXACT_BITS - 1) << _KNOT_BITS) + (n >> shift)
    return float(steps[knot] + (steps[knot + 1] - steps[knot]) * (n & ((1 << shift) - 1)) / (1 << shift))
