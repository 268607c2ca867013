"""The model's sparse storage, and the checks that every way of building one goes through.

A pair is an allowed (state, action), and a row is one outcome of a pair: a next state, a probability and a cost.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from risk_agents._limits import require_model_fits
from risk_agents._types import Bools, Floats, Ints
from risk_agents.labels.labels import Labels, named
from risk_agents.risk.probabilities import as_probabilities, sums_to_one

_PAIRS_AT_ONCE = 50_000
FORBIDDING = 1e300  # a cost from here up counts as infinite, since sums of such costs overflow


class Outcomes(NamedTuple):
    """Allowed (state, action) pairs in order, each with a run of rows. Kernels read this directly."""

    first_pair: Ints  # by state, and one past the end
    state: Ints  # by pair
    action: Ints  # by pair
    first_row: Ints  # by pair, and one past the end
    next_state: Ints  # by row
    prob: Floats  # by row
    pair_cost: Floats  # by pair; zeros if row_cost is used
    row_cost: Floats  # by row; empty if no cost depends on the outcome

    def pair_of_rows(self) -> Ints:
        """The pair of each row."""
        return np.repeat(np.arange(len(self.state), dtype=np.int32), np.diff(self.first_row))

    def costs(self) -> Floats:
        """The cost of each row."""
        return self.row_cost if self.row_cost.size else np.repeat(self.pair_cost, np.diff(self.first_row))

    def of_pair(self, state: int, action: int) -> tuple[Ints, Floats, Floats]:
        """The next states, probabilities and costs of an allowed pair."""
        first = self.first_pair[state]
        pair = first + np.searchsorted(self.action[first : self.first_pair[state + 1]], action)
        rows = slice(self.first_row[pair], self.first_row[pair + 1])
        costs = self.row_cost[rows] if self.row_cost.size else np.full(rows.stop - rows.start, self.pair_cost[pair])
        return self.next_state[rows], self.prob[rows], costs

    def cost_range(self) -> tuple[float, float]:
        costs = self.row_cost if self.row_cost.size else self.pair_cost
        return float(costs.min()), float(costs.max())

    def cost_sizes(self) -> Floats:
        """The largest absolute cost of each pair."""
        if not self.row_cost.size:
            return np.abs(self.pair_cost)
        return np.maximum.reduceat(np.abs(self.row_cost), self.first_row[:-1])

    def reordered(self, order: Ints) -> "Outcomes":
        """The same model, with state `order[i]` as state i."""
        pairs, n_pairs = _runs(self.first_pair, order)
        first_row = np.concatenate([[0], np.cumsum(np.diff(self.first_row)[pairs])])
        position = np.argsort(order).astype(np.int32)
        next_state = np.empty_like(self.next_state)
        prob, row_cost = np.empty_like(self.prob), np.empty_like(self.row_cost)
        for start in range(0, len(pairs), _PAIRS_AT_ONCE):  # an index of all rows would be larger than the model
            rows, _ = _runs(self.first_row, pairs[start : start + _PAIRS_AT_ONCE])
            span = slice(first_row[start], first_row[start] + len(rows))
            next_state[span] = position[self.next_state[rows]]
            prob[span] = self.prob[rows]
            if self.row_cost.size:
                row_cost[span] = self.row_cost[rows]
        first_pair = np.concatenate([[0], np.cumsum(n_pairs)]).astype(np.int32)
        state, action = position[self.state[pairs]], self.action[pairs]
        return Outcomes(first_pair, state, action, first_row, next_state, prob, self.pair_cost[pairs], row_cost)

    def only(self, pairs: Bools) -> "Outcomes":
        """The model with only these pairs. Every state must keep one."""
        kept = np.flatnonzero(pairs)
        rows, sizes = _runs(self.first_row, kept)
        return Outcomes(
            first_pair=np.append(0, np.cumsum(pairs))[self.first_pair].astype(np.int32),
            state=self.state[kept],
            action=self.action[kept],
            first_row=np.append(0, np.cumsum(sizes)),
            next_state=self.next_state[rows],
            prob=self.prob[rows],
            pair_cost=self.pair_cost[kept],
            row_cost=self.row_cost[rows] if self.row_cost.size else self.row_cost,
        )

    def least_pairs(self, by_pair: Floats) -> Ints:
        """For each state, the first of its pairs with the least entry."""
        least = np.flatnonzero(by_pair == np.minimum.reduceat(by_pair, self.first_pair[:-1])[self.state])
        return least[run_starts(self.state[least])]

    def with_probs(self, weights: Floats) -> "Outcomes":
        """The same rows, with probabilities in proportion to `weights`."""
        totals = np.add.reduceat(weights, self.first_row[:-1])
        return self._replace(prob=weights / np.repeat(totals, np.diff(self.first_row)))

    def with_penalties(self, penalties: Floats) -> "Outcomes":
        """The model with each pair's penalty added to its costs."""
        if not self.row_cost.size:
            return self._replace(pair_cost=self.pair_cost + penalties)
        return self._replace(row_cost=self.row_cost + np.repeat(penalties, np.diff(self.first_row)))

    def td_errors(self, values: Floats) -> Floats:
        """For each row, cost + values(next state), less the mean of that over its pair."""
        firsts, sizes, costs = self.first_row[:-1], np.diff(self.first_row), self.costs()
        # Each pair's first cost is taken off first, so that a huge constant cost does not round the values away.
        outcomes = costs - np.repeat(costs[firsts], sizes) + values[self.next_state]
        return np.asarray(outcomes - np.repeat(np.add.reduceat(self.prob * outcomes, firsts), sizes))

    def with_expected_costs(self) -> "Outcomes":
        """The model in which every outcome of a pair has that pair's mean cost."""
        if not self.row_cost.size:
            return self
        expected = np.add.reduceat(self.prob * self.row_cost, self.first_row[:-1])
        return self._replace(pair_cost=expected, row_cost=np.empty(0))


class Rows(NamedTuple):
    """Unchecked outcomes in any order, with states and actions as positions."""

    state: Ints
    action: Ints
    next_state: Ints
    prob: Floats
    cost: Floats

    @classmethod
    def concatenate(cls, parts: Sequence["Rows"]) -> "Rows":
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))

    def take(self, which: Ints | Bools) -> "Rows":
        return Rows(*(column[which] for column in self))  # type: ignore[arg-type]


def _runs(first: Ints, which: Ints) -> tuple[Ints, Ints]:
    """The indices from `first[i]` up to `first[i + 1]` for each i of `which`, end to end, and each run's length."""
    sizes = first[which + 1] - first[which]
    return np.repeat(first[which + 1] - np.cumsum(sizes), sizes) + np.arange(sizes.sum()), sizes


def run_starts(*keys: Ints | Floats) -> Ints:
    """The indices at which any of the sorted key columns changes, and 0."""
    changes = np.logical_or.reduce([key[1:] != key[:-1] for key in keys])
    return np.flatnonzero(np.concatenate([[len(keys[0]) > 0], changes]))


def build_outcomes(states: Labels, actions: Labels, rows: Rows, locate: Callable[[int], str] | None = None) -> Outcomes:
    """Check, sort and renormalise. An infinite cost forbids its pair. `locate` says where in a file a row stands."""
    if not len(rows.state):
        raise ValueError("A model needs at least one outcome.")
    require_model_fits(len(states), len(actions), len(rows.state))
    rows = rows._replace(prob=as_probabilities("probs", rows.prob))

    def fault(row: int, problem: str) -> ValueError:
        pair = f"state {states[rows.state[row]]!r}, action {actions[rows.action[row]]!r}"
        return ValueError(f"{locate(row)}: {pair} {problem}." if locate else f"The pair of {pair} {problem}.")

    is_valid = (rows.prob >= 0) & (rows.prob < np.inf)
    if not is_valid.all():
        row = int(is_valid.argmin())
        raise fault(row, f"has the probability {rows.prob[row]}; it cannot be negative, NaN or infinite")
    is_valid = rows.cost > -np.inf
    if not is_valid.all():
        row = int(is_valid.argmin())
        raise fault(row, f"has the cost {rows.cost[row]}; a cost is finite, or +inf to forbid the action")

    key = rows.state.astype(np.int64) * len(actions) + rows.action
    if rows.cost.max() >= FORBIDDING:
        kept = np.flatnonzero(~_forbidden_rows(states, rows, key, locate))
        allowed = rows.take(kept)
        allowed.cost[allowed.cost >= FORBIDDING] = 0.0  # the infinite costs that remain have probability 0
        return build_outcomes(states, actions, allowed, locate and (lambda row: locate(kept[row])))

    order = None if (key[1:] >= key[:-1]).all() else np.argsort(key, kind="stable")
    ordered = rows if order is None else rows.take(order)
    starts = run_starts(ordered.state, ordered.action)
    totals = np.add.reduceat(ordered.prob, starts)
    sizes = np.add.reduceat(ordered.prob > 0, starts, dtype=np.int64)
    is_valid = sums_to_one(totals, sizes)
    if not is_valid.all():
        pair = int(is_valid.argmin())
        row = int(starts[pair] if order is None else order[starts[pair]])
        raise fault(row, f"has probabilities that sum to {totals[pair]:.6g}, not 1")

    state, action = ordered.state[starts].astype(np.int32), ordered.action[starts].astype(np.int32)
    if sizes.sum() < len(key):
        ordered = ordered.take(ordered.prob > 0)
    _require_actions(states, state, ordered.next_state)
    first_pair = np.searchsorted(state, np.arange(len(states) + 1)).astype(np.int32)
    first_row = np.concatenate([[0], np.cumsum(sizes)])
    pair_cost, row_cost = ordered.cost[first_row[:-1]].astype(float), np.empty(0)
    if (np.repeat(pair_cost, sizes) != ordered.cost).any():
        pair_cost, row_cost = np.zeros(len(state)), ordered.cost.astype(float)
    prob = ordered.prob / np.repeat(totals, sizes)
    next_state = ordered.next_state.astype(np.int32)
    return Outcomes(first_pair, state, action, first_row, next_state, prob, pair_cost, row_cost)


def _forbidden_rows(states: Labels, rows: Rows, key: Ints, locate: Callable[[int], str] | None) -> Bools:
    """Which rows belong to a pair that can cost infinitely much. It raises if that leaves a state no action."""
    infinite = rows.cost >= FORBIDDING
    possible = np.isin(key, key[rows.prob > 0])  # a forbidden pair's probabilities are often all zero
    forbidden = np.isin(key, key[infinite & ((rows.prob > 0) | ~possible)])
    stuck = infinite & ~np.isin(rows.state, rows.state[~forbidden])
    if stuck.any():
        row = int(stuck.argmax())
        where = f"{locate(row)}, column 'cost'" if locate else "The model"
        raise ValueError(
            f"{where}: expected a finite cost for some action of state {states[rows.state[row]]!r}. An infinite "
            "cost forbids an action, and every state needs one that is allowed."
        )
    return forbidden


def _require_actions(states: Labels, pair_state: Ints, next_state: Ints) -> None:
    stuck = np.flatnonzero(np.bincount(pair_state, minlength=len(states)) == 0)
    if stuck.size:
        reached = " is a next state but" if np.isin(stuck, next_state).all() else ""
        raise ValueError(
            f"The model's {named('state', states.take(stuck))}{reached} has no action with outcomes. "
            "Every state needs one: let it stay put, or lead back to a start. In a file, a state named (end) that "
            "stays put at no cost ends the episode."
        )
