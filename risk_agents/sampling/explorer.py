"""How an agent explores, and where its trajectory stands between calls of `learn`."""

from typing import Any

import numpy as np

from risk_agents._types import Bools
from risk_agents.interop.vectors import is_vectorised
from risk_agents.sampling.compiled_env import STEPS, CompiledEnv, new_cursor
from risk_agents.sampling.exploration import as_exploration, epsilon_at, is_greedy
from risk_agents.sampling.rollouts import CompiledRollout, Rollout, SingleRollout, VectorRollout


class Explorer:
    def __init__(self, exploration: Any, mask_from_info: bool = False) -> None:
        self.exploration, self.mask_from_info = as_exploration(exploration), bool(mask_from_info)
        self.is_greedy = is_greedy(self.exploration)
        self.cursor = new_cursor()

    def epsilon(self) -> float:
        return epsilon_at(self.exploration._schedule(), int(self.cursor[STEPS])) if self.is_greedy else 0.0

    def rollout(
        self, env: Any, rng: np.random.Generator, allowed: Bools | None = None, deterministic: bool = False
    ) -> Rollout:
        """The fastest that honours every wrapper. A stepped one resets `env`, and keeps to the masks in `allowed`."""
        if CompiledEnv.fits(env, self.exploration) and not self.mask_from_info:
            return CompiledRollout(env, rng, self.cursor, self.exploration)
        kind = VectorRollout if is_vectorised(env) else SingleRollout
        rollout = kind(env, rng, self.cursor, self.exploration, deterministic).start(self.mask_from_info)
        if allowed is not None:
            rollout.keep_to(allowed)
        return rollout

    def settings(self) -> dict[str, object]:
        return {"exploration": self.exploration, "mask_from_info": self.mask_from_info}
