"""What the planned and the learned policy share: `predict`, and the file."""

import pkgutil
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from risk_agents._checks import floats
from risk_agents._types import FilePath, Floats, Ints, Label
from risk_agents.interop.protocols import ActionMasks, RecurrentState
from risk_agents.storage.archive import FileKind, Saved, reading

_FILE = FileKind(
    "a", "policy for the risk of a total", 1, (), "An agent's file opens with risk_agents.load, or with its class."
)
# The subclasses import this module, so `load` finds them by name.
_MODULES = {"PlannedTotalPolicy": "planning", "LearnedTotalPolicy": "learned"}


class TotalPolicy(ABC):
    """A policy for the risk of a total. It acts on the observation, the cost so far and the step.

    Attributes:
        threshold: The total beyond which it counts an episode as bad; under CVaR, the value at risk.
        period: The steps of a total; None for episodes.
    """

    threshold: float
    period: int | None
    _learned_on_scaled = False  # it takes raw observations

    def predict(
        self, observation: Label, state: RecurrentState | None = None, episode_start: ArrayLike | None = None,
        deterministic: bool = True, action_masks: ActionMasks | None = None, *, cost_so_far: ArrayLike, step: ArrayLike,
    ) -> tuple[Label, RecurrentState | None]:  # fmt: skip
        """`(action, state)`, as in Stable-Baselines3.

        Args:
            observation: One observation of the plain environment, or a batch if `cost_so_far` is an array.
            state: For a recurrent model.
            episode_start: For a recurrent model.
            deterministic: False lets a learned policy explore.
            action_masks: For a maskable model. A planned policy keeps to the actions that its model allows.
            cost_so_far: Minus the sum of the rewards, from the start of the episode or period.
            step: The number of steps since that start.

        Raises:
            ValueError: The step lies outside the period, or the observation is unknown.
        """
        costs, steps = np.broadcast_arrays(floats("cost_so_far", cost_so_far), floats("step", step))
        if costs.ndim > 1 or not np.isfinite(costs).all():
            raise ValueError(f"cost_so_far must be a finite number, or one for each observation; got {cost_so_far!r}.")
        if not ((steps >= 0) & (steps < (self.period or np.inf)) & (steps == np.floor(steps))).all():
            last = f" to {self.period - 1}, and starts again with each period" if self.period else ""
            raise ValueError(f"step counts whole steps from 0{last}; got {step!r}.")
        options = {"episode_start": episode_start, "deterministic": deterministic, "action_masks": action_masks}
        return self._predict(observation, costs, steps.astype(int), state=state, **options)

    @abstractmethod
    def _predict(
        self, observation: Label, costs: Floats, steps: Ints, **options: Any
    ) -> tuple[Label, RecurrentState | None]:
        """`predict` on checked arguments. The observation is a batch if `costs` has an axis."""

    @abstractmethod
    def _store(self, saved: Saved) -> None: ...

    @classmethod
    @abstractmethod
    def _restore(cls, saved: Saved, trust: bool) -> "TotalPolicy": ...

    def save(self, path: FilePath) -> None:
        """Write the policy to one zip file. A name without a suffix gets `.zip`."""
        saved = Saved(path, {"class": type(self).__name__})
        self._store(saved)
        saved.write(_FILE)

    @classmethod
    def load(cls, path: FilePath, *, trust: bool = False) -> "TotalPolicy":
        """Open a saved policy, planned or learned. It runs no code from the file unless you `trust` it.

        Raises:
            ValueError: The file is damaged, or its network has a class of your own and you have not passed `trust`.
        """
        with reading(path, _FILE) as saved:
            name = saved.fields["class"]
            kind: type[TotalPolicy] = pkgutil.resolve_name(f"risk_agents.totals.{_MODULES[name]}:{name}")
            return kind._restore(saved, trust)
