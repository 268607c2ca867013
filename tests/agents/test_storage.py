import json
import math
import zipfile

import gymnasium as gym
import numpy as np
import pytest

from helpers import corridor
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
)

AGENTS = [AsyncUBSRQLearning, SyncUBSRQLearning, MLMCQLearning, ModelBasedAgent, RVIPlanner]


@pytest.mark.parametrize("name", ["risk/RandomMDP-v0", "FrozenLake-v1"])
@pytest.mark.parametrize(
    ("agent_class", "settings"),
    [
        *((each, {}) for each in AGENTS),
        (AsyncUBSRQLearning, {"exploration": EpsilonGreedy(1, 0.5, 4000), "reference": (0, 1), "gamma": "average"}),
    ],
)
@pytest.mark.filterwarnings("ignore::risk_agents.RiskAgentsWarning")
def test_learning_goes_on_as_if_never_saved(tmp_path, name, agent_class, settings):
    saved, unsaved = (agent_class(Expectile(0.7), seed=3, **settings).learn(gym.make(name), 3000) for _ in range(2))
    saved.save(tmp_path / "run_0.9")
    loaded = load(tmp_path / "run_0.9", env=gym.make(name))
    assert (type(loaded), loaded.gamma, loaded._estimate, loaded.num_timesteps) == (
        agent_class,
        saved.gamma,
        saved._estimate,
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
        ({"data": "{}"}, "not an agent"),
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
    with pytest.raises(ValueError, match="MLMCQLearning"):
        MLMCQLearning.load(good)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    agent = AsyncUBSRQLearning(Mean()).learn(corridor(), 100)
    agent.save(path := tmp_path / "a.zip")
    before = path.read_bytes()
    monkeypatch.setattr(np, "save", lambda *arguments, **keywords: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        agent.save(path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])
