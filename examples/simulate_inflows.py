"""Writes simulated_inflows.csv: forty SIMULATED years of the monthly inflows that the demo uses."""

from pathlib import Path

from drought_demo import simulated_inflows

if __name__ == "__main__":
    inflows = simulated_inflows(40, seed=1).values
    rows = [f"{1980 + n // 12}-{n % 12 + 1:02},{inflow:.0f}\n" for n, inflow in enumerate(inflows)]
    Path(__file__).with_name("simulated_inflows.csv").write_text("month,inflow\n" + "".join(rows))
