"""A plan as a table for people: today's orders for a shop, or one item's order for each stock."""

import math
from typing import Any

import numpy as np

from risk_agents._checks import warn
from risk_agents._types import Bools, Floats, Ints, Label
from risk_agents.applications.histories.cycles import dates_for, step_name
from risk_agents.applications.histories.panel import data_of, items_of, seasons_for
from risk_agents.applications.inventory.diagnostics import unusual_by_item
from risk_agents.applications.inventory.forecasts import DemandForecast, RollingForecast, has_ended
from risk_agents.applications.inventory.plan import InventoryPlan
from risk_agents.applications.inventory.settings import Settings
from risk_agents.applications.inventory.shelves import Shelves
from risk_agents.labels.labels import Labels, factorise

_MOST_PARTS, _MOST_LEVELS, _MOST_ROWS = 5, 60, 4000  # rows for each season

Columns = dict[str, Any]  # as `write_table` takes them


def todays_orders(plan: InventoryPlan, stock: Floats, arriving: Floats, kept: Bools) -> Columns:
    """The order for each `kept` item, with its stock, notes, and forecast for the lead time and one review interval."""
    panel, orders = plan._history, plan.orders(plan._history, stock, arriving)
    by, dates = data_of(panel).by, dates_for(panel, len(panel) + 1)
    rows = np.flatnonzero(kept)
    items = items_of(panel).take(rows)
    parts = zip(*items, strict=True) if len(by) > 1 else [items]
    names = {name: _labelled(list(part)) for name, part in zip(by or ["item"], parts, strict=True)}
    today = "" if dates is None else str(np.datetime_as_string(dates[-1], "auto"))
    notes = _notes(plan, stock)
    columns = {
        "order": _tidy_amounts(orders[rows]),
        "date": _labelled([today] * len(rows)),
        "stock": _tidy_amounts(stock.sum(axis=1)[rows]),
        "open_orders": _tidy_amounts(arriving.sum(axis=1)[rows].round(9)),
        "forecast": np.nan_to_num(plan._demand_forecast.demands.sum(axis=1))[rows].round(2),
        "note": _labelled([notes[row] for row in rows.tolist()]),
    }
    return names | {f"{name}_today" if name in names else name: column for name, column in columns.items()}


def _labelled(values: list[Label]) -> tuple[Ints, Labels]:
    codes, labels = factorise(values)
    return codes, Labels(labels)


def _notes(plan: InventoryPlan, stock: Floats) -> list[str]:
    """For each item, what may explain an unexpected order."""
    panel, forecast = plan._history, plan._demand_forecast
    ended = has_ended(panel)[-1]
    notes: list[list[str]] = [[] for _ in ended]
    for note, which in (
        ("ended", ended),
        ("no sales yet", np.isnan(forecast.size) & ~ended),
        ("no order day", ~forecast.is_order_day & ~ended),
        ("negative stock", (stock < 0).any(axis=1)),
    ):
        for item in np.flatnonzero(which).tolist():
            notes[item].append(note)
    for item, sale in unusual_by_item(panel).items():
        notes[item].append(f"unusual sale: {sale}")
    return ["; ".join(each) for each in notes]


def ordering_table(plan: InventoryPlan) -> Columns:
    """One item's plan as a table: the order for each stock, in each season of the coming cycle."""
    panel, data = plan._history, data_of(plan._history)
    settings = plan._settings(panel)
    n_steps = panel.seasons if data.forecast is None else 1
    rolling = RollingForecast(panel, settings, ahead=n_steps)
    forecasts = [rolling.at(len(panel), later) for later in range(n_steps)]
    names, states = _states(plan, settings, forecasts)

    # Each state is one copy of the item, so that one call gives the orders of a whole season.
    copies = np.zeros(len(states), np.int64)
    settings = settings.take(copies)
    policy, shelves = plan._policy(settings, panel), _shelves(states, names, settings)
    seasons = seasons_for(panel, len(panel) + n_steps)[len(panel) :]
    by_season = np.argsort(seasons, kind="stable")
    orders = np.concatenate([policy(forecasts[later].take(copies), shelves) for later in by_season])

    columns: Columns = dict(zip(names, map(_tidy_amounts, np.tile(states, (n_steps, 1)).T), strict=True))
    if panel.seasons > 1:
        columns["season"] = seasons[by_season].repeat(len(states))
    if data.season_names:
        columns["season_name"] = columns["season"], Labels(data.season_names)
    return columns | {"action": _tidy_amounts(orders)}


def _states(plan: InventoryPlan, settings: Settings, forecasts: list[DemandForecast]) -> tuple[list[str], Floats]:
    """The names of a state's parts, and a grid of states from empty to more than the plan would hold."""
    lead, life = int(settings.lead_time[0]), int(settings.shelf_life[0])
    ages = max(life if lead else life - 1, 1)
    names = ["stock"] if ages == 1 else [f"stock_{steps}_left" for steps in range(1, ages + 1)]
    names += [f"arriving_in_{steps}" for steps in range(1, lead)]

    policy = plan._policy(settings, plan._history)
    most_order = 1.5 * max(policy(forecast, Shelves.empty(settings))[0] for forecast in forecasts)
    most_stock = most_order + 1.5 * max(np.nansum(forecast.demands[0, :lead]) for forecast in forecasts)
    tops = [most_order if life else most_stock] * ages + [most_order] * (lead - 1)
    if len(names) > _MOST_PARTS:
        names, tops = ["expected_on_arrival"], [most_stock]
    levels = min(int(_MOST_ROWS ** (1 / len(names))), _MOST_LEVELS)
    axes = [_round_amounts(min(top, settings.capacity[0]), levels, bool(settings.is_counted[0])) for top in tops]
    return names, np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(names))


def warn_if_weekdays_differ(plan: InventoryPlan) -> None:
    """Warn if an `ordering_table` without a cycle, which is that of the coming step, does not suit other weekdays."""
    panel = plan._history
    if panel.seasons == 1 and step_name(panel) == "day":
        rolling = RollingForecast(panel, plan._settings(panel), ahead=7)
        week = [rolling.at(len(panel), later) for later in range(7)]
        needs = np.array([each.demands.sum() * each.is_order_day[0] for each in week])
        if np.ptp(needs) > 0.05 * needs.max():
            warn("The table holds for today alone, since the weekdays differ. --cycle week gives one for each.")


def _round_amounts(top: float, levels: int, is_whole: bool) -> Floats:
    """About `levels` evenly spaced round amounts, from 0 to at least `top`."""
    spacing = max(top / (levels - 1), 1e-300) if top else 1
    unit = 1 if is_whole and spacing < 100 else 10.0 ** (math.floor(math.log10(spacing)) - 1)
    spacing = unit * math.ceil(spacing / unit)
    return spacing * np.arange(max(math.ceil(top / spacing), 1) + 1, dtype=float)


def _shelves(states: Floats, names: list[str], settings: Settings) -> Shelves:
    """Shelves with one row for each state of the table."""
    shelves, lead = Shelves.empty(settings), settings.lead_time[0]
    if names == ["expected_on_arrival"]:
        latest = shelves.arriving if lead else shelves.stock
        latest[:, -1] = states[:, 0]
    else:
        ages = sum(name.startswith("stock") for name in names)
        shelves.stock[:, :ages], shelves.arriving[:, : len(names) - ages] = states[:, :ages], states[:, ages:]
    return shelves


def _tidy_amounts(amounts: Floats) -> Floats | Ints:
    """The amounts for people: as integers if all are whole, and else to five digits."""
    if (amounts == np.rint(amounts)).all():
        return amounts.astype(np.int64)
    return np.array([x if x.is_integer() else float(f"{x:.5g}") for x in amounts.tolist()])
