"""The cost so far and the step, for a policy that takes them."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from risk_agents.interop.views import EnvView, Step

SoFar = Callable[[Any], dict[str, Any]]  # from a sub-environment's index, or a list of them, to keywords for a policy


def so_far_for(policy: Any, view: EnvView, period: int | None) -> SoFar:
    """They count from the start of the episode or the period. A `TotalPolicy` has its own `period`."""
    names = _names_taken(policy)
    if not names:
        return lambda _: {}
    period = getattr(policy, "period", period)
    costs, steps = np.zeros(view.size), np.zeros(view.size, int)

    def count(step: Step) -> Step:
        for i in step.taken:
            costs[i], steps[i] = costs[i] - step.rewards[i], steps[i] + 1
            if steps[i] == period:
                costs[i] = steps[i] = 0
        return step

    def keywords(which: Any) -> dict[str, Any]:
        if not period:
            costs[view.starts] = steps[view.starts] = 0
        return {name: each[which] for name, each in (("cost_so_far", costs), ("step", steps)) if name in names}

    # A learned policy gets the rewards that it learned on, before any correction; the others get the true ones.
    view.corrections.insert(0 if hasattr(policy, "_is_learned") else len(view.corrections), count)
    return keywords


def _names_taken(policy: Any) -> set[str]:
    """A `step` with a default may mean something else, such as a size, so it counts only beside `cost_so_far`."""
    try:
        parameters = list(inspect.signature(getattr(policy, "predict", policy)).parameters.values())[1:]
    except (TypeError, ValueError):  # a built-in function
        return set()
    taken = [each for each in parameters if each.name in ("cost_so_far", "step")]
    is_meant = any(each.name == "cost_so_far" or each.default is each.empty for each in taken)
    return {each.name for each in taken if is_meant}
