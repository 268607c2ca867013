"""A task that never ends may leave its start for good. The learned policy begins there, so it needs records of it."""

import math
from collections.abc import Callable

import numpy as np

from risk_agents._types import Ints
from risk_agents.interop.wrappers import time_limit
from risk_agents.sampling.rollouts import Rollout
from risk_agents.training.diagnostics import FEW_VISITS

Advance = Callable[[int], bool]
_SHORTEST_RUN = 10


def _start_is_thin(rollout: Rollout, visits: Ints) -> bool:
    """`visits` go by the rollout's states. Of many starts, a few rare ones matter little."""
    wanted = FEW_VISITS * rollout.allowed[rollout.starts].sum(axis=1)
    return not (rollout.episodic or time_limit(rollout.env)) and bool(np.mean(visits[rollout.starts] < wanted) > 0.1)


def with_start(thin: dict[str, str], rollout: Rollout, visits: Ints) -> dict[str, str]:
    """The warning of `thin` exploration, which must be given if it concerns the start."""
    if not _start_is_thin(rollout, visits):
        return thin
    start = "The task's start was barely met, so the policy may never get from there to where its estimate holds."
    return {"exploration": f"{thin.get('exploration', 'Learn for longer.')} {start}"}


def with_restarts(advance: Advance, rollout: Rollout, budget: int, visits: Callable[[], Ints]) -> Advance:
    """If the start was seldom met, the last tenth of the budget goes to n runs of n steps from a reset."""
    first, run = budget - budget // 10, math.isqrt(budget // 10 // rollout.n_envs) * rollout.n_envs
    done, restart_at = 0, first if run >= _SHORTEST_RUN * rollout.n_envs else math.inf

    def restarting(n: int) -> bool:
        nonlocal done, restart_at
        if done >= restart_at:
            if restart_at > first or _start_is_thin(rollout, visits()):
                rollout.restart()
                restart_at = done + run
            else:
                restart_at = math.inf
        if first < restart_at < math.inf:
            n = max(min(n, int(restart_at) - done), rollout.n_envs)
        done += n - n % rollout.n_envs
        return advance(n)

    return restarting
