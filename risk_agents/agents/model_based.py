"""Certainty-equivalent control: count the transitions, then plan on the empirical model."""

import math
from functools import partial
from typing import Any

import numpy as np

from risk_agents._checks import number
from risk_agents._compile import uninterrupted
from risk_agents._types import FilePath, Floats, Gamma, Ints, Label
from risk_agents.agents.base import Agent, Jobs
from risk_agents.interop.protocols import Environment
from risk_agents.logs.assumptions import violated_assumptions
from risk_agents.logs.caveats import caveats_of
from risk_agents.logs.counts import RunningCounts, TransitionCounts
from risk_agents.logs.cross_validation import gain_interval, risk_interval
from risk_agents.logs.empirical_model import ThinDataError, without_lucky_loops
from risk_agents.logs.evaluation import evaluate_on_log
from risk_agents.logs.log import TransitionLog
from risk_agents.logs.offline_plan import OfflinePlan
from risk_agents.logs.store import CountStore
from risk_agents.mdp.model import MDP
from risk_agents.planning.episodes import NONE_ENDED, UnboundedError, harsh_measure_warning
from risk_agents.planning.greedy_policy import GreedyPolicy
from risk_agents.planning.policies import PolicyLike
from risk_agents.planning.solution import EpisodeSolution, Solution
from risk_agents.planning.solving import start_caveat
from risk_agents.risk.base import RiskMeasure
from risk_agents.sampling.exploration import Exploration
from risk_agents.sampling.explorer import Explorer
from risk_agents.sampling.rollouts import CompiledRollout, Rollout
from risk_agents.storage.archive import Saved
from risk_agents.storage.parts import put_counts, put_explorer, restore_counts, restore_explorer
from risk_agents.training.diagnostics import Diagnostics, thin_exploration
from risk_agents.training.loop import TrainingJob, default_budget
from risk_agents.training.restarts import with_restarts, with_start
from risk_agents.training.sources import SourceKind


class ModelBasedAgent(Agent):
    """Plans on the empirical (certainty-equivalent) model of a log or an environment, under any measure.

    For offline RL it adds a count-based pessimism penalty, and evaluates its policy off-policy: by five-fold
    cross-validation, stratified by state and action, with bootstrap intervals.

    Args:
        risk: Any measure.
        env: The environment that `learn` uses when it is given none.
        seed: The same seed and calls give the same result.
        min_count: The records that a logged pair needs to be used: by default 5, or fewer if that leaves no model.
        cost_model: "realized" takes the risk over the costs as recorded; "expected" averages each pair's first.
        pessimism: The penalty on an action with fewer records than its state's usual one, in standard errors. 0 gives
            the empirical model's optimum. "auto" is picked by cross-validation for a log, and is 0 in an environment.
        default_action: What `predict` answers in a state that the agent has no advice for.
        exploration: "uniform" (the default), an `EpsilonGreedy`, a constant epsilon, a behaviour policy, or
            "directed", which like R-max heads for the least tried pairs and then exploits.
        mask_from_info: Whether to read action masks from `info["action_mask"]`, in place of `env.action_masks()`.
        gamma: A discount in (0, 1] for the risk of an episode, or "average" for the average risk per step. By default
            it is 0.99 if the task terminates and has no `RestartCost`, and else "average".
        verbose: From 1, `learn` prints its progress.
        tensorboard_log: A folder for TensorBoard, as in Stable-Baselines3.

    Attributes:
        caveats: The warnings that hold after the latest `learn`: what the answer leaves out or rests on.
    """

    _name = "model-based"

    def __init__(
        self,
        risk: RiskMeasure,
        *,
        env: Environment | None = None,
        seed: int | None = None,
        min_count: int | None = None,
        cost_model: str = "realized",
        pessimism: float | str = "auto",
        default_action: Label = None,
        exploration: Exploration | None = None,
        mask_from_info: bool = False,
        gamma: Gamma = None,
        verbose: int = 0,
        tensorboard_log: FilePath | None = None,
    ) -> None:
        super().__init__(
            risk,
            env=env,
            seed=seed,
            default_action=default_action,
            gamma=gamma,
            verbose=verbose,
            tensorboard_log=tensorboard_log,
        )
        self._explorer = Explorer(exploration, mask_from_info)
        self._count_store = CountStore(min_count, cost_model)
        self._new_steps: RunningCounts | None = None  # those that the store does not hold yet
        self._pessimism = _checked_pessimism(pessimism)
        self._plan: OfflinePlan | None = None
        self.caveats: list[str] = []
        self._markov_warnings: dict[str, str] = {}  # the signs that its logs are no Markov decision process

    @property
    def mdp(self) -> MDP:
        """The empirical model. With `gamma`, it also has the state "(end)".

        A state with too few records for advice has one action, under the name of its usual one, which does as logged.
        """
        return self._offline_plan().empirical.users_model()

    @property
    def held_out_risk(self) -> float:
        """The policy's cross-validated risk, per episode with `gamma`. The in-sample estimate is optimistic."""
        return self._offline_plan().held_out.estimate

    def evaluate(self, policy: PolicyLike = "logged") -> Solution | EpisodeSolution:
        """Off-policy evaluation: a policy's risk on the empirical model.

        Args:
            policy: As in `risk_agents.evaluate`, with arrays by `states` and `actions`; or "logged" for the behaviour
                policy that the records show.

        Returns:
            A `Solution` over the states in which the records can follow the policy; with `gamma`, an `EpisodeSolution`.

        Raises:
            ValueError: The policy keeps needing an action that was never recorded.
        """
        return evaluate_on_log(self._offline_plan().empirical, self.risk, policy)[0]

    def confidence_interval(
        self, level: float = 0.95, *, policy: PolicyLike | None = None, n_resamples: int = 200
    ) -> tuple[float, float]:
        """A bootstrap confidence interval for `held_out_risk`, or for the risk of another policy.

        Args:
            level: The confidence, in (0, 1).
            policy: As in `evaluate`; by default the agent's own.
            n_resamples: The number of Bayesian bootstrap resamples; at least 20.

        Returns:
            (low, high). Where the measure allows no sound interval, as `VaR`, they are infinite, with a warning.
            So they are where `learn` has warned that the log is no Markov decision process with equal steps.

        Raises:
            ValueError: The policy keeps needing an action that was never recorded.
        """
        plan = self._offline_plan()
        held_out = plan.held_out if policy is None else plan.cross_validate(policy)
        return self._if_markov(risk_interval(held_out, level, n_resamples))

    def improvement_interval(
        self, policy: PolicyLike = "logged", level: float = 0.95, *, n_resamples: int = 200
    ) -> tuple[float, float]:
        """A paired bootstrap interval for how much more risk a policy carries than `held_out_risk`.

        Args:
            policy: The baseline, in any form that `evaluate` takes; by default the behaviour policy.
            level: The confidence, in (0, 1).
            n_resamples: The number of Bayesian bootstrap resamples; at least 20.

        Returns:
            (low, high). If both are above 0, the records favour a change. Infinite as in `confidence_interval`.

        Raises:
            ValueError: The policy keeps needing an action that was never recorded.
        """
        plan = self._offline_plan()
        return self._if_markov(gain_interval(plan.held_out, plan.cross_validate(policy), level, n_resamples))

    def _if_markov(self, interval: tuple[float, float]) -> tuple[float, float]:
        """The interval; or an infinite one, if the logs do not look like a Markov decision process."""
        return (-math.inf, math.inf) if self._markov_warnings else interval

    def _jobs(self) -> Jobs:
        return {SourceKind.TRAJECTORY: self._trajectory_job, SourceKind.LOG: self._log_job}

    def _trajectory_job(self, env: Environment, total: int | None) -> TrainingJob:
        rollout = self._explorer.rollout(env, self._rng, self._domain.allowed)
        history, planned_at = self._progress.history, -1  # greedy exploration plans again at each entry of the history

        def budget() -> int:
            is_compiled = isinstance(rollout, CompiledRollout)
            return total or default_budget(int(rollout.allowed.sum()), is_compiled, self.gamma) // 2

        def advance(n: int) -> bool:
            nonlocal planned_at
            if self._explorer.is_greedy and planned_at != len(history):
                rollout.q, planned_at = self._exploration_q(rollout), len(history)
            batch = rollout.gather(n)
            with uninterrupted():
                if self._criterion is None and batch.terminated.any():
                    self._switch_to_episodes()
                    job.total = budget()
                self._plan = None
                self._new_steps = self._new_steps or RunningCounts()
                self._new_steps.add(batch)
                self._progress.add(batch.size)
            return True

        step = with_restarts(advance, rollout, budget(), partial(self._visits, rollout))
        finish = partial(self._diagnose_trajectory, rollout)
        job = TrainingJob(budget(), step, rollout.most_at_once, finish, rollout, n_checkpoints=20)
        return job

    def _visits(self, rollout: Rollout) -> Ints:
        """The number of steps taken from each of the environment's states."""
        counts = self._learned_counts()
        by_state = np.zeros(rollout.observations.size, np.int64)
        by_state[rollout.observations.find_all(counts.states)] = counts.by_pair.sum(axis=1)
        return by_state

    def _diagnose_trajectory(self, rollout: Rollout) -> None:
        counts = self._learned_counts()
        if self.gamma == 1 and not counts.records.terminated.any():
            raise ValueError(NONE_ENDED)
        of_thin_data, others = self._plan_warnings()
        allowed = rollout.allowed[rollout.observations.find_all(counts.states)]
        reached = np.ones(len(counts.states), bool)
        n_states, is_directed = rollout.observations.size, self._explorer.counts is not None
        # In an environment, thin data have one cause, too little exploration. So that warning stands for them all.
        thin = thin_exploration(counts.states, counts.by_pair, allowed, reached, n_states, is_directed)
        thin = with_start(thin, rollout, self._visits(rollout))
        self.caveats = [*self._diagnostics.report(thin | others), *of_thin_data.values()]

    def _log_job(self, log: TransitionLog | TransitionCounts, total: int | None) -> TrainingJob:
        counted = log._count(total) if isinstance(log, TransitionLog) else log
        self._all_counts()
        counts = self._count_store.with_log(counted, self.gamma)
        self._plan = self._plan_for(counts, from_log=True)
        self._count_store.keep(counted, counts)

        def advance(n: int) -> bool:
            self._progress.add(counted.total)
            return False

        def finish() -> None:
            of_thin_data, others = self._plan_warnings()
            # The warning about ends depends on the policy, so it is found anew. Those about earlier logs' rows remain.
            self._markov_warnings.pop("ends", None)
            self._markov_warnings |= violated_assumptions(counts, counted.sample, self._greedy)
            # A fresh `Diagnostics`, so that each log gets its warnings, even if an earlier log had the same.
            self.caveats = Diagnostics().report(self._markov_warnings | of_thin_data | others)

        return TrainingJob(counted.total, advance, counted.total, finish)

    def _plan_warnings(self) -> tuple[dict[str, str], dict[str, str]]:
        """The warnings about the plan, by key: those about thin data, and the others."""
        plan = self._offline_plan()
        of_thin_data = caveats_of(plan.empirical, plan.policy)
        others = {}
        if isinstance(plan.solution, Solution) and (message := start_caveat(plan.solution)):
            others = {"start": f"{message} In records this often means a state that was never seen to be left."}
        elif self.gamma is not None:
            others = harsh_measure_warning(plan.empirical.users_model(), self.risk, self.gamma, plan.optimal_policy)
        return of_thin_data, others

    def _switch_to_episodes(self) -> None:
        super()._switch_to_episodes()
        self._plan = None

    def _all_counts(self) -> TransitionCounts | None:
        """Move the new steps into the store, and return all its counts; None if there are none."""
        if self._new_steps is not None and self._domain.spaces:
            with uninterrupted():
                if self._new_steps.holds_records:
                    new = self._new_steps.result_in(self._domain.spaces)
                    self._count_store.counts = new.plus(self._count_store.counts)
                self._new_steps = None
        return self._count_store.counts

    def _learned_counts(self) -> TransitionCounts:
        if (counts := self._all_counts()) is None:
            raise self._not_learned()
        return counts

    def _plan_for(self, counts: TransitionCounts, from_log: bool) -> OfflinePlan:
        """Plan on the counts. With pessimism on a log, plan again without the loops that look good only by luck."""
        automatic = None if from_log else 0.0  # None leaves it to cross-validation
        strength = automatic if isinstance(self._pessimism, str) else self._pessimism
        plan = OfflinePlan(self._count_store.model_of(counts, self.gamma), self.risk, strength, self.seed or 0)
        if from_log and strength != 0:
            while pruned := without_lucky_loops(plan.empirical, plan.optimal_policy):
                plan = OfflinePlan(pruned, self.risk, strength, self.seed or 0)
        return plan

    def _offline_plan(self) -> OfflinePlan:
        if self._plan is None:
            self._plan = self._plan_for(self._learned_counts(), self._domain.from_log)
        return self._plan

    def _compute_policy(self) -> GreedyPolicy | None:
        if (counts := self._all_counts()) is None:
            return None
        try:
            plan = self._offline_plan()
        except ThinDataError:
            return _myopic_policy(counts)  # lets a callback evaluate early in training
        advised = np.flatnonzero(plan.empirical.advised[plan.empirical.known])
        try:
            estimate = plan.estimate
        except UnboundedError:  # early in training, too; `learn` raises it at the end
            estimate = None
        return GreedyPolicy(plan.empirical.mdp.states.take(advised), counts.actions, plan.q_values[advised], estimate)

    def _exploration_q(self, rollout: Rollout) -> Floats:
        """The Q-table that greedy exploration follows. It prefers the pairs that the plan does not cover."""
        q = np.full(rollout.allowed.shape, -np.inf)
        if self._all_counts() is not None:
            cells = np.ix_(rollout.observations.find_all(self.states), rollout.actions.find_all(self.actions))
            q[cells] = np.where(np.isinf(self.q_values), -np.inf, self.q_values)
        return q

    def _epsilon(self) -> float:
        return self._explorer.epsilon()

    def _settings(self) -> dict[str, Any]:
        return self._explorer.settings() | self._count_store.settings() | {"pessimism": self._pessimism}

    def _store(self, saved: Saved) -> None:
        self._all_counts()
        put_counts(saved, self._count_store)
        put_explorer(saved, self._explorer)
        saved.fields.update(caveats=self.caveats, doubts=self._markov_warnings)

    def _restore(self, saved: Saved) -> None:
        restore_counts(saved, self._count_store)
        restore_explorer(saved, self._explorer, self._domain.spaces)
        self.caveats, self._markov_warnings = saved.fields["caveats"], saved.fields.get("doubts", {})


def _checked_pessimism(pessimism: float | str) -> float | str:
    if isinstance(pessimism, str) and pessimism != "auto":
        raise ValueError(f"pessimism must be 'auto' or a number of at least 0, got {pessimism!r}.")
    return pessimism if isinstance(pessimism, str) else number("pessimism", pessimism, 0, 1e100)


def _myopic_policy(counts: TransitionCounts) -> GreedyPolicy:
    """The policy that takes the least mean cost of one step, for counts that are too thin to plan on."""
    totals = np.zeros(counts.by_pair.shape)
    np.add.at(totals, (counts.records.state, counts.records.action), counts.records.cost * counts.by_record)
    seen = np.flatnonzero(counts.by_pair.any(axis=1))
    visits = counts.by_pair[seen]
    means = np.where(visits > 0, totals[seen] / np.maximum(visits, 1), np.inf)
    return GreedyPolicy(counts.states.take(seen), counts.actions, means, None)
