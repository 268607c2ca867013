"""Action masks, as sb3-contrib and Gymnasium's toy-text environments give them."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from risk_agents._types import Bools
from risk_agents.interop.spaces import FiniteSpace


def joint_masks(actions: FiniteSpace, masks: Any) -> Bools:
    """One flag an action along the last axis. For a composite action sb3-contrib joins a mask of each part."""
    flags = np.asarray(masks).astype(bool)
    sizes = [part.size for part in actions.parts]
    if sizes and flags.shape[-1:] == (sum(sizes),):
        digits = np.unravel_index(np.arange(actions.size), sizes)
        parts = np.split(flags, np.cumsum(sizes)[:-1], axis=-1)
        return functools.reduce(np.logical_and, (part[..., digit] for part, digit in zip(parts, digits, strict=True)))
    if flags.shape[-1:] != (actions.size,):
        raise ValueError(f"An action mask needs {actions.size} flags, one for each action; got shape {flags.shape}.")
    return flags


def mask_in(info: Mapping[str, Any]) -> Any:
    if "action_mask" not in info:
        raise ValueError("mask_from_info=True, but the environment's info has no 'action_mask'.")
    return info["action_mask"]


def mask_reader(env: Any, from_info: bool) -> Callable[[Mapping[str, Any]], Any] | None:
    """For a single environment, a function from the latest info to the current mask; None without masks."""
    if from_info:
        return mask_in
    if not env.has_wrapper_attr("action_masks"):
        return None
    method = env.get_wrapper_attr("action_masks")
    return lambda info: method()
