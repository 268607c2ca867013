"""Inventory plans against exact optima and tuned base-stock baselines. The tables are in the manual."""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np
from joblib import Parallel, delayed
from numpy.typing import NDArray
from scipy import stats

from benchmarks import textbook
from benchmarks.timing import header, print_row
from risk_agents import Inventory, Panel, Series, System

DATA = Path(os.environ.get("SHOP_DATA", Path(__file__).parents[3] / "shared" / "data"))
LEARNED_ON, TESTED_ON = 1000, 100_000  # steps of Poisson demand


def as_panel(sales: NDArray, **options: Any) -> Panel:
    """From an array by step and item, of days from a Monday on."""
    days = np.datetime64("2024-01-01") + np.arange(len(sales))
    frame = {"day": days.repeat(sales.shape[1]), "item": np.tile(np.arange(sales.shape[1]), len(sales))}
    return Panel.from_frame(frame | {"sold": sales.ravel()}, "sold", by="item", cycle="week", **options)


def simulated_shop(kind: str, seed: int, n_items: int = 60, n_days: int = 500) -> Panel:
    rng, days = np.random.default_rng(seed), np.arange(n_days)[:, None]
    rates = rng.lognormal(1.5, 1, n_items) * np.ones((n_days, 1))
    if kind == "trend":
        rates *= np.exp(rng.normal(0.5, 0.8, n_items) * days / n_days)
    if kind == "weekdays":
        rates *= (np.array([0.6, 0.7, 0.8, 1, 1.6, 2.3, 0])[:, None] * rng.lognormal(0, 0.2, (7, n_items)))[
            days[:, 0] % 7
        ]
    if kind == "intermittent":
        return as_panel((rng.random(rates.shape) < rng.uniform(0.02, 0.3, n_items)) * (1 + rng.poisson(rates / 3)))
    return as_panel(rng.poisson(rates * rng.gamma(10, 0.1, rates.shape)))


def against_the_baseline(history: Panel | Series, **settings: Any) -> float:
    """The plan's held-out mean cost, as a share of that of the base-stock baseline tuned for the mean."""
    with warnings.catch_warnings(action="ignore"):
        plan, baseline = Inventory(**settings).choose(history, risks=["mean"], weight=0).table["mean"]
    return plan / baseline


def span(ratios: list[float]) -> str:
    changes = sorted({f"{x - 1:+.1%}" for x in (min(ratios), max(ratios))}, key=lambda text: float(text[:-1]))
    return " to ".join(changes)


VARIANTS = {
    "Lead time 1": {},
    "Lead time 0": {"lead_time": 0},
    "Lead time 7": {"lead_time": 7},
    "Shelf life 2": {"shelf_life": 2},
    "Shelf life 5, lead time 3": {"shelf_life": 5, "lead_time": 3},
    "Fixed cost 50, packs of 6": {"fixed_cost": 50, "pack": 6},
}


def histories(seeds: int) -> Iterator[tuple[str, dict[str, Any]]]:
    for kind in ("trend", "weekdays", "intermittent"):
        yield (
            f"Simulated: {kind}",
            {f"{kind} {seed}": simulated_shop(kind, seed) for seed in range(max(seeds // 20, 1))},
        )
    if (path := DATA / "history" / "restaurant-demand.csv").exists():
        columns = ["calamari", "fish", "shrimp", "chicken", "koefte", "lamb", "steak"]
        yield "Restaurant, each column alone", {column: Series.read(path, column, cycle="week") for column in columns}
        yield "Restaurant, as one shop", {"restaurant": Panel.read(path, columns, cycle="week")}
    if retail := retail_weeks():
        yield "Online shop, by week", {"online shop": retail}


def retail_weeks() -> Panel | None:
    path = DATA / "retail" / "invoice-lines.parquet"
    with warnings.catch_warnings(action="ignore"):
        return Panel.read(path, "Quantity", by="StockCode", every="week", fill=0) if path.exists() else None


def shops(seeds: int) -> None:
    header("Sales", *VARIANTS)
    losses = []
    for name, sales in histories(seeds):
        cells = []
        for variant, settings in VARIANTS.items():
            ratios = Parallel(-1)(delayed(against_the_baseline)(each, **settings) for each in sales.values())
            losses += [f"{case}, {variant}: {x - 1:+.1%}" for case, x in zip(sales, ratios, strict=True) if x > 1]
            cells.append(span(ratios))
        print_row(name, *cells)
    print("\nThe plan loses in:", *losses, sep="\n")


@numba.njit
def base_stock_cost(level: int, demand: NDArray, lead_time: int) -> float:
    stock, coming, total = 0, np.zeros(lead_time, np.int64), 0.0
    for step, wanted in enumerate(demand):
        coming[step % lead_time] = max(level - stock - coming.sum(), 0)
        total += max(stock - wanted, 9 * (wanted - stock))
        stock, coming[(step + 1) % lead_time] = max(stock - wanted, 0) + coming[(step + 1) % lead_time], 0
    return total / len(demand)


def optimal_policy(lead_time: int) -> Any:
    """Of the exact model, whose state has the stock and each open order."""

    def step(state: tuple[int, ...], order: int, demand: int) -> tuple[tuple[int, ...], int]:
        first, *later = (*state[1:], order)
        return (min(max(state[0] - demand, 0) + first, 36), *later), max(state[0] - demand, 9 * (demand - state[0]))

    return System(step, actions=range(16 - 2 * lead_time), start=(0,) * lead_time).plan(stats.poisson(5), "mean")


def poisson_ratio(lead_time: int, seed: int, optimum: float | None) -> float:
    """On fresh demand. Long histories would make the forecast exact, so the plan meets it in stretches like its own."""
    rng, shop = np.random.default_rng(seed), Inventory(lead_time=lead_time)
    plan = shop.plan(Series(rng.poisson(5, LEARNED_ON)), "mean")
    future = rng.poisson(5, (2 * LEARNED_ON, 4 * TESTED_ON // LEARNED_ON))
    panel = Panel.from_frame(
        {str(i): column for i, column in enumerate(future.T)}, list(map(str, range(future.shape[1])))
    )
    ours = shop.backtest(plan, panel, since=LEARNED_ON - 100).costs[100:].mean() / future.shape[1]
    demand = future[LEARNED_ON:].T.ravel()
    return ours / (optimum or min(base_stock_cost(level, demand, lead_time) for level in range(6 * lead_time + 20)))


def poisson(seeds: int) -> None:
    header("Lead time", "Against", "Cost")
    for lead_time in (1, 2, 3, 5, 7, 14, 60):
        optimum = optimal_policy(lead_time).average_risk if lead_time <= 3 else None
        ratios = Parallel(-1)(delayed(poisson_ratio)(lead_time, seed, optimum) for seed in range(max(seeds // 20, 1)))
        print_row(
            str(lead_time), f"the optimum, {optimum:.3f}" if optimum else "the best base-stock policy", span(ratios)
        )


def undeclared(sales: NDArray) -> Panel:
    """With dates, and no cycle."""
    columns = {f"item{i}": column for i, column in enumerate(sales.T)}
    return Panel.from_frame(columns | {"date": textbook.FIRST_DAY + np.arange(len(sales))}, list(columns))


def told_ratio(seed: int, n_items: int, known: int, year: str, drift: float, lead_time: int) -> float:
    sales, shop = textbook.daily_sales(seed, n_items, known + 365, year, drift), Inventory(lead_time=lead_time)
    told, panel = (
        textbook.textbook_costs(sales, textbook.told_indices(sales, known, year), known, lead_time),
        undeclared(sales),
    )
    with warnings.catch_warnings(action="ignore"):
        return shop.backtest(shop.plan(panel[:known], "mean"), panel, since=known - 35).costs[35:].mean() / told.mean()


def patterns(seeds: int) -> None:
    header("Yearly pattern", "Items", "Known days", "Drift a day", "Lead time 1", "Lead time 7")
    for year in ("shared", "monthly", "own"):
        for n_items, known, drift in ((30, 730, 0.01), (30, 500, 0.02), (5, 1095, 0.003)):
            runs = (
                Parallel(-1)(
                    delayed(told_ratio)(10 + seed, n_items, known, year, drift, lead)
                    for seed in range(max(seeds // 20, 1))
                )
                for lead in (1, 7)
            )
            print_row(year, str(n_items), f"{known:,}", f"{drift:.1%}", *map(span, runs))


TERMS = {
    "Lead time 1": {},
    "Lead time 7": {"lead_time": 7},
    "Lead time 2, Mon and Thu": {"lead_time": 2, "order_days": "mon thu"},
}


def held_out_fill_rates(history: Panel, terms: dict[str, Any]) -> NDArray:
    with warnings.catch_warnings(action="ignore"):
        held_out = Inventory(fill_rate=0.95, **terms).choose(history, risks=["mean"])._results.chosen.held_out
    return held_out.fill_rates[held_out._by_item.demand > 0]


def service(seeds: int) -> None:
    header("Median and least fill rate", *TERMS)
    rng, n = np.random.default_rng(1), max(seeds // 20, 1)
    rates = np.geomspace(1, 200, 30) * np.resize([0.7, 0.8, 0.8, 0.9, 1.1, 1.5, 1.2], 730)[:, None]
    sales = {
        "Simulated: steady": [undeclared(rng.poisson(rates * rng.gamma(10, 0.1, rates.shape))) for _ in range(n)],
        "Simulated: yearly pattern and drift": [
            undeclared(textbook.daily_sales(seed, 30, 1460, "own", 0.01)) for seed in range(n)
        ],
    } | {name: list(each.values()) for name, each in histories(seeds) if "intermittent" in name or "shop" in name}
    for name, panels in sales.items():
        cells = []
        for terms in list(TERMS.values())[: 2 if "by week" in name else 3]:
            found = np.concatenate(Parallel(-1)(delayed(held_out_fill_rates)(each, terms) for each in panels))
            cells.append(f"{np.median(found):.1%}, {found.min():.1%}")
        print_row(name, *cells, *[""] * (3 - len(cells)))


PARTS = (shops, poisson, patterns, service)
