"""`solve` and `evaluate`, which take the criterion that the model or `gamma` calls for."""

from risk_agents._types import Gamma, Label
from risk_agents.mdp.model import MDP
from risk_agents.planning.criterion import checked_gamma, discount_in, model_and_discount, only_for_the_average
from risk_agents.planning.episodes import evaluate_episodes, solve_episodes
from risk_agents.planning.policies import PolicyLike
from risk_agents.planning.solution import EpisodeSolution, Solution
from risk_agents.planning.solving import evaluate_continuing, solve_continuing
from risk_agents.risk.base import RiskMeasure


def solve(
    mdp: MDP,
    risk: RiskMeasure,
    *,
    method: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    reference: Label = None,
    per_state: bool = False,
    discount: float | None = None,
    gamma: Gamma = None,
) -> Solution | EpisodeSolution:
    """The least long-run average risk g, bounds that are proved to hold it, and a policy that attains it.

    For an episodic model it is the least risk of an episode. Otherwise it solves the paper's average risk
    optimality equation (Section 2.3):

        g + h(x) = min_a risk(cost + h(x') | x, a)

    The methods "rvi", relative value iteration (Section 3.1, Algorithm 1), and "rqi", relative Q-factor iteration
    (Section 3.2, Algorithm 2), follow the paper step for step:

        V(x)    <- min_a risk(cost + V(x') | x, a) - f(V)
        Q(x, a) <- risk(cost + min Q(x', .) | x, a) - f(Q)

    Args:
        mdp: The model.
        risk: The measure.
        method: "auto", "policy_iteration", or the paper's "rvi", "rqi" or "value_iteration". "auto" starts with value
            iteration, and turns to Gauss-Seidel sweeps and policy iteration where that is slow.
        tol: How close the bounds must come, in cost units, as far as rounding allows. By default 1e-8, or less for a
            model with small costs.
        max_iter: The most sweeps and Newton steps.
        reference: The paper's f, which fixes the level of h: "mean" (the default), a state (its least Q), or a
            (state, action) pair.
        per_state: Whether to give each state its own average where there is no single one.
        discount: A factor in [0, 1). `values` then solves v = min_a risk(cost + discount * v(x')), and the averages
            are 1 - discount times it.
        gamma: A discount in (0, 1] asks for the risk of an episode, and "average" for the average risk per step, with
            a fresh start after each end. By default it is 0.99 for an episodic model, and else "average".

    Returns:
        A `Solution`, or for the risk of an episode an `EpisodeSolution`. `discount` always gives a `Solution`.

    Raises:
        ConvergenceError: The average depends on the starting state, without `per_state`; or `max_iter` is reached.
    """
    mdp, episode_discount = _model_and_episode_discount(mdp, gamma, discount)
    if episode_discount is None:
        return solve_continuing(
            mdp,
            risk,
            method=method,
            tol=tol,
            max_iter=max_iter,
            reference=reference,
            per_state=per_state,
            discount=discount,
        )
    if reference is not None:
        raise only_for_the_average("reference")
    return solve_episodes(mdp, risk, episode_discount, method=method, tol=tol, max_iter=max_iter)


def evaluate(
    mdp: MDP,
    risk: RiskMeasure,
    policy: PolicyLike,
    *,
    per_state: bool = False,
    discount: float | None = None,
    gamma: Gamma = None,
) -> Solution | EpisodeSolution:
    """A policy's exact average risk, or for an episodic model its risk of an episode.

    As in the paper, a random policy's risk is the mean of its actions' risks.

    Args:
        mdp: The model.
        risk: The measure.
        policy: Action positions, a dict {state: action}, (S, A) probabilities, a function of the state, a
            `Solution`, or anything with `predict`.
        per_state: Whether to give each state its own average where there is no single one.
        discount: A factor in [0, 1). `values` then solves v = risk(cost + discount * v(x')), and the averages
            are 1 - discount times it.
        gamma: A discount in (0, 1] asks for the risk of an episode, and "average" for the average risk per step, with
            a fresh start after each end. By default it is 0.99 for an episodic model, and else "average".

    Returns:
        A `Solution`, or for the risk of an episode an `EpisodeSolution`. `discount` always gives a `Solution`.

    Raises:
        ValueError: The policy lacks a state, or picks an action that is not allowed.
        ConvergenceError: Its average depends on the starting state, without `per_state`.
    """
    mdp, episode_discount = _model_and_episode_discount(mdp, gamma, discount)
    if episode_discount is None:
        return evaluate_continuing(mdp, risk, policy, per_state=per_state, discount=discount)
    return evaluate_episodes(mdp, risk, policy, episode_discount)


def _model_and_episode_discount(mdp: MDP, gamma: Gamma, discount: float | None) -> tuple[MDP, float | None]:
    """As `model_and_discount`. With a `discount`, the model is solved as it stands, so episodes get none."""
    if discount is not None and discount_in(checked_gamma(gamma)) is not None:
        raise ValueError("gamma is a discount already; leave `discount` out with gamma.")
    mdp, episode_discount = model_and_discount(mdp, gamma)
    if discount is not None:
        return mdp, None
    return mdp, episode_discount
