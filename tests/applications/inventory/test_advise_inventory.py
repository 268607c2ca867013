import html

import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

from helpers import advise, shared
from risk_agents import Inventory, Panel, Series
from risk_agents.applications.inventory.order_tables import ordering_table
from risk_agents.cli import app

pytestmark = pytest.mark.slow

NAMES = ["<b>x</b>", "=1+1", "007"]


def test_advise_turns_demand_into_an_ordering_table(tmp_path):
    demand, table = shared("history/restaurant-demand.csv"), tmp_path / "orders.csv"
    result = advise("inventory", demand, "--values", "fish", "--cycle", "week", "-k", "lead_time=0", "--out", table)
    orders = pl.read_csv(table)
    assert (len(result["table"]), result["warnings"], len(result["policy"])) == (6, [], len(orders))
    assert orders.filter(stock=0)["action"].min() > 0 == orders.filter(stock=orders["stock"].max())["action"].max()
    assert orders.filter(stock=0).sort("action")["season_name"][-1] == "Sat"
    assert {"summary", "risk", "regimes", "gain", "gain_interval", "confidence", "average_risk"} <= result.keys()
    assert all(result["settings"][name] > 0 for name in ("capacity", "max_order", "pack"))


@pytest.mark.parametrize(
    ("settings", "parts"),
    [
        ({"lead_time": 2, "shelf_life": 2}, ["stock_1_left", "stock_2_left", "arriving_in_1"]),
        ({"lead_time": 0, "shelf_life": 3}, ["stock_1_left", "stock_2_left"]),
        ({"lead_time": 9}, ["expected_on_arrival"]),
    ],
)
def test_the_table_is_the_plan(settings, parts):
    demand = Series(np.random.default_rng(0).poisson(6, 200))
    plan = Inventory(**settings).plan(demand, "mean")
    table = pl.DataFrame(ordering_table(plan))
    assert table.columns == [*parts, "action"] and table["action"].max() > 0 == table["action"][-1]
    for *state, action in table.gather_every(37).rows():
        given = (state[:2], state[2:]) if len(parts) > 1 else (0, [0] * 8 + state)
        assert plan.orders(demand, *given)[0] == action


@pytest.fixture
def shop(tmp_path):
    sold = np.random.default_rng(0).poisson([4, 9, 20], (70, 3))
    days = (np.datetime64("2024-01-01") + np.arange(70)).repeat(3)
    pl.DataFrame({"day": days, "sku": NAMES * 70, "sold": sold.ravel()}).write_csv(tmp_path / "sales.csv")
    pl.DataFrame({"sku": NAMES[::-1], "Stock": [30, 2, 1], "arriving_in_1": [5, 0, 9]}).write_csv(
        tmp_path / "stock.csv"
    )
    options = ["--values", "sold", "--by", "sku", "--cycle", "week", "--risk", "mean", "-k", "lead_time=2"]
    return ["inventory", tmp_path / "sales.csv", *options, "--out", tmp_path / "out.csv"]


def test_todays_orders_for_a_shop(tmp_path, shop):
    result = advise(*shop, "--stock", tmp_path / "stock.csv", "--report", tmp_path / "report.html")
    panel = Panel.read(tmp_path / "sales.csv", "sold", by="sku", cycle="week")
    orders = Inventory(lead_time=2).plan(panel, "mean").orders(panel, [1, 2, 30], [9, 0, 5]).tolist()
    assert [(row["sku"], row["order"]) for row in result["orders"]] == list(zip(NAMES, orders, strict=True))
    written = pl.read_csv(tmp_path / "out.csv")
    assert written.columns == ["sku", "order", "date", "stock", "open_orders", "forecast", "note"]
    assert written[:, :2].rows() == list(zip(["<b>x</b>", "'=1+1", "007"], orders, strict=True))
    assert written[:, 2:5].rows() == [("2024-03-11", 1, 9), ("2024-03-11", 2, 0), ("2024-03-11", 30, 5)]
    assert written["forecast"].to_list() == pytest.approx([12, 27, 60], rel=0.1)
    page = (tmp_path / "report.html").read_text()
    assert html.escape(NAMES[0]) in page and "<b>" not in page and "fill rate" in page and page.count("<img") == 3


def test_an_item_that_the_stock_file_lacks(tmp_path, shop):
    def run(*more):
        return CliRunner().invoke(app, ["advise", *map(str, [*shop, *more])])

    (tmp_path / "stock.csv").write_text("sku,stock,arriving\n007,3,0\n=1+1,4,0\n")
    assert "needs --stock" in str(run().exception)
    assert "Item '<b>x</b>': it has no row" in str(run("--stock", tmp_path / "stock.csv").exception)
    assert not (tmp_path / "out.csv").exists()
    assert "Left out: Item '<b>x</b>'" in run("--stock", tmp_path / "stock.csv", "--skip-bad").output
    assert pl.read_csv(tmp_path / "out.csv")["sku"].to_list() == ["'=1+1", "007"]


def test_a_table_without_a_cycle_says_that_weekdays_differ(tmp_path):
    demand, table = shared("history/restaurant-demand.csv"), tmp_path / "orders.csv"
    result = advise("inventory", demand, "--values", "lamb", "--risk", "mean", "--out", table)
    assert pl.read_csv(table).columns == ["stock", "action"] and "--cycle week" in result["warnings"][0]
