"""The settings that the paper's experiments share, and where their results go."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import gymnasium as gym
import polars as pl

import risk_envs  # noqa: F401
from risk_agents import MDP, sweep

APPLICATIONS = {"MR": "risk/MachineReplacement-v0", "WR": "risk/WaterReservoir-v0", "IM": "risk/Inventory-v0"}
EXPECTILE = "expectile:0.75"


def random_env(n_states: int = 10, n_actions: int = 5) -> Any:
    return gym.make("risk/RandomMDP-v0", n_states=n_states, n_actions=n_actions, max_episode_steps=-1)


def model_of(name: str) -> MDP:
    return MDP.from_env(gym.make(APPLICATIONS[name]))


@dataclass
class Study:
    out: Path
    seeds: int = 100
    share: float = 1.0
    n_jobs: int = -1
    report: list[str] = field(default_factory=list)

    @property
    def samples(self) -> int:
        return int(300_000 * self.share)

    @property
    def iterations(self) -> int:
        return int(1000 * self.share)

    def runs(self, env: Any, agents: Any, **settings: Any) -> pl.DataFrame:
        table = sweep(env, agents, {"risk": EXPECTILE} | settings, self.seeds, n_jobs=self.n_jobs)
        if (errors := table["error"].drop_nulls()).len():
            raise SystemExit(f"A run failed: {errors[0]}")
        return table

    def table(self, name: str, title: str, table: pl.DataFrame) -> None:
        table.write_csv(self.out / f"{name}.csv")
        rows = [
            [f"{x:.4f}" if isinstance(x, float) else "" if x is None else str(x) for x in row] for row in table.rows()
        ]
        lines = [f"| {' | '.join(row)} |" for row in (table.columns, ["---"] * table.width, *rows)]
        self.report += [text := "\n".join([f"## {title}", "", *lines, ""])]
        print(text, flush=True)
