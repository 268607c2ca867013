"""A log's transitions as a fixed replay buffer."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
import torch
from stable_baselines3.common.utils import obs_as_tensor

from risk_agents._types import Bools, Floats, Ints
from risk_agents.interop.normalisers import first_observation_normaliser, scaled
from risk_agents.interop.readings import from_readings
from risk_agents.logs.episodes import require_episodes
from risk_agents.mdp.outcomes import FORBIDDING
from risk_agents.neural.checks import require_finite
from risk_agents.neural.clock import Clock
from risk_agents.sampling.transitions import TERMINATED, Transitions, flags_of

LEAST_RECORDS = 100
_AT_ONCE = 8192
_HELD_OUT = 5  # one record in so many


@dataclass(frozen=True)
class OfflineBuffer:
    readings: Floats  # by state
    steps: Transitions
    space: Any
    device: Any
    normaliser: Any  # that of the agent's environment, or None

    @classmethod
    def of(cls, steps: Transitions, readings: Floats, actions: Ints, agent: Any) -> tuple[Self, Self]:
        """The records with a finite cost, and the others. `readings` and `actions` go by the log's positions."""
        with np.errstate(over="ignore"):
            require_finite("observation", readings.astype(np.float32))
        steps = _restarted(steps, readings, agent.truncation)._replace(action=actions[steps.action])
        steps, forbidden = steps.take(steps.cost < FORBIDDING), steps.take(steps.cost >= FORBIDDING)
        if agent._per_episode:
            require_episodes(steps, agent.gamma)
        if steps.size < LEAST_RECORDS:
            raise ValueError(
                f"A neural agent needs at least {LEAST_RECORDS} records, and the log has {steps.size}. Read it with "
                "a few bins, as in TransitionLog.read(path, bins={'state': 3}), for ModelBasedAgent."
            )
        allowed = cls(readings, steps, agent.observation_space, agent.device, first_observation_normaliser(agent.env))
        return allowed, replace(allowed, steps=forbidden)

    def __len__(self) -> int:
        return self.steps.size

    def split(self) -> tuple[Self, Self]:
        """The training and the held-out set, each in order. The split is the same every time, so they never mix."""
        held_out = np.random.default_rng(0).permutation(len(self)) % _HELD_OUT == 0
        return replace(self, steps=self.steps.take(~held_out)), replace(self, steps=self.steps.take(held_out))

    def starts(self) -> Self:
        return replace(self, steps=self.steps.take(self.steps.starts))

    def without_actions(self) -> Self:
        """As a task with one action, which is to do as the behaviour policy did."""
        return replace(self, steps=self.steps._replace(action=np.zeros_like(self.steps.action)))

    def agreeing_with(self, policy: Any) -> Bools:
        """By record: whether the policy takes its action."""
        with torch.no_grad():
            parts = [policy._predict(each.observations) == each.actions[:, 0] for each in self.batches()]
        return torch.cat(parts).cpu().numpy() if parts else np.zeros(0, bool)

    def sample(self, size: int) -> Any:
        return self.batch(np.random.randint(len(self), size=size))  # noqa: NPY002  (the generator that `seed` sets)

    def batches(self) -> Iterator[Any]:
        return (self.batch(slice(start, start + _AT_ONCE)) for start in range(0, len(self), _AT_ONCE))

    def batch(self, rows: Any) -> Any:
        """As a replay buffer gives it."""
        state, action, cost, next_state, flags = (column[rows] for column in self.steps)
        return SimpleNamespace(
            observations=self._observations(state),
            actions=torch.as_tensor(action[:, None], device=self.device).long(),
            rewards=torch.as_tensor(-cost[:, None], device=self.device).float(),
            next_observations=self._observations(next_state),
            dones=torch.as_tensor(flags[:, None] & TERMINATED > 0, device=self.device),
            discounts=None,
        )

    def _observations(self, states: Ints) -> Any:
        values = from_readings(self.space, self.readings[states])
        return obs_as_tensor(scaled(self.normaliser, values), self.device)


def _restarted(steps: Transitions, readings: Floats, truncation: str) -> Transitions:
    """Where time limits are ends, the last record of an episode is terminated, and leads to the next one's start."""
    following = np.roll(steps.state, -1)
    cut = steps.next_state != following
    clock = Clock(readings.shape[1])
    clock.note_acted(readings[steps.state])
    clock.note_truncated(readings[steps.next_state[:-1][cut[:-1]]])
    if truncation == "end" and cut.mean() > 0.5:
        raise ValueError("truncation='end' needs a log in which each episode's records stand together, in order.")
    if truncation == "end" or (truncation == "auto" and clock.is_observed):
        ends = steps.terminated | np.roll(steps.starts, -1)
        return steps._replace(next_state=following, flags=flags_of(steps.starts, ends))
    return steps
