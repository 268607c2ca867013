"""A policy as a plain torch module, with its scaling and its labels, for tracing or ONNX."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import cloudpickle
import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.preprocessing import get_obs_shape, is_image_space
from stable_baselines3.common.type_aliases import PyTorchObs
from stable_baselines3.common.vec_env import VecNormalize
from stable_baselines3.sac.policies import SACPolicy
from torch.distributions import Distribution

from risk_agents.interop.normalisers import FixedScaling
from risk_agents.labels.labels import Labels
from risk_agents.neural.coding import LogCoding
from risk_agents.neural.policies import UnitActionPolicy, is_integer_box

_ROUNDING_POLICIES = UnitActionPolicy, SACPolicy  # PPO's own policy leaves a Box of integers unrounded


class _Normalisation(torch.nn.Module):
    """What `VecNormalize` does to an observation, or to one part of a `Dict`."""

    mean: torch.Tensor
    deviation: torch.Tensor

    def __init__(self, scaling: FixedScaling, key: str | None) -> None:
        super().__init__()
        self.key, self.clip = key, float(scaling.clip)
        mean, std = scaling.moments[key]
        self.register_buffer("mean", torch.as_tensor(mean).float())
        self.register_buffer("deviation", torch.as_tensor(std).float())

    def forward(self, observations: PyTorchObs) -> PyTorchObs:
        part = observations if self.key is None else observations[self.key]
        part = ((part.float() - self.mean) / self.deviation).clamp(-self.clip, self.clip)
        return part if self.key is None else {**observations, self.key: part}


class _ChannelsFirst(torch.nn.Module):
    """Moves the channels of an image, or of one in a `Dict`, to the front if they are last, as `predict` does."""

    def __init__(self, shape: tuple[int, ...], key: str | None) -> None:
        super().__init__()
        self.shape, self.key = shape, key

    def forward(self, observations: PyTorchObs) -> PyTorchObs:
        images = observations if self.key is None else observations[self.key]
        if tuple(images.shape[1:]) != self.shape:
            images = images.permute(0, 3, 1, 2)
        return images if self.key is None else {**observations, self.key: images}


class _OneHot(torch.nn.Module):
    """Encodes a log's states. A reading that is one of a few names comes as its position among them, sorted."""

    def __init__(self, coding: LogCoding) -> None:
        super().__init__()
        self.widths = [len(names) if names else 0 for names in coding.names]

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        rows = observations.reshape(-1, len(self.widths)).float()
        encoded = []
        for i, width in enumerate(self.widths):
            column = rows[:, i : i + 1]
            encoded.append((column == torch.arange(width)).float() if width else column)
        return torch.cat(encoded, 1)


class ExportedPolicy(torch.nn.Module):
    """What `export` returns: a copy of the deterministic policy, from raw observations to the user's actions."""

    low: torch.Tensor
    high: torch.Tensor
    labels: torch.Tensor | None

    def __init__(self, policy: BasePolicy, scaling: list[_Normalisation], coding: LogCoding | None) -> None:
        super().__init__()
        self.policy = pickle.loads(cloudpickle.dumps(policy)).cpu()  # deepcopy refuses its latest distribution
        if coding:
            self.inputs = torch.nn.Sequential(_OneHot(coding))
        else:
            parts = _parts(policy.observation_space).items()
            images = [_ChannelsFirst(get_obs_shape(part), key) for key, part in parts if is_image_space(part)]
            self.inputs = torch.nn.Sequential(*scaling, *images)
        self.space = space = policy.action_space
        if isinstance(space, spaces.Box):
            self.register_buffer("low", torch.as_tensor(space.low).float())
            self.register_buffer("high", torch.as_tensor(space.high).float())
        self.register_buffer("labels", _numeric_labels(coding.actions) if coding else None)
        self.rounds = is_integer_box(space) and isinstance(policy, _ROUNDING_POLICIES)
        self.requires_grad_(False).eval()

    def forward(self, observations: PyTorchObs, action_masks: torch.Tensor | None = None) -> torch.Tensor:
        masks = {} if action_masks is None else {"action_masks": action_masks}
        with _without_validation() if torch.compiler.is_compiling() else nullcontext():
            actions: torch.Tensor = self.policy._predict(self.inputs(observations), deterministic=True, **masks)
        actions = actions.reshape(-1, *self.space.shape)
        if isinstance(self.space, spaces.Box):
            if self.policy.squash_output:
                actions = self.low + (actions + 1) / 2 * (self.high - self.low)
            actions = torch.minimum(torch.maximum(actions, self.low), self.high)
            return actions.round().long() if self.rounds else actions
        return actions if self.labels is None else self.labels[actions]


def _numeric_labels(actions: Labels) -> torch.Tensor | None:
    """The actions as a tensor, or None if they hold text."""
    table = np.array(list(actions), object)
    if not all(isinstance(cell, int | float) for cell in table.flat):
        return None
    return torch.as_tensor(np.array(table.tolist()))


@contextmanager
def _without_validation() -> Iterator[None]:
    """A distribution checks its parameters' values, which `torch.export` cannot follow."""
    before = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


def _parts(space: spaces.Space[Any]) -> dict[str | None, spaces.Space[Any]]:
    """The parts of a `Dict` by key, or any other space under the key None."""
    return dict(space.items()) if isinstance(space, spaces.Dict) else {None: space}


def normalisation_layers(
    policy: BasePolicy, normaliser: VecNormalize | None, learned_on_scaled: bool | None
) -> list[_Normalisation]:
    """The layers that take the place of the `VecNormalize`, if there is one."""
    unscaled = "export(normalize=False) gives the policy for observations that you scale yourself."
    if not (normaliser and normaliser.norm_obs):
        if learned_on_scaled:
            raise ValueError(
                "The agent learned on scaled observations, but has no VecNormalize to take that scaling from. If it "
                f"had one, load it with that, as in load(path, env=VecNormalize.load(...)). {unscaled}"
            )
        return []
    scaling = FixedScaling.of(normaliser)
    assert scaling
    inner, outer = _parts(normaliser.observation_space), _parts(policy.observation_space)
    if any(key not in outer or get_obs_shape(inner[key]) != get_obs_shape(outer[key]) for key in scaling.moments):
        raise ValueError(
            "A wrapper changes the observations after VecNormalize has scaled them, so that scaling cannot be part of "
            f"the policy. {unscaled}"
        )
    return [_Normalisation(scaling, key) for key in scaling.moments]
