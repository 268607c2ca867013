"""The noise of a system: a distribution for each season and regime, or for each state and action."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, SupportsFloat, TypeAlias

import numpy as np

from risk_agents._checks import integer
from risk_agents._types import Floats, Ints, Label
from risk_agents.applications.histories.series import Series, TooLittleData, calendar_of
from risk_agents.applications.systems.scipy_noise import is_scipy, values_of
from risk_agents.applications.systems.states import StateCodec, restored
from risk_agents.labels.values import is_missing, plain
from risk_agents.risk.probabilities import as_distribution

_MOST_CACHED_VALUES = 1_000_000  # in the cache of a `FunctionNoise`


class _ScipyDistribution(Protocol):
    @property
    def support(self) -> object: ...


Distribution: TypeAlias = Mapping[Any, SupportsFloat] | _ScipyDistribution
NoiseLike: TypeAlias = Series | Distribution | Callable[[Any, Any], Distribution]


@dataclass(frozen=True, eq=False)
class Conditions:
    """The exogenous state, `season * regimes + regime`. A regime is the last value's quantile band in its season."""

    seasons: int = 1
    regimes: int = 1
    edges: Floats = field(default_factory=lambda: np.zeros((1, 0)))  # (seasons, regimes - 1); a band includes its top
    bands: Ints = field(default_factory=lambda: np.zeros((1, 1), int))  # for a band that ties left empty, the nearest
    names: list[str] | None = None  # of the seasons, where a calendar gave them

    def after(self, season: int, value: Label) -> int:
        """The condition that follows a value of this season; the middle regime for None."""
        if value is None or self.regimes == 1:
            band = self.regimes // 2
        else:
            band = int(np.searchsorted(self.edges[season], value[0] if isinstance(value, tuple) else value))
        return (season + 1) % self.seasons * self.regimes + int(self.bands[season, band])

    def at(self, season: int, last: Label) -> int:
        """The condition of a step in this season, given the value before it."""
        return self.after((season - 1) % self.seasons, last)

    def range_of(self, season: int, regime: int) -> tuple[float, float]:
        """The last values that put a step of this season in this regime."""
        before = (season - 1) % self.seasons
        edges, bands = [-math.inf, *self.edges[before], math.inf], np.flatnonzero(self.bands[before] == regime)
        return (edges[bands[0]], edges[bands[-1] + 1]) if len(bands) else (math.nan, math.nan)

    def all(self) -> list[int]:
        """The conditions that can occur, in order."""
        following = (np.arange(self.seasons) + 1) % self.seasons
        return list(np.unique(following[:, None] * self.regimes + self.bands).tolist())

    def label(self, state: Label, condition: int) -> Label:
        """The model's label: (state, season, regime), without the parts that have only one value."""
        season, regime = divmod(condition, self.regimes)
        parts = [part for part, count in ((season, self.seasons), (regime, self.regimes)) if count > 1]
        return (state, *parts) if parts else state


class Distributions(NamedTuple):
    """Several distributions in flat arrays, for compiled code."""

    first: Ints  # distribution i has the entries from first[i] to first[i + 1]
    values: list[Label]
    probs: Floats
    next_condition: Ints

    @classmethod
    def of(
        cls, parts: Sequence[Mapping[Label, float]], condition_after: Callable[[int, Label], int] | None = None
    ) -> "Distributions":
        first, values = np.cumsum([0, *map(len, parts)]), [value for part in parts for value in part]
        following = np.zeros(len(values), np.int64)
        if condition_after:
            following[:] = [condition_after(number, value) for number, part in enumerate(parts) for value in part]
        return cls(first, values, np.array([prob for part in parts for prob in part.values()], float), following)


@dataclass(frozen=True, eq=False)
class Noise:
    """A distribution for each condition, or else a function that gives one for each state and action."""

    conditions: Conditions
    by_condition: Distributions | None
    function: Callable[[Any, Any], Distribution] | None = None  # of (state, action)


def as_noise(noise: NoiseLike, regimes: int) -> Noise:
    """The `Noise` for whatever a user may give as one."""
    regimes = integer("regimes", regimes)
    if isinstance(noise, Series):
        return history_noise([noise], regimes)
    if regimes > 1:
        raise ValueError("Regimes come from a history, so they need a Series as the noise.")
    if callable(noise) and not is_scipy(noise):
        return Noise(Conditions(), None, noise)
    return Noise(Conditions(), Distributions.of([distribution(noise)]))


def distribution(given: object) -> dict[Label, float]:
    """The possible values of a dict or a SciPy distribution, with their checked probabilities."""
    if is_scipy(given):
        given = values_of(given)
    if not isinstance(given, Mapping):
        raise TypeError(
            "The noise is a dict {value: probability}, a scipy.stats distribution, a function of (state, "
            f"action) that returns one, or a Series; got {type(given).__name__}. Wrap a history in Series(values)."
        )
    probs = as_distribution("The noise's probabilities", list(given.values()))
    found: dict[Label, float] = {}
    for key, prob in zip(given, probs.tolist(), strict=True):
        value = restored(plain(key), key)
        if is_missing(value) and value is not None:
            raise ValueError(f"The noise has the value {value}.")
        if prob > 0:
            found[value] = found.get(value, 0.0) + prob
    return found


def history_noise(stretches: Sequence[Series], regimes: int) -> Noise:
    """The empirical distributions of a history, given in unbroken stretches. No transition spans two stretches."""
    conditions = _conditions(stretches, regimes)
    counts: list[dict[Label, float]] = [{} for _ in range(conditions.seasons * regimes)]
    for stretch in stretches:
        last = None
        for season, value in zip(calendar_of(stretch).seasons.tolist(), stretch, strict=True):
            if last is not None or regimes == 1:
                seen = counts[conditions.at(season, last)]
                seen[value] = seen.get(value, 0) + 1
            last = value
    for condition in conditions.all():
        if not counts[condition]:
            season, regime = divmod(condition, regimes)
            raise TooLittleData(f"The series has no data for season {season} in regime {regime}; use fewer regimes.")
    totals = [sum(seen.values()) for seen in counts]
    parts = [{value: seen[value] / total for value in sorted(seen)} for seen, total in zip(counts, totals, strict=True)]
    by_condition = Distributions.of(parts, lambda condition, value: conditions.after(condition // regimes, value))
    return Noise(conditions, by_condition)


def _conditions(stretches: Sequence[Series], regimes: int) -> Conditions:
    """Split each season's values into equally likely bands."""
    seasons = np.concatenate([calendar_of(stretch).seasons for stretch in stretches])
    values = np.concatenate([stretch.values.reshape(len(stretch), -1)[:, 0] for stretch in stretches])
    edges, bands = [], []
    for season in range(stretches[0].seasons):
        own = values[seasons == season]
        if len(own) < regimes:
            need = f"; each regime needs some, and there are {regimes}" if len(own) else ""
            raise TooLittleData(f"The series has {len(own) or 'no'} values for season {season}{need}.")
        edges.append(sorted(_readable(edge, own) for edge in np.quantile(own, np.arange(1, regimes) / regimes)))
        filled = np.unique(np.searchsorted(edges[-1], own))
        bands.append(filled[np.abs(np.arange(regimes)[:, None] - filled).argmin(axis=1)])
    return Conditions(len(edges), regimes, np.array(edges), np.array(bands), calendar_of(stretches[0]).season_names)


def _readable(edge: float, values: Floats) -> float:
    """Round an edge to the fewest digits that split `values` in the same way, for the written table."""
    shorter = (float(f"{edge:.{digits}g}") for digits in range(4, 18))
    return next(each for each in shorter if (values <= each).sum() == (values <= edge).sum())


class FunctionNoise:
    """Calls a noise function of (state, action). Most calls repeat a distribution, so each is checked only once.

    A dict is recognised by its contents and not by its identity, since the function may refill one dict.
    """

    def __init__(self, function: Callable[[Any, Any], Distribution], codec: StateCodec) -> None:
        self._function, self._codec = function, codec
        self._known: dict[tuple[object, ...], dict[Label, float]] = {}
        self._size = 0

    def of(self, states: list[Label], allowed: list[list[Label]]) -> tuple[Distributions, Ints]:
        """The distinct distributions of these states and their allowed actions, and the number of each pair's."""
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
                        part = self._checked(given)
                        last = dict(given) if isinstance(given, dict) else None
                        number = numbers.setdefault(id(part), len(parts))
                        if number == len(parts):
                            parts.append(part)
                except Exception as error:
                    raise ValueError(f"For state {state!r}, action {action!r}, the noise fails: {error}") from error
                which.append(number)
        return Distributions.of(parts), np.array(which)

    def _checked(self, given: Distribution) -> dict[Label, float]:
        if isinstance(given, dict):
            with suppress(TypeError):  # a probability that has no hash
                key = (*given, *given.values())
                if (known := self._known.get(key)) is not None:
                    return known
                if self._size > _MOST_CACHED_VALUES:
                    self._known, self._size = {}, 0
                self._size += len(given)
                return self._known.setdefault(key, distribution(given))
        return distribution(given)
