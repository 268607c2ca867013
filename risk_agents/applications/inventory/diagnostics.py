"""Warnings about items whose orders should be checked before they are trusted."""

import numpy as np

from risk_agents._checks import warn
from risk_agents._types import Bools, Floats, Ints
from risk_agents.analysis.formatting import rounded
from risk_agents.applications.histories.outliers import unusual_sales
from risk_agents.applications.histories.panel import Panel, data_of, items_of
from risk_agents.applications.inventory.forecasts import has_ended
from risk_agents.applications.inventory.replay import InventoryBacktest
from risk_agents.applications.inventory.settings import Settings, named_items
from risk_agents.labels.labels import summarise

_LATELY = 4  # an item that ended within this many steps may just be reported late
_NOTABLE_SHORTFALL, _NOTABLE_MISS = 0.01, 0.02  # of a fill rate: in the model, and in a noisy replay


def _time_of(panel: Panel, step: int) -> str:
    dates = data_of(panel).dates
    return f"step {step}" if dates is None else str(np.datetime_as_string(dates[step], "auto"))


def unusual_by_item(panel: Panel, since: int = 0) -> dict[int, str]:
    """For each item that has unusual sales from that step on, the greatest of them in words."""
    sales, is_unusual = data_of(panel).sales, unusual_sales(panel)
    is_unusual[:since] = False
    found = {}
    for item in np.flatnonzero(is_unusual.any(axis=0)).tolist():
        step = int(np.where(is_unusual[:, item], sales[:, item], 0).argmax())
        found[item] = f"{rounded(sales[step, item])} on {_time_of(panel, step)}"
    return found


def warn_of_unusual_sales(panel: Panel, since: int = 0) -> None:
    if found := unusual_by_item(panel, since):
        cases = summarise([f"{items_of(panel)[item]!r} ({text})" for item, text in found.items()], 5)
        warn(
            f"Unusual sales, far above all others, are left out of the forecast, though a replay counts them: {cases}."
        )


def warn_of_recent_ends(panel: Panel) -> None:
    ended = has_ended(panel[-_LATELY:])[-1]
    if ended.any():
        warn(
            f"The sales of {named_items(panel, ended)} stop just before the last step, which counts as an end: "
            "there is no order. If they are only late, add them; if nothing was sold, read with fill=0 (--fill 0)."
        )


def _reasons_never_to_order(settings: Settings) -> dict[str, Bools]:
    """Each reason, with the items that it holds for."""
    is_too_dear = (settings.shortage_cost <= settings.unit_cost) & (settings.fill_rate == 0)
    return {
        "A lost sale (shortage_cost) costs no more than a unit": is_too_dear,
        "A pack exceeds max_order or capacity": settings.pack > np.minimum(settings.max_order, settings.capacity),
    }


def warn_if_nothing_was_ordered(settings: Settings, held_out: InventoryBacktest) -> None:
    """Warn of a replay without any order, unless `warn_of_items_never_ordered` explains it."""
    is_explained = np.any(list(_reasons_never_to_order(settings).values()), axis=0).all()
    if held_out.costs.any() and not any(map(np.any, held_out.actions)) and not is_explained:
        warn("The plan never ordered in the held-out steps: at these costs, it is cheapest to lose the sales.")


def warn_of_items_never_ordered(panel: Panel, settings: Settings) -> None:
    for reason, is_barred in _reasons_never_to_order(settings).items():
        if is_barred.any():
            which = "" if is_barred.all() else f" {named_items(panel, is_barred)}"
            warn(f"{reason}, so the plan never orders{which}.")


def warn_of_shortfalls(panel: Panel, settings: Settings, shortfalls: Floats) -> None:
    is_short = shortfalls > _NOTABLE_SHORTFALL
    if is_short.any():
        best = (settings.fill_rate - shortfalls)[is_short].min()
        warn(
            f"The fill_rate is out of reach for {named_items(panel, is_short)}: max_order, capacity or the shelf life "
            f"allow as little as {best:.0%}. The plan serves what it can."
        )


def warn_of_missed_targets(settings: Settings, held_out: InventoryBacktest) -> None:
    has_target = (settings.fill_rate > 0) & (held_out._by_item.demand > 0)
    gaps = (settings.fill_rate - held_out.fill_rates)[has_target]
    if len(gaps) and np.median(gaps) > _NOTABLE_MISS:
        warn(
            f"In the held-out steps, the plan missed the fill_rate by {100 * np.median(gaps):.1f} points for the "
            "median item. Lumpy or growing demand does that; ask for more than you need."
        )


def warn_of_short_forecasts(panel: Panel, reach: Ints) -> None:
    """Warn if the user's forecast column ends too soon. `reach` has the steps that each item needs."""
    given = data_of(panel).forecast
    if given is None:
        return
    last = len(panel) + reach - 1
    is_given = (last < len(given)) & ~np.isnan(given[np.minimum(last, len(given) - 1), np.arange(len(last))])
    is_lacking = ~is_given & ~has_ended(panel)[-1]
    if is_lacking.any():
        warn(
            f"The forecast does not reach the lead time, or the next order's arrival, for "
            f"{named_items(panel, is_lacking)}, so a plain one stands in. Add rows for the coming steps, with no sales."
        )
