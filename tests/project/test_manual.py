"""The code in the README and docs, the examples and the scripts all run."""

import csv
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import warnings

import gymnasium as gym
import joblib
import pytest

import risk_agents
import risk_agents.neural
import risk_envs
from benchmarks import log_advice
from helpers import ROOT
from programs import PAGES, programs_of, python, run

README = (ROOT / "README.md").read_text("utf-8")
COMMANDS = "".join(re.findall(r"```bash\n(.*?)```", README, re.DOTALL)).replace("\\\n", "").splitlines()


def page_name(page):
    return page.relative_to(ROOT).as_posix()


def blocks_of(page):
    """The commands in `bash` blocks have a test of their own."""
    return [each for each in programs_of(page.read_text("utf-8")) if each.language != "bash"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("page", list(filter(blocks_of, PAGES)), ids=page_name)
def test_code_runs_and_commands_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = run(blocks_of(page), capsys)
    if page.name == "tutorial.md":  # a network's figures differ by machine, so its output is not compared
        usual, cautious = namespace["result"].table
        assert cautious["tail"] < 0.6 * usual["tail"] and usual["mean"] < cautious["mean"]


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_has_every_export():
    pages = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "reference").glob("*.md"))
    packages = risk_agents, risk_agents.losses, risk_agents.neural, risk_envs
    names = {f"{package.__name__}.{name}" for package in packages for name in package.__all__}
    assert names - set(re.findall(r"^::: (\S+)", pages, re.MULTILINE)) <= {"risk_agents.losses"}


def test_the_readme_has_no_command_outside_its_blocks():
    assert re.findall(r"(?<!`)`(?:risk-agents|pip|python|scripts/\w+)\b[^`]*`", README) == []


@pytest.mark.slow
@pytest.mark.skipif(sys.prefix == sys.base_prefix, reason="needs a virtual environment to lend to the scripts")
@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: " ".join(command.split("#")[0].split()[:3]))
def test_every_command_of_the_readme_runs(command, tmp_path):
    """In a copy, whose scripts find this environment in place of those that they would download."""
    clone = shutil.copytree(
        ROOT, tmp_path / "clone", ignore=shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "site")
    )
    for folder in (clone / ".venv", clone / ".venv-demo"):
        (folder / "bin").mkdir(parents=True)
        (folder / "bin" / "python").write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} "$@"\n')
        (folder / "bin" / "python").chmod(0o755)
        shutil.copy(clone / "pyproject.toml", folder / "installed.toml")
    environment = os.environ | {
        "PATH": os.pathsep.join([f"{sys.prefix}/bin", os.environ["PATH"]]),
        "PYTEST_ADDOPTS": "tests/project/test_layout.py::test_no_files_import_each_other",
        "PIP_TARGET": str(tmp_path / "site"),
        "PIP_NO_DEPS": "1",
        "PIP_NO_BUILD_ISOLATION": "0",  # pip reads this as "isolation: no"
    }
    ran = subprocess.run(["bash", "-c", command], cwd=clone, env=environment, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stdout + ran.stderr
    assert all((clone / name).stat().st_size for name in re.findall(r"--(?:out|report) (\S+)", command))
    if command.startswith("scripts/demo"):
        neutral, cautious = (list(map(float, line.split()[-3:-1])) for line in ran.stdout.splitlines()[2:4])
        assert f"costs {cautious[1]:.0f} against {neutral[1]:.0f}" in README
        assert f"{cautious[0]:.0f} against {neutral[0]:.0f}" in README


def test_the_citation_has_this_version():
    assert f"\nversion: {risk_agents.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


@pytest.mark.slow
def test_the_comparison_with_dqn():
    rows = [line.split() for line in python(ROOT / "examples" / "inventory_vs_dqn.py").splitlines()[1:]]
    risks, means = ({row[0]: float(row[column]) for row in rows} for column in (1, 2))
    mdp = risk_agents.MDP.from_env(gym.make("risk/Inventory-v0"))
    # Each comes near its own optimum, which the other's policy misses by about a tenth.
    assert risks["AsyncUBSRQLearning"] == pytest.approx(risks["optimum"], rel=0.02)
    assert means["DQN"] == pytest.approx(risk_agents.solve(mdp, risk_agents.Mean()).average_risk, rel=0.07)
    assert risks["AsyncUBSRQLearning"] < risks["DQN"]


@pytest.mark.slow
def test_the_quick_reproduction(tmp_path):
    python(ROOT / "scripts" / "reproduce_paper.py", "--quick", "--out", tmp_path)
    assert {path.stem for path in tmp_path.glob("*.png")} == {f"figure{n}" for n in range(1, 8)}
    assert (tmp_path / "results.md").read_text().count("## Table") == 3
    mdp, risk = risk_agents.MDP.from_env(gym.make("risk/RandomMDP-v0")), risk_agents.Expectile(0.75)
    optimum = risk_agents.solve(mdp, risk).average_risk
    # Learning the mean instead would put an estimate about 0.1 off, and random actions are 1 off.
    rows = list(csv.DictReader((tmp_path / "table3.csv").read_text().splitlines()))
    assert len(rows) == 13 and optimum - risk_agents.solve(mdp, risk_agents.Mean()).average_risk > 0.08
    for row in rows:
        slack = 0.06 if row["agent"] == "MLMCQLearning" else 0.02
        assert float(row["estimate"]) == pytest.approx(optimum, abs=slack), row
        assert float(row["policy's risk"]) == pytest.approx(optimum, abs=slack), row


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "shown"),
    [
        ("benchmark.py toolbox queue --scale 0.02", "our own RVI"),
        ("accuracy.py logs --seeds 1", "Inventory"),
        ("accuracy.py advice_unseen --seeds 1", "reservoir"),
    ],
)
def test_the_measuring_scripts_run(command, shown, monkeypatch, capsys):
    script, *arguments = command.split()
    every_case = log_advice.cases
    monkeypatch.setattr(log_advice, "cases", lambda models: [every_case([model])[0] for model in models])
    monkeypatch.setattr(sys, "argv", [script, *arguments])
    with joblib.parallel_config("sequential"), warnings.catch_warnings(action="ignore"):
        runpy.run_path(ROOT / "scripts" / script, run_name="__main__")
    assert shown in capsys.readouterr().out
