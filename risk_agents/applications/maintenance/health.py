"""A health index from a unit's past readings, and the hazard as a function of it."""

from typing import NamedTuple

import numpy as np
import scipy  # its parts load on first use

from risk_agents._compile import kernel
from risk_agents._types import Bools, Floats, Ints
from risk_agents.applications.maintenance.lives import Lives

_MEMORIES = np.array([1e-9, 1 / 40, 1 / 10, 1e9])  # in lives: the last reading, a fast and a slow mean, and all so far
_HORIZON = 1 / 20  # in lives: a failure within this much counts as soon
_PENALTIES = 10.0, 1.0, 0.1  # of the ridge fits


class HealthIndex(NamedTuple):
    """A weighted sum of features, which rises toward a failure."""

    life: float  # the mean age at failure, which scales the memories
    ranges: Floats  # (2, readings): a wild reading counts as the end of its range
    usual: Floats  # by feature, for a unit that has had no such reading yet
    weights: Floats
    offset: float = 0.0

    def features(self, lives: Lives) -> Floats:
        """By row: the log of the age, then each reading's exponential means."""
        out = np.empty((len(lives.age), 1 + len(_MEMORIES) * len(lives.names)))
        out[:, 0] = np.log(lives.age + self.life / 100)
        _smooth(lives.unit, lives.age, lives.readings.clip(*self.ranges), self.life * _MEMORIES, out)
        return np.where(np.isnan(out), self.usual, out)

    def name(self, readings: list[str]) -> tuple[str, int]:
        """What to call the index, and the sign that turns it into that. An index of one plain reading has its name."""
        is_reading = np.flatnonzero(self.weights).tolist() == [1] and abs(self.weights[1]) == 1
        return (readings[0], int(self.weights[1])) if is_reading else ("the health index", 1)

    def __call__(self, lives: Lives) -> Floats:
        # BLAS would round a row differently depending on its position, and so on the other units.
        return np.asarray(np.einsum("ij,j->i", self.features(lives), self.weights) + self.offset)


@kernel
def _smooth(unit: Ints, age: Floats, readings: Floats, memories: Floats, out: Floats) -> None:
    """Write each reading's exponential means to `out`, from column 1 on. Missing readings are skipped."""
    for column in range(out.shape[1] - 1):
        mean, weight, seen, memory = np.nan, 0.0, 0.0, memories[column % len(memories)]
        for row in range(len(age)):
            if row and unit[row] != unit[row - 1]:
                mean, weight = np.nan, 0.0
            x = readings[row, column // len(memories)]
            if not np.isnan(x):
                if weight == 0:
                    mean, seen = x, age[row]
                weight = 1 + weight * np.exp((seen - age[row]) / memory)
                mean, seen = mean + (x - mean) / weight, age[row]
            out[row, column + 1] = mean


class Hazard(NamedTuple):
    """The odds of failing, for a unit of age: a floor for sudden failures, plus a logistic curve in the index."""

    floor: float  # a logarithm, as is the next
    ceiling: float
    intercept: float
    slope: float

    def log_odds(self, index: Floats, wait: Floats | float) -> Floats:
        wear = -np.logaddexp(-self.ceiling, -self.intercept - self.slope * index)
        return np.asarray(np.logaddexp(self.floor, wear) + np.log(wait))

    def chance(self, index: Floats, wait: Floats | float) -> Floats:
        """The chance of failing within a further age of `wait`."""
        return np.asarray(scipy.special.expit(self.log_odds(index, wait)))


class IndexFit(NamedTuple):
    health: HealthIndex
    values: Floats  # by row, each from a fit without its unit
    hazard: Hazard
    deviance: float


def fit_index(lives: Lives, interval: float) -> tuple[IndexFit, bool]:
    """The index that best predicts failures out of sample, and whether it does so better than age.

    The simpler of two stands unless the other gains a parameter's worth of BIC.
    """
    life, steps = max(float(lives.end[lives.failed].mean()), interval), lives.steps
    ranges = np.nanquantile(np.where(np.isnan(lives.readings).all(axis=0), 0, lives.readings), [0.001, 0.999], axis=0)
    x = HealthIndex(life, ranges, np.array(np.nan), np.array(0)).features(lives)
    x[:, np.isnan(x).all(axis=0)] = 0
    usual = np.nanmedian(x, axis=0)
    x = np.where(np.isnan(x), usual, x)
    fails, waits = ~lives.in_time[steps + 1], lives.intervals(interval)[steps]
    margin = np.log(lives.failed.sum())  # what BIC charges for one parameter

    def fit(weights: Floats, values: Floats, offset: float = 0.0) -> IndexFit:
        index = HealthIndex(life, ranges, usual, weights, offset)
        return IndexFit(index, values, *_fit_hazard(values[steps], waits, fails))

    best = min((fit(*each) for each in _ridge_path(lives, x, max(_HORIZON * life, interval))), key=lambda f: f.deviance)
    by_age, as_read = np.eye(2, x.shape[1])  # the weights that pick the age alone, and the last reading alone
    if len(lives.names) == 1:
        own = min((fit(sign * as_read, sign * x[:, 1]) for sign in (1, -1)), key=lambda f: f.deviance)
        best = own if own.deviance < best.deviance + margin else best
    return best, bool(best.deviance + margin < fit(by_age, x[:, 0]).deviance)


def _ridge_path(lives: Lives, x: Floats, horizon: float) -> list[tuple[Floats, Floats, float]]:
    """Ridge logistic fits of failing soon. By penalty: the folds' mean weights, cross-fitted values, and the offset."""
    left, is_last = lives.end[lives.unit] - lives.age, np.append(~lives.in_time[1:], False)
    soon = lives.failed[lives.unit] & ((left <= horizon) | is_last)
    known = lives.in_time & (soon | (left > horizon))
    centre, scale = x.mean(axis=0), np.where(np.ptp(x, axis=0) > 1e-12 * np.abs(x).max(axis=0), x.std(axis=0), np.inf)
    z = np.column_stack([(x - centre) / scale, np.ones(len(x))])
    repeats = (soon & known).sum() / lives.failed.sum()  # a failure is one observation, however many rows foresee it
    weights, values = np.zeros((len(_PENALTIES), x.shape[1])), np.zeros((len(_PENALTIES), len(x)))
    folds = lives.folds()
    for held_out in folds:
        rows, beta = held_out[lives.unit], np.zeros(z.shape[1])
        train, labels = z[known & ~rows], soon[known & ~rows]
        for i, penalty in enumerate(_PENALTIES):
            beta = _logistic(train, labels, penalty * repeats, beta)
            values[i, rows] = z[rows, :-1] @ beta[:-1]
            weights[i] += beta[:-1] / scale / len(folds)
    return [(w, v, -float(centre @ w)) for w, v in zip(weights, values, strict=True)]


def _logistic(z: Floats, y: Bools, penalty: float, beta: Floats) -> Floats:
    """A ridge logistic fit by damped Newton steps from `beta`. The last column is the intercept."""
    ridge = np.append(np.full(len(beta) - 1, penalty), 1e-6)

    def loss(b: Floats) -> float:
        return float(np.logaddexp(0, np.where(y, -1, 1) * (z @ b)).sum() + ridge @ b**2 / 2)

    for _ in range(50):
        p = scipy.special.expit(z @ beta)
        gradient = (p - y) @ z + ridge * beta
        weighted = z * np.sqrt(p * (1 - p))[:, None]  # a symmetric product takes half the time
        step, before = np.linalg.solve(weighted.T @ weighted + np.diag(ridge), gradient), loss(beta)
        if gradient @ step < 1e-4:
            break
        while loss(beta - step) > before:
            step /= 2
        beta = beta - step
    return beta


def _fit_hazard(index: Floats, waits: Floats, fails: Bools) -> tuple[Hazard, float]:
    """The hazard of greatest likelihood, and its deviance. A weak prior keeps the slope finite on separable data."""
    centre, scale, level = index[fails].mean(), index.std() or 1.0, np.log(fails.sum() / waits.sum())
    z = (index - centre) / scale

    def deviance(x: Floats) -> tuple[float, Floats]:
        odds, line = Hazard(*x).log_odds(z, waits), x[2] + x[3] * z
        errors, sudden = scipy.special.expit(odds) - fails, np.exp(x[0] - odds) * waits
        rising = errors * (1 - sudden) * scipy.special.expit(x[1] - line)
        gradient = [errors @ sudden, errors @ (1 - sudden) - rising.sum(), rising.sum(), rising @ z + x[3] / 100]
        return float(2 * np.logaddexp(0, np.where(fails, -odds, odds)).sum() + x[3] ** 2 / 100), 2 * np.array(gradient)

    bounds = [(level - 20, None), (None, level + 20), (None, None), (0, None)]
    starts = [level - 2, level + 3, level]
    tries = (scipy.optimize.minimize(deviance, [*starts, slope], jac=True, bounds=bounds) for slope in (1, 8))
    best = min(tries, key=lambda found: found.fun)
    floor, ceiling, intercept, slope = map(float, best.x)
    return Hazard(floor, ceiling, intercept - slope * centre / scale, slope / scale), float(best.fun)
