import csv
import importlib
import json
import sys

import pytest

from benchmarks.caution import LAKE
from helpers import ROOT, bus_cost, shared
from risk_agents import TotalPolicy, __version__, load
from risk_agents.cli import main

MACHINE = "risk/MachineReplacement-v0"
PUMPS = [
    ROOT / "examples" / "simulated_pumps.csv",
    "--column",
    "state=condition",
    "--column",
    "next_state=next_condition",
]


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """Run the command in a scratch folder. Returns its output, or its error when it is meant to fail."""

    def command(*arguments, fails=False):
        monkeypatch.setattr(sys, "argv", ["risk-agents", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        out, err = capsys.readouterr()
        assert bool(ended.value.code) == fails, err
        return err if fails else json.loads(out) if "--json" in arguments else out

    monkeypatch.chdir(tmp_path)
    return command


def test_solve_matches_the_reference(run):
    for row in csv.DictReader(shared("reference.csv").read_text().splitlines()):
        source = shared(f"models/{row['model']}") if row["model"].endswith(".csv") else row["model"]
        result = run("solve", source, "--risk", row["risk"], "--gamma", "average", "--json")
        assert result["average_risk"] == pytest.approx(float(row["average_risk"]), abs=1e-6)


def test_solve_prints_runs_of_states_and_takes_keywords(run):
    assert "states 0-17: keep\n  states 18-29: replace" in run("solve", MACHINE, "--risk", "mean")
    result = run("solve", "FrozenLake-v1", "--risk", "mean", "-k", "is_slippery=false", "--gamma=average", "--json")
    assert result["average_risk"] == pytest.approx(-1 / 6)


@pytest.mark.parametrize("agent", ["rvi", "mlmc", "sync-ubsr", "async-ubsr", "model-based"])
def test_train_then_show(run, tmp_path, agent):
    options = ["--agent", agent, "--steps", 500_000, "--seed", 1, "--plot", "curve.png", "--out", "agent", "--json"]
    result = run("train", MACHINE, "--risk", "expectile:0.9", *options)
    assert result["optimal_risk"] - 1e-8 <= result["policy_risk"] < result["risk_neutral_policy_risk"]
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")
    assert load("agent").average_risk == result["average_risk"]
    assert run("show", "agent.zip", "--out", "policy.csv", "--json")["policy"] == result["policy"]
    assert (tmp_path / "policy.csv").read_text().splitlines()[:2] == ["state,action", "0,0"]


def test_train_without_a_model(run):
    out = run("train", "Blackjack-v1", "--risk", "mean", "--steps", 2000)
    assert "never acted in" in out and "optimal policy" not in out


@pytest.mark.parametrize("agent", ["model-based", "async-ubsr"])
def test_fit(run, agent):
    result = run("fit", *PUMPS, "--risk", "expectile:0.9", "--agent", agent, "--out", "a.zip", "--json")
    low, high = result["confidence_interval"]
    assert low < result["average_risk"] < high < result["logged_average_risk"]
    assert low < result["held_out_risk"] < high and result["gain_shown"]
    assert result["improvement"] == pytest.approx(result["logged_held_out_risk"] - result["held_out_risk"])
    assert result["coverage"]["records"] == 1800
    assert load("a.zip").predict("poor")[0] == "overhaul"


def test_fit_and_compare_on_a_log_in_which_a_rare_action_was_lucky(run, tmp_path):
    rows = [f"0,usual,{cost},0" for cost in (0, 4) * 100]
    rows += [f"0,{action},{cost},0" for action in "abcd" for cost in (0, 0, 0, 4, 4, 4, 0)]
    (tmp_path / "log.csv").write_text("\n".join(["state,action,cost,next_state", *rows]))
    out = run("fit", "log.csv", "--risk", "mean")
    assert out.index("Held-out risk") < out.index("keep what you do") < out.index("Average risk")
    assert "state 0: usual" in out and "changes the action in 1 of 1 states" in out
    plain = run("fit", "log.csv", "--risk", "mean", "--pessimism", 0, "--json")
    assert (plain["average_risk"], plain["gain_shown"]) == (pytest.approx(12 / 7), False)
    assert run("fit", "log.csv", "--risk", "var:0.6", "--json")["confidence_interval"] == [None, None]
    assert "(no sound interval)" in run("fit", "log.csv", "--risk", "var:0.6")
    compared = run("compare", "log.csv", "--risk", "expectile:0.7", "--report", "r.html", "--json")
    assert compared["held_out"][0]["held_out_risk"] == plain["held_out_risk"]
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "On held-out records" in page and "in-sample estimate is optimistic under mean" in page


def test_fit_the_buses(run, tmp_path):
    rows = [f"{s},{a},{bus_cost(s, a)}" for s in range(78) for a in (0, 1)]
    (tmp_path / "costs.csv").write_text("\n".join(["state,action,cost", *rows]))
    command = ["fit", shared("bus_engines/transitions.csv"), "--costs", "costs.csv", "--risk", "expectile:0.9"]
    at_face_value, by_default = run(*command, "--min-count", 1), run(*command)
    assert "0.176561" in at_face_value and "few records: state 77" in at_face_value
    assert "states 0-71: action 0" in by_default and "No advice for states 72-77" in by_default


def test_compare_takes_every_kind_of_source(run, tmp_path):
    (tmp_path / "m.csv").write_text("state,action,next_state,probability,cost\n0,a,0,0.5,0\n0,a,0,0.5,10")
    assert run("compare", "m.csv", "--risk", "cvar:0.5", "--json")["average_risks"] == [pytest.approx([5, 10])] * 2
    assert "from 0.589  state 18: keep" in run("compare", MACHINE, "--risk", "mean", "--risk", "expectile:0.9")
    run("compare", *PUMPS, "--risk", "mean", "--risk", "expectile:0.9", "--report", "r.html")
    assert "overhaul" in (tmp_path / "r.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve", "missing.csv", "--risk", "mean"], "missing.csv: No such file"),
        (["solve", "risk/Inventry-v0", "--risk", "mean"], "risk/Inventory-v0"),
        (["solve", MACHINE, "--risk", "expectile:2"], "tau"),
        (["solve", MACHINE, "--risk", "mean", "-k", "colour=red"], "colour"),
        (["solve", MACHINE, "--risk", "mean", "-k", "colour"], "NAME=VALUE"),
        (["solve", "FrozenLake-v1", "--risk", "mean", "-k", "map_name=9x9"], "9x9"),
        (["train", "CartPole-v1", "--risk", "mean"], "DiscretizeObservation"),
        (["train", MACHINE, "--risk", "cvar:0.9", "--agent", "async-ubsr"], "mlmc"),
        (["train", MACHINE, "--risk", "mean", "--agent", "a2c"], "agent 'a2c'"),
        (["train", MACHINE, "--risk", "mean", "--plot", "curve.doc"], "'.doc'"),
        (["fit", PUMPS[0], "--risk", "mean"], "--column state=NAME"),
        (["fit", *PUMPS, "--risk", "mean", "--out", PUMPS[0]], "is an input"),
        (["fit", *PUMPS, "--risk", "mean", "--pessimism", "much"], "'much'"),
        (["fit", *PUMPS, "--risk", "mean", "--pessimism", "1", "--agent", "async-ubsr"], "--pessimism"),
        (["show", PUMPS[0]], "not a saved agent"),
    ],
)
def test_one_message_and_no_traceback(run, arguments, message):
    (line,) = run(*arguments, fails=True).splitlines()
    assert line.startswith("Error: ") and message in line


def test_version_and_required_arguments(run):
    assert run("--version") == f"risk-agents {__version__}\n"
    assert "Missing argument" in run("solve", "--risk", "mean", fails=True)
    assert "Missing option" in run("solve", MACHINE, fails=True)


def test_small_costs_keep_their_digits_and_wide_bounds_are_no_proof(run, tmp_path):
    rows = "ok,run,ok,0.5,0\nok,run,worn,0.5,0\nworn,run,worn,1,2e-9\nworn,fix,ok,1,3e-9"
    (tmp_path / "m.csv").write_text(f"state,action,next_state,probability,cost\n{rows}")
    assert "1e-09\nProved to within" in run("solve", "m.csv", "--risk", "mean")
    assert "Proved" not in run("solve", "m.csv", "--risk", "mean", "--tol", "1e-8")


def test_fit_bins_readings_and_compare_takes_a_period(run, tmp_path):
    rows = (f"{i * 37 % 100 / 10},{i % 3 > 0},{i % 7}" for i in range(600))
    (tmp_path / "log.csv").write_text("\n".join(["level,action,cost", *rows]))
    options = ["log.csv", "--risk", "expectile:0.7", "--column", "state=level", "--json"]
    assert run("fit", *options, "--bins", "level=0,5,10", "--out", "a.zip")["bins"] == {"level": [0, 5, 10]}
    assert load("a.zip").states == [2.5, 7.5] and run("show", "a.zip", "--json")["bins"] == {"level": [0, 5, 10]}
    compared = run("compare", *options, "--bins", "level=2", "--period", 12)
    assert compared["totals"][0]["mean"] == pytest.approx(12 * compared["average_risks"][0][0])


def test_solve_by_state_and_with_a_discount(run, tmp_path):
    rows = "state,action,next_state,probability,cost\na,go,b,0.5,0\na,go,c,0.5,0\nb,go,b,1,2\nc,go,c,1,6\n"
    (tmp_path / "fork.csv").write_text(rows)
    command = ["solve", "fork.csv", "--risk", "0.5*mean+0.5*cvar:0.5"]
    assert "--per-state" in run(*command, fails=True)
    assert run(*command, "--per-state", "--json")["average_risks"] == pytest.approx([5, 2, 6])
    assert "state a: 5" in run(*command, "--per-state")
    assert run(*command, "--discount", 0.5, "--json")["values"] == pytest.approx([5, 4, 12])


@pytest.fixture
def gamble(tmp_path):
    """A model and a log of it: pay 3, or 20 one time in ten."""
    rows = "0,safe,(end),1,3\n0,bold,(end),0.9,0\n0,bold,(end),0.1,20\n(end),safe,(end),1,0\n"
    (tmp_path / "model.csv").write_text("state,action,next_state,probability,cost\n" + rows)
    rows = "a,safe,a,3,1\n" * 10 + "a,bold,a,0,1\n" * 9 + "a,bold,a,20,1\n"
    (tmp_path / "log.csv").write_text("state,action,next_state,cost,terminated\n" + rows * 50)


@pytest.mark.parametrize("source", ["model.csv", "log.csv"])
def test_compare_by_episode(run, gamble, tmp_path, source):
    result = run("compare", source, "--risk", "cvar:0.8", "--gamma", 1, "--report", "r.html", "--json")
    assert result["episode_risks"] == [pytest.approx([2, 10], abs=1e-4), pytest.approx([3, 3], abs=1e-4)]
    assert "average_risks" not in result and "per episode" in (tmp_path / "r.html").read_text("utf-8")
    assert "--period" in run("compare", source, "--risk", "mean", "--gamma", 1, "--period", 3, fails=True)


@pytest.mark.parametrize("agent", ["model-based", "async-oce"])
def test_fit_by_episode_then_show(run, gamble, agent):
    result = run("fit", "log.csv", "--risk", "cvar:0.8", "--gamma", 1, "--agent", agent, "--out", "a.zip", "--json")
    assert result["episode_risk"] == pytest.approx(3, abs=0.01) == result["held_out_risk"]
    assert (result["coverage"]["records"], result["coverage"]["states"]) == (1000, 1)
    shown = run("show", "a.zip", "--json")
    assert shown["episode_risk"] == result["episode_risk"] and not [key for key in shown | result if "average" in key]


def test_solve_and_train_by_episode(run):
    lake = ["FrozenLake-v1", "--risk", "mean", "-k", "is_slippery=false", "--gamma", 0.9, "--json"]
    assert run("solve", *lake)["episode_risk"] == pytest.approx(-(0.9**5))
    assert "--discount" in run("solve", *lake, "--discount", 0.9, fails=True)
    result = run("train", *lake, "--agent", "sync-ubsr", "--steps", 50_000, "--restart-cost", 0.25, "--plot", "a.png")
    assert result["policy_risk"] == pytest.approx(-0.75 * 0.9**5) == result["optimal_risk"]
    assert result["test_run"] == {
        "n": 1000,
        "period": None,
        "mean": -0.75,
        "tail": pytest.approx(-0.75),
        "worst": -0.75,
    }


@pytest.mark.parametrize(
    ("risk", "agent"), [("mean", "async-ubsr"), ("cvar:0.5", "async-oce"), ("var:0.5", "model-based")]
)
def test_train_picks_its_agent_by_the_measure(run, risk, agent):
    result = run("train", "risk/Inventory-v0", "--risk", risk, "--steps", 20_000, "--json")
    assert result["agent"] == agent and result["test_run"]["period"] == 100


def test_train_goes_by_period_if_its_policy_never_finishes(run):
    result = run("train", "CliffWalking-v1", "--risk", "mean", "--agent", "rvi", "--restart-cost", 5, "--json")
    assert (result["test_run"]["period"], result["test_run"]["mean"]) == (100, 100)


def test_a_failed_test_run_is_a_warning_and_the_agent_is_saved(run, monkeypatch):
    monkeypatch.setattr(importlib.import_module("risk_agents.cli.train"), "policy_costs", lambda *_: 1 / 0)
    out = run("train", MACHINE, "--risk", "mean", "--agent", "rvi", "--out", "a.zip")
    assert "Agent saved as" in out and "left out: ZeroDivisionError" in out


def test_without_gamma_the_commands_follow_the_task(run):
    cliff = "CliffWalking-v1", "--risk", "mean", "--json"
    shortest = (1 - 0.99**13) / (1 - 0.99)
    assert run("solve", *cliff)["episode_risk"] == pytest.approx(shortest)
    assert run("solve", *cliff, "--discount", "0.5")["episode_risk"] == pytest.approx(2 - 0.5**12)
    assert run("compare", *cliff)["episode_risks"] == [[pytest.approx(shortest)]]
    trained = run("train", *cliff, "--steps", "200000", "--out", "a.zip")
    assert (trained["gamma"], trained["test_run"]["worst"], run("show", "a.zip", "--json")["gamma"]) == (0.99, 13, 0.99)
    assert run("solve", *cliff, "--gamma", "average")["average_risk"] == pytest.approx(1)
    restarted = run("train", *cliff, "--agent", "rvi", "--restart-cost", "-100", "--out", "b.zip")
    assert restarted["average_risk"] == run("show", "b.zip", "--json")["average_risk"] == pytest.approx(-87 / 13)


def test_solve_plans_for_a_total_and_saves_its_policy(run):
    result = run("solve", "risk/Inventory-v0", "--risk", "cvar:0.9", "--period", 7, "--out", "best", "--json")
    assert result["total_risk"] == TotalPolicy.load("best.zip").risk == pytest.approx(152, rel=0.01)
    assert run("solve", "CliffWalking-v1", "--risk", "cvar:0.9", "--total", "--json")["total_risk"] == 13
    assert "--period" in run("solve", MACHINE, "--risk", "cvar:0.9", "--total", fails=True)
    for wrong, named in ((("--gamma", 0.9), "--gamma"), (("--out", "best.csv"), ".zip")):
        assert named in run("solve", MACHINE, "--risk", "cvar:0.9", "--period", 3, *wrong, fails=True)


def test_compare_shows_the_best_worst_tenth(run):
    yearly = run("compare", MACHINE, "--risk", "expectile:0.9", "--period", 12, "--json")
    assert [yearly["totals"][0]["tail"], yearly["best_total"]["tail"]] == pytest.approx([857, 788], rel=0.01)
    lake = [f"-k{name}={value}" for name, value in LAKE.items()]
    episodes = run("compare", "FrozenLake-v1", *lake, "--risk", "cvar:0.9", "--json")
    assert [episodes["totals"][0]["tail"], episodes["best_total"]["tail"]] == pytest.approx([32.5, 14], rel=0.01)
    assert "seldom ends" in run("compare", "FrozenLake-v1", "-kreward_schedule=(0,-150,-1)", "--risk", "cvar:0.9")
