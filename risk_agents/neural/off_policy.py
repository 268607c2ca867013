"""What DQN and SAC share: the replay buffer, and the TD target and loss under a risk measure."""

from collections.abc import Sequence
from io import BufferedIOBase
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from stable_baselines3 import HerReplayBuffer
from stable_baselines3.common.buffers import NStepReplayBuffer, ReplayBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.type_aliases import ReplayBufferSamples, RolloutReturn
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvObs, VecEnvStepReturn

from risk_agents._types import Bools, FilePath, Floats
from risk_agents.neural.common import RiskAlgorithm
from risk_agents.neural.critic import DIVERGED
from risk_agents.neural.estimation import LearnCall
from risk_agents.neural.files import writing_atomically
from risk_agents.neural.losses import descend, shortfall_loss
from risk_agents.risk.losses import LossCode
from risk_agents.risk.mean import is_neutral

_LEVEL_RATE = 0.05
_RESCALE_EVERY = 10  # gradient steps
_FIRST_SAMPLE = 2048  # transitions from which the scaling starts


class OffPolicyRisk(RiskAlgorithm, OffPolicyAlgorithm):
    """The base of `RiskDQN` and `RiskSAC`."""

    def _action_values(self, batch: ReplayBufferSamples) -> torch.Tensor:
        """Q(x, a), with a column for each critic."""
        raise NotImplementedError

    def _setup_model(self) -> None:
        if self.gradient_steps is None:
            self.gradient_steps: int = self.n_envs
        super()._setup_model()

    def _check_settings(self) -> None:
        super()._check_settings()
        has_other_buffer = issubclass(self.replay_buffer_class or object, NStepReplayBuffer | HerReplayBuffer)
        is_plain_return = self._per_episode and is_neutral(self.risk)
        if (self.n_steps != 1 or has_other_buffer) and not is_plain_return:
            raise ValueError(
                "The risk is taken step by step, so the buffer must hold single steps as they happened: leave out "
                "n_steps and HER, which need gamma and the mean."
            )
        if self.optimize_memory_usage and not self._per_episode:
            raise ValueError(
                "Without gamma, single steps need their own next observations: leave out optimize_memory_usage."
            )

    # Collecting steps

    def collect_rollouts(self, env: VecEnv, callback: BaseCallback, *arguments: Any, **keywords: Any) -> RolloutReturn:
        """As in Stable-Baselines3. For the average, a terminated step is stored as leading to the next start."""
        if self._evaluation_is_due:
            self._evaluate(callback)
            return RolloutReturn(0, 0, continue_training=False)
        return super().collect_rollouts(env, callback, *arguments, **keywords)

    def _sample_action(self, learning_starts: int, *arguments: Any, **keywords: Any) -> tuple[NDArray[Any], ...]:
        # Until the first gradient step our networks have no scaling, so the actions stay random.
        if not (self._moments or self._began_as_parent):
            learning_starts = self.num_timesteps + 1
        return tuple(super()._sample_action(learning_starts, *arguments, **keywords))

    def _store_evaluation_step(self, actions: NDArray[Any], outcome: VecEnvStepReturn) -> None:
        self._store_transition(self.replay_buffer, actions, *outcome)

    def _store_transition(
        self,
        replay_buffer: ReplayBuffer,
        buffer_action: NDArray[Any],
        new_obs: VecEnvObs,
        reward: Floats,
        dones: Bools,
        infos: Sequence[dict[str, Any]],
    ) -> None:
        step, row = self._track(buffer_action, (new_obs, reward, dones, infos)), replay_buffer.pos
        end_info: dict[str, object] = {"TimeLimit.truncated": False}
        if not self._per_episode:  # without its last observation, an end is stored as leading to the fresh start
            end_info["terminal_observation"] = None
        infos = [info | end_info if ends else info for info, ends in zip(infos, step.ends, strict=True)]
        super()._store_transition(replay_buffer, buffer_action, new_obs, reward, dones, infos)
        if self.get_vec_normalize_env():  # the parent class has stored rewards that miss any wrapper around it
            replay_buffer.rewards[row] = step.rewards

    def save_replay_buffer(self, path: FilePath | BufferedIOBase) -> None:
        """As in Stable-Baselines3. If that fails, an earlier file stays whole."""
        with writing_atomically(path, ".pkl") as file:
            super().save_replay_buffer(file)

    # The update

    def _sample(self, batch_size: int) -> ReplayBufferSamples:
        """A batch with the observations as the networks see them, and the rewards in the user's units."""
        if normaliser := self.get_vec_normalize_env():
            normaliser = SimpleNamespace(normalize_obs=normaliser.normalize_obs, normalize_reward=lambda reward: reward)
        return self.replay_buffer.sample(batch_size, normaliser)

    def _training_batch(self, batch_size: int) -> ReplayBufferSamples:
        """Sample a batch, and every few updates bring the scaling up to date."""
        batch = self._sample(batch_size)
        if "rewards" not in self._moments:
            large_batch = self._sample(_FIRST_SAMPLE)
            self._update_scaling(large_batch.observations, large_batch.rewards)
        elif self._n_updates % _RESCALE_EVERY == 0:
            self._update_scaling(batch.observations, batch.rewards)
        return batch

    def _train_critic(
        self,
        optimizer: torch.optim.Optimizer,
        batch: ReplayBufferSamples,
        next_values: torch.Tensor,
        max_grad_norm: float | None = None,
    ) -> float:
        """Take one gradient step on Q(x, a), given the target network's V(x'), and return the loss."""
        targets = self._td_targets(batch, next_values)
        loss = self._risk_loss(batch, self._action_values(batch), targets, optimizer.param_groups[0]["lr"])
        return descend(optimizer, loss, max_grad_norm)

    def _td_targets(self, batch: ReplayBufferSamples, next_values: torch.Tensor) -> torch.Tensor:
        """reward + gamma V(x'), or for the average reward + V(x') - f, in the critic's unit.

        The level f is a running mean of V(x'). It keeps the values bounded, and settles at the average risk.
        """
        if not self._per_episode:
            level = self._level + _LEVEL_RATE * (next_values.mean().item() - self._level)
            if not abs(level) < DIVERGED:
                raise self._divergence_error()
            self._level = level
        rewards: torch.Tensor = (batch.rewards - self._gain) / self._unit
        return rewards + self._discounted(next_values, batch.dones, batch.discounts)

    def _risk_loss(
        self, batch: ReplayBufferSamples, values: torch.Tensor, targets: torch.Tensor, rate: float
    ) -> torch.Tensor:
        """The loss that replaces the squared TD error. An OCE's thresholds also take a step, at the learning `rate`."""
        std = self._reward_std
        errors = (values - targets) * (self._unit / std)  # as costs, with a column for each critic
        if self._thresholds:
            inputs, mean_errors = self._threshold_inputs(batch.observations, batch.actions), errors.detach().mean(1)
            adjusted = self._thresholds.fit(inputs, mean_errors.cpu().double().numpy(), std, self._share_left(), rate)
            errors = errors + (torch.as_tensor(adjusted).to(mean_errors) - mean_errors)[:, None]
        loss, was_capped = shortfall_loss(self.risk._shortfall_loss() or LossCode(), errors.reshape(-1), std)
        if not loss.item() < DIVERGED**2:
            raise self._divergence_error()
        if was_capped:
            self._last_capped = self._n_updates
        return loss

    def _log_update(self, **values: float) -> None:
        self.logger.record("train/n_updates", self._n_updates, exclude="tensorboard")
        for name, value in values.items():
            self.logger.record(f"train/{name}", value)
        self._after_update()

    def _critic_average_risk(self, call: LearnCall, td_errors: Floats) -> float:
        """The running level is noisy, so this is risk(cost + V(x') - Q(x, a)) over replayed steps."""
        parts = []
        for _ in range(0, 2 * (self.num_timesteps - call.first_step), self.batch_size):
            batch = self._sample(self.batch_size)
            with torch.no_grad():
                changes = self._state_values(batch.next_observations) - self._action_values(batch)
            if self._thresholds:  # all critics share them
                changes = changes.mean(1, keepdim=True)
            errors = self._as_costs(changes + batch.rewards / self._reward_std)
            parts.append(errors + self._premiums(errors, batch.observations, batch.actions))
        return float(self._pooled_risk(np.concatenate(parts)))
