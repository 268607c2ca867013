"""Planning for a continuing task: check the arguments, run a method, and assemble the answer."""

from contextlib import suppress

import numpy as np

from risk_agents._checks import collecting_warnings, number, one_of, optional_integer, warn
from risk_agents._types import Bools, Floats, Ints, Label
from risk_agents.mdp.episodes import n_own_states
from risk_agents.mdp.model import MDP, pair_table, require_mdp
from risk_agents.planning import penalties
from risk_agents.planning.bellman import Bellman
from risk_agents.planning.certificate import PRECISION, Certificate
from risk_agents.planning.methods import METHODS, certify, is_within
from risk_agents.planning.multichain import ByState, averages_by_state
from risk_agents.planning.policies import PolicyLike, policy_table, require_complete
from risk_agents.planning.reference import Reference
from risk_agents.planning.solution import ConvergenceError, Solution
from risk_agents.risk.base import RiskMeasure, require_measure


def solve_continuing(
    mdp: MDP,
    risk: RiskMeasure,
    *,
    method: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    reference: Label = None,
    per_state: bool = False,
    discount: float | None = None,
) -> Solution:
    """`solve` on the model as it stands, in which the end of an episode is a state like any other."""
    bellman = Bellman(require_mdp(mdp), require_measure(risk), None, _factor(discount))
    limit = optional_integer("max_iter", max_iter)
    certificate = Certificate(bellman, None if tol is None else number("tol", tol, 0, ends="()"), limit)
    f = Reference() if reference is None else Reference.parse(reference, mdp.states, mdp.actions, mdp.mask)
    return _answer(one_of("method", method, METHODS), certificate, f, per_state)


def evaluate_continuing(
    mdp: MDP, risk: RiskMeasure, policy: PolicyLike, *, per_state: bool = False, discount: float | None = None
) -> Solution:
    """`evaluate` on the model as it stands."""
    allowed = require_mdp(mdp).mask
    table = policy_table(policy, mdp.states, mdp.actions, allowed)
    require_complete(table, mdp.states, mdp.actions, allowed)
    certificate = Certificate(Bellman(mdp, require_measure(risk), table[allowed], _factor(discount)), None, None)
    return _answer("auto", certificate, Reference(), per_state)


def worst_start_risk(mdp: MDP, risk: RiskMeasure, policy: PolicyLike) -> float:
    """A policy's average risk, from the start where that is greatest."""
    with collecting_warnings():
        return evaluate_continuing(mdp, risk, policy, per_state=True).average_risk


def solve_from_any_start(mdp: MDP, risk: RiskMeasure, quiet: bool = False) -> Solution:
    """For callers that must carry on where there is no single average."""
    with collecting_warnings() as messages:
        solution = solve_continuing(mdp, risk, per_state=True)
    if not quiet and (message := start_caveat(solution) or next(iter(messages), None)):
        warn(message)
    return solution


def start_caveat(solution: Solution, whose: str = "The average risk") -> str | None:
    if not solution.depends_on_start:
        return None
    return (
        f"{whose} depends on the starting state, from {solution.average_risks.min():.4g} to "
        f"{solution.average_risk:.4g}{'' if solution.proved else ' (not proved)'}. The figure given is the worst "
        "start's."
    )


def _factor(discount: float | None) -> float:
    return 1.0 if discount is None else number("discount", discount, 0, 1, "[)")


def _answer(method: str, certificate: Certificate, f: Reference, per_state: bool) -> Solution:
    bellman = certificate.bellman
    certificate.may_split = per_state and bellman.discount == 1 and bellman.risk._curvature is not None
    try:
        sharp = certify(method, certificate, f)
    except ConvergenceError:
        if not per_state or certificate.is_spent or bellman.discount < 1:
            raise
        return _solution_by_state(certificate, method, f)
    if bellman.discount < 1:
        return _discounted_solution(certificate)
    return _solution(certificate, f, sharp, level_on_q=method == "rqi")


def _greedy(bellman: Bellman, v: Floats) -> tuple[Floats, Ints]:
    """The advantages by state and action, and the policy."""
    q = pair_table(bellman.mdp, bellman.advantages(v))
    return q, q.argmin(axis=1) if bellman.share is None else pair_table(bellman.mdp, -bellman.share).argmin(axis=1)


def _discounted_solution(certificate: Certificate) -> Solution:
    """With Tv - v in [low, high], the fixed point lies in v + [low, high] / (1 - discount)."""
    bellman, v, rest = certificate.bellman, certificate.values, 1 - certificate.bellman.discount
    low, high = (v + bound / rest for bound in certificate.bounds)
    middle, (q, policy) = sum(certificate.bounds) / 2, _greedy(bellman, v)
    values, history = (low + high) / 2, np.array(certificate.history)
    q += (values - middle)[:, None]
    n = n_own_states(bellman.mdp.states)  # the end of an episode is no start
    worst, least, most = (rest * float(each[:n].max()) for each in (values, low, high))
    by_state = np.column_stack([rest * values, low, high])
    return Solution(worst, (least, most), policy, values, q, len(history), history, _is_proof(certificate), by_state)


def _solution_by_state(failed: Certificate, method: str, f: Reference) -> Solution:
    bellman, tol = failed.bellman, failed.given_tol or PRECISION * min(1.0, failed.spread or 1.0)
    counter = Certificate(bellman, tol, None)
    found = averages_by_state(counter, tol)
    if failed.is_cut_short and found.width > failed.width / 2:  # the rest of that search may yet narrow the bounds
        failed.may_split = False
        with suppress(ConvergenceError):
            certify(method, failed, f)
    if failed.width < found.width / 2:  # the states draw together after all, only very slowly
        found = ByState(
            failed.values, *(np.full(bellman.n_states, x) for x in (sum(failed.bounds) / 2, *failed.bounds))
        )
    low, high = np.maximum(found.low, failed.bounds[0]), np.minimum(found.high, failed.bounds[1])
    averages, (q, policy) = np.clip(found.averages, low, high), _greedy(bellman, found.values)
    averages[(low <= 0) & (high >= 0) & (high - low <= tol)] = 0.0  # not rounding error
    q += (found.values - averages)[:, None]
    if not (proved := found.width <= max(tol, 1e-6 * float(np.abs(averages).max()))):
        warn(f"The states' average risks are estimates, only proved to within {found.width:.2g}. See state_bounds.")
    history, bounds = np.array(failed.history + counter.history), (float(low.max()), float(high.max()))
    by_state = np.column_stack([averages, low, high])
    return Solution(float(averages.max()), bounds, policy, found.values, q, len(history), history, proved, by_state)


def _solution(certificate: Certificate, f: Reference, sharp: Bools | None, level_on_q: bool = False) -> Solution:
    bellman, v, (low, high) = certificate.bellman, certificate.values, certificate.bounds
    g = 0.0 if low <= 0 <= high and high - low <= 1e-6 * (certificate.spread or 0.0) else (low + high) / 2
    q, policy = _greedy(bellman, v)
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
    if certificate.width <= (certificate.given_tol or 0.0):
        return is_within(certificate, 1e-2)
    if not (proved := is_within(certificate, 1e-4)):
        low, high = certificate.bounds
        warn(
            f"The costs differ so much in size that rounding leaves the average risk between {low:.6g} and "
            f"{high:.6g}, and the policy unproved. To forbid an action, give it an infinite cost."
        )
    return proved
