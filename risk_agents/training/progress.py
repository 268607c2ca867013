"""How much an agent has learned from, and its estimates along the way."""

from collections.abc import Callable
from dataclasses import dataclass, field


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
