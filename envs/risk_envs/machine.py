"""When to replace a machine that wears out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from risk_agents.mdp import MDP, TabularEnv, as_distribution, integer, number, require_model_fits
from risk_envs.building import checked_cost_model, decreasing, model_rng, starting_at_zero


class MachineReplacementEnv(TabularEnv):
    """Keeping a machine (action 0) wears it, and replacing it (1) renews it. The last state is failure.

    Its id is `risk/MachineReplacement-v0`, which adds a time limit of 1,000 steps.

    Args:
        n_states: The number n of states of wear; by default 30.
        operating_cost: Keeping in state s costs `operating_cost * s + maintenance_cost * s**1.5`.
        maintenance_cost: The second weight in that sum.
        replacement_cost: By default n^1.5.
        failure_cost: Of the last state, under either action; by default twice the replacement.
        degradation: The (n, n) probabilities under keeping, or one list: those of wearing by 0, 1, ... states.
        model_seed: Seeds the probabilities that are not given.
        cost_model: "expected" or "realized", which are the same here.
        render_mode: "ansi", "human" or "rgb_array".
    """

    action_names = ("keep", "replace")

    def __init__(
        self,
        n_states: int | None = None,
        *,
        operating_cost: float = 1.0,
        maintenance_cost: float = 0.5,
        replacement_cost: float | None = None,
        failure_cost: float | None = None,
        degradation: Sequence[Any] | None = None,
        model_seed: int = 0,
        cost_model: str = "expected",
        render_mode: str | None = None,
    ) -> None:
        checked_cost_model(cost_model)
        if n_states is None:
            n_states = len(degradation) if degradation is not None and np.ndim(degradation) == 2 else 30
        n = integer("n_states", n_states, 2)
        require_model_fits(n, 2, 2 * n * n)
        transitions = np.zeros((n, 2, n))
        transitions[:, 0] = _wear(n, degradation, model_rng(model_seed))
        transitions[:, 1, 0] = 1.0
        s = np.arange(n)
        replacing = n**1.5 if replacement_cost is None else number("replacement_cost", replacement_cost)
        keeping = number("operating_cost", operating_cost) * s + number("maintenance_cost", maintenance_cost) * s**1.5
        costs = np.column_stack([keeping, np.full(n, replacing)])
        costs[-1] = 2 * replacing if failure_cost is None else number("failure_cost", failure_cost)
        mdp = MDP.from_arrays(transitions, costs)
        super().__init__(mdp, start_probs=starting_at_zero(mdp), render_mode=render_mode)


def _wear(n: int, degradation: Sequence[Any] | None, rng: np.random.Generator) -> list[NDArray[Any]]:
    """For each state, the probabilities of the next one if the machine is kept."""
    if degradation is None:
        return [np.concatenate([np.zeros(s), decreasing(rng, n - s)]) for s in range(n)]
    if np.ndim(degradation) == 1:
        probs = as_distribution("degradation", degradation)
        return [np.bincount(np.minimum(s + np.arange(len(probs)), n - 1), probs, n) for s in range(n)]
    if np.shape(degradation) != (n, n):
        raise ValueError(f"degradation must be a list or have shape {(n, n)}, got {np.shape(degradation)}.")
    return [as_distribution(f"degradation[{s}]", row, n) for s, row in enumerate(degradation)]
