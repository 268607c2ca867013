"""The risk-aware Bellman operator T, and its Jacobian.

Everything is held as an advantage, risk(cost + v(next) - v(state)), which stays small and exact when the
values themselves are huge. The least advantage of a state is (Tv - v)(state).

Throughout the planner, a policy is an array `share`: for each pair, the probability that its state takes its action.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numba
import numpy as np

from risk_agents._compile import inlined, kernel, prefetch, vectorised
from risk_agents._types import Floats, Ints
from risk_agents.mdp.model import MDP, cost_sizes_of, outcomes_of
from risk_agents.mdp.outcomes import Outcomes
from risk_agents.planning.chains import Chain
from risk_agents.risk.base import EPSILON, NO_WEIGHTS, Kernel, RiskMeasure, risk_of
from risk_agents.risk.user_functions import not_finite

_ROWS_PER_THREAD = 400_000
_LOOK_AHEAD = 12
_CACHED_STATES = 250_000  # beyond this, the values themselves no longer stay in the cache


class _Memory(NamedTuple):
    """What one sweep leaves for the next."""

    advantage: Floats  # by pair: exact where evaluated, else a lower bound
    hint: Floats  # by pair
    best: Ints  # by state: the pair with the least advantage


@inlined
def _prefetch_rows(model: Outcomes, pair: int) -> None:
    """Load a pair's rows into the cache. Skipped pairs leave gaps that the processor's own prefetching stops at."""
    low = model.first_row[pair]
    for row in range(low, min(model.first_row[pair + 1], low + 64) + 7, 8):
        prefetch(model.prob, row)
        prefetch(model.next_state, row)
        if len(model.row_cost):
            prefetch(model.row_cost, row)


@inlined
def _prefetch_values(model: Outcomes, v: Floats, pair: int) -> None:
    for row in range(model.first_row[pair], model.first_row[pair + 1]):
        prefetch(v, np.int64(model.next_state[np.uint64(row)]))


@vectorised
def _mean_change(model: Outcomes, v: Floats, own: float, low: np.uint64, high: np.uint64) -> float:
    """E[v(next)] - `own` over the rows from `low` to `high`. The mean needs no copy of the outcomes."""
    total = 0.0
    for row in range(low, high):
        total += model.prob[row] * (v[np.uint32(model.next_state[row])] - own)
    return total


@inlined
def _backup(
    model: Outcomes, measure: Kernel, memory: _Memory, v: Floats, rise: Floats, share: Floats, weights: Floats,
    scratch: tuple[Floats, Floats], state: int,
) -> float:  # fmt: skip
    """(Tv - v)(state).

    With `share`, T mixes the state's pairs in those shares; else it takes the least. Risk is monotone, so an
    advantage has risen by at least `rise[state]` since the last sweep, and a pair that still cannot win is
    skipped (action elimination). An empty `rise` skips none.
    """
    # The mean is the one measure without parameters.
    is_plain_mean = len(measure) == 0 and len(weights) == 0 and len(model.row_cost) == 0
    first = model.first_pair[state]
    incumbent = memory.best[state] if len(rise) else first  # going first, it lets the others be skipped
    own = v[state]
    least, mixed, best = math.inf, 0.0, np.int64(incumbent)
    for turn in range(first, model.first_pair[state + 1]):
        # The incumbent and the first pair trade places. Arithmetic, here and below, mispredicts no branch.
        pair = np.uint32(turn + (incumbent - first) * ((turn == first) - np.int64(turn == incumbent)))
        if len(share):
            if share[pair] == 0:
                continue
        elif len(rise):
            memory.advantage[pair] += rise[state]
            if memory.advantage[pair] > least:
                continue
        low, high = np.uint64(model.first_row[pair]), np.uint64(model.first_row[pair + np.uint32(1)])
        cost = model.pair_cost[pair]
        if is_plain_mean:
            advantage = cost + _mean_change(model, v, own, low, high)
        else:
            outcomes = scratch[0][: high - low]
            for row in range(low, high):
                outcomes[row - low] = (v[np.uint32(model.next_state[row])] - own) + cost
            if len(model.row_cost):
                for row in range(low, high):
                    outcomes[row - low] += model.row_cost[row]
            if high - low == 1 and len(weights) == 0:  # the risk of a sure cost
                advantage = outcomes[0]
            else:
                advantage, memory.hint[pair] = risk_of(
                    measure, outcomes, model.prob[low:high], weights[low:high], scratch[1], memory.hint[pair]
                )
        memory.advantage[pair] = advantage
        mixed += advantage * (share[pair] if len(share) else 0.0)  # carries any NaN
        best += (advantage < least) * (np.int64(pair) - best)
        least = min(least, advantage)
    memory.best[state] = best
    return mixed if len(share) else least + mixed


@kernel
def _sweep(
    model: Outcomes, measure: Kernel, memory: _Memory, v: Floats, rise: Floats, share: Floats, weights: Floats,
    scratch: tuple[Floats, Floats], residual: Floats, start: int, stop: int,
) -> None:  # fmt: skip
    """Fill `residual` with Tv - v for the states from `start` to `stop`."""
    for state in range(start, stop):
        if len(rise) and state + _LOOK_AHEAD < stop:
            _prefetch_rows(model, memory.best[state + _LOOK_AHEAD])
            if len(v) > _CACHED_STATES:
                _prefetch_values(model, v, memory.best[state + _LOOK_AHEAD // 4])
        residual[state] = _backup(model, measure, memory, v, rise, share, weights, scratch, state)


@kernel
def _sweep_in_place(
    model: Outcomes, measure: Kernel, memory: _Memory, v: Floats, share: Floats, scratch: tuple[Floats, Floats],
    states: Ints, first: Ints, gain: float, tol: float, most: int,
) -> None:  # fmt: skip
    """v <- Tv - gain on each group of `states` in turn, until it moves by `tol` or less, or `most` times."""
    for group in range(len(first) - 1):
        for _ in range(most):
            largest, loops = 0.0, first[group + 1] - first[group] > 1
            for i in range(first[group], first[group + 1]):
                state = int(np.int64(states[i]))
                change = _backup(model, measure, memory, v, v[:0], share, v[:0], scratch, state) - gain
                v[state] += change
                largest = max(largest, abs(change))
            if not loops:  # a lone state needs one backup, unless it can stay
                low, high = model.first_row[model.first_pair[state]], model.first_row[model.first_pair[state + 1]]
                for row in range(low, high):
                    loops |= model.next_state[row] == state
            if not loops or not largest > tol:
                break


class Bellman:
    """T for one model and measure: the optimal operator, or a policy's if `share` gives each pair's probability.

    With a `discount`, T applies to discount * v.
    """

    def __init__(self, mdp: MDP, risk: RiskMeasure, share: Floats | None = None, discount: float = 1.0) -> None:
        self.mdp, self.risk, self.share, self.discount = mdp, risk, share, discount
        self.model = model = outcomes_of(mdp)
        self.kernel = risk._kernel()
        self.n_states = len(mdp.states)

        # The largest cost of the pairs that decide Tv. A pair that cannot win adds no rounding, however much it costs.
        sizes = cost_sizes_of(mdp)
        self.cost_size = float(sizes.max() if share is None else sizes[share > 0].max())
        unavoidable = np.minimum.reduceat(sizes, model.first_pair[:-1]).max()
        self._has_outliers = share is None and self.cost_size / 100 > unavoidable

        self._memory = _Memory(np.zeros(len(model.state)), np.zeros(len(model.state)), model.first_pair[:-1].copy())
        self._last: Floats | None = None  # the values at which every advantage is exact or a lower bound
        self._longest = int(np.diff(model.first_row).max())

        # Each thread sweeps a range of states with about the same number of rows.
        threads = max(1, min(numba.config.NUMBA_NUM_THREADS, len(model.prob) // _ROWS_PER_THREAD))
        splits = np.searchsorted(model.first_row[model.first_pair], np.arange(threads) * len(model.prob) // threads)
        self._edges = [*splits.tolist(), self.n_states]

    def residual(self, v: Floats) -> Floats:
        """Tv - v."""
        if self.share is not None:
            return self.policy_residual(v, self.share)
        if not self.model.row_cost.size and not v.any():
            return self._residual_at_zero()
        rise = NO_WEIGHTS
        if self._last is not None:
            change = self.discount * (v - self._last)
            rise = (change.min() - self.rounding(v) - self.rounding(self._last)) - change
        self._last = v.copy()
        return self._run(v, rise, NO_WEIGHTS, NO_WEIGHTS)

    def policy_residual(self, v: Floats, share: Floats, weights: Floats = NO_WEIGHTS) -> Floats:
        """Tv - v under a policy. `weights`, by row, receives the policy's reweighted probabilities."""
        self._last = None
        return self._run(v, NO_WEIGHTS, share, weights)

    def advantages(self, v: Floats) -> Floats:
        """The exact advantage of every pair. The next sweep overwrites the array."""
        self._last = v.copy()
        self._run(v, NO_WEIGHTS, NO_WEIGHTS, NO_WEIGHTS)
        if self.discount == 1:
            return self._memory.advantage
        return self._memory.advantage - (1 - self.discount) * v[self.model.state]

    def reweighted(self, v: Floats) -> Floats:
        """Every pair's reweighted probabilities, by row."""
        weights = np.empty(len(self.model.prob))
        self._last = v.copy()
        self._run(v, NO_WEIGHTS, NO_WEIGHTS, weights)
        return weights

    def linearised(self, v: Floats) -> tuple[Floats, Floats]:
        """`advantages` and `reweighted` from one sweep. It is only for an operator without a discount."""
        weights = self.reweighted(v)
        return self._memory.advantage, weights

    def sweep_in_place(self, v: Floats, states: Ints, first: Ints, gain: float, tol: float, most: int) -> None:
        """Gauss-Seidel sweeps on `v`, over each group `states[first[i] : first[i + 1]]` in turn."""
        self._last = None
        share = NO_WEIGHTS if self.share is None else self.share
        _sweep_in_place(
            self.model, self.kernel, self._memory, v, share, self._scratch(), states, first, gain, tol, most
        )

    def _scratch(self) -> tuple[Floats, Floats]:
        # Padded, so that two threads never write to one cache line.
        return np.empty(self._longest + 32), np.empty(self.risk._scratch(self._longest) + 32)

    def current_share(self) -> Floats:
        """The fixed policy, or else the greedy one of the last sweep."""
        if self.share is not None:
            return self.share
        share = np.zeros(len(self.model.state))
        share[self._memory.best] = 1.0
        return share

    def chain(self, share: Floats, weights: Floats) -> Chain:
        """The policy's moves, with `weights` by row: T's Jacobian if they are reweighted."""
        return Chain.of(self.model, share if self.discount == 1 else self.discount * share, weights)

    def rounding(self, v: Floats) -> float:
        """How far rounding may move an entry of Tv - v."""
        return 2 * EPSILON * (float(v.max() - v.min()) + self.cost_size)

    def _update_cost_size(self) -> None:
        """Where some costs are far above the rest, count only those of the pairs that won or nearly won."""
        if not self._has_outliers:
            return
        sizes, advantage, best = cost_sizes_of(self.mdp), self._memory.advantage, self._memory.best
        self.cost_size = float(sizes[best].max())
        if self.model.row_cost.size:  # huge outcomes may cancel, and hide a winner in their rounding
            near = advantage - 2 * EPSILON * sizes < advantage[best][self.model.state]
            self.cost_size = float(sizes.max(where=near, initial=self.cost_size))

    def _residual_at_zero(self) -> Floats:
        """Tv - v at v = 0, where no cost depends on the outcome: the risk of a sure cost is that cost."""
        costs = self.model.pair_cost
        least = np.minimum.reduceat(costs, self.model.first_pair[:-1])
        cheapest = np.flatnonzero(costs == least[self.model.state])[::-1]
        self._memory.advantage[:] = costs
        self._memory.best[self.model.state[cheapest]] = cheapest  # reversed, so that the first of a tie is kept
        self._last = np.zeros(self.n_states)
        self._update_cost_size()
        return least

    def _run(self, v: Floats, rise: Floats, share: Floats, weights: Floats) -> Floats:
        """Sweep all states, and return Tv - v. The arguments are those of `_backup`."""
        residual = np.empty(self.n_states)
        ahead = v if self.discount == 1 else self.discount * v

        def sweep(start: int, stop: int) -> None:
            scratch = self._scratch()
            _sweep(self.model, self.kernel, self._memory, ahead, rise, share, weights, scratch, residual, start, stop)

        _in_threads(sweep, self._edges)
        if self.discount < 1:
            residual -= (1 - self.discount) * v
        if not math.isfinite(residual.sum()):
            raise not_finite(f"The risk in state {self.mdp.states[np.isfinite(residual).argmin()]!r}")
        if not len(share):
            self._update_cost_size()
        return residual


def _in_threads(work: Callable[[int, int], None], edges: list[int]) -> None:
    """Run `work(start, stop)` on each range between `edges`, the first of them in this thread."""
    # Python's threads, since Numba's own pool is not safe across forks or concurrent callers.
    if len(edges) == 2:
        work(*edges)
        return
    with ThreadPoolExecutor(len(edges) - 2) as pool:
        others = pool.map(work, edges[1:-1], edges[2:])
        work(*edges[:2])
        list(others)
