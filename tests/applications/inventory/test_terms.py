"""Order days, minimum orders, fill rates and capacity."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from risk_agents import Inventory, Panel, RiskAgentsWarning, Series

pytestmark = pytest.mark.filterwarnings("error::risk_agents.RiskAgentsWarning")
WEEK = np.array([0.7, 0.8, 0.8, 0.9, 1.1, 1.5, 1.2])


def shop_of(means, days=420, weekdays=WEEK, start="2024-01-03", frequency="D", **options):
    """From a Wednesday on."""
    dates = pd.date_range(start, periods=days, freq=frequency)
    sales = np.random.default_rng(0).poisson(np.outer(weekdays[dates.day_of_week], means))
    frame = pd.DataFrame(sales).rename(columns="item{}".format)
    return Panel.from_frame(frame.assign(date=dates), list(frame), **options)


def replayed(panel, since=150, **terms):
    shop = Inventory(**terms)
    return shop.backtest(pickle.loads(pickle.dumps(shop.plan(panel[:since], "mean"))), panel, since=since)


@pytest.mark.parametrize(
    ("days", "options"),
    [(["mon", "thu"], {}), ("Monday, THU", {"cycle": "week"}), ([0, 3], {"cycle": "week"}), ("mon/thu", {"cycle": 28})],
)
def test_orders_fall_on_their_days_and_last(days, options):
    result = replayed(shop_of([30, 100], **options), lead_time=2, order_days=days)
    weekdays = pd.date_range("2024-01-03", periods=420)[150:].day_of_week
    assert (np.array(result.actions).any(axis=1) == weekdays.isin([0, 3])).all()
    assert result.fill_rates.min() > 0.95


def test_a_weekly_order_is_the_periodic_review_optimum():
    """With no lead time, base stock is optimal, and its cost is a sum over the days of the week."""
    levels, k = np.arange(100, 180)[:, None], np.arange(300)
    left = [np.maximum(levels - k, 0) @ stats.poisson.pmf(k, 20 * day) for day in range(1, 8)]
    optimum = (sum(left) + 30 * (140 - levels[:, 0] + left[-1])).min() / 7
    result = replayed(shop_of([20] * 30, 851, np.ones(7)), 404, lead_time=0, order_days="mon", shortage_cost=30)
    assert result.costs[:441].mean() / 30 == pytest.approx(optimum, rel=0.02)


def test_terms_by_item_and_seasons_of_weeks():
    items = {"item": ["item0", "item1", "item2"], "order days": ["sat-mon", None, "Wed"], "MOQ": [None, 100, 0]}
    orders = np.array(replayed(shop_of([20, 20, 20]), items=items, pack=6).actions)
    weekdays = pd.date_range("2024-01-03", periods=420)[150:].day_of_week
    assert [set(weekdays[own > 0]) for own in orders.T[[0, 2]]] == [{5, 6, 0}, {2}]
    assert orders[orders[:, 1] > 0, 1].min() == 102
    weekly = shop_of([20], 120, start="2024-01-01", frequency="7D", cycle=4)
    assert np.flatnonzero(replayed(weekly, 100, order_days=1).actions).tolist() == [1, 5, 9, 13, 17]


def test_a_minimum_order_is_planned_for():
    panel, shop = shop_of([2, 5, 10, 20] * 3), Inventory(lead_time=2, min_order=30)
    ours = shop.backtest(shop.plan(panel[:150], "mean"), panel, since=150)
    assert min(x for x in np.ravel(ours.actions) if x) == 30
    with pytest.warns(RiskAgentsWarning, match=r"order_days.*min_order"):
        clipped = shop.backtest(Inventory(lead_time=2).plan(panel[:150], "mean"), panel, since=150)
    assert ours.mean < 0.97 * clipped.mean


def test_the_baseline_and_a_users_rule_keep_the_terms():
    shop, panel = Inventory(order_days=["tue"], min_order=90), shop_of([10, 30], 140)
    with pytest.warns(RiskAgentsWarning, match=r"order_days.*min_order"):
        choice = shop.choose(panel, risks=["mean"], rivals={"daily": lambda *_: 20})
    for each in choice._results.baselines:
        orders = np.array(each.held_out.actions)
        assert set(np.flatnonzero(orders.any(axis=1)) % 7) == {6} and orders[orders > 0].min() >= 90


@pytest.mark.slow
@pytest.mark.parametrize(
    "terms", [{}, {"lead_time": 7}, {"lead_time": 2, "order_days": ["mon", "thu"]}, {"shelf_life": 3}]
)
def test_each_item_reaches_its_fill_rate(terms):
    rates = replayed(shop_of(np.geomspace(2, 200, 12), 1200), 200, fill_rate=0.95, **terms).fill_rates
    assert 0.94 <= np.median(rates) <= 0.97 and rates.min() >= 0.92


@pytest.mark.slow
def test_targets_by_item_and_under_any_measure():
    panel = shop_of([40, 40, 40], 700)
    items = {"item": panel.items, "fill_rate": [0.85, None, None], "shortage_cost": [None, None, 1000]}
    choice = Inventory(fill_rate=0.97, items=items).choose(panel, risks=["mean", "expectile:0.8"])
    for each in choice._results.candidates:
        assert each.held_out.fill_rates == pytest.approx([0.85, 0.97, 1], abs=0.025)


def test_a_target_out_of_reach_is_named():
    panel = shop_of([5, 40], 100, np.ones(7))
    with pytest.warns(RiskAgentsWarning, match=r"fill_rate.*item1.*[45]\d%"):
        plan = Inventory(fill_rate=0.9, max_order=20).plan(panel, "mean")
    assert plan.orders(panel, 0)[1] == 20


def test_whole_units_and_capacity_go_by_item():
    rng = np.random.default_rng(0)
    panel = Panel.from_frame({"tins": rng.poisson(100, 99), "cheese": rng.gamma(4, 0.5, 99)}, ["tins", "cheese"])
    plan = Inventory(lead_time=0, items={"item": ["tins", "cheese"], "capacity": [50, None]}).plan(panel, "mean")
    for stock in (0, 7, 49, 50, 60):
        tins, cheese = plan.orders(panel, [stock, 1])
        assert tins == max(50 - stock, 0) and cheese % 1


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"min_order": 30, "max_order": 20}, "min_order.*max_order"),
        ({"min_order": 30, "capacity": 20}, "min_order.*capacity"),
        ({"min_order": 13, "max_order": 20, "pack": 12}, "packs.*min_order.*max_order"),
        ({"fill_rate": 0.9, "shortage_cost": 3}, "fill_rate.*shortage_cost"),
        ({"fill_rate": 0.9, "pack": 12, "capacity": 10}, "pack.*capacity.*fill_rate"),
        ({"fill_rate": 0.9, "order_days": "mon", "shelf_life": 3}, "shelf_life.*order_days"),
        ({"fill_rate": 95}, "fill_rate.*95"),
        ({"order_days": "t"}, "order_days.*'t'"),
        ({"order_days": "3"}, "order_days.*cycle="),
    ],
)
def test_contradictions_name_the_item(terms, message):
    items = {"item": ["item0", "item1"]} | {name: [None, value] for name, value in terms.items()}
    with pytest.raises(ValueError, match=f"[Ii]tem 'item1'.*{message}"):
        Inventory(items=items).plan(shop_of([5, 5], 30), "mean")


def test_terms_that_no_shop_can_have():
    with pytest.raises(ValueError, match=r"fill_rate.*shortage_cost"):
        Inventory(fill_rate=0.95, shortage_cost=9)
    with pytest.raises(ValueError, match=r"order_days.*empty"):
        Inventory(order_days=[])
    for history in (Series([1, 2, 3], seasons=7), shop_of([5], 30, frequency="7D")):
        with pytest.raises(ValueError, match=r"order_days.*every='day'"):
            Inventory(order_days="mon").plan(history, "mean")


def test_a_target_that_the_held_out_steps_missed_gets_a_warning():
    sales = np.random.default_rng(0).poisson([10] * 64 + [100] * 6)
    with pytest.warns(RiskAgentsWarning, match=r"held-out.*fill_rate"):
        Inventory(lead_time=3, fill_rate=0.95).choose(Series(sales), period=7, risks=["mean"])
