"""The one loop in which a policy acts in an environment, and the setting in which its steps are the task's own."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from gymnasium import Space

from risk_agents.interop.normalisers import Frozen, normaliser_of, scaling_as
from risk_agents.interop.originals import raw_observations, true_rewards
from risk_agents.interop.views import EnvView, Step, view_of
from risk_agents.sampling.actors import Actor, actor_of, learned_under
from risk_agents.sampling.seeding import seeded_globals


def play(view: EnvView, act: Actor) -> Iterator[Step]:
    """Steps without end, from where the view stands. No reset follows the last one, unless the vector makes it."""
    while True:
        view.reset_ended()
        yield view.step(act())


@contextmanager
def playing(
    env: Any, policy: Any, rng: np.random.Generator, deterministic: bool, period: int | None = None
) -> Iterator[tuple[EnvView, Actor]]:
    """The arguments of `play`, for steps with raw observations and true rewards. The view still needs its reset.

    The policy gets the inputs that it learned on. Normalisers and the global generators are left as they were found.
    """
    view, normaliser = view_of(env), normaliser_of(env)
    was_scaling, seeds = normaliser is not None and normaliser.norm_obs, rng.spawn(1)[0]
    with ExitStack() as stack:
        stack.enter_context(seeded_globals(int(seeds.integers(2**31))))
        # A function may sample from the environment's, and an exploring DQN samples from its own.
        for space in (view.action_space, env.action_space, getattr(policy, "action_space", None)):
            if isinstance(space, Space):
                space.seed(int(seeds.integers(2**31)))
        stack.enter_context(Frozen(env))
        to_apply = stack.enter_context(scaling_as(env, learned_under(policy, env)))
        if normaliser is not None and (was_scaling or normaliser.norm_obs):
            stack.enter_context(raw_observations(view, normaliser))
        stack.enter_context(true_rewards(view))
        yield view, actor_of(policy, view, to_apply, rng, deterministic, period)
