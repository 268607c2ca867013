"""A grid is judged against the true step."""

import re
import warnings

import numpy as np
import pytest
from scipy import stats

from risk_agents import Grid, Plan, Series, System
from risk_agents.applications.systems.reservoir import Reservoir


def refusal(plan):
    """The true and the modelled cost, and the grid that the error names."""
    with pytest.raises(ValueError, match="rounding") as raised:
        plan()
    true, modelled, grid = re.search(r": (\S+) a step.*against (\S+) .*Grid\((.*)\)", str(raised.value)).groups()
    return float(true), float(modelled), Grid(*map(float, grid.split(",")))


def battery(charge, move, price):
    """A battery that loses a tenth in charging and again in discharging."""
    bought = min(move, (4 - charge) / 0.9) if move > 0 else max(move, -0.9 * charge)
    return charge + (0.9 * bought if bought > 0 else bought / 0.9), bought * price


@pytest.mark.parametrize("kind", ["dict", "function", "series"])
def test_losses_that_round_away_are_named_and_the_spacing_mends_it(kind):
    prices = Series(np.random.default_rng(0).choice([25, 40], 4000), seasons=2)
    noise = {"dict": {25: 0.5, 40: 0.5}, "function": lambda *_: {25: 0.5, 40: 0.5}, "series": prices}[kind]

    def step(state, move, price):  # today's price is known, and the noise is tomorrow's
        charge, cost = battery(state[0], move, state[1])
        return (charge, price), cost

    def planned(grid):
        system = System(step, actions=[0, -1, 1], start=(0, 25), grid=[grid, None])
        plan = system.plan(noise, "mean")
        return plan.average_risk, system.backtest(plan, prices).costs.mean()

    true, modelled, grid = refusal(lambda: planned(Grid(0, 4, 0.25)))
    assert modelled < 1.1 * true < 0
    promised, earned = planned(grid)
    assert promised == pytest.approx(earned, rel=0.1)


def test_a_steady_bias_is_caught():
    def step(hours, replace, luck):
        if replace or luck < (hours / 40_000) ** 2 / 4:
            return 0, 100 if replace else 1000
        return min(hours + 730, 40_000), 0

    def planned(grid):
        return System(step, actions=[0, 1], start=0, grid=grid).plan(stats.uniform(), "mean")

    true, modelled, grid = refusal(lambda: planned(Grid(0, 40_000, 500)))
    assert true > 1.2 * modelled
    assert planned(grid).average_risk == pytest.approx(planned(Grid(0, 40_150, 730)).average_risk, rel=0.1)


def test_a_narrow_grid_is_refused_with_one_that_is_wide_enough():
    def planned(grid):
        queue = System(lambda x, a, w: (min(max(x + w, 0), 30), x), actions=[0], start=0, grid=grid)
        return queue.plan({-1: 0.5, 1: 0.5}, "mean")

    *_, grid = refusal(lambda: planned(Grid(0, 9, 1)))
    assert grid == Grid(0, 30, 1) and planned(grid).average_risk == pytest.approx(15)


def test_where_no_grid_helps_the_step_can_round():
    def planned(settle):
        system = System(lambda x, a, w: (settle(2**-0.5), x == 2**-0.5), actions=[0], start=0, grid=Grid(0, 1, 1))
        return system.plan({0: 1}, "mean")

    with pytest.raises(ValueError, match=r"min and max.*round"):
        planned(float)
    assert planned(round).average_risk == 0


@pytest.mark.slow
def test_the_reservoir_refines_its_own_grid_and_refuses_the_users():
    """The demand is a tenth above the inflow, so in the long run no rule costs less than a steady shortfall of that."""
    inflow = Series(np.random.default_rng(0).gamma(8, 0.25, 1460).round(1))
    least, sizes = 100 * (1 - inflow.values.mean() / 2.2) ** 2, {"capacity": 500, "demand": 2.2}
    with warnings.catch_warnings(action="error"):
        plan = (reservoir := Reservoir(inflow, **sizes)).choose(inflow, risks="mean", period=100).plan
    later = reservoir.backtest(plan, Series(np.tile(inflow.values, 10)), period=1).costs[5000:].mean()
    assert reservoir.settings["levels"] > 100 and least < later < 1.5 * least
    assert plan.average_risk == pytest.approx(later, rel=0.2)
    with pytest.raises(ValueError, match="-k levels=") as raised:
        Reservoir(inflow, **sizes, levels=100).plan(inflow, "mean")
    levels = int(str(raised.value).rpartition("=")[2].rstrip("."))
    assert Reservoir(inflow, **sizes, levels=levels).plan(inflow, "mean").average_risk > least / 2


def test_a_negative_inflow_draws_the_storage_down_to_empty():
    inflow = Series([-4, -20, 30, 30])
    result = Reservoir(inflow, capacity=50, demand=2, start=10).backtest(lambda storage: 1, inflow, period=4)
    assert (result.states, result.costs.tolist()) == ([10, 4, 0, 28], [0, 100, 0, 0])


def test_a_built_in_rule_that_wins_is_the_plan(tmp_path):
    """CVaR at this level rations nearly always."""
    inflow = Series(np.random.default_rng(0).gamma(1, 10, 2400))
    reservoir = Reservoir(inflow, demand=9, capacity=40)
    choice = reservoir.choose(inflow, risks="cvar:0.99", period=12, regimes=1)
    assert choice.table.filter("chosen")["risk"].to_list() == ["hedging"]
    assert choice.summary.startswith("Use the baseline, hedging") and "cvar" not in choice.summary
    low, trigger = map(float, re.search(r"low=([\d.]+), trigger=([\d.]+)", choice.summary).groups())
    choice.plan.save(tmp_path / "plan")
    for storage in (0, 4, 10, 40):
        share = max(0.5, min(1, low + (1 - low) * storage / trigger))
        assert choice.plan(storage) == Plan.load(tmp_path / "plan")(storage) == pytest.approx(share, abs=0.006)


@pytest.mark.filterwarnings("error")
def test_a_step_that_takes_only_grid_points_still_plans():
    system = System(lambda x, a, w: ((x + 0.9) % 3, (1, 2, 3, 4)[x]), actions=[0], start=0, grid=Grid(0, 3, 1))
    assert np.isfinite(system.plan({0: 1}, "mean").average_risk)


def test_the_check_of_a_grid_rounds_to_the_nearest_point():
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
