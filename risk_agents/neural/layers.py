"""The layers of the default networks, and the running moments that make learning the same in any unit.

Saved files name these classes, so they must stay importable from here.
"""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.torch_layers import CombinedExtractor, FlattenExtractor
from stable_baselines3.common.type_aliases import PyTorchObs

from risk_agents._types import Floats

Moments = dict[str, RunningMeanStd]  # of the rewards, and of each part of the observations

_FIXED_MODELS = "support.", "barrier.", "baseline."  # the parts of a policy that were fitted to a log, and then stay
_ADOPTED_COUNT = 1e6  # observations that adopted moments count for, so that new ones move them slowly


class StandardExtractor(FlattenExtractor):
    """Gives each entry of a `Box` mean 0 and the standard deviation `size`. Declared bounds are often far too wide."""

    mean: torch.Tensor
    factor: torch.Tensor

    def __init__(self, observation_space: spaces.Space[Any], size: float = 1.0, key: str | None = None) -> None:
        super().__init__(observation_space)
        self.size, self.key = size, key
        self.scales = isinstance(observation_space, spaces.Box) and not is_image_space(observation_space)
        self.register_buffer("mean", torch.zeros(self.features_dim))
        self.register_buffer("factor", torch.ones(self.features_dim))

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        flat = observations.flatten(1)
        return (flat - self.mean) * self.factor if self.scales else flat


class StandardDictExtractor(CombinedExtractor):
    """A `StandardExtractor` for each part of a `Dict` that is no image."""

    def __init__(self, observation_space: spaces.Dict, size: float = 1.0, **settings: Any) -> None:
        super().__init__(observation_space, **settings)
        for key, part in observation_space.items():
            if isinstance(self.extractors[key], torch.nn.Flatten):
                self.extractors[key] = StandardExtractor(part, size, key)


def update_moments(moments: Moments, name: str, values: torch.Tensor) -> tuple[Floats, Floats]:
    """Add a batch to the running moments of this name, and return each column's mean and standard deviation.

    For a constant column, its size or else 1 stands in for the standard deviation.
    """
    columns = values.reshape(len(values), -1).cpu().numpy().astype(float)
    running = moments.setdefault(name, RunningMeanStd(epsilon=0.0, shape=columns.shape[1:]))
    running.update(columns)
    size, std = np.abs(running.mean), np.sqrt(running.var)
    varies = std > 1e-9 * size
    return running.mean, np.where(varies, std, np.where(size > 0, size, 1.0))


def update_extractors(policy: torch.nn.Module, moments: Moments, observations: PyTorchObs) -> None:
    """Add a batch to the moments of the observations, and give the result to every extractor of the policy."""
    extractors = _scaling_extractors(policy)
    for key in {each.key for each in extractors}:
        part = observations if key is None else observations[key]
        mean, std = update_moments(moments, f"observations {key}", part)
        for extractor in extractors:
            if extractor.key == key:
                extractor.mean.copy_(torch.as_tensor(mean))
                extractor.factor.copy_(torch.as_tensor(extractor.size / std))


def adopt_moments(policy: torch.nn.Module, moments: Moments) -> None:
    """Set the moments of the observations to those that the policy's networks were trained with."""
    for extractor in _scaling_extractors(policy):
        mean, factor = (each.cpu().double().numpy() for each in (extractor.mean, extractor.factor))
        if mean.any() or (factor != 1).any():
            running = moments[f"observations {extractor.key}"] = RunningMeanStd(_ADOPTED_COUNT, mean.shape)
            running.mean, running.var = mean, (extractor.size / factor) ** 2


def _scaling_extractors(policy: torch.nn.Module) -> list[StandardExtractor]:
    """The extractors that standardise their input, in the networks that still learn."""
    modules = (each for name, each in policy.named_modules() if not name.startswith(_FIXED_MODELS))
    return [each for each in modules if isinstance(each, StandardExtractor) and each.scales]


def _layer_norm_silu(input: torch.Tensor) -> torch.Tensor:
    return torch.nn.functional.silu(torch.nn.functional.layer_norm(input, input.shape[-1:]))


class LayerNormSiLU(torch.nn.Module):
    """Layer norm with SiLU. The norm bounds values beyond the data, whose errors would otherwise compound.

    The buffer `smooth` records which of the `_ACTIVATIONS` the parameters were trained with, since that has differed
    between releases.
    """

    _ACTIVATIONS = (torch.relu, torch.nn.functional.silu, _layer_norm_silu)
    _mark = 2

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("smooth", torch.tensor(float(self._mark)))

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        return self._ACTIVATIONS[self._mark](input)

    def _load_from_state_dict(self, state: dict[str, torch.Tensor], prefix: str, *arguments: Any) -> None:
        super()._load_from_state_dict(state, prefix, *arguments)
        self._mark = int(self.get_buffer("smooth"))


class PlainSiLU(LayerNormSiLU):
    """SiLU with no layer norm, for logs, where the norm would make distant states look like logged ones."""

    _mark = 1


class DuelingHead(torch.nn.Linear):
    """Q = a value that all actions share + small centred advantages, so that every sample teaches every action."""

    def __init__(self, n_inputs: int, n_actions: int) -> None:
        super().__init__(n_inputs, 1 + n_actions)
        advantages = 0.3 * (torch.eye(n_actions) - 1 / n_actions)
        self.register_buffer("mix", torch.cat([torch.ones(1, n_actions), advantages]))

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        return torch.matmul(super().forward(input), self.get_buffer("mix"))

    def _load_from_state_dict(self, state: dict[str, torch.Tensor], prefix: str, *arguments: Any) -> None:
        if f"{prefix}weight" in state and f"{prefix}mix" not in state:  # the parameters of a plain linear layer
            mix = state[f"{prefix}mix"] = self.get_buffer("mix")
            for name in (f"{prefix}weight", f"{prefix}bias"):
                state[name] = torch.linalg.pinv(mix).T @ state[name].to(mix)
        super()._load_from_state_dict(state, prefix, *arguments)
