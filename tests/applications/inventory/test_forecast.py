"""The forecast against known rates and a textbook rule; and that no item moves another's order."""

import warnings

import numpy as np
import pandas as pd
import pytest

from benchmarks.textbook import FIRST_DAY, daily_sales, textbook_costs, told_indices
from risk_agents import Inventory, Panel, RiskAgentsWarning
from risk_agents.applications.histories.forecasts import forecast_of

pytestmark = pytest.mark.filterwarnings("error::risk_agents.RiskAgentsWarning")
WEEK = np.array([0.7, 0.8, 0.8, 0.9, 1.1, 1.5, 1.2])


def panel_of(sales, frequency="D", **options):
    frame = pd.DataFrame(sales).rename(columns="item{}".format)
    dates = pd.date_range(FIRST_DAY, periods=len(frame), freq=frequency)
    return Panel.from_frame(frame.assign(date=dates), list(frame), **options)


def coming(sales, steps, frequency="D"):
    level, factor, *_ = forecast_of(panel_of(sales, frequency), steps - 1, np.full(sales.shape[1], steps))
    return level[-1] * factor[len(sales) :]


@pytest.mark.parametrize("n_items", [1, 12])
def test_weekdays_and_the_time_of_year_come_from_the_dates(n_items):
    days = np.arange(3 * 365 + 100)[:, None]
    rates = 100 * WEEK[days % 7] * (1 + 0.4 * np.cos(2 * np.pi * days / 365)) * np.ones(n_items)
    sales = np.random.default_rng(0).poisson(rates)
    assert coming(sales[:-28], 28) == pytest.approx(rates[-28:], rel=0.1)


def test_no_pattern_is_made_up():
    sales = np.random.default_rng(0).poisson(20, (800, 10))
    assert coming(sales, 14) == pytest.approx(20, rel=0.06)


@pytest.mark.parametrize(("frequency", "length"), [("7D", 52), ("MS", 12)])
def test_an_item_keeps_its_own_season(frequency, length):
    dates = pd.date_range(FIRST_DAY, periods=5 * length - length // 4, freq=frequency)
    later = pd.date_range(dates[-1], periods=length // 4 + 1, freq=frequency)[1:]
    rng = np.random.default_rng(0)
    sales = np.column_stack([rng.poisson(50, (len(dates), 20)), rng.poisson(5 + 200 * (dates.month == 11))])
    found = coming(sales, len(later), frequency)
    assert found[:, :-1] == pytest.approx(50, rel=0.15)
    assert found[later.month == 11, -1].mean() > 150 and found[later.month != 11, -1].mean() < 40


@pytest.mark.parametrize("lead", [1, 7])
@pytest.mark.parametrize(("rate", "days"), [(0, 60), (30, 21), (3, 40), (400, 21)])
def test_a_shift_in_level_is_followed(rate, days, lead):
    rng = np.random.default_rng(0)
    sales = rng.poisson(10, (210, 30))
    sales[-days:, 0] = rng.poisson(rate, days)
    assert coming(sales, lead + 1)[:, 0].mean() == pytest.approx(rate, rel=0.25, abs=0.5)


@pytest.mark.parametrize("day", [0, 1, 5, 100, 208, 209])
@pytest.mark.parametrize("amount", [500, 4006381333931])
def test_an_unusual_sale_is_named_and_changes_no_order(day, amount):
    sales = np.random.default_rng(0).poisson(10 * WEEK[np.arange(210)[:, None] % 7], (210, 4))
    clean, shop = panel_of(sales), Inventory(lead_time=2)
    sales[day, 1] = amount
    with pytest.warns(RiskAgentsWarning, match=rf"Unusual sales.*'item1' \(.* on {FIRST_DAY + day}\)\.$"):
        plan = shop.plan(spoiled := panel_of(sales), "mean")
    assert plan.orders(spoiled, 5) == pytest.approx(shop.plan(clean, "mean").orders(clean, 5), abs=1)
    if day > 200:
        with pytest.warns(RiskAgentsWarning, match=r"Unusual sales.*item1"):
            shop.plan(spoiled[:200], "mean").orders(spoiled, 5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_one_item_moves_no_others_order(seed):
    rng = np.random.default_rng(seed)
    n, days, lead = rng.choice([2, 4, 12, 40]), rng.choice([60, 210, 400, 800]), rng.choice([0, 1, 2, 7])
    sales = daily_sales(seed, n + 1, days, rng.choice(["shared", "own", "monthly"]), rng.choice([0, 0.01, 0.03]))
    ours, last, steps = sales[:, :n], sales[:, n], np.arange(days)
    stock, plan = (
        np.rint(ours[-28:].mean(axis=0) * min(lead, 1)),
        Inventory(lead_time=lead).plan(panel_of(ours[:9]), "mean"),
    )

    def orders(*others):
        with warnings.catch_warnings(action="ignore"):
            return plan.orders(panel_of(np.column_stack([ours, *others])), np.append(stock, [0] * len(others)))[:n]

    usual = orders(last)
    for others in (
        [],
        [last, rng.poisson(5000 * rng.gamma(20, 0.05, days))],
        [last, rng.poisson(500 * (steps % 7 == 0))],
        [last, (rng.random(days) < 0.1) * rng.lognormal(4, 1.5, days).round()],
        [last * 1000],
        [last / 1000],
        [np.where(steps == rng.integers(days), 4e12, last)],
        [last * (steps < days // 2)],
    ):
        assert (np.abs(orders(*others) - usual) <= np.maximum(usual / 10, 1)).all()


@pytest.mark.parametrize("unit", [1e-6, 1000.5])
def test_the_unit_of_weighed_goods_does_not_matter(unit):
    sales, shop = np.random.default_rng(0).gamma(4, 2, (100, 3)), Inventory(lead_time=2)
    one, other = (shop.plan(panel := panel_of(x * sales), "mean").orders(panel, 9 * x) / x for x in (1, unit))
    assert one == pytest.approx(other)


@pytest.mark.slow
@pytest.mark.parametrize(("year", "lead"), [("shared", 1), ("monthly", 7), ("own", 7)])
def test_the_plan_matches_a_rule_that_is_told_the_pattern(year, lead):
    sales, shop = daily_sales(0, 15, 1095, year, 0.01), Inventory(lead_time=lead)
    panel, told = panel_of(sales), textbook_costs(sales, told_indices(sales, 730, year), 730, lead)
    assert shop.backtest(shop.plan(panel[:730], "mean"), panel, since=700).costs[30:].mean() < 1.03 * told.mean()


def test_the_baseline_tunes_safety_stock_by_item():
    """Two items with one mean, of which only one is erratic. No shared safety stock could suit both."""
    rng = np.random.default_rng(0)
    sales = np.column_stack([rng.poisson(100, 700), rng.poisson(100 * rng.gamma(2, 0.5, 700))]).astype(float)
    table = Inventory().choose(panel_of(sales), risks=["mean"], weight=0).table
    assert table["mean"][1] / 7 < 1.03 * textbook_costs(sales, np.ones((800, 2)), 350, 1).mean()


def test_slow_items_get_no_season_from_their_few_sales():
    rates = np.geomspace(0.05, 0.5, 30)
    found = coming(np.random.default_rng(0).poisson(rates, (900, 30)), 28) / rates
    assert np.median(found.std(axis=0)) < 0.1 and found.mean() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("day", [0, 57, 59])
def test_an_unusual_only_sale_is_named_and_gets_no_order(day):
    sales = np.random.default_rng(0).poisson([10, 0, 0], (60, 3))
    sales[day, 1], sales[-1, 2] = 4006381333931, 12
    with pytest.warns(RiskAgentsWarning, match=r"Unusual sales.*: 'item1' \([^)]*\)\.$"):
        plan = Inventory().plan(panel := panel_of(sales), "mean")
    assert (plan.orders(panel, 0) > 0).tolist() == [True, False, True]


def test_held_out_costs_count_a_bulk_sale_in_full():
    sales = np.random.default_rng(0).poisson(10, (140, 10))
    clean = Inventory().choose(panel_of(sales), risks=["mean"]).table
    sales[120, 3] += 5000
    with pytest.warns(RiskAgentsWarning, match="item3"):
        spoiled = Inventory().choose(panel_of(sales), risks=["mean"]).table
    assert (spoiled["mean"] - clean["mean"]).to_list() == pytest.approx([9 * 5000 / 10] * 2, rel=0.02)


def odd_items(seed, days):
    """Sparse, seasonal and spiky, some on a few weekdays only, and each with a stray sale or two."""
    rng, steps, n = np.random.default_rng(seed), np.arange(days)[:, None], 30
    wave = 1 + rng.uniform(0, 1, n) * np.cos(2 * np.pi * (steps / 365 + rng.random(n)))
    offered = (rng.random((7, n)) < 0.6)[steps[:, 0] % 7] | ((steps // 30 + rng.integers(12, size=n)) % 12 < 2)
    offered = offered & (rng.random((days, n)) < rng.choice([0.03, 0.3, 1], n)) | (rng.random((days, n)) < 1 / days)
    spikes = np.where(rng.random((days, n)) < 0.01, rng.lognormal(1, 1, (days, n)), 1)
    return rng.poisson(rng.lognormal(1.5, 1.5, n) * wave * offered * spikes)


@pytest.mark.filterwarnings("ignore:Unusual sales")
@pytest.mark.parametrize("seed", range(6))
def test_no_order_exceeds_the_greatest_sale_in_each_step_that_it_covers(seed):
    lead, pack = seed % 3 * 2, 1 + 5 * (seed > 3)
    sales, shop = odd_items(seed, 800), Inventory(lead_time=lead, pack=pack, shelf_life=[None, 3][seed % 2])
    panel = panel_of(sales)
    orders = np.array(shop.backtest(shop.plan(panel[:50], "expectile:0.8"), panel, since=1).actions)
    most = (lead + 1) * np.maximum.accumulate(sales)[:-1]
    assert orders.any() and (orders <= pack * np.ceil(most / pack)).all()


def test_a_stray_sale_on_a_closed_weekday_multiplies_no_forecast():
    days = pd.date_range(FIRST_DAY, periods=365 + 92)
    offered = (days.day_of_week >= 4) | days.month.isin([7, 8]) | (np.arange(len(days)) == 92)
    for seed in range(30):
        sales = np.random.default_rng(seed).poisson(15 * offered)[:, None]
        assert coming(sales[:-1], 5).max() < sales.max()


def test_one_absent_last_row_is_no_end_but_two_are():
    sales = np.random.default_rng(0).poisson(20, (60, 3)).astype(float)
    plan = Inventory().plan(panel := panel_of(sales), "mean")
    usual, sales[-1, 1], sales[-2:, 2] = plan.orders(panel, 0), np.nan, np.nan
    with pytest.warns(RiskAgentsWarning, match=r"item2.*fill=0"):
        assert plan.orders(panel_of(sales), 0) == pytest.approx([*usual[:2], 0], abs=2)


def test_a_closure_lowers_no_forecast_but_a_closed_weekday_and_a_slow_shop_do():
    rng = np.random.default_rng(0)
    sales = rng.poisson(20, (301, 4))
    sales[-23:-2] = 0
    assert coming(sales, 7) == pytest.approx(20, rel=0.1)
    sales = rng.poisson(20, (301, 4)) * (np.arange(301) % 7 != 6)[:, None]
    assert coming(sales, 7).mean(axis=1) == pytest.approx([20] * 6 + [0], abs=2)
    assert coming(rng.poisson(0.2, (2000, 4)), 7).mean() == pytest.approx(0.2, rel=0.15)
