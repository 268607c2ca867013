"""The default policies. Saved files name these classes."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork
from stable_baselines3.sac.policies import SACPolicy

from risk_agents.neural.layers import DuelingHead, LayerNormSiLU, PlainSiLU
from risk_agents.neural.offline_networks import ActionInputNetwork, BehaviourModel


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
            if isinstance(layer, LayerNormSiLU) and f"{prefix}q_net.{place - 1}.weight" in state:
                state.setdefault(f"{prefix}q_net.{place}.smooth", torch.zeros(()))
        super()._load_from_state_dict(state, prefix, *arguments)

    save = _save_as_plain


class DuelingPolicy(DQNPolicy):
    """After a log, it is pessimistic where its `support` is low."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.support: Any = None

    def make_q_net(self) -> Any:
        return DuelingNetwork(**self._update_features_extractor(self.net_args, None)).to(self.device)

    def new_support(self) -> Any:
        settings = self._update_features_extractor(self.net_args, None) | {"activation_fn": PlainSiLU}
        self.support = BehaviourModel(**settings).to(self.device)
        self.support.features_extractor.load_state_dict(self.q_net.features_extractor.state_dict())
        return self.support

    def pessimistic_choice(self, observations: Any) -> tuple[torch.Tensor, torch.Tensor]:
        """The best action by its value less its pessimism penalty; and that penalty. Both are columns."""
        penalties = self.support.caution.clamp(min=1e-3) * self.support.uncertainty(observations)
        actions = (self.q_net(observations) - penalties).argmax(1, keepdim=True)
        return actions, penalties.gather(1, actions)

    def _predict(self, obs: Any, deterministic: bool = True) -> Any:
        return super()._predict(obs, deterministic) if self.support is None else self.pessimistic_choice(obs)[0][:, 0]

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
