"""What the built-in environments share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from risk_agents.mdp import MDP, as_distribution, integer, one_of, require_model_fits


def model_rng(model_seed: int) -> np.random.Generator:
    return np.random.default_rng(integer("model_seed", model_seed, 0))


def decreasing(rng: np.random.Generator, size: int) -> NDArray[np.float64]:
    draws = np.sort(rng.uniform(size=size))[::-1]
    return np.asarray(draws / draws.sum())


def shock_probs(
    name: str, given: Sequence[float] | None, largest: int | None, default: int, model_seed: int, shape: tuple[int, int]
) -> Any:
    """Probabilities of a shock of 0, 1, ... for a model of `shape`: the user's, or decreasing ones up to `largest`."""
    size = None if largest is None else integer(f"max_{name}", largest, 0) + 1
    probs = None if given is None else as_distribution(f"{name}_probs", given, size)
    size = (size or default + 1) if probs is None else len(probs)
    require_model_fits(*shape, shape[0] * shape[1] * size)
    return decreasing(model_rng(model_seed), size) if probs is None else probs


def keeps_realized(cost_model: str) -> bool:
    return one_of("cost_model", cost_model, ("expected", "realized")) == "realized"


def model_of_shocks(next_state: Any, cost: Any, probs: Any, cost_model: str) -> MDP:
    """From arrays over (state, action, shock)."""
    if not keeps_realized(cost_model):
        cost = (cost * probs).sum(axis=2, keepdims=True)
    state, action, _ = np.indices(next_state.shape, sparse=True)
    return MDP.from_outcomes(*(each.ravel() for each in np.broadcast_arrays(state, action, next_state, probs, cost)))


def starting_at_zero(mdp: MDP) -> list[float]:
    return [1.0] + [0.0] * (len(mdp.states) - 1)
