"""`python store.py FOLDER` records the answers of the folder's new files. `--write` first adds the pickles and tables.

What the folder already has is never written again.
"""

import json
import math
import pickle
import sys
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd

import risk_agents as ra
from helpers import pond_releases, pond_step
from questions import answers_of, fleet, open_file, shop_sales
from risk_envs import TabularEnv
from users_code import Tank, WorstCase, rising, tank_actions, tank_step

SPECS = ["mean", "expectile:0.9", "entropic:0.5", "cvar:0.7", "mean-cvar:0.3,0.8", "oce:2,0.5", "soft-quantile:0.2,2"]
SPECS += ["polynomial:0.3,0.7,0.5,0.5"]
IS_FIRST = ra.__version__ == "0.1.0"  # which had fewer measures, and no bins


def measures():
    later = ["evar:0.3", "chi-squared:0.1", "mean-semideviation:0.5", "var:0.6", "0.8*mean+0.2*evar:0.9"]
    own = {"own loss": ra.UBSR(math.expm1), "own spectrum": ra.Spectral(rising)}
    own |= {} if IS_FIRST else {"own class": WorstCase()}
    return {spec: ra.parse_risk(spec) for spec in SPECS + later * (not IS_FIRST)} | own


def models():
    states, actions = [("a", 1), ("a", 1), ("a", 1), ("b", 2)], ["run", "run", "fix", "fix"]
    mdp = ra.MDP.from_outcomes(states, actions, [("a", 1), ("b", 2)] + [("a", 1)] * 2, [0.8, 0.2, 1, 1], [0, 1, 2, 7])
    ra.TransitionLog.collect(TabularEnv(mdp), 10, seed=0)  # so that it holds its alias table
    found = {"labelled": mdp}
    if hasattr(ra, "EpisodeSolution"):
        found["episodic"] = ra.MDP.from_env(gym.make("FrozenLake-v1"), episodic=True)
    return found


def logs():
    columns = {"state": [1.5, 7.0, 3.5] * 4, "action": ["a", "b"] * 6, "cost": range(12), "next_state": [7.0] * 12}
    found = {"labelled": ra.TransitionLog.from_frame(columns)}
    found["collected"] = ra.TransitionLog.collect(gym.make("FrozenLake-v1", desc=["SF", "HG"]), 100, seed=0)
    return found | ({} if IS_FIRST else {"binned": ra.TransitionLog.from_frame(columns, bins={"state": 2})})


def series():
    frame = {"date": pd.date_range("1990-04-01", periods=40, freq="QS"), "inflow": np.arange(40) * 7 % 9}
    dated = ra.Series.from_frame(pd.DataFrame(frame), "inflow", cycle="year")
    return {"dated": dated, "pairs": ra.Series([(1, 2), (3, 4), (5, 6)], seasons=2, first_season=1)}


def plans():
    pond = ra.System(pond_step, actions=pond_releases, start=5, grid=ra.Grid(0, 10, 1))
    tank = {"start": Tank(0, False), "grid": [ra.Grid(0, 5, 0.5), None]}
    demand = {0: 0.4, 0.5: 0.3, 2: 0.3}
    return {
        "pond": pond.plan(series()["dated"], "expectile:0.7", regimes=2),
        "tank": ra.System(tank_step, actions=tank_actions, **tank).plan(demand, "cvar:0.3"),
        "tank with a list of actions": ra.System(tank_step, actions=[0, 1], **tank).plan(demand, "mean"),
    }


def inventory_plans():
    items = {"item": shop_sales().items, "lead_time": [1, 2, 1, 3, 2, 1], "pack": [1, 6, 1, 1, 2, 1]}
    terms = {"order_days": ["mon", "thu"], "min_order": 12, "fill_rate": 0.95} if hasattr(ra, "Fleet") else {}
    shop = ra.Inventory(holding_cost=0.1, fixed_cost=1, capacity=200, items=items, **terms)
    return {"shop": shop.plan(shop_sales()[:56], "expectile:0.7")}


def maintenance_plans():
    upkeep = ra.Maintenance(4000, 30000)
    return {"by index": upkeep.plan(fleet(), "expectile:0.7"), "by age": upkeep.plan(fleet(None))}


PICKLES = {  # by the class that a release must have
    "RiskMeasure": ("measures", measures),
    "MDP": ("models", models),
    "TransitionLog": ("logs", logs),
    "Series": ("series", series),
    "Plan": ("plans", plans),
    "Panel": ("panels", lambda: {"shop": shop_sales()[:56]}),
    "Inventory": ("inventory-plans", inventory_plans),
    "Fleet": ("fleets", lambda: {"compressors": fleet()}),
    "Maintenance": ("maintenance-plans", maintenance_plans),
}


def write_files(folder):
    for needed, (name, make) in PICKLES.items():
        if hasattr(ra, needed) and not (path := folder / f"{name}.pickle").exists():
            answers_of(things := make())  # a user's have been used, and hold what they cached
            path.write_bytes(pickle.dumps(things))
    for name, thing in {"model.csv": models()["labelled"], "log.csv": logs()["collected"]}.items():
        if not (folder / name).exists():
            thing.write(folder / name)


def record_answers(folder):
    path = folder / "answers.json"
    known = json.loads(path.read_text()) if path.exists() else {}
    new = [file for file in folder.iterdir() if file != path and file.name not in known]
    known |= {file.name: answers_of(open_file(file)) for file in new}
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(answers)}" for name, answers in sorted(known.items()))
    path.write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    (release := Path(sys.argv[1])).mkdir(exist_ok=True)
    if "--write" in sys.argv:
        write_files(release)
    record_answers(release)
