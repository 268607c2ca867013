"""The risk of an episode at gamma = 1: a stochastic shortest path, by policy iteration.

    V(x) = min_a risk(cost + V(x') | x, a),    where staying in a loop that costs nothing is worth 0

Such loops give the equation many solutions. A leak picks the right one: Tv - v = leak * v has just one, for any
measure, and its limit is V. The last leak here is far below rounding, so each value is held as the sum of two floats.

The certificate is a pair of solutions in which every step pays a toll of twice its rounding error, up or down. They
satisfy Tu - u <= leak * u and Tl - l >= leak * l for sure, so they enclose the solution, since T is monotone.
"""

from typing import NamedTuple

import numpy as np

from risk_agents._types import Bools, Floats, Ints
from risk_agents.mdp.model import MDP, outcomes_of
from risk_agents.planning.bellman import Bellman
from risk_agents.planning.chains import Chain
from risk_agents.planning.linear import solver
from risk_agents.risk.base import EPSILON, RiskMeasure

_LEAK = 1e-24
_LEAKS = (1e-6, 1e-12, _LEAK)
_ROUNDING = 16 * EPSILON
_MOST_NEWTON_STEPS = 60


class Point(NamedTuple):
    """Values and a policy, with the results of one sweep at those values."""

    parts: Floats  # (2, S): the values, and what rounding took from them
    share: Floats  # by pair
    advantages: Floats  # by pair
    noise: Floats  # by pair: how far rounding may have moved its advantage
    weights: Floats  # by row: the reweighted probabilities
    is_settled: bool = False

    @property
    def values(self) -> Floats:
        return np.asarray(self.parts[0])


class ShortestPath:
    """Policy iteration at gamma = 1, for one model and measure. `steps` counts the linear solves."""

    def __init__(self, mdp: MDP, risk: RiskMeasure) -> None:
        self.mdp, self.risk, self.model = mdp, risk, outcomes_of(mdp)
        self.steps = 0
        self._costs = self.model.costs()
        self._source = self.model.state[self.model.pair_of_rows()]  # by row
        sizes = np.abs(self._costs)
        self._least_cost = float(sizes.min(where=sizes > 0, initial=sizes.max() or 1.0))
        self._failed_methods: set[str] = set()

    def solve(self, start: Floats, share: Floats | None = None) -> Point:
        """The optimum, or the values of the policy `share`, from values `start` that are near the answer."""
        improves = share is None
        point = self._point(np.stack([start, np.zeros(len(start))]), np.empty(0), 0)
        if share is None:
            share = self.share_of(self.model.least_pairs(point.advantages))
        point = point._replace(share=share)
        for leak in _LEAKS:
            point = self._policy_iteration(point, leak, 0, improves)
        return point

    def bound(self, point: Point, side: int, improves: bool) -> Floats:
        """An upper (`side` 1) or lower (-1) bound on the policy's values, or if it `improves`, on the optimal ones."""
        tolled = self._policy_iteration(self._point(point.parts, point.share, 2 * side), _LEAK, 2 * side, improves)
        if not tolled.is_settled:
            return np.full(len(point.values), side * np.inf)
        return np.asarray(np.nextafter(tolled.values + 2 * side * self._leaked(tolled), side * np.inf))

    def unbounded(self, point: Point) -> Bools:
        """The states from which the measure gives weight to a loop that has costs and no way out.

        There the leak takes a value's whole size, as it also does where the way out weighs next to nothing.
        """
        chain, sizes = self._chain(point), np.abs(point.values)
        is_caught = (chain.closed_classes() >= 0) & (sizes > 1e-6 * self._least_cost)
        return chain.reaches(is_caught | (self._leaked(point) > 1e-3 * np.maximum(sizes, self._least_cost)))

    def values(self, point: Point) -> Floats:
        """The values, with those of the free loops, and of states that lead only to them, at exactly 0."""
        return np.where(np.abs(point.values) > _ROUNDING * 16 * self._least_cost, point.values, 0.0)

    def pairs_that_reach(self, point: Point, states: Bools) -> Bools:
        """For each pair, whether the measure gives weight to an outcome in `states`."""
        return np.asarray(self._by_pair(point.weights * states[self.model.next_state]) > 0)

    def share_of(self, pairs: Ints) -> Floats:
        """The policy that takes these pairs, one in each state."""
        return np.bincount(pairs, minlength=len(self.model.state)).astype(float)

    def _policy_iteration(self, point: Point, leak: float, toll: float, improves: bool) -> Point:
        """Evaluate the policy, and if it `improves`, switch to better actions until there are none.

        An action is compared with its state's value, since the best action so far may have far more noise.
        """
        tried = set()
        while (policy := point.share.tobytes()) not in tried:
            tried.add(policy)
            point = self._evaluate(point, leak, toll)
            errors = self._errors(point, leak)
            is_better = (errors < -point.noise) & (point.share == 0)
            if not improves or not is_better.any():
                return point
            ranks = np.where(is_better, errors, 1 - point.share)
            point = point._replace(share=self.share_of(self.model.least_pairs(ranks)))
        return point._replace(is_settled=False)

    def _evaluate(self, point: Point, leak: float, toll: float) -> Point:
        """Newton steps for one policy, until every state's error is within its noise."""
        for attempt in range(_MOST_NEWTON_STEPS):
            error, noise = self._by_state(point, self._errors(point, leak)), self._by_state(point, point.noise)
            if (np.abs(error) <= noise).all():
                return point._replace(is_settled=True)
            step, rest = self._solve(point, leak, np.where(np.abs(error) > noise / 2, error, 0.0))
            # Full steps converge under a convex or concave measure. Under others they may cycle.
            length = 0.5 if self.risk._curvature is None and attempt % 3 == 2 else 1.0
            point = self._point(_add(_add(point.parts, length * step), length * rest), point.share, toll)
        return point._replace(is_settled=False)

    def _errors(self, point: Point, leak: float) -> Floats:
        """Each pair's residual in the equation Tv - v = leak * v."""
        return point.advantages - leak * point.values[self.model.state]

    def _point(self, parts: Floats, share: Floats, toll: float) -> Point:
        """Sweep at the values `parts`. They go into the costs as a potential, so the sweep sees only differences."""
        model, mdp = self.model, self.mdp
        rises = parts[:, model.next_state] - parts[:, self._source]
        errors = _ROUNDING * (np.abs(self._costs) + np.abs(rises[0]))
        # A free loop puts the solution at a kink. This gives the tie to the way out, whichever way rounding falls.
        curvature = self.risk._curvature
        nudges = 2 * errors * (np.sign(parts[0])[self._source] if curvature is None else curvature)
        outcomes = (self._costs + rises[0]) + (rises[1] + nudges)
        shaped = MDP(mdp.states, mdp.actions, model._replace(pair_cost=np.zeros(len(model.state)), row_cost=outcomes))
        advantages, weights = Bellman(shaped, self.risk).linearised(np.zeros(parts.shape[1]))
        largest = np.maximum.reduceat(errors * (weights > 0), model.first_row[:-1])
        weights[weights < _ROUNDING * model.prob] = 0.0  # as where a tail ends exactly between two outcomes
        # A risk that is the mean under its weights has the rounding of that sum. Any other, that of its largest term.
        beyond_mean = np.abs(advantages - self._by_pair(weights * outcomes))
        noise = np.minimum(2 * beyond_mean, largest)
        noise += _ROUNDING * (EPSILON * np.abs(parts[0]) + _LEAK * self._least_cost)[model.state]
        noise += self._by_pair(weights * errors)
        return Point(parts, share, advantages - self._by_pair(weights * nudges) + toll * noise, noise, weights)

    def _leaked(self, point: Point) -> Floats:
        """What the last leak takes from each value."""
        return np.abs(self._solve(point, _LEAK, _LEAK * np.abs(point.values))[0])

    def _solve(self, point: Point, leak: float, right: Floats) -> tuple[Floats, Floats]:
        """Solve the policy's linear system, as a sum of two terms, since one huge term would lose differences.

        A closed class is singular under so small a leak. So one of its states is pinned, and its level is found first.
        """
        self.steps += 1
        chain = self._chain(point)
        classes = chain.closed_classes()
        closed, leaks = np.flatnonzero(classes >= 0), np.full(len(right), leak)
        pins = closed[np.unique(classes[closed], return_index=True)[1]]
        leaks[pins] += 1
        solve, levels = solver(chain, leaks, self._failed_methods), right[pins] / leak
        if len(pins) < len(closed):
            levels = solve(right * (classes >= 0))[pins] / solve(np.where(classes >= 0, leak, 0.0))[pins]
        on_classes, pinned = levels[classes[closed]], right.copy()
        pinned[closed] = leaks[closed] * on_classes
        first = solve(pinned)
        first[closed] = on_classes
        rises = np.bincount(chain.sources, chain.probs * (first[chain.targets] - first[chain.sources]), len(right))
        return first, solve(right - leak * first + rises)

    def _chain(self, point: Point) -> Chain:
        return Chain.of(self.model, point.share, point.weights)

    def _by_pair(self, by_row: Floats) -> Floats:
        return np.add.reduceat(by_row, self.model.first_row[:-1])

    def _by_state(self, point: Point, by_pair: Floats) -> Floats:
        return np.add.reduceat(point.share * by_pair, self.model.first_pair[:-1])


def _add(parts: Floats, step: Floats) -> Floats:
    """Add a step to values that are held as the sum of two floats."""
    total, lost = _two_sum(parts[0], step)
    return np.stack(_two_sum(total, lost + parts[1]))


def _two_sum(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """The rounded sum and its exact error (Knuth)."""
    total = a + b
    added = total - a
    return total, (a - (total - added)) + (b - added)
