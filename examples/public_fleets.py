"""Replacement rules for two public fleets, at costs of 100 and 1,000.

    python examples/public_fleets.py train_FD001.txt circuit_breaker.csv

The first file has 100 simulated turbofan engines of NASA's C-MAPSS data (Saxena, Goebel, Simon and Eklund, 2008). The
second has the example lifetimes of 4,204 circuit breakers in the GitHub repository rte-france/relife (Apache-2.0).
"""

import sys

import polars as pl

from risk_agents import Fleet, Maintenance

upkeep = Maintenance(planned_cost=100, failure_cost=1000)


def main(engines: str, breakers: str) -> None:
    fleets = [
        Fleet.read(engines, by=1, age=2, readings=range(3, 27), failed=True),
        Fleet.read(breakers, age="time", failed="event", entry="entry"),
    ]
    for fleet in fleets:
        choice = upkeep.choose(fleet)
        with pl.Config(tbl_cols=-1, float_precision=3):
            print(fleet, choice, choice.table.select("risk", "mean", "mean_low", "mean_high", "failures"), sep="\n")
    print(f"With perfect foresight, an engine's cycle would cost {100 / (fleets[0].ages.mean() - 1):.3f}.")


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 3 else sys.exit(__doc__)
