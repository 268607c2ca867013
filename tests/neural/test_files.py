"""What `load` opens, refuses and changes, and what a failed `save` leaves."""

import base64
import io
import json
import pickle
import sys
import zipfile
from datetime import datetime
from pathlib import Path

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import QRDQN, TQC, MaskablePPO, RecurrentPPO
from sb3_contrib.common.envs import InvalidActionEnvMultiDiscrete
from stable_baselines3 import DQN, PPO, SAC, HerReplayBuffer
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.envs import BitFlippingEnv, FakeImageEnv
from stable_baselines3.common.noise import OrnsteinUhlenbeckActionNoise
from stable_baselines3.common.type_aliases import TrainFrequencyUnit
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.her import GoalSelectionStrategy

from risk_agents import UBSR, CVaR, Entropic, Expectile, Mean, MeanCVaR, TransitionLog
from risk_agents.neural import RiskDQN, RiskMaskablePPO, RiskPPO, RiskSAC, zoo
from risk_agents.risk.losses import PiecewiseLinear, PolynomialMixed, SoftQuantile

pytestmark = pytest.mark.filterwarnings("ignore")
SMALL = {"buffer_size": 200, "learning_starts": 20, "batch_size": 8, "seed": 0}
SHORT = {"n_steps": 32, "batch_size": 32, "n_epochs": 1, "seed": 0}


def file_of(agent):
    agent.save(file := io.BytesIO())
    return file


def with_entry(name, entry):
    """An ordinary file, but for one attribute. Bytes are its pickle."""
    if isinstance(entry, bytes):
        entry = {":serialized:": base64.b64encode(entry).decode()}
    ordinary = zipfile.ZipFile(file_of(RiskPPO("MlpPolicy", "CartPole-v1")))
    with zipfile.ZipFile(file := io.BytesIO(), "w") as changed:
        for part in ordinary.namelist():
            content = ordinary.read(part)
            changed.writestr(part, json.dumps(json.loads(content) | {name: entry}) if part == "data" else content)
    return file


class Call:
    def __init__(self, function, *arguments):
        self.call = function, arguments

    def __reduce__(self):
        return self.call


def with_noise():
    noise = OrnsteinUhlenbeckActionNoise(np.zeros(1), np.ones(1))
    return SAC("MlpPolicy", "Pendulum-v1", action_noise=noise, use_sde=True, train_freq=(1, "episode"), **SMALL)


def with_hindsight():
    strategy = {"goal_selection_strategy": GoalSelectionStrategy.FINAL}
    env = BitFlippingEnv(4, max_steps=4)
    return DQN("MultiInputPolicy", env, replay_buffer_class=HerReplayBuffer, replay_buffer_kwargs=strategy, **SMALL)


def with_other_layers():
    network = {"activation_fn": torch.nn.ELU, "optimizer_class": torch.optim.RMSprop}
    return PPO("MlpPolicy", "FrozenLake-v1", LinearSchedule(1e-3, 0, 1), policy_kwargs=network, **SHORT)


@pytest.mark.parametrize(
    ("kind", "make"),
    [
        (RiskSAC, with_noise),
        (RiskDQN, with_hindsight),
        (RiskPPO, with_other_layers),
        (RiskPPO, lambda: PPO("CnnPolicy", FakeImageEnv(screen_height=40, screen_width=40, n_channels=3), **SHORT)),
        (RiskMaskablePPO, lambda: MaskablePPO("MlpPolicy", InvalidActionEnvMultiDiscrete([2, 3], 4, 1), **SHORT)),
    ],
)
def test_a_parents_ordinary_file_needs_no_trust(kind, make):
    parent = make().learn(32)
    agent = kind.load(file_of(parent), parent.env)
    for seen in [parent.observation_space.sample() for _ in range(10)]:
        assert np.array_equal(agent.predict(seen, deterministic=True)[0], parent.predict(seen, deterministic=True)[0])


@pytest.mark.parametrize(
    "risk",
    [
        Entropic(0.1),
        MeanCVaR(0.5, 0.5),
        0.5 * Mean() + 0.5 * CVaR(0.9),
        UBSR(PiecewiseLinear(0.8, 0.2)),
        UBSR(SoftQuantile(0.8, 2)),
        UBSR(PolynomialMixed(0.6, 0.4, 2, 1)),
    ],
    ids=str,
)
def test_a_built_in_measure_needs_no_trust(risk):
    assert RiskPPO.load(file_of(RiskPPO("MlpPolicy", "CartPole-v1", risk=risk, **SHORT).learn(32))).risk == risk


@pytest.mark.parametrize(("kind", "settings"), [(RiskPPO, SHORT), (RiskDQN, SMALL)])
def test_a_checkpoint_from_within_a_rollout_needs_no_trust(kind, settings, tmp_path):
    agent = kind("MlpPolicy", "CartPole-v1", risk="cvar:0.5", **settings)
    agent.folder = tmp_path  # as `tensorboard_log` often is
    agent.learn(64, CheckpointCallback(45, tmp_path))
    loaded = kind.load(tmp_path / "rl_model_45_steps")
    assert (loaded.num_timesteps, loaded.folder) == (45, tmp_path)


def test_a_logs_labels_need_no_trust():
    days = [datetime(2026, 1, 1 + i % 2) for i in range(200)]
    log = TransitionLog.from_frame({"state": days, "action": ["buy", "wait"] * 100, "cost": np.ones(200)})
    agent = RiskDQN.load(file_of(RiskDQN("MlpPolicy", None, seed=0).learn(log, 200)))
    assert agent.predict(days[:2])[0].tolist() == ["buy", "wait"]


def test_code_in_a_file_runs_only_if_trusted(tmp_path):
    file = with_entry("note", pickle.dumps(Call(Path.touch, marker := tmp_path / "marker")))
    with pytest.raises(ValueError, match=r"note holds .*touch.*trust=True"):
        RiskPPO.load(file)
    assert RiskPPO.load(file, custom_objects={"note": "mine"}).note == "mine" and not marker.exists()
    RiskPPO.load(file, trust=True)
    assert marker.exists()


@pytest.mark.parametrize(
    ("name", "entry"),
    [
        ("note", cloudpickle.dumps(lambda: 0)),
        ("note", pickle.dumps(Call(getattr, gym.spaces.Box, "__init__"))),
        ("note", pickle.dumps(PPO.load)),
        ("note", b"cthis\nd\n."),
        ("note", b"crisk_agents.neural.files\nos\n."),
        ("note", b"\x80\x04crisk_agents.neural.policies\nDuelingPolicy.load\n."),
        ("note", b"\x80\x02cgymnasium.spaces.box\nBox\nN}Vchanged\nK\x01s\x86b."),
        ("env", "this:Env-v0"),
    ],
    ids=["function", "getattr", "method", "import", "imported name", "dotted name", "change to a class", "env id"],
)
def test_other_ways_to_code_are_refused(name, entry):
    with pytest.raises(ValueError, match="trust=True"):
        RiskPPO.load(with_entry(name, entry))
    assert "this" not in sys.modules and not hasattr(gym.spaces.Box, "changed")


def test_what_older_writers_pickled_otherwise_needs_no_trust():
    assert RiskPPO.load(with_entry("lr_schedule", cloudpickle.dumps(lambda _: 7))).lr_schedule(1) == 3e-3
    by_name = pickle.dumps(Call(getattr, TrainFrequencyUnit, "STEP"))
    assert RiskPPO.load(with_entry("unit", by_name)).unit is TrainFrequencyUnit.STEP


def test_a_users_schedule_opens_by_either_remedy_and_in_the_zoo():
    file = file_of(RiskPPO("MlpPolicy", "CartPole-v1", learning_rate=lambda left: left / 100))
    with pytest.raises(ValueError, match=r"learning_rate.*function"):
        RiskPPO.load(file)
    assert RiskPPO.load(file, custom_objects={"learning_rate": 0.5}).lr_schedule(1) == 0.5
    assert RiskPPO.load(file, trust=True).lr_schedule(1) == 0.01
    assert zoo._for_zoo(RiskPPO, 0.99).load(file).lr_schedule(1) == 0.01


@pytest.mark.parametrize(
    ("kind", "make", "parent"),
    [
        (RiskDQN, lambda: QRDQN("MlpPolicy", "CartPole-v1", **SMALL), "DQN"),
        (RiskSAC, lambda: TQC("MlpPolicy", "Pendulum-v1", **SMALL), "SAC"),
        (RiskPPO, lambda: RecurrentPPO("MlpLstmPolicy", "CartPole-v1"), "PPO"),
        (RiskPPO, lambda: RiskDQN("MlpPolicy", "CartPole-v1", **SMALL), "PPO"),
        (RiskMaskablePPO, lambda: PPO("MlpPolicy", "CartPole-v1"), "MaskablePPO"),
    ],
)
def test_another_algorithms_file_is_refused(kind, make, parent):
    with pytest.raises(ValueError, match=f"its own files and those of {parent}"):
        kind.load(file_of(make()))


def test_a_file_that_holds_no_agent_is_named(tmp_path):
    RiskDQN("MlpPolicy", "CartPole-v1", **SMALL).policy.save(tmp_path / "policy.pth")
    (tmp_path / "empty.zip").touch()
    for name in ("policy.pth", "empty.zip"):
        with pytest.raises(ValueError, match=f"{name} is no file of a neural agent"):
            RiskDQN.load(tmp_path / name)


def test_a_new_gamma_reaches_the_buffers():
    file = file_of(PPO("MlpPolicy", "CartPole-v1", **SHORT))
    assert RiskPPO.load(file, gym.make("CartPole-v1"), gamma=0.5).learn(32).rollout_buffer.gamma == 0.5
    file = file_of(DQN("MlpPolicy", "CartPole-v1", n_steps=2, **SMALL))
    agent = RiskDQN.load(file, gym.make("CartPole-v1"), gamma=0.5).learn(40)
    assert set(agent.replay_buffer.sample(100).discounts.ravel().tolist()) == {0.5, 0.25}


@pytest.mark.parametrize(
    ("kind", "task"), [(RiskDQN, "CartPole-v1"), (RiskPPO, "CartPole-v1"), (RiskSAC, "Pendulum-v1")]
)
def test_a_failed_save_of_a_policy_keeps_the_old_file(kind, task, tmp_path, monkeypatch):
    policy, path = kind("MlpPolicy", task, risk=Expectile(0.8)).policy, tmp_path / "policy.pth"
    policy.save(path)
    before, save = path.read_bytes(), torch.save

    def save_on_a_full_disk(_, file):
        save("the start", file)
        raise OSError("No space left on device")

    monkeypatch.setattr(torch, "save", save_on_a_full_disk)
    with pytest.raises(OSError, match="No space"):
        policy.save(path)
    assert path.read_bytes() == before and type(type(policy).load(path)) is type(policy)
