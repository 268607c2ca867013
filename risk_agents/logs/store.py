"""The records that an agent has counted, over all its calls of `learn`."""

from risk_agents._checks import one_of, optional_integer
from risk_agents.logs.counts import TransitionCounts
from risk_agents.logs.estimated_model import EstimatedModel, estimate


class RecordStore:
    def __init__(self, min_count: int | None, cost_model: str) -> None:
        self.min_count = optional_integer("min_count", min_count)
        self.cost_model = one_of("cost_model", cost_model, ("realized", "expected"))
        self.tally: TransitionCounts | None = None
        self.fingerprints: list[str] = []  # of the logs in the tally

    def with_log(self, log: TransitionCounts) -> TransitionCounts:
        """All records so far. The same log twice is no more evidence than once."""
        if self.tally is not None:
            spellings = [log]
            if (self.tally.states.find_all(log.states) >= 0).all():
                spellings.append(log.over(self.tally.states))  # format 1 counted unseen states in
            if any(each.fingerprint() in self.fingerprints for each in spellings):
                return self.tally
        return log.plus(self.tally)

    def keep(self, log: TransitionCounts, tally: TransitionCounts) -> None:
        self.tally, self.fingerprints = tally, sorted({*self.fingerprints, log.fingerprint()})

    def estimate(self, tally: TransitionCounts) -> EstimatedModel:
        return estimate(tally, self.min_count, self.cost_model == "expected")

    def settings(self) -> dict[str, object]:
        return {"min_count": self.min_count, "cost_model": self.cost_model}
