"""What planning returns, or raises."""

from dataclasses import dataclass
from typing import Any

from risk_agents._types import Floats, Ints


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """g and h with g + h = Th, up to `bounds`. Arrays go by position in the model's states and actions."""

    average_risk: float  # g
    bounds: tuple[float, float]  # min(Th - h) <= g <= max(Th - h)
    policy: Ints  # an action position for each state; the likeliest one for a random policy
    values: Floats  # h
    q_values: Floats  # risk(cost + h(next)) - g; infinite where the action is not allowed
    iterations: int  # sweeps and Newton steps
    history: Floats  # the method's estimate of g after each
    _proved: bool = True  # whether the bounds are tight enough, beside the costs, to call them a proof

    def __repr__(self) -> str:
        width = self.bounds[1] - self.bounds[0]
        return f"Solution(average_risk={self.average_risk:.10g} +- {width / 2:.1g}, iterations={self.iterations})"


class ConvergenceError(ValueError, RuntimeError):
    """No single average risk was proved. From every start it still lies within `bounds`."""

    def __init__(self, message: str, bounds: tuple[float, float]) -> None:
        super().__init__(message)
        self.bounds = bounds

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.bounds)
