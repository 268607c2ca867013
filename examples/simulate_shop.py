"""Write a small simulated grocery: simulated_shop.csv, simulated_shop_items.csv and simulated_shop_stock.csv.

None of it is real. Sales follow the weekday; oat milk is new, the calendar ends early, and shelves are sometimes empty.
"""

from pathlib import Path

import numpy as np
import polars as pl

DAYS, WEEK = 182, np.array([0.8, 0.8, 0.9, 1, 1.3, 1.6, 0.6])
ITEMS = {  # mean sales at the start and at the end, first and last day, lead time, shelf life, pack
    "bread": (30, 30, 0, DAYS, 1, 2, 1),
    "milk": (20, 16, 0, DAYS, 2, 6, 6),
    "oat milk": (2, 9, 70, DAYS, 3, None, 6),
    "coffee": (4, 4, 0, DAYS, 7, None, 4),
    "saffron": (0.2, 0.2, 0, DAYS, 14, None, 1),
    "calendar": (3, 0.5, 0, 60, 7, None, 1),
}


def main() -> None:
    rng, folder, sales = np.random.default_rng(0), Path(__file__).parent, []
    for item, (first, last, start, stop, *_) in ITEMS.items():
        days = np.arange(start, stop)
        demand = rng.poisson(np.linspace(first, last, len(days)) * WEEK[days % 7] * rng.gamma(20, 0.05, len(days)))
        in_stock = rng.random(len(days)) > 0.03
        sold = np.where(in_stock, demand, rng.binomial(demand, 0.5))
        dates = np.datetime64("2024-01-01") + days
        sales.append(pl.DataFrame({"date": dates, "item": item, "sold": sold, "in_stock": in_stock.astype(int)}))
    pl.concat(sales).write_csv(folder / "simulated_shop.csv")
    settings = [(item, *each[4:]) for item, each in ITEMS.items()]
    items = pl.DataFrame(settings, ["item", "lead_time", "shelf_life", "pack"], orient="row")
    items.write_csv(folder / "simulated_shop_items.csv")
    stock = {"item": list(ITEMS)[:5], "stock": [34, 25, 14, 21, 2], "arriving_in_1": [0, 12, 6, 0, 0]}
    pl.DataFrame(stock | {"arriving_in_2": [0, 0, 6, 12, 0]}).write_csv(folder / "simulated_shop_stock.csv")


if __name__ == "__main__":
    main()
