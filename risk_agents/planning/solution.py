"""What planning returns or raises, and the warning about an answer that is not proved."""

from dataclasses import dataclass

import numpy as np

from risk_agents._checks import warn
from risk_agents._types import Floats, Ints

NO_AVERAGE_RISK = (
    "The task terminates, or gamma was given, so the risk is that of an episode: read episode_risk, not average_risk. "
    'For the average per step, pass gamma="average".'
)
NO_EPISODE_RISK = "The risk here is per step: read average_risk. For that of an episode, pass a gamma such as 0.99."


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """What `solve` and `evaluate` return. Arrays go by position in the model's states and actions.

    Attributes:
        average_risk: g, in cost per step. Where it depends on the start, the worst start's.
        bounds: An interval that is proved to hold g: from min(Th - h) to max(Th - h).
        policy: An action position for each state; the likeliest one for a random policy.
        values: h, the relative values (the bias). With a discount, each state's discounted total.
        q_values: risk(cost + h(x')) - g by state and action; infinite where the action is not allowed.
        iterations: The number of sweeps and Newton steps.
        history: The method's estimate of g after each.
        proved: False if the bounds are too wide, beside the costs, to prove the policy.
    """

    average_risk: float
    bounds: tuple[float, float]
    policy: Ints
    values: Floats
    q_values: Floats
    iterations: int
    history: Floats
    proved: bool = True
    _by_state: Floats | None = None  # (S, 3): each state's average risk, and its bounds

    @property
    def average_risks(self) -> Floats:
        """Each state's own average risk."""
        return np.full(len(self.values), self.average_risk) if self._by_state is None else self._by_state[:, 0].copy()

    @property
    def state_bounds(self) -> Floats:
        """(S, 2): an interval that holds each of `average_risks`; with a discount, each of `values`."""
        return np.tile(self.bounds, (len(self.values), 1)) if self._by_state is None else self._by_state[:, 1:].copy()

    @property
    def depends_on_start(self) -> bool:
        """Whether `average_risks` differ."""
        return bool(np.ptp(self.average_risks))

    def __repr__(self) -> str:
        width = self.bounds[1] - self.bounds[0]
        return f"Solution(average_risk={self.average_risk:.10g} +- {width / 2:.1g}, iterations={self.iterations})"


@dataclass(frozen=True, eq=False, repr=False)
class EpisodeSolution:
    """A policy and its risk of an episode: what an episodic model or a `gamma` gives in place of a `Solution`.

    Arrays go by position in the model's states and actions, without the end.

    Attributes:
        episode_risk: The nested risk of the discounted cost, from the start.
        bounds: An interval that is proved to hold it.
        policy: An action position for each state; the likeliest one for a random policy.
        values: The same risk from each state. At gamma = 1 it is infinite where the total has no bound.
        q_values: risk(cost + gamma V(x')) by state and action; infinite where the action is not allowed.
        iterations: The number of sweeps and Newton steps.
        gamma: The discount.
    """

    episode_risk: float
    bounds: tuple[float, float]
    policy: Ints
    values: Floats
    q_values: Floats
    iterations: int
    gamma: float

    @property
    def average_risk(self) -> float:
        """Raises `ValueError`, since this risk is per episode."""
        raise ValueError(NO_AVERAGE_RISK)

    def __repr__(self) -> str:
        return f"EpisodeSolution(episode_risk={self.episode_risk:.10g}, gamma={self.gamma:g})"


class ConvergenceError(ValueError, RuntimeError):
    """No single average risk was proved.

    Args:
        message: The cause, and what to do about it.
        bounds: An interval that holds the average risk from every start; also an attribute.
    """

    def __init__(self, message: str, bounds: tuple[float, float]) -> None:
        super().__init__(message)
        self.bounds = bounds

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (str(self), self.bounds)


def warn_unproved(subject: str, low: float, high: float, advice: str) -> None:
    """Warn that the bounds on an answer are too wide to prove it, under any criterion."""
    warn(f"{subject} is only proved to lie between {low:.8g} and {high:.8g}, so the answer is unproved. {advice}")
