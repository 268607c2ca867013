"""How an agent explores, and where its trajectory stands between calls of `learn`."""

import numpy as np

from risk_agents._types import Bools
from risk_agents.interop.protocols import Environment
from risk_agents.interop.wrappers import is_vectorised
from risk_agents.sampling.compiled_env import STEPS, CompiledEnv, new_cursor
from risk_agents.sampling.exploration import (
    EpsilonGreedy,
    Exploration,
    MoveCounts,
    as_exploration,
    epsilon_at,
    is_directed,
    is_greedy,
)
from risk_agents.sampling.rollouts import CompiledRollout, PlayedRollout, Rollout, SingleRollout


class Explorer:
    """An agent's exploration, and where its trajectory stands between calls of `learn`."""

    def __init__(self, exploration: Exploration | None, mask_from_info: bool = False) -> None:
        self.exploration, self.mask_from_info = as_exploration(exploration), bool(mask_from_info)
        self.is_greedy = is_greedy(self.exploration)
        self.cursor = new_cursor()
        self.counts = MoveCounts() if is_directed(self.exploration) else None

    def epsilon(self) -> float:
        """Return the current epsilon of an epsilon-greedy schedule, and 0 for any other exploration."""
        if not (self.is_greedy and isinstance(self.exploration, EpsilonGreedy)):
            return 0.0
        return epsilon_at(self.exploration._schedule(), int(self.cursor[STEPS]))

    def rollout(self, env: Environment, rng: np.random.Generator, allowed: Bools | None = None) -> Rollout:
        """Return the fastest rollout that honours every wrapper.

        One that steps `env` resets it first, and keeps to the pairs that earlier rollouts found `allowed`.
        """
        exploration = self.exploration if self.counts is None else self.counts
        if isinstance(exploration, EpsilonGreedy) and CompiledEnv.fits(env, exploration) and not self.mask_from_info:
            return CompiledRollout(env, rng, self.cursor, exploration)
        is_inlined = isinstance(exploration, EpsilonGreedy | MoveCounts) and not is_vectorised(env)
        kind = SingleRollout if is_inlined else PlayedRollout
        rollout = kind(env, rng, self.cursor, exploration, self.mask_from_info)
        if allowed is not None:
            rollout.keep_to(allowed)
        return rollout

    def settings(self) -> dict[str, object]:
        return {"exploration": self.exploration, "mask_from_info": self.mask_from_info}
