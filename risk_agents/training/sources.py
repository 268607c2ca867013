"""The kinds of thing that `learn` takes, and the spaces that an agent is bound to by them."""

from collections.abc import Collection
from dataclasses import dataclass
from enum import Enum
from pathlib import PurePath
from typing import Any, NamedTuple

from risk_agents._types import Bools
from risk_agents.interop.spaces import Spaces, finite_spaces
from risk_agents.labels.bins import Binning
from risk_agents.logs.counts import TransitionCounts
from risk_agents.logs.log import TransitionLog
from risk_agents.mdp.model import MDP
from risk_agents.sampling.rollouts import Rollout


class SourceKind(Enum):
    """How an agent uses what it learns from. An environment can serve as any of the first three."""

    TRAJECTORY = "trajectory"  # stepped, from wherever it stands
    SIMULATOR = "simulator"  # sampled at any state and action
    MODEL = "model"  # its probabilities are read
    LOG = "log"


class Source(NamedTuple):
    """What `learn` was given, with its kind and, where it has them, its spaces and bins."""

    kind: SourceKind
    data: Any
    spaces: Spaces | None
    binning: Binning | None = None

    @classmethod
    def of(cls, given: object, wanted: Collection[SourceKind]) -> "Source":
        """Recognise what `learn` was given. An environment serves as the first kind that is `wanted`."""
        if given is None:
            raise ValueError("There is nothing to learn from: call learn(env), or build the agent with env=.")
        if isinstance(given, TransitionLog):
            return cls(SourceKind.LOG, given, given._spaces, given._binning)
        if isinstance(given, TransitionCounts):
            return cls(SourceKind.LOG, given, None, given.binning)
        if isinstance(given, MDP):
            return cls(SourceKind.MODEL, given, None)
        is_file = isinstance(given, PurePath) or (isinstance(given, str) and "." in given)
        if is_file or isinstance(given, dict) or hasattr(given, "columns"):
            raise TypeError("To learn from a table, pass TransitionLog.read(path) or TransitionLog.from_frame(frame).")
        return cls(next(kind for kind in SourceKind if kind in wanted), given, finite_spaces(given))


@dataclass(frozen=True)
class Domain:
    """What an agent knows of its spaces. A model, or a log from a file, has labels but no spaces."""

    spaces: Spaces | None = None
    allowed: Bools | None = None  # over the spaces, as far as an environment's masks have been seen
    from_log: bool = False
    binning: Binning | None = None

    def require_same_spaces(self, source: Source) -> None:
        if self.spaces and source.spaces and source.spaces != self.spaces:
            raise ValueError(
                f"This agent has learned on {self.spaces}; the new source has {source.spaces}. Use a new agent."
            )
        has_same_bins = self.binning.matches(source.binning) if self.binning else not source.binning
        if not has_same_bins:
            raise ValueError(
                "This log is binned otherwise than what the agent has learned from; read it with bins=agent.bins."
            )

    def after(self, source: Source, rollout: Rollout | None) -> "Domain":
        """Return what the agent knows once it learns from `source`."""
        from_log, spaces = source.kind is SourceKind.LOG, source.spaces
        if from_log and spaces is None and source.binning is None and self._covers(source.data):
            spaces = self.spaces
        if rollout is not None:
            return Domain(spaces, rollout.allowed, from_log)
        return Domain(spaces, self.allowed if spaces else None, from_log, source.binning)

    def _covers(self, log: TransitionLog | TransitionCounts) -> bool:
        """Whether all states and actions of a log lie in the known spaces."""
        if self.spaces is None:
            return False
        if isinstance(log, TransitionCounts):
            labels = log.states, log.actions
        else:
            labels = log._state_labels, log._action_labels
        return all((space.find_all(each) >= 0).all() for each, space in zip(labels, self.spaces, strict=True))
