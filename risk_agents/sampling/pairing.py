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
from typing import Any, Self, TypeVar

import gymnasium as gym
import numpy as np

from risk_agents.interop.protocols import Environment, SingleEnv
from risk_agents.interop.views import EnvView, Step
from risk_agents.interop.wrappers import keeps_dynamics, replaced, sub_environments, wrappers_of
from risk_agents.mdp.environments import steps_by_model
from risk_agents.sampling.seeding import seed_globals

T = TypeVar("T")
_NUMPY: Any = np.random  # its stubs leave out `get_bit_generator` and `set_bit_generator`
_GENERATORS = (np.random.BitGenerator, np.random.RandomState, random.Random)
_NOT_THE_SAME = (
    "The policies cannot be given the same episodes, since the seed does not decide them: {}. Draw all chance, and "
    "pick any recorded day, with the environment's `np_random`, after `super().reset(seed=seed)`."
)


class Snapshot(pickle.Pickler):
    """The pickled attributes of some environments and their wrappers. `data` is None if they cannot be pickled.

    `restore` puts them back into the same objects, since a policy may read the environment that it was written for.
    """

    def __init__(self, envs: Sequence[SingleEnv]) -> None:
        file = io.BytesIO()
        super().__init__(file)
        layers = [layer for env in envs for layer in (*wrappers_of(env), env.unwrapped)]
        self._layers, self._stateful = set(map(id, layers)), list(filter(_has_state, layers))
        self._kept: list[object] = []
        self.data: bytes | None = None
        with suppress(Exception):  # a file, a lock or a physics engine, each with its own error
            self.dump([_attributes(layer) for layer in self._stateful])
            self.data = file.getvalue()

    def persistent_id(self, thing: object) -> int | None:
        """Keep code, the layers themselves and the generators by reference, and pickle everything else."""
        is_code = isinstance(thing, type | types.FunctionType | types.ModuleType)
        if is_code or isinstance(thing, _GENERATORS) or id(thing) in self._layers:
            self._kept.append(thing)
            return len(self._kept) - 1
        return None

    @property
    def generators(self) -> list[Any]:
        """The distinct random generators among the attributes, at any depth."""
        return list({id(each): each for each in self._kept if isinstance(each, _GENERATORS)}.values())

    def restore(self) -> None:
        kept = self._kept

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, position: int) -> object:
                return kept[position]

        for layer, saved in zip(self._stateful, Unpickler(io.BytesIO(self.data or b"")).load(), strict=True):
            for name in _attributes(layer):
                del vars(layer)[name]
            vars(layer).update(saved)


def _has_state(layer: Environment) -> bool:
    """Whether the layer's attributes must be put back between policies.

    A Monitor must keep its records, a normaliser is frozen, and a `TabularEnv` remembers nothing across resets.
    """
    if isinstance(layer, gym.Wrapper):
        return not (keeps_dynamics(layer) or hasattr(layer, "update_running_mean"))
    return not steps_by_model(layer)


def _attributes(layer: Environment) -> dict[str, object]:
    is_wrapper = isinstance(layer, gym.Wrapper)
    return {name: value for name, value in vars(layer).items() if not (is_wrapper and name == "env")}


class SeededEpisodes(gym.Wrapper[Any, Any, Any, Any]):
    """Seeds every episode. A reset without a seed, such as a vector's own, gets the last seed plus `stride`.

    The environment gets its own global generators, so that no draw of a policy or of another sub-environment changes
    its outcomes.
    """

    def __init__(self, env: SingleEnv, stride: int) -> None:
        super().__init__(env)
        self.generators = Snapshot([env]).generators
        self._stride, self._seed = stride, 0
        self._numpy_generator, self._seed_source = np.random.MT19937(0), random.Random()

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        self._seed = self._seed + self._stride if seed is None else seed
        self._seed_source.seed(self._seed)
        return self._with_own_globals(self._seeded_reset, options)

    def step(self, action: Any) -> Any:
        return self._with_own_globals(self.env.step, action)

    def _with_own_globals(self, function: Callable[[Any], T], argument: object) -> T:
        previous = _NUMPY.get_bit_generator()
        _NUMPY.set_bit_generator(self._numpy_generator)
        random.seed(self._new_seed())  # Python's cannot be swapped, and copying its state takes longer
        try:
            return function(argument)
        finally:
            _NUMPY.set_bit_generator(previous)

    def _seeded_reset(self, options: dict[str, Any] | None) -> Any:
        seed_globals(self._new_seed())
        self.unwrapped.np_random = np.random.default_rng(self._new_seed())  # for a `reset` that ignores its seed
        self.unwrapped.observation_space.seed(self._new_seed())
        for seed, each in enumerate(self.generators, self._new_seed() // 2):
            if isinstance(each, np.random.BitGenerator):
                each.state = type(each)(seed).state
            else:
                each.seed(seed)
        if options is None:  # a hand-written `reset` may lack the keyword
            return self.env.reset(seed=self._seed)
        return self.env.reset(seed=self._seed, options=options)

    def _new_seed(self) -> int:
        return self._seed_source.getrandbits(32)


class Pairing:
    """A context in which `env` gives every policy the same episodes, if `rewind` begins each policy's run.

    Attributes:
        env: The environment to play.
        is_local: Whether the sub-environments run in this process, so that each episode gets its own seed. If not,
            only a reset of the whole vector seeds them.
        is_exact: Whether every policy is known to have begun in the same state.
    """

    def __init__(self, env: Environment) -> None:
        self._envs = sub_environments(env)
        self._seeded = [SeededEpisodes(each, len(self._envs)) for each in self._envs]
        self.env: Environment = self._seeded[0] if isinstance(env, gym.Env) else env
        self.is_local = bool(self._envs)
        self._original = Snapshot(self._envs)
        self.is_exact = self.is_local and self._original.data is not None
        self._after_first_reset: Snapshot | None = None
        self._has_memory = False  # whether the environment has turned out to keep something across resets
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        if self.is_local and not isinstance(self.env, gym.Env):
            self._stack.enter_context(replaced(self.env.unwrapped, envs=self._seeded))
        for each in self._seeded:
            for generator in each.generators:
                self._stack.callback(generator.__setstate__, generator.__getstate__())
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()
        if self._has_memory:
            self._original.restore()

    def rewind(self, view: EnvView, seed: int) -> None:
        """Reset the view. If that does not lead to the first policy's start, put the attributes back and try again."""
        if self._has_memory:
            self._original.restore()
        view.reset(seed)
        if self._original.data is None:
            return
        current = Snapshot(self._envs)
        self._after_first_reset = self._after_first_reset or current
        if current.data is not None and current.data == self._after_first_reset.data:
            return
        if self._has_memory or current.data is None:
            self.is_exact = False
        else:
            self._has_memory = True
            self.rewind(view, seed)


class Trace:
    """What happened in a run from one reset: each episode's first observation, and each step's actions and rewards."""

    def __init__(self) -> None:
        self.first_observations: dict[int, int] = {}
        self._steps: list[tuple[int, tuple[float, ...]]] = []

    def note_start(self, episode: int, observation: object) -> None:
        self.first_observations[episode] = _digest(observation)

    def note_step(self, step: Step) -> None:
        self._steps.append((_digest(step.actions), tuple(step.rewards)))

    def require_same_episodes(self, other: "Trace") -> None:
        """Raise if an episode began differently, or if the rewards differed while the actions were still the same."""
        for episode, digest in self.first_observations.items():
            if other.first_observations.get(episode, digest) != digest:
                raise ValueError(_NOT_THE_SAME.format("an episode began with another observation"))
        for (actions, rewards), (other_actions, other_rewards) in zip(self._steps, other._steps, strict=False):
            if actions != other_actions:
                return
            if rewards != other_rewards:
                raise ValueError(_NOT_THE_SAME.format("the same actions met other rewards"))


def _digest(value: object) -> int:
    """Hash a value by its content. A pickle would also depend on which of its parts are the same object."""
    if isinstance(value, list | tuple):
        return hash(tuple(map(_digest, value)))
    if isinstance(value, dict):
        return _digest(list(value.items()))
    return hash(value.tobytes() if isinstance(value, np.ndarray) else repr(value))
