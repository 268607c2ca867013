"""What makes a whole comparison mean little."""

import numpy as np

from risk_agents._checks import warn
from risk_agents._types import Floats
from risk_agents.applications.backtests.standings import Standings
from risk_agents.applications.backtests.wording import rounded
from risk_agents.applications.histories.series import Series

_FALSE_ALARMS = 0.002  # for a steady history
_MATTERS = 0.1  # as a share of the mean size


def warn_if_nothing_costs(standings: Standings) -> None:
    if not any(each.held_out.totals.any() for each in standings.candidates):
        warn("Every candidate costs nothing in every held-out period, so there is nothing to choose. Check the units.")


def warn_of_drift(series: Series, period: int) -> None:
    """A model takes every year as alike, so a trend or a shift is lost on it."""
    seasons, n = series._season_numbers(), len(series) // period
    for values in series.values.reshape(len(series), -1).T:
        usual = np.bincount(seasons, values) / np.maximum(np.bincount(seasons), 1)
        means = (values - usual[seasons])[: n * period].reshape(n, period).mean(axis=1) + values.mean()
        if (found := _drift(means)) and abs(found[2] - found[1]) > _MATTERS * np.abs(values).mean():
            at, before, after = found
            when = f"step {at * period:,}" if series._dates is None else series._dates[at * period].astype("M8[D]")
            warn(
                f"The history has {f'a shift near {when}' if at else 'a trend'}, from about {rounded(before, 3)} to "
                f"{rounded(after, 3)} a step, which the model lacks. Plan on the recent part alone, or take it out."
            )
            return


def _drift(means: Floats) -> tuple[int, float, float] | None:
    """The line or step that fits best, if it is beyond chance: where it steps (0 for a line), and its ends."""
    from scipy import special

    n, centred = len(means), means - means.mean()
    cuts = np.arange(max(n // 8, 2), n - max(n // 8, 2) + 1)
    cut = int(cuts[(np.cumsum(centred)[cuts - 1] ** 2 / (cuts * (n - cuts))).argmax()])
    shapes = {0: np.arange(n) - (n - 1) / 2, cut: (np.arange(n) >= cut) - (n - cut) / n}
    fits = {at: shape * (shape @ centred) / (shape @ shape) for at, shape in shapes.items()}
    at, fit = max(fits.items(), key=lambda each: each[1] @ each[1])
    rest = centred - fit
    # Wet and dry periods come in runs, which makes the sample count for less.
    persistence = np.clip(rest[1:] @ rest[:-1] / max(rest @ rest, 1e-300), 0, 0.95)
    noise = rest @ rest / (n - 2) * (1 + persistence) / (1 - persistence)
    is_sure = fit @ fit > noise * special.stdtrit(n - 2, _FALSE_ALARMS / 2 / len(cuts)) ** 2
    return (at, means.mean() + fit[0], means.mean() + fit[-1]) if is_sure else None
