"""What the learners share that update every pair in each sweep, from a generative model."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, Self

from risk_agents._checks import optional_integer
from risk_agents._compile import inlined
from risk_agents._types import FilePath, Floats, Gamma, Label
from risk_agents.agents.base import Jobs
from risk_agents.agents.qtable.learner import LabelledTable, QLearner
from risk_agents.agents.qtable.steps import StepSize
from risk_agents.agents.qtable.table import QTable, td_target
from risk_agents.interop.protocols import Environment
from risk_agents.logs.log import TransitionLog
from risk_agents.mdp.model import MDP
from risk_agents.planning.sweeps import Reference
from risk_agents.risk.base import RiskMeasure
from risk_agents.sampling.generative import sampler_of
from risk_agents.sampling.samplers import ModelSampler, Sampler, SimulatorSampler
from risk_agents.training.callbacks import Callback
from risk_agents.training.diagnostics import FEW_VISITS
from risk_agents.training.episode_model import EpisodeModel
from risk_agents.training.loop import TrainingJob, default_budget
from risk_agents.training.sources import SourceKind

_UNLIMITED = 2**62


@inlined
def next_values(table: QTable, f: Reference, gamma: float, values: Floats) -> None:
    """Fill `values` with what a target adds to the cost, for every next state and the end. One sweep uses them."""
    for state in range(len(values) - 1):
        values[state] = td_target(table, f, gamma, 0.0, state)
    values[-1] = 0.0


class SweepingLearner(QLearner):
    """The base of the synchronous Q-learners. `SyncUBSRQLearning` describes the arguments."""

    _fewest_per_pair: int  # the samples that a sweep takes at least, for each pair

    def __init__(
        self,
        risk: RiskMeasure,
        *,
        n_iterations: int | None = None,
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
        self.n_iterations = optional_integer("n_iterations", n_iterations)
        self._check_measure()

    @abstractmethod
    def _check_measure(self) -> None:
        """Raise if the algorithm cannot learn `self.risk`."""

    @abstractmethod
    def _sweep(self, q: LabelledTable, sampler: Sampler, sweeps: int, budget: int) -> bool:
        """Make up to `sweeps` sweeps within `budget` samples, and count both. False once no more will fit."""

    def _before_sweeps(self, q: LabelledTable, sampler: Sampler, costs: Floats) -> None:
        """Record what the new samples show, a termination or a penalty, before learning from them."""
        if sampler.has_terminated:
            if self._criterion is None:
                q.table.starts[:] = sampler.starts()
            self._record_termination(q, tries=self.iterations)
        if not sampler.known_costs.size:
            self._record_costs(q.table, costs)

    def _samples_per_pair(self) -> float:
        """The samples that a sweep takes on average, for each pair."""
        return self._fewest_per_pair

    def learn(
        self,
        env_or_log: Environment | TransitionLog | MDP | int | None = None,
        total_timesteps: int | Callback | Sequence[Callback] | None = None,
        *in_order: Any,
        n_iterations: int | None = None,
        callback: Callback | Sequence[Callback] | None = None,
        progress_bar: bool = False,
        reset_num_timesteps: bool = True,
        log_interval: int | None = 1,
        tb_log_name: str = "run",
    ) -> Self:
        """As `Agent.learn`, in whole sweeps, on a built-in or toy-text environment or a `GenerativeModel`.

        `n_iterations` sets the number of sweeps for this call alone.

        Raises:
            TypeError: The source is a log or a model.
            ValueError: The environment cannot be resampled, or not one sweep fits into `total_timesteps`.
        """
        usual = self.n_iterations
        self.n_iterations = optional_integer("n_iterations", n_iterations) or usual
        try:
            return super().learn(
                env_or_log,
                total_timesteps,
                *in_order,
                callback=callback,
                progress_bar=progress_bar,
                reset_num_timesteps=reset_num_timesteps,
                log_interval=log_interval,
                tb_log_name=tb_log_name,
            )
        finally:
            self.n_iterations = usual

    def _jobs(self) -> Jobs:
        return {SourceKind.SIMULATOR: self._sweeping_job}

    def _sweeping_job(self, env: Environment, total: int | None) -> TrainingJob:
        sampler = sampler_of(env, episodic=None if self._criterion is None else self.gamma is not None)
        progress, n_sweeps = self._progress, self.n_iterations
        per_sweep = round(self._samples_per_pair() * sampler.n_pairs)

        def budget() -> int:
            """The most samples. The default grows if the task turns out to have episodes."""
            usual = default_budget(sampler.n_pairs, isinstance(sampler, ModelSampler), self.gamma)
            return total or (_UNLIMITED if n_sweeps else usual)

        def length() -> int:
            """The length of the job, in the unit of `done`."""
            return n_sweeps * per_sweep if n_sweeps else budget()

        fewest = self._fewest_per_pair * sampler.n_pairs
        if budget() < fewest:
            raise ValueError(f"One sweep takes at least {fewest:,} samples; raise total_timesteps from {budget():,}.")
        q = self._fit_table(sampler.states, sampler.actions, sampler.allowed)
        sampler.restart(self._rng)
        if self.gamma is not None:
            q.table.starts[:] = sampler.starts()
        self._record_costs(q.table, sampler.known_costs)
        if self.gamma == 1 and not isinstance(sampler, SimulatorSampler):
            self._loops.add(EpisodeModel.of_env(env).rows, len(q.states))
        start, first_sweep, fits = progress.samples, progress.iterations, True

        def done() -> int:
            """The samples taken. If the sweeps are given, each counts as an average one."""
            return (progress.iterations - first_sweep) * per_sweep if n_sweeps else progress.samples - start

        def advance(wanted: int) -> bool:
            nonlocal fits
            before = progress.samples
            fits = self._sweep(q, sampler, max(wanted // per_sweep, 1), start + budget() - before)
            if self.gamma == 1 and isinstance(sampler, SimulatorSampler) and progress.samples > before:
                self._loops.add(sampler.latest(progress.samples - before), len(q.states))
            self._deflate(q.table)
            job.total = length()
            return fits

        def finish() -> None:
            sweeps, unspent = progress.iterations - first_sweep, start + budget() - progress.samples
            if not sweeps:
                raise ValueError(f"No sweep fitted into {budget():,} samples; raise total_timesteps.")
            found = self._common_diagnostics(lambda: _episode_model(env, sampler))
            if not fits and done() < length() and unspent > max(budget() / 2, 10 * fewest):
                found["r"] = f"Learning ended after {sweeps:,} sweeps: no more would fit. Raise r."
            elif self.iterations < FEW_VISITS and not found:
                found["unsettled"] = f"The estimate has not settled after {self.iterations} sweeps. Learn for longer."
            self._diagnostics.report(found)

        job = TrainingJob(length(), advance, sampler.most_at_once, finish, done=done)
        return job

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"n_iterations": self.n_iterations}


def _episode_model(env: Environment, sampler: Sampler) -> EpisodeModel:
    """The model to check a policy on: the environment's own, or for a simulator that of its latest samples."""
    if not isinstance(sampler, SimulatorSampler):
        return EpisodeModel.of_env(env)
    return EpisodeModel.of_records(sampler.latest(), sampler.starts(), len(sampler.actions))
