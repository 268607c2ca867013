"""What the built-in environments share."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from risk_agents.mdp import MDP, as_distribution, integer, one_of, require_model_fits


def model_rng(model_seed: int) -> np.random.Generator:
    """The generator of a model's random parts, apart from the one that its steps use."""
    return np.random.default_rng(integer("model_seed", model_seed, 0))


def decreasing(rng: np.random.Generator, size: int) -> NDArray[np.float64]:
    """Random probabilities in decreasing order."""
    draws = np.sort(rng.uniform(size=size))[::-1]
    return np.asarray(draws / draws.sum())


def shock_probs(
    name: str, given: Sequence[float] | None, largest: int | None, default: int, model_seed: int, shape: tuple[int, int]
) -> NDArray[np.float64]:
    """The probabilities of a shock of 0, 1, ... in a model with `shape` states and actions.

    They are the `given` ones, or else random and decreasing up to `largest`, or up to `default` without that.
    """
    n_pairs = shape[0] * shape[1]
    size = None if largest is None else integer(f"max_{name}", largest, 0) + 1
    if given is not None:
        probs = as_distribution(f"{name}_probs", given, size)
        require_model_fits(*shape, n_pairs * len(probs))
        return probs
    size = size or default + 1
    require_model_fits(*shape, n_pairs * size)
    return decreasing(model_rng(model_seed), size)


def checked_cost_model(cost_model: str) -> str:
    return one_of("cost_model", cost_model, ("expected", "realized"))


def model_of_shocks(
    next_state: NDArray[np.integer], cost: NDArray[np.floating], probs: NDArray[np.float64], cost_model: str
) -> MDP:
    """The model whose outcomes are given by arrays over (state, action, shock)."""
    if checked_cost_model(cost_model) == "expected":
        cost = (cost * probs).sum(axis=2, keepdims=True)
    state, action, _ = np.ix_(*map(range, next_state.shape))
    columns = np.broadcast_arrays(state, action, next_state, probs, cost)
    return MDP.from_outcomes(*(column.ravel() for column in columns))


def starting_at_zero(mdp: MDP) -> list[float]:
    """The start probabilities of a task that always starts in its first state."""
    return [1.0] + [0.0] * (len(mdp.states) - 1)
