"""`compare_policies`: any policies on the same episodes of any environment, with the result as a table and in words."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np

from risk_agents._checks import integer, number, optional_integer, warning_once
from risk_agents._types import Bools, FilePath, Floats
from risk_agents.analysis.bootstrap import LEVEL, UNBOUNDED, Interval, difference_intervals, success_interval, varies
from risk_agents.analysis.formatting import aligned, rounded
from risk_agents.interop.protocols import Environment
from risk_agents.interop.wrappers import is_vectorised
from risk_agents.planning.policies import PolicyLike
from risk_agents.risk.cvar import tail_mean
from risk_agents.sampling.policy_costs import policy_costs

_Row = dict[str, Any]  # of `PolicyComparison.table`
_MEAN_INTERVAL, _TAIL_INTERVAL = "mean_difference_interval", "tail_difference_interval"


@dataclass(frozen=True, eq=False, repr=False)
class PolicyComparison:
    """What `compare_policies` returns. Printing it gives the table and the `summary`. A cost is minus a reward.

    Attributes:
        totals: By policy, the cost of each episode or period.
        period: The steps of a period; None for episodes.
        tail: The share of `totals` that counts as the tail.
        successes: By policy, whether each episode ended with `is_success` in its info. None if no info has that key.
    """

    totals: dict[str, Floats]
    period: int | None
    tail: float
    successes: dict[str, Bools] | None = None

    @cached_property
    def table(self) -> list[dict[str, Any]]:
        """By policy: `policy`, `mean`, `tail`, `worst`, `mean_difference_interval` and `tail_difference_interval`.

        The intervals are at 95%, for this policy's cost less the first's, whose own are None. One that the sample
        cannot support is infinite. With `successes`, there are also `success_rate` and `success_difference_interval`.
        """
        rows: list[dict[str, Any]] = []
        first = next(iter(self.totals))
        for name, costs in self.totals.items():
            is_first = not rows
            row: _Row = {"policy": name, **cost_statistics(costs, self.tail)}
            row[_MEAN_INTERVAL] = row[_TAIL_INTERVAL] = None
            if not is_first:
                intervals = difference_intervals(costs, self.totals[first], self.tail, dependent=bool(self.period))
                row[_MEAN_INTERVAL], row[_TAIL_INTERVAL] = intervals
            if self.successes:
                own, firsts = self.successes[name], self.successes[first]
                row["success_rate"] = float(own.mean())
                row["success_difference_interval"] = None if is_first else success_interval(own, firsts)
            rows.append(row)
        return rows

    @property
    def summary(self) -> str:
        """In words, how each policy stands against the first, and what the sample cannot show."""
        return "\n".join(_summary(self.table, self.totals, self.tail, self._unit))

    @property
    def _unit(self) -> str:
        return "period" if self.period else "episode"

    @property
    def _heading(self) -> str:
        steps = f" of {self.period:,} steps" if self.period else ""
        return f"Costs of {len(next(iter(self.totals.values()))):,} {self._unit}s{steps}; lower is better."

    def write_report(self, path: FilePath, *, title: str = "Did caution pay?", notes: Sequence[str] = ()) -> None:
        """Write the summary, the table and a plot of the bad episodes as one self-contained HTML page.

        Args:
            path: The file.
            title: The page's heading.
            notes: Remarks to show above the results.
        """
        from risk_agents._pages import image, table, tag, write_page
        from risk_agents.analysis.plots import bad_episodes

        header, *rows = _cells(self.table, self.tail)
        *leads, limits = self.summary.split("\n")
        parts = [*(tag("p", each, "lead") for each in leads), *(tag("p", each, "note") for each in notes)]
        parts += [tag("h2", "What each policy costs"), tag("p", self._heading), table(header, rows)]
        parts += [tag("p", limits, "quiet"), tag("h2", f"The bad {self._unit}s side by side")]
        parts.append(image(bad_episodes(self.totals, self.tail, self._unit), "Each policy's costs, the worst first"))
        write_page(path, title, parts)

    def __repr__(self) -> str:
        return f"PolicyComparison({', '.join(map(str, self.totals))})"

    def __str__(self) -> str:
        return "\n".join([self._heading, *aligned(_cells(self.table, self.tail)), self.summary])


def compare_policies(
    env: Environment | str,
    policies: Mapping[str, PolicyLike | None],
    n: int = 1000,
    period: int | None = None,
    tail: float = 0.1,
    seed: int = 0,
) -> PolicyComparison:
    """Run each policy on the same episodes, and compare the mean and the tail of its costs with the first policy's.

    Args:
        env: An environment with any spaces, an id, a Gymnasium vector or a `VecEnv`. No normaliser is updated, and
            the rewards count as a `Monitor` sees them, without any clipping or normalising.
        policies: By name, anything with `predict`, a function of one observation, or another form that `simulate`
            takes. A model acts deterministically, with the action masks and the normaliser that it learned under.
        n: The number of episodes, or of periods.
        period: Add up the costs of this many consecutive steps, across the ends of episodes.
        tail: The worst share, whose mean cost is the tail: the CVaR at 1 - `tail`.
        seed: The same seed gives the same result.

    Raises:
        ValueError: Without `period` or a time limit, an episode does not end. Or an action or a reward is not valid.
            Or the environment cannot give each policy the same episodes, or its true rewards.
    """
    if not isinstance(policies, Mapping):
        raise TypeError(f"policies must be a dict {{name: policy}}, got {type(policies).__name__}.")
    if not policies:
        raise ValueError("There is nothing to compare: policies is empty.")
    if not (isinstance(env, str | gym.Env) or is_vectorised(env)):
        raise TypeError(f"env must be an environment, a vector of them or an id, got {type(env).__name__}.")
    n, period, seed = integer("n", n), optional_integer("period", period), integer("seed", seed, 0)
    tail = number("tail", tail, 0, 1, "(]")
    with warning_once(), ExitStack() as stack:
        made = stack.enter_context(gym.make(env)) if isinstance(env, str) else env
        costs = policy_costs(made, policies, n, period, seed)
    totals = {name: each.totals for name, each in costs.items()}
    if all(each.successes is None for each in costs.values()):
        return PolicyComparison(totals, period, tail)
    # An environment may give the key only on success, which some policy never meets.
    successes = {name: np.zeros(n, bool) if each.successes is None else each.successes for name, each in costs.items()}
    return PolicyComparison(totals, period, tail, successes)


def cost_statistics(totals: Floats, share: float) -> dict[str, float]:
    """Return the `mean` of the totals, the mean of their worst `share` as `tail`, and the `worst`."""
    return {"mean": float(totals.mean()), "tail": float(tail_mean(totals, share)), "worst": float(totals.max())}


def _cells(table: Sequence[_Row], share: float) -> list[list[str]]:
    """Return the table as text, with a header. A lone policy has no columns of differences."""
    worst, has_others = f"worst {100 * share:g}%", len(table) > 1
    columns = {"policy": [str(row["policy"]) for row in table]}
    for title, key in (("mean", "mean"), (worst, "tail"), ("worst", "worst")):
        columns[title] = [rounded(row[key]) for row in table]
    if has_others:
        columns["difference in mean"] = [_cost_interval(row[_MEAN_INTERVAL]) for row in table]
        columns[f"in {worst}"] = [_cost_interval(row[_TAIL_INTERVAL]) for row in table]
    if "success_rate" in table[0]:
        columns["success"] = [f"{row['success_rate']:.1%}" for row in table]
        if has_others:
            columns["difference in success"] = [_rate_interval(row["success_difference_interval"]) for row in table]
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def _cost_interval(interval: Interval | None) -> str:
    if interval is None:
        return ""
    return "no interval" if interval == UNBOUNDED else " to ".join(map(rounded, interval))


def _rate_interval(interval: Interval | None) -> str:
    return "" if interval is None else "{:+.1%} to {:+.1%}".format(*interval)


def _summary(table: Sequence[_Row], totals: Mapping[str, Floats], share: float, unit: str) -> Iterator[str]:
    """Yield a verdict on each policy after the first, and last what the sample cannot show."""
    first, theirs = table[0], totals[table[0]["policy"]]
    for row in table[1:]:
        ours, both = totals[row["policy"]], f"{row['policy']} and {first['policy']}"
        if (ours == theirs).all():
            yield f"No difference can be shown between {both}: they cost the same in every {unit}."
        elif row[_MEAN_INTERVAL] != UNBOUNDED:
            yield _cost_verdict(row, first, f"worst {100 * share:g}% of {unit}s")
        elif len(ours) == 1 or varies(ours) or varies(theirs):
            yield f"No difference can be shown between {both}: an interval needs more independent {unit}s. Raise n."
        else:
            yield (
                f"Every {unit} cost {rounded(row['mean'])} under {row['policy']}, against {rounded(first['mean'])} "
                f"under {first['policy']}. That is exact if nothing is left to chance; else no interval can be trusted."
            )
        if "success_rate" in row:
            yield _success_verdict(row, first, unit)
    level = f"Differences in cost are {LEVEL:.0%} bootstrap intervals, and assume no cost above the worst seen. "
    # The rule of three: what did not happen in n trials has a chance below 3 / n, at 95%.
    rare = f"What happens in under {min(300 / len(theirs), 100):.3g}% of {unit}s may not have come up at all."
    yield level + rare if len(table) > 1 else rare


def _sign(interval: Interval) -> int:
    """Return 1 for an interval above zero, -1 for one below, and 0 for one that holds zero."""
    low, high = interval
    if low > 0:
        return 1
    return -1 if high < 0 else 0


def _cost_verdict(row: _Row, first: _Row, worst: str) -> str:
    """Return how a policy's tail and mean stand against the first policy's. `worst` names the tail."""
    name, baseline = row["policy"], first["policy"]
    mean_sign, tail_sign = _sign(row[_MEAN_INTERVAL]), _sign(row[_TAIL_INTERVAL])
    means, tails = (f"{rounded(row[key])} against {rounded(first[key])}" for key in ("mean", "tail"))
    gap = rounded(abs(row["mean"] - first["mean"]), 3)
    mean_gap = f"costs {gap} {'more' if mean_sign > 0 else 'less'} on average ({means})"
    on_average = f"it {mean_gap}" if mean_sign else f"no difference in the mean can be shown ({means})"
    if tail_sign < 0:
        price = {1: "The price is that", 0: "It has no clear price:", -1: "It has no price:"}[mean_sign]
        return f"Against {baseline}, {name} paid off: its {worst} cost {tails}. {price} {on_average}."
    if tail_sign > 0:
        joint = "and" if mean_sign >= 0 else "though"
        return f"Against {baseline}, {name} is riskier: its {worst} cost {tails}, {joint} {on_average}."
    if row[_TAIL_INTERVAL] == UNBOUNDED:
        tails += "; an interval needs a greater n"
    ending = f"but {name} {mean_gap}" if mean_sign else f"or in the mean ({means})"
    return f"No difference can be shown between {name} and {baseline} in the {worst} ({tails}), {ending}."


def _success_verdict(row: _Row, first: _Row, unit: str) -> str:
    words = {1: "more often", 0: "about as often, as far as can be shown", -1: "less often"}
    return (
        f"{row['policy']} succeeds in {row['success_rate']:.1%} of {unit}s, against {first['success_rate']:.1%} for "
        f"{first['policy']}: {words[_sign(row['success_difference_interval'])]}."
    )
