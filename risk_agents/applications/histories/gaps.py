"""Imputing missing values, and warning of sentinel codes and rows of totals among the data."""

import re

import numpy as np
import polars as pl

from risk_agents._checks import number, one_of, warn
from risk_agents._types import Floats
from risk_agents.tables.whole_table import WholeTable

Fill = float | str | None
HOW_TO_FILL = "fill= (--fill) mends that with a number, 'previous' or 'linear'"
_CODE = re.compile(r"-?(9{2,}|8{3,}|7{4,})(\.(0|9+))?|-9\.0|-1\.0|-?3276[78]\.0|65535\.0|-?214748364[78]\.0|.*e\+\d\d")
_TOTAL = r"(?i)^\s*((grand |sub-? ?)?totals?|sum|summe|gesamt)\s*:?\s*$"


def checked_fill(fill: Fill) -> Fill:
    if isinstance(fill, str):
        return one_of("fill (or a number)", fill, ("previous", "linear"))
    return None if fill is None else number("fill", fill)


def filled(values: Floats, fill: Fill) -> Floats:
    """Along the first axis. NaN stays where there is nothing to go by: before the first value, or after the last."""
    if not isinstance(fill, str):
        return values if fill is None else np.where(np.isnan(values), fill, values)
    if values.ndim > 1:
        return np.column_stack([filled(column, fill) for column in values.T])
    steps, known = np.arange(len(values)), ~np.isnan(values)
    if fill == "previous" or not known.any():
        return np.asarray(values[np.maximum.accumulate(steps * known)])
    return np.asarray(np.interp(steps, steps[known], values[known], left=np.nan, right=np.nan))


def warn_of_codes(values: Floats, where: str) -> None:
    """A value that is written like a code, and that the others make implausible."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    ends = np.unique(np.concatenate([distinct[:3], distinct[-3:], np.intersect1d(distinct, [9999, 99999])]))
    suspects = [x for x in ends.tolist() if _CODE.fullmatch(repr(x))]
    if not (others := np.setdiff1d(distinct, suspects)).size:
        return
    low, high = others[0], others[-1]
    for x in suspects:
        count = counts[np.searchsorted(distinct, x)]
        is_apart = max(low - x, x - high) > max(high - low, abs(high) / 2, 2) or x < -1 < 0 <= low
        if is_apart or (x >= 9999 and count > 5 * np.median(counts)) or (x == -1 and low > 2):
            warn(
                f"{where} holds {x:g} in {count:,} of its rows, and else {low:g} to {high:g}. If that is a code for a "
                f"missing value, name it with missing={x:g} (--missing); {HOW_TO_FILL}."
            )


def warn_of_total_labels(records: WholeTable, places: list[int]) -> bool:
    for place in places:
        if (head := records.head(place)).dtype == pl.String and len(head):
            is_total = records.column(place).str.contains(_TOTAL).fill_null(False)
            if is_total.any() and not is_total.all():
                problem = "this looks like a row of totals, yet counts as data. Remove it, or pick rows with where="
                warn(str(records.error(int(is_total.arg_true()[0]), place, f"{problem} (--where)")))
                return True
    return False


def warn_of_totals(records: WholeTable, values: Floats) -> None:
    if warn_of_total_labels(records, records.other_places):
        return
    for end, rest in ((-1, values[:-1]), (0, values[1:])):
        is_sum = np.isclose(values[end], np.nansum(rest, axis=0), rtol=1e-4, atol=0).all()
        if is_sum and rest.any(axis=1).sum() >= 4:
            problem = "the value is the sum of all the others. If this is a row of totals, remove it"
            warn(str(records.error(end, records.value_places[0], problem)))
            return
