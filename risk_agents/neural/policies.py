"""The default policies. Saved files name these classes, so they must stay importable from here."""

import copy
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import spaces
from numpy.typing import NDArray
from stable_baselines3.common.policies import ActorCriticPolicy, BaseModel
from stable_baselines3.common.type_aliases import PyTorchObs
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork
from stable_baselines3.sac.policies import SACPolicy

from risk_agents.interop.protocols import RecurrentState
from risk_agents.neural.files import writing_atomically
from risk_agents.neural.layers import DuelingHead, LayerNormSiLU, PlainSiLU
from risk_agents.neural.offline_networks import ActionInputNetwork, Barrier, BehaviourModel, in_chunks

_STATES_AT_ONCE = 1024


def _save(model: BaseModel, path: str) -> None:
    """As Stable-Baselines3's `save` of a policy or a network. If that fails, an earlier file stays whole.

    Each dueling head is folded into an ordinary layer, so that Stable-Baselines3's own classes load the file.
    """
    state = model.state_dict()
    for module_name, module in model.named_modules():
        if isinstance(module, DuelingHead):
            mix = state.pop(f"{module_name}.mix")
            for name in (f"{module_name}.weight", f"{module_name}.bias"):
                state[name] = mix.T @ state[name]
    with writing_atomically(path) as file:
        torch.save({"state_dict": state, "data": model._get_constructor_parameters()}, file)


class DuelingNetwork(QNetwork):
    """A Q network whose last layer is a `DuelingHead`."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.q_net[-1] = DuelingHead(self.q_net[-1].in_features, self.q_net[-1].out_features)

    def _load_from_state_dict(self, state: dict[str, torch.Tensor], prefix: str, *arguments: Any) -> None:
        """Parameters that record no activation were trained with ReLU."""
        for place, layer in enumerate(self.q_net):
            if isinstance(layer, LayerNormSiLU) and f"{prefix}q_net.{place - 1}.weight" in state:
                state.setdefault(f"{prefix}q_net.{place}.smooth", torch.zeros(()))
        super()._load_from_state_dict(state, prefix, *arguments)

    save = _save


class Choice(NamedTuple):
    """The best action in each state of a batch. Each field is a column."""

    actions: torch.Tensor
    values: torch.Tensor
    penalties: torch.Tensor  # what pessimism takes off the values


class DuelingPolicy(DQNPolicy):
    """The policy of `RiskDQN`. After learning from a log, it has up to three more networks.

    Attributes:
        support: Penalises the states and actions that the log seldom shows.
        barrier: Rules out the actions that have an infinite cost.
        baseline: A frozen copy of Q, made when the agent goes on in an environment. The policy leaves the baseline's
            action only for a clear gain.
    """

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.support: BehaviourModel | None = None
        self.barrier: Barrier | None = None
        self.baseline: QNetwork | None = None

    def make_q_net(self) -> QNetwork:
        return DuelingNetwork(**self._update_features_extractor(self.net_args, None)).to(self.device)

    def new_model(self, kind: type[QNetwork]) -> QNetwork:
        """A further network of the observations, scaled as for Q."""
        settings = self._update_features_extractor(self.net_args, None) | {"activation_fn": PlainSiLU}
        model = kind(**settings).to(self.device)
        model.features_extractor.load_state_dict(self.q_net.features_extractor.state_dict())
        return model

    def keep_as_baseline(self) -> None:
        self.baseline = self.baseline or copy.deepcopy(self.q_net)

    def choice(self, observations: PyTorchObs) -> Choice:
        """The best allowed action by its value less its pessimism penalty."""
        scores = values = self.q_net(observations)
        penalties = torch.zeros_like(values) if self.support is None else self.support.penalties(observations)
        if self.barrier is not None:
            penalties = penalties.masked_fill(self.barrier.forbidden(observations), torch.inf)
        if self.baseline is not None and self.support is not None:
            baseline_actions = (self.baseline(observations) - penalties).argmax(1, keepdim=True)
            scores = values + torch.zeros_like(values).scatter(1, baseline_actions, 1.0) * self.support.margin
        actions = (scores - penalties).argmax(1, keepdim=True)
        return Choice(actions, values.gather(1, actions), penalties.gather(1, actions))

    def _predict(self, obs: PyTorchObs, deterministic: bool = True) -> torch.Tensor:
        if self.support is None and self.barrier is None:
            actions: torch.Tensor = super()._predict(obs, deterministic)
            return actions
        return in_chunks(lambda part: self.choice(part).actions[:, 0], obs, _STATES_AT_ONCE)

    def load_state_dict(self, state_dict: dict[str, torch.Tensor], *arguments: Any, **keywords: Any) -> object:
        """As in torch. The policy gains or loses its networks from a log, to match the parameters."""
        if ("q_net.codes" in state_dict) != isinstance(self.q_net, ActionInputNetwork):
            raise ValueError(
                "An agent that began with a log has another network than one that did not, so their parameters do not "
                "fit each other. Use RiskDQN.load(path, env)."
            )
        self.support = (self.support or self.new_model(BehaviourModel)) if "support.caution" in state_dict else None
        self.barrier = (self.barrier or self.new_model(Barrier)) if "barrier.limits" in state_dict else None
        self.baseline = None
        if any(name.startswith("baseline.") for name in state_dict):
            self.keep_as_baseline()
        return super().load_state_dict(state_dict, *arguments, **keywords)

    save = _save


class ActionInputPolicy(DuelingPolicy):
    """The policy of an agent that begins with a log."""

    def make_q_net(self) -> QNetwork:
        return ActionInputNetwork(**self._update_features_extractor(self.net_args, None)).to(self.device)


def is_integer_box(space: spaces.Space[Any]) -> bool:
    return isinstance(space, spaces.Box) and np.issubdtype(space.dtype, np.integer)


def round_if_integer(space: spaces.Space[Any], action: NDArray[Any]) -> NDArray[Any]:
    """The action, rounded if the space is a `Box` of integers."""
    return np.rint(action).astype(space.dtype) if is_integer_box(space) else action


class RoundingPolicy(SACPolicy):
    """The policy of `RiskSAC`, which rounds the actions of a `Box` of integers."""

    def unscale_action(self, scaled_action: NDArray[Any]) -> NDArray[Any]:
        return round_if_integer(self.action_space, super().unscale_action(scaled_action))

    save = _save


class UnitActionPolicy(ActorCriticPolicy):
    """The policy of `RiskPPO`. Its distribution scales a `Box` to -1 to 1, so that it explores alike in any unit.

    The actions that it gives and takes are in the user's units, as with PPO's own policy.
    """

    middle: torch.Tensor  # of the Box
    reach: torch.Tensor  # half its width

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.rescales = isinstance(self.action_space, spaces.Box) and not self.squash_output
        if isinstance(self.action_space, spaces.Box):
            # So that a class which would not scale the actions refuses these parameters.
            self.register_buffer("unit_actions", torch.ones(()))
            low, high = self.action_space.low.astype(float), self.action_space.high.astype(float)
            for name, value in {"middle": (low + high) / 2, "reach": np.where(high > low, (high - low) / 2, 1)}.items():
                self.register_buffer(name, torch.as_tensor(value).float(), persistent=False)

    def _in_users_units(self, actions: torch.Tensor) -> torch.Tensor:
        return self.middle + self.reach * actions.reshape(-1, *self.middle.shape) if self.rescales else actions

    def forward(self, obs: PyTorchObs, deterministic: bool = False) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        actions, values, log_probs = super().forward(obs, deterministic)
        return self._in_users_units(actions), values, log_probs

    def _predict(self, observation: PyTorchObs, deterministic: bool = False) -> torch.Tensor:
        return self._in_users_units(super()._predict(observation, deterministic))

    def evaluate_actions(self, obs: PyTorchObs, actions: torch.Tensor) -> tuple[torch.Tensor, ...]:
        if self.rescales:
            actions = (actions - self.middle.ravel()) / self.reach.ravel()
        return tuple(super().evaluate_actions(obs, actions))

    def predict(self, *arguments: Any, **keywords: Any) -> tuple[NDArray[Any], RecurrentState | None]:
        action, state = super().predict(*arguments, **keywords)
        return round_if_integer(self.action_space, action), state

    save = _save
