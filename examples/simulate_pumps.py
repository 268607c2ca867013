"""Write simulated_pumps.csv: an invented maintenance log of 30 pumps over five years. No real data is in it."""

import csv
from pathlib import Path

import numpy as np

CONDITIONS = ["good", "worn", "poor", "failed"]
# What a month of running leads to, and what it costs.
WEAR = {"good": [0.85, 0.12, 0.03, 0.0], "worn": [0.0, 0.8, 0.15, 0.05], "poor": [0.0, 0.0, 0.7, 0.3]}
RUNNING = {"good": 10, "worn": 14, "poor": 25}
OVERHAUL, REBUILD = 150, 500
# The crew's habit: the chance of an overhaul.
HABIT = {"good": 0.02, "worn": 0.15, "poor": 0.4, "failed": 1.0}

rng = np.random.default_rng(0)
with Path(__file__).with_name("simulated_pumps.csv").open("w", newline="") as file:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(["pump", "month", "condition", "action", "cost", "next_condition"])
    for pump in range(1, 31):
        condition = "good"
        for month in range(1, 61):
            if rng.random() < HABIT[condition]:
                action, cost, following = "overhaul", REBUILD if condition == "failed" else OVERHAUL, "good"
            else:
                action, cost, following = "run", RUNNING[condition], str(rng.choice(CONDITIONS, p=WEAR[condition]))
            writer.writerow([pump, month, condition, action, cost, following])
            condition = following
