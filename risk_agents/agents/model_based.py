"""Count, then plan."""

from typing import Any

import numpy as np

from risk_agents._compile import uninterrupted
from risk_agents._types import Floats, Label
from risk_agents.agents.answer import Answer
from risk_agents.agents.archive import Saved
from risk_agents.agents.base import Agent
from risk_agents.agents.data_use import DataUse, caveats_of
from risk_agents.agents.doubts import Doubts, thin_exploration, tied_policies
from risk_agents.agents.lesson import Lesson, default_budget
from risk_agents.agents.scoring import Scored, interval, score_policy
from risk_agents.experience.estimate import ThinDataError
from risk_agents.experience.log import TransitionLog
from risk_agents.experience.rollouts import CompiledRollout
from risk_agents.experience.tally import Counting, Tally
from risk_agents.mdp.model import MDP
from risk_agents.planning.solution import ConvergenceError, Solution
from risk_agents.planning.solving import solve
from risk_agents.risk.base import RiskMeasure


class ModelBasedAgent(Agent):
    """Counts what followed each pair, in a log or an environment, and solves that model under any measure.

    Pairs with fewer than `min_count` records are not used: by default 5, or fewer if that leaves no model.
    The risk is taken over the costs as logged; `cost_model="expected"` averages them per pair first.
    `caveats` lists what the answer leaves out or rests on. `exploration` and `mask_from_info` are as in
    `AsyncUBSRQLearning`.
    """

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
        self._data = DataUse(exploration, mask_from_info, min_count, cost_model)
        self._counting: Counting | None = None  # steps that the tally does not hold yet
        self._plan: Scored | None = None
        self.caveats: list[str] = []

    @property
    def mdp(self) -> MDP:
        """The estimated model: the known states and the pairs that are used."""
        return self._optimum().estimate.model()

    def evaluate(self, policy: Any = "logged") -> Solution:
        """A policy's average risk on the same records. "logged" is the behaviour that the log shows.

        Arrays go by `states` and `actions`. The solution covers the states in which the log can follow the policy.
        """
        return self._scored(policy).solution

    def confidence_interval(
        self, level: float = 0.95, *, policy: Any = None, n_resamples: int = 200
    ) -> tuple[float, float]:
        """For the least average risk, or for that of `policy`. It covers sampling noise, not what was never logged."""
        scored = self._optimum() if policy is None else self._scored(policy)
        return interval(self.risk, scored, None, level, n_resamples, self.seed or 0)

    def improvement_interval(
        self, policy: Any = "logged", level: float = 0.95, *, n_resamples: int = 200
    ) -> tuple[float, float]:
        """For how much more risk `policy` carries than the optimum. Above 0 throughout, the log favours a change."""
        return interval(self.risk, self._scored(policy), self._optimum(), level, n_resamples, self.seed or 0)

    def _prepare(self, source: Any, total: int | None) -> Lesson:
        if isinstance(source, TransitionLog | Tally):
            return self._prepare_log(source._tally(total) if isinstance(source, TransitionLog) else source)
        rollout = self._data.rollout(source, self._rng, self._allowed)
        greedy_since = -1

        def advance(n: int) -> bool:
            nonlocal greedy_since
            if self._data.is_greedy and greedy_since < len(self._history):
                rollout.q, greedy_since = self._q_over_spaces(rollout.allowed.shape), len(self._history)
            batch = rollout.gather(n)
            with uninterrupted():
                self._counting, self._plan = self._counting or Counting(), None
                self._counting.add(batch)
                self._samples += batch.size
                self._costs.episodic |= rollout.episodic
            return True

        budget = total or default_budget(int(rollout.allowed.sum()), isinstance(rollout, CompiledRollout)) // 2
        return Lesson(budget, advance, rollout.most_at_once, rollout, self._report, marks=20)

    def _prepare_log(self, log: Tally) -> Lesson:
        self._tally()
        plan = self._solved(self._data.with_log(log))
        self._data.keep(log, plan.estimate.tally)
        self._plan = plan
        self._costs.episodic |= log.episodic

        def advance(n: int) -> bool:
            self._samples += log.total
            return False

        return Lesson(log.total, advance, log.total, finish=self._report)

    def _report(self) -> None:
        plan = self._optimum()
        self._costs.add(plan.estimate.mdp._outcomes.costs())
        tally, caveats = plan.estimate.tally, caveats_of(plan.estimate, plan.solution.policy)
        tie = tied_policies(self._costs, len(tally.actions))
        if self._from_log or self._spaces is None or self._allowed is None:
            self.caveats = Doubts().report(caveats | tie)  # another log's caveats are news
            return
        # In an environment they all have one cause, and so share one warning.
        allowed = self._allowed[self._spaces[0].find_all(tally.states)]
        reached = np.ones(len(tally.states), bool)
        thin = thin_exploration(tally.states, tally.pair_counts, allowed, reached, self._spaces[0].size)
        self.caveats = [*self._doubts.report(thin | tie), *caveats.values()]

    def _tally(self) -> Tally | None:
        if self._counting is not None and self._spaces:
            with uninterrupted():
                if self._counting.holds_records:
                    self._data.tally = self._counting.tally_in(*self._spaces).plus(self._data.tally)
                self._counting = None
        return self._data.tally

    def _solved(self, tally: Tally) -> Scored:
        model = self._data.estimate(tally)
        try:
            return Scored(model, solve(model.model(), self.risk))
        except ConvergenceError as error:
            hint = "In a log this often means a state that was never seen to be left. Log more, or raise min_count."
            raise ConvergenceError(f"{error} {hint}", error.bounds) from None

    def _optimum(self) -> Scored:
        if self._plan is None:
            if (tally := self._tally()) is None:
                raise self._not_learned()
            self._plan = self._solved(tally)
        return self._plan

    def _compute_answer(self) -> Answer | None:
        if (tally := self._tally()) is None:
            return None
        try:
            plan = self._optimum()
        except (ThinDataError, ConvergenceError):
            return _cheapest_step(tally)  # lets a callback evaluate early in training
        return Answer(plan.estimate.mdp.states, tally.actions, plan.solution.q_values, plan.solution.average_risk)

    def _q_over_spaces(self, shape: tuple[int, ...]) -> Floats:
        """What greedy exploration follows. Pairs that the plan does not cover come first."""
        q = np.full(shape, -np.inf)
        if self._spaces and self._tally() is not None:
            answer = self._answer
            cells = np.ix_(self._spaces[0].find_all(answer.states), self._spaces[1].find_all(answer.actions))
            q[cells] = np.where(np.isinf(answer.q_values), -np.inf, answer.q_values)
        return q

    def _scored(self, policy: Any) -> Scored:
        return score_policy(self._optimum().estimate, self.risk, policy)

    def _epsilon(self) -> float:
        return self._data.epsilon()

    def _settings(self) -> dict[str, Any]:
        return self._data.settings()

    def _store(self, saved: Saved) -> None:
        self._tally()
        self._data.store(saved)
        saved.fields["caveats"] = self.caveats

    def _restore(self, saved: Saved) -> None:
        self._data.restore(saved)
        self.caveats = saved.fields["caveats"]


def _cheapest_step(tally: Tally) -> Answer:
    totals = np.zeros(tally.pair_counts.shape)
    np.add.at(totals, (tally.records.state, tally.records.action), tally.records.cost * tally.counts)
    seen = np.flatnonzero(tally.pair_counts.any(axis=1))
    counts = tally.pair_counts[seen]
    return Answer(
        tally.states.take(seen), tally.actions, np.where(counts > 0, totals[seen] / np.maximum(counts, 1), np.inf), None
    )
