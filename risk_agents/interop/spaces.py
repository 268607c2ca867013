"""Finite Gymnasium spaces as numbered lists of labels."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from risk_agents._limits import MOST_PAIRS, require_table_fits
from risk_agents._types import Ints, Label
from risk_agents.interop.protocols import Space
from risk_agents.labels.labels import Labels

_NEURAL = "risk_agents.neural.RiskDQN (--agent dqn), RiskPPO (--agent ppo) or RiskSAC (--agent sac)"


@dataclass(frozen=True)
class FiniteSpace:
    """A finite Gymnasium space, whose elements have three forms.

    A value is what an environment takes or gives. A position is its number, from 0. A label is its hashable name: an
    integer for `Discrete`, and a tuple of the parts for any other space. A `Dict`'s parts go by sorted key.
    """

    kind: str  # "discrete", "array", "tuple" or "dict"
    start: int = 0
    n: int = 0
    parts: tuple["FiniteSpace", ...] = ()
    keys: tuple[str, ...] = ()
    shape: tuple[int, ...] = ()
    binary: bool = False
    # How values are handed over, which does not change what they mean.
    dtype: str = field(default="int64", compare=False)
    box: bool = field(default=False, compare=False)

    @classmethod
    def of(cls, space: Space, role: str = "observation") -> "FiniteSpace":
        if isinstance(space, spaces.Discrete):
            return cls("discrete", int(space.start), int(space.n), dtype=str(space.dtype))
        if isinstance(space, spaces.MultiBinary):
            ones = np.ones(space.shape, np.int8)
            return replace(cls._of_array(space, role, 0 * ones, ones), binary=True)
        if isinstance(space, spaces.MultiDiscrete):
            return cls._of_array(space, role, space.start, space.start.astype(np.int64) + space.nvec - 1)
        if isinstance(space, spaces.Box) and space.dtype.kind in "iub" and space.is_bounded():
            return replace(cls._of_array(space, role, space.low, space.high), box=True)
        if isinstance(space, spaces.Tuple):
            return cls("tuple", parts=tuple(cls.of(part, role) for part in space.spaces))
        if isinstance(space, spaces.Dict):
            keys = tuple(sorted(space.spaces))
            return cls("dict", parts=tuple(cls.of(space[key], role) for key in keys), keys=keys)
        raise TypeError(
            f"A table needs a finite {role} space (Discrete, MultiDiscrete, a bounded Box of integers, or a Tuple or "
            f"Dict of them), not {space}. Use {_NEURAL}, or bin a Box with "
            f"gymnasium.wrappers.Discretize{role.title()}(env, bins=10)."
        )

    @classmethod
    def _of_array(cls, space: Space, role: str, low: NDArray[Any], high: NDArray[Any]) -> "FiniteSpace":
        digits = np.log10(high.astype(float) - low + 1).sum()
        if digits > 100:  # such as an image, whose parts would take long even to list
            raise ValueError(
                f"The {role} space has about 10^{digits:.0f} values, too many for a table: the limit is "
                f"{MOST_PAIRS:,} pairs of state and action. Use {_NEURAL}."
            )
        parts = tuple(cls("discrete", int(a), int(b) - int(a) + 1) for a, b in zip(low.flat, high.flat, strict=True))
        whole = cls("array", parts=parts, shape=space.shape) if space.shape else parts[0]
        return replace(whole, dtype=str(space.dtype))

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> "FiniteSpace":
        """The inverse of `dataclasses.asdict`."""
        parts = tuple(map(cls.from_dict, fields["parts"]))
        return replace(cls(**fields), parts=parts, keys=tuple(fields["keys"]), shape=tuple(fields["shape"]))

    def to_gymnasium(self) -> Space:
        if self.box:
            return spaces.Box(self.values(0), self.values(self.size - 1), dtype=np.dtype(self.dtype).type)
        if self.kind == "discrete":
            typed: dict[str, Any] = {} if self.dtype == "int64" else {"dtype": self.dtype}
            return spaces.Discrete(self.n, start=self.start, **typed)
        if self.binary:
            return spaces.MultiBinary(self.shape[0] if len(self.shape) == 1 else self.shape)
        if self.kind == "array":
            sizes, starts = zip(*((part.n, part.start) for part in self.parts), strict=True)
            nvec, start = np.reshape(sizes, self.shape), np.reshape(starts, self.shape)
            return spaces.MultiDiscrete(nvec, np.dtype(self.dtype).type, start=start)
        parts = [part.to_gymnasium() for part in self.parts]
        return spaces.Tuple(parts) if self.kind == "tuple" else spaces.Dict(dict(zip(self.keys, parts, strict=True)))

    @cached_property
    def size(self) -> int:
        return self.n if self.kind == "discrete" else math.prod(part.size for part in self.parts)

    @cached_property
    def labels(self) -> Labels:
        if self.kind == "discrete":
            return Labels(range(self.start, self.start + self.n))
        return Labels(itertools.product(*(part.labels for part in self.parts)))

    def label(self, position: int) -> Label:
        """`labels[position]`, without listing a large space."""
        if self.kind == "discrete":
            return self.start + int(position)
        parts = []
        for part in reversed(self.parts):
            position, digit = divmod(position, part.size)
            parts.append(part.label(digit))
        return tuple(reversed(parts))

    def labels_at(self, positions: Ints) -> Labels:
        """`labels.take(positions)`, without listing a large space."""
        if len(positions) > self.size // 20:
            return self.labels.take(positions)
        return Labels(map(self.label, positions.tolist()))

    def find_all(self, labels: Sequence[Label]) -> Ints:
        """`labels.find_all`, without listing a large space."""
        if len(labels) > self.size // 20:
            return self.labels.find_all(labels)
        return np.array(list(map(self._find, labels)), np.int32)

    def _find(self, label: Label) -> int:
        if self.kind == "discrete":
            return label - self.start if isinstance(label, int) and 0 <= label - self.start < self.n else -1
        if not isinstance(label, tuple) or len(label) != len(self.parts):
            return -1
        position = 0
        for part, piece in zip(self.parts, label, strict=True):
            if (digit := part._find(piece)) < 0:
                return -1
            position = position * part.size + digit
        return position

    def positions(self, value: Any) -> Ints:
        """Return the position of one value as a 0-d array, or the positions of a batch as vectors stack it."""
        if self.kind == "discrete":
            given = np.asarray(value)
            if given.dtype.kind not in "iubf":
                raise self._outside(value)
            inside = (given >= self.start) & (given < self.start + self.n) & (given == np.floor(given))
            if not inside.all():
                raise self._outside(given[~inside].flat[0].item())
            return np.asarray(given.astype(np.int64) - self.start)
        position = np.zeros((), np.int64)
        for part, piece in zip(self.parts, self._pieces(value), strict=True):
            position = position * part.size + part.positions(piece)
        return np.asarray(position)

    def values(self, positions: Any) -> Any:
        """The inverse of `positions`, in the form that an environment takes or gives."""
        if self.kind == "discrete":
            values = np.asarray(np.asarray(positions, np.int64) + self.start).astype(self.dtype)
            return values if self.box else values[()]
        digits = np.unravel_index(positions, [part.size for part in self.parts])
        pieces = [part.values(digit) for part, digit in zip(self.parts, digits, strict=True)]
        if self.kind == "array":
            return np.stack(pieces, axis=-1).reshape(np.shape(positions) + self.shape).astype(self.dtype)
        return tuple(pieces) if self.kind == "tuple" else dict(zip(self.keys, pieces, strict=True))

    def value(self, position: int) -> Any:
        """Return one value, with Python's integers where the space allows them."""
        return self.label(position) if self.labels_are_values else self.values(position)

    def value_finder(self) -> Callable[[int], Any]:
        """Return a function like `value` that is fast enough to call at every step."""
        return self.labels.__getitem__ if self.labels_are_values else self.value

    def position_finder(self) -> Callable[[Any], int]:
        """Return a function from one value to its position that is fast enough to call at every step."""
        known: dict[Label, int] = {}

        def find(value: Any) -> int:
            key = self._hashable(value) if self.kind == "dict" or type(value) is np.ndarray else value
            try:
                return known[key]
            except KeyError:
                known[key] = self.positions(value).item()
                return known[key]
            except TypeError:  # an array inside a tuple
                return int(self.positions(value).item())

        return find

    @cached_property
    def labels_are_values(self) -> bool:
        is_plain = self.kind in ("discrete", "tuple") and not self.box
        return is_plain and all(part.labels_are_values for part in self.parts)

    def _hashable(self, value: Any) -> Label:
        return tuple(map(value.get, self.keys)) if isinstance(value, Mapping) else tuple(np.ravel(value).tolist())

    def _pieces(self, value: Any) -> list[Any]:
        """Split a value, or a batch of them, into one piece for each part."""
        if isinstance(value, list) and value and isinstance(value[0], tuple | Mapping) and self.kind != "array":
            return [list(column) for column in zip(*map(self._pieces, value), strict=True)]  # a list of values
        if self.kind == "dict" and isinstance(value, Mapping):
            if set(value) != set(self.keys):
                raise self._outside(value)
            return [value[key] for key in self.keys]
        if self.kind == "array" or isinstance(value, np.ndarray):
            array, shape = np.asarray(value), self.shape or (len(self.parts),)
            if array.shape[-len(shape) :] == shape:
                array = array.reshape(*array.shape[: -len(shape)], -1)
            if array.shape[-1:] != (len(self.parts),):
                raise self._outside(value)
            return list(np.moveaxis(array, -1, 0))
        if not isinstance(value, tuple | list) or len(value) != len(self.parts):
            raise self._outside(value)
        return list(value)

    def _outside(self, value: object) -> ValueError:
        return ValueError(f"{value!r} is outside the space {self.to_gymnasium()}.")


class Spaces(NamedTuple):
    """An environment's two spaces, where both are finite."""

    observations: FiniteSpace
    actions: FiniteSpace

    @property
    def shape(self) -> tuple[int, int]:
        return self.observations.size, self.actions.size

    def __str__(self) -> str:
        return f"{self.observations.to_gymnasium()} with {self.actions.to_gymnasium()}"


def table_spaces(observation_space: Space, action_space: Space) -> Spaces:
    """Return both as `FiniteSpace`s. Raises `TypeError` unless they are finite, and `ValueError` if too large."""
    finite = Spaces(FiniteSpace.of(observation_space), FiniteSpace.of(action_space, "action"))
    require_table_fits(*finite.shape)
    return finite


def spaces_of(env: object) -> tuple[Space, Space]:
    """Return the observation and action spaces of an environment, or of one sub-environment of a vector."""
    if not (hasattr(env, "observation_space") and hasattr(env, "step")):
        hint = f"; make one with gymnasium.make({env!r})" if isinstance(env, str) else ""
        raise TypeError(f"Expected a Gymnasium environment, got {type(env).__name__}{hint}.")
    prefix = "single_" if hasattr(env, "single_observation_space") else ""
    return getattr(env, f"{prefix}observation_space"), getattr(env, f"{prefix}action_space")


def finite_spaces(env: object) -> Spaces:
    return table_spaces(*spaces_of(env))


def scalar_reward(reward: object) -> float:
    """Return a reward as a plain number, since an environment may refill the same array at its next step."""
    if isinstance(reward, float | int):
        return reward
    values = np.asarray(reward)
    if values.size != 1 or values.dtype.kind not in "iubfO" or values.item() is None:
        raise ValueError(f"A reward must be one number, got {reward!r}. Combine several with TransformReward.")
    return float(values.item())
