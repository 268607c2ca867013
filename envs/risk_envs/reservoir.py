"""How much water to release."""

from collections.abc import Sequence

import numpy as np

from risk_agents.mdp import TabularEnv, integer, number
from risk_envs.building import model_of_shocks, shock_probs, starting_at_zero


class WaterReservoirEnv(TabularEnv):
    """The level moves to level + inflow - release - demand. What falls below 0 or above the top costs.

    Its id is `risk/WaterReservoir-v0`, which adds a time limit of 1,000 steps.

    Args:
        max_level: The top level.
        max_release: The largest release.
        demand: What is drawn at every step, on top of the release.
        max_inflow: The largest inflow; by default `max_level`.
        release_cost: For each unit released.
        shortage_cost: For each unit below 0.
        overflow_cost: For each unit above the top.
        inflow_probs: The probabilities of an inflow of 0, 1, ...; by default random and decreasing.
        model_seed: Seeds the probabilities that are not given.
        cost_model: "expected" charges each pair's mean cost, as the paper does; "realized" charges what the draw
            causes.
        render_mode: "ansi", "human" or "rgb_array".
    """

    def __init__(
        self,
        max_level: int = 19,
        max_release: int = 5,
        *,
        demand: int = 4,
        max_inflow: int | None = None,
        release_cost: float = 2.0,
        shortage_cost: float = 15.0,
        overflow_cost: float = 20.0,
        inflow_probs: Sequence[float] | None = None,
        model_seed: int = 0,
        cost_model: str = "expected",
        render_mode: str | None = None,
    ) -> None:
        top, most = integer("max_level", max_level), integer("max_release", max_release, 0)
        probs = shock_probs("inflow", inflow_probs, max_inflow, top, model_seed, (top + 1, most + 1))
        level, release, inflow = np.indices((top + 1, most + 1, len(probs)))
        net = level + inflow - release - integer("demand", demand, 0)
        cost = (
            number("release_cost", release_cost) * release
            + number("shortage_cost", shortage_cost) * np.maximum(-net, 0)
            + number("overflow_cost", overflow_cost) * np.maximum(net - top, 0)
        )
        mdp = model_of_shocks(np.clip(net, 0, top), cost, probs, cost_model)
        super().__init__(mdp, start_probs=starting_at_zero(mdp), render_mode=render_mode)
        self.action_names = [f"release {amount}" for amount in mdp.actions]
