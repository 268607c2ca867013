"""One call of `learn`: the work that an agent sets up, and the loop that drives it."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from risk_agents.agents.callbacks import Callbacks
from risk_agents.experience.rollouts import Rollout

if TYPE_CHECKING:
    from risk_agents.agents.base import Agent

_MARKS = 100


@dataclass
class Lesson:
    """`advance(n)` learns from about `n` more samples, adds them to the agent's count, and says whether to go on."""

    total: int
    advance: Callable[[int], bool]
    most_at_once: int
    rollout: Rollout | None = None
    finish: Callable[[], None] = field(default=lambda: None)
    marks: int = _MARKS  # entries in the history
    progress: Callable[[], int] | None = None  # towards `total`, if that is not the samples taken


def default_budget(n_pairs: int, compiled: bool) -> int:
    """Samples in compiled code cost a few hundredths of those from Python."""
    per_pair, fewest, most = (40_000, 4_000_000, 100_000_000) if compiled else (500, 200_000, 2_000_000)
    return min(max(per_pair * n_pairs, fewest), most)


@contextmanager
def _progress_bar(shown: bool, name: str, total: int) -> Iterator[Callable[[int], None]]:
    if not shown:
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True)) as progress:
        task = progress.add_task(name, total=total)
        yield lambda done: progress.update(task, completed=done)
        progress.update(task, completed=total)


def run(
    agent: "Agent", lesson: Lesson, callbacks: Callbacks, progress_bar: bool, log_interval: int | None, name: str
) -> None:
    n_envs = lesson.rollout.n_envs if lesson.rollout else 1
    spacing = max(math.ceil(lesson.total / lesson.marks), 1)
    start, mark, n_marks = agent._samples, spacing, 0
    progress = lesson.progress or (lambda: agent._samples - start)
    callbacks.start(agent, {"total_timesteps": agent.num_timesteps + lesson.total, "tb_log_name": name})
    try:
        with _progress_bar(progress_bar, type(agent).__name__, lesson.total) as show:
            going = True
            while going and lesson.total - (done := progress()) >= n_envs:
                # Batches start small, so that an early Ctrl-C in a slow environment keeps most of the work.
                wanted = min(mark - done, lesson.total - done, lesson.most_at_once, max(done, 4))
                before = agent._samples
                try:
                    going = lesson.advance(n_envs if callbacks else max(wanted, n_envs))
                finally:
                    agent._forget_answer()
                if callbacks and not _call_back(agent, lesson, callbacks, agent._samples - before):
                    going = False
                show(done := progress())
                if going and mark <= done < lesson.total:
                    mark, n_marks = (done // spacing + 1) * spacing, n_marks + 1
                    agent._note_history()
                    if log_interval and n_marks % log_interval == 0:
                        agent.dump_logs()
        lesson.finish()
        agent._note_history()
        agent.dump_logs()
    finally:
        callbacks.end()


def _call_back(agent: "Agent", lesson: Lesson, callbacks: Callbacks, used: int) -> bool:
    """`save_freq` and `eval_freq` count calls, so there is one for each step, even when a sweep takes many."""
    if lesson.rollout:
        return callbacks.step(lesson.rollout.step_locals())
    step_locals = {"dones": np.zeros(1, bool), "infos": [{}]}
    try:
        for agent._unannounced in reversed(range(used)):
            if not callbacks.step(step_locals):
                return False
    finally:
        agent._unannounced = 0
    return True
