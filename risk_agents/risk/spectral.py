"""Spectral measures. A spectrum reaches the kernel as a table of its integral, piecewise polynomial on [0, 1]."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from risk_agents._compile import compiled, inlined
from risk_agents._types import Floats
from risk_agents.risk.base import Kernel, Result, RiskMeasure, argsort

_DEGREE = 5
_NODES = (1 - np.cos(np.pi * (np.arange(_DEGREE + 1) + 0.5) / (_DEGREE + 1))) / 2
_FIT = np.linalg.inv(polynomial.polyvander(_NODES, _DEGREE))
# Checks close to a cell's ends catch a jump that the nodes would miss.
_CHECKS = np.array([1e-11, 0.27, 0.5, 0.73, 1 - 1e-11])
_MOST_CELLS = 50_000


@dataclass(frozen=True)
class Spectral(RiskMeasure):
    """The quantiles of the cost, each with its own weight.

    Args:
        spectrum: The weights, as a piecewise smooth density on [0, 1], where 1 is the worst quantile.

    Raises:
        ValueError: The spectrum is negative somewhere, or does not integrate to 1.
    """

    spectrum: Callable[[float], float]
    _table: Floats = field(init=False, compare=False)

    def __post_init__(self) -> None:
        if not callable(self.spectrum):
            raise TypeError(f"A spectrum is a function on [0, 1], got {self.spectrum!r}.")
        object.__setattr__(self, "_table", _tabulate(self.spectrum))

    def _kernel(self) -> Kernel:
        return SpectralKernel(self._table)

    @property
    def _curvature(self) -> int | None:
        heights = self._table[:, 3] / self._table[:, 1]  # at the cells' left ends
        return 1 if (np.diff(heights[self._table[:, 1] > 1e-9]) >= -1e-6).all() else None

    def __repr__(self) -> str:
        return f"Spectral(spectrum={getattr(self.spectrum, '__name__', self.spectrum)})"


class SpectralKernel(NamedTuple):
    table: Floats

    @compiled
    def risk(self, v: Floats, p: Floats, weights: Floats, scratch: Floats, hint: float) -> Result:
        """Each outcome, in rising order, weighs the spectrum's integral over its share of [0, 1]."""
        argsort(v, scratch)
        last = len(v) - 1
        while last > 0 and p[int(scratch[last])] == 0:
            last -= 1
        level = covered = total = 0.0
        for rank in range(len(v)):
            i = int(scratch[rank])
            level += p[i]
            reached = 1.0 if rank >= last else min(max(_integral(self.table, level), covered), 1.0)
            total += (reached - covered) * v[i]
            if len(weights):
                weights[i] = reached - covered
            covered = reached
        return total, 0.0


@inlined
def _integral(table: Floats, level: float) -> float:
    """The integral of the spectrum from 0 to `level`."""
    low, high = 0, len(table)
    while high - low > 1:
        middle = (low + high) // 2
        if table[middle, 0] <= level:
            low = middle
        else:
            high = middle
    x = min((level - table[low, 0]) / table[low, 1], 1.0)
    total = 0.0
    for column in range(table.shape[1] - 1, 1, -1):
        total = total * x + table[low, column]
    return total


def _tabulate(spectrum: Callable[[float], float]) -> Floats:
    """The spectrum's integral as a table of polynomials, on cells that are halved until each polynomial fits.

    A row holds a cell's left end, its width, and the coefficients for a variable that runs from 0 to 1 over the cell.
    """
    cells: list[list[float]] = []
    total = 0.0
    pending = [(left / 256, 1 / 256) for left in reversed(range(256))]
    while pending:
        left, width = pending.pop()
        fit = _FIT @ _heights(spectrum, left + width * _NODES)
        misfit = polynomial.polyval(_CHECKS, fit) - _heights(spectrum, left + width * _CHECKS)
        if np.abs(misfit).max() * width > 1e-14 and width > 1e-15:
            pending += [(left + width / 2, width / 2), (left, width / 2)]
            continue
        integral = polynomial.polyint(fit * width, k=total)
        cells.append([left, width, *integral])
        total = float(integral.sum())
        if len(cells) > _MOST_CELLS:
            raise ValueError("The spectrum is too rough to integrate; it should be piecewise smooth.")
    if abs(total - 1) > 1e-4:
        raise ValueError(f"A spectrum must integrate to 1 over [0, 1]; divide this one by {total:.8g}.")
    table = np.array(cells)
    table[:, 2:] /= total
    return table


def _heights(spectrum: Callable[[float], float], levels: Floats) -> Floats:
    # The ends stay out: a spectrum may be unbounded there.
    heights = np.array([float(spectrum(u)) for u in np.clip(levels, 1e-300, 1 - 2.0**-53).tolist()])
    is_valid = np.isfinite(heights) & (heights >= 0)
    if not is_valid.all():
        at = is_valid.argmin()
        raise ValueError(f"A spectrum must be finite and non-negative; at {levels[at]:.4g} it is {heights[at]:g}.")
    return heights
