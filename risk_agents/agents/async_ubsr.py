"""Asynchronous, off-policy Q-learning for shortfall risks."""

from typing import Any, Unpack

import numpy as np

from risk_agents._checks import number
from risk_agents._compile import inlined, kernel, uninterrupted
from risk_agents._limits import require_table_fits
from risk_agents._types import Floats, Label
from risk_agents.agents import doubts
from risk_agents.agents.archive import Saved
from risk_agents.agents.data_use import DataUse, caveats_of
from risk_agents.agents.lesson import Lesson, default_budget
from risk_agents.agents.q_learning import QLearner, QSettings, is_paper
from risk_agents.agents.replay import Replay
from risk_agents.agents.shortfall import ShortfallRule, shortfall_step
from risk_agents.agents.steps import BY_VISITS, replay_step, tabulate_steps
from risk_agents.agents.table import QTable, count_update, least, level
from risk_agents.experience.exploration import UNIFORM
from risk_agents.experience.log import TransitionLog
from risk_agents.experience.rollouts import CompiledRollout
from risk_agents.experience.transitions import Transitions
from risk_agents.experience.walker import Walker, take_step
from risk_agents.mdp.outcomes import FORBIDDING
from risk_agents.planning.reference import Reference
from risk_agents.risk.base import RiskMeasure
from risk_agents.tables.labels import Labels
from risk_agents.tables.values import is_missing, plain


@inlined
def _update(
    table: QTable, f: Reference, rule: ShortfallRule, state: int, action: int, cost: float, next_state: int
) -> None:
    shortfall_step(table, rule, state, action, cost + least(table.q, next_state) - level(table, f))
    count_update(table, f)


@kernel
def _update_from(table: QTable, f: Reference, rule: ShortfallRule, batch: Transitions) -> None:
    for i in range(len(batch.cost)):
        _update(table, f, rule, batch.state[i], batch.action[i], batch.cost[i], batch.next_state[i])


@kernel
def _walk_and_update(
    table: QTable, f: Reference, rule: ShortfallRule, walker: Walker, draws: Floats
) -> tuple[int, int, float, int]:
    step = (0, 0, 0.0, 0)
    for i in range(len(draws)):
        step = take_step(walker, table.q, draws[i, 0], draws[i, 1])
        _update(table, f, rule, step[0], step[1], step[2], step[3])
    return step


class AsyncUBSRQLearning(QLearner):
    """After each transition (x, a, cost, x'), from an environment, a log or `update`, it sets

        Q(x, a) += step * loss(cost + min Q(x', .) - f(Q) - Q(x, a)).

    It needs a shortfall risk. Its convergence is observed, not proved.

    `exploration` is "uniform", an `EpsilonGreedy`, a constant epsilon, or a behaviour policy. `mask_from_info`
    reads masks from `info["action_mask"]`. For logs, `min_count` and `cost_model` are as in `ModelBasedAgent`;
    the paper's preset uses every pair, and passes over the log in order.
    """

    def __init__(
        self,
        risk: RiskMeasure,
        *,
        exploration: Any = None,
        mask_from_info: bool = False,
        min_count: int | None = None,
        cost_model: str = "realized",
        **settings: Unpack[QSettings],
    ) -> None:
        super().__init__(risk, **settings)
        self._rule()
        self._data = DataUse(
            exploration, mask_from_info, 1 if min_count is None and is_paper(self.preset) else min_count, cost_model
        )
        self.bellman_residual: float | None = None  # after a log: how far the estimate can be from that log's optimum
        self.caveats: list[str] = []

    def update(self, state: Label, action: Label, cost: float, next_state: Label) -> None:
        """Learn from one transition. Without an environment, the table grows as new labels come."""
        forbids = isinstance(cost, float | np.floating) and float(cost) >= FORBIDDING
        cost = float(cost) if forbids else number("cost", cost)
        state, action, next_state = plain(state), plain(action), plain(next_state)
        if any(map(is_missing, (state, action, next_state))):
            raise ValueError(f"A state or action is missing in ({state}, {action}, {cost}, {next_state}).")
        table = self._table_with(state, action, next_state)
        s, a, y = self._states.index(state), self._actions.index(action), self._states.index(next_state)
        if forbids:
            allowed = table.q < np.inf
            allowed[s, a] = False
            if not allowed[s].any():
                raise ValueError(f"An infinite cost forbids {action!r}, but state {state!r} has no other action yet.")
            table.forbid([s], allowed)
            self._forget_answer()
            return
        if table.q[s, a] == np.inf:
            raise ValueError(f"Action {action!r} is not allowed in state {state!r}.")
        self._learn_from(table, self._rule(), Transitions.of([s], [a], [cost], [y]), 1)
        self._forget_answer()

    def _table_with(self, state: Label, action: Label, next_state: Label) -> QTable:
        if self._spaces and not self._from_log:
            if self._table is not None:
                return self._table
            states, actions = (space.labels for space in self._spaces)
            return self._table_for(states, actions, _known_mask(self.env, len(states), len(actions)))
        table, states, actions = self._table, self._states, self._actions
        s, a = states.find(state), actions.find(action)
        if table is not None and min(s, a) >= 0 and next_state in states and table.visits[s, a]:
            return table
        states, actions = Labels.merged((*states, state, next_state)), Labels.merged((*actions, action))
        require_table_fits(len(states), len(actions))
        allowed = np.zeros((len(states), len(actions)), bool)
        if table is not None:
            allowed[np.ix_(states.find_all(self._states), actions.find_all(self._actions))] = table.visits > 0
        allowed[states.index(state), actions.index(action)] = True
        allowed[~allowed.any(axis=1), 0] = True  # a state not yet acted in is worth the table's starting value
        return self._table_for(states, actions, allowed)

    def _rule(self) -> ShortfallRule:
        return ShortfallRule.of(self.risk, type(self).__name__, self._steps, self._tuned)

    def _learn_from(self, table: QTable, rule: ShortfallRule, batch: Transitions, samples: int) -> None:
        with uninterrupted():
            self._note_costs(table, batch.cost)
            _update_from(table, self._f, rule, batch)
            self._samples += samples

    def _prepare(self, source: Any, total: int | None) -> Lesson:
        return (
            self._prepare_log(source, total) if isinstance(source, TransitionLog) else self._prepare_env(source, total)
        )

    def _prepare_env(self, env: Any, total: int | None) -> Lesson:
        if self._data.cost_model == "expected":
            raise ValueError("cost_model='expected' needs a log to average over; collect one, or use ModelBasedAgent.")
        rollout = self._data.rollout(env, self._rng, self._allowed)
        states, actions, allowed = rollout.observations.labels, rollout.actions.labels, rollout.allowed
        compiled = isinstance(rollout, CompiledRollout)
        table = self._table_for(states, actions, allowed)
        rollout.q, rule = table.q, self._rule()
        if compiled:
            self._note_costs(table, env.unwrapped.mdp._outcomes.costs())
        table.adapts[0] = self._tuned
        self.bellman_residual, self.caveats = None, []

        def advance(n: int) -> bool:
            if isinstance(rollout, CompiledRollout):
                with uninterrupted():
                    rollout.note_step(*_walk_and_update(table, self._f, rule, rollout.walker, self._rng.random((n, 2))))
                    self._samples += n
                return True
            batch = rollout.gather(n)
            if forbids := bool(rollout.newly_masked):
                table.forbid(sorted(set(rollout.newly_masked)), rollout.allowed)
                rollout.newly_masked.clear()
            self._learn_from(
                table, rule, batch.take(table.q[batch.state, batch.action] < np.inf) if forbids else batch, batch.size
            )
            return True

        def finish() -> None:
            self._costs.episodic |= rollout.episodic
            thin = doubts.thin_exploration(states, table.visits, table.q < np.inf, self._answer.seen, len(states))
            self.caveats = self._doubts.report(thin | self._common_doubts())

        at_once = 1 if self._data.is_greedy and not compiled else rollout.most_at_once
        return Lesson(total or default_budget(int(allowed.sum()), compiled), advance, at_once, rollout, finish)

    def _prepare_log(self, log: TransitionLog, total: int | None) -> Lesson:
        counted = log._tally()
        model = self._data.estimate(self._data.with_log(counted))
        replay = Replay(log, model, self.risk, self._rng, in_order=is_paper(self.preset))
        table = self._table_for(model.mdp.states, model.mdp.actions, model.mdp.mask)
        self._data.keep(counted, model.tally)
        self._note_costs(table, model.model()._outcomes.costs())
        self._costs.episodic |= counted.episodic
        rule = self._rule()
        if self._tuned:
            rule, table.adapts[0] = rule._replace(steps=tabulate_steps(replay_step), ageing=BY_VISITS), False

        def advance(n: int) -> bool:
            self._learn_from(table, rule, replay.next(n), n)
            if total is None and replay.is_due():
                self._forget_answer()
                return replay.residual(self._answer) > replay.tolerance(self._answer) / 4
            return True

        def finish() -> None:
            self.bellman_residual = replay.residual(self._answer)
            found = caveats_of(model, self.policy)
            found |= doubts.tied_policies(self._costs, len(self._actions))
            found |= doubts.unsettled(self.average_risk, [], self._costs)
            if self.bellman_residual > replay.tolerance(self._answer):
                found["unsettled"] = (
                    f"The estimate {self.average_risk:.4g} has not settled: its Bellman residual on the log is "
                    f"{self.bellman_residual:.3g}. Learn for longer, or use ModelBasedAgent, which is exact."
                )
            self.caveats = self._doubts.report(found)

        return Lesson(total or replay.most, advance, 1 << 16, finish=finish, marks=100 if total else 2000)

    def _epsilon(self) -> float:
        return self._data.epsilon()

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | self._data.settings()

    def _store(self, saved: Saved) -> None:
        super()._store(saved)
        self._data.store(saved)
        saved.fields |= {"bellman_residual": self.bellman_residual, "caveats": self.caveats}

    def _restore(self, saved: Saved) -> None:
        super()._restore(saved)
        self._data.restore(saved)
        self.bellman_residual, self.caveats = saved.fields["bellman_residual"], saved.fields["caveats"]


def _known_mask(env: Any, n_states: int, n_actions: int) -> Any:
    """A built-in environment tells all its masks at once."""
    return env.unwrapped.mdp.mask if Walker.fits(env, UNIFORM) else np.ones((n_states, n_actions), bool)
