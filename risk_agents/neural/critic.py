"""The neural agents' critic under a risk measure, with its units and its premium for risk."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import torch
from gymnasium import spaces
from numpy.typing import NDArray
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.preprocessing import preprocess_obs
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.type_aliases import PyTorchObs
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs

from risk_agents._types import Bools, Floats, Gamma
from risk_agents.interop.normalisers import reward_scale
from risk_agents.neural.layers import Moments, update_extractors, update_moments
from risk_agents.neural.losses import Thresholds
from risk_agents.planning.criterion import AVERAGE, DEFAULT_GAMMA
from risk_agents.planning.solution import ConvergenceError
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.learnable import learnable_loss, oce_terms, refusal
from risk_agents.risk.mean import Mean

DIVERGED = 1e4  # a level, a root mean loss or a weight this large means that the critic has diverged
_TINY = 1e-8

_Values = TypeVar("_Values", Floats, torch.Tensor)


class RiskCritic(BaseAlgorithm):
    """A critic whose networks hold values as rewards, in units of the rewards' standard deviation.

    Per episode, the rewards are not centred, since that would change what an end is worth. Their root mean square then
    takes the place of the standard deviation.
    """

    risk: RiskMeasure
    exploration_bonus: float  # in standard deviations
    _value_unit = 1.0  # in standard deviations
    _per_episode = False  # if not, `gamma` is 1, since the parent classes need a number
    _follows_task = False  # whether a termination would switch the criterion to the episode
    _began_as_parent = False  # then the critic keeps the parent's unit: that of the rewards as the parent saw them
    _thresholds: Thresholds | None = None

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        self._level = 0.0  # f, in standard deviations from the mean reward
        self._reward_mean, self._reward_std = 0.0, 1.0
        self._reward_range = (math.inf, -math.inf)
        self._moments: Moments = {}
        self._last_capped: int | None = None  # the latest update whose loss was capped
        super().__init__(*arguments, **keywords)

    # What each algorithm provides

    def _state_values(self, observations: PyTorchObs) -> torch.Tensor:
        """V(x) under the deterministic policy, as a column in the critic's unit."""
        raise NotImplementedError

    @property
    def _critic_extractor(self) -> BaseFeaturesExtractor:
        raise NotImplementedError

    # The criterion

    @property
    def _criterion(self) -> Gamma:
        """The setting `gamma` as a user would give it."""
        if self._per_episode:
            return self.gamma
        return None if self._follows_task else AVERAGE

    def _switch_to_episodes(self) -> None:
        """The task has turned out to terminate. The networks stay, and their targets are discounted from here on."""
        self._per_episode, self._follows_task = True, False
        self.gamma: float = DEFAULT_GAMMA
        self._level = self._reward_mean = 0.0

    def _discounted(
        self, next_values: _Values, ends: Bools | torch.Tensor, discounts: torch.Tensor | None = None
    ) -> _Values:
        """gamma V(x'), and 0 at an end. For the average it is V(x'), since an end leads to a fresh start.

        A buffer of n-step returns brings its own `discounts`.
        """
        if not self._per_episode:
            return next_values
        discounted: _Values = (self.gamma if discounts is None else discounts) * next_values * (ends == 0)
        return discounted

    # Units

    @property
    def _unit(self) -> float:
        """The reward that a value of 1 stands for."""
        if self._began_as_parent:
            return reward_scale(self.get_vec_normalize_env())
        return self._value_unit * self._reward_std

    @property
    def _gain(self) -> float:
        """The average reward per step, which TD errors subtract. Per episode it is 0."""
        return self._reward_mean + self._level * self._reward_std

    def _update_scaling(self, observations: PyTorchObs, rewards: torch.Tensor) -> None:
        """Add a batch to the running moments that standardise the rewards and the observations."""
        mean, std = update_moments(self._moments, "rewards", rewards)
        if self._per_episode:
            root_mean_square = np.hypot(mean, np.sqrt(self._moments["rewards"].var))
            self._reward_mean, self._reward_std = 0.0, root_mean_square.item() or std.item()
        else:
            self._reward_mean, self._reward_std = mean.item(), std.item()
        low, high = self._reward_range
        self._reward_range = min(low, rewards.min().item()), max(high, rewards.max().item())
        update_extractors(self.policy, self._moments, observations)

    def _values_as_costs(self, observations: VecEnvObs) -> Floats:
        """V(x) in the user's cost units."""
        self.policy.set_training_mode(False)
        with torch.no_grad():
            values = self._state_values(self.policy.obs_to_tensor(observations)[0])
        return self._as_costs(values)

    def _as_costs(self, values: torch.Tensor) -> Floats:
        if not values.isfinite().all():
            raise self._divergence_error()
        return np.asarray(-self._unit * values.cpu().double().numpy().ravel())

    # The premium for risk

    @property
    def _needs_thresholds(self) -> bool:
        return self.risk._shortfall_loss() is None

    def _setup_thresholds(self) -> None:
        """Make the network of thresholds if the measure needs one, and make it anew if the measure has changed."""
        require_learnable(self.risk)
        if not self._needs_thresholds:
            self._thresholds = None
        elif not self._thresholds or self._thresholds.risk != self.risk:
            n_inputs = self._critic_extractor.features_dim + spaces.flatdim(self.action_space)
            self._thresholds = Thresholds(self.risk, n_inputs, self.device)

    def _features(self, observations: PyTorchObs) -> torch.Tensor:
        with torch.no_grad():
            inputs = preprocess_obs(observations, self.observation_space, self.policy.normalize_images)
            features: torch.Tensor = self._critic_extractor(inputs)
        return features

    def _threshold_inputs(self, observations: PyTorchObs, actions: NDArray[Any] | torch.Tensor) -> torch.Tensor:
        """The critic's features, followed by the encoded action."""
        features = self._features(observations)
        encoded = preprocess_obs(torch.as_tensor(actions, device=self.device), self.action_space, False)
        return torch.cat([features, encoded.reshape(len(features), -1)], 1)

    def _premiums(
        self, td_errors: Floats, observations: PyTorchObs, actions: NDArray[Any] | torch.Tensor, share_left: float = 0.0
    ) -> Floats:
        """What the thresholds add to each cost + V(x') - V(x), in cost units. Without thresholds it is 0."""
        if not self._thresholds:
            return np.zeros(len(td_errors))
        inputs, std = self._threshold_inputs(observations, actions), self._reward_std
        errors = (td_errors + self._gain) / std
        return (self._thresholds.adjusted(inputs, errors, std, share_left) - errors) * std

    @property
    def _pooled_risk(self) -> RiskMeasure:
        """The measure to take over the TD errors of many states. It is the mean if premiums already hold the risk."""
        return Mean() if self._thresholds else self.risk

    # Exploration

    def _bonuses(self, observations: PyTorchObs, weight: float) -> torch.Tensor:
        """A reward for each state by how unusual it is in its batch, times `weight` and `exploration_bonus`.

        Plain networks stay optimistic about states that they have seldom met. Ours generalise too well for that.
        """
        weight *= self.exploration_bonus
        if not weight:
            return torch.zeros(1, device=self.device)
        features = self._features(observations)
        centred = features - features.mean(0)
        distances = (centred / (centred.square().mean(0).sqrt() + _TINY)).norm(dim=1)
        bonuses: torch.Tensor = (distances - distances.mean()) / (distances.mean() + _TINY)
        return weight * self._reward_std * bonuses

    # Divergence

    def _divergence_error(self) -> ConvergenceError:
        return ConvergenceError(
            f"The critic diverged after {self.num_timesteps:,} steps. Start again with a lower learning_rate, or a "
            "milder measure; a few costs or observations that dwarf the rest can also cause this.",
            (-math.inf, math.inf),
        )

    @contextmanager
    def _detecting_divergence(self) -> Iterator[None]:
        """Report torch's ValueError for a distribution with NaN as divergence, if the weights have blown up."""
        try:
            yield
        except ValueError as error:
            if all(each.abs().max() < DIVERGED for each in self.policy.parameters()):
                raise
            raise self._divergence_error() from error


def require_learnable(risk: RiskMeasure) -> None:
    """Refuse a measure that cannot be learned from single steps."""
    if risk._shortfall_loss() is not None:
        learnable_loss(risk, "A neural agent")
    elif oce_terms(risk) is None:
        raise refusal(risk, "A neural agent", "a shortfall risk, such as Expectile, or an OCE, such as CVaR")
