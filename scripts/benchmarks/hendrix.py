"""Two perishable products with one-way substitution (Hendrix, Ortega, Haijema, Buisman and Garcia, 2019).

Each keeps for two days, and is sold oldest first. Half of those who find no B take A. The noise is the units sold.
"""

import functools

import numpy as np
from scipy import stats

from risk_agents import System

AVERAGE_PROFIT = 4.50319  # as mdpax publishes it
COUNTS = np.arange(60)
DEMAND = stats.poisson(5).pmf(COUNTS)


def step(stock, orders, sold):
    young_a, old_a, young_b, old_b = stock
    left_a, left_b = young_a - max(sold[0] - old_a, 0), young_b - max(sold[1] - old_b, 0)
    return (orders[0], left_a, orders[1], left_b), (orders[0] + orders[1]) / 2 - sold[0] - sold[1]


@functools.cache
def _demand_for_a(stock_b):
    """Jointly with B selling out."""
    switching = stats.binom.pmf(COUNTS[:, None], COUNTS[: len(COUNTS) - stock_b], 0.5) @ DEMAND[stock_b:]
    return np.convolve(DEMAND, switching)


@functools.cache
def _sales(stock_a, stock_b):
    chances = {}
    for b in range(stock_b + 1):
        demand = DEMAND * DEMAND[b] if b < stock_b else _demand_for_a(stock_b)
        chances |= {(a, b): float(demand[a] if a < stock_a else demand[a:].sum()) for a in range(stock_a + 1)}
    return chances


def average_cost(most=10):
    system = System(step, actions=list(np.ndindex(most + 1, most + 1)), start=(0, 0, 0, 0))
    return system.plan(lambda stock, orders: _sales(stock[0] + stock[1], stock[2] + stock[3]), "mean").average_risk
