"""`RiskEvalCallback`, which keeps the checkpoint with the least risk."""

import math
from pathlib import Path
from typing import Any

import gymnasium as gym

from risk_agents._checks import integer, optional_integer, warn
from risk_agents._types import FilePath, Gamma
from risk_agents.interop.protocols import Environment
from risk_agents.interop.wrappers import is_vectorised, layers_of, sub_environments, time_limit
from risk_agents.mdp.model import MDP, is_episodic, never_ends
from risk_agents.planning.criterion import AVERAGE, checked_gamma, discount_in, model_and_discount
from risk_agents.planning.episodes import bounded_risk
from risk_agents.planning.policies import PolicyLike
from risk_agents.planning.solution import NO_AVERAGE_RISK, NO_EPISODE_RISK
from risk_agents.planning.solving import worst_start_risk
from risk_agents.risk.base import RiskMeasure, require_measure
from risk_agents.sampling.policy_costs import EndlessError, policy_costs
from risk_agents.training.pipeline import estimate_name


class RiskEvalCallback:
    """Evaluates an agent's policy while it trains, and keeps the one with the least risk.

    It serves our agents and Stable-Baselines3's alike. On a model, the score is the exact nested risk, and that of the
    worst start where the average depends on it. In an environment, it is the risk of the totals that the policy plays.

    Args:
        mdp: The true model, or an environment other than the one that the agent learns in.
        risk: The measure to score by.
        eval_freq: The number of calls, that is of environment steps, between scores.
        best_model_save_path: A folder for `best_model.zip`. Under `TotalRisk`, it also gets `best_policy.zip`.
        gamma: As in `evaluate`. By default it is the agent's own criterion. A Stable-Baselines3 model always has a
            discount, so that counts only for an episodic model.
        n_eval_episodes: In an environment, the episodes or periods for each score. They are the same ones each time.
        period: In an environment, the steps of a total. By default it is that of `TotalRisk`, or else an episode.

    Attributes:
        evaluations: A list of (timesteps, risk). A risk that has no bound is infinite.
    """

    def __init__(
        self,
        mdp: MDP | Environment | str,
        risk: RiskMeasure,
        *,
        eval_freq: int = 10_000,
        best_model_save_path: FilePath | None = None,
        gamma: Gamma = None,
        n_eval_episodes: int = 200,
        period: int | None = None,
    ) -> None:
        self.mdp: Any = gym.make(mdp) if isinstance(mdp, str) else mdp
        if isinstance(mdp, MDP):
            if period is not None:
                raise ValueError("A period is for the totals in an environment; pass one in place of the model.")
        elif not (isinstance(self.mdp, gym.Env) or is_vectorised(self.mdp)):
            raise TypeError(f"Expected an MDP or an environment, got {type(mdp).__name__}.")
        elif gamma is not None:
            raise ValueError("gamma is for a model. In an environment, totals have no discount; leave it out.")
        elif _total_risk_in(self.mdp):
            raise ValueError("Pass the plain environment, without TotalRisk. The callback finds the agent's own.")
        self.risk, self.period = require_measure(risk), optional_integer("period", period)
        self.n_eval_episodes = integer("n_eval_episodes", n_eval_episodes)
        self.eval_freq = integer("eval_freq", eval_freq)
        self.best_model_save_path = best_model_save_path
        # Played totals have no discount. On a model, None stands until the first score settles the criterion.
        self._gamma = checked_gamma(gamma) if isinstance(mdp, MDP) else 1.0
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
        """The least risk so far of an episode or a played total. For scores per step, it raises `ValueError`."""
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

    def _ignore(self, *arguments: object, **keywords: object) -> None:
        """A hook of Stable-Baselines3's protocol that this callback does not need."""

    on_training_start = on_rollout_start = update_locals = on_rollout_end = on_training_end = _ignore

    def _agents_gamma(self) -> Gamma:
        if hasattr(self.model, "_criterion"):
            return checked_gamma(self.model._criterion)
        return getattr(self.model, "gamma", None) if is_episodic(self.mdp) else None

    def _score(self) -> None:
        to_save = {"best_model.zip": self.model}
        if isinstance(self.mdp, MDP):
            risk = self._exact_risk()
            name = estimate_name(discount_in(self._gamma))
        else:
            risk, policy = self._played_risk()
            name = "total_risk"
            if policy is not self.model:
                to_save["best_policy.zip"] = policy
        is_best = risk < self._best
        self.evaluations.append((self.model.num_timesteps, risk))
        if self.model.logger is not None:
            self.model.logger.record(f"eval/{name}", risk)
        if is_best and self.best_model_save_path is not None:
            for file_name, each in to_save.items():
                each.save(Path(self.best_model_save_path) / file_name)

    def _exact_risk(self) -> float:
        mdp, gamma = model_and_discount(self.mdp, self._gamma or self._agents_gamma())
        self._gamma = gamma or AVERAGE  # it stays fixed, so that all scores can be compared
        if gamma is None:
            return worst_start_risk(mdp, self.risk, self.model)
        bounded = bounded_risk(mdp, self.risk, self.model, gamma)
        return math.inf if bounded is None else bounded

    def _played_risk(self) -> tuple[float, PolicyLike]:
        """Return the risk of the played totals, and the policy that played them."""
        policy, n, training = self.model, self.n_eval_episodes, self.model.get_env()
        if training is not None and _unwrapped_ids(training) & _unwrapped_ids(self.mdp):
            raise ValueError(
                "Playing would disturb the episodes that the agent learns from; pass a second environment."
            )
        try:
            if training is not None and (wrapper := _total_risk_in(training)):
                if not wrapper.scale:  # it has seen too few totals for a policy
                    return math.inf, policy
                policy = wrapper._policy_in(self.mdp, self.model, n, seed=1)  # on other episodes than the score's
            period = self.period or getattr(policy, "period", None)
            if not period and never_ends(self.mdp) and not time_limit(self.mdp):
                raise ValueError("The task has no ends and no time limit. Give RiskEvalCallback a period, such as 100.")
            (costs,) = policy_costs(self.mdp, {type(self.model).__name__: policy}, n, period, seed=0).values()
        except EndlessError as error:
            warn(f"A checkpoint has an infinite score. {error}")
            return math.inf, policy
        return float(self.risk(costs.totals)), policy


def _total_risk_in(env: Any) -> Any:
    """Return the `TotalRisk` among the wrappers, or None. It stands in a later layer, so its method identifies it."""
    return next((each for each in layers_of(env) if hasattr(type(each), "_policy_in")), None)


def _unwrapped_ids(env: Environment) -> set[int]:
    return {id(each.unwrapped) for each in (env, *sub_environments(env))}
