"""The networks for offline RL, where most actions are rare."""

import math
from typing import Any

import torch
from stable_baselines3.common.torch_layers import create_mlp
from stable_baselines3.dqn.policies import QNetwork

_PAIRS_AT_ONCE = 4096  # of a state and an action, so that memory does not grow with the actions


class ActionInputNetwork(QNetwork):
    """Q with the action as an input, one-hot and by rank, so that a rare action borrows from its neighbours."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        n = int(self.action_space.n)
        ranks = math.sqrt(3) * torch.linspace(-1, 1, n)  # with a spread of about 1, as the readings
        self.register_buffer("codes", torch.column_stack([torch.eye(n), ranks]))
        self.q_net = torch.nn.Sequential(*create_mlp(self.features_dim + n + 1, 1, self.net_arch, self.activation_fn))

    def forward(self, obs: Any) -> torch.Tensor:
        states, actions = self._first_layer(obs)
        parts = torch.split(states, max(_PAIRS_AT_ONCE // len(actions), 1))
        return torch.cat([self.q_net[1:](part[:, None] + actions)[..., 0] for part in parts])

    def at(self, observations: Any, chosen: torch.Tensor) -> torch.Tensor:
        states, actions = self._first_layer(observations)
        values: torch.Tensor = self.q_net[1:](states + actions[chosen[:, 0]])
        return values

    def _first_layer(self, observations: Any) -> tuple[torch.Tensor, torch.Tensor]:
        """Its two terms: a row for each state, and one for each action."""
        features, layer = self.extract_features(observations, self.features_extractor), self.q_net[0]
        of_state, of_action = torch.tensor_split(layer.get_parameter("weight"), [self.features_dim], dim=1)
        return features @ of_state.T + layer.bias, self.get_buffer("codes") @ of_action.T


def values_at(network: QNetwork, observations: Any, actions: torch.Tensor) -> torch.Tensor:
    """Q for a column of `actions`."""
    if isinstance(network, ActionInputNetwork):
        return network.at(observations, actions)
    values: torch.Tensor = network(observations).gather(1, actions)
    return values


class BehaviourModel(QNetwork):
    """A model of the behaviour policy, which also knows how far a state lies from the logged ones."""

    caution: torch.Tensor  # the weight of the pessimism penalty: a running root mean loss
    whitening: torch.Tensor

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.register_buffer("caution", torch.zeros(()))
        self.register_buffer("whitening", torch.eye(self.q_net[-1].in_features + 1))

    def features(self, observations: Any) -> torch.Tensor:
        """The last hidden layer, and a constant."""
        hidden = self.q_net[:-1](self.extract_features(observations, self.features_extractor))
        return torch.nn.functional.pad(hidden, (0, 1), value=1.0)

    def uncertainty(self, observations: Any) -> torch.Tensor:
        """By action, about 1 / sqrt(its pseudo-count), from the state's leverage and the behaviour's probability."""
        features = self.features(observations)
        log_probs = self.q_net[-1](features[:, :-1]).log_softmax(1).clamp(min=-60)
        uncertainty: torch.Tensor = (features @ self.whitening).norm(dim=1, keepdim=True) * torch.exp(-log_probs / 2)
        return uncertainty
