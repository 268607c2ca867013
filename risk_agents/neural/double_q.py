"""What deep Q-learning in an environment and from a log share: settings, the update, and a policy from a log."""

from typing import Any

import torch
from stable_baselines3 import DQN
from stable_baselines3.common.type_aliases import GymEnv, Schedule
from stable_baselines3.dqn.policies import DQNPolicy

from risk_agents._checks import number
from risk_agents._types import Bools, Gamma, Label
from risk_agents.interop.protocols import RecurrentState
from risk_agents.neural.coding import as_observation
from risk_agents.neural.common import FallingRate
from risk_agents.neural.layers import LayerNormSiLU
from risk_agents.neural.off_policy import OffPolicyRisk, descend
from risk_agents.neural.offline_networks import values_at
from risk_agents.neural.policies import DuelingPolicy
from risk_agents.risk.base import RiskMeasure


class DoubleQRisk(OffPolicyRisk, DQN):
    policy_aliases = DQN.policy_aliases | {"MlpPolicy": DuelingPolicy, "MultiInputPolicy": DuelingPolicy}
    _network = {"net_arch": [64, 64, 64], "activation_fn": LayerNormSiLU}
    _defaults = {
        "learning_rate": FallingRate(2e-3), "learning_starts": 1000, "batch_size": 256, "train_freq": 8,
        "gradient_steps": None, "target_update_interval": 96, "exploration_final_eps": 0.4, "max_grad_norm": 100.0,
    }  # fmt: skip
    _n_updates: int
    _calls_at_train = 0
    _logged_risk: float | None = None

    def __init__(
        self,
        policy: str | type[DQNPolicy],
        env: GymEnv | str | None,
        *,
        risk: RiskMeasure | str = "mean",
        gamma: Gamma = None,
        truncation: str = "auto",
        learning_rate: float | Schedule | None = None,
        learning_starts: int | None = None,
        batch_size: int | None = None,
        train_freq: int | tuple[int, str] | None = None,
        gradient_steps: int | None = None,
        target_update_interval: int | None = None,
        exploration_final_eps: float | None = None,
        max_grad_norm: float | None = None,
        eval_fraction: float = 0.1,
        target_epsilon: float = 0.4,
        **settings: Any,
    ) -> None:
        self.target_epsilon = number("target_epsilon", target_epsilon, 0, 1)
        if env is None:
            settings["_init_setup_model"] = False  # a log or a file will bring the spaces
        settings |= self._parent_settings(
            risk,
            gamma,
            truncation,
            eval_fraction,
            "own",  # DQN's defaults are for Atari, and its Huber loss all but ignores a rare large cost
            learning_rate=learning_rate,
            learning_starts=learning_starts,
            batch_size=batch_size,
            train_freq=train_freq,
            gradient_steps=gradient_steps,
            target_update_interval=target_update_interval,
            exploration_final_eps=exploration_final_eps,
            max_grad_norm=max_grad_norm,
        )
        super().__init__(policy, env, **settings)

    @property
    def held_out_risk(self) -> float:
        """After learning from a log: the policy's risk, by off-policy evaluation on held-out records.

        It is per step, or with `gamma` per episode.
        """
        self._require_log()
        return self._figure

    @property
    def logged_risk(self) -> float:
        """After learning from a log: the behaviour policy's risk, with its own randomness, in the same unit."""
        return self._require_log()

    def _require_log(self) -> float:
        if self._logged_risk is None:
            raise AttributeError("This figure comes from a log, and the agent's last learn was not from one.")
        return self._logged_risk

    def predict(
        self, observation: Label, state: RecurrentState | None = None, episode_start: Bools | None = None,
        deterministic: bool = True,
    ) -> tuple[Label, RecurrentState | None]:  # fmt: skip
        """`(action, state)`, as in Stable-Baselines3, but by default with the learned action.

        It explores if not `deterministic`. After a log it never does, and takes and gives the log's own labels.
        """
        self._require_policy()
        if coding := self._log_coding:
            positions, state = super().predict(coding.inputs(observation), state, episode_start, True)
            return coding.labels(positions), state
        if getattr(self.policy, "support", None):
            observation = as_observation(self.observation_space, observation)
        return super().predict(observation, state, episode_start, deterministic)

    @property
    def _critic_extractor(self) -> Any:
        return self.policy.q_net.features_extractor

    def _train_on(self, batch: Any, next_values: torch.Tensor) -> float:
        loss = self._critic_loss(batch, next_values, self.policy.optimizer)
        self._n_updates += 1
        return descend(self.policy.optimizer, loss, self.max_grad_norm)

    def _state_values(self, observations: Any) -> torch.Tensor:
        values: torch.Tensor = self.q_net(observations).amax(1, keepdim=True)
        return values

    def _action_values(self, batch: Any) -> torch.Tensor:
        return values_at(self.q_net, batch.observations, batch.actions.long())
