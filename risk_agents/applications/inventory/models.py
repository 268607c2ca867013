"""The small MDP behind each band of demand. Its state is the stock that an order is expected to find on arrival.

That stock is uncertain. The model takes it to be what lead-time demand would leave of an inventory position
that gives the same mean. A step of the model is one review interval. It costs what the order's first interval on sale
does, plus the order's waste. The next state is the stock then left, as expected once the coming interval has passed.
"""

import math
from typing import NamedTuple

import numpy as np

from risk_agents._compile import kernel
from risk_agents._types import Floats, Ints
from risk_agents.applications.inventory.demand import ItemParameters, Paths
from risk_agents.applications.inventory.outlooks import eoq_cover, protection_interval
from risk_agents.labels.labels import Labels
from risk_agents.mdp.model import MDP
from risk_agents.mdp.outcomes import Outcomes

STATES, _ORDERS = 40, 40
_DEMAND_BINS, _COST_BINS = 16, 12  # of the coming step's demand, and of a step's cost


class Model(NamedTuple):
    mdp: MDP
    spacing: float  # between states
    orders: Floats


def model_of(item: ItemParameters, paths: Paths) -> Model:
    lead, life, cover = item.lead_time, item.shelf_life, item.cover
    protected = paths.demands[:, lead + cover - protection_interval(lead, life, item.interval) : lead + cover]
    so_far, later = protected[:, -cover:].cumsum(axis=1), paths.demands[:, lead : lead + max(life, 1)]
    before, first = protected[:, :-cover].sum(axis=1), so_far[:, -1]
    batch = paths.size * min(float(eoq_cover(item.fixed, item.holding, paths.size)), life or math.inf)
    margin = max(1.5 * batch, item.min_order) + item.pack
    top = min(_most_safety_stock(before + first, item) + margin, item.capacity) or paths.size
    orders = _orders(first.mean() - top, first.mean() + _most_safety_stock(first, item) + margin, item)
    states = np.linspace(0, top, STATES)
    on_arrival = np.clip(_positions_that_leave(states, before)[:, None] - before, 0, item.capacity)
    # The stock that is there is sold first, but for one interval less than the order can be.
    room = later.sum(axis=1) - np.minimum(on_arrival, later[:, :-cover].sum(axis=1)) if life else on_arrival + np.inf
    coming = protected[:, :cover].sum(axis=1)
    edges = np.unique(np.quantile(coming, np.arange(1, _DEMAND_BINS) / _DEMAND_BINS, method="lower"))
    demand_bin = np.searchsorted(edges, coming)
    sums = np.zeros((2, STATES, len(orders), STATES, _COST_BINS))
    scratch = np.empty((2, len(first))), np.empty((2, _DEMAND_BINS))
    _tabulate(item, on_arrival, so_far, room, demand_bin, orders, states[1], *scratch, sums)
    return Model(_as_mdp(sums[0], item.underage * sums[1]), states[1], orders)


def _most_safety_stock(demands: Floats, item: ItemParameters) -> float:
    """What even a cautious plan might hold: it goes by a service level well above the critical fractile."""
    service_level = max(0.98, 1 - item.holding / (1 + item.holding) / 4)
    return 1.5 * max(float(np.quantile(demands, service_level) - demands.mean()), float(demands.std()))


def _orders(low: float, high: float, item: ItemParameters) -> Floats:
    most = min(item.max_order, item.capacity)
    orders = np.linspace(max(min(low, most / 2), item.min_order), min(high, most), _ORDERS)
    if item.pack:
        packs = np.maximum(np.rint(orders / item.pack), np.ceil(item.min_order / item.pack - 1e-9))
        orders = item.pack * np.minimum(packs, np.floor(most / item.pack + 1e-9))
    return np.unique(np.append(0, orders))


def _positions_that_leave(stocks: Floats, demands: Floats) -> Floats:
    """For each stock x, the y with mean(max(y - demands, 0)) = x."""
    knots = np.append(np.sort(demands), demands.max() + stocks[-1])
    left = np.append(0, np.cumsum(np.diff(knots) * np.arange(1, len(knots)) / len(demands)))
    return np.asarray(np.interp(stocks, left, knots))


@kernel
def _tabulate(
    item: ItemParameters, on_arrival: Floats, demand: Floats, room: Floats, demand_bin: Ints, orders: Floats,
    spacing: float, by_path: Floats, by_bin: Floats, sums: Floats,
) -> None:  # fmt: skip
    """Adds up probability, and probability times cost, by state, order, next state and bin of cost.

    `demand` is cumulative, over the steps that the order covers.
    """
    life, (n, cover) = item.shelf_life / item.interval, demand.shape
    lasting = 1.0 if life == 0 else (life - 2) / (life - 1) if life > 2 else 0.0  # as if the ages were evenly mixed
    for state in range(len(on_arrival)):
        for action in range(len(orders)):
            order, low, high = orders[action], np.inf, -np.inf
            for group in range(by_bin.shape[1]):
                by_bin[0, group] = by_bin[1, group] = 0.0
            for path in range(n):
                excess = min(max(on_arrival[state, path] + order - item.capacity, 0.0), order)
                net = on_arrival[state, path] + order - excess - demand[path, cover - 1]
                left = 0.0 if 0 < life <= 1 else min(max(net, 0.0), order + lasting * on_arrival[state, path])
                cost = item.holding * left + max(-net, 0.0) + item.waste * max(order - excess - room[state, path], 0.0)
                cost += item.overflow * excess
                for step in range(cover - 1):
                    cost += item.holding * max(net + demand[path, cover - 1] - demand[path, step], 0.0)
                by_path[0, path], low, high = cost, min(low, cost), max(high, cost)
                by_bin[0, demand_bin[path]] += left
                by_bin[1, demand_bin[path]] += 1
            for group in range(by_bin.shape[1]):
                by_bin[0, group] = min(by_bin[0, group] / max(by_bin[1, group], 1.0) / spacing, len(on_arrival) - 1)
            per_bin = (sums.shape[4] - 1) / (high - low) if high > low else 0.0
            for path in range(n):
                # Between two states the chance is split, or a slow item's stock would never fall.
                position, cost = by_bin[0, demand_bin[path]], by_path[0, path] + item.fixed * (order > 0)
                below, which = min(int(position), len(on_arrival) - 2), int((by_path[0, path] - low) * per_bin + 0.5)
                for side in range(2):
                    prob = abs(1 - side - (position - below)) / n
                    sums[0, state, action, below + side, which] += prob
                    sums[1, state, action, below + side, which] += prob * cost


def _as_mdp(probs: Floats, costs: Floats) -> MDP:
    n_states, n_orders = probs.shape[:2]
    rows = np.flatnonzero(probs > 1e-12)
    pair, following = np.divmod(rows // _COST_BINS, n_states)
    pairs, prob = np.arange(n_states * n_orders + 1, dtype=np.int32), probs.ravel()[rows]
    outcomes = Outcomes(
        pairs[::n_orders].copy(),
        *np.divmod(pairs[:-1], n_orders),
        np.searchsorted(pair, pairs),
        following.astype(np.int32),
        prob / np.bincount(pair, prob)[pair],
        np.zeros(len(pairs) - 1),
        costs.ravel()[rows] / prob,
    )
    return MDP(Labels(range(n_states)), Labels(range(n_orders)), outcomes)
