"""Makes all the calls of a step that one model takes: compiled where that pays and is safe, and else in Python."""

import logging
import pickle
import random
import time
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from risk_agents._checks import warn
from risk_agents._limits import MOST_STEP_CALLS
from risk_agents._types import Floats, Ints, Label
from risk_agents.applications.systems.noise import Distributions
from risk_agents.applications.systems.stepping import Batch, Step, Stepper

if TYPE_CHECKING:
    from risk_agents.applications.systems.compiling import CompiledStep

_WORTH_COMPILING = 100_000  # calls
_SLOW = 3_000_000  # calls in Python that are worth a warning
_SAMPLE = 100  # of a compiled batch's calls, to check in Python
_REPEATS, _REPEATS_IF_DRAWING = 500, 50_000  # calls that are made twice, to find a step that draws random numbers
_QUIET_SECONDS = 10  # between reports of progress
_NOT_REPEATABLE = (
    "gives different results for the same arguments. It must not draw random numbers, or keep a memory of its own: "
    "put all chance in the noise, such as {(demand, arrives): probability}"
)

_Call = tuple[Label, Label, Label, int]  # state, action, noise, season


class Miscompiled(Exception):
    """The compiled step has given another result than Python. The message says where."""


def warn_of_running_in_python(reason: str) -> None:
    warn(f"step runs in Python, which is much slower. {reason}")


class BatchStepper:
    """Runs the batches of one model, and checks that the step is deterministic and compiles faithfully."""

    def __init__(self, stepper: Stepper, may_compile: bool) -> None:
        self._stepper, self._generators = stepper, _generators_of(stepper.step)
        self._may_compile, self.has_compiled = may_compile, False
        self._rng = np.random.default_rng(0)
        self._checked_actions = np.zeros(0, int)  # those that some sample has covered
        self._done, self._has_warned, self._last_report = 0, False, time.monotonic()

    def run(self, states: Floats, actions: list[Label], noise: Distributions, batch: Batch, to_come: int) -> Floats:
        """A row for each call: the encoded next state, then the cost. `to_come` estimates the calls that remain."""
        total = self._done + to_come
        if total > MOST_STEP_CALLS:
            raise ValueError(
                f"This model would take about {total:,} calls of step, one for each state, action and value of the "
                f"noise: the limit is {MOST_STEP_CALLS:,}. Use a coarser grid, fewer actions, or round the noise."
            )
        self._report_progress(total)
        self._done += batch.calls(noise)
        if self._may_compile and self._stepper.calls + to_come > _WORTH_COMPILING:
            results = self.compiled(states, actions, noise, batch, _SAMPLE)
            if not isinstance(results, str):
                return results
            if self._done + to_come > _SLOW and not self._has_warned:
                self._has_warned = True
                warn_of_running_in_python(f"It is not compiled, since {results}. Numbers, tuples and math compile.")
        return self._in_python(states, actions, noise, batch)

    def compiled(
        self, states: Floats, actions: list[Label], noise: Distributions, batch: Batch, sample_size: int
    ) -> Floats | str:
        """As `run`, in compiled code; or the reason why the step cannot be compiled.

        Raises:
            Miscompiled: Python gives another result for one of a sample of the calls.
        """
        from risk_agents.applications.systems.compiling import Unsafe

        try:
            results = self._compiled_step.run(states, actions, noise, batch)
        except Unsafe as reason:
            return str(reason)
        self.has_compiled = True

        first_call = np.append(0, batch.sizes(noise).cumsum())  # by pair
        rows = self._sample(batch, first_call, sample_size)
        pairs = first_call.searchsorted(rows, "right") - 1
        values = noise.first[batch.noise[pairs]] + rows - first_call[pairs]
        columns = states[batch.state[pairs]], batch.action[pairs], values, batch.season[pairs]
        calls = [
            (self._stepper.codec.label(state), actions[action], noise.values[value], season)
            for state, action, value, season in zip(*(column.tolist() for column in columns), strict=True)
        ]
        self._compare_with_python(calls, results[rows])
        return results

    @cached_property
    def _compiled_step(self) -> "CompiledStep":
        from risk_agents.applications.systems.compiling import CompiledStep  # which loads Numba's compiler

        return CompiledStep(self._stepper)

    def _compare_with_python(self, calls: list[_Call], compiled: Floats) -> None:
        in_python = np.array([self._result(call) for call in calls])
        differs = ~np.isclose(compiled, in_python, rtol=1e-9, atol=1e-12).all(axis=1)
        if differs.any():
            i, label = int(differs.argmax()), self._stepper.codec.label
            right, wrong = ((label(row[:-1]), row[-1]) for row in (in_python[i].tolist(), compiled[i].tolist()))
            raise Miscompiled(self._stepper.error(*calls[i], f"gives {right} in Python, but {wrong} when compiled"))

    def _sample(self, batch: Batch, first: Ints, size: int) -> Ints:
        """The calls to check: the first, the last, `size` at random, and one for each action not yet checked."""
        if first[-1] <= size:
            return np.arange(first[-1])
        new = self._rng.permutation(np.flatnonzero(~np.isin(batch.action, self._checked_actions)))
        actions, places = np.unique(batch.action[new], return_index=True)
        self._checked_actions, pairs = np.append(self._checked_actions, actions), new[places]
        of_actions = self._rng.integers(first[pairs], first[pairs + 1])
        return np.concatenate([[0, first[-1] - 1], self._rng.integers(first[-1], size=size), of_actions])

    def _report_progress(self, total: int) -> None:
        if time.monotonic() - self._last_report > _QUIET_SECONDS:
            self._last_report = time.monotonic()
            message = f"risk-agents: building the model; {self._done:,} of about {total:,} calls of step are done."
            logging.getLogger("risk_agents").warning(message)

    def _in_python(self, states: Floats, actions: list[Label], noise: Distributions, batch: Batch) -> Floats:
        """As `run`, in Python. Some calls are repeated, and must give the same result."""
        labels = list(map(self._stepper.codec.label, states.tolist()))
        calls: list[_Call] = [
            (labels[state], actions[action], value, season)
            for state, action, season, which in zip(*(each.tolist() for each in batch), strict=True)
            for value in noise.values[noise.first[which] : noise.first[which + 1]]
        ]
        before = self._generator_states()
        results = [self._result(call) for call in calls]
        # A generator that moved is no proof, since another thread may have drawn. A rare draw takes many tries to find.
        repeats = min(len(calls), _REPEATS) if self._generator_states() == before else _REPEATS_IF_DRAWING
        for row in np.linspace(0, len(calls), repeats, endpoint=False).astype(int).tolist():
            if self._result(calls[row]) != results[row]:
                state, action, value, season = calls[row]
                raise self._stepper.error(state, action, value, season, _NOT_REPEATABLE)
        return np.array(results)

    def _result(self, call: _Call) -> list[float]:
        _, following, cost = self._stepper.once(*call)
        return [*following, cost]

    def _generator_states(self) -> bytes:
        return pickle.dumps([random.getstate(), np.random.get_state(), self._generators])  # noqa: NPY002


def _generators_of(step: Step) -> list[object]:
    """The random generators among the step's globals, defaults and closure."""
    values = [*getattr(step, "__globals__", {}).values(), *(getattr(step, "__defaults__", None) or ())]
    for cell in getattr(step, "__closure__", None) or ():
        with suppress(ValueError):  # an empty cell
            values.append(cell.cell_contents)
    return [value for value in values if type(value) in (np.random.Generator, np.random.RandomState, random.Random)]
