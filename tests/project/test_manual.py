"""The code in the README and docs, the examples and the scripts all run."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
import warnings

import joblib
import pytest

from helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"```(python|console)\n(.*?)```", re.DOTALL)


def python(*arguments):
    ran = subprocess.run([sys.executable, *arguments], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    return ran.stdout


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda page: page.name
)
def test_code_runs_and_commands_print_what_is_shown(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(code, namespace)
            continue
        for command, shown in re.findall(
            r"^\$ risk-agents (.*)\n((?:[^$].*\n)*)", code.replace("\\\n", ""), re.MULTILINE
        ):
            assert shown in python("-m", "risk_agents", *shlex.split(command))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_names_every_export():
    import risk_agents

    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in risk_agents.__all__ if f"`{name}" not in page] == []


def test_the_comparison_with_dqn():
    rows = [line.split() for line in python(ROOT / "examples" / "inventory_vs_dqn.py").splitlines()[1:]]
    risks = {name: float(risk) for name, risk, _ in rows}
    assert risks["optimum"] <= min(risks["DQN"], risks["AsyncUBSRQLearning"])


def test_the_quick_reproduction(tmp_path):
    python(ROOT / "scripts" / "reproduce_paper.py", "--quick", "--out", tmp_path)
    assert {path.stem for path in tmp_path.glob("*.png")} == {f"figure{n}" for n in range(1, 8)}
    assert (tmp_path / "results.md").read_text().count("## Table") == 3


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
    monkeypatch.setattr(sys, "argv", [script, *arguments])
    with joblib.parallel_config("sequential"), warnings.catch_warnings(action="ignore"):
        runpy.run_path(ROOT / "scripts" / script, run_name="__main__")
    assert shown in capsys.readouterr().out
