"""Did caution pay? Any policies on the same episodes of any environment."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np

from risk_agents._checks import integer, number, optional_integer, warning_once
from risk_agents._types import Bools, FilePath, Floats
from risk_agents.analysis import verdict
from risk_agents.analysis.bootstrap import difference_intervals, success_interval
from risk_agents.analysis.formatting import aligned
from risk_agents.interop.protocols import Environment
from risk_agents.interop.wrappers import is_vectorised
from risk_agents.planning.policies import PolicyLike
from risk_agents.risk.cvar import tail_mean
from risk_agents.sampling.policy_costs import policy_costs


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
        first = next(iter(self.totals.values()))
        for name, costs in self.totals.items():
            mean, tail = difference_intervals(costs, first, self.tail, bool(self.period)) if rows else (None, None)
            figures = {"mean": costs.mean(), "tail": tail_mean(costs, self.tail), "worst": costs.max()}
            intervals = {"mean_difference_interval": mean, "tail_difference_interval": tail}
            rows.append({"policy": name, **{key: float(x) for key, x in figures.items()}, **intervals})
            if self.successes:
                own, firsts = self.successes[name], next(iter(self.successes.values()))
                rows[-1]["success_rate"] = float(own.mean())
                rows[-1]["success_difference_interval"] = success_interval(own, firsts) if rows[1:] else None
        return rows

    @property
    def summary(self) -> str:
        """In words, how each policy stands against the first, and what the sample cannot show."""
        return "\n".join(verdict.sentences(self.table, self.totals, self.tail, self._unit))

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

        header, *rows = verdict.cells(self.table, self.tail)
        *leads, caveat = self.summary.split("\n")
        parts = [*(tag("p", each, "lead") for each in leads), *(tag("p", each, "note") for each in notes)]
        parts += [tag("h2", "What each policy costs"), tag("p", self._heading), table(header, rows)]
        parts += [tag("p", caveat, "quiet"), tag("h2", f"The bad {self._unit}s side by side")]
        parts.append(image(bad_episodes(self.totals, self.tail, self._unit), "Each policy's costs, the worst first"))
        write_page(path, title, parts)

    def __repr__(self) -> str:
        return f"PolicyComparison({', '.join(map(str, self.totals))})"

    def __str__(self) -> str:
        return "\n".join([self._heading, *aligned(verdict.cells(self.table, self.tail)), self.summary])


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
        found = policy_costs(made, policies, n, period, seed)
    totals = {name: each.totals for name, each in found.items()}
    if all(each.successes is None for each in found.values()):
        return PolicyComparison(totals, period, tail)
    # An environment may give the key only on success, which some policy never meets.
    successes = {name: np.zeros(n, bool) if each.successes is None else each.successes for name, each in found.items()}
    return PolicyComparison(totals, period, tail, successes)
