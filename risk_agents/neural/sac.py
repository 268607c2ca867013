"""Soft actor-critic under a risk measure."""

from statistics import fmean
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from stable_baselines3 import SAC
from stable_baselines3.common.policies import ContinuousCritic
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.type_aliases import GymEnv, PyTorchObs, ReplayBufferSamples, Schedule
from stable_baselines3.common.utils import polyak_update
from stable_baselines3.sac.policies import SACPolicy

from risk_agents._types import Bools, Gamma, Label
from risk_agents.interop.protocols import RecurrentState
from risk_agents.neural.common import FallingRate
from risk_agents.neural.losses import descend
from risk_agents.neural.off_policy import OffPolicyRisk
from risk_agents.neural.policies import RoundingPolicy, round_if_integer
from risk_agents.risk.base import RiskMeasure


class RiskSAC(OffPolicyRisk, SAC):
    """Stable-Baselines3's SAC for the average risk or that of an episode, with a `Box` of actions.

    It extends the paper's Algorithm 4 (Section 4.3) to an actor and two critics, whose gradient steps move Q(x, a) by

        loss(cost + Q'(x', a') - f - Q(x, a))

    where Q' is the more pessimistic target network, a' the actor's deterministic action, and f a running mean of the
    next values. The entropy bonus only keeps the actor exploring: neither it nor the actor's noise counts as risk.

    By episode, a discount takes the place of f. Convergence is observed, not proved.

    Args:
        policy: "MlpPolicy", "MultiInputPolicy", "CnnPolicy", or a policy class.
        env: An environment, its id, or a `VecEnv`. Actions in a `Box` of integers are rounded.
        risk: A shortfall risk such as `Expectile`, an OCE such as `CVaR`, or a spec.
        gamma: A discount in (0, 1] for the risk of an episode, or "average" for the average risk per step. By default
            it is 0.99 if the task terminates and has no `RestartCost`, and else "average".
        truncation: Whether a time limit is an "end", or the task would "continue". "auto" takes it for an end if the
            observations show the time.
        learning_rate: By default it falls from 0.002 to 0 over each `learn`.
        learning_starts: The random steps before learning; 1,000.
        tau: The Polyak coefficient of the target networks; 0.02.
        gradient_steps: After each step; by default one for each sub-environment.
        ent_coef: The weight of the entropy bonus; "auto_0.1", in standard deviations of the cost.
        eval_fraction: The evaluation rollout's share of the steps; 0 for none.
        settings: SAC's other arguments, such as `seed`.

    Raises:
        ValueError: `risk` cannot be learned from single steps, or a setting does not fit that.
    """

    _own_policy = RoundingPolicy
    _network = {"net_arch": [64, 64]}
    _defaults = {
        "learning_rate": FallingRate(2e-3), "learning_starts": 1000, "tau": 0.02, "gradient_steps": None,
        "ent_coef": "auto_0.1",
    }  # fmt: skip

    def __init__(
        self,
        policy: str | type[SACPolicy],
        env: GymEnv | str,
        *,
        risk: RiskMeasure | str = "mean",
        gamma: Gamma = None,
        truncation: str = "auto",
        learning_rate: float | Schedule | None = None,
        learning_starts: int | None = None,
        tau: float | None = None,
        gradient_steps: int | None = None,
        ent_coef: str | float | None = None,
        eval_fraction: float = 0.1,
        **settings: Any,
    ) -> None:
        super().__init__(
            policy,
            env,
            risk=risk,
            gamma=gamma,
            truncation=truncation,
            eval_fraction=eval_fraction,
            learning_rate=learning_rate,
            learning_starts=learning_starts,
            tau=tau,
            gradient_steps=gradient_steps,
            ent_coef=ent_coef,
            **settings,
        )

    def train(self, gradient_steps: int, batch_size: int = 256) -> None:
        """Take `gradient_steps` steps, each on `batch_size` replayed transitions."""
        self.policy.set_training_mode(True)
        optimizers = [self.actor.optimizer, self.critic.optimizer, self.ent_coef_optimizer]
        self._update_learning_rate([each for each in optimizers if each is not None])
        critic_losses, actor_losses = [], []
        for _ in range(gradient_steps):
            batch = self._training_batch(batch_size)
            with torch.no_grad():
                next_values = self._least_value(self.critic_target, batch.next_observations)
            critic_losses.append(self._train_critic(self.critic.optimizer, batch, next_values))
            actor_losses.append(self._train_actor(batch.observations))
            if self._n_updates % self.target_update_interval == 0:
                polyak_update(self.critic.parameters(), self.critic_target.parameters(), self.tau)
                polyak_update(self.batch_norm_stats, self.batch_norm_stats_target, 1.0)
            self._n_updates += 1
        self._log_update(
            critic_loss=fmean(critic_losses), actor_loss=fmean(actor_losses), ent_coef=self._entropy_weight()
        )

    def _train_actor(self, observations: PyTorchObs) -> float:
        """Take SAC's own steps on the entropy weight and the actor, and return the actor's loss."""
        if self.use_sde:
            self.actor.reset_noise()
        with self._detecting_divergence():
            actions, log_probs = self.actor.action_log_prob(observations)
        values = torch.cat(self.critic(observations, actions), 1).amin(1)
        loss = (self._entropy_weight() * log_probs - values).mean()
        if not loss.isfinite():
            raise self._divergence_error()
        if self.ent_coef_optimizer is not None:
            descend(self.ent_coef_optimizer, -self.log_ent_coef * (log_probs.detach().mean() + self.target_entropy))
        return descend(self.actor.optimizer, loss)

    @property
    def _critic_extractor(self) -> BaseFeaturesExtractor:
        return self.policy.critic.features_extractor

    def _state_values(self, observations: PyTorchObs) -> torch.Tensor:
        return self._least_value(self.critic, observations)

    def _least_value(self, critics: ContinuousCritic, observations: PyTorchObs) -> torch.Tensor:
        """The more pessimistic critic's value of the actor's deterministic action."""
        with self._detecting_divergence():
            actions = self.actor(observations, deterministic=True)
        return torch.cat(critics(observations, actions), 1).amin(1, keepdim=True)

    def _action_values(self, batch: ReplayBufferSamples) -> torch.Tensor:
        return torch.cat(self.critic(batch.observations, batch.actions), 1)

    def _entropy_weight(self) -> float:
        return float(self.ent_coef_tensor if self.log_ent_coef is None else self.log_ent_coef.detach().exp())

    def _setup_model(self) -> None:
        super()._setup_model()
        buffer = self.replay_buffer  # it holds actions scaled to [-1, 1], which whole numbers cannot
        buffer.actions = buffer.actions.astype(np.float32, copy=False)

    def _sample_action(self, *arguments: Any, **keywords: Any) -> tuple[NDArray[Any], ...]:
        action, scaled = super()._sample_action(*arguments, **keywords)
        return round_if_integer(self.action_space, action), scaled

    def predict(
        self, observation: Label, state: RecurrentState | None = None, episode_start: Bools | None = None,
        deterministic: bool = False,
    ) -> tuple[Label, RecurrentState | None]:  # fmt: skip
        """`(action, state)`, as in Stable-Baselines3: it explores unless `deterministic`."""
        action, state = super().predict(observation, state, episode_start, deterministic)
        return round_if_integer(self.action_space, action), state  # for a policy class of the user's
