"""Planning for a fill rate. The target sets a price for lost sales, and a simulation then adjusts the safety stock."""

import numpy as np

from risk_agents._compile import kernel
from risk_agents._types import Floats, Ints
from risk_agents.applications.histories.outliers import screened
from risk_agents.applications.histories.panel import Panel
from risk_agents.applications.inventory.forecasts import MOST_COVER, DemandForecast, eoq_cover, protection_interval
from risk_agents.applications.inventory.models import SCENARIOS, ItemParameters, Paths
from risk_agents.applications.inventory.ordering import BandPolicy, StackedPolicies, planned_order
from risk_agents.applications.inventory.settings import Settings, longest_gaps
from risk_agents.applications.inventory.shelves import Shelves, advance_item

_RUNS, _TRIALS, _ROUNDS = 32, 7, 3
_NEARLY = 0.003  # where the target is out of reach, the aim is this much below the best fill rate


def implied_price(
    item: ItemParameters | Settings,
    holding: Floats | float,
    waste: Floats | float,
    fixed: Floats | float,
    size: Floats | float,
    std: Floats | float,
    interval: Ints | int,
) -> Floats:
    """The underage cost at which a newsvendor with normal demand serves `item.fill_rate` of an order cycle's demand.

    `size` and `std` are the mean and standard deviation of a step's demand. An order cycle is the review interval, or
    as long as a batch lasts.
    """
    from scipy import special

    life, size = item.shelf_life, np.fmax(size, 1e-100)
    least_order_lasts = np.minimum(np.maximum(item.min_order, item.pack) / size, MOST_COVER)
    cycle = np.maximum(np.maximum(eoq_cover(fixed, holding, size), least_order_lasts), interval)
    overage = holding * cycle + waste * np.minimum(cycle / np.maximum(life, 1), 1) ** 2 * (life > 0)
    z = np.linspace(5, 0, 200)
    losses = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) - z * special.ndtr(-z)  # the standard normal loss function
    protected_std = np.fmax(std, 1e-100) * np.sqrt(protection_interval(item.lead_time, life, interval))
    fractile = special.ndtr(np.interp((1 - item.fill_rate) * cycle * size / protected_std, losses, z))
    return np.asarray(overage * fractile / (1 - fractile))


def with_implied_shortage_cost(settings: Settings, panel: Panel) -> Settings:
    """The settings for scoring a replay. A fill rate's lost sales get a price, or serving less would pay."""
    if not settings.fill_rate.any():
        return settings
    sales = screened(panel).sales
    size = _mean_of_known(sales)
    std = np.sqrt(_mean_of_known(np.diff(sales, axis=0) ** 2) / 2)  # from differences, which a trend hardly affects
    costs = settings.holding_cost, settings.waste_cost + settings.unit_cost, settings.fixed_cost
    price = implied_price(settings, *costs, size, std, longest_gaps(panel, settings.order_days))
    return settings._replace(
        shortage_cost=np.where(settings.fill_rate > 0, settings.unit_cost + price, settings.shortage_cost)
    )


def _mean_of_known(values: Floats) -> Floats:
    """The mean of each column without its NaN; 0 if it has nothing else."""
    return np.asarray(np.nansum(values, axis=0) / np.maximum((values >= 0).sum(axis=0), 1))


def calibrated_to_fill_rate(policy: BandPolicy, item: ItemParameters, paths: Paths) -> BandPolicy:
    """The policy with the least shift of its stock that reaches the fill rate in a simulation, by measure."""
    n = len(policy.orders)
    reach = (policy.orders + policy.spacing * np.arange(policy.orders.shape[1])).max(axis=1)
    low, high = -reach, reach + 3 * float(paths.demands.max())
    target, shortfall = np.full(n, item.fill_rate), 0.0
    for search in range(_ROUNDS):
        shifts = np.linspace(low, high, _TRIALS + 2 if search == 0 else _TRIALS, axis=1)
        rates = _fill_rates(policy, item, paths, shifts)
        if search == 0:
            shortfall = max(item.fill_rate - rates.max(), 0)
            target = np.minimum(target, np.where(rates.max(axis=1) < target, rates.max(axis=1) - _NEARLY, 1))
        above = np.maximum((rates >= target[:, None]).argmax(axis=1), 1)
        bracket = np.arange(n), np.array([above - 1, above])
        (low, high), (under, over) = shifts[bracket], rates[bracket]
    share = np.clip((target - under) / np.maximum(over - under, 1e-12), 0, 1)
    return policy._replace(shifts=low + share * (high - low), shortfall=shortfall)


def _fill_rates(policy: BandPolicy, item: ItemParameters, paths: Paths, shifts: Floats) -> Floats:
    """The simulated fill rate by measure and shift.

    The runs' shifts differ by up to a pack, as an item's forecast moves within its band.
    """
    jittered = (shifts[..., None] - item.pack * ((np.arange(_RUNS) + 0.5) / _RUNS - 0.25)).ravel()
    policies = StackedPolicies.of([policy], 0, len(policy.scenarios))
    policies = StackedPolicies._make([each.repeat(len(jittered), axis=0) for each in policies])
    policies = policies._replace(orders=policy.orders.repeat(shifts.shape[1] * _RUNS, axis=0), shifts=jittered)
    warm_up, rng = 2 * (item.lead_time + item.interval) + 8, np.random.default_rng(0)
    # Each possible demand is scored equally often, which leaves far less noise than drawing them.
    scored = rng.permutation(np.tile(paths.demands[:, 0], 3 + item.interval)).reshape(_RUNS, -1)
    demands, lost = np.hstack([rng.choice(scored.ravel(), (_RUNS, warm_up)), scored]), np.zeros(len(jittered))
    forecast, settings = _as_one_item(item, paths)
    _simulate(forecast, Shelves.empty(settings), settings, policies, demands, warm_up, np.empty(SCENARIOS), lost)
    return np.asarray(1 - lost.reshape(*shifts.shape, _RUNS).sum(axis=-1) / (scored.sum() or 1))


def _as_one_item(item: ItemParameters, paths: Paths) -> tuple[DemandForecast, Settings]:
    """The forecast and settings of an item with exactly the band's demand. Only its fixed cost matters."""
    costs, limits = (0.0, item.fixed, 0.0, 0.0, 0.0), (item.capacity, item.max_order, item.pack, item.min_order)
    settings = item.lead_time, item.shelf_life, *costs, *limits, item.fill_rate, item.is_counted, np.zeros(0, bool)
    demands, variation = np.full(item.lead_time + item.cover, paths.size), paths.demands[:, 0].std() / paths.size
    forecast = demands, paths.size, variation, item.cover, item.interval, True, np.inf
    return DemandForecast._make(np.array([x]) for x in forecast), Settings._make(np.array([x]) for x in settings)


@kernel
def _simulate(
    forecast: DemandForecast, shelves: Shelves, settings: Settings, policies: StackedPolicies, demands: Floats,
    warm_up: int, scratch: Floats, lost: Floats,
) -> None:  # fmt: skip
    """Run each policy on one row of `demands` from empty shelves, and add up its `lost` sales after the warm-up."""
    stock, arriving = shelves.stock[0], shelves.arriving[0]
    for number in range(len(lost)):
        stock.fill(0.0)
        arriving.fill(0.0)
        for step, demand in enumerate(demands[number % len(demands)]):
            order = 0.0
            if step % forecast.interval[0] == 0:
                order = planned_order(forecast, shelves, settings, 0, policies, number, 1.0, scratch)
            _, _, lost_now, _, _ = advance_item(stock, arriving, order, demand, settings, 0)
            if step >= warm_up:
                lost[number] += lost_now
