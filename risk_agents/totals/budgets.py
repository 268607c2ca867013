"""What `TotalRisk` keeps for each sub-environment: its threshold, its cost so far, and the reward that follows."""

from collections import deque
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from risk_agents._checks import number, optional_integer
from risk_agents._types import Bools, Floats
from risk_agents.interop.normalisers import has_normaliser
from risk_agents.interop.wrappers import call_each, has_attribute, n_sub_environments, sub_environments
from risk_agents.mdp.environments import steps_by_model
from risk_agents.mdp.model import is_episodic
from risk_agents.mdp.tabular_env import USUAL_TIME_LIMIT
from risk_agents.risk.base import RiskMeasure
from risk_agents.sampling.policy_costs import PATIENCE
from risk_agents.totals.objective import NO_ENDS, loss_of, require_oce, threshold_range
from risk_agents.totals.observations import Augmenter

_FIRST, _RECENT = 10, 200  # totals: those that only set the scale, and those that the thresholds are drawn from
_LEAST_SCALE = 0.01  # of the totals' size, for totals that do not vary
_MOST_REWARD = 1e15  # a network squares it in 32 bits
_MEAN_WEIGHT = 0.1  # CVaR alone would teach nothing in the episodes that stay below their threshold


class Budgets:
    """The budget is the cost so far less the threshold, plus the mean cost of the steps that remain of a period.

    A step pays u(budget before) - u(budget after), where u is the loss plus a share of the budget itself. So the
    rewards of an episode add up to a constant less u(total - threshold).
    """

    def __init__(self, env: Any, risk: RiskMeasure | str, period: int | None, scale: float | None) -> None:
        self.risk, self.period = require_oce(risk), optional_integer("period", period)
        limit, n_envs = _time_limit(env), n_sub_environments(env)
        if not self.period and limit in (0, USUAL_TIME_LIMIT) and _never_ends(env):
            raise ValueError(f"The task has no ends, so it has no episodes to add up. {NO_ENDS}")
        if has_normaliser(env):
            raise ValueError(
                "TotalRisk needs the true costs and observations, so a normaliser goes around it: "
                "VecNormalize(TotalRisk(env, risk))."
            )
        self.augmenter = Augmenter(env.observation_space, self.period or limit)
        self.scale = 0.0  # until there are totals to draw thresholds from
        self._fixed_scale = 0.0 if scale is None else number("scale", scale, 0, ends="()")
        self.totals: deque[float] = deque(maxlen=_RECENT)
        self.threshold_bounds, self.step_cost = (0.0, 0.0), 0.0
        self._rng = np.random.default_rng()
        self._n_totals = 0
        self._steps = np.zeros(n_envs, int)
        # An episode keeps the estimates that it began with. Its scale is 0 if there were none yet.
        self._costs, self._thresholds, self._scales, self._step_costs = np.zeros((4, n_envs))

    def reset(self, seed: int | None) -> None:
        if seed is not None:
            self._rng = np.random.default_rng([seed, 2])  # not the environment's own stream
        self.start(range(len(self._steps)))

    def start(self, indices: Iterable[int]) -> None:
        """Begin an episode or a period."""
        for i in indices:
            self._steps[i], self._costs[i] = 0, 0.0
            self._thresholds[i] = self._rng.uniform(*self.threshold_bounds)
            self._scales[i], self._step_costs[i] = self.scale, self.step_cost

    def observations(self, plain: Sequence[Any], which: Any = slice(None)) -> list[Any]:
        budgets = self._in_scales(self._budgets(), unscaled=-np.inf)
        return self.augmenter(plain, budgets[which], self._steps[which])

    def pay(self, rewards: Floats, dones: Bools) -> Floats:
        """The rewards to learn from. A period that is over makes way for the next; an episode awaits its `start`."""
        if not np.isfinite(rewards).all():
            raise ValueError(f"A reward was {rewards[~np.isfinite(rewards)][0]}, so the costs have no total.")
        before = self._budgets()
        self._costs -= rewards
        self._steps += 1
        budgets = np.stack([before, self._budgets()])
        losses = loss_of(self.risk, budgets) + _MEAN_WEIGHT * budgets
        paid = self._in_scales(losses[0] - losses[1], unscaled=0.0)
        if np.abs(paid).max() > _MOST_REWARD:
            raise ValueError(f"The loss of {self.risk} is too steep for totals that vary this much. Take a milder one.")
        is_over = self._steps == self.period if self.period else dones
        for total in self._costs[is_over].tolist():
            self._note(total)
        if self.period:
            self.start(np.flatnonzero(is_over))
        elif not (self.totals or self.augmenter.horizon) and self._steps.min() >= PATIENCE:
            raise ValueError(f"No episode has ended in {PATIENCE:,} steps. {NO_ENDS} Or give the task a time limit.")
        return paid

    def _budgets(self) -> Floats:
        return np.asarray(self._costs - self._thresholds + self._step_costs * ((self.period or 0) - self._steps))

    def _in_scales(self, costs: Floats, unscaled: float) -> Floats:
        return np.asarray(np.divide(costs, self._scales, out=np.full(len(costs), unscaled), where=self._scales > 0))

    def _note(self, total: float) -> None:
        self.totals.append(total)
        self._n_totals += 1
        if self._n_totals % _FIRST:
            return
        totals = np.array(self.totals)
        mean = float(totals.mean())
        self.scale = self._fixed_scale or float(max(totals.std(), _LEAST_SCALE * abs(mean)))
        if self._n_totals >= _RECENT:  # so that a replay buffer stays valid
            self._fixed_scale = self.scale
        below, above = threshold_range(self.risk, self.risk(totals) - mean, np.ptp(totals))
        self.threshold_bounds = mean - below, mean + above
        self.step_cost = mean / self.period if self.period else 0.0


def _time_limit(env: Any) -> int:
    """0 for none. It can be asked for across processes."""
    name = "_max_episode_steps"
    return int(max(call_each(env, "get_wrapper_attr", name))) if has_attribute(env, name) else 0


def _never_ends(env: Any) -> bool:
    """As far as it can be told without a step."""
    return any(steps_by_model(each) and not is_episodic(each.unwrapped.mdp) for each in sub_environments(env))
