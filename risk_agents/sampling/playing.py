"""Playing a policy in an environment, with raw observations and true rewards."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
from gymnasium import Space

from risk_agents.interop.normalisers import Frozen, scaling_as, vec_normalize_of
from risk_agents.interop.originals import raw_observations, true_rewards
from risk_agents.interop.protocols import Environment
from risk_agents.interop.views import EnvView, Step, view_of
from risk_agents.planning.policies import PolicyLike
from risk_agents.sampling.actors import Actor, actor_of, expected_normalisers
from risk_agents.sampling.seeding import seeded_globals


def play(view: EnvView, act: Actor) -> Iterator[Step]:
    """Yield steps for ever, from where the view stands. No reset follows the last one, unless the vector makes it."""
    while True:
        view.reset_ended()
        yield view.step(act())


@contextmanager
def playing(
    env: Environment,
    policy: PolicyLike | None,
    rng: np.random.Generator,
    deterministic: bool,
    period: int | None = None,
) -> Iterator[tuple[EnvView, Actor]]:
    """Yield the arguments of `play`, for steps with raw observations and true rewards. The caller resets the view.

    The policy gets the inputs that it learned on. Normalisers and the global generators are left as they were found.
    """
    view, normaliser = view_of(env), vec_normalize_of(env)
    was_scaling = normaliser is not None and normaliser.norm_obs
    seeds = rng.spawn(1)[0]
    with ExitStack() as stack:
        stack.enter_context(seeded_globals(int(seeds.integers(2**31))))
        # A function may sample from the environment's action space, and an exploring DQN samples from its own.
        for space in (view.action_space, env.action_space, getattr(policy, "action_space", None)):
            if isinstance(space, Space):
                space.seed(int(seeds.integers(2**31)))
        stack.enter_context(Frozen(env))
        to_apply = stack.enter_context(scaling_as(env, expected_normalisers(policy, env)))
        if normaliser is not None and (was_scaling or normaliser.norm_obs):
            stack.enter_context(raw_observations(view, normaliser))
        stack.enter_context(true_rewards(view))
        yield view, actor_of(policy, view, to_apply, rng, deterministic, period)
