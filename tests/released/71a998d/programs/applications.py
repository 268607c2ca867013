"""Histories, systems and a shop."""

import numpy as np
import pandas as pd

from risk_agents import Expectile, Grid, Inventory, Panel, Plan, Series, System


def step(storage, share, inflow, month):
    demand = 40 + 3 * month
    release = min(share * demand, storage + inflow)
    return min(storage + inflow - release, 200), (demand - release) ** 2


def restock(stock, order, demand):
    net = min(stock + order, 12) - demand
    return max(net, 0), 4 * (order > 0) + max(net, -6 * net)


def run(files):
    days = pd.bdate_range("2021-01-04", periods=100)
    frame = pd.DataFrame({"sold_on": days.repeat(2), "store": [3, 4] * 100, "sold": np.arange(200)})
    weekly = Series.from_frame(frame, "sold", where={"store": 3}, every="week", cycle="year")
    yield "weekly", [weekly.values, weekly.seasons, weekly.first_season]
    bread = Series.read(files / "shop.csv", "sold", where={"item": "bread"}, cycle="week")
    yield "bread", [len(bread), bread.seasons, bread[3:].first_season, bread[:7].values]

    inflow = Series((np.arange(480) * 37 % 101 + 40 * np.sin(np.arange(480) / 9) + 25).clip(0).round(), seasons=12)
    reservoir = System(step, actions=[1, 0.8, 0.6], start=100, grid=Grid(0, 200, 5))
    reservoir.plan(inflow[:360], Expectile(0.8), regimes=3).save("plan.zip")
    plan = Plan.load("plan.zip")
    test = reservoir.backtest(plan, inflow[360:])
    yield "plan", [plan.average_risk, [plan(storage, season=6, last=20.0) for storage in range(0, 201, 40)]]
    yield "backtest", [test.mean, test.tail(0.2), test.worst, test.totals]
    plan.write("rule.csv")
    yield "written rule", len(pd.read_csv("rule.csv"))

    store = System(restock, actions=range(13), start=0)
    yield "noise as a dict", store.plan({1: 0.25, 3: 0.5, 6: 0.25}, "expectile:0.7").average_risk
    rivals = {"up to": [lambda stock, level=level: max(level - stock, 0) for level in (4, 6, 8)]}
    choice = store.choose(Series(np.arange(280) ** 2 % 7), period=7, risks=["mean", "expectile:0.8"], rivals=rivals)
    choice.write_report("report.html", title="Store")
    yield "choice", [choice.best_rival, 0 <= choice.confidence <= 1, len(choice.gain_interval)]
    yield "choice's scores", sorted(choice.table["score"]), 0.02

    sales = Panel.read(files / "shop.csv", "sold", by="item", cycle="week", in_stock="in_stock")
    yield "panel", [sales.items, sales.seasons, len(sales[:120]), sales.series("milk").values.sum()]
    shop = Inventory(holding_cost=0.1, shortage_cost=2, waste_cost=1, items=files / "items.csv")
    orders = shop.plan(sales[:120], "mean")
    replayed = shop.backtest(orders, sales, since=120)
    yield "shop", [replayed.mean, replayed.mean_stock, orders.orders(sales, stock=0).sum()], 0.25
    yield "fill rate", replayed.fill_rate, 0.03
    fixed = shop.backtest(lambda history, stock, arriving: np.full(6, 12), sales, since=120)
    yield "own rule", [fixed.mean, fixed.fill_rate, fixed.waste, fixed.lost_sales]
