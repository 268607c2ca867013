"""Limits are refused by name before memory is taken, and stored things may be damaged."""

import os
import subprocess
import sys
import tracemalloc
import zipfile

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete, MultiBinary, MultiDiscrete
from scipy import sparse

import risk_envs
from helpers import Dials, corridor
from risk_agents import (
    MDP,
    UBSR,
    AsyncUBSRQLearning,
    GenerativeModel,
    Mean,
    ModelBasedAgent,
    RVIPlanner,
    Spectral,
    TransitionLog,
    load,
    sweep,
)
from risk_agents.interop.spaces import FiniteSpace

IDS = np.arange(20_000)


def refusal(call):
    """The message, after checking that little memory was taken."""
    tracemalloc.start()
    try:
        with pytest.raises(ValueError) as caught:
            call()
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()
    return str(caught.value)


@pytest.mark.parametrize(
    "call",
    [
        lambda: MDP.from_outcomes(IDS, IDS, IDS, IDS * 0 + 1, IDS),
        lambda: MDP.from_arrays(np.broadcast_to(np.float32(0), (10**5,) * 3), 0),
        lambda: MDP.from_toolbox([sparse.coo_array((10**6, 10**6))] * 300, 0),
        lambda: risk_envs.InventoryEnv(10_000),
        lambda: risk_envs.InventoryEnv(max_demand=10**12),
        lambda: risk_envs.WaterReservoirEnv(10**6),
        lambda: risk_envs.MachineReplacementEnv(10**6),
        lambda: risk_envs.RandomMDPEnv(10**6),
        lambda: AsyncUBSRQLearning(Mean(), env=Dials(MultiBinary((210, 160)))),
        lambda: ModelBasedAgent(Mean()).learn(Dials(Box(0, 255, (210, 160, 3), np.uint8))),
        lambda: GenerativeModel(Dials(Discrete(10**9))),
        lambda: GenerativeModel(risk_envs.InventoryEnv()).sample(0, 0, 10**12),
        lambda: TransitionLog.collect(corridor(), 10**12),
    ],
)
def test_limits(call):
    assert "the limit is" in refusal(call)


@pytest.mark.filterwarnings("ignore::risk_agents.RiskAgentsWarning")
def test_the_model_based_agent_never_lists_a_large_space(tmp_path, monkeypatch):
    class Ring(Dials):
        def reset(self, *, seed=None, options=None):
            self.x = np.zeros(14, np.int64)
            return self.x.copy(), {}

        def step(self, action):
            self.x[0] = (self.x[0] + action) % 13
            return self.x.copy(), -float(self.x[0] + 1), False, False, {}

    listed, real = [], FiniteSpace.labels.func
    monkeypatch.setattr(FiniteSpace, "labels", property(lambda space: listed.append(space.size) or real(space)))
    env = Ring(MultiDiscrete([13, 13] + [2] * 12))
    ModelBasedAgent(Mean(), seed=0, exploration=0.5).learn(env, 2000).save(tmp_path / "a")
    for agent in (load(tmp_path / "a"), ModelBasedAgent(Mean()).learn(TransitionLog.collect(env, 2000, seed=0))):
        assert (agent.average_risk, agent.predict(np.zeros(14, int))[0]) == (pytest.approx(1), 0)
    assert max(listed) == 2


@pytest.mark.filterwarnings("ignore::risk_agents.RiskAgentsWarning")
@pytest.mark.parametrize("filled", [False, True])
@pytest.mark.parametrize("member", ["table.q.npy", "answer.q_values.npy", "allowed.npy", "agent.json"])
def test_an_oversized_member_of_a_saved_agent(tmp_path, member, filled):
    AsyncUBSRQLearning(Mean(), seed=0).learn(corridor(), 100).save(tmp_path / "a")
    with (
        zipfile.ZipFile(tmp_path / "a.zip") as old,
        zipfile.ZipFile(tmp_path / "b.zip", "w", zipfile.ZIP_DEFLATED) as new,
    ):
        for name in old.namelist():
            with new.open(name, "w") as file:
                if name != member:
                    file.write(old.read(name))
                    continue
                shape = (5000, 1000) if filled else (10**6, 10**6)
                np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": shape})
                file.write(bytes(40_000_000 * filled))
    assert "damaged" in refusal(lambda: load(tmp_path / "b"))


def kinked(at):
    return UBSR(lambda x: x + 9 * max(x - at, 0.0))


def tilted(size):
    return Spectral(lambda u: 1 + size * (1 if u > 0.99 else -1 if u > 0.98 else 0))


@pytest.mark.parametrize(("make", "one", "other"), [(kinked, 100.0, 1000.0), (kinked, 1e9, 1e10), (tilted, 0.1, 0.9)])
def test_own_functions_that_differ_only_far_out(tmp_path, make, one, other):
    RVIPlanner(make(one)).learn(risk_envs.InventoryEnv()).save(tmp_path / "a")
    assert load(tmp_path / "a", risk=make(one)).average_risk > 0
    with pytest.raises(ValueError, match="other values"):
        load(tmp_path / "a", risk=make(other))
    for level in (one, other, one):
        sweep(gym.make("risk/Inventory-v0"), "rvi", {"risk": make(level)}, seeds=1, cache=tmp_path / "cache")
    assert len(list((tmp_path / "cache").iterdir())) == 2


def python(code, **variables):
    ran = subprocess.run([sys.executable, "-c", code], env=os.environ | variables, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    return ran


@pytest.mark.slow
def test_a_damaged_kernel_cache_costs_one_compile(tmp_path):
    def compiles():
        code = "from risk_agents import losses; print(losses.PiecewiseLinear(3, 1)(2))"
        ran = python(code, NUMBA_CACHE_DIR=str(tmp_path))
        assert ran.stdout == "6.0\n"
        return "compiling" in ran.stderr

    assert compiles()
    for pattern, spoil in (("*.nbc", lambda data: data[:900] + bytes(50) + data[950:]), ("*.nbi", lambda data: b"")):
        for file in tmp_path.rglob(pattern):
            file.write_bytes(spoil(file.read_bytes()))
        assert [compiles(), compiles()] == [True, False]


WITHOUT_JIT = """
import math, risk_envs
from risk_agents import *
env = risk_envs.InventoryEnv(3, cost_model="realized")
for risk in Expectile(0.7), Entropic(0.1), UBSR(lambda x: x + max(x, 0.0)), CVaR(0.3), Spectral(lambda u: 2 * u):
    print(solve(env.mdp, risk).average_risk)
for agent in AsyncUBSRQLearning, SyncUBSRQLearning, MLMCQLearning, ModelBasedAgent:
    print(agent(Entropic(0.1), seed=0).learn(env, 1000).average_risk)
"""


@pytest.mark.slow
def test_without_the_compiler_the_answers_are_the_same():
    compiled, plain = (python(WITHOUT_JIT, NUMBA_DISABLE_JIT=flag).stdout.split() for flag in "01")
    assert list(map(float, plain)) == pytest.approx(list(map(float, compiled)), rel=1e-7)
