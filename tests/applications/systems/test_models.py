"""A system's model, against ones written out by hand and against known answers."""

import collections

import numpy as np
import pytest
from scipy import stats

from benchmarks import hendrix
from helpers import outcomes
from risk_agents import MDP, CVaR, Expectile, Grid, Mean, RiskAgentsWarning, Series, System, solve
from risk_agents.applications.systems import batch_stepping
from risk_agents.mdp.model import rows_of
from risk_envs import InventoryEnv

pytestmark = pytest.mark.filterwarnings("error::risk_agents.RiskAgentsWarning")


def merged(rows):
    found = collections.Counter()
    for s, a, y, p, c in rows:
        found[s, a, y, round(c, 9)] += p
    return dict(found)


@pytest.fixture(params=["python", "compiled"])
def either(request, monkeypatch):
    monkeypatch.setattr(batch_stepping, "_WORTH_COMPILING", 0 if request.param == "compiled" else 10**9)


def test_the_built_in_inventory(either):
    def step(stock, order, demand):
        net = min(stock + order, 4) - demand
        return max(net, 0), 5 * order + max(net, 0) + 10 * max(-net, 0)

    probs = [0.1, 0.2, 0.3, 0.4]
    mdp = System(step, actions=range(5), start=0).model(dict(enumerate(probs)))
    built_in = InventoryEnv(4, demand_probs=probs, cost_model="realized").mdp
    assert merged(outcomes(mdp)) == pytest.approx(merged(outcomes(built_in)))


def test_backlogged_inventory_gives_the_known_s_and_s():
    def step(level, order, demand):
        net = level + order - demand
        return max(net, -60), 64 * (order > 0) + max(net, 0) + 9 * max(-net, 0)

    plan = System(step, actions=lambda level: range(81 - level), start=0).plan(stats.poisson(10), Mean())
    assert plan.average_risk == pytest.approx(35.0215553, abs=1e-7)
    assert [level + plan(level) for level in (-20, 0, 6, 7, 30)] == [40, 40, 40, 7, 30]


def test_outcomes_merge_only_where_next_state_and_cost_agree(either):
    mdp = System(lambda x, a, w: (0, max(w, 1)), actions=[0], start=0).model({0: 0.25, 1: 0.25, 9: 0.5})
    assert outcomes(mdp) == [(0, 0, 0, 0.5, 1), (0, 0, 0, 0.5, 9)]


def test_seasons_regimes_and_the_nearest_point(either):
    def step(x, a, w, season):
        return w + 0.4, season

    mdp = System(step, actions=[0], start=0, grid=Grid(0, 9, 3)).model(Series([1, 2, 8, 9, 2, 1], seasons=2), regimes=2)
    found = {(s[1:], y, p, c) for s, _, y, p, c in outcomes(mdp) if s[0] == 0}
    assert found == {
        ((1, 0), (3, 0, 0), 0.5, 1), ((1, 0), (0, 0, 0), 0.5, 1), ((1, 1), (9, 0, 1), 1, 1),
        ((0, 0), (9, 1, 1), 1, 0), ((0, 1), (3, 1, 0), 1, 0),
    }  # fmt: skip


def test_labels_tuples_forbidden_actions_and_noise_that_depends_on_the_pair():
    Pump = collections.namedtuple("Pump", "condition age")

    def step(pump, action, shock):
        if action == "fix":
            return ("new", 0), np.inf if pump.condition == "new" else 3
        return ("worn" if shock == "hit" else pump.condition, min(pump.age + 1, 1)), 2 * (pump.condition == "worn")

    system = System(step, actions=["run", "fix"], start=Pump("new", 0))
    plan = system.plan(lambda pump, action: {"hit": 0.5, "miss": 0.5}, Mean())
    assert (plan.average_risk, plan(("worn", 1)), plan(Pump("new", 0))) == (pytest.approx(1), "fix", "run")
    with pytest.raises(ValueError, match=r"\('worn', 0\)"):
        plan(("worn", 0))


def test_a_continuous_newsvendor():
    system = System(
        lambda _, order, d: (0, max(order - d, 0) + 5 * max(d - order, 0)), actions=np.arange(0, 15, 0.05), start=0
    )
    assert system.plan(stats.gamma(2, scale=2), Mean())(0) == pytest.approx(stats.gamma(2, scale=2).ppf(5 / 6), abs=0.1)
    assert system.plan(stats.gamma(2, scale=2), Expectile(0.9)).average_risk == pytest.approx(8.593, rel=0.02)


def test_a_plan_is_the_models_optimum_and_tenths_add_up(either):
    system = System(lambda x, a, w: (min(max(x + a - w, 0), 1), x + 3 * (x + a < w)), actions=[0, 0.1, 0.2], start=0)
    mdp = system.model(noise := {0: 0.5, 0.1: 0.3, 0.3: 0.2})
    assert mdp.states == [k / 10 for k in range(11)]
    for risk in (Mean(), CVaR(0.3)):
        assert system.plan(noise, risk).average_risk == pytest.approx(solve(mdp, risk).average_risk)


def test_a_model_that_barely_moves():
    system = System(lambda x, a, w: (min(x + 0.1 * w, 9), x), actions=[0], start=0, grid=Grid(0, 9, 1))
    with pytest.warns(RiskAgentsWarning, match=r"100%.*spacing"):
        system.model({1: 1})


@pytest.mark.parametrize(
    ("step", "noise", "message"),
    [
        (
            lambda x, a, w: (0, 1 / (w - 1)),
            {0: 0.4, 1: 0.2, 2: 0.4},
            "state 0, action 5, noise 1, .*ZeroDivisionError",
        ),
        (
            lambda x, a, w: (0, np.nan if w == 1 else 0),
            {0: 0.4, 1: 0.2, 2: 0.4},
            "state 0, action 5, noise 1, .*nan",
        ),
        (lambda x, a, w: (np.nan, 0), {0: 1}, "noise 0, .*nan"),
        (lambda x, a, w: x, {0: 1}, r"not \(next state, cost\)"),
        (lambda x, a, w: (x + a - w, 0), stats.poisson(5), "2,000,000.*Grid"),
        (lambda x, a, w: (0, np.inf), {0: 1}, "infinite cost.*state 0"),
        (lambda x, a, w: (0, 0), {0: 0.5}, "sum to 1"),
        (lambda x, a, w: (0, 0), [1, 2], r"Series\(values\)"),
        (lambda x, a, w: (0, 0), Series([1, 2], seasons=3), "season 2"),
    ],
)
def test_bad_systems(either, step, noise, message):
    with pytest.raises(TypeError if isinstance(noise, list) else ValueError, match=message):
        System(step, actions=[5], start=0).model(noise)


def test_a_regime_without_a_transition_is_refused():
    with pytest.raises(ValueError, match=r"season 0.*regime 2"):
        System(lambda x, a, w: (0, 0), actions=[0], start=0).model(Series([1, 2, 3]), regimes=3)


@pytest.mark.parametrize("size", [4, 300])  # in Python, and compiled
def test_a_noise_function_may_fill_one_dict_again(size):
    def chances(state, action):
        return {0: (p := (1 + (state + action) % 3) / 4), 1: 1 - p}

    def refilled(state, action, shared={}):  # noqa: B006
        shared.update(chances(state, action))
        return shared

    system = System(lambda x, a, w: (min(a + w, size), x + w), actions=range(size), start=0)
    state, action, next_state, prob, _ = rows_of(system.model(refilled))
    assert prob == pytest.approx(abs((next_state > action) - (1 + (state + action) % 3) / 4))
    with pytest.raises(ValueError, match=r"state 2, action 1.*noise"):
        system.model(lambda x, a: {0: 0.5, 1: 0.4 if (x, a) == (2, 1) else 0.5})


@pytest.mark.slow
def test_two_perishable_products_match_a_plain_model():
    states, orders = list(np.ndindex(3, 3, 3, 3)), list(np.ndindex(3, 3))
    rows = [
        (x, a, y, p, cost)
        for x in states
        for a in orders
        for sold, p in hendrix._sales(x[0] + x[1], x[2] + x[3]).items()
        for y, cost in [hendrix.step(x, a, sold)]
    ]
    plain = solve(MDP.from_outcomes(*map(list, zip(*rows, strict=True))), Mean())
    assert hendrix.average_cost(2) == pytest.approx(plain.average_risk)
