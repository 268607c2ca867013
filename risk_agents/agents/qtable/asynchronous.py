"""What the learners share that update one pair after each transition, from an environment or a log."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from risk_agents._checks import is_paper, number
from risk_agents._compile import kernel, uninterrupted, with_arguments
from risk_agents._limits import require_table_fits
from risk_agents._types import FilePath, Floats, Gamma, Label
from risk_agents.agents.base import Jobs
from risk_agents.agents.qtable.learner import LabelledTable, QLearner
from risk_agents.agents.qtable.steps import BY_VISITS, KESTEN, StepSize, built_in_steps, long_step
from risk_agents.agents.qtable.table import QTable, UpdateRule, apply_update, count_update, is_drifting, td_target
from risk_agents.interop.protocols import Environment
from risk_agents.interop.restart_cost import has_restart_cost
from risk_agents.labels.bins import binned
from risk_agents.labels.labels import Labels
from risk_agents.labels.values import is_missing, plain
from risk_agents.logs.assumptions import violated_assumptions
from risk_agents.logs.caveats import caveats_of
from risk_agents.logs.log import TransitionLog
from risk_agents.logs.offline_plan import OfflinePlan, optimism_warning
from risk_agents.logs.replay import LogReplay
from risk_agents.logs.store import CountStore
from risk_agents.mdp.episodes import own_states
from risk_agents.mdp.model import outcomes_of, starts_of
from risk_agents.mdp.outcomes import FORBIDDING
from risk_agents.planning.criterion import AVERAGE
from risk_agents.planning.greedy_policy import GreedyPolicy
from risk_agents.planning.sweeps import Reference
from risk_agents.risk.base import RiskMeasure
from risk_agents.sampling.compiled_env import CompiledEnv, known_mask, take_step
from risk_agents.sampling.exploration import Exploration
from risk_agents.sampling.explorer import Explorer
from risk_agents.sampling.rollouts import CompiledRollout, OnStep, Rollout
from risk_agents.sampling.transitions import STARTS, TERMINATED, Transitions, flags_of
from risk_agents.storage.archive import Saved
from risk_agents.storage.parts import put_counts, put_explorer, restore_counts, restore_explorer
from risk_agents.training import diagnostics
from risk_agents.training.episode_model import MOST_KEPT, EpisodeModel, LatestSteps
from risk_agents.training.loop import TrainingJob, default_budget
from risk_agents.training.restarts import with_restarts, with_start
from risk_agents.training.sources import SourceKind


@kernel
def _update_from(table: QTable, f: Reference, gamma: float, rule: UpdateRule, batch: Transitions) -> None:
    """Update the table from each transition of the batch, in order."""
    for i in range(len(batch.cost)):
        target = td_target(table, f, gamma, batch.cost[i], batch.next_state[i])
        apply_update(rule, table, batch.state[i], batch.action[i], target)
        count_update(table, f)


@kernel
def _step_and_update(
    table: QTable, f: Reference, gamma: float, rule: UpdateRule, compiled_env: CompiledEnv, draws: Floats
) -> tuple[int, int, float, int]:
    """Take a step and update the table, for each row of uniform `draws`. Return the last transition."""
    step = (0, 0, 0.0, 0)
    for i in range(len(draws)):
        step = take_step(compiled_env, table.q, draws[i, 0], draws[i, 1])
        apply_update(rule, table, step[0], step[1], td_target(table, f, gamma, step[2], step[3]))
        count_update(table, f)
    return step


class AsyncLearner(QLearner):
    """The base of the asynchronous Q-learners. A subclass gives `_rule`; `AsyncUBSRQLearning` has the arguments."""

    _is_between_episodes = True  # whether the next call of `update` starts an episode
    _unadvised = Labels()  # the states of a log that have too few records for advice

    def __init__(
        self,
        risk: RiskMeasure,
        *,
        exploration: Exploration | None = None,
        mask_from_info: bool = False,
        min_count: int | None = None,
        cost_model: str = "realized",
        env: Environment | None = None,
        seed: int | None = None,
        preset: str | None = None,
        step_size: StepSize | None = None,
        averaging: bool | None = None,
        reference: Label = None,
        default_action: Label = None,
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
        self._configure(preset, step_size, averaging, reference)
        self._rule()  # raises for a measure that the learner cannot take
        self._explorer = Explorer(exploration, mask_from_info)
        self._count_store = CountStore(1 if min_count is None and is_paper(preset) else min_count, cost_model)
        self.bellman_residual: float | None = None
        self.caveats: list[str] = []

    def update(self, state: Label, action: Label, cost: float, next_state: Label, terminated: bool = False) -> None:
        """Learn from one transition. Without an environment, the table grows as new labels come.

        An infinite cost forbids the action in this state. A step that is `terminated` ends an episode, as in an
        environment. Under `gamma="average"` or `RestartCost`, give the fresh start as its `next_state`.

        Raises:
            ValueError: A value is missing or lies outside the agent's spaces, or the action is not allowed.
        """
        forbids = isinstance(cost, float | np.floating) and float(cost) >= FORBIDDING
        cost = float(cost) if forbids else number("cost", cost)
        state, action, next_state = plain(state), plain(action), plain(next_state)
        if any(map(is_missing, (state, action, next_state))):
            raise ValueError(f"A state or action is missing in ({state}, {action}, {cost}, {next_state}).")
        if binning := self._domain.binning:
            state, next_state = binned(state, binning.state), binned(next_state, binning.state)
            action = binned(action, binning.action)
        q = self._table_with(state, action, next_state)
        s, a, y = q.states.index(state), q.actions.index(action), q.states.index(next_state)
        if forbids:
            allowed = q.table.allowed()
            allowed[s, a] = False
            if not allowed[s].any():
                raise ValueError(f"An infinite cost forbids {action!r}, but state {state!r} has no other action yet.")
            q.table.forbid([s], allowed)
            self._progress.add(0)  # no sample, but the policy has changed
            return
        if q.table.q[s, a] == np.inf:
            raise ValueError(f"Action {action!r} is not allowed in state {state!r}.")

        if terminated and self._criterion is None and self.env is not None and has_restart_cost(self.env):
            self._criterion = AVERAGE
        flags = flags_of(self._is_between_episodes, bool(terminated))
        self._is_between_episodes = bool(terminated)
        step = Transitions.of([s], [a], [cost], [y], [flags])
        self._learn_from(q, self._rule(), step, 1)
        self._record_free_loops(q, step)

    def _table_with(self, state: Label, action: Label, next_state: Label) -> LabelledTable:
        """The table for `update`. Without an environment's spaces, it grows to hold these labels."""
        q, spaces = self._q, self._domain.spaces
        if spaces and not self._domain.from_log:
            return q or self._fit_table(spaces.observations.labels, spaces.actions.labels, known_mask(self.env, spaces))
        states, actions = (q.states, q.actions) if q else (Labels(), Labels())
        s, a = states.find(state), actions.find(action)
        if q and min(s, a) >= 0 and next_state in states and q.table.visits[s, a]:
            return q
        states, actions = Labels.merged((*states, state, next_state)), Labels.merged((*actions, action))
        require_table_fits(len(states), len(actions))
        allowed = np.zeros((len(states), len(actions)), bool)
        if q:
            tried = q.table.allowed() & (q.table.visits > 0)
            allowed[np.ix_(states.find_all(q.states), actions.find_all(q.actions))] = tried
        allowed[states.index(state), actions.index(action)] = True
        allowed[~allowed.any(axis=1), 0] = True  # a state not yet acted in is worth the table's starting value
        return self._fit_table(states, actions, allowed)

    @abstractmethod
    def _rule(self) -> UpdateRule:
        """The update for the measure, with the current steps. It raises for a measure that the learner cannot take."""

    def _learn_from(self, q: LabelledTable, rule: UpdateRule, batch: Transitions, samples: int) -> None:
        """Update the table from a batch, and count `samples` for it."""
        with uninterrupted():
            self._record_costs(q.table, batch.cost)
            if self._criterion != AVERAGE and np.count_nonzero(batch.flags):
                np.add.at(q.table.starts, batch.state, batch.starts)
                batch = batch.ending_in(len(q.states))
                if batch.terminated.any():
                    first = batch.terminated.argmax()
                    self._record_termination(q, int(q.table.visits[batch.state[first], batch.action[first]]))
            _update_from(q.table, q.f, self._kernel_gamma, rule, batch)
            self._progress.add(samples)

    def _record_free_loops(self, q: LabelledTable, batch: Transitions) -> None:
        if self.gamma == 1:
            self._loops.add(batch.ending_in(len(q.states)), len(q.states))
            self._deflate(q.table)

    def _learn_from_rollout(self, q: LabelledTable, rule: UpdateRule, rollout: Rollout, batch: Transitions) -> None:
        """Forbid the actions that the rollout has found masked, and learn from the rest of its batch."""
        if rollout.newly_masked:
            q.table.forbid(sorted(set(rollout.newly_masked)), rollout.allowed)
            rollout.newly_masked.clear()
        self._learn_from(q, rule, rollout.allowed_of(batch), batch.size)

    def _step_learner(self, q: LabelledTable, rollout: Rollout) -> OnStep:
        """The function that learns from each single step, for a greedy rollout, whose next action depends on it.

        A step with no new extreme cost, mask or kind of end takes a fast path, which builds no arrays.
        """
        table, costs, progress, end = q.table, self._costs, self._progress, len(q.states)
        row = Transitions.empty(1)
        update: Callable[[], None] | None = None

        def learn(state: int, action: int, cost: float, next_state: int, flags: int) -> None:
            nonlocal update
            ends = flags & TERMINATED and self._criterion != AVERAGE
            is_usual = costs.low <= cost <= costs.high and (self._has_terminated or not ends)
            if update is None or rollout.newly_masked or not is_usual:
                step = Transitions.of([state], [action], [cost], [next_state], [flags])
                self._learn_from_rollout(q, self._rule(), rollout, step)
                update = with_arguments(_update_from, table, q.f, self._kernel_gamma, self._rule(), row)
                return
            if flags & STARTS and self._criterion != AVERAGE:
                table.starts[state] += 1
            row.state[0], row.action[0], row.cost[0] = state, action, cost
            row.next_state[0] = end if ends else next_state
            progress.add(1)
            update()

        return learn

    def _jobs(self) -> Jobs:
        return {SourceKind.TRAJECTORY: self._trajectory_job, SourceKind.LOG: self._log_job}

    def _trajectory_job(self, env: Any, total: int | None) -> TrainingJob:
        if self._count_store.cost_model == "expected":
            raise ValueError("cost_model='expected' needs a log to average over; collect one, or use ModelBasedAgent.")
        rollout, rule = self._explorer.rollout(env, self._rng, self._domain.allowed), self._rule()
        q = self._fit_table(rollout.observations.labels, rollout.actions.labels, rollout.allowed)
        table, n_pairs = q.table, int(rollout.allowed.sum())
        rollout.q = table.q
        table.adapts[0] = self._counting == KESTEN
        is_compiled = isinstance(rollout, CompiledRollout)
        if is_compiled:
            self._record_costs(table, outcomes_of(env.unwrapped.mdp).costs())
            table.starts[:] = env.unwrapped.start_probs
        elif self._explorer.is_greedy:
            rollout.on_step = self._step_learner(q, rollout)
        self.bellman_residual, self.caveats, self._unadvised = None, [], Labels()
        latest = LatestSteps()

        def budget() -> int:
            return total or default_budget(n_pairs, is_compiled, self.gamma)

        def advance(n: int) -> bool:
            nonlocal rule
            if isinstance(rollout, CompiledRollout):
                with uninterrupted():
                    draws = self._rng.random((n, 2))
                    last_step = _step_and_update(table, q.f, self._kernel_gamma, rule, rollout.compiled_env, draws)
                    rollout.note_step(*last_step)
                    self._progress.add(n)
                return True
            batch = rollout.gather(n)
            usable = rollout.allowed_of(batch)
            if rollout.on_step:  # which has learned from the batch already
                self._record_costs(table, usable.cost)
            else:
                self._learn_from_rollout(q, rule, rollout, batch)
            self._record_free_loops(q, usable)
            if self._steps is not rule.steps:  # the first episode has ended
                rule = self._rule()
            job.total = budget()
            latest.add(usable)
            return True

        step = with_restarts(advance, rollout, budget(), lambda: table.visits.sum(axis=1))
        finish = partial(self._diagnose_trajectory, q, rollout, latest)
        job = TrainingJob(budget(), step, rollout.most_at_once, finish, rollout)
        return job

    def _diagnose_trajectory(self, q: LabelledTable, rollout: Rollout, latest: LatestSteps) -> None:
        table, is_directed, seen = q.table, self._explorer.counts is not None, self._greedy.seen
        thin = diagnostics.thin_exploration(q.states, table.visits, table.allowed(), seen, len(q.states), is_directed)
        thin = with_start(thin, rollout, table.visits.sum(axis=1))
        # Directed exploration takes long paths and updates each entry seldom, so the estimate may be far off.
        drift = diagnostics.DRIFTING if is_directed and is_drifting(table) else {}

        def episode_model() -> EpisodeModel:
            return EpisodeModel.of_records(latest.records(), table.starts, len(q.actions))

        # The steps of a short call are too few to check what a long one before it has learned.
        has_enough_steps = latest.size >= min(self._progress.samples / 2, MOST_KEPT)
        found = self._common_diagnostics(episode_model if has_enough_steps else None)
        self.caveats = self._diagnostics.report(thin | drift | found)

    def _log_job(self, log: TransitionLog, total: int | None) -> TrainingJob:
        counted, rule = log._count(), self._rule()
        counts = self._count_store.with_log(counted, self.gamma)
        model = self._count_store.model_of(counts, self.gamma)
        mdp = model.users_model()
        replay = LogReplay(log, model, self.risk, self._rng, in_order=is_paper(self.preset))
        states = own_states(mdp.states)
        q = self._fit_table(states, mdp.actions, mdp.mask[: len(states)])
        q.table.starts[:] = starts_of(mdp)
        if self.gamma is not None and counts.records.terminated.any():
            self._record_termination(q, tries=0)
        self._count_store.keep(counted, counts)
        self._unadvised = model.counts.states.take(np.flatnonzero(model.as_logged))
        self._record_costs(q.table, outcomes_of(mdp).costs())
        if self.gamma == 1:
            self._loops.add(replay.rows, len(states))
        if self._has_default_steps:
            rule = rule._replace(steps=built_in_steps(long_step), counting=BY_VISITS)
            q.table.adapts[0] = False

        def full_policy() -> GreedyPolicy:
            """The greedy policy over all the model's states, also those that get no advice."""
            greedy = QLearner._compute_policy(self)
            assert greedy is not None
            return greedy

        def advance(n: int) -> bool:
            self._learn_from(q, rule, replay.next(n), n)
            self._deflate(q.table)
            if total is None and replay.is_due():
                greedy = full_policy()
                return replay.residual(greedy) > replay.tolerance(greedy) / 4
            return True

        def finish() -> None:
            greedy = full_policy()
            self.bellman_residual = replay.residual(greedy)
            found = caveats_of(model, np.pad(greedy.policy, (0, len(model.mdp.states) - len(states))))
            found |= violated_assumptions(counts, counted.sample, self._greedy)
            found |= optimism_warning(OfflinePlan(model, self.risk, 0.0, self.seed or 0))
            found |= diagnostics.unsettled(self._estimate, [], self._costs, self.gamma is None)
            if self.bellman_residual > replay.tolerance(greedy):
                found["unsettled"] = (
                    f"The estimate {self._estimate:.4g} has not settled: its Bellman residual on the log is "
                    f"{self.bellman_residual:.3g}. Learn for longer, or use ModelBasedAgent, which is exact."
                )
            self.caveats = self._diagnostics.report(found)

        return TrainingJob(total or replay.most, advance, 1 << 16, finish, n_checkpoints=100 if total else 2000)

    def _compute_policy(self) -> GreedyPolicy | None:
        """The greedy policy, without the states that get no advice."""
        greedy = super()._compute_policy()
        if greedy is None or not self._unadvised:
            return greedy
        rows = np.flatnonzero(self._unadvised.find_all(greedy.states) < 0)
        tried = None if greedy.tried is None else greedy.tried[rows]
        return replace(greedy, states=greedy.states.take(rows), q_values=greedy.q_values[rows], tried=tried)

    def _epsilon(self) -> float:
        return self._explorer.epsilon()

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | self._explorer.settings() | self._count_store.settings()

    def _store(self, saved: Saved) -> None:
        super()._store(saved)
        put_counts(saved, self._count_store)
        put_explorer(saved, self._explorer)
        saved.fields.update(bellman_residual=self.bellman_residual, caveats=self.caveats, unadvised=self._unadvised)

    def _restore(self, saved: Saved) -> None:
        super()._restore(saved)
        restore_counts(saved, self._count_store)
        restore_explorer(saved, self._explorer, self._domain.spaces)
        self.bellman_residual, self.caveats = saved.fields["bellman_residual"], saved.fields["caveats"]
        self._unadvised = Labels(map(plain, saved.fields.get("unadvised", ())))
