"""Making all the calls of a step that one model takes: compiled where that pays and is safe, and else in Python."""

import logging
import pickle
import random
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from risk_agents._checks import warn
from risk_agents._limits import MOST_STEP_CALLS
from risk_agents._types import Floats, Ints, Label
from risk_agents.applications.systems.batch import Batch
from risk_agents.applications.systems.noise import Distributions
from risk_agents.applications.systems.stepping import Stepper

_WORTH_COMPILING = 100_000  # calls
_SAMPLE = 100  # of a batch's calls
_SLOW = 3_000_000
_REPEATS, _REPEATS_IF_DRAWING = 500, 50_000
_QUIET_SECONDS = 10
_NOT_REPEATABLE = (
    "gives different results for the same arguments. It must not draw random numbers, or keep a memory of its own: "
    "put all chance in the noise, such as {(demand, arrives): probability}"
)


class Miscompiled(Exception):
    """The compiled step has given another result than Python. The message says where."""


class BatchStepper:
    def __init__(self, stepper: Stepper, may_compile: bool) -> None:
        self._may_compile, self.has_compiled = may_compile, False
        self._rng, self._judged = np.random.default_rng(0), np.zeros(0, int)  # the actions that a sample has covered
        self._stepper, self._generators = stepper, _generators_of(stepper.step)
        self._done, self._has_warned, self._last_word = 0, False, time.monotonic()
        self._snapshots: list[Any] = []

    def run(self, states: Floats, actions: list[Label], noise: Distributions, batch: Batch, to_come: int) -> Floats:
        """A row for each call: the encoded next state, then the cost. `to_come` estimates the calls that remain."""
        self._show_progress(self._done + to_come)
        self._done += batch.calls(noise)
        if self._may_compile and self._stepper.calls + to_come > _WORTH_COMPILING:
            results = self.compiled(states, actions, noise, batch, _SAMPLE)
            if not isinstance(results, str):
                return results
            if self._done + to_come > _SLOW and not self._has_warned:
                self._has_warned = True
                warn(f"step runs in Python, which is much slower, since {results}. Numbers, tuples and math compile.")
        return self._in_python(states, actions, noise, batch)

    def compiled(
        self, states: Floats, actions: list[Label], noise: Distributions, batch: Batch, sample: int
    ) -> Floats | str:
        """As `run`, or why that cannot be. Python judges a `sample` of the calls, and raises `Miscompiled`."""
        from risk_agents.applications.systems.compiling.loop import run_compiled
        from risk_agents.applications.systems.compiling.pipeline import Unsafe

        try:
            results = run_compiled(self._stepper, self._snapshots, states, actions, noise, batch)
        except Unsafe as reason:
            return str(reason)
        self.has_compiled, first = True, np.append(0, batch.sizes(noise).cumsum())
        rows = self._sample(batch, first, sample)
        pairs, codec = first.searchsorted(rows, "right") - 1, self._stepper.codec
        values = noise.first[batch.noise[pairs]] + rows - first[pairs]
        columns = (
            each.tolist() for each in (states[batch.state[pairs]], batch.action[pairs], values, batch.season[pairs])
        )
        calls: list[tuple[Any, Label, Any, int]] = [
            (codec.label(x), actions[a], noise.values[k], season) for x, a, k, season in zip(*columns, strict=True)
        ]
        true = np.array([self._result(call) for call in calls])
        for i in np.flatnonzero(~np.isclose(results[rows], true, rtol=1e-9, atol=1e-12).all(axis=1))[:1]:
            ours, theirs = ((codec.label(row[:-1]), row[-1]) for row in (results[rows[i]].tolist(), true[i].tolist()))
            state, action, value, season = calls[i]
            difference = f"gives {theirs} in Python, but {ours} when compiled"
            raise Miscompiled(self._stepper.fault(state, action, value, season, difference))
        return results

    def _sample(self, batch: Batch, first: Ints, size: int) -> Ints:
        """Of the calls: the first, the last, some at random, and one for each action that is new."""
        if first[-1] <= size:
            return np.arange(first[-1])
        new = self._rng.permutation(np.flatnonzero(~np.isin(batch.action, self._judged)))
        actions, places = np.unique(batch.action[new], return_index=True)
        self._judged, pairs = np.append(self._judged, actions), new[places]
        of_actions = self._rng.integers(first[pairs], first[pairs + 1])
        return np.concatenate([[0, first[-1] - 1], self._rng.integers(first[-1], size=size), of_actions])

    def _show_progress(self, total: int) -> None:
        if total > MOST_STEP_CALLS:
            raise ValueError(
                f"This model would take about {total:,} calls of step, one for each state, action and value of the "
                f"noise: the limit is {MOST_STEP_CALLS:,}. Use a coarser grid, fewer actions, or round the noise."
            )
        if time.monotonic() - self._last_word > _QUIET_SECONDS:
            self._last_word = time.monotonic()
            message = f"risk-agents: building the model; {self._done:,} of about {total:,} calls of step are done."
            logging.getLogger("risk_agents").warning(message)

    def _in_python(self, states: Floats, actions: list[Label], noise: Distributions, batch: Batch) -> Floats:
        labels = list(map(self._stepper.codec.label, states.tolist()))
        calls: list[tuple[Any, Label, Any, int]] = [
            (labels[state], actions[action], value, season)
            for state, action, season, which in zip(*(each.tolist() for each in batch), strict=True)
            for value in noise.values[noise.first[which] : noise.first[which + 1]]
        ]
        before = self._generator_states()
        results = [self._result(call) for call in calls]
        # Another thread may have drawn, so only a different result is proof. A rare one takes many tries.
        repeats = min(len(calls), _REPEATS) if self._generator_states() == before else _REPEATS_IF_DRAWING
        for row in np.linspace(0, len(calls), repeats, endpoint=False).astype(int).tolist():
            if self._result(calls[row]) != results[row]:
                state, action, value, season = calls[row]
                raise self._stepper.fault(state, action, value, season, _NOT_REPEATABLE)
        return np.array(results)

    def _result(self, call: tuple[Any, Label, Any, int]) -> list[float]:
        _, following, cost = self._stepper.once(*call)
        return [*following, cost]

    def _generator_states(self) -> bytes:
        return pickle.dumps([random.getstate(), np.random.get_state(), self._generators])  # noqa: NPY002


def _generators_of(step: Callable[..., Any]) -> list[Any]:
    values = [*getattr(step, "__globals__", {}).values(), *(getattr(step, "__defaults__", None) or ())]
    for cell in getattr(step, "__closure__", None) or ():
        with suppress(ValueError):  # an empty cell
            values.append(cell.cell_contents)
    return [value for value in values if type(value) in (np.random.Generator, np.random.RandomState, random.Random)]
