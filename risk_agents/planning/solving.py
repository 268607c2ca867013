"""`solve` and `evaluate`: choose a method, run it to its certificate, and assemble the answer."""

import math
from typing import Any

import numpy as np

from risk_agents._checks import number, one_of, optional_integer, warn
from risk_agents._types import Bools, Floats, Label
from risk_agents.mdp.model import MDP, require_mdp
from risk_agents.planning import diagnosis, penalties, sweeps
from risk_agents.planning.bellman import Bellman
from risk_agents.planning.certificate import PRECISION, Certificate, OutOfIterations
from risk_agents.planning.newton import PolicyIteration
from risk_agents.planning.policies import policy_table, require_complete
from risk_agents.planning.reference import Reference
from risk_agents.planning.solution import ConvergenceError, Solution
from risk_agents.risk.base import RiskMeasure, require_measure

_SWEEPS = {
    "rvi": sweeps.relative_value_iteration,
    "rqi": sweeps.relative_q_iteration,
    "value_iteration": sweeps.value_iteration,
}
METHODS = ("auto", "policy_iteration", *_SWEEPS)
_MOST_SWEEPS = 1_000_000
_STALL_WINDOW = 200


def solve(
    mdp: MDP,
    risk: RiskMeasure,
    *,
    method: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    reference: Label = None,
) -> Solution:
    """The least average risk g and its policy: g + h(x) = min_a risk(cost + h(next) | x, a).

    Args:
        mdp: The model.
        risk: The measure.
        method: "auto", "policy_iteration", or the paper's "rvi", "rqi" or "value_iteration".
        tol: How close the bounds must come, in cost units, as far as rounding allows. By default 1e-8, or less for a
            model with small costs.
        max_iter: The most sweeps and Newton steps.
        reference: The paper's f, which fixes the level of h: "mean", a state, or a (state, action) pair.

    Returns:
        A `Solution`, whose `bounds` are proved to hold g.

    Raises:
        ConvergenceError: The average depends on the starting state, or `max_iter` is spent.
    """
    bellman = Bellman(require_mdp(mdp), require_measure(risk))
    limit = optional_integer("max_iter", max_iter)
    certificate = Certificate(bellman, None if tol is None else number("tol", tol, 0, ends="()"), limit)
    f = Reference() if reference is None else Reference.parse(reference, mdp.states, mdp.actions, mdp.mask)
    sharp = _certify(one_of("method", method, METHODS), certificate, f)
    return _solution(certificate, f, sharp, level_on_q=method == "rqi")


def evaluate(mdp: MDP, risk: RiskMeasure, policy: Any) -> Solution:
    """The exact average risk of a policy. As in the paper, a random policy's risk is the mean of its actions' risks.

    Args:
        mdp: The model.
        risk: The measure.
        policy: Given as action positions, a dict {state: action}, (S, A) probabilities, a function of the state, a
            `Solution`, or anything with `predict`.

    Returns:
        A `Solution` for that policy.

    Raises:
        ValueError: The policy lacks a state, or picks an action that is not allowed.
        ConvergenceError: Its average depends on the starting state.
    """
    allowed = require_mdp(mdp).mask
    table = policy_table(policy, mdp.states, mdp.actions, allowed)
    require_complete(table, mdp.states, mdp.actions, allowed)
    certificate = Certificate(Bellman(mdp, require_measure(risk), table[allowed]), None, None)
    return _solution(certificate, Reference(), _certify("auto", certificate, Reference()))


def worst_start_risk(mdp: MDP, risk: RiskMeasure, policy: Any) -> float:
    """A policy's average risk; where that depends on the start, the bound for the worst one."""
    try:
        return evaluate(mdp, risk, policy).average_risk
    except ConvergenceError as error:
        return error.bounds[1]


def average_risk_from(bellman: Bellman, start: Floats, tol: float) -> float:
    """The average risk alone, searched from values that are known to be near."""
    certificate = Certificate(bellman, tol, None)
    _auto(certificate, start)
    _sharpen("auto", certificate)
    return sum(certificate.bounds) / 2


def _certify(method: str, certificate: Certificate, f: Reference) -> Bools | None:
    _run(method, certificate, f)
    return _sharpen(method, certificate)


def _relative_width(certificate: Certificate) -> float:
    """The width of the bounds beside the average risk, or beside a typical cost if that is larger."""
    average = abs(sum(certificate.bounds)) / 2
    if certificate.width <= PRECISION * average:
        return PRECISION  # at most, which spares the usual case a look at the chain
    return certificate.width / (max(average, penalties.typical_cost(certificate.bellman)) or math.inf)


def _sharpen(method: str, certificate: Certificate) -> Bools | None:
    """Solve again without the states that only penalties reach. Returns those that remain, if that helped."""
    bellman, tol = certificate.bellman, certificate.given_tol
    if certificate.width <= (tol or 0.0) or _relative_width(certificate) <= 2 * PRECISION:
        return None
    if (found := penalties.without_penalties(bellman, penalties.typical_cost(bellman))) is None:
        return None
    kept, operator = found
    part = Certificate(operator, tol, certificate.max_iter)
    _certify(method, part, Reference())
    v = certificate.values - certificate.values[kept].mean() + part.values.mean()
    v[kept] = part.values
    residual = bellman.residual(v)
    if residual[kept].min() < part.bounds[0]:
        return None  # a penalty is worth paying after all
    certificate.values, certificate.residual, certificate.bounds = v, residual, part.bounds
    certificate.history += part.history
    return kept


def _run(method: str, certificate: Certificate, f: Reference) -> None:
    start = np.zeros(certificate.bellman.n_states)
    try:
        if method == "auto":
            _auto(certificate, start)
        elif method == "policy_iteration":
            _policy_iteration(certificate, start)
        else:
            _paper_method(method, certificate, f)
    except OutOfIterations:
        if certificate.settle():
            return
        cure = "Raise max_iter" + (", or use method='auto'." if method in _SWEEPS else ".")
        raise diagnosis.unfinished(certificate, method, cure) from None


def _auto(certificate: Certificate, start: Floats) -> None:
    """Sweep while that promises to finish soon; else take Newton steps, which each cost a linear solve."""
    patience = 30 if certificate.bellman.n_states < 5000 else 150
    gaps: list[float] = []
    for v, residual, estimate in sweeps.damped_iteration(certificate.bellman, start, 1.0):
        if certificate.check(v, residual, estimate):
            return
        gaps.append(certificate.gap)
        if len(gaps) > 4:
            rate = min(gaps[-1] / gaps[-4], 1.0) ** (1 / 3) if gaps[-4] else 1.0
            if len(gaps) > 3 * patience or gaps[-1] * rate**patience > max(certificate.tol, certificate.floor(v)):
                _policy_iteration(certificate, v)
                return


def _policy_iteration(certificate: Certificate, v: Floats) -> None:
    """Newton steps, and where they fall short, damped sweeps, which converge whenever there is a solution."""
    newton = PolicyIteration(certificate)
    newton.run(v)
    damped, before = sweeps.damped_iteration(certificate.bellman, certificate.values, 0.5), math.inf
    window = _STALL_WINDOW if newton.at_horizon is None else _STALL_WINDOW // 10
    while not certificate.closed and certificate.width < 0.99 * before:
        before = certificate.width
        certificate.follow(damped, window)
    if certificate.settle():
        return
    if newton.at_horizon is not None:
        raise diagnosis.depends_on_start(certificate, newton.at_horizon)
    cause = "The bounds have stopped closing: the average risk may depend on the starting state."
    raise diagnosis.unfinished(certificate, "policy_iteration", cause)


def _paper_method(method: str, certificate: Certificate, f: Reference) -> None:
    """Plain sweeps cannot tell a slow model from a hopeless one, so a stall asks policy iteration once."""
    bellman = certificate.bellman
    limit = certificate.max_iter or _MOST_SWEEPS
    solvable, gap_before = False, math.inf
    recent: Floats | None = None
    for n, (v, residual, estimate) in enumerate(_SWEEPS[method](bellman, f), 1):
        if certificate.check(v, residual, estimate):
            return
        if n > limit:
            raise OutOfIterations
        if n % _STALL_WINDOW == 0:
            stalled, gap_before = certificate.gap > 0.99 * gap_before, certificate.gap
            if stalled and certificate.settle():
                return
            if stalled and not solvable:
                trial = Certificate(Bellman(bellman.mdp, bellman.risk), certificate.given_tol, None)
                trial.spread = certificate.spread
                _policy_iteration(trial, v)
                solvable = True
        # Brent's cycle test: values that come back while the bounds stay open will do so for ever.
        if recent is not None and np.ptp(v - recent) <= 1e-9 * certificate.gap:
            if certificate.gap <= 16 * certificate.floor(v) or certificate.settle():
                return
            raise diagnosis.unfinished(
                certificate, method, "The values cycle, as the chain is periodic; use method='auto'."
            )
        if n & (n - 1) == 0:
            recent = v


def _solution(certificate: Certificate, f: Reference, sharp: Bools | None, level_on_q: bool = False) -> Solution:
    bellman, v, (low, high) = certificate.bellman, certificate.values, certificate.bounds
    g = 0.0 if low <= 0 <= high and high - low <= 1e-6 * (certificate.spread or 0.0) else (low + high) / 2
    q = bellman.mdp._table(bellman.advantages(v))
    policy = q.argmin(axis=1) if bellman.share is None else bellman.mdp._table(-bellman.share).argmin(axis=1)
    q += (v - g)[:, None]
    # A mean over penalties would leave the other entries no digits.
    ordinary = v if sharp is None or f.state >= 0 else v[sharp]
    if level_on_q and f.state < 0:
        ceiling = ordinary.max() + penalties.PENALTY * (penalties.typical_cost(bellman) + np.ptp(ordinary))
        shift = g - f.of_table(np.where(q <= ceiling, q, np.inf))
    else:
        shift = g - (f.of_table(q) if level_on_q else f.of_values(ordinary))
    q += shift
    history = np.array(certificate.history)
    return Solution(g, certificate.bounds, policy, v + shift, q, len(history), history, _is_proof(certificate))


def _is_proof(certificate: Certificate) -> bool:
    """Bounds that the user did not ask to be so wide get a warning."""
    relative = _relative_width(certificate)
    if certificate.width <= (certificate.given_tol or 0.0):
        return relative <= 1e-2
    if relative > 1e-4:
        low, high = certificate.bounds
        warn(
            f"The costs differ so much in size that rounding leaves the average risk between {low:.6g} and "
            f"{high:.6g}, and the policy unproved. To forbid an action, give it an infinite cost."
        )
    return relative <= 1e-4
