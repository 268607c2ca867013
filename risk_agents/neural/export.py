"""A policy as a plain module, for deployment."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import cloudpickle
import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.preprocessing import get_obs_shape, is_image_space
from stable_baselines3.sac.policies import SACPolicy
from torch.distributions import Distribution

from risk_agents.labels.labels import Labels
from risk_agents.neural.coding import LogCoding
from risk_agents.neural.policies import UnitActionPolicy

_ROUNDING = UnitActionPolicy, SACPolicy  # PPO's own policy leaves a Box of integers unrounded


class _Normalisation(torch.nn.Module):
    """What `VecNormalize` does to an observation, or to one part of a `Dict`."""

    mean: torch.Tensor
    deviation: torch.Tensor

    def __init__(self, normaliser: Any, key: str | None) -> None:
        super().__init__()
        moments = normaliser.obs_rms if key is None else normaliser.obs_rms[key]
        self.key, self.clip = key, float(normaliser.clip_obs)
        self.register_buffer("mean", torch.as_tensor(moments.mean).float())
        self.register_buffer("deviation", torch.as_tensor(np.sqrt(moments.var + normaliser.epsilon)).float())

    def forward(self, observations: Any) -> Any:
        part = observations if self.key is None else observations[self.key]
        part = ((part.float() - self.mean) / self.deviation).clamp(-self.clip, self.clip)
        return part if self.key is None else {**observations, self.key: part}


class _ChannelsFirst(torch.nn.Module):
    """As `predict` does, it takes an image, or one in a `Dict`, with its channels first or last."""

    def __init__(self, shape: tuple[int, ...], key: str | None) -> None:
        super().__init__()
        self.shape, self.key = shape, key

    def forward(self, observations: Any) -> Any:
        images = observations if self.key is None else observations[self.key]
        if tuple(images.shape[1:]) != self.shape:
            images = images.permute(0, 3, 1, 2)
        return images if self.key is None else {**observations, self.key: images}


class _OneHot(torch.nn.Module):
    """For a log's states. A reading that is one of a few names comes as its position among them, sorted."""

    def __init__(self, coding: LogCoding) -> None:
        super().__init__()
        self.widths = [len(names) if names else 0 for names in coding.names]

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        rows = observations.reshape(-1, len(self.widths)).float()
        columns = ((rows[:, i : i + 1], width) for i, width in enumerate(self.widths))
        return torch.cat([(each == torch.arange(width)).float() if width else each for each, width in columns], 1)


class ExportedPolicy(torch.nn.Module):
    low: torch.Tensor
    high: torch.Tensor
    labels: torch.Tensor | None

    def __init__(self, policy: Any, scaling: list[_Normalisation], coding: LogCoding | None) -> None:
        super().__init__()
        self.policy = pickle.loads(cloudpickle.dumps(policy)).cpu()  # deepcopy refuses its latest distribution
        parts = _parts(policy.observation_space).items()
        images = [_ChannelsFirst(part.shape, key) for key, part in parts if is_image_space(part)]
        self.inputs = torch.nn.Sequential(*[_OneHot(coding)] if coding else [*scaling, *images])
        self.space = space = policy.action_space
        if isinstance(space, spaces.Box):
            self.register_buffer("low", torch.as_tensor(space.low).float())
            self.register_buffer("high", torch.as_tensor(space.high).float())
        self.register_buffer("labels", _numbers(coding.actions) if coding else None)
        self.rounds = isinstance(space, spaces.Box) and space.dtype.kind in "iu" and isinstance(policy, _ROUNDING)
        self.requires_grad_(False).eval()

    def forward(self, observations: Any, action_masks: torch.Tensor | None = None) -> torch.Tensor:
        masks = {} if action_masks is None else {"action_masks": action_masks}
        with _unvalidated() if torch.compiler.is_compiling() else nullcontext():
            actions: torch.Tensor = self.policy._predict(self.inputs(observations), deterministic=True, **masks)
        actions = actions.reshape(-1, *self.space.shape)
        if isinstance(self.space, spaces.Box):
            if self.policy.squash_output:
                actions = self.low + (actions + 1) / 2 * (self.high - self.low)
            actions = torch.minimum(torch.maximum(actions, self.low), self.high)
            return actions.round().long() if self.rounds else actions
        return actions if self.labels is None else self.labels[actions]


def _numbers(actions: Labels) -> torch.Tensor | None:
    """None if they hold text."""
    table = np.array(list(actions), object)
    return torch.as_tensor(np.array(table.tolist())) if all(isinstance(x, int | float) for x in table.flat) else None


@contextmanager
def _unvalidated() -> Iterator[None]:
    """A distribution checks its parameters' values, which `torch.export` cannot follow."""
    before = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


def _parts(space: Any) -> dict[Any, Any]:
    return dict(space) if isinstance(space, spaces.Dict) else {None: space}


def normalisations(policy: Any, normaliser: Any, learned_on_scaled: bool | None) -> list[_Normalisation]:
    """The layers that take the place of the `VecNormalize`, if there is one."""
    unscaled = "export(normalize=False) gives the policy for observations that you scale yourself."
    if not (normaliser and normaliser.norm_obs):
        if learned_on_scaled:
            raise ValueError(
                "The agent learned on scaled observations, but has no VecNormalize to take that scaling from. If it "
                f"had one, load it with that, as in load(path, env=VecNormalize.load(...)). {unscaled}"
            )
        return []
    keys = normaliser.norm_obs_keys or [None]
    inner, outer = _parts(normaliser.observation_space), _parts(policy.observation_space)
    if any(key not in outer or get_obs_shape(inner[key]) != get_obs_shape(outer[key]) for key in keys):
        raise ValueError(
            "A wrapper changes the observations after VecNormalize has scaled them, so that scaling cannot be part of "
            f"the policy. {unscaled}"
        )
    return [_Normalisation(normaliser, key) for key in keys]
