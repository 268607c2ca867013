"""Builds the model of a system from every state that its start or its grid leads to, batch by batch."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from risk_agents._limits import MOST_SYSTEM_STATES, require_model_fits
from risk_agents._types import Floats, Ints, Label
from risk_agents.applications.systems.batch_stepping import BatchStepper
from risk_agents.applications.systems.noise import Distributions, FunctionNoise, Noise
from risk_agents.applications.systems.state_index import Merged, StateIndex, merge
from risk_agents.applications.systems.state_map import Levels, StateMap, state_labels
from risk_agents.applications.systems.stepping import Batch, Stepper
from risk_agents.labels.labels import Labels
from risk_agents.labels.values import sort_key
from risk_agents.mdp.model import MDP, outcomes_of
from risk_agents.mdp.outcomes import Outcomes

_MOST_STEPS_AWAY = 20_000
_CALLS_PER_BATCH = 100_000
_POLICY_STATES, _POLICY_CALLS = 1000, 4000  # the most that `check_compiled_calls` checks


@dataclass(frozen=True, eq=False)
class SystemModel:
    """A system's model, with its states in the order in which they were found."""

    state_map: StateMap
    mdp: MDP
    is_rounded: bool  # whether any step ends between the points of a grid
    undone: float  # the share of all moves that rounding undoes

    def sorted(self) -> tuple[StateMap, MDP]:
        """The state map and the model, with the states in the order of their labels."""
        labels = Labels.sorted(self.mdp.states)
        order = self.mdp.states.find_all(labels)
        rows, mask = self.state_map.rows[order], self.state_map.mask[order]
        state_map = replace(self.state_map, rows=rows, states=labels, mask=mask)
        return state_map, MDP(labels, self.mdp.actions, outcomes_of(self.mdp).reordered(order))


class ModelBuilder:
    """Builds one model by breadth-first search.

    With `by_cost=False`, each pair keeps only its mean cost. That is all that the mean needs, and far smaller.
    """

    def __init__(
        self,
        stepper: Stepper,
        actions: list[Label] | Callable[[Label], list[Label]],
        noise: Noise,
        by_cost: bool,
        may_compile: bool,
    ) -> None:
        self._stepper, self._codec = stepper, stepper.codec
        self._actions = actions if callable(actions) else sorted(actions, key=sort_key)
        self._noise, self._by_cost = noise, by_cost
        self._batches, self._levels = BatchStepper(stepper, may_compile), Levels(stepper.codec.gridless)
        self._function = noise.function and FunctionNoise(noise.function, stepper.codec)
        self._action_numbers: dict[Label, int] = {}
        self._columns: dict[str, NDArray[Any]] = {}  # of the outcomes so far

    def build(self, start: Any) -> SystemModel:
        """Step every state in the order found, and number the states that it leads to, until there are no new ones."""
        self._require_bounded(start)
        first_states = self._first_states(start)
        index = StateIndex.of(first_states, len(first_states))
        done, batch_size = 0, 1  # in states
        depth, end_of_depth = 0, len(first_states)
        rounding = np.zeros(3)
        while done < (found := int(index.size[0])):
            if done >= end_of_depth:
                depth, end_of_depth = depth + 1, found
            if found > MOST_SYSTEM_STATES or depth > _MOST_STEPS_AWAY:
                raise _unbounded_error()

            stop = min(done + batch_size, found)
            batch, noise = self._pairs(index.rows[done:stop])
            calls = batch.calls(noise)
            states = np.ascontiguousarray(index.rows[done:stop, :-1])
            to_come = calls * (found - done) // (stop - done)
            steps = self._batches.run(states, list(self._action_numbers), noise, batch, to_come)
            self._levels.snap(steps)

            if found + calls > len(index.rows):
                index = StateIndex.of(index.rows[:found], found + calls)
            rounding += self._merge(index, batch._replace(state=batch.state + done), noise, steps)
            require_model_fits(found, len(self._action_numbers), len(self._columns["prob"]))
            done, batch_size = stop, max(_CALLS_PER_BATCH * (stop - done) // calls, 1)
        moved, undone, rounded = rounding
        return self._model(index.rows[:done].copy(), bool(rounded), float(undone / (moved or 1)))

    def check_compiled_calls(self, model: SystemModel, policy: Ints) -> None:
        """Check the compiled calls that this policy rests on in Python, or a sample if there are many.

        Raises `Miscompiled` if one differs.
        """
        if not self._batches.has_compiled:
            return
        states = np.random.default_rng(0).permutation(len(policy))[:_POLICY_STATES]
        rows = model.state_map.rows[states]
        batch, noise = self._pairs(rows)
        is_chosen = model.mdp.actions.find_all(self._action_numbers)[batch.action] == policy[states][batch.state]
        batch = Batch(*(column[is_chosen] for column in batch))
        self._batches.compiled(
            np.ascontiguousarray(rows[:, :-1]), list(self._action_numbers), noise, batch, _POLICY_CALLS
        )

    def _key(self, state: Any) -> tuple[float, ...]:
        """The state encoded, rounded to its grids and moved to its levels."""
        row = np.array([self._codec.key(state)])
        self._levels.snap(row)
        return tuple(row[0].tolist())

    def _first_states(self, start: Any) -> Floats:
        """The rows to search from: every grid point in every condition, with the other parts as in `start`."""
        key, grids = self._key(start), self._codec.grids
        axes = [[x] if grid is None else grid.points.tolist() for x, grid in zip(key, grids, strict=True)]
        axes.append(self._noise.conditions.all())
        size = math.prod(map(len, axes))
        if size > MOST_SYSTEM_STATES:
            raise ValueError(
                f"The grid, with seasons and regimes, has {size:,} states: the limit is {MOST_SYSTEM_STATES:,}."
            )
        return np.array(list(itertools.product(*axes)), float)

    def _allowed(self, state: Label) -> list[Label]:
        return sorted(self._actions(state), key=sort_key) if callable(self._actions) else self._actions

    def _pairs(self, rows: Floats) -> tuple[Batch, Distributions]:
        """The pairs of these states and their actions, with their distributions. The states are numbered from 0."""
        needs_labels = callable(self._actions) or self._noise.function
        states = [self._codec.label(row[:-1]) for row in rows.tolist()] if needs_labels else [None]
        allowed = list(map(self._allowed, states))
        numbers = [
            self._action_numbers.setdefault(action, len(self._action_numbers)) for each in allowed for action in each
        ]
        sizes = np.resize(list(map(len, allowed)), len(rows))
        state = np.repeat(np.arange(len(rows)), sizes)
        action, condition = np.resize(numbers, len(state)), rows[state, -1].astype(np.int64)
        if self._noise.by_condition is not None:
            season = condition // self._noise.conditions.regimes
            return Batch(state, action, season, condition), self._noise.by_condition
        assert self._function
        noise, which = self._function.of(states, allowed)
        return Batch(state, action, condition, which), noise

    def _merge(self, index: StateIndex, batch: Batch, noise: Distributions, steps: Floats) -> Floats:
        """Merge a batch's outcomes, and append them to the model's. Returns their `Merged.rounding`."""
        out, scratch = Merged.empty(len(batch.state), len(steps)), np.zeros(self._codec.size + 1)
        chances = noise.first, noise.probs, noise.next_condition
        size = merge(index, self._codec.points, batch, *chances, steps, self._by_cost, scratch, out)
        allowed = out.sizes > 0
        new: dict[str, NDArray[Any]] = {
            "state": batch.state[allowed].astype(np.int32),
            "action": batch.action[allowed].astype(np.int32),
            "sizes": out.sizes[allowed].astype(np.int32),
            "pair_cost": out.pair_cost[allowed],
            "next_state": out.next_state[:size],
            "prob": out.prob[:size],
            "cost": out.cost[: size if self._by_cost else 0],
        }
        for name, part in new.items():
            column = self._columns.setdefault(name, np.empty(0, part.dtype))
            column.resize(len(column) + len(part), refcheck=False)  # in place: a copy would double the peak memory
            column[len(column) - len(part) :] = part
        return out.rounding

    def _model(self, rows: Floats, is_rounded: bool, undone: float) -> SystemModel:
        columns, actions = self._columns, Labels.sorted(self._action_numbers)
        conditions = self._noise.conditions
        states = state_labels(self._codec, conditions, rows)
        first_pair = np.searchsorted(columns["state"], np.arange(len(rows) + 1)).astype(np.int32)
        if (stuck := np.diff(first_pair) == 0).any():
            raise ValueError(
                f"Every action has an infinite cost in state {states[stuck.argmax()]!r}, which can be reached."
            )
        first_row = np.concatenate([[0], np.cumsum(columns["sizes"], dtype=np.int64)])
        action = actions.find_all(self._action_numbers)[columns["action"]]
        costs = (np.zeros(len(action)), columns["cost"]) if self._by_cost else (columns["pair_cost"], np.empty(0))
        outcomes = Outcomes(
            first_pair, columns["state"], action, first_row, columns["next_state"], columns["prob"], *costs
        )
        mdp = MDP(states, actions, outcomes)
        state_map = StateMap(self._codec, conditions, rows, states, actions, mdp.mask)
        return SystemModel(state_map, mdp, is_rounded, undone)

    def _require_bounded(self, start: Any) -> None:
        """Raise if the first or last action and noise lead to ever new states. A full search would take far longer."""
        for which_action, which_value in itertools.product((0, -1), repeat=2):
            key, condition = self._key(start), self._noise.conditions.all()[0]
            seen: set[tuple[tuple[float, ...], int]] = set()
            while (key, condition) not in seen:
                seen.add((key, condition))
                if len(seen) > _MOST_STEPS_AWAY:
                    raise _unbounded_error()
                state = self._codec.label(key)
                action, noise = self._allowed(state)[which_action], self._noise.by_condition
                if noise is None:
                    assert self._function
                    values, following = self._function.of([state], [[action]])[0].values, [0]
                else:
                    span = slice(*noise.first[condition : condition + 2])
                    values, following = noise.values[span], noise.next_condition[span].tolist()
                season = condition // self._noise.conditions.regimes
                ends = values[which_value], values[~which_value]
                results = [self._stepper.once(state, action, value, season) for value in ends]
                if max(cost for _, _, cost in results) == math.inf or all(self._codec.grids):
                    break
                key, condition = self._key(results[0][0]), following[which_value]


def _unbounded_error() -> ValueError:
    return ValueError(
        f"The states grow without end, or past the limit of {MOST_SYSTEM_STATES:,} states and of "
        f"{_MOST_STEPS_AWAY:,} steps from the start. Bound the state in step, with min and max, or give a Grid for "
        "a quantity that is continuous."
    )
