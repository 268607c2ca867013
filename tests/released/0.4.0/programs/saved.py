"""Opens what this release saved. `python saved.py FILES` wrote it, and must never run on those files again."""

import pickle
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch

import risk_agents as ra
from risk_agents.neural import OfflineRiskDQN, RiskPPO

COLUMNS = {"by": "unit", "age": "days", "failed": "failed"}


def save(files):
    lake = gym.make("FrozenLake-v1")
    ra.AsyncOCEQLearning(ra.CVaR(0.1), gamma=0.95, seed=0).learn(lake, 100_000).save(files / "async-oce.zip")
    RiskPPO("MlpPolicy", "CartPole-v1", risk="cvar:0.5", gamma=0.99, seed=0).learn(4096).save(files / "RiskPPO.zip")
    log = ra.TransitionLog.collect(ra.RestartCost(gym.make("CartPole-v1"), 100), 2000, seed=0)
    advisor = OfflineRiskDQN("MlpPolicy", None, risk="expectile:0.9", seed=0).learn(log, gradient_steps=300)
    advisor.save(files / "OfflineRiskDQN.zip")

    fleet = ra.Fleet.read(files / "fleet.csv", readings=["vibration", "temperature"], **COLUMNS)
    upkeep = ra.Maintenance(4000, 30000)
    upkeep.plan(fleet, "expectile:0.7").save(files / "index-plan.zip")
    upkeep.plan(ra.Fleet.read(files / "fleet.csv", **COLUMNS)).save(files / "age-plan.zip")
    sales = ra.Panel.read(files / "shop.csv", "sold", by="item", in_stock="in_stock")
    shop = ra.Inventory(lead_time=2, order_days=["mon", "thu"], min_order=12, fill_rate=0.95)
    things = {
        "fleet": fleet,
        "upkeep": upkeep,
        "choice": upkeep.choose(fleet, risks=["mean", "expectile:0.7"]),
        "panel": sales,
        "inventory plan": shop.plan(sales, "expectile:0.7"),
        "log of episodes": ra.TransitionLog.collect(lake, 5000, seed=0),
    }
    (files / "things.pickle").write_bytes(pickle.dumps(things))


def run(files):
    agent = ra.load(files / "async-oce.zip")
    yield "async-oce", [agent.q_values, agent.episode_risk, str(agent.risk)]
    yield "async-oce goes on", np.isfinite(agent.learn(gym.make("FrozenLake-v1"), 1000).episode_risk)
    poles = np.outer([-1, -0.5, 0.5, 1], [0.1, 0.5, 0.1, 1]).astype(np.float32)
    ppo, advisor = RiskPPO.load(files / "RiskPPO.zip"), OfflineRiskDQN.load(files / "OfflineRiskDQN.zip")
    yield "PPO", [ppo.predict(poles, deterministic=True)[0], ppo.episode_risk, ppo.gamma]
    yield "export", ppo.export()(torch.as_tensor(poles)).tolist()
    yield "offline", [[advisor.predict(pole)[0] for pole in poles], advisor.held_out_risk, advisor.logged_risk]

    things = pickle.loads((files / "things.pickle").read_bytes())
    fleet, choice = things["fleet"], things["choice"]
    plans = {name: ra.MaintenancePlan.load(files / f"{name}.zip") for name in ("index-plan", "age-plan")}
    for name, plan in (plans | {"pickled plan": choice.plan}).items():
        yield name, [str(plan.risk), plan.replacement_age, plan.due(fleet), plan.failure_chances(fleet)]
        yield f"{name}, replayed", things["upkeep"].backtest(plan, fleet).mean
    choice.write_report("report.html")
    yield "choice", [str(choice.risk), choice.best_rival, choice.table["score"].to_list()]
    yield "orders", things["inventory plan"].orders(things["panel"], stock=5)
    yield "log", ra.ModelBasedAgent(ra.Mean(), gamma=0.95, pessimism=0).learn(things["log of episodes"]).episode_risk


if __name__ == "__main__":
    save(Path(sys.argv[1]))
