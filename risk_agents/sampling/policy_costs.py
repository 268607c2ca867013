"""What policies cost in an environment, by episode or by period."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from risk_agents._types import Bools, Floats
from risk_agents.interop.views import EnvView
from risk_agents.interop.wrappers import has_attribute, n_sub_environments
from risk_agents.sampling.actors import Actor
from risk_agents.sampling.pairing import Pairing, Trace
from risk_agents.sampling.playing import play, playing

PATIENCE = 10_000  # steps of an episode without a time limit, or 20 times the longest so far


class EndlessError(ValueError):
    """An episode does not end."""


class Costs(NamedTuple):
    totals: Floats
    successes: Bools | None  # if the info of any episode's last step has `is_success`


class _Total(NamedTuple):
    """Of one episode or period."""

    cost: float
    is_success: Any


def policy_costs(
    env: Any, policies: Mapping[str, Any], n: int, period: int | None, seed: int, most_steps: float = math.inf
) -> dict[str, Costs]:
    """For each policy, the costs of the same `n` episodes, or of `n` consecutive periods.

    With `most_steps`, no episode that counts starts after that many steps, and no time limit is waited for.
    """
    if not period and has_attribute(env, "was_real_done"):
        raise ValueError(
            "EpisodicLifeEnv ends an episode at each lost life, so its totals are not those of a game. Make the "
            "environment with terminal_on_life_loss=False."
        )
    has_limit = has_attribute(env, "_max_episode_steps") or hasattr(env.unwrapped, "max_episode_steps")
    size, found = n_sub_environments(env), {}
    with Pairing(env) as pairing:
        # Out of reach, only a reset of the whole vector gives seeds. One policy needs none after the first.
        in_rounds = len(policies) > 1 and not (pairing.is_in_reach or period)
        runner = _Runner(pairing, period, seed, most_steps, has_limit and most_steps == math.inf)
        for name, policy in policies.items():
            try:
                found[name] = runner.costs(policy, n, size if in_rounds else n)
            except (TypeError, ValueError) as error:
                kind = next(each for each in (EndlessError, ValueError, TypeError) if isinstance(error, each))
                raise kind(f"The policy {name!r}: {error}") from error
        if len(policies) > 1 and not pairing.is_exact:  # then the first must at least meet its own luck again
            runner.costs(next(iter(policies.values())), min(n, size), size)
    return found


@dataclass
class _Runner:
    pairing: Pairing
    period: int | None
    seed: int
    most_steps: float
    waits_for_time_limit: bool

    def __post_init__(self) -> None:
        self._traces: dict[int, Trace] = {}  # the first policy's, by round
        self._longest = 0

    def costs(self, policy: Any, n: int, per_round: int) -> Costs:
        """Episode i has one seed, whatever the policy and the number of sub-environments."""
        rng = np.random.default_rng([self.seed, 1])  # not the stream that an agent with this seed has learned from
        first, totals = int(rng.integers(2**30)), list[_Total]()
        with playing(self.pairing.env, policy, rng, deterministic=True, period=self.period) as (view, act):
            for done in range(0, n, per_round):
                if done:
                    view.reset(first + done)
                else:
                    self.pairing.rewind(view, first)
                totals += self._round(view, act, min(per_round, n - done), trace := Trace())
                trace.require_same_episodes(self._traces.setdefault(done, trace))
        reports_success = any(each.is_success is not None for each in totals)
        successes = np.array([bool(each.is_success) for each in totals]) if reports_success else None
        return Costs(np.array([each.cost for each in totals]), successes)

    def _round(self, view: EnvView, act: Actor, n: int, trace: Trace) -> list[_Total]:
        """Each sub-environment plays its share, since taking the first to finish would favour short episodes."""
        totals: dict[int, _Total] = {}
        running: list[list[float]] = [[] for _ in range(view.size)]
        numbers, n_steps = list(range(view.size)), 0  # of the episodes or periods that are running
        for step in play(view, act):
            trace.note_step(step)
            for i in step.taken:
                if numbers[i] >= n:
                    continue
                if not running[i] and (numbers[i] == i or not self.period):
                    trace.note_start(numbers[i], step.observations[i])
                if not math.isfinite(reward := step.rewards[i]):
                    raise ValueError(f"A reward was {reward}, so the costs have no total. Was the action allowed?")
                running[i].append(0.0 - reward)
                if self._is_over(len(running[i]), step.terminated[i] or step.truncated[i]):
                    is_success = None if self.period else step.infos[i].get("is_success")
                    totals[numbers[i]] = _Total(math.fsum(running[i]), is_success)
                    running[i], numbers[i] = [], numbers[i] + view.size
            n_steps += len(step.taken)
            if n_steps >= self.most_steps:
                n = min(n, (min(numbers) // view.size + 1) * view.size)
            if min(numbers) >= n:
                break
        # A sub-environment's periods stay together, since each depends on the one before.
        order = sorted(range(n), key=lambda number: number % view.size) if self.period else range(n)
        return [totals[number] for number in order]

    def _is_over(self, length: int, is_done: bool) -> bool:
        if self.period:
            return length == self.period
        if is_done:
            self._longest = max(self._longest, length)
        elif not self.waits_for_time_limit and length >= max(PATIENCE, 20 * self._longest):
            raise EndlessError(
                f"An episode has not ended after {length:,} steps. Compare by periods of some steps, such as "
                "period=100, or give the environment a time limit: gym.make(..., max_episode_steps=1000), or "
                "gymnasium.wrappers.TimeLimit around each sub-environment."
            )
        return is_done
