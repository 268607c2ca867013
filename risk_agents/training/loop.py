"""One call of `learn`: the job that an agent sets up, and the loop that drives it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from risk_agents._progress_bar import progress_bar
from risk_agents.sampling.rollouts import Rollout
from risk_agents.training.callbacks import Callbacks
from risk_agents.training.progress import Progress


@dataclass
class TrainingJob:
    """`advance(n)` learns from about `n` more samples, adds them to the `Progress`, and says whether to go on.

    It may raise `total`: the default budget grows once the task turns out to have episodes.
    """

    total: int
    advance: Callable[[int], bool]
    most_at_once: int
    finish: Callable[[], None]
    rollout: Rollout | None = None
    n_checkpoints: int = 100  # entries in the history
    done: Callable[[], int] | None = None  # how much of `total`, if that is not the samples taken

    @property
    def spacing(self) -> int:
        """Between checkpoints."""
        return max(math.ceil(self.total / self.n_checkpoints), 1)


def default_budget(n_pairs: int, compiled: bool, gamma: float | None) -> int:
    """Samples in compiled code cost a few hundredths of those from Python. With gamma, errors add up more."""
    per_pair, fewest, most = (40_000, 4_000_000, 100_000_000) if compiled else (500, 200_000, 2_000_000)
    return min(max(per_pair * n_pairs, fewest) * (1 if gamma is None else 5), most)


def train(
    job: TrainingJob,
    progress: Progress,
    callbacks: Callbacks,
    estimate: Callable[[], float | None],
    dump_logs: Callable[[], None],
    log_interval: int | None,
    bar_title: str | None,
) -> None:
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
            if callbacks and not _call_back(job, progress, callbacks, progress.samples - before):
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


def _call_back(job: TrainingJob, progress: Progress, callbacks: Callbacks, n_samples: int) -> bool:
    """`save_freq` and `eval_freq` count calls, so there is one for each step, even when a sweep takes many."""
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
