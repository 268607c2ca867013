"""A grid is judged against the true step."""

import re
import warnings

import numpy as np
import pytest

from risk_agents import Grid, RiskAgentsWarning, Series, System


def battery(charge, move, price):
    """It loses a tenth each way."""
    bought = min(move, (4 - charge) / 0.9) if move > 0 else max(move, -0.9 * charge)
    return charge + (0.9 * bought if bought > 0 else bought / 0.9), bought * price


@pytest.mark.parametrize("kind", ["dict", "function", "series"])
def test_losses_that_round_away_are_named_and_the_spacing_mends_it(kind):
    prices = Series(np.random.default_rng(0).choice([25, 40], 4000), seasons=2)
    noise = {"dict": {25: 0.5, 40: 0.5}, "function": lambda *_: {25: 0.5, 40: 0.5}, "series": prices}[kind]

    def step(state, move, price):  # today's price is known, and the noise is tomorrow's
        charge, cost = battery(state[0], move, state[1])
        return (charge, price), cost

    def planned(spacing):
        system = System(step, actions=[0, -1, 1], start=(0, 25), grid=[Grid(0, 4, spacing), None])
        plan = system.plan(noise, "mean")
        return plan.average_risk, system.backtest(plan, prices).costs.mean()

    with pytest.warns(RiskAgentsWarning, match="grid's rounding") as said:
        promised, earned = planned(0.25)
    true, modelled, spacing = map(float, re.findall(r"-?\d+\.\d+", str(said[0].message)))
    assert (true, modelled) == pytest.approx((earned, promised), rel=0.1)
    with warnings.catch_warnings(action="error"):
        promised, earned = planned(spacing)
    assert promised == pytest.approx(earned, rel=0.1)


@pytest.mark.filterwarnings("error")
def test_a_step_for_the_points_alone_still_plans():
    system = System(lambda x, a, w: ((x + 0.9) % 3, (1, 2, 3, 4)[x]), actions=[0], start=0, grid=Grid(0, 3, 1))
    assert np.isfinite(system.plan({0: 1}, "mean").average_risk)


def test_the_judge_rounds_as_the_model_does():
    grid = Grid(-1, 2.1, 0.3)
    for x in np.random.default_rng(0).uniform(-2, 3, 500):
        assert grid._nearest(x) == grid.points[np.abs(grid.points - x).argmin()]


def test_a_step_that_needs_tuples_must_be_given_tuples():
    price = {(0, 0): 0, (1, 0): 2}

    def step(pipeline, order, demand):
        return (*pipeline[1:], order[0]), price[order] + max(demand - pipeline[0], 0)

    with pytest.raises(ValueError, match=r"action array.*unhashable type: 'numpy\.ndarray'"):
        System(step, actions=np.array(list(price)), start=np.zeros(2, int)).plan({0: 0.5, 2: 0.5}, "mean")
    plan = System(step, actions=list(price), start=(0, 0)).plan({0: 0.5, 2: 0.5}, "mean")
    assert plan.average_risk == pytest.approx(1)
