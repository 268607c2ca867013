"""A panel's calendar, continued past its last step: the dates, and the cycles that sales may follow."""

from typing import Any, NamedTuple

import numpy as np

from risk_agents._types import Ints
from risk_agents.applications.histories.panel import Panel, data_of, seasons_for
from risk_agents.tables.dates.calendars import STEPS, natural_cycles, seasons_of, step_numbers
from risk_agents.tables.dates.timeline import Spacing, Timeline


class Cycle(NamedTuple):
    """A cycle of `length` steps, such as the days of a week."""

    length: int
    seasons: Ints  # by step
    months: Ints | None = None  # each step's month, for a year of days


def spacing_of(panel: Panel) -> Spacing | None:
    """The length of the panel's steps. None unless they are dated and evenly spaced."""
    if (dates := data_of(panel).dates) is None or len(dates) < 2:
        return None
    times = Timeline.of(dates)
    # A change of clocks shifts a step by up to an hour.
    slack = STEPS["hour"].size // times.spacing.size if times.spacing.unit == "us" else 0
    return times.spacing if np.abs(np.diff(times.slots) - 1).max() <= slack else None


def step_name(panel: Panel) -> str:
    """What to call a step in messages, such as "day" or "week", or else "step"."""
    spacing = spacing_of(panel)
    return next((name for name, each in STEPS.items() if each == spacing), "step")


def period_name(panel: Panel, steps: int) -> str:
    """What to call a run of `steps` steps in messages, such as "week" for seven days."""
    step = step_name(panel)
    longer = {
        ("hour", 24): "day",
        ("hour", 168): "week",
        ("day", 7): "week",
        ("week", 52): "year",
        ("month", 3): "quarter",
        ("month", 12): "year",
    }
    if step == "step":
        return "period"
    return step if steps == 1 else longer.get((step, steps), f"{steps}-{step} period")


def dates_for(panel: Panel, steps: int) -> Any:
    """The dates of the first `steps` steps, which may go on past the panel's end. None without even dates."""
    if (spacing := spacing_of(panel)) is None:
        return None
    dates = data_of(panel).dates[:steps]
    ahead = (spacing.size * np.arange(1, steps - len(dates) + 1)).astype(f"m8[{spacing.unit}]")
    later = dates[-1].astype(f"M8[{spacing.unit}]") + ahead
    return np.append(dates, later.astype(dates.dtype))


def cycles_of(panel: Panel, steps: int) -> list[Cycle]:
    """The cycles of the calendar and the panel's own, over `steps` steps. The shortest comes first."""
    found = {panel.seasons: Cycle(panel.seasons, seasons_for(panel, steps))} if panel.seasons > 1 else {}
    if spacing := spacing_of(panel):
        dates = dates_for(panel, steps)
        found |= {n: Cycle(n, seasons) for n, seasons in natural_cycles(dates, spacing, has_year=True).values()}
        if spacing == STEPS["day"]:
            days, months = seasons_of(Timeline.of(dates), spacing, 365)[1], step_numbers(dates, STEPS["month"]) % 12
            found = {n: each for n, each in found.items() if n not in (364, 366)} | {365: Cycle(365, days, months)}
    return [found[length] for length in sorted(found)]
