"""An agent's transition counts, over all its calls of `learn`."""

from risk_agents._checks import one_of, optional_integer
from risk_agents.logs.assumptions import require_equal_steps
from risk_agents.logs.counts import TransitionCounts
from risk_agents.logs.empirical_model import EmpiricalModel, fit_model
from risk_agents.logs.episodes import by_episode, require_episodes


class CountStore:
    """An agent's counts from all its logs, with the settings that turn them into a model."""

    def __init__(self, min_count: int | None, cost_model: str) -> None:
        self.min_count = optional_integer("min_count", min_count)
        self.cost_model = one_of("cost_model", cost_model, ("realized", "expected"))
        self.counts: TransitionCounts | None = None
        self.fingerprints: list[str] = []  # of the logs that are counted

    def with_log(self, log: TransitionCounts, gamma: float | None) -> TransitionCounts:
        """The counts so far plus the log's, without storing them. A log that was counted before adds nothing."""
        if gamma is None:
            require_equal_steps(log.sample)
        else:
            require_episodes(log.records, gamma)
        if self.counts is not None:
            variants = [log]
            if (self.counts.states.find_all(log.states) >= 0).all():
                variants.append(log.over(self.counts.states))  # files of format 1 hashed unseen states too
            if any(each.fingerprint() in self.fingerprints for each in variants):
                return self.counts
        return log.plus(self.counts)

    def keep(self, log: TransitionCounts, counts: TransitionCounts) -> None:
        """Store the result of `with_log`, once the agent has accepted it."""
        self.counts, self.fingerprints = counts, sorted({*self.fingerprints, log.fingerprint()})

    def model_of(self, counts: TransitionCounts, gamma: float | None) -> EmpiricalModel:
        """The empirical model of these counts, for the criterion."""
        counts = counts.unflagged if gamma is None else by_episode(counts)
        return fit_model(counts, self.min_count, self.cost_model == "expected", gamma)

    def settings(self) -> dict[str, object]:
        return {"min_count": self.min_count, "cost_model": self.cost_model}
