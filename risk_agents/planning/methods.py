"""The methods for the average risk, each run until its certificate closes, and the errors for when it does not."""

import math

import numpy as np

from risk_agents._types import Bools, Floats
from risk_agents.labels.labels import named
from risk_agents.planning import gauss_seidel, penalties, sweeps
from risk_agents.planning.bellman import Bellman
from risk_agents.planning.certificate import PRECISION, Certificate, OutOfIterations
from risk_agents.planning.multichain import is_multichain
from risk_agents.planning.newton import HORIZON, PolicyIteration
from risk_agents.planning.solution import ConvergenceError
from risk_agents.planning.sweeps import Reference

_SWEEPS = {
    "rvi": sweeps.relative_value_iteration,
    "rqi": sweeps.relative_q_iteration,
    "value_iteration": sweeps.value_iteration,
}
PAPER_METHODS = tuple(_SWEEPS)
METHODS = ("auto", "policy_iteration", *PAPER_METHODS)
_MOST_SWEEPS = 1_000_000
_STALL_WINDOW = 200
# Gauss-Seidel pays on large, sparse models. On others, a Newton step costs little more than a sweep.
_GAUSS_SEIDEL_LEAST_STATES, _GAUSS_SEIDEL_MOST_ROWS_PER_STATE = 500, 20


def solve_near(bellman: Bellman, start: Floats, tol: float) -> tuple[float, Floats]:
    """The average risk and the values, from a warm start. Without a single average, it gives the worst start's."""
    certificate = Certificate(bellman, tol, None)
    try:
        _auto(certificate, start)
        _solve_without_penalties("auto", certificate)
    except ConvergenceError as error:
        return error.bounds[1], certificate.values
    return sum(certificate.bounds) / 2, certificate.values


def certify(method: str, certificate: Certificate, f: Reference) -> Bools | None:
    """Run a method until the certificate closes, or raise `ConvergenceError`.

    If states with penalties had to be left out to close the bounds, it returns the states that remain.
    """
    try:
        if method == "auto":
            _auto(certificate, certificate.values)
        elif method == "policy_iteration":
            _policy_iteration(certificate, certificate.values)
        else:
            _paper_method(method, certificate, f)
    except OutOfIterations:
        if not certificate.accept_if_tight():
            certificate.hit_max_iter = True
            remedy = "Raise max_iter, or use method='auto'." if method in _SWEEPS else "Raise max_iter."
            raise _not_converged(certificate, method, remedy) from None
    return _solve_without_penalties(method, certificate)


def is_within(certificate: Certificate, fraction: float) -> bool:
    """Whether the bounds' width is within that fraction of the average risk, or else of a typical cost."""
    width, average = certificate.width, abs(sum(certificate.bounds)) / 2
    if width <= fraction * average:  # checked first, since a typical cost is slow to find
        return True
    return width <= fraction * (penalties.typical_cost(certificate.bellman) or math.inf)


def _solve_without_penalties(method: str, certificate: Certificate) -> Bools | None:
    """Narrow wide bounds by solving again without the states that only penalties reach.

    It returns the states that remain, or None if the certificate is unchanged.
    """
    bellman, tol = certificate.bellman, certificate.given_tol
    if bellman.discount < 1 or certificate.width <= (tol or 0.0) or is_within(certificate, 2 * PRECISION):
        return None
    if (found := penalties.without_penalties(bellman, penalties.typical_cost(bellman))) is None:
        return None
    kept, operator = found
    part = Certificate(operator, tol, certificate.max_iter)
    certify(method, part, Reference())
    v = certificate.values - certificate.values[kept].mean() + part.values.mean()
    v[kept] = part.values
    residual = bellman.residual(v)
    if residual[kept].min() < part.bounds[0]:
        return None  # a penalty is worth paying after all
    certificate.values, certificate.residual, certificate.bounds = v, residual, part.bounds
    certificate.history += part.history
    return kept


def _auto(certificate: Certificate, start: Floats) -> None:
    """Sweep while that promises to finish soon; then try Gauss-Seidel; then take Newton steps, which cost the most."""
    bellman = certificate.bellman
    patience = 30 if bellman.n_states < 5000 else 150  # sweeps
    gaps: list[float] = []
    for v, residual, estimate in sweeps.damped_iteration(bellman, start, 1.0):
        if certificate.check(v, residual, estimate):
            return
        gaps.append(certificate.gap)
        if len(gaps) > 4:
            rate = min(gaps[-1] / gaps[-4], 1.0) ** (1 / 3) if gaps[-4] else 1.0
            if len(gaps) > 3 * patience or gaps[-1] * rate**patience > max(certificate.tol, certificate.floor(v)):
                break

    is_sparse = len(bellman.model.prob) <= _GAUSS_SEIDEL_MOST_ROWS_PER_STATE * bellman.n_states
    if bellman.n_states >= _GAUSS_SEIDEL_LEAST_STATES and is_sparse and bellman.discount == 1:
        proposed = gauss_seidel.propose(certificate, v)
        if np.isfinite(proposed).all():
            if certificate.check(proposed, bellman.residual(proposed)):
                return
            if certificate.gap < 10 * gaps[-1]:
                v = proposed
    _policy_iteration(certificate, v)


def _policy_iteration(certificate: Certificate, v: Floats) -> None:
    """Newton steps, and where they fall short, damped sweeps, which converge whenever there is a solution."""
    newton = PolicyIteration(certificate)
    for values, residual in newton.rounds(v):
        if certificate.stop_if_multichain and not certificate.closed and is_multichain(certificate, values, residual):
            certificate.stopped_as_multichain = True
            raise ConvergenceError("The average risk depends on the starting state.", certificate.bounds)
    damped, before = sweeps.damped_iteration(certificate.bellman, certificate.values, 0.5), math.inf
    window = _STALL_WINDOW if newton.at_horizon is None else _STALL_WINDOW // 10
    while not certificate.closed and certificate.width < 0.99 * before:
        before = certificate.width
        certificate.follow(damped, window)
    if certificate.accept_if_tight():
        return
    if newton.at_horizon is not None:
        raise _depends_on_start(certificate, newton.at_horizon)
    cause = "The bounds have stopped closing: the average risk may depend on the starting state."
    raise _not_converged(certificate, "policy_iteration", cause)


def _paper_method(method: str, certificate: Certificate, f: Reference) -> None:
    """Run one of the paper's iterations. It raises if they cycle, or stall on a model without a single average."""
    limit = certificate.max_iter or _MOST_SWEEPS
    is_solvable, gap_before = False, math.inf
    recent: Floats | None = None
    for n, (v, residual, estimate) in enumerate(_SWEEPS[method](certificate.bellman, f), 1):
        if certificate.check(v, residual, estimate):
            return
        if n > limit:
            raise OutOfIterations
        if n % _STALL_WINDOW == 0:
            has_stalled, gap_before = certificate.gap > 0.99 * gap_before, certificate.gap
            if has_stalled and certificate.accept_if_tight():
                return
            if has_stalled and not is_solvable:
                _require_solvable(certificate, v)
                is_solvable = True
        # Brent's cycle test: values that come back while the bounds stay open will do so for ever.
        if recent is not None and np.ptp(v - recent) <= 1e-9 * certificate.gap:
            if certificate.gap <= 16 * certificate.floor(v) or certificate.accept_if_tight():
                return
            raise _not_converged(certificate, method, "The values cycle, as the chain is periodic; use method='auto'.")
        if n & (n - 1) == 0:  # a power of two
            recent = v


def _require_solvable(certificate: Certificate, v: Floats) -> None:
    """Raise if policy iteration finds no single average. Plain sweeps cannot tell that from slow convergence."""
    bellman = certificate.bellman
    trial = Certificate(Bellman(bellman.mdp, bellman.risk, None, bellman.discount), certificate.given_tol, None)
    trial.cost_span = certificate.cost_span
    _policy_iteration(trial, v)


def _depends_on_start(certificate: Certificate, v: Floats) -> ConvergenceError:
    """The error for values that have drifted apart, so that Tv - v is each state's own average risk."""
    bellman = certificate.bellman
    residual = bellman.residual(v)
    low, high = float(residual.min()), float(residual.max())
    digits = 3 - math.floor(math.log10(high - low))

    def describe(average: float) -> str:
        states = bellman.mdp.states.take(np.flatnonzero(abs(residual - average) <= 0.01 * (high - low)))
        return f"about {round(average, digits) + 0.0:.12g} from {named('state', states)}"  # + 0.0 turns -0.0 into 0.0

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
    message = (
        f"There is no single average risk: it depends on the starting state, {describe(low)} but {describe(high)}. "
        f"{cause} For each state's own average, pass per_state=True (--per-state)."
    )
    return ConvergenceError(message, (low - margin, high + margin))


def _not_converged(certificate: Certificate, method: str, cause: str) -> ConvergenceError:
    """The error for bounds that did not close. It names the states that hold them apart."""
    low, high = certificate.bounds
    states, residual = certificate.bellman.mdp.states, certificate.residual
    return ConvergenceError(
        f"Method {method!r} did not converge in {len(certificate.history):,} iterations: the average risk lies "
        f"between {low:.9g} (set by state {states[residual.argmin()]!r}) and {high:.9g} (state "
        f"{states[residual.argmax()]!r}). {cause}",
        certificate.bounds,
    )
