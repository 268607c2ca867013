"""Which criterion a task has: the risk of an episode if it terminates, and else the average risk per step.

`gamma` overrides that. It is a discount, for the risk of an episode; "average"; or None, to follow the task.
"""

from typing import Any

from risk_agents._checks import number
from risk_agents._types import Gamma
from risk_agents.interop.restart_cost import has_restart_cost
from risk_agents.interop.wrappers import sub_environments
from risk_agents.mdp.environments import steps_by_model
from risk_agents.mdp.model import MDP, continuing, is_episodic, model_if_known, require_mdp

AVERAGE = "average"
DEFAULT_GAMMA = 0.99  # as in Stable-Baselines3
ASK_FOR_AVERAGE = 'gamma="average" (--gamma average)'


def checked_gamma(gamma: Gamma) -> Gamma:
    if isinstance(gamma, str) and gamma != AVERAGE:
        raise ValueError(f'gamma must be a discount in (0, 1] or "average", got {gamma!r}.')
    return gamma if gamma is None or isinstance(gamma, str) else number("gamma", gamma, 0, 1, "(]")


def discount_in(gamma: Gamma) -> float | None:
    """None for the average, which also holds until a task has shown that it terminates."""
    return None if isinstance(gamma, str) else gamma


def gamma_of_env(env: Any) -> Gamma:
    """As far as it can be told without a step. With None, the first termination makes it `DEFAULT_GAMMA`."""
    if has_restart_cost(env):
        return AVERAGE
    for first in sub_environments(env)[:1]:
        mdp = first.unwrapped.mdp if steps_by_model(first) else model_if_known(first)
        if mdp is not None and is_episodic(mdp):
            return DEFAULT_GAMMA
    return None


def model_and_discount(mdp: MDP, gamma: Gamma) -> tuple[MDP, float | None]:
    """The model to solve, and the discount of its episodes. With None for that, the model never ends."""
    require_mdp(mdp)
    if (gamma := checked_gamma(gamma)) == AVERAGE:
        return continuing(mdp), None
    return mdp, DEFAULT_GAMMA if gamma is None and is_episodic(mdp) else discount_in(gamma)


def only_for_the_average(setting: str) -> ValueError:
    return ValueError(
        f"{setting} is for the average risk per step, but the criterion here is the risk of an episode. Leave it out, "
        f"or pass {ASK_FOR_AVERAGE}."
    )
