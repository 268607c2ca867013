"""Asynchronous, off-policy Q-learning for shortfall risks."""

from typing import Any

import numpy as np

from risk_agents._checks import is_paper, number
from risk_agents._compile import inlined, kernel, uninterrupted
from risk_agents._limits import require_table_fits
from risk_agents._types import Floats, Label
from risk_agents.agents.base import Jobs
from risk_agents.agents.qtable.averaging import count_update, is_drifting
from risk_agents.agents.qtable.labelled import LabelledTable
from risk_agents.agents.qtable.learner import QLearner
from risk_agents.agents.qtable.shortfall import ShortfallRule, shortfall_update
from risk_agents.agents.qtable.steps import BY_VISITS, StepSize, replay_step, tabulate_steps
from risk_agents.agents.qtable.table import QTable, least, level
from risk_agents.interop.protocols import Environment
from risk_agents.labels.bins import binned
from risk_agents.labels.labels import Labels
from risk_agents.labels.values import is_missing, plain
from risk_agents.logs.caveats import caveats_of
from risk_agents.logs.log import TransitionLog
from risk_agents.logs.offline_plan import OfflinePlan, optimism_warning
from risk_agents.logs.replay import LogReplay
from risk_agents.logs.store import CountStore
from risk_agents.mdp.model import outcomes_of
from risk_agents.mdp.outcomes import FORBIDDING
from risk_agents.planning.reference import Reference
from risk_agents.risk.base import RiskMeasure
from risk_agents.sampling.compiled_env import CompiledEnv, known_mask, take_step
from risk_agents.sampling.exploration import Exploration
from risk_agents.sampling.explorer import Explorer
from risk_agents.sampling.rollouts import CompiledRollout
from risk_agents.sampling.transitions import Transitions
from risk_agents.storage.archive import Saved
from risk_agents.storage.parts import put_counts, put_explorer, restore_counts, restore_explorer
from risk_agents.training import diagnostics
from risk_agents.training.loop import TrainingJob, default_budget
from risk_agents.training.sources import SourceKind


@inlined
def _update(
    table: QTable, f: Reference, rule: ShortfallRule, state: int, action: int, cost: float, next_state: int
) -> None:
    shortfall_update(table, rule, state, action, cost + least(table.q, next_state) - level(table, f))
    count_update(table, f)


@kernel
def _update_from(table: QTable, f: Reference, rule: ShortfallRule, batch: Transitions) -> None:
    for i in range(len(batch.cost)):
        _update(table, f, rule, batch.state[i], batch.action[i], batch.cost[i], batch.next_state[i])


@kernel
def _step_and_update(
    table: QTable, f: Reference, rule: ShortfallRule, compiled_env: CompiledEnv, draws: Floats
) -> tuple[int, int, float, int]:
    step = (0, 0, 0.0, 0)
    for i in range(len(draws)):
        step = take_step(compiled_env, table.q, draws[i, 0], draws[i, 1])
        _update(table, f, rule, step[0], step[1], step[2], step[3])
    return step


class AsyncUBSRQLearning(QLearner):
    """Off-policy Q-learning for shortfall risks: the paper's Algorithm 4 (Section 4.3).

    After each transition (x, a, cost, x'), from an environment, a log or `update`, it sets

        Q(x, a) += step * loss(cost + min Q(x', .) - f(Q) - Q(x, a))

    The default step is 1 / (1 + 0.4 n), where n counts how often the entry's updates changed sign (Kesten's rule),
    over the loss's slope. Convergence is observed, not proved.

    Args:
        risk: A shortfall risk: `Mean`, `Expectile`, `Entropic` or `UBSR`.
        exploration: "uniform" (the default), an `EpsilonGreedy`, a constant epsilon, a behaviour policy, or
            "directed", which like R-max heads for the least tried pairs and then exploits.
        mask_from_info: Whether to read action masks from `info["action_mask"]`, in place of `env.action_masks()`.
        min_count: The records that a logged pair needs to be used: by default 5, or fewer if that leaves no model.
        cost_model: "realized" takes the risk over the costs as recorded; "expected" averages each pair's first.
            The paper's preset uses every pair of a log, and passes over it in order.
        env: The environment that `learn` uses when it is given none.
        seed: The same seed and calls give the same result.
        default_action: What `predict` answers in a state that the agent has no advice for.
        preset: "paper" steps by (n + 1)^(-2/3) after n updates of the entry, and answers with the last iterate.
            The default answers with the mean of the later iterates (tail averaging).
        step_size: In place of the preset's: a constant in (0, 1], or a function of the entry's earlier updates.
        averaging: In place of the preset's: whether to answer with the mean of the later iterates.
        reference: The paper's f: "mean" (of the table), a state (its least Q), or a (state, action) pair.

    Attributes:
        bellman_residual: After a log, how far the estimate can be from that log's exact optimum.
        caveats: The warnings that hold after the latest `learn`.

    Raises:
        ValueError: `risk` is no shortfall risk, or a setting is out of range.
    """

    _name = "async-ubsr"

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
    ) -> None:
        super().__init__(risk, env=env, seed=seed, default_action=default_action)
        self._configure(preset, step_size, averaging, reference)
        self._rule()
        self._explorer = Explorer(exploration, mask_from_info)
        self._count_store = CountStore(1 if min_count is None and is_paper(preset) else min_count, cost_model)
        self.bellman_residual: float | None = None
        self.caveats: list[str] = []

    def update(self, state: Label, action: Label, cost: float, next_state: Label) -> None:
        """Learn from one transition. Without an environment, the table grows as new labels come.

        An infinite cost forbids the action in this state.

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
            self._progress.add(0)
        elif q.table.q[s, a] == np.inf:
            raise ValueError(f"Action {action!r} is not allowed in state {state!r}.")
        else:
            self._learn_from(q, self._rule(), Transitions.of([s], [a], [cost], [y]), 1)

    def _table_with(self, state: Label, action: Label, next_state: Label) -> LabelledTable:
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

    def _rule(self) -> ShortfallRule:
        return ShortfallRule.of(self.risk, type(self).__name__, self._steps, self._tuned)

    def _learn_from(self, q: LabelledTable, rule: ShortfallRule, batch: Transitions, samples: int) -> None:
        with uninterrupted():
            self._note_costs(q.table, batch.cost)
            _update_from(q.table, q.f, rule, batch)
            self._progress.add(samples)

    def _jobs(self) -> Jobs:
        return {SourceKind.TRAJECTORY: self._trajectory_job, SourceKind.LOG: self._log_job}

    def _trajectory_job(self, env: Any, total: int | None) -> TrainingJob:
        if self._count_store.cost_model == "expected":
            raise ValueError("cost_model='expected' needs a log to average over; collect one, or use ModelBasedAgent.")
        rollout, rule = self._explorer.rollout(env, self._rng, self._domain.allowed), self._rule()
        q = self._fit_table(rollout.observations.labels, rollout.actions.labels, rollout.allowed)
        table, compiled = q.table, isinstance(rollout, CompiledRollout)
        rollout.q, table.adapts[0] = table.q, self._tuned
        if compiled:
            self._note_costs(table, outcomes_of(env.unwrapped.mdp).costs())
        self.bellman_residual, self.caveats = None, []

        def advance(n: int) -> bool:
            if isinstance(rollout, CompiledRollout):
                with uninterrupted():
                    draws = self._rng.random((n, 2))
                    rollout.note_step(*_step_and_update(table, q.f, rule, rollout.compiled_env, draws))
                    self._progress.add(n)
                return True
            batch = usable = rollout.gather(n)
            if rollout.newly_masked:
                table.forbid(sorted(set(rollout.newly_masked)), rollout.allowed)
                rollout.newly_masked.clear()
                usable = batch.take(rollout.allowed[batch.state, batch.action])
            self._learn_from(q, rule, usable, batch.size)
            return True

        def finish() -> None:
            self._costs.episodic |= rollout.episodic
            is_directed, seen = self._explorer.counts is not None, self._greedy.seen
            thin = diagnostics.thin_exploration(
                q.states, table.visits, table.allowed(), seen, len(q.states), is_directed
            )
            # Long ways update each entry seldom, so the estimate can rest far from its limit.
            drift = diagnostics.DRIFTING if is_directed and is_drifting(table) else {}
            self.caveats = self._diagnostics.report(thin | drift | self._common_diagnostics())

        at_once = 1 if self._explorer.is_greedy and not compiled else rollout.most_at_once
        budget = total or default_budget(int(rollout.allowed.sum()), compiled)
        return TrainingJob(budget, advance, at_once, finish, rollout)

    def _log_job(self, log: TransitionLog, total: int | None) -> TrainingJob:
        counted, rule = log._count(), self._rule()
        model = self._count_store.estimate(self._count_store.with_log(counted))
        replay = LogReplay(log, model, self.risk, self._rng, in_order=is_paper(self.preset))
        q = self._fit_table(model.mdp.states, model.mdp.actions, model.mdp.mask)
        self._count_store.keep(counted, model.counts)
        self._note_costs(q.table, outcomes_of(model.model()).costs())
        self._costs.episodic |= counted.episodic
        if self._tuned:
            rule = rule._replace(steps=tabulate_steps(replay_step), counting=BY_VISITS)
            q.table.adapts[0] = False

        def advance(n: int) -> bool:
            self._learn_from(q, rule, replay.next(n), n)
            if total is None and replay.is_due():
                return replay.residual(self._greedy) > replay.tolerance(self._greedy) / 4
            return True

        def finish() -> None:
            self.bellman_residual = replay.residual(self._greedy)
            found = caveats_of(model, self.policy) | diagnostics.tied_policies(self._costs, len(q.actions))
            found |= optimism_warning(OfflinePlan(model, self.risk, 0.0, self.seed or 0))
            found |= diagnostics.unsettled(self.average_risk, [], self._costs)
            if self.bellman_residual > replay.tolerance(self._greedy):
                found["unsettled"] = (
                    f"The estimate {self.average_risk:.4g} has not settled: its Bellman residual on the log is "
                    f"{self.bellman_residual:.3g}. Learn for longer, or use ModelBasedAgent, which is exact."
                )
            self.caveats = self._diagnostics.report(found)

        return TrainingJob(total or replay.most, advance, 1 << 16, finish, n_checkpoints=100 if total else 2000)

    def _epsilon(self) -> float:
        return self._explorer.epsilon()

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | self._explorer.settings() | self._count_store.settings()

    def _store(self, saved: Saved) -> None:
        super()._store(saved)
        put_counts(saved, self._count_store)
        put_explorer(saved, self._explorer)
        saved.fields.update(bellman_residual=self.bellman_residual, caveats=self.caveats)

    def _restore(self, saved: Saved) -> None:
        super()._restore(saved)
        restore_counts(saved, self._count_store)
        restore_explorer(saved, self._explorer, self._domain.spaces)
        self.bellman_residual, self.caveats = saved.fields["bellman_residual"], saved.fields["caveats"]
