"""Gauss-Seidel sweeps in reverse topological order, from the closed components backwards.

They only propose values. The certificate judges them like any others, so nothing here has to converge.
"""

import numpy as np

from risk_agents._types import Floats, Ints
from risk_agents.planning.certificate import Certificate
from risk_agents.planning.components import components_of

_WINDOW = 8
_MOST_WORK = 300  # in sweeps of the whole model


def propose(certificate: Certificate, v: Floats) -> Floats:
    bellman, v = certificate.bellman, v.copy()
    core, others, first = components_of(bellman.model)
    gain = _settle_core(certificate, v, core)
    if len(others):
        bellman.sweep_in_place(v, others, first, gain, _target(certificate, v), _MOST_WORK)
    return np.asarray(v - np.median(v[core]))


def _target(certificate: Certificate, v: Floats) -> float:
    return max(certificate.tol, certificate.floor(v)) / 4


def _settle_core(certificate: Certificate, v: Floats, core: Ints) -> float:
    """Moves `v`, and returns the average risk.

    One sweep carries a state several steps ahead, its `lead`. So a wrong gain shows as a drift in proportion to that.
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
        if sweep >= 3 * _WINDOW and sweep % _WINDOW == 0:
            rate = min(changes[-1] / changes[-1 - 2 * _WINDOW], 1.0) ** (1 / (2 * _WINDOW))
            if changes[-1] * rate ** (patience - sweep) > _target(certificate, v):
                break
    return gain
