"""`TotalRisk`: an environment in which any algorithm that maximises the mean reward minimises the risk of a total."""

import importlib.util
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from risk_agents.interop.protocols import Environment
from risk_agents.interop.spaces import scalar_reward
from risk_agents.risk.base import RiskMeasure
from risk_agents.totals.budgets import Budgets
from risk_agents.totals.learned import LearnedTotalPolicy, ThresholdSearch

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm


class TotalRisk(ThresholdSearch, gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """An environment in which any Stable-Baselines3 algorithm learns to minimise the risk of a total.

    Each episode draws a threshold t. The observation also shows the cost so far less t, and the rewards add up to minus
    the measure's loss of the total less t. After learning, `policy` picks the best threshold.

    Args:
        env: A Gymnasium environment, its id, or a `VecEnv`. For a `VecEnv`, the wrapper is one too.
        risk: `CVaR`, `MeanCVaR`, another OCE, or a spec.
        period: Aim at the totals of this many steps, across the ends of episodes. By default they are the episodes'.
        scale: A typical deviation of a total. By default it is estimated; pass an earlier wrapper's to go on with a
            model that learned there.

    Raises:
        ValueError: The measure is no OCE, the task has no ends and no `period`, or `env` holds a normaliser.
    """

    def __new__(cls, env: object = None, *arguments: Any, **keywords: Any) -> Any:
        if hasattr(env, "step_wait"):
            from risk_agents.totals.sb3 import VecTotalRisk

            return VecTotalRisk(env, *arguments, **keywords)
        return super().__new__(cls)

    def __init__(
        self, env: Environment | str, risk: RiskMeasure | str, period: int | None = None, *, scale: float | None = None
    ) -> None:
        env = gym.make(env) if isinstance(env, str) else env
        if not isinstance(env, gym.Env):
            raise TypeError(
                f"TotalRisk wraps a Gymnasium environment or a VecEnv, as from make_vec_env; got {type(env).__name__}."
            )
        self._budgets = Budgets(env, risk, period, scale)
        gym.utils.RecordConstructorArgs.__init__(self, risk=risk, period=period, scale=scale)
        if importlib.util.find_spec("stable_baselines3"):
            from risk_agents.totals.sb3 import monitored

            env = monitored(env)
        gym.Wrapper.__init__(self, env)
        self.observation_space = self._budgets.augmenter.space
        self._period_continues = False  # whether the next reset falls within a period

    @property
    def scale(self) -> float:
        """The unit of the budget: the standard deviation of the first totals."""
        return self._budgets.scale

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Begin an episode. A period goes on across a time limit, unless there is a `seed`."""
        observation, info = self.env.reset(seed=seed, options=options)
        if seed is not None or not self._period_continues:
            self._budgets.reset(seed)
        self._period_continues = False
        return self._budgets.observations([observation])[0], info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """A time limit terminates an episode, since its total ends there. With a period, nothing terminates."""
        observation, reward, terminated, truncated, info = self.env.step(action)
        done = bool(terminated or truncated)
        paid = float(self._budgets.pay(np.array([scalar_reward(reward)]), np.array([done]))[0])
        if not self._budgets.period:
            terminated = done
        elif terminated:  # the task goes on from a fresh start
            observation, first_info = self.env.reset()
            terminated, truncated, info = False, False, info | first_info
        self._period_continues = truncated and not terminated
        return self._budgets.observations([observation])[0], paid, terminated, truncated, info

    def policy(self, model: "BaseAlgorithm", n: int = 1000, seed: int = 0) -> LearnedTotalPolicy:
        """The model's policy for the plain environment, with the best of several thresholds.

        They are played in the wrapped environment, for no more steps in all than the model has learned from.

        Args:
            model: One that has learned in this wrapper.
            n: The most episodes or periods for each threshold.
            seed: For those episodes.

        Raises:
            ValueError: The model has not learned here.
        """
        policy = self._policy_in(self.env, model, n, seed)
        self.reset()  # so that the model can learn on
        return policy
