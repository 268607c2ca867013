"""Restarts for a task that never ends, and may leave its start for good. The learned policy must begin there."""

import math
from collections.abc import Callable

import numpy as np

from risk_agents._types import Ints
from risk_agents.interop.wrappers import time_limit
from risk_agents.sampling.rollouts import Rollout
from risk_agents.training.diagnostics import FEW_VISITS

Advance = Callable[[int], bool]
_SHORTEST_RUN = 10  # steps from a restart; with a budget too small for that, there are no restarts


def _start_is_unexplored(rollout: Rollout, visits: Ints) -> bool:
    """Whether a task that never resets by itself has barely visited its start. `visits` go by the rollout's states."""
    if rollout.episodic or time_limit(rollout.env):
        return False
    wanted = FEW_VISITS * rollout.allowed[rollout.starts].sum(axis=1)
    return bool(np.mean(visits[rollout.starts] < wanted) > 0.1)  # of many starts, a few rare ones matter little


def with_start(thin: dict[str, str], rollout: Rollout, visits: Ints) -> dict[str, str]:
    """Return the warning of `thin_exploration`, extended if the start was barely visited."""
    if not _start_is_unexplored(rollout, visits):
        return thin
    start = "The task's start was barely met, so the policy may never get from there to where its estimate holds."
    return {"exploration": f"{thin.get('exploration', 'Learn for longer.')} {start}"}


def with_restarts(advance: Advance, rollout: Rollout, budget: int, visits: Callable[[], Ints]) -> Advance:
    """Wrap `advance` to spend the last tenth of the budget on runs from a reset, if the start was barely visited.

    A task that never ends may leave its start for good, but the learned policy must begin there. The runs are about as
    many as each is long.
    """
    n_envs = rollout.n_envs
    run_length = math.isqrt(budget // 10 // n_envs) * n_envs
    if run_length < _SHORTEST_RUN * n_envs:
        return advance
    done, next_restart = 0, budget - budget // 10
    is_needed: bool | None = None  # decided once, when the last tenth begins

    def restarting(n: int) -> bool:
        nonlocal done, next_restart, is_needed
        if is_needed is None and done >= next_restart:
            is_needed = _start_is_unexplored(rollout, visits())
        if is_needed:
            if done >= next_restart:
                rollout.restart()
                next_restart = done + run_length
            n = max(min(n, next_restart - done), n_envs)
        done += n - n % n_envs
        return advance(n)

    return restarting
