"""The noise of a system, as a distribution for each condition: a season, and the regime of the last value."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, SupportsFloat, TypeAlias

import numpy as np

from risk_agents._checks import integer
from risk_agents._types import Floats, Ints, Label
from risk_agents.applications.histories.series import Series, TooLittleData, calendar_of
from risk_agents.applications.systems.kinds import restored
from risk_agents.applications.systems.scipy_noise import is_scipy, values_of
from risk_agents.labels.values import is_missing, plain
from risk_agents.risk.probabilities import as_distribution


class _ScipyDistribution(Protocol):
    @property
    def support(self) -> Any: ...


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
        return self.after((season - 1) % self.seasons, last)

    def range_of(self, season: int, regime: int) -> tuple[float, float]:
        """The last values that put a step of this season in this regime."""
        before = (season - 1) % self.seasons
        edges, bands = [-math.inf, *self.edges[before], math.inf], np.flatnonzero(self.bands[before] == regime)
        return (edges[bands[0]], edges[bands[-1] + 1]) if len(bands) else (math.nan, math.nan)

    def all(self) -> list[int]:
        following = (np.arange(self.seasons) + 1) % self.seasons
        return np.unique(following[:, None] * self.regimes + self.bands).tolist()  # type: ignore[no-any-return]

    def label(self, state: Label, condition: int) -> Label:
        sizes = self.seasons, self.regimes
        parts = [part for part, size in zip(divmod(condition, self.regimes), sizes, strict=True) if size > 1]
        return (state, *parts) if parts else state


class Distributions(NamedTuple):
    """Several side by side."""

    first: Ints  # by distribution, and one past the end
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
    conditions: Conditions
    by_condition: Distributions | None
    function: Callable[[Any, Any], Any] | None = None  # of (state, action)


def as_noise(noise: NoiseLike, regimes: int) -> Noise:
    regimes = integer("regimes", regimes)
    if isinstance(noise, Series):
        return history_noise([noise], regimes)
    if regimes > 1:
        raise ValueError("Regimes come from a history, so they need a Series as the noise.")
    if callable(noise) and not is_scipy(noise):
        return Noise(Conditions(), None, noise)
    return Noise(Conditions(), Distributions.of([distribution(noise)]))


def distribution(given: Any) -> dict[Label, float]:
    """The possible values with their probabilities."""
    if is_scipy(given):
        given = values_of(given)
    if not isinstance(given, Mapping):
        raise TypeError(
            "The noise is a dict {value: probability}, a scipy.stats distribution, a function of (state, "
            f"action) that returns one, or a Series; got {type(given).__name__}. Wrap a history in Series(values)."
        )
    probs = as_distribution("The noise's probabilities", list(given.values()))
    found: dict[Label, float] = {}
    for value, prob in zip((restored(plain(each), each) for each in given), probs.tolist(), strict=True):
        if is_missing(value) and value is not None:
            raise ValueError(f"The noise has the value {value}.")
        if prob > 0:
            found[value] = found.get(value, 0.0) + prob
    return found


def history_noise(stretches: Sequence[Series], regimes: int) -> Noise:
    """Empirical distributions, from unbroken stretches of one history. No value follows one of another stretch."""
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
    """With few digits, for the written table, as long as it parts the values alike."""
    shorter = (float(f"{edge:.{digits}g}") for digits in range(4, 18))
    return next(each for each in shorter if (values <= each).sum() == (values <= edge).sum())
