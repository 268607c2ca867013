"""Multichain models: each state's own average risk, g(x) = lim T^n 0 (x) / n, where there is no single one.

Long implicit steps along dv/dt = Tv - v bring v to where Tv - v = g. The proof from above is a u with

    T(v + t u) <= v + (t + 1) u + high, for all t >= 0,

which gives g <= u + high; and likewise from below. Under a convex or concave measure that holds if it does at t = 0,
and the greatest slope in t, which is at 0 or at infinity, has the right sign. Other measures get only the bounds that
follow from who can reach whom.

The error budget: a sum is taken to be off by `_ROUNDING` times the sizes of its terms. A slope gets no slack, since a
slow leak would multiply that. Instead each side's u is moved outward until its slopes have the right sign for sure.
"""

import itertools
from typing import NamedTuple

import numpy as np

from risk_agents._types import Floats
from risk_agents.mdp.model import cost_sizes_of
from risk_agents.planning.bellman import Bellman
from risk_agents.planning.certificate import PRECISION, Certificate
from risk_agents.planning.chains import Chain
from risk_agents.planning.linear import solver
from risk_agents.planning.newton import PolicyIteration
from risk_agents.planning.sweeps import damped_iteration
from risk_agents.risk.base import EPSILON

_SCHEDULE = (1e-1, 1e-2, 1e-3, 1e-3, 1e-4, 1e-5, 1e-5, 1e-6, 1e-7, 1e-7, 1e-7)  # each round's eps
_ROUNDING = 16 * EPSILON
_SETTLING = 1e3  # about the factor by which one round shrinks the error
_MOST_ROWS_SWEPT, _MOST_SWEEPS, _MOST_MOVES = 3e9, 100_000, 200


class ByState(NamedTuple):
    """Values, each state's average risk, and bounds on that."""

    values: Floats
    averages: Floats
    low: Floats
    high: Floats

    @property
    def width(self) -> float:
        return float((self.high - self.low).max())


def is_multichain(certificate: Certificate, v: Floats, residual: Floats) -> bool:
    """Whether reachability alone rules out a single average. The last sweep must have been at `v`."""
    bellman = certificate.bellman
    if bellman.chain(bellman.current_share(), bellman.model.prob).n_closed < 2:
        return False
    found = _reachability_bounds(bellman, v, residual)
    return bool(found.low.max() - found.high.min() > max(certificate.tol, PRECISION * (certificate.cost_span or 0)))


def averages_by_state(certificate: Certificate, tol: float) -> ByState:
    """Each state's average risk, with the narrowest bounds found. `certificate` is a fresh one, to count the steps."""
    bellman = certificate.bellman
    v, earlier = np.zeros((2, bellman.n_states))
    proofs, unsettled = [], []
    for v, residual in PolicyIteration(certificate).exact_rounds(np.zeros(bellman.n_states), _SCHEDULE):
        goal = max(tol, 8 * bellman.rounding(v))
        if np.abs(residual - earlier).max() > _SETTLING * goal:  # a proof costs several rounds, so it waits
            unsettled.append(v)
        else:
            found = _proved_bounds(bellman, v)
            proofs.append(found)
            if found is not None and found.width <= goal:
                return found
        earlier = residual
    finished = len(proofs) + len(unsettled)
    if certificate.closed:
        v = certificate.values
    elif finished < len(_SCHEDULE):  # Newton steps can cycle under a measure that is neither convex nor concave
        v = _sweep_until_steady(certificate, v)
    last = [_proved_bounds(bellman, v), _reachability_bounds(bellman, v, bellman.residual(v))]
    proofs = [*last, *proofs, *(_proved_bounds(bellman, each) for each in unsettled)]
    return min(filter(None, proofs), key=lambda each: each.width)


def _sweep_until_steady(certificate: Certificate, v: Floats) -> Floats:
    """Damped sweeps from `v`, until Tv - v has stood still for as long as it took to get there."""
    bellman, earlier = certificate.bellman, None
    most = int(min(_MOST_ROWS_SWEPT / len(bellman.model.prob), _MOST_SWEEPS))
    for n, (values, residual, estimate) in enumerate(itertools.islice(damped_iteration(bellman, v, 0.5), most), 1):
        certificate.count(estimate)
        if n >= 1024 and n & (n - 1) == 0:
            if earlier is not None and np.abs(residual - earlier).max() <= 8 * bellman.rounding(values):
                break
            earlier = residual
    return values


def _proved_bounds(bellman: Bellman, v: Floats) -> ByState | None:
    """The bounds from the proof at the top of this file; None if it fails at `v`, or does not cover the measure."""
    if (curvature := bellman.risk._curvature) is None:
        return None
    residual = bellman.residual(v)
    share, margin, weights = bellman.current_share(), bellman.rounding(v), bellman.reweighted(v)
    weights[weights < _ROUNDING * bellman.model.prob] = 0.0  # as where a tail ends exactly between two outcomes
    least, (u, below, above) = _harmonic_extension(bellman.chain(share, weights), residual)
    rest = residual - least
    noise = float(np.ptp(rest - u) + (above - below).max()) + margin
    at_zero, at_infinity = _Slopes(bellman, weights), _Slopes(bellman, None)
    try:
        above = _move_outward(at_infinity if curvature > 0 else at_zero, above, 1, share, noise)
        below = _move_outward(at_infinity if curvature < 0 else at_zero, below, -1, bellman.share, noise)
    except ValueError:  # a user's loss overflows so far out
        return None
    if above is None or below is None:
        return None
    low = below + ((rest - below).min() - margin)
    high = above + ((rest - above).max() + margin)
    averages = least + u + ((rest - u).min() + (rest - u).max()) / 2
    return ByState(v, averages, least + low, least + high)


class _Slopes(NamedTuple):
    """The slopes in t of T(v + t u) - t u: at t = 0, where the outcomes have `weights`, or with None at infinity."""

    bellman: Bellman
    weights: Floats | None

    def __call__(self, u: Floats, changes: Floats) -> tuple[Floats, Floats]:
        """Each pair's slope, and how far rounding may have moved it. `changes` is u(next) - u(state), by row."""
        starts = self.bellman.model.first_row[:-1]
        if self.weights is not None:
            terms = self.weights * changes
            return np.add.reduceat(terms, starts), _ROUNDING * np.add.reduceat(np.abs(terms), starts)
        far = 2.0 ** np.ceil(np.log2(1 + cost_sizes_of(self.bellman.mdp).max() / (np.ptp(u) or 1.0))) / EPSILON**2
        return self.bellman.advantages(far * u) / far, _ROUNDING * np.maximum.reduceat(np.abs(changes), starts)


def _move_outward(slopes: _Slopes, u: Floats, sign: int, share: Floats | None, noise: float) -> Floats | None:
    """Move `u` up (`sign` 1) or down (-1) until no slope points that way.

    The slopes are those of the policy `share`, or with None those of all pairs. It returns None if a slope exceeds
    `noise`, since rounding does not explain that.
    """
    bellman, model = slopes.bellman, slopes.bellman.model
    starts, source = model.first_row[:-1], model.state[model.pair_of_rows()]
    circling = np.zeros(len(starts), bool)
    for _ in range(_MOST_MOVES):
        changes = u[model.next_state] - u[source]
        slope, error = slopes(u, changes)
        most = np.maximum.reduceat(sign * changes, starts)
        by_pair = np.minimum(sign * slope + error, most)
        if share is None:
            excess = np.maximum.reduceat(by_pair, model.first_pair[:-1])
        else:
            by_pair *= share
            excess = np.add.reduceat(by_pair, model.first_pair[:-1])
        if excess.max() <= 0:
            return u
        if not excess.max() <= noise:
            return None
        furthest = np.maximum.reduceat(sign * u[model.next_state], model.first_row[model.first_pair[:-1]])
        u = np.where(excess > 0, sign * np.minimum(np.nextafter(sign * u + excess, np.inf), furthest), u)
        # States that can circle among each other for ever need the very same u, which steps would only approach.
        circling |= (by_pair > 0) & (np.maximum.reduceat(np.abs(changes), starts) <= noise)
        if circling.any():
            u = -sign * bellman.chain(1.0 * circling, model.prob).least_reachable(-sign * u)
    return None


def _harmonic_extension(chain: Chain, residual: Floats) -> tuple[float, Floats]:
    """The residual's mean over each closed class of the chain, and elsewhere that of the class where one ends up.

    Returns the least of them, and three rows: each state's excess over that; and the same less, and plus, the rounding
    that adds up on its way to a class.
    """
    classes = chain.closed_classes()
    closed, u, error = classes >= 0, np.zeros(len(residual)), np.zeros(len(residual))
    number, least = classes[closed], float(residual[closed].min())
    u[closed] = (np.bincount(number, residual[closed] - least) / np.bincount(number))[number]
    low = chain.least_reachable(np.where(closed, u, np.inf))
    high = -chain.least_reachable(np.where(closed, -u, np.inf))
    u, undecided = low, low < high
    if undecided.any():
        moves = chain.only(undecided[chain.sources] & (chain.sources != chain.targets))  # staying would cost digits
        leaving = moves @ np.ones(len(u))
        # A little damping keeps the system regular where the way out has next to no weight.
        solve = solver(moves, np.where(undecided, _ROUNDING * leaving, 1.0))
        u = np.where(undecided, solve(np.where(undecided, 0.0, low)), low)
        error = undecided * solve(2 * _ROUNDING * (moves @ u + leaving * u))
    return least, np.clip([u, u - error, u + error], low, high)


def _reachability_bounds(bellman: Bellman, v: Floats, residual: Floats) -> ByState:
    """No state does better than the least Tv - v that it can reach, nor worse than the most that its policy does."""
    model, share, margin = bellman.model, bellman.current_share(), bellman.rounding(v)
    any_action = np.ones(len(share)) if bellman.share is None else share
    low = bellman.chain(any_action, model.prob).least_reachable(residual)
    high = -bellman.chain(share, model.prob).least_reachable(-residual)
    return ByState(v, residual, low - margin, high + margin)
