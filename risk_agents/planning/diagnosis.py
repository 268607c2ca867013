"""Saying why the bounds did not close."""

import math

import numpy as np

from risk_agents._types import Floats
from risk_agents.labels.labels import named
from risk_agents.planning.certificate import Certificate
from risk_agents.planning.newton import HORIZON
from risk_agents.planning.solution import ConvergenceError


def depends_on_start(certificate: Certificate, v: Floats) -> ConvergenceError:
    """For values that have drifted apart, so that Tv - v is each state's own average risk."""
    bellman = certificate.bellman
    residual = bellman.residual(v)
    low, high = float(residual.min()), float(residual.max())
    digits = 3 - math.floor(math.log10(high - low))
    cheap, dear = (
        f"about {round(end, digits) + 0.0:.12g} from "
        + named("state", bellman.mdp.states.take(np.flatnonzero(abs(residual - end) <= 0.01 * (high - low))))
        for end in (low, high)
    )
    chain = bellman.chain(bellman.current_share(), bellman.model.prob)
    tightest = certificate.bounds
    if tightest[1] - tightest[0] < 0.1 * (high - low):
        cause = (
            f"These states are so weakly linked that their averages draw together only over more than {HORIZON:.0e} "
            f"steps, to between {tightest[0]:.8g} and {tightest[1]:.8g}. To accept that limit, raise tol."
        )
    elif chain.n_closed > 1:
        cause = "The chain splits into closed classes, such as absorbing states. Link them, say by a restart."
    else:
        cause = (
            "Under this measure the outcomes that lead from some of these states to the others weigh nothing, "
            "or next to nothing. Use a milder measure, or link the states more strongly."
        )
    margin = bellman.rounding(v)
    message = f"There is no single average risk: it depends on the starting state, {cheap} but {dear}. {cause}"
    message += " For each state's own average, pass per_state=True (--per-state)."
    return ConvergenceError(message, (low - margin, high + margin))


def unfinished(certificate: Certificate, method: str, cause: str) -> ConvergenceError:
    low, high = certificate.bounds
    states, residual = certificate.bellman.mdp.states, certificate.residual
    return ConvergenceError(
        f"Method {method!r} did not converge in {len(certificate.history):,} iterations: the average risk lies "
        f"between {low:.9g} (set by state {states[residual.argmin()]!r}) and {high:.9g} (state "
        f"{states[residual.argmax()]!r}). {cause}",
        certificate.bounds,
    )
