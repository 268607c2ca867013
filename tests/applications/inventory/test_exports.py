"""Sales with returns, and tables of stock, as a shop's systems export them."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest

from helpers import advise, shared
from risk_agents import Inventory, Panel, RiskAgentsWarning
from risk_agents.applications.inventory.settings import checked_days

pytestmark = pytest.mark.filterwarnings("error::risk_agents.RiskAgentsWarning")
DAYS = pd.date_range("2024-01-01", periods=70)
SALES = pd.DataFrame(
    {
        "date": DAYS.repeat(3),
        "item": [103, 101, 102] * 70,
        "sold": np.random.default_rng(0).poisson([40, 10, 4], (70, 3)).ravel(),
    }
)
PANEL = Panel.from_frame(SALES, "sold", by="item")
STOCK = pd.DataFrame({"item": [101, 102, 103], "stock": [3, 0, 70]})


def test_returns_cancel_their_sale_or_are_netted_or_left_out():
    more = [(DAYS[1], "a", 900), (DAYS[9], "a", -900), (DAYS[15], "a", -2), (DAYS[22], "a", -60), (DAYS[22], "b", -900)]
    lines = pd.DataFrame(
        [(day, item, 2.5) for day in DAYS[:28] for item in "ab" for _ in range(2)] + more, columns=SALES.columns
    )
    panel = Panel.from_frame(lines[::-1].sort_values("item"), "sold", by="item", every="week")
    assert (list(panel.series("a")), list(panel.series("b"))) == ([35, 35, 33, 35], [35] * 4)
    for count in ("same amount: 1", "within their week: 1", "returns left out: 2"):
        assert count in str(panel)
    with pytest.raises(ValueError, match="negative"):
        Panel.from_frame(SALES.assign(sold=-SALES.sold), "sold", by="item")


@pytest.mark.slow
def test_the_retail_file_keeps_every_item_and_loses_its_cancelled_orders():
    with warnings.catch_warnings(action="ignore"):
        panel = Panel.read(shared("retail/invoice-lines.parquet"), "Quantity", by="StockCode", every="week", fill=0)
        table = Inventory().choose(panel, risks=["mean"], weight=0).table
    assert len(panel.items) == 4070 and max(panel.series("23166")) < 2000
    assert table["mean"][0] < table["mean"][1]


@pytest.mark.parametrize(
    "stock",
    [
        STOCK.set_index("item").stock,
        STOCK.set_index("item"),
        pd.Series([3, 0, 70], range(101, 104)),
        pd.Series([3, 0, 70], ["101", "102", "103"]),
        STOCK,
        STOCK.rename(columns={"stock": "Qty On Hand"}).assign(description="some goods"),
        STOCK.rename(columns={"stock": "units"}),
        pl.DataFrame(STOCK.to_dict("list")),
    ],
)
def test_stock_goes_by_name_wherever_it_has_names(stock):
    plan = Inventory().plan(PANEL, "mean")
    assert plan.orders(PANEL, stock).tolist() == plan.orders(PANEL, [70, 3, 0]).tolist()


def test_negative_unused_and_repeated_stock():
    plan = Inventory().plan(PANEL, "mean")
    with pytest.warns(RiskAgentsWarning, match=r"item 101.*negative"):
        assert plan.orders(PANEL, [0, -2, 0]).tolist() == plan.orders(PANEL, 0).tolist()
    with pytest.warns(RiskAgentsWarning, match="'reserved'"):
        plan.orders(PANEL, STOCK.assign(reserved=2))
    with pytest.raises(ValueError, match=r"row.*item 101"):
        plan.orders(PANEL, pd.Series(1, [101, 102, 103, 101]))
    with pytest.raises(ValueError, match=r"twice.*arriving"):
        plan.orders(PANEL, STOCK.assign(on_order=2), arriving=[1, 1, 1])


@pytest.mark.parametrize("name", ["On Order", "open_orders", "in transit", "qty on order"])
def test_open_orders_without_a_date(name):
    for lead, stock, arriving in [(0, [76, 9, 6], 0), (1, [70, 3, 0], 6), (4, [70, 3, 0], [[2, 2, 2]] * 3)]:
        plan = Inventory(lead_time=lead).plan(PANEL, "mean")
        assert plan.orders(PANEL, STOCK.assign(**{name: 6})).tolist() == plan.orders(PANEL, stock, arriving).tolist()
    both = STOCK.assign(**{name: 6}, arriving_in_1=3)
    assert plan.orders(PANEL, both).tolist() == plan.orders(PANEL, [70, 3, 0], [[4, 1, 1]] * 3).tolist()


def test_a_total_beside_ages():
    plan = Inventory(shelf_life=3).plan(PANEL, "mean")
    with pytest.warns(RiskAgentsWarning, match=r"item 103.*fresh"):
        orders = plan.orders(PANEL, STOCK.assign(stock_1_left=[3, 0, 50]))
    assert orders.tolist() == plan.orders(PANEL, [[50, 0, 20], [3, 0, 0], [0, 0, 0]]).tolist()
    with pytest.raises(ValueError, match=r"Item 102.*total\.$"):
        plan.orders(PANEL, STOCK.assign(stock_1_left=1))


@pytest.mark.slow
def test_the_orders_file_and_the_report_say_what_a_planner_asks(tmp_path):
    sales = pd.concat([SALES, pd.DataFrame({"date": DAYS, "item": 104, "sold": 8})], ignore_index=True)
    sales.loc[90, "sold"], sales.loc[[206, 209], "sold"] = 5000, np.nan
    sales.to_csv(tmp_path / "sales.csv", index=False)
    (tmp_path / "stock.csv").write_text("item,on hand,on order\n101,-2,0\n102,0,0\n103,20,15\n104,0,0\n")
    (tmp_path / "items.csv").write_text(
        'item,order_days,supplier\n101,,Mill\n102,,Mill\n103,"Mon, Thu",Farm\n104,Fri,Farm\n'
    )
    files = [x for name in ("stock", "items") for x in (f"--{name}", tmp_path / f"{name}.csv")]
    files += ["--out", tmp_path / "out.csv", "--report", tmp_path / "report.html"]
    result = advise("inventory", tmp_path / "sales.csv", "--values", "sold", "--by", "item", "--risk", "mean", *files)
    written = pl.read_csv(tmp_path / "out.csv")
    assert written["note"].to_list() == ["unusual sale: 5,000 on 2024-01-31", "negative stock", "ended", "no order day"]
    assert (written["order"] > 0).to_list() == [True, True, False, False]
    assert written["forecast"][0] == pytest.approx(4 * 40, rel=0.1) and written["open_orders"][0] == 15
    assert "item 102 stop just before" in str(result["warnings"]) and "'supplier'" in result["read_items"]
    assert [row["item"] for row in result["fill_rates"]] == [103, 101, 102, 104] and "held-out weeks" in result[
        "summary"
    ]
    page = (tmp_path / "report.html").read_text()
    assert page.index("s orders") < page.index("held-out weeks") < page.index("Every item") and "35 days" in page


def test_one_item_needs_no_name_and_an_unknown_item_is_named():
    history = PANEL.series(103)
    plan = Inventory().plan(history, "mean")
    assert plan.orders(history, pd.DataFrame({"stock": [9], "on order": [20]})) == plan.orders(history, 9, 20)
    with pytest.warns(RiskAgentsWarning, match="item Total"):
        Inventory().plan(PANEL, "mean").orders(
            PANEL, pd.concat([STOCK, pd.DataFrame({"item": ["Total"], "stock": [73]})])
        )


def orders_with(**columns):
    return Inventory(items=STOCK[["item"]].assign(**columns)).plan(PANEL, "mean").orders(PANEL, 30).tolist()


def test_a_lead_time_with_its_unit():
    assert orders_with(lead_time_days=7) == orders_with(**{"Lead time (weeks)": 1}) == orders_with(lead_time=7)
    with pytest.raises(ValueError, match="lead_time_hours"):
        orders_with(lead_time_hours=30)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("Mon\u2013Fri", "mon-fri"),
        ("Mon to Fri", "mon-fri"),
        ("Weekdays", "mon-fri"),
        ("Mondays", "mon"),
        ("daily", "mon-sun"),
    ],
)
def test_order_days_as_people_type_them(typed, meant):
    assert checked_days(typed) == checked_days(meant)


def test_no_order_days_for_one_item():
    assert orders_with(order_days=["n/a", "-", "tue"]) == orders_with(order_days=["", "", "tue"])


def test_dates_of_delivery_are_refused():
    plan, stock = Inventory(lead_time=2).plan(PANEL, "mean"), STOCK.assign(on_order=500, expected_date="2024-05-01")
    with pytest.raises(ValueError, match=r"expected_date.*arriving_in_1"):
        plan.orders(PANEL, stock)
    assert plan.orders(PANEL, stock.assign(arriving_in_45=500)).any()
