"""Risk-aware policy iteration.

Newton's method on Tv - v = g meets a singular system when a policy has several closed classes. So each
proximal round solves Tv - v - eps (v - anchor) = g, a discounted problem that always has one solution, and then
moves the anchor there and shrinks eps. The certificate judges the true residual throughout.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from risk_agents._types import Floats
from risk_agents.mdp.outcomes import Outcomes
from risk_agents.planning.certificate import Certificate
from risk_agents.planning.chains import Chain
from risk_agents.planning.linear import solver

HORIZON = 1e7
_SCHEDULE = (1e-1, 1e-3, 1e-5, 1 / HORIZON, 1e-9, 1e-11, 1e-13, 1e-13, 1e-13)  # each round's eps
_MOST_SETBACKS = 3  # Newton steps that go wrong, before the damped ones take over
_MOST_DAMPED_STEPS = 300


class _Point(NamedTuple):
    """Values under one policy, with the round's residual `error`, its span `gap`, and the Jacobian `chain`."""

    v: Floats
    error: Floats
    gap: float
    chain: Chain | None  # None once the target is met


class PolicyIteration:
    """The proximal rounds for one certificate, which is told of every sweep."""

    def __init__(self, certificate: Certificate) -> None:
        self.certificate, self.bellman = certificate, certificate.bellman
        # Values at which Tv - v is each state's own average risk over about HORIZON steps.
        self.at_horizon: Floats | None = None
        self._failed_methods: set[str] = set()
        self._weights = np.empty(len(self.bellman.model.prob))
        self._anchor, self._eps = certificate.values, _SCHEDULE[0]
        self._most_steps = 50 + 2 * self.bellman.n_states  # values may propagate one state at a time
        self._may_try_shortest_paths = self.bellman.n_states >= 1000 and self.bellman.share is None

    def rounds(self, v: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Values and residual before each round, until the bounds close, a round fails, or the schedule ends."""
        residual = self.bellman.residual(v)
        self.certificate.check(v, residual)
        for eps in _SCHEDULE:
            yield v, residual
            self._anchor, self._eps = v, eps
            if (solved := self._round(v, residual)) is None:
                return
            v, residual = solved
            if eps == 1 / HORIZON:
                self.at_horizon = v

    def exact_rounds(self, v: Floats, schedule: Sequence[float]) -> Iterator[tuple[Floats, Floats]]:
        """Values and residual after each round, solved to rounding: implicit steps of 1 / eps along Tv - v."""
        self.certificate.check(v, self.bellman.residual(v))
        for eps in schedule:
            self._anchor, self._eps = v, eps
            # Swept afresh, since the caller's own sweeps change the greedy policy that a round starts from.
            if (solved := self._round(v, self.bellman.residual(v), 1e-13)) is None:
                return
            v = solved[0]
            yield solved

    def _round(self, v: Floats, residual: Floats, accuracy: float = 0.1) -> tuple[Floats, Floats] | None:
        """Improve and evaluate until the round's residual is small beside the gap that its eps leaves open.

        It returns the values and Tv - v; or None if the certificate has closed or the round fails.
        """
        certificate, bellman = self.certificate, self.bellman
        target = math.inf
        tried_exactly: set[int] = set()
        first_error = math.inf
        for step in range(self._most_steps):
            if certificate.closed:
                return None
            error = float(np.ptp(residual - self._eps * (v - self._anchor)))
            share = bellman.current_share()
            policy = hash(share.tobytes())
            # Within the noise, tied actions would take turns for ever.
            if error <= max(accuracy * certificate.gap, 2 * self._noise(v)) or policy in tried_exactly:
                return v, residual
            if step == 0:
                first_error = error
            elif error > first_error and self._may_try_shortest_paths and self._eps >= 1e-5:
                self._may_try_shortest_paths = False
                v = self._with_shortest_paths(v, 0.01 * error)
                residual = bellman.residual(v)
                certificate.check(v, residual)
                continue
            # Rough evaluation is cheap but can make policies cycle, so it keeps getting finer.
            target = min(0.03 * error, 0.3 * target)
            if target <= self._noise(v):
                tried_exactly.add(policy)
            if (evaluated := self._evaluate(v, share, target)) is None:
                return None
            v, residual = evaluated, bellman.residual(evaluated)
            certificate.check(v, residual)
        return None

    def _with_shortest_paths(self, v: Floats, target: float) -> Floats:
        """State by state, the better of the greedy policy and one that heads for the best state.

        On a wide model, greedy steps alone propagate that state's value by only a few states a step.
        """
        totals = []
        shortest = _shortest_path_policy(self.bellman.model, int(v.argmin()))
        for share in (self.bellman.current_share(), shortest):
            if (values := self._evaluate(v, share, target)) is None:
                return v
            totals.append(values + self._point(values, share).error.mean() / self._eps)
        better = np.minimum(*totals)
        return np.asarray(better - better.mean() + v.mean())

    def _evaluate(self, v: Floats, share: Floats, target: float) -> Floats | None:
        """The values of one policy in this round, by Newton steps until the gap is within `target`; None on failure."""
        best = here = self._point(v, share)
        setbacks = 0
        for _ in range(self._most_steps):
            assert here.chain is not None
            step = self._solve(here.chain, self._eps, here.error)
            error, chain = here.error, here.chain
            here = self._point(here.v + step, share, target)
            if here.chain is None:
                return here.v
            self.certificate.count(float(here.error.mean()))
            predicted = float(np.mean(error - (1 + self._eps) * step + chain @ step))
            # Under a convex or concave measure the error lies to one side of the linear model's prediction,
            # and full steps converge even while it grows. Under others they may cycle.
            if here.gap < 0.99 * best.gap:
                best = here
            elif min(here.error.max() - predicted, predicted - here.error.min()) > 1e-6 * here.gap:
                setbacks += 1
                if setbacks > _MOST_SETBACKS:
                    break
        return self._evaluate_damped(best, share, target)

    def _evaluate_damped(self, here: _Point, share: Floats, target: float) -> Floats | None:
        """As `_evaluate`, by implicit steps along dv/dt = error. The gap never grows on that flow.

        A step that lets it grow was too long, and is taken again with more damping.
        """
        damping = 0.1
        for _ in range(_MOST_DAMPED_STEPS):
            assert here.chain is not None
            step = self._solve(here.chain, self._eps + damping, here.error)
            trial = self._point(here.v + step, share, target)
            if trial.chain is None:
                return trial.v
            self.certificate.count(float(trial.error.mean()))
            if trial.gap <= 1.01 * here.gap:
                here, damping = trial, damping / 3
            else:
                damping *= 4
        return None

    def _solve(self, chain: Chain, eps: float, error: Floats) -> Floats:
        """The step of mean 0 with ((1 + eps) I - P) step + g = error, for some constant g."""
        leak, error = eps + (1 - self.bellman.discount), error - error.mean()
        solve = solver(chain, np.full(len(error), leak), self._failed_methods)
        step = solve(error)
        if leak < 1e-6:  # the first answer is dominated by g / leak, and the rest of it is rounded away
            step = solve(error - leak * step.mean())
        return np.asarray(step - step.mean())

    def _point(self, v: Floats, share: Floats, target: float | None = None) -> _Point:
        error = self.bellman.policy_residual(v, share, self._weights) - self._eps * (v - self._anchor)
        gap = float(error.max() - error.min())
        is_done = target is not None and gap <= max(target, self._noise(v))
        return _Point(v, error, gap, None if is_done else self.bellman.chain(share, self._weights))

    def _noise(self, v: Floats) -> float:
        return 2 * self.bellman.rounding(v)


def _shortest_path_policy(model: Outcomes, home: int) -> Floats:
    """The policy that takes, in each state, the action after which `home` is the fewest steps away on average."""
    from scipy.sparse.csgraph import dijkstra

    n = len(model.first_pair) - 1
    graph = sparse.csr_array((model.prob, model.next_state, model.first_row[model.first_pair].astype(np.int32)), (n, n))
    steps = np.minimum(dijkstra(graph.T, indices=home, unweighted=True), n)
    expected = np.add.reduceat(model.prob * steps[model.next_state], model.first_row[:-1])
    share = np.zeros(len(expected))
    share[np.lexsort((expected, model.state))[model.first_pair[:-1]]] = 1.0
    return share
