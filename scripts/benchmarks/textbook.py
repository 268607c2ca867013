"""Simulated daily shops, and a textbook rule to set a plan beside. It shares no code with the package."""

import numba
import numpy as np
from numpy.typing import NDArray

FIRST_DAY = np.datetime64("2021-01-04")
_ALPHAS, _SAFETIES = (0.005, 0.01, 0.02, 0.04, 0.07, 0.12, 0.2, 0.35), np.linspace(-0.5, 3.5, 41)


def daily_sales(seed: int, n_items: int, n_days: int, year: str, drift: float) -> NDArray:
    """Weekdays and a random walk. The `year` is a wave that all share, a step in each month, or each item's own."""
    rng, days = np.random.default_rng(seed), FIRST_DAY + np.arange(n_days)
    week = np.array([0.75, 0.8, 0.85, 0.95, 1.2, 1.5, 0.95])[:, None] * rng.lognormal(0, 0.08, (7, n_items))
    angle = 2 * np.pi * (days - days.astype("M8[Y]")).astype(int)[:, None] / 365
    season = {
        "shared": np.exp(0.35 * np.sin(angle + rng.uniform(0, 7)) + 0.1 * np.sin(2 * angle)),
        "monthly": rng.lognormal(0, 0.2, 12)[days.astype("M8[M]").astype(int) % 12, None],
        "own": np.exp(0.35 * np.sin(angle + rng.uniform(0, 7, n_items))),
    }[year]
    rates = rng.lognormal(2.7, 1, n_items) * week[np.arange(n_days) % 7] * season
    rates *= np.exp(rng.normal(0, drift, rates.shape).cumsum(axis=0))
    return rng.poisson(rates * rng.gamma(30, 1 / 30, rates.shape)).astype(float)


def told_indices(sales: NDArray, known: int, year: str) -> NDArray:
    """Classical decomposition of the first `known` days, by one who is told what kind of pattern there is."""
    days, past = FIRST_DAY + np.arange(len(sales) + 70), sales[:known]
    week = np.array([past[day::7].mean(axis=0) for day in range(7)]) / past.mean(axis=0)
    week = ((week + week.mean(axis=1, keepdims=True)) / 2)[np.arange(len(days)) % 7]
    totals = np.vstack([0 * past[0], (past / week[:known]).cumsum(axis=0)])
    starts = np.clip(np.arange(known) - 182, 0, known - 365)
    ratios = past / week[:known] / ((totals[starts + 365] - totals[starts]) / 365)
    angle = 2 * np.pi * (days - days.astype("M8[Y]")).astype(int) / 365
    waves = np.column_stack([f(k * angle) for k in (0, 1, 2) for f in (np.cos, np.sin)])
    basis = np.eye(12)[days.astype("M8[M]").astype(int) % 12] if year == "monthly" else waves
    ratios = ratios if year == "own" else ratios.mean(axis=1, keepdims=True)
    return week * (basis @ np.linalg.lstsq(basis[:known], ratios, rcond=None)[0])


@numba.njit
def _costs(sales: NDArray, index: NDArray, alpha: float, safety: float, lead: int, shortage: float) -> NDArray:
    """Of each step, for one item: exponential smoothing, and safety stock in smoothed absolute errors."""
    costs, coming, stock = np.zeros(len(sales)), np.zeros(len(sales) + lead + 1), 0.0
    level = error = weight = 0.0
    for step, demand in enumerate(sales):
        target = level * index[step : step + lead + 1].sum() + 1.25 * safety * error * np.sqrt(
            index[step : step + lead + 1].sum()
        )
        coming[step + lead] += max(np.rint(target - stock - coming[step : step + lead + 1].sum()), 0)
        stock += coming[step]
        costs[step], stock = max(stock - demand, shortage * (demand - stock)), max(stock - demand, 0)
        if index[step] > 0 and (weight or demand):
            weight += 1
            error += max(0.03, 1 / weight) * (abs(demand - level * index[step]) / np.sqrt(index[step]) - error)
            level += max(alpha, 1 / weight) * (demand / index[step] - level)
    return costs


def textbook_costs(sales: NDArray, indices: NDArray, known: int, lead: int, shortage: float = 9) -> NDArray:
    """Of each step after the `known` ones, on which the shop's smoothing and each item's safety stock are tuned."""
    best, warm_up = (np.inf, np.zeros(0)), min(3 * lead + 12, known // 2)
    for alpha in _ALPHAS:
        chosen = []
        for own, index in zip(sales.T.copy(), indices.T.copy(), strict=True):
            costs = np.array([_costs(own, index, alpha, safety, lead, shortage) for safety in _SAFETIES])
            past = costs[:, warm_up:known].sum(axis=1)
            chosen.append(costs[past.argmin() if np.ptp(past) else len(past) // 3])
        costs = np.sum(chosen, axis=0)
        best = min(best, (costs[warm_up:known].sum(), costs[known:]), key=lambda each: each[0])
    return best[1]
