"""One call of `learn`: the agent's counters, the job that it sets up, and the loop that drives it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from risk_agents._progress_bar import progress_bar
from risk_agents.sampling.rollouts import Rollout
from risk_agents.training.callbacks import Callbacks


@dataclass
class Progress:
    """An agent's counters, and the history of its estimates."""

    samples: int = 0  # over the agent's life
    iterations: int = 0
    uncounted: int = 0  # of the samples, those before `timesteps` was last reset
    unannounced: int = 0  # of the samples, those that the callbacks have yet to see
    history: list[tuple[int, int, float]] = field(default_factory=list)  # samples, iterations, average risk
    revision: int = 0  # changes with what has been learned, so that results can be cached

    @property
    def timesteps(self) -> int:
        """The samples since the counter was last reset, as far as the callbacks have seen them."""
        return self.samples - self.uncounted - self.unannounced

    def add(self, samples: int, iterations: int | None = None) -> None:
        """Count new samples. Each is an iteration, unless `iterations` says otherwise."""
        self.samples += samples
        self.iterations += samples if iterations is None else iterations
        self.revision += 1

    def record(self, estimate: Callable[[], float | None]) -> None:
        """Add the current estimate to the history, if there is one and samples have come since the last entry."""
        is_new = not self.history or self.history[-1][0] < self.samples
        if is_new and (average_risk := estimate()) is not None:
            self.history.append((self.samples, self.iterations, average_risk))

    def later_half(self) -> list[float]:
        """Return the estimates since half of the samples were taken."""
        return [estimate for samples, _, estimate in self.history if samples >= self.samples / 2]


@dataclass
class TrainingJob:
    """What an agent sets up for one call of `learn`.

    Attributes:
        total: The budget. `advance` may raise it, since the default grows once the task turns out to have episodes.
        advance: Learns from about `n` more samples, adds them to the `Progress`, and returns whether to go on.
        most_at_once: The largest `n` to ask for.
        finish: Runs the diagnostics after the last batch.
        rollout: The rollout, if the agent steps through an environment.
        n_checkpoints: The number of entries that the history gets.
        done: Returns how much of `total` is spent, if that is not the number of samples taken.
    """

    total: int
    advance: Callable[[int], bool]
    most_at_once: int
    finish: Callable[[], None]
    rollout: Rollout | None = None
    n_checkpoints: int = 100
    done: Callable[[], int] | None = None

    @property
    def spacing(self) -> int:
        """The samples between two checkpoints."""
        return max(math.ceil(self.total / self.n_checkpoints), 1)


def default_budget(n_pairs: int, compiled: bool, gamma: float | None) -> int:
    """Return the samples to take if the user names no number.

    It is larger in compiled code, where a sample takes a few hundredths of the time, and with a discount, where errors
    add up more.
    """
    per_pair, fewest, most = (40_000, 4_000_000, 100_000_000) if compiled else (500, 200_000, 2_000_000)
    budget = max(per_pair * n_pairs, fewest)
    return min(budget if gamma is None else 5 * budget, most)


def train(
    job: TrainingJob,
    progress: Progress,
    callbacks: Callbacks,
    estimate: Callable[[], float | None],
    dump_logs: Callable[[], None],
    log_interval: int | None,
    bar_title: str | None,
) -> None:
    """Advance the job batch by batch. Between batches, serve the callbacks, the history and the logger."""
    n_envs = job.rollout.n_envs if job.rollout else 1
    start, checkpoint, n_checkpoints = progress.samples, job.spacing, 0
    count_done = job.done or (lambda: progress.samples - start)
    with progress_bar(bar_title, 1) as show:
        going, done = True, 0
        while going and job.total - done >= n_envs:
            # Batches start small, so that an early Ctrl-C in a slow environment keeps most of the work.
            wanted = min(checkpoint - done, job.total - done, job.most_at_once, max(done, 4))
            before = progress.samples
            going = job.advance(n_envs if callbacks else max(wanted, n_envs))
            if callbacks and not _run_callbacks(job, progress, callbacks, progress.samples - before):
                going = False
            done = count_done()
            show(done / job.total)
            if going and checkpoint <= done < job.total:
                checkpoint = (done // job.spacing + 1) * job.spacing
                n_checkpoints += 1
                progress.record(estimate)
                if log_interval and n_checkpoints % log_interval == 0:
                    dump_logs()
    job.finish()
    progress.record(estimate)
    dump_logs()


def _run_callbacks(job: TrainingJob, progress: Progress, callbacks: Callbacks, n_samples: int) -> bool:
    """Call the callbacks for the latest batch, and return whether to go on.

    `save_freq` and `eval_freq` count calls, so each sample of a sweep gets a call of its own.
    """
    if job.rollout:
        return callbacks.step(job.rollout.step_locals())
    step_locals = {"dones": np.zeros(1, bool), "infos": [{}]}
    try:
        for announced in range(1, n_samples + 1):
            progress.unannounced = n_samples - announced
            if not callbacks.step(step_locals):
                return False
    finally:
        progress.unannounced = 0
    return True
