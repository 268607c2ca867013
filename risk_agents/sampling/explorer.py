"""How an agent explores, and where its trajectory stands between calls of `learn`."""

from typing import Any

import numpy as np

from risk_agents._types import Bools
from risk_agents.interop.wrappers import is_vectorised
from risk_agents.sampling.compiled_env import STEPS, CompiledEnv, new_cursor
from risk_agents.sampling.directed import MoveCounts
from risk_agents.sampling.exploration import EpsilonGreedy, as_exploration, epsilon_at, is_directed, is_greedy
from risk_agents.sampling.rollouts import CompiledRollout, PlayedRollout, Rollout, SingleRollout


class Explorer:
    def __init__(self, exploration: Any, mask_from_info: bool = False) -> None:
        self.exploration, self.mask_from_info = as_exploration(exploration), bool(mask_from_info)
        self.is_greedy = is_greedy(self.exploration)
        self.cursor = new_cursor()
        self.counts = MoveCounts() if is_directed(self.exploration) else None

    def epsilon(self) -> float:
        if not (self.is_greedy and isinstance(self.exploration, EpsilonGreedy)):
            return 0.0
        return epsilon_at(self.exploration._schedule(), int(self.cursor[STEPS]))

    def rollout(self, env: Any, rng: np.random.Generator, allowed: Bools | None = None) -> Rollout:
        """The fastest that honours every wrapper. A stepped one resets `env`, and keeps to the masks in `allowed`."""
        if CompiledEnv.fits(env, self.exploration) and not self.mask_from_info:
            return CompiledRollout(env, rng, self.cursor, self.exploration)
        exploration = self.exploration if self.counts is None else self.counts
        is_own = isinstance(exploration, EpsilonGreedy | MoveCounts)
        kind = SingleRollout if is_own and not is_vectorised(env) else PlayedRollout
        rollout = kind(env, rng, self.cursor, exploration, self.mask_from_info)
        if allowed is not None:
            rollout.keep_to(allowed)
        return rollout

    def settings(self) -> dict[str, object]:
        return {"exploration": self.exploration, "mask_from_info": self.mask_from_info}
