"""Convergence diagnostics. Each check returns a dict from the cause to its warning, which is empty if all is well."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from risk_agents._checks import warn
from risk_agents._types import Bools, Floats, Ints
from risk_agents.labels.labels import Labels, named

FEW_VISITS = 10  # a pair with fewer counts as barely explored
_PENALTY = 1000  # a cost above this many times a small one counts as a penalty
_MOST_SIZES = 64  # in the sample of `CostsSeen`

DRIFTING = {
    "unsettled": "The estimate has not settled: the values still drift one way. Call learn again, or use "
    "ModelBasedAgent, which needs far fewer steps here."
}


@dataclass
class CostsSeen:
    """The range of the finite costs so far, and a sample of their sizes."""

    low: float = math.inf
    high: float = -math.inf
    sizes: list[float] = field(default_factory=list)  # distinct, nonzero and rising
    total_size: float = 0.0  # of the sampled costs, penalties aside
    n_sampled: int = 0

    def add(self, costs: Floats) -> None:
        if not len(costs):
            return
        self.low, self.high = min(self.low, float(costs.min())), max(self.high, float(costs.max()))
        stride = (len(costs) // 200) | 1  # odd, so that it cannot skip one of two alternating costs
        sample = costs[::stride].tolist()
        if len(self.sizes) < _MOST_SIZES:
            sizes = sorted({*self.sizes, *map(abs, sample)} - {0.0})
            self.sizes = sizes[:: max(len(sizes) // _MOST_SIZES, 1)]
        ceiling = _PENALTY * self.small
        ordinary = [abs(cost) for cost in sample if cost <= ceiling]
        self.total_size += sum(ordinary)
        self.n_sampled += len(ordinary)

    @property
    def mean_size(self) -> float:
        """The mean absolute cost, without the penalties."""
        return min(self.total_size / max(self.n_sampled, 1), _PENALTY * self.small)

    @property
    def small(self) -> float:
        """A small but ordinary absolute cost: the tenth percentile of the sampled sizes."""
        return self.sizes[len(self.sizes) // 10] if self.sizes else 0.0

    def is_penalty(self, cost: float) -> bool:
        """Whether it is a big-M cost, which dwarfs the others so as to forbid an action."""
        return cost > _PENALTY * self.small > 0

    def clipped(self, estimate: float) -> float:
        """Return the estimate moved into the range of the costs, if only noise can have carried it outside."""
        nearest = min(max(estimate, self.low), self.high)
        slack = 0.02 * min(self.mean_size, self.high - self.low or math.inf)
        return nearest if abs(estimate - nearest) <= slack else estimate


class Diagnostics:
    """Gives the warnings of one agent. A cause that lasts over several calls of `learn` is warned of only once."""

    def __init__(self) -> None:
        self._causes: set[str] = set()

    def report(self, found: Mapping[str, str]) -> list[str]:
        """Take a message for each cause that holds, warn of the new causes, and return all the messages."""
        earlier, self._causes = self._causes, set(found)
        for cause, message in found.items():
            if cause not in earlier:
                warn(message)
        return list(found.values())


def thin_exploration(
    states: Labels, visits: Ints, allowed: Bools, reached: Bools, n_states: int, is_directed: bool
) -> dict[str, str]:
    """Check for reached states with a barely tried action. The arrays go by `states`, some of `n_states` in all."""
    rare = reached & ((visits < FEW_VISITS) & allowed).any(axis=1)
    # A few rare states matter little, unless they may be the way to others.
    if not rare.any() or (reached.sum() == n_states and rare.sum() < 0.1 * n_states):
        return {}
    setting = "" if is_directed else ', with exploration="directed"'
    return {
        "exploration": f"Exploration barely reached {named('state', states.take(np.flatnonzero(rare)))}, so the answer "
        f"may miss what lies there. Learn for longer{setting}, or use a generative learner."
    }


def unsettled(estimate: float, later_half: Sequence[float], costs: CostsSeen, is_average: bool) -> dict[str, str]:
    """Check whether the estimate is impossible or still moves. `later_half` has its values since halfway."""
    scale = max(abs(estimate), 0.2 * costs.mean_size)
    moves = np.abs(np.subtract(later_half, estimate))
    if is_average and not costs.low <= costs.clipped(estimate) <= costs.high:
        symptom = f"{estimate:.4g} lies outside the range of the costs, {costs.low:.4g} to {costs.high:.4g}"
    elif len(moves) and moves[0] > 0.1 * scale and moves[len(moves) // 2 :].max(initial=0.0) > 0.03 * scale:
        symptom = f"it moved from {later_half[0]:.4g} to {estimate:.4g} over the second half of learning"
    else:
        return {}
    return {"unsettled": f"The estimate has not settled: {symptom}. Call learn again, or raise total_timesteps."}


def biased(estimate: float, on_model: float, costs: CostsSeen) -> dict[str, str]:
    """Check the estimate against the policy's risk on a model. With gamma, a bias can last without any drift."""
    if math.isfinite(on_model) and abs(on_model - estimate) <= 0.1 * max(abs(on_model), costs.mean_size):
        return {}
    risk = f"{on_model:.4g}" if math.isfinite(on_model) else "no bound"
    return {
        "unsettled": f"The estimate has not settled: it is {estimate:.4g}, but a model of the task gives the policy "
        f"{risk}. Learn for longer, or use ModelBasedAgent, which needs far fewer steps."
    }
