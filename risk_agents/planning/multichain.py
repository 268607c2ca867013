"""Each state's own average risk, g(x) = lim T^n 0 (x) / n, where there is no single one.

Long implicit steps along dv/dt = Tv - v bring v to where Tv - v = g. The proof is a u with

    T(v + t u) between v + (t + 1) u + low and v + (t + 1) u + high, for all t >= 0,

which puts g between u + low and u + high. Under a convex or concave measure that holds if it does at t = 0, and if the
slope in t is right both at 0 and at infinity. Other measures get only the bounds that follow from who can reach whom.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from risk_agents._compile import kernel
from risk_agents._types import Floats, Ints
from risk_agents.mdp.structure import closed_classes
from risk_agents.planning.bellman import Bellman
from risk_agents.planning.certificate import Certificate
from risk_agents.planning.linear import one_blas_thread
from risk_agents.planning.newton import PolicyIteration
from risk_agents.planning.sweeps import damped_iteration

_SCHEDULE = (1e-1, 1e-2, 1e-3, 1e-3, 1e-4, 1e-5, 1e-5, 1e-6, 1e-7, 1e-7, 1e-7)
_SLOPE_SLACK = 1e-12  # of the range of the averages: a leak below this a step cannot be told from rounding
_NO_WEIGHT = 1e-14
_MOST_ROWS_SWEPT, _MOST_SWEEPS = 3e9, 100_000


class ByState(NamedTuple):
    values: Floats
    averages: Floats
    low: Floats
    high: Floats

    @property
    def width(self) -> float:
        return float((self.high - self.low).max())


def averages_by_state(certificate: Certificate, tol: float) -> ByState:
    """`certificate` must be fresh. It only counts the steps."""
    bellman = certificate.bellman
    v = np.zeros(bellman.n_states)
    best, finished = None, 0
    for v in PolicyIteration(certificate).exact_rounds(np.zeros(bellman.n_states), _SCHEDULE):
        finished += 1
        found = _proved(bellman, v)
        if found is not None and (best is None or found.width < best.width):
            best = found
            if best.width <= max(tol, 8 * bellman.rounding(v)):
                return best
    if certificate.closed:
        v = certificate.values
    elif finished < len(_SCHEDULE):  # Newton steps can cycle under a measure that is neither convex nor concave
        v = _swept(certificate, v)
    return min(filter(None, [_proved(bellman, v), _by_reach(bellman, v), best]), key=lambda each: each.width)


def _swept(certificate: Certificate, v: Floats) -> Floats:
    """Until Tv - v has stood still for as long as it took to get there."""
    bellman, earlier = certificate.bellman, None
    most = int(min(_MOST_ROWS_SWEPT / len(bellman.model.prob), _MOST_SWEEPS))
    for n, (values, residual, estimate) in enumerate(itertools.islice(damped_iteration(bellman, v, 0.5), most), 1):
        certificate.count(estimate)
        if n >= 1024 and n & (n - 1) == 0:
            if earlier is not None and np.abs(residual - earlier).max() <= 8 * bellman.rounding(values):
                break
            earlier = residual
    return values


def _proved(bellman: Bellman, v: Floats) -> ByState | None:
    if bellman.risk._curvature is None:
        return None
    model, residual = bellman.model, bellman.residual(v)
    share, margin = bellman.current_share(), bellman.rounding(v)
    weights = bellman.reweighted(v)
    weights[weights < _NO_WEIGHT * model.prob] = 0.0
    u = _harmonic(bellman.chain(share, weights), residual)
    if (size := float(np.ptp(u))) > 0:
        unit = (u - u.min()) / size
        at_zero = np.add.reduceat(
            weights * (unit[model.next_state] - unit[model.state][model.pair_of_rows()]), model.first_row[:-1]
        )
        try:
            far = 1e25 * (bellman.mdp._cost_sizes.max() + size)
            at_infinity = bellman.advantages(far * unit) / far
        except ValueError:  # a user's loss overflows so far out
            return None
        for slopes in (at_zero, at_infinity):
            taken = np.bincount(model.state, share * slopes)
            others = slopes if bellman.share is None else taken
            if not (taken.max() <= _SLOPE_SLACK and others.min() >= -_SLOPE_SLACK):
                return None
    low, high = float((residual - u).min()), float((residual - u).max())
    return ByState(v, u + (low + high) / 2, u + (low - margin), u + (high + margin))


def _harmonic(chain: Any, residual: Floats) -> Floats:
    """The residual's mean over each closed class of the chain, and elsewhere that of the class where one ends up."""
    from scipy.sparse.linalg import splu

    classes = closed_classes(len(residual), *chain.nonzero())
    closed, u = classes >= 0, np.zeros(len(residual))
    number = np.unique(classes[closed], return_inverse=True)[1]
    u[closed] = (np.bincount(number, residual[closed]) / np.bincount(number))[number]
    if np.ptp(u[closed]) == 0:
        u[~closed] = u[closed][0]
    elif not closed.all():
        rows = chain[np.flatnonzero(~closed)]
        inner = rows[:, np.flatnonzero(~closed)]
        # A little damping keeps the factors regular where the way out has next to no weight.
        matrix = sparse.diags_array(rows.sum(axis=1) * (1 + 1e-15)) - inner
        least = u[closed].min()
        with one_blas_thread():
            above = splu(matrix.tocsc()).solve(rows @ np.where(closed, u - least, 0.0))
        u[~closed] = least + np.clip(above, 0, np.ptp(u[closed]))
    return u


def _by_reach(bellman: Bellman, v: Floats) -> ByState:
    """No state does better than the least Tv - v that it can reach, nor worse than the most that its policy does."""
    model, residual = bellman.model, bellman.residual(v)
    share, margin = bellman.current_share(), bellman.rounding(v)
    any_action = np.ones(len(share)) if bellman.share is None else share
    low = _least_reachable(bellman.chain(any_action, model.prob), residual)
    high = -_least_reachable(bellman.chain(share, model.prob), -residual)
    return ByState(v, residual, low - margin, high + margin)


def _least_reachable(chain: Any, values: Floats) -> Floats:
    backward, least = chain.T.tocsr(), np.full(len(values), np.nan)
    first, sources = backward.indptr.astype(np.int64), backward.indices.astype(np.int64)
    _spread_back(first, sources, np.argsort(values), values, least, np.empty(len(values), np.int64))
    return least


@kernel
def _spread_back(first: Ints, sources: Ints, rising: Ints, values: Floats, least: Floats, stack: Ints) -> None:
    for origin in rising:
        if not np.isnan(least[origin]):
            continue
        least[origin], stack[0], size = values[origin], origin, 1
        while size > 0:
            size -= 1
            state = stack[size]
            for source in sources[first[state] : first[state + 1]]:
                if np.isnan(least[source]):
                    least[source], stack[size] = values[origin], source
                    size += 1
