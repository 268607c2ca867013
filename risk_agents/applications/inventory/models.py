"""The small model behind each band of demand. Its state is the stock that an order is expected to find on arrival.

That stock is uncertain. The model takes it to be what the lead time's demand would leave of a shelf that held all
there is to come, with the same mean. A step costs what the order's first step on sale does, plus the order's waste.
The next state is the stock then left, as expected once the coming step's demand is known.
"""

import math
from typing import NamedTuple

import numpy as np

from risk_agents._compile import kernel
from risk_agents._types import Floats, Ints
from risk_agents.applications.inventory.demand import Paths, steps_at_stake
from risk_agents.labels.labels import Labels
from risk_agents.mdp.model import MDP
from risk_agents.mdp.outcomes import Outcomes

STATES, _ORDERS = 40, 40
_NEWS, _COSTS = 16, 12  # bins of the coming step's demand, and of a step's cost
MOST_COVER = 60  # steps of demand in one order


class Terms(NamedTuple):
    """A kind of item. Costs are shares of the loss on a sale that is missed, and a unit's price is in that loss."""

    lead_time: int
    shelf_life: int
    pack: float
    holding: float
    waste: float
    fixed: float
    overflow: float  # of a unit that finds no room
    max_order: float
    capacity: float
    loss: float  # in money, where the measure minds the unit; else 1


class Model(NamedTuple):
    mdp: MDP
    spacing: float  # between states
    orders: Floats


def cover(fixed: Floats | float, holding: Floats | float, size: Floats | float) -> Floats:
    """The steps of demand in an economic order quantity."""
    return np.asarray(np.minimum(np.sqrt(2 * fixed / np.maximum(holding * size, 1e-300)), MOST_COVER))


def model_of(terms: Terms, paths: Paths) -> Model:
    lead, life = terms.lead_time, terms.shelf_life
    at_stake = paths.demands[:, lead + 1 - steps_at_stake(lead, life) : lead + 1]
    before, first, later = at_stake[:, :-1].sum(axis=1), at_stake[:, -1], paths.demands[:, lead:]
    batch = paths.size * min(float(cover(terms.fixed, terms.holding, paths.size)), life or math.inf)
    margin = 1.5 * batch + terms.pack
    top = min(_headroom(before + first, terms) + margin, terms.capacity) or paths.size
    orders = _orders(first.mean() - top, first.mean() + _headroom(first, terms) + margin, terms)
    states = np.linspace(0, top, STATES)
    on_arrival = np.clip(_shelves_that_leave(states, before)[:, None] - before, 0, terms.capacity)
    # The stock that is there is sold first, but for one step less than the order can be.
    room = later.sum(axis=1) - np.minimum(on_arrival, later[:, :-1].sum(axis=1)) if life else on_arrival + np.inf
    edges = np.unique(np.quantile(at_stake[:, 0], np.arange(1, _NEWS) / _NEWS, method="lower"))
    news = np.searchsorted(edges, at_stake[:, 0])
    sums = np.zeros((2, STATES, len(orders), STATES, _COSTS))
    scratch = np.empty((2, len(first))), np.empty((2, _NEWS))
    _tabulate(terms, on_arrival, np.ascontiguousarray(first), room, news, orders, states[1], *scratch, sums)
    return Model(_as_mdp(sums[0], terms.loss * sums[1]), states[1], orders)


def _headroom(demands: Floats, terms: Terms) -> float:
    """How far above the mean even a cautious plan might stock."""
    level = max(0.98, 1 - terms.holding / (1 + terms.holding) / 4)
    return 1.5 * max(float(np.quantile(demands, level) - demands.mean()), float(demands.std()))


def _orders(low: float, high: float, terms: Terms) -> Floats:
    most = min(terms.max_order, terms.capacity)
    orders = np.append(0, np.linspace(max(min(low, most / 2), 0), min(high, most), _ORDERS))
    if terms.pack:
        orders = terms.pack * np.minimum(np.rint(orders / terms.pack), np.floor(most / terms.pack + 1e-9))
    return np.unique(orders)


def _shelves_that_leave(stocks: Floats, demands: Floats) -> Floats:
    """For each stock x, the y with mean(max(y - demands, 0)) = x."""
    knots = np.append(np.sort(demands), demands.max() + stocks[-1])
    left = np.append(0, np.cumsum(np.diff(knots) * np.arange(1, len(knots)) / len(demands)))
    return np.asarray(np.interp(stocks, left, knots))


@kernel
def _tabulate(
    terms: Terms, on_arrival: Floats, demand: Floats, room: Floats, news: Ints, orders: Floats, spacing: float,
    by_path: Floats, by_news: Floats, sums: Floats,
) -> None:  # fmt: skip
    """Adds up probability, and probability times cost, by state, order, next state and bin of cost."""
    life, n = terms.shelf_life, len(demand)
    lasting = 1.0 if life == 0 else (life - 2) / (life - 1) if life > 1 else 0.0  # as if the ages were evenly mixed
    for state in range(len(on_arrival)):
        for action in range(len(orders)):
            order, low, high = orders[action], np.inf, -np.inf
            for group in range(by_news.shape[1]):
                by_news[0, group] = by_news[1, group] = 0.0
            for path in range(n):
                excess = min(max(on_arrival[state, path] + order - terms.capacity, 0.0), order)
                net = on_arrival[state, path] + order - excess - demand[path]
                left = 0.0 if life == 1 else min(max(net, 0.0), order + lasting * on_arrival[state, path])
                cost = (
                    terms.holding * left + max(-net, 0.0) + terms.waste * max(order - excess - room[state, path], 0.0)
                )
                cost += terms.overflow * excess
                by_path[0, path], low, high = cost, min(low, cost), max(high, cost)
                by_news[0, news[path]] += left
                by_news[1, news[path]] += 1
            for group in range(by_news.shape[1]):
                by_news[0, group] = min(by_news[0, group] / max(by_news[1, group], 1.0) / spacing, len(on_arrival) - 1)
            per_bin = (sums.shape[4] - 1) / (high - low) if high > low else 0.0
            for path in range(n):
                # Between two states the chance is split, or a slow item's stock would never fall.
                position, cost = by_news[0, news[path]], by_path[0, path] + terms.fixed * (order > 0)
                below, which = min(int(position), len(on_arrival) - 2), int((by_path[0, path] - low) * per_bin + 0.5)
                for side in range(2):
                    prob = abs(1 - side - (position - below)) / n
                    sums[0, state, action, below + side, which] += prob
                    sums[1, state, action, below + side, which] += prob * cost


def _as_mdp(probs: Floats, costs: Floats) -> MDP:
    n_states, n_orders = probs.shape[:2]
    rows = np.flatnonzero(probs > 1e-12)
    pair, following = np.divmod(rows // _COSTS, n_states)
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
