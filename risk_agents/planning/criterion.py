"""Which criterion a task has: the risk of an episode if it terminates, and else the average risk per step.

`gamma` overrides that. It is a discount, for the risk of an episode; "average"; or None, to follow the task.
"""

from risk_agents._checks import number
from risk_agents._types import Gamma
from risk_agents.interop.protocols import Environment
from risk_agents.interop.restart_cost import has_restart_cost
from risk_agents.interop.wrappers import sub_environments
from risk_agents.mdp.environments import steps_by_model
from risk_agents.mdp.model import MDP, continuing, is_episodic, model_if_known, require_mdp

AVERAGE = "average"
DEFAULT_GAMMA = 0.99  # as in Stable-Baselines3
ASK_FOR_AVERAGE = 'gamma="average" (--gamma average)'


def checked_gamma(gamma: Gamma) -> Gamma:
    if gamma is None or (isinstance(gamma, str) and gamma == AVERAGE):
        return gamma
    if isinstance(gamma, str):
        raise ValueError(f'gamma must be a discount in (0, 1] or "average", got {gamma!r}.')
    return number("gamma", gamma, 0, 1, "(]")


def discount_in(gamma: Gamma) -> float | None:
    """The discount that `gamma` gives. It is None for the average, and while the criterion is undecided."""
    return None if isinstance(gamma, str) else gamma


def gamma_of_env(env: Environment) -> Gamma:
    """The criterion of an environment, as far as that is known without a step.

    None means undecided: the average for now, and `DEFAULT_GAMMA` from the first termination on.
    """
    if has_restart_cost(env):
        return AVERAGE
    for first in sub_environments(env)[:1]:
        mdp = first.unwrapped.mdp if steps_by_model(first) else model_if_known(first)
        if mdp is not None and is_episodic(mdp):
            return DEFAULT_GAMMA
    return None


def model_and_discount(mdp: MDP, gamma: Gamma) -> tuple[MDP, float | None]:
    """The model to solve, and the discount of its episodes. For the average, that is None and the model never ends."""
    require_mdp(mdp)
    gamma = checked_gamma(gamma)
    if gamma == AVERAGE:
        return continuing(mdp), None
    if gamma is None and is_episodic(mdp):
        return mdp, DEFAULT_GAMMA
    return mdp, discount_in(gamma)


def only_for_the_average(setting: str) -> ValueError:
    """The error for a setting that has no meaning for the risk of an episode."""
    return ValueError(
        f"{setting} is for the average risk per step, but the criterion here is the risk of an episode. Leave it out, "
        f"or pass {ASK_FOR_AVERAGE}."
    )
