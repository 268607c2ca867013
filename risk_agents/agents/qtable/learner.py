"""What the Q-learners share: their settings, their labelled table, and its switch from the average to episodes."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from risk_agents._checks import collecting_warnings, is_paper
from risk_agents._limits import require_table_fits
from risk_agents._types import Bools, Floats, Label
from risk_agents.agents.base import Agent
from risk_agents.agents.qtable.free_loops import FreeLoops
from risk_agents.agents.qtable.steps import (
    BY_VISITS,
    KESTEN,
    StepSize,
    built_in_steps,
    default_step,
    long_step,
    paper_step,
    tabulate_steps,
)
from risk_agents.agents.qtable.table import QTable, averaged_level, averaged_q
from risk_agents.labels.labels import Labels
from risk_agents.planning.criterion import only_for_the_average
from risk_agents.planning.episodes import NONE_ENDED, harsh_measure_warning, solve_episodes, start_risk
from risk_agents.planning.greedy_policy import GreedyPolicy
from risk_agents.planning.sweeps import Reference
from risk_agents.risk.user_functions import not_finite
from risk_agents.storage.archive import Saved
from risk_agents.training.diagnostics import FEW_VISITS, biased, unsettled
from risk_agents.training.episode_model import EpisodeModel


class LabelledTable(NamedTuple):
    """A Q-table with the labels of its rows and columns, and the reference that f reads."""

    table: QTable
    states: Labels
    actions: Labels
    f: Reference

    def table_over(self, states: Labels, actions: Labels, allowed: Bools) -> QTable:
        """A table for these pairs that keeps what is known of them."""
        if (states, actions) == (self.states, self.actions) and (allowed == self.table.allowed()).all():
            return self.table
        return self.table.moved(states.find_all(self.states), actions.find_all(self.actions), allowed)

    def store(self, saved: Saved) -> None:
        saved.fields["table"] = {"states": self.states, "actions": self.actions, "f": self.f}
        saved.put("table", self.table)

    @classmethod
    def restore(cls, saved: Saved, averaging: bool, n_thresholds: int) -> "LabelledTable":
        states, actions = saved.labels("table")
        f, shape = Reference(*saved.fields["table"]["f"]), (len(states), len(actions))
        if not (-1 <= f.state < len(states) and -1 <= f.action < len(actions)):
            raise KeyError("reference")
        require_table_fits(*shape)
        saved.require("table.q", shape, float)
        like = QTable.zeros(np.ones(shape, bool), averaging, False, n_thresholds)
        return cls(QTable(*saved.get("table", like)), states, actions, f)


class QLearner(Agent):
    """The base of the Q-learners. A subclass's constructor calls `_configure`, and its jobs call `_fit_table`."""

    _q: LabelledTable | None = None
    _has_terminated = False

    def _configure(
        self, preset: str | None, step_size: StepSize | None, averaging: bool | None, reference: Label
    ) -> None:
        if averaging not in (None, True, False):
            raise TypeError(f"averaging must be True or False, got {averaging!r}.")
        if reference is not None and self.gamma is not None:
            raise ValueError("reference is the f of the average per step; leave it out with gamma.")
        self.preset, self.step_size, self.reference = preset, step_size, reference
        self.averaging = not is_paper(preset) if averaging is None else bool(averaging)
        if step_size is None:
            self._steps = built_in_steps(paper_step if is_paper(preset) else default_step)
        else:
            self._steps = tabulate_steps(step_size)
        self._has_default_steps = not is_paper(preset) and step_size is None
        self._counting = KESTEN if self._has_default_steps else BY_VISITS
        self._loops, self._deflated_at = FreeLoops(), 0  # for gamma = 1

    @property
    def _kernel_gamma(self) -> float:
        """The discount in the kernels' targets: 1 for the average."""
        return self.gamma or 1.0

    @property
    def _n_thresholds(self) -> int:
        """How many numbers the update keeps beside each entry of Q."""
        return 0

    def _switch_to_episodes(self) -> None:
        if self.reference is not None:
            raise only_for_the_average("reference")
        super()._switch_to_episodes()

    def _fit_table(self, states: Labels, actions: Labels, allowed: Bools) -> LabelledTable:
        """Make the table for these labels, keeping what has been learned about them."""
        require_table_fits(len(states), len(actions))
        f = Reference.parse(self.reference, states, actions, allowed)
        if self._q is None:
            table = QTable.zeros(allowed, self.averaging, self._counting == KESTEN, self._n_thresholds)
            # Until an episode ends, a discounted table can be relative too (Devraj and Meyn, 2020). That spares it
            # learning the level f(Q) / (1 - gamma), which would take 1 / (1 - gamma) times as long as all else.
            table.is_relative[0] = self.gamma is None or (self._has_default_steps and self.gamma < 1)
        else:
            table = self._q.table_over(states, actions, allowed)
            if table is not self._q.table:
                self._loops = self._loops.renumbered(states.find_all(self._q.states), actions.find_all(self._q.actions))
        self._q = LabelledTable(table, states, actions, f)
        return self._q

    def _record_costs(self, table: QTable, costs: Floats) -> None:
        """Record costs before learning from them. After a penalty, the default f covers only the best actions."""
        highest_learned = self._costs.high if self._progress.samples else 0.0
        self._costs.add(costs)
        has_default_f = self.reference is None and table.is_relative[0] and not table.best_only[0]
        if has_default_f and self._costs.is_penalty(self._costs.high) and not is_paper(self.preset):
            table.refer_to_best_actions(start_over=self._costs.is_penalty(highest_learned))

    def _record_termination(self, q: LabelledTable, tries: int) -> None:
        """Prepare the table for a step that ends an episode, whose pair has been tried `tries` times before.

        A relative table becomes an absolute one, since the value of the end is 0.
        """
        was_average = self._criterion is None
        if was_average:
            self._switch_to_episodes()
        if q.table.is_relative[0]:
            values, visits = averaged_q(q.table), q.table.visits.sum(axis=1)
            if was_average and visits.any():
                values -= np.average(values.min(axis=1), weights=visits)
            # Each step to come adds f(Q). By the records so far, a policy that seeks the end meets it at this rate.
            rate = 1 / (tries + 1)
            q.table.make_absolute(values + averaged_level(q.table, q.f) / (1 - self._kernel_gamma * (1 - rate)))
        elif self._has_default_steps and not self._has_terminated:
            q.table.age[:] = 0
        q.table.adapts[0] = False
        self._use_episodic_steps()

    def _use_episodic_steps(self) -> None:
        self._has_terminated = True
        if self._has_default_steps:
            self._steps, self._counting = built_in_steps(long_step), BY_VISITS

    def _deflate(self, table: QTable) -> None:
        """At gamma = 1, deflate the free loops each time that the samples have grown by a hundredth."""
        if self.gamma == 1 and self._progress.samples >= 1.01 * self._deflated_at:
            self._loops.deflate(table.q, table.visits > 0)
            self._deflated_at = self._progress.samples

    def _q_values(self, q: LabelledTable) -> Floats:
        """The Q-table that the agent answers with. Under a discount, a relative table gets its level back."""
        if self.gamma == 1:
            return self._loops.with_ways_out(averaged_q(q.table), q.table.visits > 0)
        if self.gamma is None or not q.table.is_relative[0]:
            return averaged_q(q.table)
        return averaged_q(q.table) + averaged_level(q.table, q.f) / (1 - self.gamma)

    def _running_estimate(self) -> float | None:
        if self._q is None or not self._progress.samples:
            return None
        table = self._q.table
        estimate = averaged_level(table, self._q.f)
        if not math.isfinite(estimate + table.mean[0]):
            raise not_finite("The Q-table (is step_size too large, or the reference pair masked?)")
        if self.gamma is not None:
            return start_risk(self.risk, self._q_values(self._q).min(axis=1), table.starts)
        return self._costs.clipped(estimate) if self._has_default_steps else estimate

    def _compute_policy(self) -> GreedyPolicy | None:
        if self._q is None or (estimate := self._running_estimate()) is None:
            return None
        table, states, actions, _ = self._q
        return GreedyPolicy(states, actions, self._q_values(self._q), estimate, table.visits > 0)

    def _common_diagnostics(self, episode_model: Callable[[], EpisodeModel] | None) -> dict[str, str]:
        """The warnings, by key, of any Q-learner. `episode_model` builds a model to check the policy on."""
        if self.gamma == 1 and not self._has_terminated:
            raise ValueError(NONE_ENDED)
        found = unsettled(self._estimate, self._progress.later_half(), self._costs, self.gamma is None)
        if self.gamma is not None and episode_model and self._has_terminated:
            found |= self._diagnose_on_model(episode_model(), self.gamma)
        return found

    def _diagnose_on_model(self, model: EpisodeModel, gamma: float) -> dict[str, str]:
        """Compare the estimate with the policy's risk on the model.

        If the policy never ends an episode, the planner tells whether the best one does, or raises if none is bounded.
        """
        assert self._q is not None
        on_model = model.episode_risk(self.policy, self.risk, gamma)
        found = biased(self._estimate, on_model, self._costs)
        if math.isinf(on_model) or model.never_ends(self.policy):
            table = self._q.table
            mdp = model.as_mdp(self._q.states, table.allowed() & (table.visits < FEW_VISITS))
            with collecting_warnings():
                best = solve_episodes(mdp, self.risk, gamma).policy
            found |= harsh_measure_warning(mdp, self.risk, gamma, best)
        return found

    def _settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("preset", "step_size", "averaging", "reference")}

    def _store(self, saved: Saved) -> None:
        if self._q is not None:
            self._q.store(saved)
        saved.fields["has_terminated"] = self._has_terminated
        if self.gamma == 1:
            saved.fields["deflated_at"], saved.arrays["free_loops"] = self._deflated_at, self._loops.moves

    def _restore(self, saved: Saved) -> None:
        if saved.fields.get("has_terminated"):
            self._use_episodic_steps()
        if saved.fields.get("table"):
            self._q = LabelledTable.restore(saved, self.averaging, self._n_thresholds)
        if "free_loops" in saved.arrays:
            moves = saved.array("free_loops", (saved.arrays["free_loops"].shape[0], 3), np.int64)
            self._loops, self._deflated_at = FreeLoops(moves), saved.fields["deflated_at"]
