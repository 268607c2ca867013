"""Models, environments and plain reference code that several test files use."""

import json
import sys
from pathlib import Path
from unittest import mock

import gymnasium as gym
import numpy as np
import pytest
from scipy import optimize
from typer.testing import CliRunner

import risk_envs
from risk_agents import MDP
from risk_agents.cli import app
from risk_agents.mdp.model import rows_of

ROOT = Path(__file__).parents[2]
SHARED = ROOT.parent / "shared" / "data"
APPLICATIONS = ["risk/MachineReplacement-v0", "risk/WaterReservoir-v0", "risk/Inventory-v0"]
TAXI = next(name for name in gym.registry if name.startswith("Taxi-v"))
SPECS = [
    "mean", "expectile:0.2", "expectile:0.9", "entropic:0.5", "entropic:-0.5", "cvar:0.7", "mean-cvar:0.3,0.8",
    "oce:2,0.5", "soft-quantile:0.2,2", "polynomial:0.3,0.7,0.5,0.5",
    "evar:0.3", "chi-squared:0.1", "mean-semideviation:0.5", "0.8*mean+0.2*evar:0.9", "var:0.6",
]  # fmt: skip


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"the public data file {name} is not beside this checkout")
    return SHARED / name


def bus_cost(state, action):
    return 10.075 if action else 0.002293 * state


def random_arrays(n_states, n_actions, seed=0):
    rng = np.random.default_rng(seed)
    return rng.dirichlet(np.ones(n_states), (n_states, n_actions)), rng.normal(1, 1, (n_states, n_actions))


def outcomes(mdp):
    """Sorted (state, action, next state, probability, cost), in labels."""
    rows = zip(*(column.tolist() for column in rows_of(mdp)), strict=True)
    return sorted(((mdp.states[s], mdp.actions[a], mdp.states[y], round(p, 12), c) for s, a, y, p, c in rows), key=repr)


def records(log):
    return list(
        zip(log.states.tolist(), log.actions.tolist(), log.costs.tolist(), log.next_states.tolist(), strict=True)
    )


def plain_expectile(values, tau, probs=None):
    values = np.asarray(values, float)
    probs = np.ones(len(values)) if probs is None else probs
    if np.ptp(values) == 0:
        return values[0]
    return optimize.brentq(
        lambda m: (probs * np.where(values > m, tau, 1 - tau)) @ (values - m), values.min(), values.max(), xtol=1e-14
    )


def masked_env():
    """Costs are near 6, so a forbidden pair left at Q = 0 would look best."""
    transitions, costs = random_arrays(4, 3)
    mask = np.array([[1, 1, 0], [0, 1, 1], [1, 1, 0], [1, 0, 0]], bool)
    return gym.wrappers.TimeLimit(risk_envs.TabularEnv(MDP.from_arrays(transitions, costs + 5, mask)), 7)


class Corridor(gym.Env):
    """Someone else's episodic task, with no model: cells 5 to 8, where action 2 moves on and 1 stays.

    Steps cost 1, except the terminating one from cell 7, which pays 5. The optimum is -1 a step.
    """

    def __init__(self):
        self.observation_space = gym.spaces.Discrete(4, start=5)
        self.action_space = gym.spaces.Discrete(2, start=1)
        self.cell = 5

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = 5
        return self.cell, {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.cell = min(self.cell + int(action) - 1, 8)
        return self.cell, 5.0 if self.cell == 8 else -1.0, self.cell == 8, False, {}


CORRIDOR_RECORDS = {(5, 1, 1.0, 5), (5, 2, 1.0, 6), (6, 1, 1.0, 6), (6, 2, 1.0, 7), (7, 1, 1.0, 7), (7, 2, -5.0, 5)}


def corridor():
    return gym.wrappers.TimeLimit(Corridor(), 5)


class Clinic(gym.Env):
    """Rushing cures 60% in one step, and the full course 90% in three. A cure pays 1. It has a toy-text table."""

    observation_space, action_space = gym.spaces.Discrete(3), gym.spaces.Discrete(2)
    initial_state_distrib = np.array([1.0, 0, 0])
    P = {
        day: {
            0: [(0.6, 0, 1.0, True), (0.4, 0, 0.0, True)],
            1: [(1.0, day + 1, 0.0, False)] if day < 2 else [(0.9, 0, 1.0, True), (0.1, 0, 0.0, True)],
        }
        for day in range(3)
    }

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.day = 0
        return self.day, {}

    def step(self, action):
        first, *rest = self.P[self.day][int(action)]
        _, self.day, reward, ended = first if self.np_random.random() < first[0] else rest[0]
        return self.day, reward, ended, False, {}


class Dials(gym.Env):
    """Shows random observations from any finite space. Only the action `target` is free."""

    def __init__(self, observation_space, action_space=None, target=1):
        self.observation_space, self.target = observation_space, target
        self.action_space = action_space or gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.observation_space.seed(int(self.np_random.integers(2**31)))
        return self.observation_space.sample(), {}

    def step(self, action):
        assert self.action_space.contains(action)
        return self.observation_space.sample(), -float(not np.array_equal(action, self.target)), False, False, {}


def pond_step(storage, release, inflow, season):
    """The pickles in tests/stored name this and the next function."""
    return min(storage - release + inflow, 10), (3 + season - release) ** 2


def pond_releases(storage):
    return [release for release in (0, 2, 3, 4) if release <= storage]


def advise(*arguments):
    """The command's JSON. tests/project/test_manual.py also runs it in a fresh process."""
    with mock.patch.object(sys, "path", list(sys.path)):  # which a user's own system extends
        ran = CliRunner().invoke(app, ["advise", *map(str, arguments), "--json"], catch_exceptions=False)
    assert ran.exit_code == 0, ran.output
    return json.loads(ran.stdout)
