"""Noise that is a function of the state and the action. Most calls repeat a distribution, so each is checked once."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from risk_agents._types import Ints, Label
from risk_agents.applications.systems.noise import Distributions, distribution
from risk_agents.applications.systems.states import StateCodec

_MOST_VALUES = 1_000_000  # in the distributions that are remembered


class FunctionNoise:
    """A dict is known by its contents, never by its identity, since the function may fill one dict again and again."""

    def __init__(self, function: Callable[[Any, Any], Any], codec: StateCodec) -> None:
        self._function, self._codec = function, codec
        self._known: dict[Any, dict[Label, float]] = {}
        self._size = 0

    def of(self, states: list[Label], allowed: list[list[Label]]) -> tuple[Distributions, Ints]:
        """The distinct distributions of these states' pairs, and each pair's number."""
        parts: list[dict[Label, float]] = []
        numbers: dict[int, int] = {}  # by the id of a part
        which, last, number = [], None, 0
        for state, actions in zip(states, allowed, strict=True):
            argument = self._codec.given(state)
            may_change = not isinstance(argument, tuple | int | float | str)
            for action in actions:
                try:
                    given = self._function(self._codec.given(state) if may_change else argument, action)
                    if not isinstance(given, dict) or given != last:
                        part, last = self._checked(given), dict(given) if isinstance(given, dict) else None
                        if (number := numbers.setdefault(id(part), len(parts))) == len(parts):
                            parts.append(part)
                except Exception as error:
                    raise ValueError(f"For state {state!r}, action {action!r}, the noise fails: {error}") from error
                which.append(number)
        return Distributions.of(parts), np.array(which)

    def _checked(self, given: Any) -> dict[Label, float]:
        if isinstance(given, dict):
            with suppress(TypeError):  # a probability that has no hash
                if (known := self._known.get(key := (*given, *given.values()))) is not None:
                    return known
                if self._size > _MOST_VALUES:
                    self._known, self._size = {}, 0
                self._size += len(given)
                return self._known.setdefault(key, distribution(given))
        return distribution(given)
