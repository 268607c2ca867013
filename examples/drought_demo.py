"""Two agents learn to run a SIMULATED reservoir with droughts, one cautious and one not. Both then face fresh years."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from risk_agents import Expectile, Grid, Mean, Series, SyncUBSRQLearning, System

DEMAND = (70, 65, 75, 90, 130, 175, 205, 185, 140, 105, 75, 70)
WET_YEAR = (330, 370, 400, 380, 360, 200, 90, 55, 50, 55, 100, 220)
CAPACITY, YEARS = 1000, 500


def step(storage: float, share: float, inflow: float, month: int) -> tuple[float, float]:
    """Release a share of the month's demand. One deep shortfall hurts more than several shallow ones."""
    release = min(share * DEMAND[month], storage + inflow)
    return min(storage + inflow - release, CAPACITY), (DEMAND[month] - release) ** 2 / 100


def simulated_inflows(years: int, seed: int) -> Series:
    """One year in eight starts a drought, which then goes on for another year half of the time."""
    rng, is_dry, inflows = np.random.default_rng(seed), False, []
    for _ in range(years):
        is_dry = rng.random() < (0.5 if is_dry else 0.125)
        inflows += np.round(np.multiply(WET_YEAR, 0.35 if is_dry else 1.1) * rng.lognormal(0, 0.4, 12)).tolist()
    return Series(inflows, seasons=12)


def main(picture: Path) -> None:
    reservoir = System(step, actions=[1, 0.9, 0.8, 0.7, 0.6, 0.5], start=600, grid=Grid(0, CAPACITY, 25))
    env, future = reservoir.env(simulated_inflows(100, seed=1), regimes=3), simulated_inflows(YEARS, seed=2)
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    ranked, drought = figure.subplots(1, 2)
    worst_year = None
    print(f"Yearly cost in {YEARS} fresh simulated years\n{'':24}{'mean':>8}{'worst tenth':>13}{'worst':>8}")
    for name, risk, colour in (
        ("risk-neutral", Mean(), "#D55E00"),
        ("cautious: expectile 0.8", Expectile(0.8), "#0072B2"),
    ):
        agent = SyncUBSRQLearning(risk, seed=0).learn(env, 100_000_000, progress_bar=sys.stderr.isatty())
        result = reservoir.backtest(agent, future)
        print(f"{name:24}{result.mean:8.1f}{result.tail():13.1f}{result.worst:8.0f}")
        ranked.plot(np.arange(1, 51), np.sort(result.totals)[::-1][:50], ".-", color=colour, label=name)
        worst_year = int(result.totals.argmax()) if worst_year is None else worst_year
        months = np.arange(12 * max(worst_year - 1, 0), min(12 * (worst_year + 2), len(future)))
        supplied = 1 - np.sqrt(100 * result.costs[months]) / np.array(DEMAND)[months % 12]
        drought.step(months - months[0], 100 * supplied, where="mid", color=colour)
    ranked.set(title=f"The worst 50 of {YEARS} simulated years", xlabel="rank", ylabel="cost of the year", ylim=0)
    drought.set(title="The worst drought", xlabel="month", ylabel="demand supplied, %", ylim=(0, 105))
    ranked.legend(frameon=False)
    for panel in (ranked, drought):
        panel.spines[["top", "right"]].set_visible(False)
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=130)
    print(f"Picture: {picture}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results/demo.png"))
