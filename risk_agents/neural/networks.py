"""The parts of the default networks. Saved files name these classes, so they stay importable from here."""

from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.common.torch_layers import CombinedExtractor, FlattenExtractor
from stable_baselines3.dqn.policies import DQNPolicy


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
    """The same for each part of a `Dict` that is no image."""

    def __init__(self, observation_space: spaces.Dict, size: float = 1.0, **settings: Any) -> None:
        super().__init__(observation_space, **settings)
        for key, part in observation_space.items():
            if isinstance(self.extractors[key], torch.nn.Flatten):
                self.extractors[key] = StandardExtractor(part, size, key)


class DuelingHead(torch.nn.Linear):
    """Q = a value that all actions share + small centred advantages, so that every sample teaches every action."""

    def __init__(self, n_inputs: int, n_actions: int) -> None:
        super().__init__(n_inputs, 1 + n_actions)
        advantages = 0.3 * (torch.eye(n_actions) - 1 / n_actions)
        self.register_buffer("mix", torch.cat([torch.ones(1, n_actions), advantages]))

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        return torch.matmul(super().forward(input), self.get_buffer("mix"))


class DuelingPolicy(DQNPolicy):
    def make_q_net(self) -> Any:
        network = super().make_q_net()
        last = network.q_net[-1]
        network.q_net[-1] = DuelingHead(last.in_features, last.out_features).to(self.device)
        return network
