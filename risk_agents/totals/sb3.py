"""The parts of `TotalRisk` that need Stable-Baselines3. Importing this loads it, and with it torch."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.env_util import is_wrapped
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvObs, VecEnvStepReturn, VecEnvWrapper

from risk_agents.interop.views import stacked, unstacked
from risk_agents.risk.base import RiskMeasure
from risk_agents.totals.budgets import Budgets
from risk_agents.totals.learned import LearnedTotalPolicy, ThresholdSearch


class _Monitor(Monitor):  # type: ignore[misc]
    """A `Monitor` that passes Gymnasium's checks of an environment."""

    @property
    def spec(self) -> EnvSpec | None:
        """The spec without this wrapper, which Gymnasium could not make again."""
        spec: EnvSpec | None = self.env.spec
        return spec

    def step(self, action: object) -> tuple[object, float, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = super().step(action)
        info.get("episode", {}).pop("t", None)  # the elapsed time would fail the check for determinism
        return observation, reward, terminated, truncated, info


def monitored(env: gym.Env[Any, Any]) -> gym.Env[Any, Any]:
    """Add a `Monitor` if there is none, or an algorithm would put one outside `TotalRisk` and log its rewards."""
    return env if is_wrapped(env, Monitor) else _Monitor(env)


class VecTotalRisk(ThresholdSearch, VecEnvWrapper):  # type: ignore[misc]
    """`TotalRisk` for a `VecEnv`. The sub-environments share one scale."""

    def __init__(
        self, env: VecEnv, risk: RiskMeasure | str, period: int | None = None, *, scale: float | None = None
    ) -> None:
        self._budgets = Budgets(env, risk, period, scale)
        super().__init__(env, observation_space=self._budgets.augmenter.space)

    @property
    def scale(self) -> float:
        return self._budgets.scale

    def reset(self) -> VecEnvObs:
        self._budgets.reset(self.unwrapped._seeds[0])
        return self._augmented(self.venv.reset())

    def step_wait(self) -> VecEnvStepReturn:
        """As `TotalRisk.step`: a time limit terminates an episode, and with a period nothing terminates."""
        batch, rewards, dones, infos = self.venv.step_wait()
        budgets, dones = self._budgets, dones.astype(bool)
        paid = budgets.pay(np.asarray(rewards, float), dones)
        for i in np.flatnonzero(dones).tolist():
            last = infos[i].pop("terminal_observation", None)
            if budgets.period and not infos[i].get("TimeLimit.truncated"):
                dones[i] = False
            elif last is not None:
                infos[i]["terminal_observation"] = budgets.observations([last], [i])[0]
            if not budgets.period:
                infos[i]["TimeLimit.truncated"] = False
                budgets.start([i])
        return self._augmented(batch), paid.astype(np.float32), dones, infos

    def _augmented(self, batch: VecEnvObs) -> VecEnvObs:
        plain = unstacked(self.venv.observation_space, batch, self.num_envs)
        return stacked(self.observation_space, self._budgets.observations(plain))

    def policy(self, model: BaseAlgorithm, n: int = 1000, seed: int = 0) -> LearnedTotalPolicy:
        """As `TotalRisk.policy`."""
        policy = self._policy_in(self.venv, model, n, seed)
        self.reset()
        return policy
