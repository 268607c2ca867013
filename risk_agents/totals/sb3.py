"""The parts of `TotalRisk` that need Stable-Baselines3. Importing this loads it, and with it torch."""

from typing import Any

import numpy as np
from stable_baselines3.common.env_util import is_wrapped
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from risk_agents.interop.views import stacked, unstacked
from risk_agents.risk.base import RiskMeasure
from risk_agents.totals.budgets import Budgets
from risk_agents.totals.learned import LearnedTotalPolicy, best_policy


class _Monitor(Monitor):  # type: ignore[misc]
    @property
    def spec(self) -> Any:
        """Without this wrapper, which Gymnasium could not make again."""
        return self.env.spec

    def step(self, action: Any) -> Any:
        result = super().step(action)
        result[4].get("episode", {}).pop("t", None)  # the time of day would fail Gymnasium's check for determinism
        return result


def monitored(env: Any) -> Any:
    """Otherwise an algorithm would put its own Monitor outside `TotalRisk`, and log rewards that mean nothing."""
    return env if is_wrapped(env, Monitor) else _Monitor(env)


class VecTotalRisk(VecEnvWrapper):  # type: ignore[misc]
    """`TotalRisk` for a `VecEnv`. The sub-environments share one scale."""

    def __init__(
        self, env: VecEnv, risk: RiskMeasure | str, period: int | None = None, *, scale: float | None = None
    ) -> None:
        self._budgets = Budgets(env, risk, period, scale)
        super().__init__(env, observation_space=self._budgets.augmenter.space)

    @property
    def scale(self) -> float:
        return self._budgets.scale

    def reset(self) -> Any:
        self._budgets.reset(self.unwrapped._seeds[0])
        return self._augmented(self.venv.reset())

    def step_wait(self) -> Any:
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

    def _augmented(self, batch: Any) -> Any:
        plain = unstacked(self.venv.observation_space, batch, self.num_envs)
        return stacked(self.observation_space, self._budgets.observations(plain))

    def policy(self, model: Any, n: int = 1000, seed: int = 0) -> LearnedTotalPolicy:
        """As `TotalRisk.policy`."""
        policy = self._policy_in(self.venv, model, n, seed)
        self.reset()
        return policy

    def _policy_in(self, env: Any, model: Any, n: int, seed: int) -> LearnedTotalPolicy:
        return best_policy(self._budgets, model, env, n, seed)
