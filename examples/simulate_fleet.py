"""Write simulated_fleet.csv: made-up inspections of 60 compressors, about monthly, with some readings missing."""

import csv
from pathlib import Path

import numpy as np

rng = np.random.default_rng(0)
with Path(__file__).with_name("simulated_fleet.csv").open("w", newline="") as file:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(["unit", "days", "vibration", "temperature", "failed"])
    for number in range(1, 61):
        name, today, pace = f"C-{number:02}", rng.uniform(60, 1800), rng.lognormal(0, 0.3) / 800
        days, wear = 0, 0.0
        while days + (gap := rng.integers(20, 41)) < today:
            added = rng.gamma(gap / 20, 20 * pace)
            if wear + added >= 1:
                writer.writerow([name, days + int(np.ceil(gap * (1 - wear) / added)), "", "", 1])
                break
            days, wear = days + gap, wear + added
            readings = rng.normal([2 + 5 * wear**2, 60 + 12 * wear], [0.4, 2])
            writer.writerow([name, days, *("" if rng.random() < 0.03 else f"{x:.1f}" for x in readings), 0])
