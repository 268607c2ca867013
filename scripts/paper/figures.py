"""Figures 1 to 7. A band runs from the 5th to the 95th percentile over seeds."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np
import polars as pl
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from paper.study import APPLICATIONS, EXPECTILE, Study, model_of, random_env
from risk_agents import MDP, Expectile, Mean, compare, parse_risk, simulate, solve

BLUE, ORANGE, GREEN = "#0072B2", "#D55E00", "#009E73"
LOSSES = {"polynomial:0.3,0.7,0.5,0.5": "polynomial mixed utility", "soft-quantile:0.2,2": "soft quantile"}


@contextmanager
def drawing(study: Study, name: str, columns: int, title: str, **layout: Any) -> Iterator[Any]:
    figure = Figure(figsize=(max(4.4 * columns, 6.5), 3.6), layout="constrained")
    panels = figure.subplots(1, columns, squeeze=False, **layout)[0]
    yield panels
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
    figure.suptitle(title)
    figure.savefig(study.out / f"{name}.png", dpi=110)


def curves(runs: pl.DataFrame, unit: str) -> tuple[Any, Any]:
    """All seeds on one grid: MLMC's sweeps end at different numbers of samples."""
    xs, ys = runs[f"curve_{unit}"].to_list(), runs["curve_average_risk"].to_list()
    grid = np.linspace(0, max(x[-1] for x in xs), 101)[1:]
    return grid, np.array([np.interp(grid, x, y) for x, y in zip(xs, ys, strict=True)])


def band(panel: Any, runs: pl.DataFrame, unit: str, title: str, reach: float) -> None:
    grid, estimates = curves(runs, unit)
    optimum = runs["optimal_risk"][0]
    panel.fill_between(grid, *np.percentile(estimates, [5, 95], axis=0), color=BLUE, alpha=0.25, linewidth=0)
    panel.plot(grid, estimates.mean(axis=0), color=BLUE, label="Q-learning")
    panel.axhline(optimum, color="black", linestyle=":", label="optimum", zorder=5)
    panel.set(
        title=title, xlabel=unit.replace("timesteps", "samples"), ylabel="f(Q)", ylim=(optimum - reach, optimum + reach)
    )
    panel.xaxis.set_major_formatter(EngFormatter(sep=""))


def planners(panel: Any, spec: str, iterations: int) -> None:
    """Once an iteration has converged, each further step adds exactly g."""
    mdp, n = MDP.from_env(random_env()), np.arange(1, iterations + 1)
    relative, plain = (solve(mdp, parse_risk(spec), method=method) for method in ("rvi", "value_iteration"))
    done, g = plain.iterations, plain.average_risk
    later = g + (plain.history[-1] - g) * done / n[done:]
    panel.plot(n, np.concatenate([plain.history, later])[:iterations], color=GREEN, label="value iteration")
    panel.plot(n, np.interp(n, np.arange(1, relative.iterations + 1), relative.history), color=ORANGE, label="RVI")


def mlmc_convergence(study: Study) -> None:
    with drawing(study, "figure1", 2, "MLMC Q-learning with r = 0.49") as panels:
        for panel, spec in zip(panels, (EXPECTILE, "oce:2,0.5"), strict=True):
            runs = study.runs(random_env(), "mlmc", risk=spec, preset="paper", r=0.49, n_iterations=study.iterations)
            band(panel, runs, "iterations", spec, 0.12)
            planners(panel, spec, study.iterations)
        panels[0].legend(frameon=False, ncols=2)


def three_learners(study: Study) -> None:
    titles = {"mlmc": "MLMC, r = 0.6", "sync-ubsr": "synchronous UBSR", "async-ubsr": "asynchronous UBSR"}
    with drawing(study, "figure2", 3, f"Equal numbers of samples, {EXPECTILE}") as panels:
        for panel, (agent, title) in zip(panels, titles.items(), strict=True):
            band(
                panel,
                study.runs(random_env(), agent, preset="paper", total_timesteps=study.samples),
                "timesteps",
                title,
                0.08,
            )
        panels[0].legend(frameon=False)


def other_losses(study: Study) -> None:
    rows = []
    for name, agent, title in (("figure3", "sync-ubsr", "Synchronous"), ("figure4", "async-ubsr", "Asynchronous")):
        with drawing(study, name, 2, f"{title} UBSR Q-learning") as panels:
            for panel, (spec, loss) in zip(panels, LOSSES.items(), strict=True):
                runs = study.runs(random_env(), agent, risk=spec, preset="paper", total_timesteps=study.samples)
                band(panel, runs, "iterations", loss, 0.08)
                if agent == "sync-ubsr":
                    planners(panel, spec, runs["iterations"][0])
                rows.append(
                    (agent, loss, runs["optimal_risk"][0], runs["average_risk"].mean(), runs["average_risk"].std())
                )
            panels[0].legend(frameon=False, ncols=2)
    columns = ["agent", "loss", "optimum", "estimate", "standard deviation"]
    study.table("figures3and4", "Figures 3 and 4: final estimates", pl.DataFrame(rows, columns, orient="row"))


def error_against_tau(study: Study) -> None:
    rows = []
    with drawing(study, "figure5", 1, "Synchronous UBSR Q-learning under expectiles") as (panel,):
        for tau in (0.1, 0.3, 0.5, 0.7, 0.9):
            runs = study.runs(
                random_env(), "sync-ubsr", risk=Expectile(tau), preset="paper", total_timesteps=study.samples
            )
            grid, estimates = curves(runs, "iterations")
            error = np.abs(estimates - runs["optimal_risk"][0]).mean(axis=0)
            panel.semilogy(grid, error, label=f"tau = {tau}")
            rows.append((tau, error[9], error[-1]))
        panel.set(xlabel="iterations", ylabel="mean absolute error of f(Q)")
        panel.legend(frameon=False)
    columns = ["tau", "after a tenth", "at the end"]
    study.table("figure5", "Figure 5: mean absolute error", pl.DataFrame(rows, columns, orient="row"))


def risk_difference(study: Study) -> None:
    rows = []
    with drawing(study, "figure6", 2, "Risk of the tau-optimal policy, less that of the risk-neutral one") as panels:
        for panel, (name, title) in zip(
            panels, (("MR", "machine replacement"), ("WR", "water reservoir")), strict=True
        ):
            points = compare(model_of(name), [Mean()], taus=np.arange(1, 20) / 20).frontier
            difference = {point.tau: point.average_risk - point.neutral_risk for point in points}
            panel.plot(difference.keys(), difference.values(), color=BLUE)
            panel.axhline(0, color="black", linestyle=":")
            panel.set(title=title, xlabel="tau", ylabel="difference in average risk")
            rows.append((name, *(round(difference[tau], 7) + 0.0 for tau in (0.1, 0.5, 0.9))))
    columns = ["application", "tau 0.1", "tau 0.5", "tau 0.9"]
    study.table("figure6", "Figure 6: risk difference", pl.DataFrame(rows, columns, orient="row"))


def inventory_trajectories(study: Study) -> None:
    rows, steps = [], np.arange(1, 1001)
    with drawing(study, "figure7", 2, "Inventory: 30 trajectories of each policy", sharey=True) as panels:
        for panel, title, risk in zip(panels, ("risk-neutral", "expectile:0.9"), (Mean(), Expectile(0.9)), strict=True):
            policy = solve(model_of("IM"), risk, method="rvi").policy
            costs = np.array(
                [simulate(gym.make(APPLICATIONS["IM"]), policy, len(steps), seed=seed).costs for seed in range(30)]
            )
            averages = costs.cumsum(axis=1) / steps
            panel.plot(steps, averages.T, color=BLUE, alpha=0.35, linewidth=0.8)
            orders = " ".join(map(str, policy))
            panel.set(title=f"{title}: orders {orders}", xlabel="steps", ylabel="average cost so far", ylim=(13, 27))
            rows.append((title, orders, costs.mean(), costs.std(), averages[:, -1].std(ddof=1)))
    columns = ["policy", "orders", "mean cost", "deviation of a step", "deviation of the average"]
    study.table("figure7", "Figure 7: inventory policies", pl.DataFrame(rows, columns, orient="row"))


ALL = (mlmc_convergence, three_learners, other_losses, error_against_tau, risk_difference, inventory_trajectories)
