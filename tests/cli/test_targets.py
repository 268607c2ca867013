"""No command writes over what it reads."""

import sys
import zipfile
from pathlib import Path

import gymnasium as gym
import polars as pl
import pytest

import risk_agents as ra
from helpers import random_arrays
from risk_agents.cli import main

LOG = pl.DataFrame(
    {"state": ["a", "b"] * 50, "action": ["go"] * 100, "cost": [1, 2] * 50, "next_state": ["b", "a"] * 50}
)
ENVIRONMENT = """
import gymnasium, risk_agents, risk_envs
gymnasium.register("Own-v0", lambda **files: risk_envs.TabularEnv(risk_agents.MDP.read("model.csv")))
"""
OWN, FLEET = "own_env:Own-v0 --risk mean", "advise maintenance fleet.zip"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """In a folder of inputs. Returns the error, or nothing."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    mdp = ra.MDP.from_arrays(*random_arrays(3, 2))
    mdp.write("model.csv")
    ra.RVIPlanner(ra.Mean()).learn(mdp).save("agent")
    for name, text in {"log": LOG.write_csv(), "model": Path("model.csv").read_text(), "fleet": ""}.items():
        with zipfile.ZipFile(f"{name}.zip", "w") as archive:
            archive.writestr("table.csv", text)
    Path("parts/site=north").mkdir(parents=True)
    Path("days").mkdir()
    for name in ("parts/site=north/a.parquet", "parts/site=north/b.data", "elsewhere.parquet", "days/monday.parquet"):
        LOG.write_parquet(name)
    for name in ("log.csv", "costs.csv", "stock.csv"):
        LOG.write_csv(name)
    for name in ("own_env.py", "system.py", "neighbour.py"):
        Path(name).write_text(ENVIRONMENT)
    links = {"soft.csv": "log.csv", "agent.csv": "agent.zip", "page.html": "neighbour.py", "shortcut": "parts"}
    for link, file in (links | {"parts/site=north/c.parquet": "elsewhere.parquet"}).items():
        Path(link).symlink_to(tmp_path / file)
    Path("hard.csv").hardlink_to("log.csv")

    def command(line):
        monkeypatch.setattr(sys, "argv", ["risk-agents", *line.split()])
        with pytest.raises(SystemExit) as ended:
            main()
        return capsys.readouterr().err if ended.value.code else ""

    yield command
    sys.modules.pop("own_env", None)
    gym.registry.pop("Own-v0", None)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit log.zip --risk mean --out log", "log.zip is an input"),
        ("fit log.zip --risk mean --agent dqn --out log", "log.zip is an input"),
        ("fit log.csv --risk mean --costs costs.csv --out ./costs.csv", "is an input"),
        ("fit log.csv --risk mean --out soft.csv", "is an input"),
        ("fit soft.csv --risk mean --out hard.csv", "is an input"),
        ("fit parts --risk mean --out parts", "is a folder"),
        ("fit parts --risk mean --out parts/site=north/a.parquet", "input folder parts"),
        ("fit parts --risk mean --out parts/site=north/b.data", "input folder parts"),
        ("fit parts --risk mean --out shortcut/policy.parquet", "input folder parts"),
        ("fit parts --risk mean --out elsewhere.parquet", "input folder parts"),
        ("compare parts --risk mean --report parts/site=north/a.parquet", "input folder parts"),
        ("solve model.zip --risk mean --out model", "model.zip is an input"),
        ("show agent --out agent.csv", "is an input"),
        (f"solve {OWN} -k table=model.csv --out model.csv", "is an input"),
        (f"train {OWN} -k tables=['log.csv','log.zip'] --out log", "log.zip is an input"),
        (f"train {OWN} -k folder=days --out days/monday.parquet", "input folder days"),
        (f"train {OWN} --out own_env.py", "Python program"),
        (f"compare {OWN} --report own_env.py", "Python program"),
        (f"compare {OWN} -k table=model.csv --report model.csv", "is an input"),
        (f"train {OWN} --out curve.png --plot curve.png", "two outputs"),
        ("advise system.py:pond log.csv --report system.py", "is an input"),
        ("advise system.py:pond log.csv --report page.html", "Python program"),
        ("advise system.py:pond log.csv -k prices=costs.csv --out costs.csv", "is an input"),
        ("advise inventory log.csv --stock stock.csv --out stock.csv", "is an input"),
        ("advise inventory log.csv --in-stock days --out days/monday.parquet", "input folder days"),
        (f"{FLEET} --save fleet", "fleet.zip is an input"),
        (f"{FLEET} --save plan --report plan.zip", "two outputs"),
        (f"{FLEET} --report results --out results/units.csv", "two outputs"),
    ],
)
def test_an_output_that_would_cost_data_is_refused(run, line, message):
    before = contents()
    assert message in run(line)
    assert contents() == before


@pytest.mark.parametrize(
    ("line", "written"),
    [
        ("fit log.csv --risk mean --out log", "log.zip"),
        ("fit parts --risk mean --out policy.parquet", "policy.parquet"),
        ("fit parts --risk mean --out parts/policy.csv", "parts/policy.csv"),
        ("compare model.zip --risk cvar:0.5 --report model", "model"),
        (f"solve {OWN} -k folder=days --out policy.csv", "policy.csv"),
    ],
)
def test_any_other_output_is_written_and_written_again(run, line, written):
    before = contents()
    assert run(line) == run(line) == ""
    assert {path for path, content in contents().items() if before.get(path) != content} == {Path(written)}
