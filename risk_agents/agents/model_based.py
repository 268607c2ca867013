"""Count, then plan."""

from typing import Any

import numpy as np

from risk_agents._checks import number
from risk_agents._compile import uninterrupted
from risk_agents._types import Floats, Label
from risk_agents.agents.base import Agent, Jobs
from risk_agents.logs.advice import Advice
from risk_agents.logs.caveats import caveats_of
from risk_agents.logs.counts import RunningCounts, TransitionCounts
from risk_agents.logs.estimated_model import ThinDataError
from risk_agents.logs.intervals import gain_interval, risk_interval
from risk_agents.logs.log import TransitionLog
from risk_agents.logs.scoring import score_policy
from risk_agents.logs.store import RecordStore
from risk_agents.mdp.model import MDP, outcomes_of
from risk_agents.planning.greedy_policy import GreedyPolicy
from risk_agents.planning.solution import Solution
from risk_agents.planning.solving import start_caveat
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
        pessimism: How much an action with fewer records than its state's usual one must promise, in standard errors.
            0 gives the plain optimum. "auto" lets held-out records pick it for a log, and is 0 in an environment.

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
        pessimism: float | str = "auto",
        default_action: Label = None,
        exploration: Any = None,
        mask_from_info: bool = False,
    ) -> None:
        super().__init__(risk, env=env, seed=seed, default_action=default_action)
        self._explorer, self._records = Explorer(exploration, mask_from_info), RecordStore(min_count, cost_model)
        self._new_steps: RunningCounts | None = None  # those that the tally does not hold yet
        self._pessimism = _checked_pessimism(pessimism)
        self._plan: Advice | None = None
        self.caveats: list[str] = []

    @property
    def mdp(self) -> MDP:
        """The estimated model: the known states and the pairs that are used."""
        return self._advice().estimate.model()

    @property
    def held_out_risk(self) -> float:
        """The average risk to expect of the policy, from records that did not choose it. `average_risk` is hopeful."""
        return self._advice().held_out.average_risk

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
        return score_policy(self._advice().estimate, self.risk, policy)[0]

    def confidence_interval(
        self, level: float = 0.95, *, policy: Any = None, n_resamples: int = 200
    ) -> tuple[float, float]:
        """An interval for `held_out_risk`, or for the risk of another policy.

        Args:
            level: The confidence, in (0, 1).
            policy: As in `evaluate`; by default the agent's own.
            n_resamples: How often the records are reweighted and solved again.

        Returns:
            (low, high). Where the measure allows no sound interval, as `VaR`, they are infinite, with a warning.

        Raises:
            ValueError: The policy keeps needing an action that was never recorded.
        """
        advice = self._advice()
        return risk_interval(advice.held_out if policy is None else advice.judge(policy), level, n_resamples)

    def improvement_interval(
        self, policy: Any = "logged", level: float = 0.95, *, n_resamples: int = 200
    ) -> tuple[float, float]:
        """An interval for how much more risk a policy carries than `held_out_risk`.

        Args:
            policy: As in `evaluate`.
            level: The confidence, in (0, 1).
            n_resamples: How often the records are reweighted and solved again.

        Returns:
            (low, high). If both are above 0, the records favour a change. Infinite as in `confidence_interval`.

        Raises:
            ValueError: The policy keeps needing an action that was never recorded.
        """
        advice = self._advice()
        return gain_interval(advice.held_out, advice.judge(policy), level, n_resamples)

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
                self._new_steps, self._plan = self._new_steps or RunningCounts(), None
                self._new_steps.add(batch)
                self._progress.add(batch.size)
            return True

        def finish() -> None:
            self._costs.episodic |= rollout.episodic
            tally, (caveats, others) = self._advice().estimate.tally, self._caveats()
            allowed = rollout.allowed[rollout.observations.find_all(tally.states)]
            reached = np.ones(len(tally.states), bool)
            n_states, is_directed = rollout.observations.size, self._explorer.counts is not None
            # In an environment the caveats have one cause, and so share one warning.
            thin = thin_exploration(tally.states, tally.pair_counts, allowed, reached, n_states, is_directed)
            self.caveats = [*self._doubts.report(thin | others), *caveats.values()]

        budget = total or default_budget(int(rollout.allowed.sum()), isinstance(rollout, CompiledRollout)) // 2
        return TrainingJob(budget, advance, rollout.most_at_once, finish, rollout, n_checkpoints=20)

    def _log_job(self, log: TransitionLog | TransitionCounts, total: int | None) -> TrainingJob:
        counted = log._tally(total) if isinstance(log, TransitionLog) else log
        self._tally()
        self._plan = self._advised(self._records.with_log(counted), from_log=True)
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
        plan = self._advice()
        self._costs.add(outcomes_of(plan.estimate.mdp).costs())
        doubts = tied_policies(self._costs, len(self.actions))
        if message := start_caveat(plan.solution):
            doubts["start"] = f"{message} In records this often means a state that was never seen to be left."
        return caveats_of(plan.estimate, plan.solution.policy), doubts

    def _tally(self) -> TransitionCounts | None:
        if self._new_steps is not None and self._domain.spaces:
            with uninterrupted():
                if self._new_steps.holds_records:
                    self._records.tally = self._new_steps.tally_in(self._domain.spaces).plus(self._records.tally)
                self._new_steps = None
        return self._records.tally

    def _advised(self, tally: TransitionCounts, from_log: bool) -> Advice:
        by_default = None if from_log else 0.0
        strength = by_default if isinstance(self._pessimism, str) else self._pessimism
        return Advice(self._records.estimate(tally), self.risk, strength, self.seed or 0)

    def _advice(self) -> Advice:
        if self._plan is None:
            if (tally := self._tally()) is None:
                raise self._not_learned()
            self._plan = self._advised(tally, self._domain.from_log)
        return self._plan

    def _compute_policy(self) -> GreedyPolicy | None:
        if (tally := self._tally()) is None:
            return None
        try:
            plan = self._advice()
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

    def _epsilon(self) -> float:
        return self._explorer.epsilon()

    def _settings(self) -> dict[str, Any]:
        return self._explorer.settings() | self._records.settings() | {"pessimism": self._pessimism}

    def _store(self, saved: Saved) -> None:
        self._tally()
        put_records(saved, self._records)
        put_explorer(saved, self._explorer)
        saved.fields["caveats"] = self.caveats

    def _restore(self, saved: Saved) -> None:
        restore_records(saved, self._records)
        restore_explorer(saved, self._explorer, self._domain.spaces)
        self.caveats = saved.fields["caveats"]


def _checked_pessimism(pessimism: float | str) -> float | str:
    if isinstance(pessimism, str) and pessimism != "auto":
        raise ValueError(f"pessimism must be 'auto' or a number of at least 0, got {pessimism!r}.")
    return pessimism if isinstance(pessimism, str) else number("pessimism", pessimism, 0, 1e100)


def _cheapest_step(tally: TransitionCounts) -> GreedyPolicy:
    totals = np.zeros(tally.pair_counts.shape)
    np.add.at(totals, (tally.records.state, tally.records.action), tally.records.cost * tally.counts)
    seen = np.flatnonzero(tally.pair_counts.any(axis=1))
    counts = tally.pair_counts[seen]
    means = np.where(counts > 0, totals[seen] / np.maximum(counts, 1), np.inf)
    return GreedyPolicy(tally.states.take(seen), tally.actions, means, None)
