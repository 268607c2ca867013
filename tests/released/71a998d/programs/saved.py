"""Opens what this release saved. `python saved.py FILES` wrote it, and must never run on those files again."""

import pickle
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np

import risk_agents as ra
from helpers import pond_releases, pond_step
from risk_agents.neural import RiskDQN, RiskPPO


def save(files):
    RiskPPO("MlpPolicy", "Pendulum-v1", risk="expectile:0.8", seed=0).learn(5000).save(files / "RiskPPO.zip")
    log = ra.TransitionLog.read(files / "pumps.csv", columns={"state": "condition", "next_state": "next_condition"})
    advisor = RiskDQN("MlpPolicy", None, risk="expectile:0.9", seed=0).learn(log, gradient_steps=600)
    advisor.save(files / "RiskDQN-from-log.zip")
    ra.ModelBasedAgent(ra.CVaR(0.5), seed=0).learn(log).save(files / "model-based.zip")

    sales = ra.Panel.read(files / "shop.csv", "sold", by="item", cycle="week", in_stock="in_stock")
    items = {"item": sales.items, "lead_time": [1, 2, 1, 3, 2, 1], "pack": [1, 6, 1, 1, 2, 1]}
    shop = ra.Inventory(shelf_life=4, holding_cost=0.1, shortage_cost=2, waste_cost=1, items=items)
    inflow = sales.series("coffee")
    pond = ra.System(pond_step, actions=pond_releases, start=5, grid=ra.Grid(0, 10, 1))
    plan = pond.plan(inflow, "expectile:0.7", regimes=2)
    plan.save(files / "plan.zip")
    mdp = ra.MDP.from_env(gym.make("risk_envs:risk/Inventory-v0"))
    columns = {"state": [1.5, 7.0, 3.5] * 20, "action": ["a", "b"] * 30, "cost": range(60), "next_state": [7.0] * 60}
    things = {
        "panel": sales,
        "inventory-plan": shop.plan(sales, "expectile:0.7"),
        "others": {
            "series": inflow,
            "shop": shop,
            "shop's choice": shop.choose(sales, risks=["mean", "expectile:0.7"]),
            "shop's backtest": shop.backtest(shop.plan(sales[:120], "mean"), sales, since=120),
            "pond": pond,
            "plan": plan,
            "choice": pond.choose(inflow, risks=["mean", "expectile:0.7"], regimes=(1,)),
            "backtest": pond.backtest(plan, inflow),
            "mdp": mdp,
            "solution": ra.solve(mdp, ra.Mean()),
            "comparison": ra.compare(mdp, ["mean", "expectile:0.9"], taus=[0.5, 0.9], period=12),
            "binned log": ra.TransitionLog.from_frame(columns, bins={"state": 2}),
            "collected log": ra.TransitionLog.collect(gym.make("FrozenLake-v1"), 500, seed=0),
            "measure": 0.5 * ra.Mean() + 0.5 * ra.UBSR(ra.losses.SoftQuantile(0.2, 2)),
        },
    }
    for name, thing in things.items():
        (files / f"{name}.pickle").write_bytes(pickle.dumps(thing))


def run(files):
    angles = np.linspace(-3, 3, 7)
    ppo = RiskPPO.load(files / "RiskPPO.zip", env=gym.make("Pendulum-v1"))
    torques = ppo.predict(np.column_stack([np.cos(angles), np.sin(angles), angles]), deterministic=True)[0]
    yield "PPO", [torques, ppo.average_risk, str(ppo.risk)], 1e-3
    yield "PPO goes on", np.isfinite(ppo.learn(600).average_risk)

    states = ["good", "worn", "poor", "failed"]
    dqn = RiskDQN.load(files / "RiskDQN-from-log.zip")
    yield "DQN", [[dqn.predict(state)[0] for state in states], dqn.held_out_risk, dqn.logged_risk]
    agent = ra.load(files / "model-based.zip")
    yield "model-based", [[agent.predict(state)[0] for state in states], agent.average_risk, agent.q_values]

    sales, orders, other = (
        pickle.loads((files / f"{name}.pickle").read_bytes()) for name in ("panel", "inventory-plan", "others")
    )
    yield "panel", [sales.items, sales.seasons, len(sales), sales[100:].series("milk").values]
    yield "orders", [orders.orders(sales, stock=[9, 4, 0, 2, 1, 0]), orders.orders(sales[:90], 0), orders.average_risk]

    for name, plan in (
        ("saved plan", ra.Plan.load(files / "plan.zip", pond_releases)),
        ("pickled plan", other["plan"]),
    ):
        plan.write("rule.csv")
        yield name, [plan.average_risk, [plan(level, season=level % 7, last=2) for level in range(11)]]
    yield "series", [other["series"].values.sum(), other["series"][2:].first_season]
    yield "backtests", [other["backtest"].totals, other["shop's backtest"].mean, other["shop's backtest"].fill_rate]
    yield "pond", other["pond"].backtest(other["plan"], other["series"]).mean
    yield "shop", other["shop"].backtest(orders, sales, since=120).mean
    for name in ("choice", "shop's choice"):
        choice = other[name]
        choice.write_report("report.html")
        yield name, [str(choice.risk), choice.gain, choice.confidence, choice.table["score"].to_list()]
    yield "model", [ra.solve(other["mdp"], other["measure"]).average_risk, other["solution"].policy]
    other["comparison"].write_report("comparison.html")
    yield "comparison", other["comparison"].average_risks
    yield "logs", [other["binned log"].bins, other["binned log"].states[:3], other["collected log"].next_states.sum()]
    yield "learning from one", ra.ModelBasedAgent(ra.Mean(), pessimism=0).learn(other["binned log"]).average_risk


if __name__ == "__main__":
    save(Path(sys.argv[1]))
