"""Learners that update every pair in each sweep, from a generative model."""

from abc import abstractmethod
from typing import Any, Self, Unpack

from risk_agents._checks import integer
from risk_agents._compile import inlined
from risk_agents._types import Floats
from risk_agents.agents.archive import Saved
from risk_agents.agents.doubts import FEW_VISITS
from risk_agents.agents.lesson import Lesson, default_budget
from risk_agents.agents.q_learning import QLearner, QSettings
from risk_agents.agents.table import QTable, least, level
from risk_agents.experience.generative import sampler_of
from risk_agents.experience.log import TransitionLog
from risk_agents.experience.samplers import ModelSampler, Sampler
from risk_agents.mdp.model import MDP
from risk_agents.planning.reference import Reference
from risk_agents.risk.base import RiskMeasure

_UNLIMITED = 2**62


@inlined
def relative_values(table: QTable, f: Reference, values: Floats) -> None:
    """min_a Q(x, a) - f(Q) for every x, frozen for one sweep."""
    offset = level(table, f)
    for state in range(len(values)):
        values[state] = least(table.q, state) - offset


class SweepingLearner(QLearner):
    """`n_iterations`, here or in `learn`, sets the number of sweeps in place of a number of samples."""

    _fewest_per_pair: int

    def __init__(self, risk: RiskMeasure, *, n_iterations: int | None = None, **settings: Unpack[QSettings]) -> None:
        super().__init__(risk, **settings)
        self.n_iterations = None if n_iterations is None else integer("n_iterations", n_iterations)
        self._sweeps = 0

    @property
    def iterations(self) -> int:
        return self._sweeps

    @abstractmethod
    def _sweep(self, table: QTable, sampler: Sampler, sweeps: int, budget: int) -> bool:
        """Make up to `sweeps` sweeps within `budget` samples, and count both. False once no more will fit."""

    def _samples_per_pair(self) -> float:
        return self._fewest_per_pair

    def learn(
        self,
        env_or_log: Any = None,
        total_timesteps: int | None = None,
        *,
        n_iterations: int | None = None,
        **options: Any,
    ) -> Self:
        usual = self.n_iterations
        self.n_iterations = usual if n_iterations is None else integer("n_iterations", n_iterations)
        try:
            return super().learn(env_or_log, total_timesteps, **options)
        finally:
            self.n_iterations = usual

    def _prepare(self, source: Any, total: int | None) -> Lesson:
        if isinstance(source, TransitionLog | MDP):
            raise TypeError(
                f"{type(self).__name__} resamples an environment, and cannot use a {type(source).__name__}. For a log "
                "take AsyncUBSRQLearning or ModelBasedAgent; for a model, wrap it in risk_envs.TabularEnv."
            )
        sampler = sampler_of(source)
        budget = total or (
            _UNLIMITED if self.n_iterations else default_budget(sampler.n_pairs, isinstance(sampler, ModelSampler))
        )
        if budget < (fewest := self._fewest_per_pair * sampler.n_pairs):
            raise ValueError(f"One sweep takes at least {fewest:,} samples; raise total_timesteps from {budget:,}.")
        table = self._table_for(sampler.states, sampler.actions, sampler.allowed)
        sampler.restart(self._rng)
        self._note_costs(table, sampler.known_costs)
        per_sweep = round(self._samples_per_pair() * sampler.n_pairs)
        length = self.n_iterations * per_sweep if self.n_iterations else budget
        start, first_sweep, fits = self._samples, self._sweeps, True

        def progress() -> int:
            return (self._sweeps - first_sweep) * per_sweep if self.n_iterations else self._samples - start

        def advance(wanted: int) -> bool:
            nonlocal fits
            fits = self._sweep(table, sampler, max(wanted // per_sweep, 1), start + budget - self._samples)
            return fits

        def finish() -> None:
            if self._samples == start:
                raise ValueError(f"No sweep fitted into {budget:,} samples; raise total_timesteps.")
            self._costs.episodic |= sampler.episodic
            doubts = self._common_doubts()
            if not fits and progress() < length and budget - (self._samples - start) > max(budget / 2, 10 * fewest):
                doubts["r"] = f"Learning ended after {self._sweeps - first_sweep:,} sweeps: no more would fit. Raise r."
            elif self._sweeps < FEW_VISITS and not doubts:
                doubts["unsettled"] = (
                    f"The estimate has not settled: it rests on {self._sweeps} sweeps. Learn for longer."
                )
            self._doubts.report(doubts)

        return Lesson(length, advance, sampler.most_at_once, finish=finish, progress=progress)

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"n_iterations": self.n_iterations}

    def _store(self, saved: Saved) -> None:
        super()._store(saved)
        saved.fields["iterations"] = self.iterations

    def _restore(self, saved: Saved) -> None:
        super()._restore(saved)
        self._sweeps = saved.fields["iterations"]
