"""The paper's randomly drawn model."""

import numpy as np

from risk_agents.mdp import TabularEnv, integer, number, require_model_fits
from risk_envs.building import checked_cost_model, model_of_shocks, model_rng


class RandomMDPEnv(TabularEnv):
    """The paper's random model: uniform draws, normalised, as each pair's probabilities, and a normal cost.

    Its id is `risk/RandomMDP-v0`, which adds a time limit of 1,000 steps.

    Args:
        n_states: The number of states.
        n_actions: The number of actions.
        branching: Each pair's number of successors; by default all states.
        cost_mean: The mean of the costs' normal distribution.
        cost_std: Its standard deviation.
        model_seed: Seeds the model.
        cost_model: "expected" or "realized", which are the same here.
        render_mode: "ansi", "human" or "rgb_array".
    """

    def __init__(
        self,
        n_states: int = 10,
        n_actions: int = 5,
        *,
        branching: int | None = None,
        cost_mean: float = 1.0,
        cost_std: float = 1.0,
        model_seed: int = 0,
        cost_model: str = "expected",
        render_mode: str | None = None,
    ) -> None:
        checked_cost_model(cost_model)
        n_states, n_actions = integer("n_states", n_states), integer("n_actions", n_actions)
        width = n_states if branching is None else integer("branching", branching)
        number("branching", width, 1, n_states)
        require_model_fits(n_states, n_actions, n_states * n_actions * width)
        rng = model_rng(model_seed)
        probs = rng.uniform(size=(n_states, n_actions, width))
        probs /= probs.sum(axis=2, keepdims=True)
        costs = rng.normal(number("cost_mean", cost_mean), number("cost_std", cost_std, 0), (n_states, n_actions, 1))
        # Adding its rank to each of the sorted draws makes them distinct.
        successors = np.sort(rng.integers(n_states - width + 1, size=probs.shape, dtype=np.int32), axis=2)
        successors += np.arange(width, dtype=np.int32)
        super().__init__(model_of_shocks(successors, costs, probs, "realized"), render_mode=render_mode)
