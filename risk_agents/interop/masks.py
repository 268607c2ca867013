"""Reading action masks, in the forms of sb3-contrib and of Gymnasium's `sample`, as one flag for each joint action."""

import functools
import pickle
from collections.abc import Callable, Mapping, Sequence, Set
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorActionWrapper
from gymnasium.vector.utils import iterate

from risk_agents._checks import warn
from risk_agents._types import Bools
from risk_agents.interop.protocols import ActionMasks, Environment, SingleEnv, Space
from risk_agents.interop.spaces import FiniteSpace
from risk_agents.interop.wrappers import has_attribute, n_sub_environments, sub_environments, wrapped_by, wrappers_of
from risk_agents.labels.values import plain

_UNAMBIGUOUS_FORMS = "Give a tuple with one mask for each part, or a set of the allowed actions."


def joint_masks(actions: FiniteSpace, masks: Any) -> Bools:
    """Return a mask, or a batch of them, with one flag for each joint action along the last axis.

    Flags whose number fits the parts side by side, as in sb3-contrib, are read that way.
    """
    if isinstance(masks, Set):
        positions = actions.find_all(list(map(plain, masks)))
        if (positions < 0).any():
            raise ValueError(f"An action mask names an action outside {actions.to_gymnasium()}: {masks}.")
        return np.isin(np.arange(actions.size), positions)
    if (parts := _by_part(actions, masks)) is not None:
        return _joined(actions, parts)
    if isinstance(masks, list | tuple) and masks and not np.isscalar(masks[0]) and not _is_flat(masks[0]):
        return np.array([joint_masks(actions, each) for each in masks])
    given, sizes = np.asarray(masks), [part.size for part in actions.parts]
    if given.dtype.kind in "biuf" and given.ndim:
        if sizes and given.shape[-1] == sum(sizes):
            return _joined(actions, np.split(given.astype(bool), np.cumsum(sizes)[:-1], axis=-1))
        if given.shape[-1] == actions.size:
            return given.astype(bool)
        if actions.binary and given.dtype == np.int8 and given.shape == actions.shape:  # 0, 1, or 2 for either
            return _joined(actions, [np.array([bit != 1, bit != 0]) for bit in given.flat])
    raise ValueError(f"An action mask needs {actions.size} flags, one for each action; got shape {given.shape}.")


def _is_flat(mask: object) -> bool:
    return isinstance(mask, np.ndarray) or (isinstance(mask, list | tuple) and all(map(np.isscalar, mask)))


def _by_part(actions: FiniteSpace, masks: Any) -> list[Bools] | None:
    """Return each part's flags from a tuple or dict with one mask for each part. Any other form gives None."""
    if isinstance(masks, Mapping) and actions.kind == "dict" and set(masks) == set(actions.keys):
        pieces = [masks[key] for key in actions.keys]
    elif isinstance(masks, list | tuple) or np.ndim(masks) == 2:
        pieces = list(masks)
    else:
        return None
    for _ in actions.shape[1:]:  # a MultiDiscrete of several dimensions nests its tuples
        pieces = [piece for row in pieces for piece in (row if isinstance(row, list | tuple) else [row])]
    if len(pieces) != len(actions.parts) or not pieces or any(map(np.isscalar, pieces)):
        return None
    try:
        pairs = zip(actions.parts, pieces, strict=True)
        return [np.ones(part.size, bool) if piece is None else joint_masks(part, piece) for part, piece in pairs]
    except ValueError:
        return None


def _joined(actions: FiniteSpace, parts: Sequence[Bools]) -> Bools:
    """Return a flag for each joint action, which is allowed if each of its parts is."""
    digits = np.unravel_index(np.arange(actions.size), [part.size for part in actions.parts])
    return functools.reduce(np.logical_and, (part[..., digit] for part, digit in zip(parts, digits, strict=True)))


def side_by_side(actions: FiniteSpace, flags: Bools) -> Bools:
    """Return joint flags in sb3-contrib's form: for each part in turn, the values that some allowed action has."""
    if not actions.parts:
        return flags
    grid = flags.reshape(*flags.shape[:-1], *(part.size for part in actions.parts))
    axes = range(-len(actions.parts), 0)
    return np.concatenate([grid.any(axis=tuple(other for other in axes if other != axis)) for axis in axes], axis=-1)


class MaskReader:
    """Reads one source's masks, all in the same way.

    For `MultiDiscrete([2, 2])`, four flags could be by part or by joint action. The first mask that tells the two
    readings apart decides for all later ones.
    """

    def __init__(self, actions: FiniteSpace) -> None:
        self.actions = actions
        self._fits_both = len(actions.parts) > 1 and sum(part.size for part in actions.parts) == actions.size
        self._by_joint_action: bool | None = None

    def __call__(self, masks: Any) -> Bools:
        by_part = joint_masks(self.actions, masks)
        if not self._fits_both or not _is_flat(masks) or np.shape(masks) != by_part.shape:
            return by_part
        by_action = np.asarray(masks).astype(bool)
        if np.array_equal(by_part, by_action):
            return by_part
        if not by_part.any(axis=-1).all():
            if self._by_joint_action is False:
                raise ValueError(
                    f"Earlier action masks were read part by part, but {masks} cannot be. {_UNAMBIGUOUS_FORMS}"
                )
            self._by_joint_action = True
        elif self._by_joint_action is None:
            self._by_joint_action = False
            warn(
                f"An action mask of {self.actions.size} flags for {self.actions.to_gymnasium()} can be read two "
                "ways. It is read part by part, as in sb3-contrib, not as one flag for each joint action. "
                + _UNAMBIGUOUS_FORMS
            )
        return by_action if self._by_joint_action else by_part


class ActionMap(NamedTuple):
    """A wrapper that changes the agent's actions before they reach the environment that gives the mask."""

    name: str
    inner_space: Space
    translate: Callable[[Any], Any] | None  # None if the wrapper does not say how


def _action_maps(env: SingleEnv, from_info: bool) -> list[ActionMap]:
    """Return the wrappers that change actions between the agent and the mask's source, from the outermost in."""
    maps = []
    for wrapper in wrappers_of(env):
        if not from_info and hasattr(wrapper, "action_masks"):
            break
        name, inner_space = type(wrapper).__name__, wrapped_by(wrapper).action_space
        # StickyAction repeats earlier actions, but does not change what an action means.
        if isinstance(wrapper, gym.ActionWrapper) and not isinstance(wrapper, gym.wrappers.StickyAction):
            maps.append(ActionMap(name, inner_space, wrapper.action))
        elif wrapper.action_space != inner_space:
            maps.append(ActionMap(name, inner_space, None))
    return maps


class _WrappedMaskReader(MaskReader):
    """Translates a mask from under action wrappers into one for the agent's actions."""

    def __init__(self, actions: FiniteSpace, maps: Sequence[ActionMap]) -> None:
        super().__init__(actions)
        self._maps = maps
        try:
            self._inner = MaskReader(FiniteSpace.of(maps[-1].inner_space, "action"))
        except TypeError:  # a continuous space has no masks, so they are for the wrapper's actions
            self._maps = ()

    def __call__(self, masks: ActionMasks) -> Bools:
        if not self._maps:
            return super().__call__(masks)
        try:
            inner = self._inner(masks)
        except ValueError:  # it does not fit the inner actions, so a wrapper has translated it already
            return super().__call__(masks)
        if inner.all():
            return np.ones(self.actions.size, bool)
        return np.array([self._allows(inner, self.actions.value(position)) for position in range(self.actions.size)])

    def _allows(self, inner: Bools, action: object) -> bool:
        for each in self._maps:
            if each.translate is None:
                raise ValueError(
                    f"The wrapper {each.name} changes the actions, so the action mask under it cannot be used. "
                    "Give the wrapper its own action_masks(), or make it a gymnasium.ActionWrapper."
                )
            action = each.translate(action)
        try:
            return bool(inner[self._inner.actions.positions(action).item()])
        except ValueError:
            return False


def _vector_action_map(wrapper: VectorActionWrapper, index: int) -> ActionMap:
    """Return how a wrapper around a vector translates the action of the sub-environment at `index`."""

    def translate(action: object) -> object:
        space = FiniteSpace.of(wrapper.single_action_space, "action")
        batch = wrapper.actions(space.values(np.full(wrapper.num_envs, space.positions(action))))
        return list(iterate(wrapper.env.action_space, batch))[index]

    return ActionMap(type(wrapper).__name__, wrapper.env.single_action_space, translate)


class _RemoteMaskReader(MaskReader):
    """For sub-environments in other processes, where it cannot be seen on which side of a wrapper the mask arises."""

    _warned = False

    def __call__(self, masks: ActionMasks) -> Bools:
        if isinstance(masks, np.ndarray | list) and np.all(masks):
            return np.ones(self.actions.size, bool)
        flags = super().__call__(masks)
        if not self._warned:
            self._warned = True
            warn(
                "The environments have an action wrapper and run in other processes, so their action masks are "
                "taken to be for the wrapper's actions. If they are not, run the environments in this process."
            )
        return flags


def mask_readers(env: Environment, actions: FiniteSpace, from_info: bool) -> list[MaskReader]:
    """Return a reader for each sub-environment's masks."""
    outer = [each for each in wrappers_of(env) if isinstance(each, VectorActionWrapper)]
    maps = [[_vector_action_map(each, i) for each in outer] for i in range(n_sub_environments(env))]
    if inner := sub_environments(env):
        maps = [own + _action_maps(each, from_info) for own, each in zip(maps, inner, strict=True)]
    elif has_attribute(env, "action"):
        return [_RemoteMaskReader(actions)] * len(maps)
    plain_reader = MaskReader(actions)
    return [_WrappedMaskReader(actions, each) if each else plain_reader for each in maps]


def mask_key(mask: ActionMasks | None) -> bytes:
    """Return a hashable key, by which a mask that has been read before is recognised."""
    return mask.tobytes() if type(mask) is np.ndarray else pickle.dumps(mask)


def mask_in(info: Mapping[str, ActionMasks]) -> ActionMasks:
    if "action_mask" not in info:
        raise ValueError("mask_from_info=True, but the environment's info has no 'action_mask'.")
    return info["action_mask"]


def mask_getter(env: SingleEnv, from_info: bool) -> Callable[[Mapping[str, Any]], ActionMasks] | None:
    """Return a function from the latest info to the current mask, or None if the environment has no masks."""
    if from_info:
        return mask_in
    if not env.has_wrapper_attr("action_masks"):
        return None
    if callable(method := env.get_wrapper_attr("action_masks")):
        return lambda info: method()
    return lambda info: env.get_wrapper_attr("action_masks")
