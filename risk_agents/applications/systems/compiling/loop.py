"""A compiled loop that calls the step for a whole batch."""

import functools
import warnings
from typing import Any

import numba
import numpy as np

from risk_agents._types import Floats, Label
from risk_agents.applications.systems.batch import Batch
from risk_agents.applications.systems.compiling.pipeline import Unsafe
from risk_agents.applications.systems.compiling.snapshot import Snapshot
from risk_agents.applications.systems.noise import Distributions
from risk_agents.applications.systems.states import LARGEST
from risk_agents.applications.systems.stepping import Stepper

_LOOP = """
def run(states, actions, noise, pair_state, pair_action, pair_season, pair_noise, first, out):
    row = 0
    for pair in range(len(pair_state)):
        s, a = states[pair_state[pair]], actions[pair_action[pair]]
        state, action = {state}, {action}
        for k in range(first[pair_noise[pair]], first[pair_noise[pair] + 1]):
            following, cost = step(state, action, {noise}{season})
            {targets} = following
            out[row, -1] = cost
            row += 1
"""


def run_compiled(
    stepper: Stepper,
    snapshots: list[Snapshot],
    states: Floats,
    actions: list[Label],
    noise: Distributions,
    batch: Batch,
) -> Floats:
    """A row for each call: the encoded next state, then the cost. Raises `Unsafe` if Python must do it instead.

    `snapshots` keeps that of the step for the model's other batches.
    """
    codec = stepper.codec
    if not all(codec.is_number) or numba.config.DISABLE_JIT:
        raise Unsafe("the state has a part that is no number")
    values = [codec.given(codec.label(states[0].tolist()))], list(map(stepper.action, actions)), noise.values
    kinds = state_kind, action_kind, noise_kind = tuple(map(_kind, values))
    tables = states, _table(values[1]), _table(values[2])
    source = _LOOP.format(
        state=_argument("State", state_kind, "s[{}]", tables[0]),
        action=_argument("Action", action_kind, "a[{}]", tables[1]),
        noise=_argument("Noise", noise_kind, "noise[k, {}]", tables[2]),
        season=", pair_season[pair]" * stepper.takes_season,
        targets=", ".join(f"out[row, {i}]" for i in range(codec.size)) + "," * codec.is_tuple,
    )
    out = np.empty((batch.calls(noise), codec.size + 1))
    arguments = *tables, *batch, noise.first, out
    snapshots[:] = snapshots or [Snapshot(stepper.step)]
    loop = _compiled(snapshots[0], source, kinds, tuple(map(numba.typeof, arguments)))
    if isinstance(loop, str):
        raise Unsafe(loop)
    try:
        loop(*arguments)
    except Exception:
        raise Unsafe("a whole number in it passes 2^53") from None  # any other fault comes again in Python
    if not (out.min() >= -LARGEST and (out.max() <= LARGEST or out[:, :-1].max() <= LARGEST)):
        raise Unsafe("a result passes 2^53")
    return out


@functools.lru_cache(32)
def _compiled(snapshot: Snapshot, source: str, kinds: tuple[Any, ...], signature: tuple[Any, ...]) -> Any:
    """The loop, or why there is none."""
    names = {"step": snapshot.function, **dict(zip(("State", "Action", "Noise"), kinds, strict=True))}
    exec(source, names)  # the loop above: nothing of the user's is in the text
    try:
        with warnings.catch_warnings(action="ignore"):
            return numba.njit(signature, nogil=True)(names["run"])
    except Exception as error:  # Numba has many
        return str(error) if isinstance(error, Unsafe) else "Numba does not take it"


def _kind(values: list[Any]) -> Any:
    """`float` for numbers, or the one class of these tuples of numbers."""
    numbers = {int, float, bool}
    if (kinds := set(map(type, values))) <= numbers:
        return float
    if len(kinds) > 1 or not issubclass(kind := kinds.pop(), tuple) or len(set(map(len, values))) > 1:
        raise Unsafe("it is given values that are neither numbers nor tuples of one shape")
    if not {type(part) for value in values for part in value} <= numbers:
        raise Unsafe("it is given tuples of more than numbers")
    return kind


def _table(values: list[Any]) -> Floats:
    table = np.array(values, float).reshape(len(values), -1)
    if not (np.abs(table) < LARGEST).all():
        raise Unsafe("an action or a value of the noise passes 2^53")
    return table


def _argument(name: str, kind: Any, form: str, table: Floats) -> str:
    """Whole numbers arrive as integers, as they do in Python."""
    whole = (table == np.floor(table)).all(axis=0)
    parts = [f"int({form.format(i)})" if is_whole else form.format(i) for i, is_whole in enumerate(whole)]
    return parts[0] if kind is float else f"{name * (kind is not tuple)}({', '.join(parts)},)"
