"""Forecasts of demand by exponential smoothing with seasonal indices. Each uses only the steps before it."""

import math
from typing import NamedTuple

import numpy as np

from risk_agents._compile import kernel
from risk_agents._types import Bools, Floats, Ints
from risk_agents.applications.histories.cycles import cycles_of
from risk_agents.applications.histories.outliers import cleaned, closures, peaks, screened
from risk_agents.applications.histories.panel import Panel, data_of
from risk_agents.applications.histories.seasonality import seasonalised
from risk_agents.applications.histories.smoothing import combination_weights, smoothed

POWER = 1.5  # the variance of an item's errors grows as this power of its forecast
_ALPHAS = (0.0, 0.06, 0.35)  # at 0 a level is a plain mean
_MEMORY = 150  # steps, over which errors are weighed
_FEW_WINDOWS = 15  # after this many windows, the errors of totals get half the weight
_BIAS_STEPS = 10, 50  # the least and the most over which the bias of a user's forecast is averaged


class Forecast(NamedTuple):
    """Before step t, item i's demand in step u is forecast as level[t, i] * factor[u, i], for u up to t + horizon."""

    level: Floats  # NaN while nothing is known
    factor: Floats  # the seasonal index; or, over a level of 1, the user's own forecast
    dispersion: Floats  # by step and item. A step's errors have the variance dispersion * forecast**POWER.
    peak: Floats  # by step and item: the greatest demand so far, or in the user's forecast


def forecast_of(
    panel: Panel, horizon: int, windows: Ints, ahead: int = 0, with_spikes: Bools | bool = False
) -> Forecast:
    """Forecast each item from each step of the history, with seasonal factors for `ahead` more steps.

    An item's errors are measured in totals over its `windows` steps. They are winsorised, except for the items
    `with_spikes`: a fill rate depends on the whole tail of demand, while a cost depends only on a quantile.
    """
    data = data_of(panel)
    sales, restart = screened(panel)
    factor = _seasonal_factors(panel, sales, restart, horizon, len(panel) + horizon + 1 + ahead)
    sales[closures(sales)] = np.nan  # only after the seasonal indices, since a closure may recur
    demand = cleaned(sales, data.in_stock, factor, restart)
    peak = peaks(np.fmax(sales, demand), restart)
    level = _level(demand, factor, restart)
    level[peak == 0] = np.nan
    if data.forecast is not None:
        demand = np.where(data.in_stock, sales, demand)  # not winsorised, since the user may have foreseen a spike
        factor *= level[np.clip(np.arange(len(factor)) - horizon, 0, len(panel))]
        _apply_users_forecast(data.forecast[: len(factor)], demand, factor, horizon)
        level = np.ones(level.shape)
        np.fmax(peak, np.fmax.accumulate(factor)[-len(peak) :], out=peak)
    forecast = Forecast(level, factor, np.empty(level.shape), peak)
    np.fmax(demand, sales, out=demand, where=with_spikes & data.in_stock)
    demand[~data.in_stock & (sales < level[:-1] * factor[: len(panel)])] = np.nan  # demand is then unknown
    _set_dispersion(demand, windows, restart, np.zeros((3, 2, len(windows))), forecast)
    return forecast


def _seasonal_factors(panel: Panel, sales: Floats, restart: Ints, horizon: int, steps: int) -> Floats:
    """The product of all cycles' seasonal indices, by step and item."""
    factor, observed = np.ones((steps, sales.shape[1])), np.where(data_of(panel).in_stock, sales, np.nan)
    if len(sales):  # an item's first sale is left out, since nothing yet shows whether it is an outlier
        observed[(sales > 0).argmax(axis=0), np.arange(sales.shape[1])] = np.nan
    for cycle in cycles_of(panel, steps):
        factor = seasonalised(observed, factor, cycle, horizon, restart)
    return factor


def _level(demand: Floats, factor: Floats, restart: Ints) -> Floats:
    """The level by step and item: the running mean, blended with faster smoothers as far as they have done better."""
    level, known = smoothed(demand, factor, _ALPHAS[0], restart), factor[: len(demand)]
    for alpha in _ALPHAS[1:]:
        faster = smoothed(demand, factor, alpha, restart)
        weights = combination_weights(demand, level[:-1] * known, faster[:-1] * known, restart, _MEMORY)
        faster -= level
        faster *= weights
        level += faster
    return level


def _apply_users_forecast(given: Floats, demand: Floats, ours: Floats, horizon: int) -> None:
    """Overwrite `ours` with the user's forecast, corrected by its mean error so far."""
    bias, counts = np.zeros((len(demand) + 1, demand.shape[1])), np.full(demand.shape[1], _BIAS_STEPS[0])
    for step, errors in enumerate(demand[: len(given)] - given[: len(demand)]):
        is_known = ~np.isnan(errors)
        counts = np.minimum(counts + is_known, _BIAS_STEPS[1])
        bias[step + 1] = np.where(is_known, bias[step] + (errors - bias[step]) / counts, bias[step])
    corrected = np.maximum(given + bias[np.clip(np.arange(len(given)) - horizon, 0, len(demand))], 0)
    np.copyto(ours[: len(given)], corrected, where=~np.isnan(given))


@kernel
def _set_dispersion(demand: Floats, windows: Ints, restart: Ints, sums: Floats, forecast: Forecast) -> None:
    """Fill in `forecast.dispersion` from the past errors.

    Errors of totals reflect a level that stays wrong for long. While they are few, those of single steps stand in.
    """
    squares, sizes, counts = sums[0], sums[1], sums[2]  # for single steps, and for totals
    for step in range(len(forecast.level)):
        for item in range(len(windows)):
            single, total = squares[0, item] / sizes[0, item], squares[1, item] / sizes[1, item]
            share = counts[1, item] / (counts[1, item] + _FEW_WINDOWS * windows[item])
            forecast.dispersion[step, item] = single + share * (total - single) if total >= 0 else single
            for which, width in enumerate((1, windows[item])):
                if step == restart[item]:
                    squares[which, item] = sizes[which, item] = counts[which, item] = 0.0
                first = step + 1 - width
                if step == len(demand) or first < 0 or first <= restart[item] <= step or not demand[step, item] >= 0:
                    continue
                error = mean = seen = 0.0
                for other in range(first, step + 1):
                    expected = forecast.level[first, item] * forecast.factor[other, item]
                    if demand[other, item] >= 0:
                        error, seen = error + demand[other, item] - expected, seen + 1
                    mean += expected / width
                if mean >= 0:  # there was a forecast
                    squares[which, item] = (1 - 1 / _MEMORY) * squares[which, item] + error * error / seen
                    sizes[which, item] = (1 - 1 / _MEMORY) * sizes[which, item] + mean * math.sqrt(mean)  # the POWER
                    counts[which, item] += 1
