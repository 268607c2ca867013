"""Episodes, CVaR from single samples, comparisons, suppliers' terms and maintenance."""

import json
import shlex
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np

import risk_agents as ra


def command(line):
    ran = subprocess.run([sys.executable, "-m", "risk_agents", *shlex.split(line), "--json"], capture_output=True)
    assert ran.returncode == 0, ran.stderr
    return json.loads(ran.stdout)


def run(files):
    cliff, risk = gym.make("CliffWalkingSlippery-v1"), ra.Expectile(0.6)
    yield "episodes", ra.RVIPlanner(risk, gamma=0.99).learn(cliff).episode_risk
    yield "episodic model", ra.solve(ra.MDP.from_env(cliff, episodic=True), risk, discount=0.99).values
    yield "--gamma", command("solve FrozenLake-v1 --risk mean --gamma 0.99")["episode_risk"]

    env = gym.make("risk_envs:risk/Inventory-v0")
    yield "async-oce", ra.AsyncOCEQLearning(ra.CVaR(0.5), seed=0).learn(env, 500_000).average_risk, 0.05
    policies = {"neutral": ra.RVIPlanner(ra.Mean()).learn(env), "rule": lambda stock: max(5 - stock, 0)}
    result = ra.compare_policies(env, policies, n=500, period=7, seed=0)
    yield "comparison", [[row["policy"], row["mean"], row["tail"]] for row in result.table], 0.05

    sales = ra.Panel.read(files / "shop.csv", "sold", by="item", in_stock="in_stock")
    shop = ra.Inventory(lead_time=2, order_days=["mon", "thu"], min_order=12, fill_rate=0.95)
    plan = shop.plan(sales[:120], "mean")
    yield "terms", float(plan.orders(sales, stock=5).sum()), 0.2
    yield "fill rate", shop.backtest(plan, sales, since=120).fill_rate, 0.05

    columns = {"by": "unit", "age": "days", "failed": "failed"}
    fleet = ra.Fleet.read(files / "fleet.csv", readings=["vibration", "temperature"], **columns)
    upkeep = ra.Maintenance(planned_cost=4000, failure_cost=30000)
    choice, yearly = upkeep.choose(fleet, risks=["mean"]), upkeep.backtest(365, fleet)
    yield "fleet", [fleet.units[:3], fleet.ages.sum(), fleet.failed.sum()]
    yield "fleet's choice", [choice.table["mean"][0], choice.plan.replacement_age], 0.2
    yield "fleet's table", [choice.table.columns[:11], choice.table["risk"].to_list()[:4]]
    yield "a yearly rule", [yearly.mean, yearly.failures, yearly.life]
    yield "flags", [len(flags) for flags in choice.plan.due(fleet, every_row=True)]
    lifetimes = ra.Fleet.from_frame({"age": 100 * np.random.default_rng(0).weibull(3, 300)}, age="age", failed=True)
    yield "age", [upkeep.plan(lifetimes, risk).replacement_age for risk in ("mean", "expectile:0.8")], 0.02

    advice = command(
        f"advise maintenance {shlex.quote(str(files / 'fleet.csv'))} --by unit --age days --failed failed --risk mean "
        "--readings vibration,temperature -k planned_cost=4000 -k failure_cost=30000 --out units.csv --save plan.zip"
    )
    yield "units file", Path("units.csv").read_text().splitlines()[0].split(",")[:5]
    yield "keys", dict.fromkeys(advice, True)
