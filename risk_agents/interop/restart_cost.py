"""`RestartCost`, which turns an episodic task into a continuing one by charging for each termination."""

from typing import Any

import gymnasium as gym

from risk_agents._checks import number
from risk_agents.interop.protocols import Environment, SingleEnv
from risk_agents.interop.wrappers import has_attribute, wrappers_of


class RestartCost(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Turns an episodic task into a continuing one: each termination has a cost, and a fresh start follows.

    Without `gamma`, an agent in this environment minimises the average risk per step.

    Args:
        env: One environment. For a vector of them, wrap each sub-environment.
        cost: It is taken off the reward of a step that terminates; truncation is free. Below 0, finishing pays.

    Raises:
        TypeError: `env` is no single Gymnasium environment, or `cost` is no number.
        ValueError: `cost` is not finite.
    """

    _restarts = True  # marks the wrapper, since a vector can look for an attribute even in other processes

    def __init__(self, env: SingleEnv, cost: float) -> None:
        if not isinstance(env, gym.Env):
            raise TypeError(
                f"RestartCost wraps one Gymnasium environment, got {type(env).__name__}. In a vector, wrap each "
                "sub-environment: make_vec_env(..., wrapper_class=RestartCost, wrapper_kwargs={'cost': ...})."
            )
        self.cost = number("cost", cost)
        gym.utils.RecordConstructorArgs.__init__(self, cost=self.cost)
        gym.Wrapper.__init__(self, env)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        """Step the environment, and take `cost` off the reward if the step terminates."""
        observation, reward, terminated, truncated, info = self.env.step(action)
        charged: Any = reward
        return observation, charged - self.cost if terminated else reward, terminated, truncated, info


def has_restart_cost(env: Environment) -> bool:
    return has_attribute(env, "_restarts")


def restart_cost_of(env: Environment) -> float:
    """Return what the wrappers around an environment charge in all for a termination."""
    return sum(wrapper.cost for wrapper in wrappers_of(env) if type(wrapper) is RestartCost)
