"""What policies cost in an environment, by episode or by period."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from risk_agents._types import Bools, Floats
from risk_agents.interop.protocols import Environment
from risk_agents.interop.views import EnvView
from risk_agents.interop.wrappers import has_attribute, n_sub_environments
from risk_agents.planning.policies import PolicyLike
from risk_agents.sampling.actors import Actor
from risk_agents.sampling.pairing import Pairing, Trace
from risk_agents.sampling.playing import play, playing

# Without a time limit, an episode counts as endless after this many steps, or 20 times the longest so far if more.
PATIENCE = 10_000


class EndlessError(ValueError):
    """An episode does not end."""


class Costs(NamedTuple):
    """One policy's total cost in each episode or period."""

    totals: Floats
    successes: Bools | None  # if the info of any episode's last step has `is_success`


class _Total(NamedTuple):
    """The outcome of one episode or period."""

    cost: float
    is_success: bool | None


def policy_costs(
    env: Environment,
    policies: Mapping[str, Any],  # a `TotalPolicy` is no `PolicyLike`, since its `predict` needs more arguments
    n: int,
    period: int | None,
    seed: int,
    most_steps: float = math.inf,
) -> dict[str, Costs]:
    """Return each policy's costs in the same `n` episodes, or in `n` consecutive periods.

    With `most_steps`, only the episodes that start within that many steps count, and an episode may count as endless
    before its time limit.
    """
    if not period and has_attribute(env, "was_real_done"):
        raise ValueError(
            "EpisodicLifeEnv ends an episode at each lost life, so its totals are not those of a game. Make the "
            "environment with terminal_on_life_loss=False."
        )
    has_limit = has_attribute(env, "_max_episode_steps") or hasattr(env.unwrapped, "max_episode_steps")
    size, costs = n_sub_environments(env), {}
    with Pairing(env) as pairing:
        # In other processes, only a reset of the whole vector seeds episodes, so they are played one round at a time.
        in_rounds = len(policies) > 1 and not (pairing.is_local or period)
        runner = _Runner(pairing, period, seed, most_steps, waits_for_time_limit=has_limit and most_steps == math.inf)
        for name, policy in policies.items():
            try:
                costs[name] = runner.costs(policy, n, per_round=size if in_rounds else n)
            except (TypeError, ValueError) as error:
                kind = next(each for each in (EndlessError, ValueError, TypeError) if isinstance(error, each))
                raise kind(f"The policy {name!r}: {error}") from error
        if len(policies) > 1 and not pairing.is_exact:
            # Playing the first policy again raises unless the seed alone decides its episodes.
            runner.costs(next(iter(policies.values())), min(n, size), per_round=size)
    return costs


@dataclass
class _Runner:
    """Plays one policy after another, and checks that each meets the episodes of the first."""

    pairing: Pairing
    period: int | None
    seed: int
    most_steps: float
    waits_for_time_limit: bool

    def __post_init__(self) -> None:
        self._traces: dict[int, Trace] = {}  # the first policy's, by round
        self._longest = 0

    def costs(self, policy: PolicyLike | None, n: int, per_round: int) -> Costs:
        """Play `n` episodes or periods. Episode i has one seed, whatever the policy and the size of the vector."""
        rng = np.random.default_rng([self.seed, 1])  # not the stream that an agent with this seed has learned from
        first_seed = int(rng.integers(2**30))
        totals: list[_Total] = []
        with playing(self.pairing.env, policy, rng, deterministic=True, period=self.period) as (view, act):
            for done in range(0, n, per_round):
                if done:
                    view.reset(first_seed + done)
                else:
                    self.pairing.rewind(view, first_seed)
                trace = Trace()
                totals += self._round(view, act, min(per_round, n - done), trace)
                trace.require_same_episodes(self._traces.setdefault(done, trace))
        reports_success = any(each.is_success is not None for each in totals)
        successes = np.array([bool(each.is_success) for each in totals]) if reports_success else None
        return Costs(np.array([each.cost for each in totals]), successes)

    def _round(self, view: EnvView, act: Actor, n: int, trace: Trace) -> list[_Total]:
        """Play `n` episodes or periods from one reset.

        Each sub-environment plays a fixed share, since taking the first `n` to finish would favour short episodes.
        """
        totals: dict[int, _Total] = {}
        numbers = list(range(view.size))  # of the episode or period that each sub-environment is in
        running: list[list[float]] = [[] for _ in range(view.size)]  # its costs so far
        n_steps = 0
        for step in play(view, act):
            trace.note_step(step)
            for i in step.taken:
                if numbers[i] >= n:
                    continue
                if not running[i] and (numbers[i] == i or not self.period):
                    trace.note_start(numbers[i], step.observations[i])
                reward = step.rewards[i]
                if not math.isfinite(reward):
                    raise ValueError(f"A reward was {reward}, so the costs have no total. Was the action allowed?")
                running[i].append(0.0 - reward)
                if self._is_over(len(running[i]), step.terminated[i] or step.truncated[i]):
                    is_success = None if self.period else step.infos[i].get("is_success")
                    totals[numbers[i]] = _Total(math.fsum(running[i]), is_success)
                    running[i] = []
                    numbers[i] += view.size
            n_steps += len(step.taken)
            if n_steps >= self.most_steps:  # stop once every sub-environment has played equally many
                n = min(n, (min(numbers) // view.size + 1) * view.size)
            if min(numbers) >= n:
                break
        # A sub-environment's periods stay together, since each depends on the one before.
        order = sorted(range(n), key=lambda number: number % view.size) if self.period else range(n)
        return [totals[number] for number in order]

    def _is_over(self, length: int, is_done: bool) -> bool:
        """Whether an episode or period of this length is complete. Raises `EndlessError` for an endless episode."""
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
