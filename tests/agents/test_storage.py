import json
import math
import pickle
import zipfile

import gymnasium as gym
import numpy as np
import pytest

from helpers import ROOT, corridor
from risk_agents import (
    UBSR,
    AsyncUBSRQLearning,
    EpsilonGreedy,
    Expectile,
    Mean,
    MLMCQLearning,
    ModelBasedAgent,
    RVIPlanner,
    Spectral,
    SyncUBSRQLearning,
    TransitionLog,
    load,
    parse_risk,
    solve,
)

AGENTS = [AsyncUBSRQLearning, SyncUBSRQLearning, MLMCQLearning, ModelBasedAgent, RVIPlanner]


@pytest.mark.parametrize("name", ["risk/RandomMDP-v0", "FrozenLake-v1"])
@pytest.mark.parametrize(
    ("agent_class", "settings"),
    [
        *((each, {}) for each in AGENTS),
        (AsyncUBSRQLearning, {"exploration": EpsilonGreedy(1, 0.5, 4000), "reference": (0, 1)}),
    ],
)
@pytest.mark.filterwarnings("ignore::risk_agents.RiskAgentsWarning")
def test_learning_goes_on_as_if_never_saved(tmp_path, name, agent_class, settings):
    saved, unsaved = (agent_class(Expectile(0.7), seed=3, **settings).learn(gym.make(name), 3000) for _ in range(2))
    saved.save(tmp_path / "run_0.9")
    loaded = load(tmp_path / "run_0.9", env=gym.make(name))
    assert (type(loaded), loaded.average_risk, loaded.num_timesteps) == (
        agent_class,
        saved.average_risk,
        saved.num_timesteps,
    )
    np.testing.assert_array_equal(loaded.learn(3000).q_values, unsaved.learn(3000).q_values)
    np.testing.assert_array_equal(loaded.history, unsaved.history)


@pytest.mark.parametrize("agent_class", [AsyncUBSRQLearning, ModelBasedAgent])
def test_labels_and_an_untrained_agent_survive(tmp_path, agent_class):
    agent_class(Mean(), default_action="wait").save(tmp_path / "a.zip")
    log = TransitionLog([("a", 1), ("b", 2.5)] * 10, ["3", 3] * 10, [1, 2] * 10, [("b", 2.5), ("a", 1)] * 10)
    agent_class.load(tmp_path / "a").learn(log).save(tmp_path / "a")
    assert [load(tmp_path / "a").predict(state)[0] for state in [("a", 1), ("b", 2.5), "?"]] == ["3", 3, "wait"]


def test_own_functions_are_passed_again_and_checked(tmp_path, random_env):
    path = tmp_path / "a.zip"
    agent = AsyncUBSRQLearning(UBSR(math.expm1), step_size=lambda n: 0.1, seed=0).learn(random_env, 500)
    agent.save(path)
    with pytest.raises(ValueError, match="step_size="):
        load(path, loss=math.expm1)
    with pytest.raises(ValueError, match="loss="):
        load(path, step_size=0.1)
    with pytest.raises(ValueError, match="other values"):
        load(path, loss=math.sinh, step_size=0.1)
    np.testing.assert_array_equal(
        load(path, random_env, loss=math.expm1, step_size=0.1).learn(99).q_values, agent.learn(99).q_values
    )
    RVIPlanner(Spectral(lambda u: 2 * u)).learn(random_env).save(path)
    assert load(path, spectrum=lambda level: level + level).risk([0, 1]) == pytest.approx(0.75)


def test_bad_files(tmp_path):
    AsyncUBSRQLearning(Mean()).learn(corridor(), 100).save(good := tmp_path / "good.zip")
    with zipfile.ZipFile(good) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert all(name.endswith((".json", ".npy")) for name in members)
    newer = json.dumps(json.loads(members["agent.json"]) | {"format": 99})
    for content, message in [
        (members | {"agent.json": newer}, "format 99, newer"),
        ({"data": "{}"}, "not an agent saved by risk-agents"),
        ({name: data for name, data in members.items() if name != "table.q.npy"}, "damaged"),
        (members | {"table.q.npy": members["table.mean.npy"]}, "damaged"),
    ]:
        with zipfile.ZipFile(tmp_path / "bad.zip", "w") as archive:
            for name, data in content.items():
                archive.writestr(name, data)
        with pytest.raises(ValueError, match=message):
            load(tmp_path / "bad")
    (tmp_path / "cut.zip").write_bytes(good.read_bytes()[:-30])
    with pytest.raises(ValueError, match="cut off"):
        load(tmp_path / "cut")
    with pytest.raises(ValueError, match="env differs"):
        load(good, env=gym.make("FrozenLake-v1"))
    with pytest.raises(ValueError, match="not a MLMCQLearning"):
        MLMCQLearning.load(good)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    agent = AsyncUBSRQLearning(Mean()).learn(corridor(), 100)
    agent.save(path := tmp_path / "a.zip")
    before = path.read_bytes()
    monkeypatch.setattr(np, "save", lambda *arguments, **keywords: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        agent.save(path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])


@pytest.mark.filterwarnings("ignore::risk_agents.RiskAgentsWarning")
@pytest.mark.parametrize("version", ["format1", "format2"])
@pytest.mark.parametrize("name", ["async-ubsr", "sync-ubsr", "mlmc", "model-based", "rvi"])
def test_every_format_opens_for_good(name, version):
    """Never regenerate these files: they stand for what users have saved."""
    folder = ROOT / "tests" / "data" / version
    expected = json.loads((folder / "expected.json").read_text())[name]
    agent = load(folder / name, env=gym.make("risk/RandomMDP-v0"))
    assert (agent.risk, agent.num_timesteps) == (Expectile(0.9), expected["num_timesteps"])
    assert agent.average_risk == pytest.approx(expected["average_risk"])
    assert agent.predict(np.arange(10))[0].tolist() == expected["policy"]
    assert agent.learn(500).average_risk == pytest.approx(expected["average_risk"], abs=0.05)


@pytest.mark.filterwarnings("ignore::risk_agents.RiskAgentsWarning")
@pytest.mark.parametrize("name", ["async-ubsr", "model-based"])
def test_format_2_with_the_counts_of_directed_exploration(name):
    agent = load(ROOT / "tests" / "data" / "format2" / f"directed-{name}")
    assert agent._explorer.counts.steps == agent.num_timesteps == 300
    assert agent.learn(gym.make("FrozenLake-v1"), 100)._explorer.counts.steps == 400


def test_format_1_with_an_own_loss_a_composite_space_and_a_log():
    path = ROOT / "tests" / "data" / "format1" / "own-loss.zip"
    with pytest.raises(ValueError, match="other values"):
        load(path, loss=math.sinh)
    agent = load(path, loss=math.expm1)
    assert agent.predict([1, 0])[0].tolist() == [0, 1] and agent.action_space == gym.spaces.MultiBinary(2)
    log = TransitionLog([(0, 0), (1, 0)] * 20, [(0, 1)] * 40, [1, 3] * 20, [(1, 0), (0, 0)] * 20)
    collected = TransitionLog._from_spaces(
        *agent._domain.spaces, log._records.renumbered(np.array([0, 3]), np.array([1])), False
    )
    assert agent.learn(collected)._count_store.counts.total == 40  # it is the log that the file has counted already


def test_pickles_of_release_0_1_open_for_good():
    measures, mdp, solution = pickle.loads((ROOT / "tests" / "data" / "format1" / "objects.pickle").read_bytes())
    for name, (measure, value) in measures.items():
        assert measure([0, 1, 10], [0.5, 0.3, 0.2]) == pytest.approx(value)
        assert name.startswith("own") or measure == parse_risk(name)
    assert solve(mdp, Mean()).average_risk == pytest.approx(solution.average_risk)


def test_a_pickled_log_and_schedule_of_release_0_1():
    log, exploration = pickle.loads((ROOT / "tests" / "data" / "format1" / "log.pickle").read_bytes())
    agent = ModelBasedAgent(Mean(), exploration=exploration).learn(log)
    assert (exploration, len(log), agent.action_space) == (EpsilonGreedy(1, 0.5, 10), 200, corridor().action_space)
    assert agent.average_risk == pytest.approx(-1)


@pytest.mark.filterwarnings("ignore::risk_agents.RiskAgentsWarning")
@pytest.mark.parametrize(("version", "action", "risk"), [("format2", "rare", 8 / 6), ("format3", "usual", 2)])
def test_an_agent_from_before_pessimism_stays_without_it(tmp_path, version, action, risk):
    """Both were saved with the defaults, from 200 records of "usual" and 6 of "rare"."""
    agent = load(ROOT / "tests" / "data" / version / "thin-log")
    assert (agent.predict(0)[0], agent.average_risk) == (action, pytest.approx(risk))
    agent.save(tmp_path / "again")
    agent = load(tmp_path / "again").learn(TransitionLog([0, 0], ["usual"] * 2, [0, 4], [0, 0]))
    assert (agent.predict(0)[0], agent.average_risk) == (action, pytest.approx(risk))
