"""What turns an off-policy algorithm of Stable-Baselines3 into one for average risk.

The critic's target is reward + V(x') - f, with no discount. The level f is a running mean of V(x'). Taking it off
keeps the values bounded, and where they settle it is the average risk. A `learn` ends by solving for it:

    f = risk(cost + V(x') - Q(x, a)), over the buffer.
"""

import math
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.buffers import DictReplayBuffer, ReplayBuffer
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.utils import LinearSchedule

from risk_agents._checks import integer
from risk_agents.neural import checks
from risk_agents.neural.networks import StandardDictExtractor, StandardExtractor
from risk_agents.neural.scaling import standardise, update_moments
from risk_agents.neural.shortfall import shortfall_loss
from risk_agents.planning.solution import ConvergenceError
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.specs import as_measure

FALLING_RATE = LinearSchedule(2e-3, 0.0, 1.0)
_LEVEL_RATE = 0.05
_RESCALE_EVERY = 10  # gradient steps
_FIRST_SAMPLE = 2048  # for the moments
_LEAST_REPLAYS = 8  # of each stored transition in a `learn`, for one more pass to cost little
_SLACK = 0.05  # in spreads of the cost: how far a sound critic's errors carry the estimate
_DIVERGED = 1e4  # in spreads of the cost: a level, or a root mean loss, that no sane critic has


class AverageRiskAlgorithm(OffPolicyAlgorithm):
    _input_size: float  # the standard deviation that observations are given
    _layers: list[int]

    def _take_settings(self, risk: RiskMeasure | str, settings: dict[str, Any]) -> None:
        if "gamma" in settings:
            raise ValueError(checks.NO_DISCOUNT)
        self.risk = as_measure(risk)
        checks.loss_of(self.risk)
        self._level = 0.0
        self._reward_mean, self._reward_spread = 0.0, 1.0
        self._reward_range = (math.inf, -math.inf)
        self._moments: dict[str, Any] = {}
        self._last_capped: int | None = None  # the latest update whose loss was capped

    @property
    def average_risk(self) -> float:
        """The estimate of the deterministic policy's average risk, in cost per step. It is best after a `learn`."""
        if not self._n_updates:
            raise ValueError(f"The agent has learned nothing yet; it starts after {self.learning_starts:,} steps.")
        gain = self._reward_mean + self._level * self._reward_spread
        low, high = self._reward_range
        nearest = min(max(gain, low), high)  # no average lies outside the range
        return 0.0 - (nearest if abs(nearest - gain) <= _SLACK * self._reward_spread else gain)

    def _setup_model(self) -> None:
        self.risk = as_measure(self.risk)
        checks.loss_of(self.risk)
        checks.require_single_steps(self)
        checks.require_zero_start(self.observation_space)
        checks.require_zero_start(self.action_space)
        if self.gradient_steps is None:
            self.gradient_steps: int = self.n_envs
        self.policy_kwargs: dict[str, Any] = self._network_defaults() | self.policy_kwargs
        super()._setup_model()

    def _network_defaults(self) -> dict[str, Any]:
        """A user's own policy class or extractor is left as it is."""
        is_usual = self.policy_class in (self.policy_aliases["MlpPolicy"], self.policy_aliases["MultiInputPolicy"])
        if not is_usual or "features_extractor_class" in self.policy_kwargs:
            return {}
        is_dict = isinstance(self.observation_space, spaces.Dict)
        given = self.policy_kwargs.get("features_extractor_kwargs") or {}
        self.policy_kwargs = self.policy_kwargs | {"features_extractor_kwargs": {"size": self._input_size} | given}
        extractor = StandardDictExtractor if is_dict else StandardExtractor
        return {"features_extractor_class": extractor, "net_arch": list(self._layers)}

    def learn(self, total_timesteps: int, *arguments: Any, **keywords: Any) -> Self:
        """Learn for `total_timesteps`, with Stable-Baselines3's other `arguments` and `keywords`. Returns the agent."""
        updates_before = self._n_updates
        super().learn(integer("total_timesteps", total_timesteps, 0), *arguments, **keywords)
        updates = self._n_updates - updates_before
        if updates:
            if self._can_solve_level(updates):
                self._solve_level()
            late = self._n_updates - updates // 10
            checks.warn_of_doubts(self, steep=self._last_capped is not None and self._last_capped >= late)
        return self

    def _setup_learn(self, *arguments: Any, **keywords: Any) -> Any:
        started = super()._setup_learn(*arguments, **keywords)
        checks.warn_of_ignored_features(self.env)
        return started

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[Any, Any]:
        """Returns `(action, state)` for an `observation`, exploring unless `deterministic`, as in Stable-Baselines3.

        `state` and `episode_start` are for recurrent policies.
        """
        if not isinstance(observation, tuple):  # for which Stable-Baselines3 has advice
            checks.require_finite("observation", observation)
        answer: tuple[Any, Any] = super().predict(observation, state, episode_start, deterministic)
        return answer

    def _sample_action(self, learning_starts: int, *arguments: Any, **keywords: Any) -> tuple[Any, Any]:
        if not self._moments:  # until the first gradient step, the networks would see raw observations
            learning_starts = self.num_timesteps + 1
        actions: tuple[Any, Any] = super()._sample_action(learning_starts, *arguments, **keywords)
        return actions

    def _store_transition(
        self, replay_buffer: Any, buffer_action: Any, new_obs: Any, reward: Any, dones: Any, infos: Sequence[Any]
    ) -> None:
        checks.require_finite("reward", reward)
        checks.require_finite("observation", new_obs)
        # Without its last observation, a terminated step is stored as leading to the fresh start.
        infos = [info if info.get("TimeLimit.truncated") else info | {"terminal_observation": None} for info in infos]
        super()._store_transition(replay_buffer, buffer_action, new_obs, reward, dones, infos)

    def _buffer_view(self) -> Any:
        """Makes a buffer give the observations as the networks see them, and the rewards in the user's units."""
        normaliser = self.get_vec_normalize_env()
        return normaliser and SimpleNamespace(normalize_obs=normaliser.normalize_obs, normalize_reward=lambda r: r)

    def _replay(self, batch_size: int) -> Any:
        view = self._buffer_view()
        batch = self.replay_buffer.sample(batch_size, view)
        if self._n_updates % _RESCALE_EVERY == 0:
            seen = batch if self._moments else self.replay_buffer.sample(_FIRST_SAMPLE, view)
            mean, spread = update_moments(self._moments, "rewards", seen.rewards)
            self._reward_mean, self._reward_spread = mean.item(), spread.item()
            low, high = self._reward_range
            self._reward_range = min(low, seen.rewards.min().item()), max(high, seen.rewards.max().item())
            standardise(self.policy, self._moments, seen.observations)
        return batch

    def _critic_loss(self, values: torch.Tensor, rewards: torch.Tensor, next_values: torch.Tensor) -> torch.Tensor:
        """`values` has a column for each critic. Raises before a diverging one can take another step."""
        level = self._level + _LEVEL_RATE * (next_values.mean().item() - self._level)
        targets = (rewards - self._reward_mean) / self._reward_spread + next_values - level
        loss, capped = shortfall_loss(checks.loss_of(self.risk), values, targets, self._reward_spread)
        if not (abs(level) < _DIVERGED and loss.item() < _DIVERGED**2):
            raise self._diverged()
        self._level = level
        if capped:
            self._last_capped = self._n_updates
        return loss

    def _value_changes(self, batch: Any) -> torch.Tensor:
        """V(x') - Q(x, a) under the current networks, with a column for each critic."""
        raise NotImplementedError

    def _can_solve_level(self, updates: int) -> bool:
        if type(self.replay_buffer) not in (ReplayBuffer, DictReplayBuffer):
            return False  # another buffer's `sample` may change what it stores
        replays: float = updates * self.batch_size / max(self.replay_buffer.size() * self.n_envs, 1)
        return replays >= _LEAST_REPLAYS

    def _solve_level(self) -> None:
        """The running level carries the noise of its last batches, and any offset between critic and target."""
        self.policy.set_training_mode(False)
        rows = np.arange(self.replay_buffer.size()).repeat(self.n_envs)  # the buffer draws the copy for each row
        parts = []
        for start in range(0, len(rows), self.batch_size):
            batch = self.replay_buffer._get_samples(rows[start : start + self.batch_size], self._buffer_view())
            with torch.no_grad():
                changes = self._value_changes(batch).cpu().double()
            parts.append(batch.rewards.cpu().double() + self._reward_spread * changes)
        costs = -torch.cat(parts).numpy().ravel()
        if not np.isfinite(costs).all():
            raise self._diverged()
        self._level = (-self.risk(costs) - self._reward_mean) / self._reward_spread

    def _diverged(self) -> ConvergenceError:
        return ConvergenceError(
            f"The critic diverged after {self.num_timesteps:,} steps. Start again with a lower learning_rate, or a "
            "milder measure; a few costs or observations that dwarf the rest can also cause this.",
            (-math.inf, math.inf),
        )

    def _record(self, **figures: float) -> None:
        self.logger.record("train/n_updates", self._n_updates, exclude="tensorboard")
        for name, figure in (figures | {"average_risk": self.average_risk}).items():
            self.logger.record(f"train/{name}", figure)


def descend(optimizer: torch.optim.Optimizer, loss: torch.Tensor, max_grad_norm: float | None = None) -> float:
    """One step on the optimizer's own parameters. Returns the loss."""
    parameters = [each for group in optimizer.param_groups for each in group["params"] if each.requires_grad]
    optimizer.zero_grad()
    torch.autograd.backward(loss, inputs=parameters)
    if max_grad_norm is not None:
        torch.nn.utils.clip_grad_norm_(parameters, max_grad_norm)
    optimizer.step()
    return loss.item()
