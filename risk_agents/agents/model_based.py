"""Count, then plan."""

from typing import Any

import numpy as np

from risk_agents._compile import uninterrupted
from risk_agents._types import Floats, Label
from risk_agents.agents.base import Agent, Jobs
from risk_agents.logs.caveats import caveats_of
from risk_agents.logs.counts import RunningTally, Tally
from risk_agents.logs.estimated_model import ThinDataError
from risk_agents.logs.intervals import Evaluation, interval, score_policy
from risk_agents.logs.log import TransitionLog
from risk_agents.logs.store import RecordStore
from risk_agents.mdp.model import MDP
from risk_agents.planning.greedy_policy import GreedyPolicy
from risk_agents.planning.solution import Solution
from risk_agents.planning.solving import solve_from_any_start, start_caveat
from risk_agents.risk.base import RiskMeasure
from risk_agents.sampling.explorer import Explorer
from risk_agents.sampling.rollouts import CompiledRollout, Rollout
from risk_agents.storage.archive import Saved
from risk_agents.storage.parts import put_explorer, put_records, restore_explorer, restore_records
from risk_agents.training.doubts import Doubts, thin_exploration, tied_policies
from risk_agents.training.loop import TrainingJob, default_budget
from risk_agents.training.sources import SourceKind


class ModelBasedAgent(Agent):
    """Counts what followed each pair, in a log or an environment, and solves that model under any measure.

    Args:
        risk: Any measure.
        env: The environment that `learn` uses when it is given none.
        seed: The same seed and calls give the same result.
        default_action: What `predict` answers in a state that the agent has no advice for.
        exploration: "uniform" (the default), an `EpsilonGreedy`, a constant epsilon, a behaviour policy, or
            "directed", which heads for the least tried pairs and then exploits.
        mask_from_info: Whether to read action masks from `info["action_mask"]`, in place of `env.action_masks()`.
        min_count: The records that a logged pair needs to be used: by default 5, or fewer if that leaves no model.
        cost_model: "realized" takes the risk over the costs as recorded; "expected" averages each pair's first.

    Attributes:
        caveats: What the latest answer leaves out or rests on.

    Raises:
        ValueError: A setting is out of range.
    """

    _name = "model-based"

    def __init__(
        self,
        risk: RiskMeasure,
        *,
        env: Any = None,
        seed: int | None = None,
        min_count: int | None = None,
        cost_model: str = "realized",
        default_action: Label = None,
        exploration: Any = None,
        mask_from_info: bool = False,
    ) -> None:
        super().__init__(risk, env=env, seed=seed, default_action=default_action)
        self._explorer, self._records = Explorer(exploration, mask_from_info), RecordStore(min_count, cost_model)
        self._new_steps: RunningTally | None = None  # those that the tally does not hold yet
        self._plan: Evaluation | None = None
        self.caveats: list[str] = []

    @property
    def mdp(self) -> MDP:
        """The estimated model: the known states and the pairs that are used."""
        return self._optimum().estimate.model()

    def evaluate(self, policy: Any = "logged") -> Solution:
        """A policy's average risk on the same records.

        Args:
            policy: As in `risk_agents.evaluate`, with arrays by `states` and `actions`; or "logged" for the behaviour
                that the records show.

        Returns:
            A `Solution` over the states in which the records can follow the policy.

        Raises:
            ValueError: The policy keeps needing an action that was never recorded.
        """
        return self._scored(policy).solution

    def confidence_interval(
        self, level: float = 0.95, *, policy: Any = None, n_resamples: int = 200
    ) -> tuple[float, float]:
        """An interval for the average risk. It covers sampling noise, not what was never recorded.

        Args:
            level: The confidence, in (0, 1).
            policy: As in `evaluate`; by default the optimum.
            n_resamples: How often the records are reweighted and solved again.

        Returns:
            (low, high).

        Raises:
            ValueError: The policy keeps needing an action that was never recorded.
        """
        scored = self._optimum() if policy is None else self._scored(policy)
        return interval(self.risk, scored, None, level, n_resamples, self.seed or 0)

    def improvement_interval(
        self, policy: Any = "logged", level: float = 0.95, *, n_resamples: int = 200
    ) -> tuple[float, float]:
        """An interval for how much more risk a policy carries than the optimum.

        Args:
            policy: As in `evaluate`.
            level: The confidence, in (0, 1).
            n_resamples: How often the records are reweighted and solved again.

        Returns:
            (low, high). If both are above 0, the records favour a change.

        Raises:
            ValueError: The policy keeps needing an action that was never recorded.
        """
        return interval(self.risk, self._scored(policy), self._optimum(), level, n_resamples, self.seed or 0)

    def _jobs(self) -> Jobs:
        return {SourceKind.TRAJECTORY: self._trajectory_job, SourceKind.LOG: self._log_job}

    def _trajectory_job(self, env: Any, total: int | None) -> TrainingJob:
        rollout, history = self._explorer.rollout(env, self._rng, self._domain.allowed), self._progress.history
        planned_at = -1

        def advance(n: int) -> bool:
            nonlocal planned_at
            if self._explorer.is_greedy and planned_at < len(history):
                rollout.q, planned_at = self._q_over(rollout), len(history)
            batch = rollout.gather(n)
            with uninterrupted():
                self._new_steps, self._plan = self._new_steps or RunningTally(), None
                self._new_steps.add(batch)
                self._progress.add(batch.size)
            return True

        def finish() -> None:
            self._costs.episodic |= rollout.episodic
            tally, (caveats, others) = self._optimum().estimate.tally, self._caveats()
            allowed = rollout.allowed[rollout.observations.find_all(tally.states)]
            reached = np.ones(len(tally.states), bool)
            # In an environment the caveats have one cause, and so share one warning.
            thin = thin_exploration(tally.states, tally.pair_counts, allowed, reached, rollout.observations.size)
            self.caveats = [*self._doubts.report(thin | others), *caveats.values()]

        budget = total or default_budget(int(rollout.allowed.sum()), isinstance(rollout, CompiledRollout)) // 2
        return TrainingJob(budget, advance, rollout.most_at_once, finish, rollout, n_checkpoints=20)

    def _log_job(self, log: TransitionLog | Tally, total: int | None) -> TrainingJob:
        counted = log._tally(total) if isinstance(log, TransitionLog) else log
        self._tally()
        self._plan = self._solved(self._records.with_log(counted))
        self._records.keep(counted, self._plan.estimate.tally)
        self._costs.episodic |= counted.episodic

        def advance(n: int) -> bool:
            self._progress.add(counted.total)
            return False

        def finish() -> None:
            caveats, others = self._caveats()
            self.caveats = Doubts().report(caveats | others)  # another log's caveats are news

        return TrainingJob(counted.total, advance, counted.total, finish)

    def _caveats(self) -> tuple[dict[str, str], dict[str, str]]:
        """What the plan leaves out or rests on, and the doubts that are not about thin data."""
        plan = self._optimum()
        self._costs.add(plan.estimate.mdp._outcomes.costs())
        doubts = tied_policies(self._costs, len(self.actions))
        if message := start_caveat(plan.solution):
            doubts["start"] = f"{message} In records this often means a state that was never seen to be left."
        return caveats_of(plan.estimate, plan.solution.policy), doubts

    def _tally(self) -> Tally | None:
        if self._new_steps is not None and self._domain.spaces:
            with uninterrupted():
                if self._new_steps.holds_records:
                    self._records.tally = self._new_steps.tally_in(self._domain.spaces).plus(self._records.tally)
                self._new_steps = None
        return self._records.tally

    def _solved(self, tally: Tally) -> Evaluation:
        model = self._records.estimate(tally)
        return Evaluation(model, solve_from_any_start(model.model(), self.risk, quiet=True))

    def _optimum(self) -> Evaluation:
        if self._plan is None:
            if (tally := self._tally()) is None:
                raise self._not_learned()
            self._plan = self._solved(tally)
        return self._plan

    def _compute_policy(self) -> GreedyPolicy | None:
        if (tally := self._tally()) is None:
            return None
        try:
            plan = self._optimum()
        except ThinDataError:
            return _cheapest_step(tally)  # lets a callback evaluate early in training
        return GreedyPolicy(plan.estimate.mdp.states, tally.actions, plan.solution.q_values, plan.solution.average_risk)

    def _q_over(self, rollout: Rollout) -> Floats:
        """What greedy exploration follows. Pairs that the plan does not cover come first."""
        q = np.full(rollout.allowed.shape, -np.inf)
        if self._tally() is not None:
            cells = np.ix_(rollout.observations.find_all(self.states), rollout.actions.find_all(self.actions))
            q[cells] = np.where(np.isinf(self.q_values), -np.inf, self.q_values)
        return q

    def _scored(self, policy: Any) -> Evaluation:
        return score_policy(self._optimum().estimate, self.risk, policy)

    def _epsilon(self) -> float:
        return self._explorer.epsilon()

    def _settings(self) -> dict[str, Any]:
        return self._explorer.settings() | self._records.settings()

    def _store(self, saved: Saved) -> None:
        self._tally()
        put_records(saved, self._records)
        put_explorer(saved, self._explorer)
        saved.fields["caveats"] = self.caveats

    def _restore(self, saved: Saved) -> None:
        restore_records(saved, self._records)
        restore_explorer(saved, self._explorer, self._domain.spaces)
        self.caveats = saved.fields["caveats"]


def _cheapest_step(tally: Tally) -> GreedyPolicy:
    totals = np.zeros(tally.pair_counts.shape)
    np.add.at(totals, (tally.records.state, tally.records.action), tally.records.cost * tally.counts)
    seen = np.flatnonzero(tally.pair_counts.any(axis=1))
    counts = tally.pair_counts[seen]
    means = np.where(counts > 0, totals[seen] / np.maximum(counts, 1), np.inf)
    return GreedyPolicy(tally.states.take(seen), tally.actions, means, None)
