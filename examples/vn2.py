"""Play the VN2 inventory competition again: 599 items, with real weekly sales.

    python examples/vn2.py SALES IN_STOCK INITIAL_STATE [SALES_WITH_SCORED_WEEKS]

The files are "Week 0 - 2024-04-08 - Sales.csv", "Week 0 - In Stock.csv", "Week 0 - 2024-04-08 - Initial State.csv" and
"Week 8 - 2024-06-03 - Sales.csv", in the GitHub repository SupChains/VN2 (CC-BY 4.0; organised by Nicolas Vandeput).
Without the last, only the known weeks are replayed.
"""

import sys

import polars as pl

from risk_agents import Inventory, Panel

ITEM, WINNER, BENCHMARK = ["Store", "Product"], 3763.2, 4334.0
shop = Inventory(lead_time=2, holding_cost=0.2, shortage_cost=1)


def main(sales: str, in_stock: str, initial_state: str, scored: str | None = None) -> None:
    known = Panel.read(sales, by=ITEM, cycle="year", in_stock=in_stock)
    choice = shop.choose(known, period=4)
    print(choice, choice.table.select("risk", "mean", "tail", "fill_rate", "mean_stock"), sep="\n")
    if scored is None:
        return
    whole = Panel.read(scored, by=ITEM, cycle="year", in_stock=in_stock)
    state = {(row["Store"], row["Product"]): row for row in pl.read_csv(initial_state).iter_rows(named=True)}
    stock = {item: row["End Inventory"] + row["In Transit W+1"] for item, row in state.items()}
    arriving = {item: row["In Transit W+2"] for item, row in state.items()}
    print(f"The cost of weeks 3 to 8. The winner had {WINNER:,}, and the organiser's benchmark {BENCHMARK:,}.")
    for plan in (shop.plan(known, "mean"), choice.plan):
        costs = shop.backtest(plan, whole, since=len(known), stock=stock, arriving=arriving).costs
        print(f"  {plan.risk}: {costs[2:].sum():,.1f}, after {costs[:2].sum():,.1f} in weeks 1 and 2")


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) in (4, 5) else sys.exit(__doc__)
