"""Calling the user's step function: once with a clear error, or very often and compiled."""

import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

from risk_agents._checks import warn
from risk_agents._types import Floats, Ints, Label
from risk_agents.systems.noise import Distributions
from risk_agents.systems.states import LARGEST, StateCodec
from risk_agents.tables.values import plain

_WORTH_COMPILING = 100_000  # calls
_SLOW = 3_000_000
_SPOT_CHECKS = 12
_SEASON_NAMES = {"season", "month", "quarter", "week", "weekday", "day", "hour"}
_LOOP = """
def run(states, actions, noise, pair_state, pair_action, pair_season, pair_noise, first, out):
    row = 0
    for pair in range(len(pair_state)):
        s, a = states[pair_state[pair]], actions[pair_action[pair]]
        state, action = {state}, {action}
        for k in range(first[pair_noise[pair]], first[pair_noise[pair] + 1]):
            following, cost = step(state, action, {noise}{season})
            {store}
            out[row, -1] = cost
            row += 1
"""


class Batch(NamedTuple):
    """Pairs of state and action, each to be stepped with every value of its noise."""

    state: Ints
    action: Ints
    season: Ints
    noise: Ints  # which of the distributions


def takes_season(step: Callable[..., Any]) -> bool:
    """A fourth parameter with a default is a setting of the step's own, unless its name says otherwise."""
    signature = inspect.signature(getattr(step, "py_func", step))
    positional = [each for each in signature.parameters.values() if each.kind <= each.POSITIONAL_OR_KEYWORD]
    takes = len(positional) > 3 and (positional[3].default is signature.empty or positional[3].name in _SEASON_NAMES)
    try:
        signature.bind(*range(3 + takes))
    except TypeError:
        raise TypeError(
            f"step must take (state, action, noise) or (state, action, noise, season), not {signature}."
        ) from None
    return takes


class Stepper:
    def __init__(self, step: Callable[..., Any], codec: StateCodec) -> None:
        if not callable(step):
            raise TypeError(f"step must be a function of (state, action, noise), got {step!r}.")
        self.step, self.codec, self.takes_season = step, codec, takes_season(step)
        self._compiled: dict[str, Any] = {}  # by source; None where Numba has failed
        self._calls = 0  # in Python

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_compiled": {}, "_calls": 0}

    def once(self, state: Any, action: Label, noise: Label, season: int) -> tuple[Any, list[float], float]:
        """The next state, as it is and encoded, and the cost."""
        try:
            result = self.step(self.codec.given(state), action, noise, *[season] * self.takes_season)
        except Exception as error:
            raise self._fault(state, action, noise, season, f"raised {type(error).__name__}: {error}") from error
        try:
            following, cost = result
            if isinstance(cost, str) or not float(cost) > -math.inf:
                raise ValueError(f"the cost is {cost!r}")
            return following, self.codec.encode(following), float(cost)
        except (TypeError, ValueError) as error:
            raise self._fault(
                state, action, noise, season, f"returned {result!r}, not (next state, cost): {error}"
            ) from None

    def _fault(self, state: Any, action: Label, noise: Label, season: int, what: str) -> ValueError:
        when = f", season {season}" if self.takes_season else ""
        return ValueError(f"For state {state!r}, action {action!r}, noise {noise!r}{when}, step {what}.")

    def many(self, states: Floats, actions: list[Label], noise: Distributions, batch: Batch, to_come: int) -> Floats:
        """A row for each call: the encoded next state, then the cost. `to_come` estimates the calls that remain."""
        ends = np.cumsum(np.diff(noise.first)[batch.noise])
        out = np.empty((ends[-1], self.codec.size + 1))

        def call(pair: int, k: int) -> list[float]:
            state = self.codec.label(states[batch.state[pair]].tolist())
            _, code, cost = self.once(state, actions[batch.action[pair]], noise.values[k], int(batch.season[pair]))
            return [*code, cost]

        if self._calls + to_come > _WORTH_COMPILING and (source := self._source(states, actions, noise)):
            for is_fresh in (source not in self._compiled, True):  # Numba freezes globals, which may have changed
                if is_fresh:
                    self._compiled[source] = self._compile(source)
                if self._compiled[source] is None:
                    break
                if _ran(self._compiled[source], states, actions, noise, batch, out):
                    rows = np.linspace(0, len(out) - 1, _SPOT_CHECKS).astype(int)
                    pairs = np.searchsorted(ends, rows, "right")
                    offsets = noise.first[batch.noise[pairs] + 1] - (ends[pairs] - rows)
                    if np.allclose(out[rows], list(map(call, pairs, offsets)), rtol=1e-9, atol=0):
                        return out
                if is_fresh:
                    self._compiled[source] = None
                    break
        if self._calls < _SLOW <= self._calls + to_come:
            self._calls = _SLOW
            warn(
                "Numba cannot compile step, so it runs in Python, which is much slower. "
                "Use only numbers, tuples and math."
            )
        self._calls += len(out)
        out[:] = [call(pair, k) for pair, n in enumerate(batch.noise.tolist()) for k in range(*noise.first[n : n + 2])]
        return out

    def _source(self, states: Floats, actions: list[Label], noise: Distributions) -> str | None:
        """The loop for these types: whole numbers arrive as integers, as they do in Python."""
        tables = _table(actions), _table(noise.values)
        if not all(self.codec.is_number) or tables[0] is None or tables[1] is None:
            return None
        state = _argument("s[{}]", states, self.codec.is_tuple)
        targets = [f"following[{i}]" for i in range(self.codec.size)] if self.codec.is_tuple else ["following"]
        return _LOOP.format(
            state=f"State{state}" if self.codec.named else state,
            action=_argument("a[{}]", tables[0], isinstance(actions[0], tuple)),
            noise=_argument("noise[k, {}]", tables[1], isinstance(noise.values[0], tuple)),
            season=", pair_season[pair]" * self.takes_season,
            store="; ".join(f"out[row, {i}] = {target}" for i, target in enumerate(targets)),
        )

    def _compile(self, source: str) -> Any:
        function = getattr(self.step, "py_func", self.step)
        if not inspect.isfunction(function) or numba.config.DISABLE_JIT:
            return None
        names = {"step": numba.njit(boundscheck=True)(function), "State": self.codec.named}
        exec(source, names)  # the loop above: nothing of the user's is in the text
        return numba.njit(nogil=True)(names["run"])


def _ran(loop: Any, states: Floats, actions: list[Label], noise: Distributions, batch: Batch, out: Floats) -> bool:
    """False after any fault. Python then runs the batch again, and can say what went wrong."""
    try:
        with warnings.catch_warnings(action="ignore"):
            loop(states, _table(actions), _table(noise.values), *batch, noise.first, out)
    except Exception:
        return False
    return bool(out.min() >= -LARGEST and (out.max() <= LARGEST or out[:, :-1].max() <= LARGEST))


def _table(labels: list[Label]) -> Floats | None:
    try:
        table = np.array(labels)
    except ValueError:
        return None
    return table.astype(float).reshape(len(labels), -1) if table.dtype.kind in "biuf" and table.ndim <= 2 else None


def _argument(form: str, table: Floats, is_tuple: bool) -> str:
    whole = (table == np.floor(table)).all(axis=0)
    parts = [f"int({form.format(i)})" if is_whole else form.format(i) for i, is_whole in enumerate(whole)]
    return f"({', '.join(parts)},)" if is_tuple else parts[0]


def action_list(actions: Any) -> list[Label]:
    if isinstance(actions, str) or not hasattr(actions, "__iter__"):
        raise TypeError(f"actions must be a list, or a function of the state that returns one; got {actions!r}.")
    return list(dict.fromkeys(map(plain, actions)))
