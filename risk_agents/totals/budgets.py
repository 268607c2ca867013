"""The core of `TotalRisk`: each sub-environment's budget, the reward and the observation that follow from it, and the
thresholds that it starts from.
"""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from risk_agents._checks import number, optional_integer
from risk_agents._types import Bools, Floats, Ints
from risk_agents.interop.normalisers import has_normaliser
from risk_agents.interop.protocols import Environment
from risk_agents.interop.spaces import spaces_of
from risk_agents.interop.wrappers import n_sub_environments, time_limit
from risk_agents.mdp.model import never_ends
from risk_agents.mdp.tabular_env import USUAL_TIME_LIMIT
from risk_agents.risk.base import RiskMeasure
from risk_agents.sampling.policy_costs import PATIENCE
from risk_agents.totals.objective import NO_ENDS, loss_function, require_oce, threshold_range

# Rewards
_MAX_LOSS = 1e15  # in scales; a network squares it in 32 bits
_MEAN_WEIGHT = 0.1  # CVaR alone would teach nothing in the episodes that stay below their threshold

# Thresholds
_UPDATE_EVERY, _N_RECENT = 10, 200  # totals
_LEAST_SCALE = 0.01  # as a share of the totals' size, for totals that do not vary
_N_WITHIN, _N_BELOW = 7, 3  # candidates for the final threshold, within the range of the draws and below it

# Observations
_RESOLUTIONS = np.array([0.25, 1.0, 4.0])  # so that a network can tell budgets apart even if the scale is rough
_N_FEATURES = len(_RESOLUTIONS) + 1
_KEY = "total_risk"
_SHORT_EPISODE = 10  # without a time limit, the step's feature is halfway up after so many steps


class Budgets:
    """Keeps the cost so far, the step and the threshold of each sub-environment.

    A step pays u(budget before) - u(budget after), where u is the loss plus a share of the budget itself. So the
    rewards of an episode add up to a constant less u(total - threshold). Their unit is u(scale): DQN's Huber loss would
    clip much larger ones, and so hide the very tail that matters.
    """

    def __init__(self, env: Environment, risk: RiskMeasure | str, period: int | None, scale: float | None) -> None:
        self.risk, self.period = require_oce(risk), optional_integer("period", period)
        limit, n_envs = time_limit(env), n_sub_environments(env)
        if not self.period and limit in (0, USUAL_TIME_LIMIT) and never_ends(env):
            raise ValueError(f"The task has no ends, so it has no episodes to add up. {NO_ENDS}")
        if has_normaliser(env):
            raise ValueError(
                "TotalRisk needs the true costs and observations, so a normaliser goes around it: "
                "VecNormalize(TotalRisk(env, risk))."
            )
        self.augmenter = Augmenter(spaces_of(env)[0], self.period or limit)
        self.sampler = ThresholdSampler(self.risk, None if scale is None else number("scale", scale, 0, ends="()"))
        self._loss, self._rng = loss_function(self.risk), np.random.default_rng()
        self._steps = np.zeros(n_envs, int)
        # An episode keeps the estimates that it began with. Its scale is 0 if there were none yet.
        self._costs, self._thresholds, self._scales, self._step_costs = np.zeros((4, n_envs))

    @property
    def scale(self) -> float:
        return self.sampler.scale

    @property
    def step_cost(self) -> float:
        """The mean cost of one step of a period."""
        return self.sampler.mean / self.period if self.period else 0.0

    def reset(self, seed: int | None) -> None:
        if seed is not None:
            self._rng = np.random.default_rng([seed, 2])  # not the environment's own stream
        self.start(range(len(self._steps)))

    def start(self, indices: Iterable[int]) -> None:
        """Begin an episode or a period."""
        for i in indices:
            self._steps[i], self._costs[i] = 0, 0.0
            self._thresholds[i] = self.sampler.draw(self._rng)
            self._scales[i], self._step_costs[i] = self.scale, self.step_cost

    def observations(self, plain: Sequence[Any], which: slice | list[int] = slice(None)) -> list[Any]:
        """The augmented observations of the sub-environments `which`, from their `plain` ones."""
        unknown = np.full(len(self._steps), -np.inf)
        budgets = np.divide(self._budgets(), self._scales, out=unknown, where=self._scales > 0)
        return self.augmenter(plain, budgets[which], self._steps[which])

    def pay(self, rewards: Floats, dones: Bools) -> Floats:
        """Count a step, and return the rewards to learn from.

        If a period is over, the next one begins. After an episode, the caller must call `start` or `reset`.
        """
        if not np.isfinite(rewards).all():
            raise ValueError(f"A reward was {rewards[~np.isfinite(rewards)][0]}, so the costs have no total.")
        before = self._budgets()
        self._costs -= rewards
        self._steps += 1
        budgets = np.stack([before, self._budgets(), self._scales])
        earlier, later, unit = self._loss(budgets) + _MEAN_WEIGHT * budgets
        paid = np.divide(earlier - later, unit, out=np.zeros(len(unit)), where=unit > 0)
        if (later > _MAX_LOSS * self._scales)[unit > 0].any():
            raise ValueError(f"The loss of {self.risk} is too steep for totals that vary this much. Take a milder one.")
        is_over = self._steps == self.period if self.period else dones
        for total in self._costs[is_over].tolist():
            self.sampler.add_total(total)
        if self.period:
            self.start(np.flatnonzero(is_over))
        elif not (self.sampler.n_totals or self.augmenter.horizon) and self._steps.min() >= PATIENCE:
            raise ValueError(f"No episode has ended in {PATIENCE:,} steps. {NO_ENDS} Or give the task a time limit.")
        return np.asarray(paid)

    def _budgets(self) -> Floats:
        return budget_of(self._costs, self._steps, self._thresholds, self._step_costs, self.period)


def budget_of(
    costs: Floats, steps: Ints, threshold: Floats | float, step_cost: Floats | float, period: int | None
) -> Floats:
    """The cost so far less the threshold, plus the mean cost of the steps that remain of a period."""
    return np.asarray(costs - threshold + step_cost * ((period or 0) - steps))


class ThresholdSampler:
    """Draws thresholds, and estimates the mean and the scale of the totals.

    The draws come from the range in which Jensen's inequality allows the best threshold, given the recent totals. Its
    lower end never rises, or a policy that wastes its budget would raise its own thresholds without end.
    """

    def __init__(self, risk: RiskMeasure, scale: float | None) -> None:
        self._risk, self._fixed_scale = risk, scale or 0.0
        self.scale = self.mean = 0.0  # until there are totals to draw from
        self.n_totals = 0
        self._low = self._high = self._least_total = math.inf
        self._recent: deque[float] = deque(maxlen=_N_RECENT)

    def draw(self, rng: np.random.Generator) -> float:
        return rng.uniform(self._low, self._high) if self.scale else 0.0

    def candidates(self) -> list[float]:
        """The thresholds to try for the final policy. Some lie below the range, down to the least total so far."""
        below = np.linspace(min(self._least_total, self._low), self._low, _N_BELOW, endpoint=False)
        return sorted({*below.tolist(), *np.linspace(self._low, self._high, _N_WITHIN).tolist()})

    def add_total(self, total: float) -> None:
        self._recent.append(total)
        self._least_total = min(self._least_total, total)
        self.n_totals += 1
        if self.n_totals % _UPDATE_EVERY:
            return
        totals = np.array(self._recent)
        self.mean = float(totals.mean())
        self.scale = self._fixed_scale or float(max(totals.std(), _LEAST_SCALE * abs(self.mean)))
        if self.n_totals >= _N_RECENT:  # so that a replay buffer stays valid
            self._fixed_scale = self.scale
        below, above = threshold_range(self._risk, self._risk(totals) - self.mean, np.ptp(totals))
        self._low, self._high = min(self._low, self.mean - below), self.mean + above


class Augmenter:
    """Adds the budget and the step to observations, in a form that the same policy class still takes.

    An image gets more channels and a `Dict` another key. Any other observation is flattened, and gets more entries.
    `horizon` is the period or the time limit, or 0 if there is none.
    """

    def __init__(self, plain_space: spaces.Space[Any], horizon: int) -> None:
        self.plain_space, self.horizon = plain_space, horizon
        self._is_image = isinstance(plain_space, spaces.Box) and len(plain_space.shape) == 3
        if self._is_image:  # Stable-Baselines3's rule for where the channels are
            self._axis = 0 if np.argmin(np.array(plain_space.shape)) == 0 else 2

    @cached_property
    def space(self) -> spaces.Space[Any]:
        plain, ones = self.plain_space, np.ones(_N_FEATURES, np.float32)
        if isinstance(plain, spaces.Dict):
            return spaces.Dict({**plain.spaces, _KEY: spaces.Box(-ones, ones)})
        if not plain.is_np_flattenable:
            raise TypeError(f"TotalRisk cannot add a budget to {plain}. Wrap the environment to give arrays first.")
        box: Any = plain if self._is_image else spaces.flatten_space(plain)
        low, high = self._append(box.low, -ones), self._append(box.high, ones)
        return spaces.Box(low, high, dtype=low.dtype)

    def __call__(self, observations: Sequence[Any], budgets: Floats, steps: Ints) -> list[Any]:
        """The augmented observations. `budgets` are in standard deviations of the total."""
        elapsed = np.minimum(steps / (self.horizon or steps + _SHORT_EPISODE), 1)
        features = np.column_stack([np.tanh(budgets[:, None] * _RESOLUTIONS), 2 * elapsed - 1]).astype(np.float32)
        pairs = zip(observations, features, strict=True)
        if isinstance(self.plain_space, spaces.Dict):
            return [{**each, _KEY: row} for each, row in pairs]
        if self._is_image:
            return [self._append(np.asarray(each), row) for each, row in pairs]
        return [self._append(np.asarray(spaces.flatten(self.plain_space, each)), row) for each, row in pairs]

    def _append(self, array: NDArray[Any], features: NDArray[np.float32]) -> NDArray[Any]:
        """Append features that lie between -1 and 1. In an image, each fills a channel."""
        if not self._is_image:
            return np.concatenate([array, features], dtype=np.float32)
        kind = np.uint8 if self.plain_space.dtype == np.uint8 else np.float32
        levels = np.rint((features + 1) * 127.5) if kind is np.uint8 else (features + 1) / 2
        pixels = np.moveaxis(array, self._axis, 2)
        planes = np.broadcast_to(levels, (*pixels.shape[:2], _N_FEATURES))
        return np.moveaxis(np.concatenate([pixels.astype(kind), planes.astype(kind)], 2), 2, self._axis)
