"""An environment that can be sampled at any state and action."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from risk_agents._checks import integer
from risk_agents._limits import require_samples_fit
from risk_agents._types import Floats, Label
from risk_agents.interop.protocols import Environment, SingleEnv
from risk_agents.interop.restart_cost import RestartCost
from risk_agents.interop.spaces import finite_spaces
from risk_agents.interop.wrappers import keeps_dynamics, wrappers_of
from risk_agents.labels.labels import summarise
from risk_agents.mdp.environments import why_no_model
from risk_agents.mdp.model import MDP
from risk_agents.sampling.samplers import ModelSampler, Sampler, SetState, SimulatorSampler


class GenerativeModel(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """A generative model: a wrapper that samples any state and action, and leaves the running episode alone.

    Args:
        env: A single Gymnasium environment with finite spaces.
        set_state: A function (env, state) that puts `env`, the unwrapped environment of a private copy, in the state
            that is observed as `state`. Built-in and toy-text environments need none, unless a wrapper changes their
            steps.
        seed: For the samples. Without it, a seeded `reset` seeds them too.

    Raises:
        ValueError: `set_state` is needed, or changes nothing; or the environment cannot be copied.
    """

    def __init__(
        self, env: SingleEnv, set_state: Callable[[Any, Any], object] | None = None, *, seed: int | None = None
    ) -> None:
        self._sampler, self._set_state = _new_sampler(env, set_state, episodic=False), set_state
        gym.utils.RecordConstructorArgs.__init__(self, set_state=set_state, seed=seed, _disable_deepcopy=True)
        gym.Wrapper.__init__(self, env)
        self._follows_reset = seed is None
        self._seed_samples(seed)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Reset the environment. A `seed` seeds the samples too, unless the wrapper was given its own."""
        if seed is not None and self._follows_reset:
            self._seed_samples(seed)
        return super().reset(seed=seed, options=options)

    def sample(self, state: Label, action: Label, n: int = 1) -> tuple[np.ndarray[Any, Any], Floats]:
        """Draw `n` independent outcomes of one pair, given by its labels. Termination leads to a fresh start.

        Returns:
            The next states as labels, and the costs.

        Raises:
            ValueError: The state is unknown, or the action is not allowed there.
        """
        sampler = self._sampler
        if state not in sampler.states:
            raise ValueError(f"Unknown or unreachable state {state!r}; the states are {summarise(sampler.states)}.")
        s, a = sampler.states.index(state), sampler.actions.find(action)
        if a < 0 or not sampler.allowed[s, a]:
            raise ValueError(f"Action {action!r} is not allowed in state {state!r}.")
        pair = np.searchsorted(sampler.pair_state, s) + np.count_nonzero(sampler.allowed[s, :a])
        drawn = sampler.draw(self._sample_rng, np.full(require_samples_fit(integer("n", n)), pair))
        return sampler.states.take(drawn.next_state).to_array(), drawn.cost

    def _seed_samples(self, seed: int | None) -> None:
        self._sample_rng = np.random.default_rng(seed).spawn(1)[0]  # independent of an episode with this seed
        self._sampler.restart(self._sample_rng)


def sampler_of(env: Environment, episodic: bool | None) -> Sampler:
    """Return the sampler of the `GenerativeModel` in `env`, or a new one. `episodic` is as in `MDP.from_env`."""
    can_reuse = episodic is False  # the wrapper's own sampler restarts after a termination, and at no cost
    for wrapper in wrappers_of(env):
        if isinstance(wrapper, GenerativeModel):
            return wrapper._sampler if can_reuse else _new_sampler(env, wrapper._set_state, episodic)
        if type(wrapper) is RestartCost:
            can_reuse = False
        elif not keeps_dynamics(wrapper):
            break
    return _new_sampler(env, None, episodic)


def _new_sampler(env: Environment, set_state: SetState | None, episodic: bool | None) -> Sampler:
    finite_spaces(env)
    if not isinstance(env, gym.Env):
        raise TypeError(f"A generative model wraps a single environment, not a {type(env).__name__}.")
    if set_state is not None:
        return SimulatorSampler(env, set_state, by_episode=episodic is not False)
    if reason := why_no_model(env):
        raise ValueError(
            f"Cannot resample this environment: {reason}. Wrap it as GenerativeModel(env, set_state=lambda env, "
            "state: ...), or learn from its steps with AsyncUBSRQLearning or ModelBasedAgent."
        )
    return ModelSampler(MDP.from_env(env, episodic=episodic))
