"""How much stock to order."""

from collections.abc import Sequence

import numpy as np

from risk_agents.mdp import TabularEnv, integer, number
from risk_envs.building import model_of_shocks, shock_probs, starting_at_zero


class InventoryEnv(TabularEnv):
    """An order arrives at once, up to the capacity; then demand is met from stock or lost.

    Its id is `risk/Inventory-v0`, which adds a time limit of 1,000 steps.

    Args:
        capacity: The most stock.
        max_order: The largest order; by default `capacity`.
        max_demand: The largest demand; by default `capacity`.
        order_cost: For each unit ordered.
        holding_cost: For each unit left over.
        shortage_cost: For each unit of demand that is lost.
        demand_probs: The probabilities of a demand of 0, 1, ...; by default random and decreasing.
        model_seed: Seeds the probabilities that are not given.
        cost_model: "expected" charges each pair's mean cost, as the paper does; "realized" charges what the draw
            causes.
        render_mode: "ansi", "human" or "rgb_array".
    """

    def __init__(
        self,
        capacity: int = 9,
        *,
        max_order: int | None = None,
        max_demand: int | None = None,
        order_cost: float = 5.0,
        holding_cost: float = 1.0,
        shortage_cost: float = 10.0,
        demand_probs: Sequence[float] | None = None,
        model_seed: int = 0,
        cost_model: str = "expected",
        render_mode: str | None = None,
    ) -> None:
        capacity = integer("capacity", capacity)
        most = capacity if max_order is None else integer("max_order", max_order, 0)
        probs = shock_probs("demand", demand_probs, max_demand, capacity, model_seed, (capacity + 1, most + 1))
        stock, order, demand = np.indices((capacity + 1, most + 1, len(probs)))
        net = np.minimum(stock + order, capacity) - demand
        cost = (
            number("order_cost", order_cost) * order
            + number("holding_cost", holding_cost) * np.maximum(net, 0)
            + number("shortage_cost", shortage_cost) * np.maximum(-net, 0)
        )
        mdp = model_of_shocks(np.maximum(net, 0), cost, probs, cost_model)
        super().__init__(mdp, start_probs=starting_at_zero(mdp), render_mode=render_mode)
        self.action_names = [f"order {amount}" for amount in mdp.actions]
