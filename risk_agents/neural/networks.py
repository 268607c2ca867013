"""The parts of the default networks. Saved files name these classes, so they stay importable from here."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.common.torch_layers import CombinedExtractor, FlattenExtractor
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork
from stable_baselines3.sac.policies import SACPolicy

from risk_agents.neural.log_networks import ActionInputNetwork, Support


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


def _normalised_silu(input: torch.Tensor) -> torch.Tensor:
    return torch.nn.functional.silu(torch.nn.functional.layer_norm(input, input.shape[-1:]))


class SmoothReLU(torch.nn.Module):
    """SiLU after a layer norm. That bounds the values beyond the data, which with no discount would feed on themselves.

    Parameters carry a mark for the activation that they were trained with. Those with none had ReLU.
    """

    _BY_MARK = (torch.relu, torch.nn.functional.silu, _normalised_silu)
    _mark = 2

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("smooth", torch.tensor(float(self._mark)))

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        return self._BY_MARK[self._mark](input)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        super()._load_from_state_dict(state, prefix, *arguments)
        self._mark = int(self.get_buffer("smooth"))


class UnboundedReLU(SmoothReLU):
    """With no layer norm, for logs: far states must not look familiar, and caution holds their values down."""

    _mark = 1

    def bound(self) -> None:
        """Take up the layer norm, for when caution ends."""
        self.load_state_dict(SmoothReLU().state_dict())


class DuelingHead(torch.nn.Linear):
    """Q = a value that all actions share + small centred advantages, so that every sample teaches every action."""

    def __init__(self, n_inputs: int, n_actions: int) -> None:
        super().__init__(n_inputs, 1 + n_actions)
        advantages = 0.3 * (torch.eye(n_actions) - 1 / n_actions)
        self.register_buffer("mix", torch.cat([torch.ones(1, n_actions), advantages]))

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        return torch.matmul(super().forward(input), self.get_buffer("mix"))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        if f"{prefix}weight" in state and f"{prefix}mix" not in state:  # a plain layer's
            mix = state[f"{prefix}mix"] = self.get_buffer("mix")
            for name in (f"{prefix}weight", f"{prefix}bias"):
                state[name] = torch.linalg.pinv(mix).T @ state[name].to(mix)
        super()._load_from_state_dict(state, prefix, *arguments)


def _save_as_plain(model: Any, path: str) -> None:
    """With each dueling head folded into an ordinary layer, so that Stable-Baselines3's own classes load it."""
    state = model.state_dict()
    for prefix in [name.removesuffix("mix") for name in state if name.endswith(".mix")]:
        mix = state.pop(f"{prefix}mix")
        for name in (f"{prefix}weight", f"{prefix}bias"):
            state[name] = mix.T @ state[name]
    torch.save({"state_dict": state, "data": model._get_constructor_parameters()}, path)


class DuelingNetwork(QNetwork):
    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.q_net[-1] = DuelingHead(self.q_net[-1].in_features, self.q_net[-1].out_features)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        for place, layer in enumerate(self.q_net):
            if isinstance(layer, SmoothReLU) and f"{prefix}q_net.{place - 1}.weight" in state:
                state.setdefault(f"{prefix}q_net.{place}.smooth", torch.zeros(()))
        super()._load_from_state_dict(state, prefix, *arguments)

    save = _save_as_plain


class DuelingPolicy(DQNPolicy):
    """After a log, it keeps to what its `support` allows."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.support: Any = None

    def make_q_net(self) -> Any:
        return DuelingNetwork(**self._update_features_extractor(self.net_args, None)).to(self.device)

    def new_support(self) -> Any:
        settings = self._update_features_extractor(self.net_args, None) | {"activation_fn": UnboundedReLU}
        self.support = Support(**settings).to(self.device)
        self.support.features_extractor.load_state_dict(self.q_net.features_extractor.state_dict())
        return self.support

    def cautious_choice(self, observations: Any) -> tuple[torch.Tensor, torch.Tensor]:
        """The best action by its value less its likely error; and that error. Both are columns."""
        errors = self.support.caution.clamp(min=1e-3) * self.support.rarity(observations)
        actions = (self.q_net(observations) - errors).argmax(1, keepdim=True)
        return actions, errors.gather(1, actions)

    def _predict(self, obs: Any, deterministic: bool = True) -> Any:
        return super()._predict(obs, deterministic) if self.support is None else self.cautious_choice(obs)[0][:, 0]

    def load_state_dict(self, state_dict: Any, *arguments: Any, **keywords: Any) -> Any:
        if ("q_net.codes" in state_dict) != isinstance(self.q_net, ActionInputNetwork):
            raise ValueError(
                "An agent that began with a log has another network than one that did not, so their parameters do not "
                "fit each other. Use RiskDQN.load(path, env)."
            )
        self.support = (self.support or self.new_support()) if "support.caution" in state_dict else None
        return super().load_state_dict(state_dict, *arguments, **keywords)

    save = _save_as_plain


class ActionInputPolicy(DuelingPolicy):
    def make_q_net(self) -> Any:
        return ActionInputNetwork(**self._update_features_extractor(self.net_args, None)).to(self.device)


def whole_if_needed(space: Any, action: Any) -> Any:
    return np.rint(action).astype(space.dtype) if space.dtype.kind in "iu" else action


class RoundingPolicy(SACPolicy):
    def unscale_action(self, scaled_action: Any) -> Any:
        return whole_if_needed(self.action_space, super().unscale_action(scaled_action))


class UnitActionPolicy(ActorCriticPolicy):
    """Takes a `Box` of actions to span -1 to 1, so that it explores alike in any unit."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        if self.squash_output:  # so that a class which would not scale the actions refuses these parameters
            self.register_buffer("unit_actions", torch.ones(()))

    @property
    def squash_output(self) -> bool:
        return isinstance(self.action_space, spaces.Box)

    def unscale_action(self, scaled_action: Any) -> Any:
        space, action = self.action_space, super().unscale_action(scaled_action)
        return whole_if_needed(space, np.clip(action, space.low, space.high))
