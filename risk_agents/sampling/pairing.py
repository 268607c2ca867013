"""Common random numbers: the same episodes for every policy, or an error.

Each episode has its own seed, which also seeds the global generators and those that the environment holds. Where the
environment keeps something across resets, such as its place in a list of recorded days, that is put back for each
policy. Neither reaches into another process, so a `Trace` of each run judges whether the episodes were the same.
"""

import io
import pickle
import random
import types
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from typing import Any, Self

import gymnasium as gym
import numpy as np

from risk_agents.interop.views import EnvView, Step
from risk_agents.interop.wrappers import keeps_dynamics, replaced, sub_environments, wrappers_of
from risk_agents.mdp.environments import steps_by_model
from risk_agents.sampling.seeding import seed_globals

_NUMPY: Any = np.random  # whose stubs leave out two documented functions
_GENERATORS = (np.random.BitGenerator, np.random.RandomState, random.Random)
_NOT_THE_SAME = (
    "The policies cannot be given the same episodes, since the seed does not decide them: {}. Draw all chance, and "
    "pick any recorded day, with the environment's `np_random`, after `super().reset(seed=seed)`."
)


class Snapshot(pickle.Pickler):
    """The attributes of some environments and their wrappers. `data` is None if they cannot be pickled.

    They are put back in place, since a policy may read the environment that it was written for.
    """

    def __init__(self, envs: Sequence[Any]) -> None:
        super().__init__(file := io.BytesIO())
        layers = [layer for env in envs for layer in (*wrappers_of(env), env.unwrapped)]
        self._layers, self._stateful = set(map(id, layers)), list(filter(_has_state, layers))
        self._kept: list[Any] = []
        self.data: bytes | None = None
        with suppress(Exception):  # a file, a lock or a physics engine, each with its own error
            self.dump([_attributes(layer) for layer in self._stateful])
            self.data = file.getvalue()

    def persistent_id(self, thing: Any) -> int | None:
        """Code, the layers themselves and the generators stay the very objects that they are."""
        if not (
            isinstance(thing, (type, types.FunctionType, types.ModuleType, *_GENERATORS)) or id(thing) in self._layers
        ):
            return None
        self._kept.append(thing)
        return len(self._kept) - 1

    @property
    def generators(self) -> list[Any]:
        return list({id(each): each for each in self._kept if isinstance(each, _GENERATORS)}.values())

    def restore(self) -> None:
        kept = self._kept

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, position: int) -> Any:
                return kept[position]

        for layer, saved in zip(self._stateful, Unpickler(io.BytesIO(self.data or b"")).load(), strict=True):
            for name in _attributes(layer):
                del vars(layer)[name]
            vars(layer).update(saved)


def _has_state(layer: Any) -> bool:
    """A Monitor must keep its records, a normaliser is frozen, and a `TabularEnv` remembers nothing."""
    if isinstance(layer, gym.Wrapper):
        return not (keeps_dynamics(layer) or hasattr(layer, "update_running_mean"))
    return not steps_by_model(layer)


def _attributes(layer: Any) -> dict[str, Any]:
    is_wrapper = isinstance(layer, gym.Wrapper)
    return {name: value for name, value in vars(layer).items() if not (is_wrapper and name == "env")}


class SeededEpisodes(gym.Wrapper[Any, Any, Any, Any]):
    """A reset without a seed, such as a vector's own, gets the last one plus `stride`.

    The environment has the global generators to itself, so neither a policy's draws nor a neighbour's change its luck.
    """

    def __init__(self, env: Any, stride: int) -> None:
        super().__init__(env)
        self.generators = Snapshot([env]).generators
        self._stride, self._seed = stride, 0
        self._numpys, self._pythons = np.random.MT19937(0), random.Random()

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        self._seed = self._seed + self._stride if seed is None else seed
        self._pythons.seed(self._seed)
        return self._with_own_globals(self._seeded_reset, options)

    def step(self, action: Any) -> Any:
        return self._with_own_globals(self.env.step, action)

    def _with_own_globals(self, function: Callable[[Any], Any], argument: Any) -> Any:
        others = _NUMPY.get_bit_generator()
        _NUMPY.set_bit_generator(self._numpys)
        random.seed(self._new_seed())  # Python's cannot be swapped, and copying its state takes longer
        try:
            return function(argument)
        finally:
            _NUMPY.set_bit_generator(others)

    def _seeded_reset(self, options: dict[str, Any] | None) -> Any:
        first, second, third, own = (self._new_seed() for _ in range(4))
        seed_globals(first)
        self.unwrapped.np_random = np.random.default_rng(second)  # for a `reset` that ignores its seed
        self.unwrapped.observation_space.seed(third)
        for seed, each in enumerate(self.generators, own // 2):
            if isinstance(each, np.random.BitGenerator):
                each.state = type(each)(seed).state
            else:
                each.seed(seed)
        return self.env.reset(seed=self._seed, **{} if options is None else {"options": options})

    def _new_seed(self) -> int:
        return self._pythons.getrandbits(32)


class Pairing:
    """Within `with`, `env` is the environment to play, and `rewind` begins each policy's run.

    Attributes:
        is_in_reach: Whether each episode gets its seed by itself. If not, only a reset of the whole vector seeds it.
        is_exact: Whether every policy is known to have begun in the same state.
    """

    def __init__(self, env: Any) -> None:
        self._envs = sub_environments(env)
        self._seeded = [SeededEpisodes(each, len(self._envs)) for each in self._envs]
        self.env = self._seeded[0] if isinstance(env, gym.Env) else env
        self.is_in_reach = bool(self._envs)
        self._found = Snapshot(self._envs)
        self.is_exact = self.is_in_reach and self._found.data is not None
        self._begun: Snapshot | None = None  # after the first policy's reset
        self._stack, self._has_memory = ExitStack(), False

    def __enter__(self) -> Self:
        if self.is_in_reach and not isinstance(self.env, gym.Env):
            self._stack.enter_context(replaced(self.env.unwrapped, envs=self._seeded))
        for each in self._seeded:
            for generator in each.generators:
                self._stack.callback(generator.__setstate__, generator.__getstate__())
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()
        if self._has_memory:
            self._found.restore()

    def rewind(self, view: EnvView, seed: int) -> None:
        """Reset the view. The environment's attributes are touched only if that leaves it in another state."""
        if self._has_memory:
            self._found.restore()
        view.reset(seed)
        if self._found.data is None:
            return
        now = Snapshot(self._envs)
        self._begun = self._begun or now
        if now.data is not None and now.data == self._begun.data:
            return
        if self._has_memory or now.data is None:
            self.is_exact = False
        else:
            self._has_memory = True
            self.rewind(view, seed)


class Trace:
    """Of a run from one reset: the first observation of each episode, and the actions and rewards of each step."""

    def __init__(self) -> None:
        self.first_observations: dict[int, int] = {}
        self._steps: list[tuple[int, tuple[float, ...]]] = []

    def note_start(self, episode: int, observation: Any) -> None:
        self.first_observations[episode] = _digest(observation)

    def note_step(self, step: Step) -> None:
        self._steps.append((_digest(step.actions), tuple(step.rewards)))

    def require_same_episodes(self, other: "Trace") -> None:
        for episode, digest in self.first_observations.items():
            if other.first_observations.get(episode, digest) != digest:
                raise ValueError(_NOT_THE_SAME.format("an episode began with another observation"))
        for (actions, rewards), (other_actions, other_rewards) in zip(self._steps, other._steps, strict=False):
            if actions != other_actions:
                return
            if rewards != other_rewards:
                raise ValueError(_NOT_THE_SAME.format("the same actions met other rewards"))


def _digest(value: Any) -> int:
    """By content alone, which a pickle is not."""
    if isinstance(value, list | tuple):
        return hash(tuple(map(_digest, value)))
    if isinstance(value, dict):
        return _digest(list(value.items()))
    return hash(value.tobytes() if isinstance(value, np.ndarray) else repr(value))
