"""What a step is given, what it may not do, and limits on its true state."""

import collections
import enum
import itertools
import math
import random

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from risk_agents import Grid, RiskAgentsWarning, Series, System
from risk_agents.applications.systems import batch_stepping

pytestmark = pytest.mark.filterwarnings("error::risk_agents.RiskAgentsWarning")
Pair = collections.namedtuple("Pair", "left right")
Mode = enum.IntEnum("Mode", "OFF ON")
KINDS = [
    True,
    np.False_,
    Mode.ON,
    np.array([1, 2]),
    np.array([1.0, 2.0]),
    np.array([[True, False]]),
    pd.Series([1, 2], index=["a", "b"]),
    Pair(1, False),
    {"z": 1, "a": True},
    (Pair(1, 2), {"on": False}, np.array([3])),
]


@pytest.mark.parametrize("value", KINDS, ids=repr)
def test_a_step_gets_back_the_kind_that_it_was_given(value):
    def step(state, action, noise):
        seen.update([repr(state), repr(action)])
        return state, 0

    seen, series = set(), Series([1, 2])
    for actions in ([value], lambda state: seen.add(repr(state)) or [value]):
        system = System(step, actions=actions, start=value)
        plan = system.plan(series, "mean")
        for policy in (plan, lambda state, plan=plan: seen.add(repr(state)) or plan(state)):
            system.backtest(policy, series, period=1)
    assert seen == {repr(value)}


def test_arrays_may_be_changed_in_place():
    def step(stock, order, demand):
        stock += order
        order[:] = 0
        return np.minimum(stock, 2), -stock.sum()

    system = System(step, actions=np.eye(2, dtype=int), start=np.zeros(2, int))
    plan = system.plan({0: 1}, "mean")
    assert plan.average_risk == pytest.approx(-5)
    assert system.backtest(lambda stock: np.array([1, 0]), Series([0] * 3), period=3).states == [(0, 0), (1, 0), (2, 0)]


def test_dicts_named_noise_and_a_frame_of_one_column():
    def step(state, order, weather):
        return {"age": 0, "level": state["level"] + 0.9 * order["add"]}, weather.left - state["level"] + order["add"]

    system = System(step, actions=[{"add": 0}, {"add": 1}], start={"level": 0, "age": 0}, grid={"level": Grid(0, 2, 1)})
    plan = system.plan({Pair(5, 0): 1}, "mean")
    assert (plan.average_risk, plan({"age": 0, "level": 0.2})) == (pytest.approx(3), {"add": 1})
    assert list(plan._columns()) == ["level", "age", "action"]
    assert list(Series(pd.DataFrame({"sold": [1, 2]}))) == [1, 2]
    with pytest.raises(ValueError, match=r"years.*keys"):
        plan({"level": 0, "years": 0})
    with pytest.raises(ValueError, match=r"buy.*sell.*fields"):
        System(step, actions=[{"buy": 1}, {"sell": 1}], start=0)
    with pytest.raises(ValueError, match=r"list\(\)"):
        System(lambda x, a, w: (x[1:] + [a], 0), actions=[0], start=[0, 0]).model({0: 1})  # noqa: RUF005


@pytest.mark.parametrize(
    "draw",
    [lambda: random.random(), lambda: np.random.default_rng().random(), lambda n=itertools.count(): next(n)],  # noqa: B008
)
def test_a_step_that_does_not_repeat_itself_is_refused(draw):
    with pytest.raises(ValueError, match="random numbers"):
        System(lambda x, a, w: (0, draw()), actions=[0], start=0).plan({0: 1}, "mean")


def test_a_rare_draw_is_found_and_a_seeded_one_passes():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match=r"action 7.*random numbers"):
        System(lambda x, a, w: (0, a == 7 and rng.random() < 0.01), actions=range(9), start=0).plan({0: 1}, "mean")
    seeded = System(lambda x, a, w: (0, random.Random(w).random()), actions=[0], start=0)
    assert seeded.plan({4: 1}, "mean").average_risk == pytest.approx(random.Random(4).random())


def test_a_season_that_the_series_lacks():
    system = System(lambda x, a, w, month: (0, month), actions=[0], start=0)
    with pytest.warns(RiskAgentsWarning, match=r"month.*season 0.*seasons="):
        system.plan({0: 1}, "mean")
    with pytest.warns(RiskAgentsWarning, match=r"month.*7 seasons"):
        system.backtest(lambda x: 0, Series([0] * 7, seasons=7))
    assert System(lambda x, a, w, month=3: (0, 1), actions=[0], start=0).plan({0: 1}, "mean")(0) == 0


def test_too_much_work_is_refused_and_long_work_shows_progress(monkeypatch, caplog):
    system = System(lambda x, a, w: (x, w), actions=range(100), start=0, grid=Grid(0, 100_000, 1))
    with pytest.raises(ValueError, match=r"10,000,100,000.*grid"):
        system.plan(Series(range(1000)), "mean")
    monkeypatch.setattr(batch_stepping, "_QUIET_SECONDS", -1)
    System(lambda x, a, w: (x, w), actions=[0], start=0, grid=Grid(0, 9, 1)).model({0: 1})
    assert "1 of about 10 calls" in caplog.text


@pytest.mark.parametrize(
    ("actions", "taken"),
    [([0, 5, 10, 15], [10, 0]), (lambda storage: [min(storage, wish) for wish in (0, 10, 15)], [13, 0])],
)
def test_a_replay_takes_the_best_action_that_the_true_state_allows(actions, taken):
    def step(storage, release, inflow):
        return inflow, -release if release <= storage else math.inf

    system = System(step, actions=actions, start=13, grid=Grid(0, 15, 5))
    plan = system.plan({15: 1}, "mean")
    assert system.backtest(plan, Series([0, 0]), period=2).actions == taken
    with pytest.raises(ValueError, match=r"action 15.*state 13"):
        system.backtest(lambda storage: 15, Series([0]), period=1)


@pytest.mark.parametrize(("size", "unit"), [(10, 1), (3, 1), (7, 1e-6), (30, 12345.678)])
def test_round_off_makes_no_new_state(size, unit):
    def step(charge, move, price):
        return charge + move, move * price if -1e-9 * unit <= charge + move <= unit * (1 + 1e-9) else math.inf

    system = System(step, actions=[-unit / size, 0, unit / size], start=0.0)
    prices = Series(np.tile([10] * size + [60] * size, 20), seasons=2 * size)
    assert len(system.model({1: 1}).states) == size + 1
    plan = system.plan(prices, "mean")
    assert system.backtest(plan, prices).totals == pytest.approx([-50 * unit] * 20)
    assert plan(sum([unit / size] * size) - unit, season=0) == unit / size


def test_a_cycle_of_tenths_returns_to_its_start():
    assert len(System(lambda x, a, w: ((x + 0.3) % 0.7, 0), actions=[0], start=0.05).model({0: 1}).states) == 7


LAWS = [stats.pareto(1.16), stats.lognorm(3), stats.t(1.5, 4), stats.levy_l(0, 0), stats.norm(5, 0), stats.beta(0.1, 3)]
LAWS += [stats.poisson(3, loc=0.1), stats.poisson(0), stats.binom(4, 1), stats.yulesimon(1.5), stats.geom(1, -3)]
MEANS = [7.25, math.exp(4.5), 4, 0, 5, 0.1 / 3.1, 3.1, 0, 4, 3, -2]
if hasattr(stats, "Binomial"):
    pareto = stats.make_distribution(stats.pareto)(b=1.16)
    LAWS += [stats.Normal(mu=5, sigma=2), stats.Binomial(n=10, p=0.3), 1 - 2 * pareto, stats.exp(stats.Normal())]
    MEANS += [5, 3, -13.5, math.exp(0.5)]


@pytest.mark.parametrize(("law", "mean"), list(zip(LAWS, MEANS, strict=True)))
def test_scipys_distributions_keep_their_mean(law, mean):
    found = System(lambda x, a, w: (0, w), actions=[0], start=0).plan(law, "mean").average_risk
    assert found == pytest.approx(mean, rel=1e-6, abs=1e-9)


def test_both_tails_and_distributions_that_cannot_be_kept():
    system = System(lambda x, a, w: (0, abs(w)), actions=[0], start=0)
    assert system.plan(stats.t(2), "mean").average_risk == pytest.approx(math.sqrt(2), rel=1e-4)
    with pytest.warns(RiskAgentsWarning, match="finite mean"):
        system.plan(stats.cauchy(), "mean")
    for law in (stats.norm(0, -1), stats.poisson(-1), stats.norm([1, 2]), stats.poisson([1, 2])):
        with pytest.raises(ValueError, match="parameters"):
            system.plan(law, "mean")
