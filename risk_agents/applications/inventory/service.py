"""Planning for a fill rate. The target sets a price for lost sales, and a simulation then trims the safety stock."""

from typing import Any

import numpy as np

from risk_agents._types import Floats
from risk_agents.applications.histories.outliers import screened
from risk_agents.applications.histories.panel import Panel, data_of
from risk_agents.applications.inventory.demand import ItemParameters, Paths
from risk_agents.applications.inventory.order_days import longest_gaps
from risk_agents.applications.inventory.ordering import BandPolicy, Policies, planned_orders
from risk_agents.applications.inventory.outlooks import MOST_COVER, Outlook, eoq_cover, protection_interval
from risk_agents.applications.inventory.replay import steps_of
from risk_agents.applications.inventory.settings import Settings
from risk_agents.applications.inventory.shelves import Shelves

_RUNS, _TRIALS, _ROUNDS = 32, 7, 3
_NEARLY = 0.003  # of the best fill rate, where the terms keep that below the target


def implied_price(item: Any, holding: Any, waste: Any, fixed: Any, size: Any, deviation: Any, interval: Any) -> Floats:
    """The underage cost at which a newsvendor with normal demand serves `item.fill_rate` of an order cycle's.

    `deviation` is that of a step's demand. An order cycle is the review interval, or as long as a batch lasts.
    """
    from scipy import special

    life, size = item.shelf_life, np.fmax(size, 1e-100)
    cycle = np.maximum(
        eoq_cover(fixed, holding, size), np.minimum(np.maximum(item.min_order, item.pack) / size, MOST_COVER)
    )
    cycle = np.maximum(cycle, interval)
    overage = holding * cycle + waste * np.minimum(cycle / np.maximum(life, 1), 1) ** 2 * (life > 0)
    z = np.linspace(5, 0, 200)
    losses = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) - z * special.ndtr(-z)
    spread = np.fmax(deviation, 1e-100) * np.sqrt(protection_interval(item.lead_time, life, interval))
    fractile = special.ndtr(np.interp((1 - item.fill_rate) * cycle * size / spread, losses, z))
    return np.asarray(overage * fractile / (1 - fractile))


def priced(settings: Settings, panel: Panel) -> Settings:
    """With the shortage cost that each target implies, for scoring alone, lest a policy gain by serving less."""
    if not settings.fill_rate.any():
        return settings
    sales = screened(data_of(panel).sales).sales
    size, jump = (
        np.nansum(x, axis=0) / np.maximum((x >= 0).sum(axis=0), 1) for x in (sales, np.diff(sales, axis=0) ** 2)
    )
    costs = settings.holding_cost, settings.waste_cost + settings.unit_cost, settings.fixed_cost
    price = implied_price(settings, *costs, size, np.sqrt(jump / 2), longest_gaps(panel, settings.order_days))
    return settings._replace(
        shortage_cost=np.where(settings.fill_rate > 0, settings.unit_cost + price, settings.shortage_cost)
    )


def trimmed(policy: BandPolicy, item: ItemParameters, paths: Paths) -> BandPolicy:
    """With the least shift of each measure's stock that reaches the fill rate, on the true shelves."""
    n = len(policy.orders)
    reach = (policy.orders + policy.spacing * np.arange(policy.orders.shape[1])).max(axis=1)
    low, high = -reach, reach + 3 * float(paths.demands.max())
    target, shortfall = np.full(n, item.fill_rate), 0.0
    for done in range(_ROUNDS):
        shifts = np.linspace(low, high, _TRIALS + 2 * (not done), axis=1)
        rates = _fill_rates(policy, item, paths, shifts)
        if not done:
            shortfall = max(item.fill_rate - rates.max(), 0)
            target = np.minimum(target, np.where(rates.max(axis=1) < target, rates.max(axis=1) - _NEARLY, 1))
        above = np.maximum((rates >= target[:, None]).argmax(axis=1), 1)
        (low, high), (under, over) = (each[np.arange(n), [above - 1, above]] for each in (shifts, rates))
    share = np.clip((target - under) / np.maximum(over - under, 1e-12), 0, 1)
    return policy._replace(shifts=low + share * (high - low), shortfall=shortfall)


def _fill_rates(policy: BandPolicy, item: ItemParameters, paths: Paths, shifts: Floats) -> Floats:
    """By measure and shift. The runs' shifts differ by up to a pack, as an item's forecast moves within its band."""
    measure, _, run = np.indices((*shifts.shape, _RUNS)).reshape(3, -1)
    n, lead, ones = len(run), item.lead_time, np.ones(len(run))
    jittered = shifts.repeat(_RUNS) - item.pack * ((run + 0.5) / _RUNS - 0.25)
    policies = Policies(
        policy.size * ones,
        policy.spacing * ones,
        policy.orders[measure],
        np.tile(policy.scenarios, (n, 1, 1)),
        jittered,
    )
    limits = item.capacity, item.max_order, item.pack, item.min_order
    columns = np.full(n, lead), np.full(n, item.shelf_life), *[0 * ones] * 5, *(x * ones for x in limits), 0 * ones
    settings = Settings._make([*columns, ones > 0, np.zeros((n, 0), bool)])
    forecast = np.full((n, lead + item.cover), paths.size), paths.size * ones, ones
    outlook = Outlook(*forecast, np.full(n, item.cover), np.full(n, item.interval), ones > 0)
    warm_up, rng = 2 * (lead + item.interval) + 8, np.random.default_rng(0)
    # Each possible demand is scored equally often, which leaves far less noise than drawing them.
    scored = rng.permutation(np.tile(paths.demands[:, 0], 3 + item.interval)).reshape(-1, _RUNS)
    demands, numbers = np.vstack([rng.choice(scored.ravel(), (warm_up, _RUNS)), scored]), np.arange(n)

    def orders(step: int, shelves: Shelves) -> Floats:
        return 0 * ones if step % item.interval else planned_orders(outlook, shelves, settings, policies, numbers, ones)

    flows = [
        each for *_, each in steps_of(orders, Shelves.empty(settings), demands[:, run], settings, range(len(demands)))
    ]
    lost = np.sum([each.lost for each in flows[warm_up:]], axis=0).reshape(*shifts.shape, _RUNS).sum(axis=-1)
    return np.asarray(1 - lost / (scored.sum() or 1))
