"""Gauss-Seidel sweeps in reverse topological order, from the closed components backwards.

They only propose values. The certificate judges them like any others, so nothing here has to converge.
"""

import math
from typing import NamedTuple

import numpy as np

from risk_agents._compile import kernel
from risk_agents._types import Floats, Ints
from risk_agents.mdp.outcomes import Outcomes
from risk_agents.planning.certificate import Certificate
from risk_agents.planning.chains import tarjan

_WINDOW = 8
_MOST_WORK = 300  # in sweeps of the whole model


def propose(certificate: Certificate, v: Floats) -> Floats:
    """Better values than `v`: first on the closed components, which give the average risk, and then on the others."""
    bellman, v = certificate.bellman, v.copy()
    core, others, first = components_of(bellman.model)
    gain = _sweep_core(certificate, v, core)
    if len(others):
        bellman.sweep_in_place(v, others, first, gain, _target(certificate, v), _MOST_WORK)
    return np.asarray(v - np.median(v[core]))


def _target(certificate: Certificate, v: Floats) -> float:
    """The change in a sweep that is small enough to stop at."""
    return max(certificate.tol, certificate.floor(v)) / 4


def _sweep_core(certificate: Certificate, v: Floats, core: Ints) -> float:
    """Sweep the closed components of `v` in place, and return the estimate of the average risk, the gain.

    One sweep carries a state several steps ahead, its `lead`. So a wrong gain shows as a drift in proportion to that.
    The leads are measured at sweeps 1, 2, 4, ..., by a second sweep with a slightly lower gain.
    """
    bellman, whole = certificate.bellman, np.array([0, len(core)])
    residual = certificate.residual[core]
    gain, lead = float(np.median(residual)), np.ones(len(core))
    patience = min(_MOST_WORK * bellman.n_states // len(core), 3000)
    changes: list[float] = []
    for sweep in range(1, patience + 1):
        before = v[core]
        probe = v.copy() if sweep & (sweep - 1) == 0 else None
        bellman.sweep_in_place(v, core, whole, gain, 0.0, 1)
        change = v[core] - before
        changes.append(float(np.abs(change).max()))
        if changes[-1] <= _target(certificate, v):
            break
        if probe is not None:
            nudge = 1e-3 * changes[-1]
            bellman.sweep_in_place(probe, core, whole, gain - nudge, 0.0, 1)
            lead = np.maximum((probe[core] - v[core]) / nudge, 1.0)
        error = float(change.sum() / lead.sum())
        gain += error
        v[core] -= error * lead
        certificate.count(gain)
        if sweep >= 3 * _WINDOW and sweep % _WINDOW == 0:  # give up if this rate will not reach the target in time
            rate = min(changes[-1] / changes[-1 - 2 * _WINDOW], 1.0) ** (1 / (2 * _WINDOW))
            if changes[-1] * rate ** (patience - sweep) > _target(certificate, v):
                break
    return gain


class Components(NamedTuple):
    """A model's states, in an order in which values propagate far within one sweep."""

    core: Ints  # the states of the components that cannot be left
    others: Ints  # the rest, component by component, each after those that it leads to
    first: Ints  # where each of those components starts in `others`, and one past the end


def components_of(model: Outcomes) -> Components:
    edges = model.first_row[model.first_pair]
    states, ends, leaves, depth = tarjan(edges, model.next_state)
    sizes = np.diff(ends, prepend=0)
    is_other = np.repeat(leaves, sizes)
    core = states[~is_other]
    period = _period(edges, model.next_state, depth, core)
    if period > 1:  # as in a model with seasons: sweep the phases from the last to the first
        core = core[np.argsort(-depth[core] % period, kind="stable")]
    return Components(core, states[is_other], np.concatenate([[0], np.cumsum(sizes[leaves])]))


@kernel
def _period(edges: Ints, targets: Ints, depth: Ints, core: Ints) -> int:
    """The greatest common divisor of the lengths of all cycles in `core`, from the depths of a search."""
    period = 0
    for state in core:
        for row in range(edges[state], edges[state + 1]):
            gap = np.int64(depth[state] + 1 - depth[targets[row]])
            if period == 0 or gap % period:
                period = math.gcd(period, gap)
            if period == 1:
                return 1
    return period
