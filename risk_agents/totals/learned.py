"""The policy of a model that has learned under `TotalRisk`, for the plain environment."""

import pickle
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from gymnasium.spaces import flatdim

from risk_agents._checks import integer
from risk_agents._types import Floats, Ints, Label
from risk_agents.interop.normalisers import FixedScaling, first_observation_normaliser
from risk_agents.interop.protocols import Environment, RecurrentState
from risk_agents.interop.views import stacked, unstacked
from risk_agents.planning.policies import ask
from risk_agents.sampling.policy_costs import policy_costs
from risk_agents.storage.archive import Saved
from risk_agents.totals.budgets import Augmenter, Budgets, budget_of
from risk_agents.totals.policy import TotalPolicy

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm


@dataclass(frozen=True, eq=False, repr=False)
class LearnedTotalPolicy(TotalPolicy):
    """What `TotalRisk.policy` returns. It acts through its `model`, so it changes if that learns on."""

    model: "BaseAlgorithm"
    threshold: float
    period: int | None
    scale: float
    _step_cost: float
    _augmenter: Augmenter
    _scaling: FixedScaling | None  # of a normaliser around the wrapper
    _is_learned = True  # so it takes batches, and the rewards as the environment gives them

    def _predict(
        self, observation: Label, costs: Floats, steps: Ints, **options: Any
    ) -> tuple[Label, RecurrentState | None]:
        augmenter, is_batch = self._augmenter, costs.ndim > 0
        plain = unstacked(augmenter.plain_space, observation, costs.size) if is_batch else [observation]
        shape = augmenter.plain_space.shape
        if len(plain) != costs.size or (shape is not None and np.shape(plain[0]) != shape):
            raise ValueError(f"Expected one observation of {augmenter.plain_space} for each cost_so_far.")
        budgets = budget_of(costs, steps, self.threshold, self._step_cost, self.period)
        rows = augmenter(plain, np.ravel(budgets) / self.scale, np.ravel(steps))
        seen = stacked(augmenter.space, rows) if is_batch else rows[0]
        return ask(self.model, self._scaling(seen) if self._scaling else seen, **options)

    def __getstate__(self) -> dict[str, Any]:
        """The state without the model's environment, and in types that the allow-list has."""
        from risk_agents.neural.files import pack_model

        return vars(self) | {
            "model": pack_model(self.model),
            "_augmenter": (self._augmenter.plain_space, self._augmenter.horizon),
            "_scaling": tuple(self._scaling) if self._scaling else None,
        }

    def __setstate__(self, state: dict[str, Any], trust: bool = True) -> None:
        from risk_agents.neural.files import unpack_model

        vars(self).update(
            state,
            model=unpack_model(*state["model"], trust=trust),
            _augmenter=Augmenter(*state["_augmenter"]),
            _scaling=FixedScaling(*state["_scaling"]) if state["_scaling"] else None,
        )

    def _store(self, saved: Saved) -> None:
        saved.arrays["state"] = np.frombuffer(pickle.dumps(self.__getstate__()), np.uint8)

    @classmethod
    def _restore(cls, saved: Saved, trust: bool) -> Self:
        from risk_agents.neural import allow_list

        content, policy = np.asarray(saved.arrays["state"]).tobytes(), cls.__new__(cls)
        try:
            policy.__setstate__(pickle.loads(content) if trust else allow_list.loads(content), trust)
        except allow_list.NotAllowedError as error:
            raise ValueError(
                f"{saved.path} holds {error}, which could run any code. Pass trust=True if you trust it."
            ) from None
        return policy

    def __repr__(self) -> str:
        return f"LearnedTotalPolicy({type(self.model).__name__}, threshold={self.threshold:.6g}, period={self.period})"


class ThresholdSearch:
    """What `TotalRisk` and its form for a `VecEnv` share: turning a model that has learned in them into a policy."""

    _budgets: Budgets

    def _policy_in(self, env: Environment, model: "BaseAlgorithm", n: int, seed: int) -> LearnedTotalPolicy:
        """The policy with the candidate threshold that has the least risk in `env`. `RiskEvalCallback` also uses it."""
        budgets = self._budgets
        if not budgets.scale or model.get_env() is None:
            raise ValueError(
                "The model has not learned in this wrapper, or for too few episodes. Load a checkpoint with env= the "
                "wrapper that it learned in. For another process, save the policy itself."
            )
        if flatdim(model.observation_space) != flatdim(budgets.augmenter.space):
            raise ValueError(
                "The model sees other observations than this wrapper gives. Put any wrapper that changes them, such as "
                "VecFrameStack, inside TotalRisk."
            )
        scaling = FixedScaling.of(first_observation_normaliser(model.get_env()))
        policies = {
            f"threshold {threshold}": LearnedTotalPolicy(
                model, threshold, budgets.period, budgets.scale, budgets.step_cost, budgets.augmenter, scaling
            )
            for threshold in budgets.sampler.candidates()
        }
        max_steps = model.num_timesteps / len(policies)
        costs = policy_costs(env, policies, integer("n", n), budgets.period, integer("seed", seed, 0), max_steps)
        best = min(costs, key=lambda name: (budgets.risk(costs[name].totals), costs[name].totals.mean()))
        return policies[best]
