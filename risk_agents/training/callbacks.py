"""Callbacks in Stable-Baselines3's protocol, by duck typing."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol, TypeAlias

from risk_agents._checks import integer
from risk_agents._types import FilePath, Gamma
from risk_agents.mdp.model import MDP, is_episodic, require_mdp
from risk_agents.planning.criterion import AVERAGE, checked_gamma, discount_in, model_and_discount
from risk_agents.planning.episodes import bounded_risk
from risk_agents.planning.solution import NO_AVERAGE_RISK, NO_EPISODE_RISK
from risk_agents.planning.solving import worst_start_risk
from risk_agents.risk.base import RiskMeasure, require_measure
from risk_agents.training.pipeline import figure_name


class SupportsOnStep(Protocol):
    """A Stable-Baselines3 callback, or anything else with its `on_step`."""

    def on_step(self) -> object: ...


Callback: TypeAlias = SupportsOnStep | Callable[[dict[str, Any], dict[str, Any]], object]


class Callbacks:
    """What `learn` was given: None, a callback object, a function of (locals, globals), or a list of them."""

    def __init__(self, given: Any) -> None:
        self._all = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
        for callback in self._all:
            if not hasattr(callback, "on_step") and not callable(callback):
                raise TypeError(f"A callback has on_step(), or is a function of (locals, globals); got {callback!r}.")
        self._locals: dict[str, Any] = {}

    def __bool__(self) -> bool:
        return bool(self._all)

    @contextmanager
    def attached(self, model: Any, run_locals: dict[str, Any]) -> Iterator[None]:
        self._locals = {"self": model, **run_locals}
        self._tell("init_callback", model)
        self._tell("on_training_start", self._locals, {})
        self._tell("on_rollout_start")
        try:
            yield
        finally:
            self._tell("on_rollout_end")
            self._tell("on_training_end")

    def step(self, step_locals: dict[str, Any]) -> bool:
        """False if any callback returns False; None goes on."""
        self._locals.update(step_locals)
        self._tell("update_locals", self._locals)
        replies = [each.on_step() if hasattr(each, "on_step") else each(self._locals, {}) for each in self._all]
        return all(reply is None or reply for reply in replies)

    def _tell(self, method: str, *arguments: Any) -> None:
        for callback in self._all:
            if hasattr(callback, method):
                getattr(callback, method)(*arguments)


class RiskEvalCallback:
    """Evaluates an agent's policy exactly while it trains, and keeps the one with the least risk.

    It serves our agents and Stable-Baselines3's alike. A policy whose average risk depends on the start is scored by
    its worst start.

    Args:
        mdp: The true model.
        risk: The measure to score by.
        eval_freq: The number of calls, that is of environment steps, between scores.
        best_model_save_path: A folder for `best_model.zip`.
        gamma: As in `evaluate`. By default it is the agent's own criterion. A Stable-Baselines3 model always has a
            discount, so that counts only for an episodic model.

    Attributes:
        evaluations: A list of (timesteps, risk). A risk that has no bound is infinite.
    """

    def __init__(
        self,
        mdp: MDP,
        risk: RiskMeasure,
        *,
        eval_freq: int = 10_000,
        best_model_save_path: FilePath | None = None,
        gamma: Gamma = None,
    ) -> None:
        self.mdp, self.risk = require_mdp(mdp), require_measure(risk)
        self.eval_freq = integer("eval_freq", eval_freq)
        self.best_model_save_path = best_model_save_path
        self._gamma = checked_gamma(gamma)
        self.evaluations: list[tuple[int, float]] = []
        self.n_calls = 0
        self.model: Any = None

    @property
    def best_average_risk(self) -> float:
        """The least average risk so far. Where the scores are by episode, it raises `ValueError`."""
        if discount_in(self._gamma) is not None:
            raise ValueError(NO_AVERAGE_RISK.replace("episode_risk, not ", "best_episode_risk, not best_"))
        return self._best

    @property
    def best_episode_risk(self) -> float:
        """The least risk of an episode so far. Where the scores are per step, it raises `ValueError`."""
        if self._gamma == AVERAGE:
            raise ValueError(NO_EPISODE_RISK.replace("average_risk", "best_average_risk"))
        return self._best

    @property
    def _best(self) -> float:
        return min((risk for _, risk in self.evaluations), default=math.inf)

    def init_callback(self, model: Any) -> None:
        """Take the `model` to score; `learn` calls this."""
        self.model = model

    def on_step(self) -> bool:
        """Score the model if that is due. Returns True, so that learning goes on."""
        self.n_calls += 1
        if self.n_calls % self.eval_freq == 0:
            self._score()
        return True

    def __call__(self, run_locals: dict[str, Any], run_globals: dict[str, Any]) -> bool:
        # Stable-Baselines3 takes a lone callback that is not of its own class for a function.
        self.model = run_locals["self"]
        return self.on_step()

    def _ignore(self, *arguments: Any, **keywords: Any) -> None:
        """A hook of Stable-Baselines3's protocol that this callback does not need."""

    on_training_start = on_rollout_start = update_locals = on_rollout_end = on_training_end = _ignore

    def _agents_gamma(self) -> Gamma:
        if hasattr(self.model, "_criterion"):
            return checked_gamma(self.model._criterion)
        return getattr(self.model, "gamma", None) if is_episodic(self.mdp) else None

    def _score(self) -> None:
        mdp, gamma = model_and_discount(self.mdp, self._gamma or self._agents_gamma())
        self._gamma = gamma or AVERAGE  # for good, so that all scores can be compared
        if gamma is None:
            risk = worst_start_risk(mdp, self.risk, self.model)
        else:
            bounded = bounded_risk(mdp, self.risk, self.model, gamma)
            risk = math.inf if bounded is None else bounded
        is_best = risk < self._best
        self.evaluations.append((self.model.num_timesteps, risk))
        if (logger := self.model.logger) is not None:
            logger.record(f"eval/{figure_name(gamma)}", risk)
        if is_best and self.best_model_save_path is not None:
            self.model.save(Path(self.best_model_save_path) / "best_model.zip")
