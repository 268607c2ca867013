"""The statistics of an evaluation rollout: a policy's risk from fresh steps that it took without exploring.

Everything here is in the user's cost units. A TD error is cost + V(x') - V(x), with V(x') discounted per episode.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from risk_agents._checks import collecting_warnings
from risk_agents._types import Floats
from risk_agents.mdp.model import MDP
from risk_agents.neural.steps import Step
from risk_agents.planning.solving import solve_continuing
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.mean import Mean, is_neutral

N_BATCHES = 10  # for batch means
_T_QUANTILE = 2.26  # 95%, for ten batches
_MAX_PENDING = 2048  # steps whose observations are held at once
_RELATIVE_TOLERANCE = 0.1
_STEPS_PER_GROUP, _MAX_GROUPS = 200, 64
_GROUP_DISCOUNT = 0.999  # so that groups which never meet have values too


class Estimate(NamedTuple):
    value: float
    margin: float  # half the width of a 95% interval
    critic_value: float  # what the critic expects by itself
    costs: Floats  # of the steps or episodes that it rests on


class EvaluationRollout:
    """Collects the steps of the rollout, and keeps a few numbers for each in place of its observations.

    For a batch of steps, `critic` returns V(x), the discounted V(x'), and the premium for risk.
    """

    def __init__(self, critic: Callable[[Step], tuple[Floats, Floats, Floats]]) -> None:
        self._critic = critic
        self._pending: list[Step] = []
        self._parts: list[Floats] = []
        self.size = 0
        self.was_truncated = self.has_ends = False

    def add(self, step: Step) -> None:
        self._pending.append(step)
        self.size += len(step.done)
        if len(self._pending) * len(step.done) >= _MAX_PENDING:
            self._flush()

    def _flush(self) -> None:
        steps = Step.concatenate(self._pending)
        values, next_values, premiums = self._critic(steps)
        self.was_truncated |= bool(steps.truncated.any())
        self.has_ends |= bool(steps.ends.any())
        self._parts.append(np.stack([premiums - steps.rewards, values, next_values, steps.episode_steps, steps.ends]))
        self._pending = []

    def _table(self) -> Floats:
        """A column for each step. The rows are the cost with its premium, V(x), V(x'), `episode_steps` and `ends`."""
        if self._pending:
            self._flush()
        return np.hstack(self._parts)

    def costs_and_td_errors(self, risk: RiskMeasure) -> tuple[Floats, Floats]:
        """Each step's cost and TD error, for `average_risk_of`. Both include the premium."""
        costs, values, next_values, *_ = self._table()
        return costs, _correct_td_errors(risk, costs + next_values - values, values, next_values)

    def episodes(self, risk: RiskMeasure, gamma: float, n_envs: int) -> tuple[Floats, Floats] | None:
        """V(start) and the discounted cost, with premiums, of each episode that began here. None for under two.

        The discounted TD errors add up to that cost less V(start). The critic completes an unfinished episode, and is
        taken to be as far off there as at the starts.
        """
        by_sub_environment = self._table().reshape(5, -1, n_envs).transpose(0, 2, 1)
        began_here = by_sub_environment[3] <= np.arange(by_sub_environment.shape[2])
        costs, values, next_values, episode_steps, ends = (row[began_here] for row in by_sub_environment)
        firsts = np.flatnonzero(episode_steps == 0)
        if len(firsts) < 2:
            return None
        lasts = np.append(firsts[1:], len(costs)) - 1

        td_errors, discounts = costs + next_values - values, gamma**episode_steps
        shares = discounts / discounts.sum()
        td_errors += risk(td_errors, shares) - shares @ td_errors
        sums = np.add.reduceat(discounts * td_errors, firsts)
        observed = 1 - gamma * discounts[lasts] * (1 - ends[lasts])  # the share of each episode's discounted length
        if observed.any():  # a ratio estimator, with the residuals that give its margin
            offset = sums.sum() / observed.sum()
            sums = offset + (sums - offset * observed) / observed.mean()
        return values[firsts], values[firsts] + sums

    def critic_errors(self, risk: RiskMeasure, gamma: float) -> Floats:
        """For each batch of steps, how far V(start) is off if the critic's TD errors are like these everywhere."""
        costs, values, next_values, *_ = self._table()
        discounted_length = (gamma ** np.arange(self.size)).sum()
        batches = np.array_split(costs + next_values - values, N_BATCHES)
        return np.asarray(discounted_length * np.array([risk(batch) for batch in batches]))


def _correct_td_errors(risk: RiskMeasure, td_errors: Floats, values: Floats, next_values: Floats) -> Floats:
    """The TD errors with V corrected, so that states of low and high value have the same risk, as under the true V.

    The critic's errors would otherwise count as risk. The states are grouped by value, and that small model is solved.
    """
    n_groups = min(len(td_errors) // _STEPS_PER_GROUP, _MAX_GROUPS)
    if n_groups < 2 or is_neutral(risk):
        return td_errors
    edges = np.unique(np.quantile(values, np.arange(n_groups) / n_groups, method="lower"))[1:]
    group, next_group = np.searchsorted(edges, values, "right"), np.searchsorted(edges, next_values, "right")
    model = MDP.from_outcomes(group, np.zeros_like(group), next_group, 1 / np.bincount(group)[group], td_errors)
    with collecting_warnings():  # a rough correction serves too
        correction = solve_continuing(model, risk, discount=_GROUP_DISCOUNT).values
    return np.asarray(td_errors + correction[next_group] - correction[group])


def average_risk_of(risk: RiskMeasure, costs: Floats, td_errors: Floats) -> float:
    """The mean cost of the steps, plus a premium for risk. Only the premium rests on the critic."""
    return float(costs.mean() + (risk(td_errors) - Mean()(td_errors)))


def margin_of_average_risk(risk: RiskMeasure, costs: Floats, td_errors: Floats) -> float:
    """Half the width of a 95% interval. It comes from batch means, since successive steps are correlated."""
    batches = zip(np.array_split(costs, N_BATCHES), np.array_split(td_errors, N_BATCHES), strict=True)
    estimates = [average_risk_of(risk, *batch) for batch in batches]
    return _T_QUANTILE * float(np.std(estimates, ddof=1)) / math.sqrt(N_BATCHES)


def margin_of_mean(samples: Floats) -> float:
    """Half the width of a 95% interval for the mean of independent samples."""
    return float(special.stdtrit(len(samples) - 1, 0.975) * samples.std(ddof=1) / math.sqrt(len(samples)))


def tolerance(estimate: float, costs: Floats) -> float:
    """The error that is worth a warning: a tenth of the estimate, or near 0 a share of the size of the costs."""
    return _RELATIVE_TOLERANCE * max(abs(estimate), 0.2 * float(np.abs(costs).mean()))


def check_precision(name: str, estimate: Estimate, source: str, remedy: str) -> dict[str, str]:
    """A diagnostic if the margin is beyond the tolerance, and else an empty dict."""
    value, margin, _, costs = estimate
    if margin <= tolerance(value, costs):
        return {}
    return {"noisy": f"{name} is rough: {value:.4g}, give or take {margin:.2g}, from {source}. {remedy}"}
