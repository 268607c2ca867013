"""Replays against hand arithmetic, and plans against known optima and plain rules."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest

from helpers import shared
from risk_agents import CVaR, Inventory, InventoryBacktest, InventoryPlan, Panel, RiskAgentsWarning, Series
from risk_agents.applications.histories.forecasts import forecast_of
from risk_agents.applications.inventory.shelves import expected_on_arrival

pytestmark = pytest.mark.filterwarnings("error::risk_agents.RiskAgentsWarning")
WEEK = np.array([0.6, 0.7, 0.8, 1, 1.6, 2.3, 0])


def panel_of(sales, **columns):
    """From arrays by day and item."""
    days, items = np.indices(np.shape(sales)).reshape(2, -1)
    frame = {"day": np.datetime64("2024-01-01") + days, "item": items, "sold": np.ravel(sales)}
    frame |= {name: np.ravel(column) for name, column in columns.items()}
    return Panel.from_frame(frame, "sold", by="item", cycle="week", **{name: name for name in columns})


def poisson(mean, shape, seed=0):
    return np.random.default_rng(seed).poisson(mean, shape).astype(float)


@pytest.mark.parametrize(
    ("settings", "costs"),
    [
        ({"lead_time": 0}, [5 + 2, 5 + 1 * 6, 5 + 9 * 1]),
        ({"lead_time": 2}, [5 + 9 * 2, 5, 5 + 9 * 7]),
        ({"lead_time": 0, "shelf_life": 1}, [5 + 3 * 2, 5 + 3 * 4, 5 + 9 * 7]),
        ({"lead_time": 0, "shelf_life": 2}, [5 + 2, 5 + 4 + 3 * 2, 5 + 9 * 3]),
        ({"lead_time": 1, "shelf_life": 2}, [5 + 9 * 2, 5 + 4, 5 + 9 * 3]),
        ({"capacity": 5, "unit_cost": 2}, [13 + 9 * 2, 13 + 4, 13 + 9 * 6]),
    ],
)
def test_costs_by_hand(settings, costs):
    result = Inventory(fixed_cost=5, **settings).backtest(lambda history, stock, arriving: 4, Series([2, 0, 11]))
    assert result.costs.tolist() == costs


def test_a_replay_starts_from_the_stock_given_and_shows_only_the_past():
    def rule(history, stock, arriving):
        seen.append((len(history), stock.tolist(), arriving[:, 0].tolist()))
        return [1, 0]

    seen, sales = [], panel_of([[9, 9], [3, 1], [3, 1], [3, 1]])
    result = Inventory(lead_time=2).backtest(rule, sales, since=1, stock={1: 5, 0: 2}, arriving=[[4], [0]])
    assert seen == [(1, [2, 5], [4, 0]), (2, [4, 4], [1, 0]), (3, [2, 3], [1, 0])]
    assert (result.lost_sales, result.fill_rate, result.mean_stock) == pytest.approx((2, 10 / 12, 10 / 3))


@pytest.mark.parametrize(("lead", "life"), [(1, 0), (5, 0), (3, 1), (2, 3), (6, 2)])
def test_the_stock_expected_on_arrival_is_that_of_a_replay(lead, life):
    rng = np.random.default_rng(lead)
    stock, arriving, paths = rng.uniform(0, 6, max(life, 1)), rng.uniform(0, 6, lead), rng.uniform(0, 7, (lead, 5))
    shop = Inventory(lead_time=lead, shelf_life=life or None)
    replays = [shop.backtest(lambda *_: 0, Series([*path, 0]), stock=stock, arriving=arriving) for path in paths.T]
    found = expected_on_arrival(stock, arriving, lead, life, np.ones(lead), paths, np.empty(5))
    assert found == pytest.approx(np.mean([each.states[-1] for each in replays]))


@pytest.mark.parametrize(("lead", "optimum"), [(1, 5.44), (2, 6.09), (3, 6.53)])
def test_steady_poisson_demand_is_near_the_known_optimum(lead, optimum):
    """Zipkin, "Old and New Methods for Lost-Sales Inventory Systems", with a mean of 5 and a penalty of 9."""
    shop = Inventory(lead_time=lead)
    plan = shop.plan(Series(poisson(5, 1000)), "mean")
    assert shop.backtest(plan, panel_of(poisson(5, (1500, 200), 1)), since=450).costs[50:].mean() / 200 < 1.02 * optimum


@pytest.mark.parametrize("lead", [5, 14])
def test_long_lead_times_beat_every_order_up_to_rule(lead):
    shop, future, levels = Inventory(lead_time=lead), poisson(5, (1500, 10), 1), np.arange(5 * lead, 5 * lead + 20)
    ours = shop.backtest(shop.plan(Series(poisson(5, 1000)), "mean"), panel_of(future), since=400).costs[100:].mean()
    for level in levels:
        rule = lambda _, stock, arriving, level=level: np.maximum(level - stock - arriving.sum(axis=1), 0)  # noqa: E731
        assert ours < shop.backtest(rule, panel_of(future), since=400).costs[100:].mean()


def test_newsvendors_batches_packs_and_caution():
    demand = Series(poisson(20, 3000))

    def order(stock=0, risk="mean", **settings):
        return Inventory(lead_time=0, **settings).plan(demand, risk).orders(demand, stock)[0]

    assert order(shelf_life=1) == 23  # the quantile 9 / (9 + 3)
    assert order(shelf_life=1, shortage_cost=13, unit_cost=4, waste_cost=5) == 20  # 9 / (9 + 9)
    assert order(fixed_cost=100) == pytest.approx(np.sqrt(2 * 100 * 20), rel=0.2) and order(30, fixed_cost=100) == 0
    assert (order(), order(pack=12), order(max_order=7, pack=3)) == (26, 24, 6)
    assert order(risk=CVaR(0.9)) > 26
    assert order(risk="entropic:0.1") == order(risk="entropic:0.001", holding_cost=100, shortage_cost=900) > 27


@pytest.mark.parametrize("kind", ["trend", "weekdays", "intermittent"])
@pytest.mark.slow
def test_simulated_shops_beat_the_tuned_baseline(kind):
    days, sizes, costs = np.arange(280)[:, None], np.geomspace(2, 12, 30), np.zeros(2)
    for seed in range(0, 8, 2):
        sales = {
            "trend": poisson(sizes * np.exp(days / 280 * np.resize([1, -1, 0.5], 30)), None, seed),
            "weekdays": poisson(sizes * WEEK[days % 7], None, seed),
            "intermittent": poisson(sizes, (280, 30), seed) * (poisson(0.2, (280, 30), seed + 1) > 0),
        }[kind]
        choice = Inventory(lead_time=3).choose(panel_of(sales), risks=["mean"], weight=0)
        costs += choice.table["mean"].to_numpy()
    assert choice.best_rival == "order up to" and costs[0] < costs[1]


def test_nothing_depends_on_later_data():
    def outcome(sales, in_stock, forecast):
        found = []
        for own in ({}, {"forecast": forecast}):
            panel, shop = panel_of(sales, in_stock=in_stock, **own), Inventory(lead_time=2, shelf_life=4, fixed_cost=5)
            plan = shop.plan(panel[:50], "expectile:0.7")
            level, factor, dispersion, _ = forecast_of(panel, 2, np.full(3, 3))
            replayed = shop.backtest(plan, panel, since=40).actions[:31]
            assert plan.orders(panel[:70], 0).any()
            found += [level[:71], factor[:73], replayed, plan.orders(panel[:70], 0), plan.average_risk, dispersion[:71]]
        return found

    rng = np.random.default_rng(0)
    given = [
        poisson(8 * WEEK[np.arange(100)[:, None] % 7], (100, 3)),
        rng.random((100, 3)) > 0.1,
        rng.uniform(6, 9, (100, 3)),
    ]
    changed = [each.copy() for each in given]
    changed[0][70:], changed[1][70:], changed[2][73:] = 5 * given[0][70:] + 1, ~given[1][70:], 50
    np.testing.assert_equal(outcome(*given), outcome(*changed))


def test_a_block_of_a_choice_knows_no_later_one():
    sales = poisson(6, (112, 4))
    changed = np.vstack([sales[:84], 3 * sales[84:]])
    one, other = (Inventory().choose(panel_of(each), risks=["mean"])._results for each in (sales, changed))
    for ours, theirs in zip(one.candidates, other.candidates, strict=True):
        np.testing.assert_equal(ours.held_out.actions[:28], theirs.held_out.actions[:28])
        assert ours.held_out.mean != theirs.held_out.mean


def test_stock_outs_do_not_lower_the_forecast():
    demand = poisson(10, (400, 5))
    is_out = np.random.default_rng(1).random(demand.shape) < 0.4
    sales = np.where(is_out, demand // 3, demand)

    def orders(panel):
        return Inventory(lead_time=0).plan(panel, "mean").orders(panel, 0)

    assert orders(panel_of(sales, in_stock=~is_out)) == pytest.approx(orders(panel_of(demand)), abs=1)
    assert orders(panel_of(sales)).mean() < orders(panel_of(demand)).mean()


def test_a_good_forecast_column_pays_and_a_short_one_gets_a_warning():
    rates = np.random.default_rng(0).choice([5, 40], (142, 4), p=[0.8, 0.2])
    rates[141], sales = [5, 40, 5, 40], poisson(rates, None)
    sales[140:], shop = np.nan, Inventory()
    informed, plain = (shop.choose(each, risks=["mean"]) for each in (panel_of(sales, forecast=rates), panel_of(sales)))
    assert informed.table["mean"][0] < 0.3 * plain.table["mean"][0]
    orders = informed.plan.orders(panel_of(sales, forecast=rates), 0)
    assert orders[[0, 2]].max() < 15 < 40 < orders[[1, 3]].min()
    useless = shop.choose(panel_of(sales, forecast=0 * rates), risks=["mean"])
    assert useless.table["mean"][0] < 1.2 * plain.table["mean"][0]
    with pytest.warns(RiskAgentsWarning, match=r"forecast.*lead time"):
        informed.plan.orders(panel_of(sales[:141], forecast=rates[:141]), 0)


def test_new_ended_rare_and_unsold_items():
    sales = poisson(10, (200, 5))
    sales[:197, 1], sales[150:, 2], sales[:, 3:], sales[120, 3] = np.nan, np.nan, 0, 3
    panel = panel_of(sales)
    plan = Inventory().plan(panel, "mean")
    orders = pickle.loads(pickle.dumps(plan)).orders(panel, 0)
    assert orders[:2] == pytest.approx([14, 14], abs=4) and orders[2:].tolist() == [0, 0, 0]


def test_settings_by_item():
    panel = panel_of(np.tile(poisson(20, (500, 1)), 4))
    items = pd.DataFrame({"item": [3, 2, 1, 0], "lead_time": [9, 0, None, 0], "Shortage cost": [9, 99, 9, 1]})
    orders = Inventory(lead_time=0, items=items).plan(panel, "mean").orders(panel, [0, 0, 0, 200])
    assert orders[:3] == pytest.approx([20, 26, 31], abs=1) and 0 < orders[3] < 20  # the quantiles 0.5, 0.9 and 0.99
    with pytest.warns(RiskAgentsWarning, match=r"row.*item 0"):
        Inventory(items=items[:3]).plan(panel, "mean")
    with pytest.warns(RiskAgentsWarning, match="never orders item 0"):
        assert Inventory(unit_cost=2, items=items).plan(panel, "mean").orders(panel, 0)[0] == 0
    with pytest.warns(RiskAgentsWarning, match=r"'leadtimes'.*lead_time\?"):
        Inventory(items=items.assign(leadtimes=1)).plan(panel, "mean")
    for table, message in [
        (items.assign(lead_time=[61, 0, 0, 0]), "item 3.*lead_time.*61.*60"),
        (items.assign(item=[3, 3, 1, 0]), "row.*item 3"),
        (items.assign(item=list("abcd")), "items a, b, c"),
        (items[["item"]], "column.*lead_time, shelf_life"),
    ]:
        with pytest.raises(ValueError, match=message):
            Inventory(items=table).plan(panel, "mean")


def test_bad_amounts_and_policies():
    panel, shop = panel_of(poisson(5, (60, 3))), Inventory(lead_time=2)
    plan = shop.plan(panel, "mean")
    assert plan.orders(panel, pd.Series([0, 0, 99], [2, 1, 0])).tolist() == plan.orders(panel, [99, 0, 0]).tolist()
    for stock, message in [
        ([1, 2], r"stock.*\(2,\).*3 items"),
        ([1, np.nan, 3], "stock.*item 1.*nan"),
        ({0: 1, 1: 1}, "stock.*item 2"),
        (np.ones((3, 2)), "item 0.*shelf life"),
    ]:
        with pytest.raises(ValueError, match=message):
            plan.orders(panel, stock)
    with pytest.warns(RiskAgentsWarning, match="cycle"):
        plan.orders(Series([5, 6]), 0)
    with pytest.raises(ValueError, match="lead times"):
        Inventory().backtest(plan, panel)
    with pytest.raises(ValueError, match=r"baseline 'own'.*-1"):
        shop.choose(panel, risks=["mean"], rivals={"own": lambda *_: -1})


@pytest.mark.filterwarnings("ignore:.*fork")
def test_own_baselines_and_other_processes():
    panel, rivals = panel_of(poisson(5, (112, 3))), {"steady": [lambda *_, n=n: n for n in (1, 4, 9)]}
    choice = Inventory().choose(panel, risks=["mean"], rivals=rivals)
    assert choice._results.baselines[1].setting == "number 2 of 3" and choice.best_rival == "order up to"
    with joblib.parallel_config(backend="multiprocessing"):
        assert Inventory().choose(panel, risks=["mean"], rivals=rivals, n_jobs=2).table.equals(choice.table)


def test_the_replay_gives_the_organisers_cost_and_a_plan_beats_the_winner():
    def benchmark(history, stock, arriving):
        sales = pd.DataFrame(history._sales, history._dates).where(history._in_stock)
        weeks = pd.date_range(sales.index[0], periods=len(sales) + 4, freq="7D").isocalendar().week.to_numpy()
        factors = sales.mean(axis=1).groupby(weeks[:-4]).mean()
        level = sales.div(factors[weeks[:-4]].to_numpy(), axis=0)[-13:].mean().fillna(0)
        return np.maximum(np.rint(level * factors[weeks[-4:]].sum() - stock - arriving.sum(axis=1)), 0)

    reading = {"by": ["Store", "Product"], "cycle": "year", "in_stock": shared("vn2/in-stock.csv")}
    whole, state = (
        Panel.read(shared("vn2/sales-with-scored-weeks.csv"), **reading),
        pd.read_csv(shared("vn2/initial-state.csv")),
    )
    start = {
        "since": 157,
        "stock": state["End Inventory"] + state["In Transit W+1"],
        "arriving": state["In Transit W+2"],
    }
    shop = Inventory(lead_time=2, holding_cost=0.2, shortage_cost=1)
    assert shop.backtest(benchmark, whole, **start).costs[2:].sum() == pytest.approx(4334.0)
    assert shop.backtest(shop.plan(whole[:157], "mean"), whole, **start).costs[2:].sum() < 3763.2


def test_the_types_that_an_inventory_hands_out_are_exported():
    panel, shop = panel_of(poisson(5, (28, 2))), Inventory()
    assert type(plan := shop.plan(panel, "mean")) is InventoryPlan
    assert type(shop.backtest(plan, panel)) is InventoryBacktest


def test_a_choice_does_not_cap_a_promotion_that_was_foreseen():
    sales = np.full((140, 1), 10.0)
    sales[120] = 500
    choice = Inventory(max_order=20).choose(panel_of(sales, forecast=np.vstack([sales])), risks=["mean"], period=1)
    assert choice.table["lost_sales"][0] * 70 > 200


@pytest.mark.parametrize(("costs", "named"), [({"unit_cost": 9}, "shortage_cost"), ({"fixed_cost": 1e6}, "held-out")])
def test_a_choice_that_never_orders_says_so_once(costs, named):
    with pytest.warns(RiskAgentsWarning, match=named) as caught:
        Inventory(**costs).choose(panel_of(poisson(5, (56, 2))), risks=["mean"])
    assert len(caught) == 1
