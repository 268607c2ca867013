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
from risk_agents.planning.methods import METHODS, PAPER_METHODS, certify, is_within
from risk_agents.planning.multichain import ByState, averages_by_state
from risk_agents.planning.policies import PolicyLike, policy_table, require_complete
from risk_agents.planning.solution import ConvergenceError, Solution, warn_unproved
from risk_agents.planning.sweeps import Reference
from risk_agents.risk.base import RiskMeasure, require_measure
from risk_agents.risk.mean import Mean, is_neutral

_TIE_PRECISION = 1e-6  # of the mean that breaks a tie, in typical costs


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
    bellman = Bellman(require_mdp(mdp), require_measure(risk), None, _checked_discount(discount))
    limit = optional_integer("max_iter", max_iter)
    certificate = Certificate(bellman, None if tol is None else number("tol", tol, 0, ends="()"), limit)
    f = Reference() if reference is None else Reference.parse(reference, mdp.states, mdp.actions, mdp.mask)
    return _solve(one_of("method", method, METHODS), certificate, f, per_state)


def evaluate_continuing(
    mdp: MDP, risk: RiskMeasure, policy: PolicyLike, *, per_state: bool = False, discount: float | None = None
) -> Solution:
    """`evaluate` on the model as it stands."""
    return evaluate_shares(mdp, risk, share_of(require_mdp(mdp), policy), per_state=per_state, discount=discount)


def share_of(mdp: MDP, policy: PolicyLike) -> Floats:
    """The probability that the policy gives each pair."""
    allowed = mdp.mask
    table = policy_table(policy, mdp.states, mdp.actions, allowed)
    require_complete(table, mdp.states, mdp.actions, allowed)
    return table[allowed]


def evaluate_shares(
    mdp: MDP, risk: RiskMeasure, share: Floats, *, per_state: bool = False, discount: float | None = None
) -> Solution:
    """`evaluate_continuing` for a policy that is given as the probability of each pair."""
    certificate = Certificate(Bellman(mdp, require_measure(risk), share, _checked_discount(discount)), None, None)
    return _solve("auto", certificate, Reference(), per_state)


def worst_start_risk(mdp: MDP, risk: RiskMeasure, policy: PolicyLike) -> float:
    """A policy's average risk, from the start where that is greatest."""
    with collecting_warnings():
        return evaluate_continuing(mdp, risk, policy, per_state=True).average_risk


def solve_from_any_start(mdp: MDP, risk: RiskMeasure, quiet: bool = False) -> Solution:
    """Solve with `per_state`, for callers that must carry on without a single average. It gives one warning at most."""
    with collecting_warnings() as messages:
        solution = solve_continuing(mdp, risk, per_state=True)
    message = start_caveat(solution) or next(iter(messages), None)
    if message and not quiet:
        warn(message)
    return solution


def start_caveat(solution: Solution, whose: str = "The average risk") -> str | None:
    """The warning that the average depends on the starting state; None if it does not."""
    if not solution.depends_on_start:
        return None
    unproved = "" if solution.proved else " (not proved)"
    return (
        f"{whose} depends on the starting state, from {solution.average_risks.min():.4g} to "
        f"{solution.average_risk:.4g}{unproved}. The value given is that of the worst start."
    )


def _checked_discount(discount: float | None) -> float:
    return 1.0 if discount is None else number("discount", discount, 0, 1, "[)")


def _solve(method: str, certificate: Certificate, f: Reference, per_state: bool) -> Solution:
    """Run the method, and assemble the kind of solution that its outcome calls for."""
    bellman = certificate.bellman
    certificate.stop_if_multichain = per_state and bellman.discount == 1 and bellman.risk._curvature is not None
    try:
        unpenalised = certify(method, certificate, f)
    except ConvergenceError:
        if not per_state or certificate.hit_max_iter or bellman.discount < 1:
            raise
        return _solution_by_state(certificate, method, f)
    if bellman.discount < 1:
        return _discounted_solution(certificate, method)
    return _average_solution(certificate, method, f, unpenalised)


def greedy(bellman: Bellman, v: Floats, method: str, slack: float, ceiling: float = np.inf) -> tuple[Floats, Ints]:
    """The advantages by state and action, and the policy. Of the actions that tie, it takes those with the least mean.

    An action ties if it is within `slack` of its state's best, and not above the `ceiling`. The paper's methods take
    the first of the best.
    """
    mdp, model, advantages = bellman.mdp, bellman.model, bellman.advantages(v)
    q = pair_table(mdp, advantages)
    if bellman.share is not None:
        return q, pair_table(mdp, -bellman.share).argmin(axis=1)
    policy = q.argmin(axis=1)
    if method in PAPER_METHODS or is_neutral(bellman.risk):
        return q, policy
    least = q[np.arange(len(q)), policy]
    is_tied = advantages <= np.clip(ceiling, least, least + slack)[model.state]
    if np.count_nonzero(is_tied) <= len(q):
        return q, policy

    # Solve for the mean, on the model that has only the tied actions.
    typical = penalties.typical_cost(bellman)  # a penalty may have set the slack
    is_tied &= advantages <= (least + PRECISION * typical)[model.state]
    neutral = Bellman(MDP(mdp.states, mdp.actions, model.only(is_tied)), Mean(), None, bellman.discount)
    certificate = Certificate(neutral, _TIE_PRECISION * (typical or 1.0), None)
    certificate.values, certificate.cost_span = v, typical
    with collecting_warnings():  # the bounds hold whichever of them is taken
        return q, _solve("auto", certificate, Reference(), per_state=True).policy


def _greedy_within_bounds(certificate: Certificate, method: str) -> tuple[Floats, Ints]:
    """`greedy`, where a tie may use the tolerance that the bounds have left. They widen to hold for the policy too."""
    bellman, (low, high) = certificate.bellman, certificate.bounds
    ceiling = max(high, low + certificate.tol)
    slack = PRECISION * (certificate.cost_span or 0.0) * ((1 - bellman.discount) or 1.0)
    q, policy = greedy(bellman, certificate.values, method, slack + 2 * bellman.rounding(certificate.values), ceiling)
    if bellman.share is None:
        taken = q[np.arange(len(q)), policy]
        certificate.bounds = low, float(taken.max(where=taken > q.min(axis=1), initial=high))
    return q, policy


def favouring(q: Floats, policy: Ints, share: Floats | None) -> Floats:
    """Nudge the tied entries of Q in place, so that its argmin is `policy`. With a `share`, Q is left as it is."""
    states = np.flatnonzero(q.argmin(axis=1) != policy)
    if share is None and len(states):
        least = q[states].min(axis=1)
        q[states] = np.maximum(q[states], np.nextafter(least, np.inf)[:, None])
        q[states, policy[states]] = least
    return q


def _discounted_solution(certificate: Certificate, method: str) -> Solution:
    """With Tv - v in [low, high], the fixed point lies in v + [low, high] / (1 - discount)."""
    bellman, v = certificate.bellman, certificate.values
    per_step = 1 - bellman.discount
    q, policy = _greedy_within_bounds(certificate, method)
    low, high = (v + bound / per_step for bound in certificate.bounds)
    values = (low + high) / 2
    q = favouring(q + (values - sum(certificate.bounds) / 2)[:, None], policy, bellman.share)

    n = n_own_states(bellman.mdp.states)  # the end of an episode is no start
    worst, least, most = (per_step * float(each[:n].max()) for each in (values, low, high))
    history, proved = np.array(certificate.history), _check_proved(certificate)
    by_state = np.column_stack([per_step * values, low, high])
    return Solution(worst, (least, most), policy, values, q, len(history), history, proved, by_state)


def _solution_by_state(failed: Certificate, method: str, f: Reference) -> Solution:
    """Each state's own average, after the search for a single one has `failed`. Its bounds still hold for all."""
    bellman = failed.bellman
    tol = failed.given_tol or PRECISION * min(1.0, failed.cost_span or 1.0)
    counter = Certificate(bellman, tol, None)
    found = averages_by_state(counter, tol)
    if failed.stopped_as_multichain and found.width > failed.width / 2:  # the rest of that search may do better
        failed.stop_if_multichain = False
        with suppress(ConvergenceError):
            certify(method, failed, f)
    if failed.width < found.width / 2:  # the states' averages draw together after all, only very slowly
        middle = sum(failed.bounds) / 2
        found = ByState(failed.values, *(np.full(bellman.n_states, x) for x in (middle, *failed.bounds)))

    low, high = np.maximum(found.low, failed.bounds[0]), np.minimum(found.high, failed.bounds[1])
    averages = np.clip(found.averages, low, high)
    averages[(low <= 0) & (high >= 0) & (high - low <= tol)] = 0.0  # in place of rounding error around 0
    slack = max(min(tol, PRECISION * (failed.cost_span or 0.0)), 2 * bellman.rounding(found.values))
    q, policy = greedy(bellman, found.values, method, slack)
    q = favouring(q + (found.values - averages)[:, None], policy, bellman.share)

    proved = found.width <= max(tol, 1e-6 * float(np.abs(averages).max()))
    if not proved:
        widest = int((high - low).argmax())
        subject = f"The average risk of state {bellman.mdp.states[widest]!r}"
        warn_unproved(subject, low[widest], high[widest], "For the other states, see state_bounds.")
    history, bounds = np.array(failed.history + counter.history), (float(low.max()), float(high.max()))
    by_state = np.column_stack([averages, low, high])
    return Solution(float(averages.max()), bounds, policy, found.values, q, len(history), history, proved, by_state)


def _average_solution(certificate: Certificate, method: str, f: Reference, unpenalised: Bools | None) -> Solution:
    """The solution with a single average g, at the level where the paper's f(h), or f(Q) for "rqi", equals g."""
    q, policy = _greedy_within_bounds(certificate, method)
    bellman, v = certificate.bellman, certificate.values
    low, high = certificate.bounds
    is_zero = low <= 0 <= high and high - low <= 1e-6 * (certificate.cost_span or 0.0)
    g = 0.0 if is_zero else (low + high) / 2
    q += (v - g)[:, None]

    # A mean that included penalties would round the other entries away.
    ordinary = v if unpenalised is None or f.state >= 0 else v[unpenalised]
    if method != "rqi":
        level = f.of_values(ordinary)
    elif f.state >= 0:
        level = f.of_table(q)
    else:
        ceiling = ordinary.max() + penalties.PENALTY * (penalties.typical_cost(bellman) + np.ptp(ordinary))
        level = f.of_table(np.where(q <= ceiling, q, np.inf))
    shift = g - level
    q = favouring(q + shift, policy, bellman.share)
    history = np.array(certificate.history)
    return Solution(g, certificate.bounds, policy, v + shift, q, len(history), history, _check_proved(certificate))


def _check_proved(certificate: Certificate) -> bool:
    """Whether the bounds are narrow enough to prove the policy. If not, it warns, unless the user's `tol` asked so."""
    if certificate.width <= (certificate.given_tol or 0.0):
        return is_within(certificate, 1e-2)
    proved = is_within(certificate, 1e-4)
    if not proved:
        advice = "The costs differ too much in size for rounding. To forbid an action, give it an infinite cost."
        warn_unproved("The average risk", *certificate.bounds, advice)
    return proved
