"""Bands of similar demand, and the small MDP that is solved for each.

Forecasts that are alike in size and in variation share a band. Its demand is gamma; or, in whole units, negative
binomial. Where single units do not matter, all sizes share a band, since the policy then scales with the forecast.

A model's state is the stock that an order is expected to find on arrival. That stock is uncertain: the model takes it
to be what lead-time demand would leave of an inventory position that gives the same mean. A step of the model is one
review interval. It costs what the order's first interval on sale does, plus the order's waste. The next state is the
stock then left, as expected once the coming interval has passed.
"""

import math
from typing import NamedTuple

import numpy as np

from risk_agents._compile import kernel
from risk_agents._types import Floats, Ints
from risk_agents.applications.inventory.forecasts import DemandForecast, eoq_cover, protection_interval
from risk_agents.applications.inventory.settings import Settings
from risk_agents.labels.labels import Labels
from risk_agents.mdp.model import MDP
from risk_agents.mdp.outcomes import Outcomes

_PATHS, SCENARIOS = 1024, 32
_SIZE_RATIO, _VARIATION_RATIO = 1.4, 1.25  # between neighbouring bands
_SIZES, _VARIATIONS = 256, 64  # the numbers of bands, with the value 1 in the middle. Size band 0 stands for any size.
BANDS = _SIZES * _VARIATIONS
_VARIATION_ERROR = 0.06  # the standard error of an estimated variation. A fill rate is planned for that much more.
_SLOWEST = 0.004  # units a step. Slower items share that band.
_MANY_PACKS = 4  # packs in a standard deviation of demand, from which on single packs do not matter
STATES, _ORDERS = 40, 40
_DEMAND_BINS, _COST_BINS = 16, 12  # of the coming step's demand, and of a step's cost


class ItemParameters(NamedTuple):
    """The terms of a class of items. Costs are multiples of the underage cost: shortage cost less unit cost."""

    lead_time: int
    shelf_life: int
    pack: float
    holding: float
    waste: float
    fixed: float
    overflow: float  # of a unit that finds no room
    max_order: float
    capacity: float
    underage: float  # in money, or 1 if the measure is positively homogeneous
    min_order: float = 0.0
    fill_rate: float = 0.0
    is_counted: bool = False
    interval: int = 1  # until the next order day

    @property
    def cover(self) -> int:
        """The review interval, or the shelf life if that is shorter."""
        return min(self.interval, self.shelf_life or self.interval)


class Paths(NamedTuple):
    """Equally likely demands, from now until an order has expired, after a constant forecast of `size`."""

    size: float
    demands: Floats  # by path and step
    stands_for_any_size: bool = False

    def scenarios(self, lead_time: int) -> Floats:
        """Scenario reduction of lead-time demand: by step and scenario, as multiples of `size`.

        A step's values are the means of equally likely bins, ranked as in the first paths (an empirical copula).
        """
        first = self.demands[:SCENARIOS, :lead_time].T
        bins = np.sort(self.demands[:, :lead_time].T).reshape(lead_time, SCENARIOS, len(self.demands) // SCENARIOS)
        ranks = np.lexsort((np.random.default_rng(0).random(first.shape), first)).argsort()  # ties at random
        return np.asarray(np.take_along_axis(bins.mean(axis=2), ranks, axis=1) / self.size)


def bands_of(forecast: DemandForecast, settings: Settings, is_scale_free: bool) -> tuple[Ints, Floats]:
    """Each item's band, and its coefficient of variation as a multiple of the band's."""
    variation = np.nan_to_num(forecast.variation, nan=1) * (1 + _VARIATION_ERROR * (settings.fill_rate > 0))
    column = np.rint(np.log(variation) / np.log(_VARIATION_RATIO))
    size = np.fmax(forecast.size, np.where(settings.is_counted, _SLOWEST, 1e-100))
    row = np.rint(np.log(size) / np.log(_SIZE_RATIO)).clip(1 - _SIZES // 2, _SIZES // 2 - 1)

    has_no_batches = settings.fixed_cost + settings.min_order == 0
    has_no_limits = np.isinf(np.minimum(settings.capacity, settings.max_order))
    has_many_packs = forecast.size * variation >= _MANY_PACKS * np.maximum(settings.pack, settings.is_counted)
    scales_with_size = is_scale_free & has_no_batches & has_no_limits & has_many_packs
    bands = np.where(scales_with_size, 0, row + _SIZES // 2) * _VARIATIONS + column + _VARIATIONS // 2
    return bands.astype(np.int64), variation / _VARIATION_RATIO**column


def demand_paths(item: ItemParameters, band: int) -> Paths:
    """A Latin hypercube sample of a band's demand, with independent steps."""
    row, column = divmod(band, _VARIATIONS)
    size = _SIZE_RATIO ** (row - _SIZES // 2) if row else 1.0
    variation = _VARIATION_RATIO ** (column - _VARIATIONS // 2)
    demands = _bin_means(size, variation, item.is_counted and row > 0)
    steps = item.lead_time + max(item.shelf_life, item.interval)
    shuffled = np.random.default_rng(0).permuted(np.tile(demands[:, None], steps), axis=0)
    return Paths(size, shuffled, stands_for_any_size=row == 0)


def _bin_means(mean: float, variation: float, is_counted: bool) -> Floats:
    """The means of equally likely bins of a step's demand. Whole units are rounded so that their total stays."""
    from scipy import special

    shares, excess = np.arange(_PATHS + 1) / _PATHS, variation**2 - 1 / mean  # of the squared variation, over Poisson's
    if is_counted and excess > 0 and mean * variation < 100:
        counts, n = np.arange(int(mean * (1 + 10 * variation + 20 * excess)) + 10), 1 / max(excess, 1e-6)
        below = np.append(0, special.betainc(n, counts + 1, n / (n + mean)))
        totals = np.interp(shares, below, np.append(0, np.cumsum(counts * np.diff(below))))
    else:
        shape = 1 / variation**2
        totals = mean * special.gammainc(shape + 1, special.gammaincinv(shape, shares))
    return np.asarray(np.diff(np.rint(_PATHS * totals) if is_counted else _PATHS * totals))


class Model(NamedTuple):
    mdp: MDP
    spacing: float  # between states
    orders: Floats


def model_of(item: ItemParameters, paths: Paths) -> Model:
    """The model of one class of items under one band's demand."""
    lead, life, cover = item.lead_time, item.shelf_life, item.cover
    # Demand by path: in the protection interval, before the order arrives, and while it is the newest on sale.
    protected = paths.demands[:, lead + cover - protection_interval(lead, life, item.interval) : lead + cover]
    before = protected[:, :-cover].sum(axis=1)
    cumulative = protected[:, -cover:].cumsum(axis=1)
    covered = cumulative[:, -1]

    # The states and the orders reach as far as a cautious plan that orders in batches might go.
    batch = paths.size * min(float(eoq_cover(item.fixed, item.holding, paths.size)), life or math.inf)
    margin = max(1.5 * batch, item.min_order) + item.pack
    top = min(_most_safety_stock(before + covered, item) + margin, item.capacity) or paths.size
    states = np.linspace(0, top, STATES)
    orders = _order_sizes(covered.mean() - top, covered.mean() + _most_safety_stock(covered, item) + margin, item)

    on_arrival = np.clip(_positions_that_leave(states, before)[:, None] - before, 0, item.capacity)
    if life:
        # The stock that is there is sold first, but it expires one interval before the order does.
        in_shelf_life = paths.demands[:, lead : lead + life]
        sellable = in_shelf_life.sum(axis=1) - np.minimum(on_arrival, in_shelf_life[:, :-cover].sum(axis=1))
    else:
        sellable = np.full_like(on_arrival, np.inf)

    coming = protected[:, :cover].sum(axis=1)
    edges = np.unique(np.quantile(coming, np.arange(1, _DEMAND_BINS) / _DEMAND_BINS, method="lower"))
    demand_bin = np.searchsorted(edges, coming)
    sums = np.zeros((2, STATES, len(orders), STATES, _COST_BINS))
    scratch = np.empty((2, len(covered))), np.empty((2, _DEMAND_BINS))
    _tabulate(item, on_arrival, cumulative, sellable, demand_bin, orders, states[1], *scratch, sums)
    return Model(_as_mdp(sums[0], item.underage * sums[1]), states[1], orders)


def _most_safety_stock(demands: Floats, item: ItemParameters) -> float:
    """The safety stock that even a cautious plan stays below, from a service level well above the critical one."""
    service_level = max(0.98, 1 - item.holding / (1 + item.holding) / 4)
    return 1.5 * max(float(np.quantile(demands, service_level) - demands.mean()), float(demands.std()))


def _order_sizes(low: float, high: float, item: ItemParameters) -> Floats:
    """The model's actions: 0, and evenly spaced orders from `low` to `high`, within the item's terms."""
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
    item: ItemParameters, on_arrival: Floats, demand: Floats, sellable: Floats, demand_bin: Ints, orders: Floats,
    spacing: float, by_path: Floats, by_bin: Floats, sums: Floats,
) -> None:  # fmt: skip
    """Add up probability, and probability times cost, by state, order, next state and bin of cost.

    `demand` is cumulative, over the steps that the order covers. `sellable` is how much of an order can be sold before
    it expires. `by_path` and `by_bin` are scratch space.
    """
    life, (n, cover) = item.shelf_life / item.interval, demand.shape
    lasting = 1.0  # the share of the old stock that outlasts this interval, as if its ages were evenly mixed
    if life > 0:
        lasting = (life - 2) / (life - 1) if life > 2 else 0.0
    for state in range(len(on_arrival)):
        for action in range(len(orders)):
            order, low, high = orders[action], np.inf, -np.inf
            for group in range(by_bin.shape[1]):
                by_bin[0, group] = by_bin[1, group] = 0.0
            for path in range(n):
                excess = min(max(on_arrival[state, path] + order - item.capacity, 0.0), order)
                net = on_arrival[state, path] + order - excess - demand[path, cover - 1]
                left = 0.0 if 0 < life <= 1 else min(max(net, 0.0), order + lasting * on_arrival[state, path])
                wasted = max(order - excess - sellable[state, path], 0.0)
                cost = item.holding * left + max(-net, 0.0) + item.waste * wasted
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
    """The model from the sums of `_tabulate`."""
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
