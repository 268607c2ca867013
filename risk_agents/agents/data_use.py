"""What the two agents that learn from trajectories and logs share."""

from typing import Any

import numpy as np

from risk_agents._checks import integer, one_of
from risk_agents._limits import require_table_fits
from risk_agents._types import Bools
from risk_agents.agents.archive import Saved
from risk_agents.experience import caveats
from risk_agents.experience.estimate import Estimate, estimate
from risk_agents.experience.exploration import as_exploration, epsilon_at, is_greedy
from risk_agents.experience.rollouts import CompiledRollout, Rollout, open_rollout
from risk_agents.experience.tally import MOST_DISTINCT_RECORDS, Tally
from risk_agents.experience.transitions import Transitions
from risk_agents.experience.walker import STEPS, new_place
from risk_agents.mdp.model import MDP


class DataUse:
    """How an agent explores, where its trajectory stands, and the records it has counted."""

    def __init__(self, exploration: Any, mask_from_info: bool, min_count: int | None, cost_model: str) -> None:
        self.exploration = as_exploration(exploration)
        self.mask_from_info = bool(mask_from_info)
        self.min_count = None if min_count is None else integer("min_count", min_count)
        self.cost_model = one_of("cost_model", cost_model, ("realized", "expected"))
        self.place = new_place()
        self.tally: Tally | None = None
        self.fingerprints: list[str] = []  # of the logs in the tally

    @property
    def is_greedy(self) -> bool:
        return is_greedy(self.exploration)

    def epsilon(self) -> float:
        return epsilon_at(self.exploration._schedule(), int(self.place[STEPS])) if self.is_greedy else 0.0

    def rollout(self, env: Any, rng: np.random.Generator, allowed: Bools | None) -> Rollout:
        """`allowed` holds the masks seen in earlier calls."""
        if isinstance(env, MDP):
            raise TypeError(
                "This agent learns from samples. Wrap the model in risk_envs.TabularEnv, or use RVIPlanner."
            )
        rollout = open_rollout(env, rng, self.place, self.exploration, self.mask_from_info)
        if allowed is not None and not isinstance(rollout, CompiledRollout):
            rollout.keep_to(allowed)
        return rollout

    def with_log(self, log: Tally) -> Tally:
        """All records so far. The same log twice is no more evidence than once."""
        if self.tally is not None:
            spellings = [log]
            if (self.tally.states.find_all(log.states) >= 0).all():
                spellings.append(log.over(self.tally.states))  # format 1 counted unseen states in
            if any(each.fingerprint() in self.fingerprints for each in spellings):
                return self.tally
        return log.plus(self.tally)

    def keep(self, log: Tally, tally: Tally) -> None:
        self.tally, self.fingerprints = tally, sorted({*self.fingerprints, log.fingerprint()})

    def estimate(self, tally: Tally) -> Estimate:
        return estimate(tally, self.min_count, self.cost_model == "expected")

    def settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("exploration", "mask_from_info", "min_count", "cost_model")}

    def store(self, saved: Saved) -> None:
        saved.fields["place"] = self.place.tolist()
        if self.tally is not None:
            saved.fields["tally"] = {
                "states": self.tally.states,
                "actions": self.tally.actions,
                "logs": self.fingerprints,
            }
            saved.put("tally", self.tally.records)
            saved.arrays["tally.counts"] = self.tally.counts

    def restore(self, saved: Saved) -> None:
        self.place[:] = saved.fields["place"]
        if fields := saved.fields.get("tally"):
            states, actions = saved.labels(fields["states"]), saved.labels(fields["actions"])
            require_table_fits(len(states), len(actions))
            size = min(saved.length("tally.counts"), MOST_DISTINCT_RECORDS)
            counts = saved.array("tally.counts", (size,), np.int64)
            records = Transitions(*saved.get("tally", Transitions.empty(size)))
            for column, labels in ((records.state, states), (records.action, actions), (records.next_state, states)):
                if not 0 <= column.min() <= column.max() < len(labels):
                    raise KeyError("a label of the tally")
            self.tally = Tally(states, actions, records, counts)
            self.fingerprints = fields["logs"]


def caveats_of(model: Estimate, policy: Any) -> dict[str, str]:
    """What a policy by the model's states leaves out or rests on."""
    return caveats.left_out(model) | caveats.thin_support(model, policy[:, None] == np.arange(len(model.mdp.actions)))
