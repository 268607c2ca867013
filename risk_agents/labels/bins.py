"""Bins for readings such as a water level. A bin's label is its midpoint, so a label falls into its own bin."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from risk_agents._checks import floats
from risk_agents._types import Floats, Ints, Label
from risk_agents.labels.missing_codes import missing_codes
from risk_agents.labels.values import plain

BinSpecs: TypeAlias = Mapping[str, int | str | Sequence[float]]  # by column
MOST_BINS = 1_000_000


@dataclass(frozen=True)
class Bins:
    """One column's bins. Each includes its lower edge, and the two end bins also take what lies beyond them."""

    column: str
    edges: tuple[float, ...]

    @classmethod
    def of(cls, column: str, given: object) -> "Bins":
        """Make bins from the user's edges, after checking them."""
        edges = floats(f"The edges of {column!r}", given)
        if edges.ndim != 1 or len(edges) < 2 or not (np.diff(edges) > 0).all() or not np.isfinite(edges).any():
            raise ValueError(
                f"The bins of {column!r} must be a number of bins, or two or more rising edges; got {given!r}."
            )
        return cls(column, tuple(edges.tolist()))

    @cached_property
    def labels(self) -> list[Label]:
        """The midpoints, rounded. A bin with an infinite edge counts as having the mean width."""
        edges = np.array(self.edges)
        finite = edges[np.isfinite(edges)]
        width = np.ptp(finite) / (len(finite) - 1) if len(finite) > 1 else 1.0
        edges = np.nan_to_num(edges, neginf=finite[0] - width, posinf=finite[-1] + width)
        digits = 3 - int(np.floor(np.log10(np.diff(edges).min())))
        return list(plain(np.round((edges[1:] + edges[:-1]) / 2, digits)))

    def find(self, readings: Floats | float) -> Ints:
        """The index of each reading's bin."""
        return np.asarray(np.searchsorted(self.edges[1:-1], readings, "right"))

    def codes_among(self, readings: Floats) -> list[float]:
        """The readings beyond the edges that stand for a missing value."""
        low, high = self.edges[0], self.edges[-1]
        beyond = readings[(readings < low) | (readings > high)]
        codes = missing_codes(np.append(beyond, [low, *self.labels[:3], high])) if len(beyond) else []
        return [code for code in codes if not low <= code <= high]

    def label(self, reading: object) -> Label:
        """The label of one reading's bin. Raises for a reading that is missing."""
        if not isinstance(reading, numbers.Real) or not np.isfinite(float(reading)):
            raise ValueError(f"{self.column!r} is binned, so it needs a finite number; got {reading!r}.")
        if self.codes_among(np.array([float(reading)])):
            raise ValueError(f"{self.column!r} is binned, and {reading!r} is a code for a missing value.")
        return self.labels[int(self.find(float(reading)))]


@dataclass(frozen=True)
class Binning:
    """For each column of the state and of the action, its bins or None."""

    state: tuple[Bins | None, ...]
    action: tuple[Bins | None, ...]

    @property
    def edges(self) -> dict[str, list[float]]:
        return {bins.column: list(bins.edges) for bins in self.state + self.action if bins}

    def matches(self, other: "Binning | None") -> bool:
        """Whether both have the same edges, whatever their columns are called."""
        if other is None:
            return False
        ours, theirs = ([bins and bins.edges for bins in each.state + each.action] for each in (self, other))
        return ours == theirs


def binned(label: Label, parts: Sequence[Bins | None]) -> Label:
    """The label for a raw reading, or for a tuple of them."""
    if len(parts) == 1:
        return parts[0].label(label) if parts[0] else label
    if not isinstance(label, tuple) or len(label) != len(parts):
        raise ValueError(f"Expected a tuple of {len(parts)} readings, got {label!r}.")
    return tuple(bins.label(part) if bins else part for bins, part in zip(parts, label, strict=True))
