"""A plan's file, and the baseline as a plan."""

import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest

from benchmarks.shops import simulated_shop
from helpers import ROOT
from risk_agents import UBSR, Inventory, InventoryPlan, Panel, Plan, Series

pytestmark = pytest.mark.filterwarnings("error::risk_agents.RiskAgentsWarning")
RECORDS = pd.read_csv(ROOT / "examples" / "simulated_shop.csv")


def sales_of(records=RECORDS, **options):
    return Panel.from_frame(records, "sold", by="item", in_stock="in_stock", **options)


def copy_of(plan, folder, **options):
    plan.save(folder / "plan")
    assert all(name.endswith((".json", ".npy")) for name in zipfile.ZipFile(folder / "plan.zip").namelist())
    return InventoryPlan.load(folder / "plan", **options)


@pytest.mark.parametrize("terms", [{}, {"order_days": "mon thu", "fill_rate": 0.9, "min_order": 3, "lead_time": 2}])
def test_a_saved_plan_gives_the_same_orders(terms, tmp_path):
    sales = sales_of(cycle="week")
    plan = Inventory(**terms).plan(sales[:120], "expectile:0.7")
    copy = copy_of(copy_of(plan, tmp_path), tmp_path)
    assert (repr(copy), copy.average_risk) == (repr(plan), plan.average_risk)
    for history in (sales[:120], sales, sales[:3], sales_of(RECORDS.iloc[::-1], cycle="week")):
        assert copy.orders(history, 1).tolist() == plan.orders(history, 1).tolist()
    with pytest.raises(ValueError, match="not a plan"):
        Plan.load(tmp_path / "plan")


def test_it_keeps_each_items_settings_by_name(tmp_path):
    shop = Inventory(items=ROOT / "examples" / "simulated_shop_items.csv")
    plan = shop.plan(sales := sales_of(), "mean")
    copy = copy_of(copy_of(plan, tmp_path), tmp_path)
    reordered = sales_of(RECORDS.iloc[::-1])
    assert reordered.items != sales.items
    assert copy.orders(reordered, 0).tolist() == plan.orders(reordered, 0).tolist()
    with pytest.raises(ValueError, match="item pepper"):
        copy.orders(sales_of(RECORDS.replace({"item": {"saffron": "pepper"}})), 0)


def test_a_measure_of_ones_own_is_given_again(tmp_path):
    risk, demand = UBSR(lambda x: max(x, 0.5 * x)), Series(np.random.default_rng(0).poisson(8, 40))
    plan = Inventory().plan(demand, risk)
    assert copy_of(plan, tmp_path, loss=risk.loss).orders(demand, 2) == plan.orders(demand, 2)
    with pytest.raises(ValueError, match=r"load\(path, loss="):
        InventoryPlan.load(tmp_path / "plan")


def test_a_baseline_that_wins_gives_the_orders(tmp_path):
    """Poisson demand with a mean of 20 needs 26 units at these costs, and this measure stocks far more."""
    sales, shop = Series(np.random.default_rng(0).poisson(20, 700)), Inventory(lead_time=0)
    choice = shop.choose(sales, risks="cvar:0.99", period=7, weight=0, rivals={"none": lambda *_: 0})
    assert choice.table.filter("chosen")["risk"].to_list() == ["order up to"]
    assert choice.summary.startswith("Use the baseline, order up to") and not choice.beats_rivals
    assert shop.plan(sales, "cvar:0.99").orders(sales, 0) > 28
    for plan in (choice.plan, copy_of(choice.plan, tmp_path), pickle.loads(pickle.dumps(choice.plan))):
        assert plan.orders(sales, 6) == pytest.approx([20], abs=1)
        assert plan.average_risk == pytest.approx(shop.backtest(plan, sales, since=350).mean, rel=0.05)
    choice.write_report(tmp_path / "report.html")
    rival = shop.choose(sales, risks="cvar:0.99", period=7, weight=0, rivals={"26": lambda _, x, y: 26 - x})
    assert rival.summary.startswith("Keep to the baseline, 26") and "base stock" in repr(rival.plan)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::risk_agents.RiskAgentsWarning")
def test_the_baseline_cannot_win_by_serving_less():
    choice = Inventory(fill_rate=0.95).choose(simulated_shop("intermittent", 0), risks="mean")
    assert choice.table["chosen"].to_list() == [True, False] and not choice.beats_rivals
    assert "short of the fill_rate" in choice.summary
