"""A comparison of policies in words and in rows, as people read them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from risk_agents._types import Floats
from risk_agents.analysis.bootstrap import LEVEL, UNBOUNDED, Interval, varies
from risk_agents.analysis.formatting import rounded

Row = Mapping[str, Any]
_INTERVALS = ("mean_difference_interval", "tail_difference_interval")


def cells(table: Sequence[Row], share: float) -> list[list[str]]:
    """The table under its header."""
    rows = [["policy", "mean", f"worst {100 * share:g}%", "worst", "difference in mean", f"in worst {100 * share:g}%"]]
    for row in table:
        figures = [rounded(row[key]) for key in ("mean", "tail", "worst")]
        rows.append([str(row["policy"]), *figures, *(_span(row[key]) for key in _INTERVALS)])
    rows = rows if table[1:] else [row[:4] for row in rows]
    if "success_rate" in table[0]:
        more = [["success", "difference in success"]]
        more += [[f"{row['success_rate']:.1%}", _points(row["success_difference_interval"])] for row in table]
        rows = [cells + added[: 2 if table[1:] else 1] for cells, added in zip(rows, more, strict=True)]
    return rows


def _points(interval: Interval | None) -> str:
    return "{:+.1%} to {:+.1%}".format(*interval) if interval else ""


def _span(interval: Interval | None) -> str:
    return "" if not interval else "no interval" if interval == UNBOUNDED else " to ".join(map(rounded, interval))


def sentences(table: Sequence[Row], totals: Mapping[str, Floats], share: float, unit: str) -> Iterator[str]:
    """For each policy after the first, and last the limits of them all."""
    first, theirs = table[0], totals[table[0]["policy"]]
    for row in table[1:]:
        ours, both = totals[row["policy"]], f"{row['policy']} and {first['policy']}"
        if (ours == theirs).all():
            yield f"No difference can be shown between {both}: they cost the same in every {unit}."
        elif row[_INTERVALS[0]] != UNBOUNDED:
            yield _against(row, first, f"worst {100 * share:g}% of {unit}s")
        elif len(ours) == 1 or varies(ours) or varies(theirs):
            yield f"No difference can be shown between {both}: an interval needs more independent {unit}s. Raise n."
        else:
            yield (
                f"Every {unit} cost {rounded(row['mean'])} under {row['policy']}, against {rounded(first['mean'])} "
                f"under {first['policy']}. That is exact if nothing is left to chance; else no interval can be trusted."
            )
        if "success_rate" in row:
            yield _successes(row, first, unit)
    level = f"Differences in cost are {LEVEL:.0%} bootstrap intervals, and assume no cost above the worst seen. "
    # The rule of three: what did not happen in n trials has a chance below 3 / n, at 95%.
    rare = f"What happens in under {min(300 / len(theirs), 100):.3g}% of {unit}s may not have come up at all."
    yield level + rare if table[1:] else rare


def _successes(row: Row, first: Row, unit: str) -> str:
    low, high = row["success_difference_interval"]
    verdict = "more often" if low > 0 else "less often" if high < 0 else "about as often, as far as can be shown"
    return (
        f"{row['policy']} succeeds in {row['success_rate']:.1%} of {unit}s, against {first['success_rate']:.1%} for "
        f"{first['policy']}: {verdict}."
    )


def _against(row: Row, first: Row, worst: str) -> str:
    name, (mean, tail) = row["policy"], ((row[key][0] > 0) - (row[key][1] < 0) for key in _INTERVALS)
    means, tails = (f"{rounded(row[key])} against {rounded(first[key])}" for key in ("mean", "tail"))
    gap = rounded(abs(row["mean"] - first["mean"]), 3)
    on_average = {
        1: f"it costs {gap} more on average ({means})",
        0: f"no difference in the mean can be shown ({means})",
        -1: f"it costs {gap} less on average ({means})",
    }[mean]
    if tail < 0:
        price = "The price is that" if mean > 0 else "It has no clear price:" if mean == 0 else "It has no price:"
        return f"Against {first['policy']}, {name} paid off: its {worst} cost {tails}. {price} {on_average}."
    if tail > 0:
        joint = "and" if mean >= 0 else "though"
        return f"Against {first['policy']}, {name} is riskier: its {worst} cost {tails}, {joint} {on_average}."
    doubt = "; an interval needs a greater n" * (row[_INTERVALS[1]] == UNBOUNDED)
    return f"No difference can be shown between {name} and {first['policy']} in the {worst} ({tails}{doubt}), " + (
        f"but {on_average.replace('it', str(name), 1)}." if mean else f"or in the mean ({means})."
    )
