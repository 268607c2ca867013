"""Simulated logs whose true model is known, so that advice and intervals from them can be marked."""

from dataclasses import dataclass

import gymnasium as gym
import numba
import numpy as np
from numpy.typing import NDArray
from scipy import stats

import risk_envs  # noqa: F401
from risk_agents import MDP, RiskMeasure, TransitionLog, parse_risk, solve
from risk_agents.mdp.model import rows_of

# The share of steps that follow a habit, the rest being uniform; and the share of states where that habit is a guess.
BEHAVIOURS = {"uniform": (0.0, 0.0), "60% best": (0.6, 0.0), "90% best": (0.9, 0.0), "80% habit": (0.8, 0.5)}
SIZES = (2_000, 20_000, 300_000)
RISKS = ("mean", "expectile:0.9", "cvar:0.8")
WEAR_BINS = 8


def with_extra_costs(transitions: NDArray, usual: NDArray, extras: NDArray) -> MDP:
    """Each step costs its pair's `usual` and one of the equally likely `extras`."""
    state, action, following, extra = (each.ravel() for each in np.indices((*transitions.shape, len(extras))))
    probs = transitions[state, action, following] / len(extras)
    return MDP.from_outcomes(state, action, following, probs, usual[state, action] + extras[extra])


def noisy(seed: int) -> MDP:
    """Five actions that differ by much less than the noise of their costs."""
    rng = np.random.default_rng(seed)
    extras = np.array([0, 0, 0, 0, 1, 2, 8.0])
    return with_extra_costs(rng.dirichlet(np.full(20, 0.3), (20, 5)), rng.normal(10, 0.3, (20, 5)), extras)


def wear(seed: int) -> MDP:
    """Run, service or renew a part whose wear a sensor reads. Costs have a long tail."""
    levels, transitions = np.arange(WEAR_BINS), np.zeros((WEAR_BINS, 3, WEAR_BINS))
    for action, start in enumerate([levels, np.maximum(levels - 2, 0), 0 * levels]):
        for rise, chance in enumerate([0.15, 0.5, 0.25, 0.1]):
            transitions[levels, action, np.minimum(start + rise, WEAR_BINS - 1)] += chance
    usual = 0.3 * levels[:, None] ** 2 * [1, 0.7, 0.4] + [0, 3, 7]
    return with_extra_costs(transitions, usual, stats.lognorm.ppf((np.arange(50) + 0.5) / 50, 0.8))


def built_in(name: str, **settings: object) -> MDP:
    return MDP.from_env(gym.make(f"risk/{name}-v0", cost_model="realized", **settings))


MODELS = {
    "noisy": noisy,
    "machine": lambda seed: built_in("MachineReplacement"),
    "inventory": lambda seed: built_in("Inventory"),
    "sparse": lambda seed: built_in("RandomMDP", n_states=15, n_actions=3, branching=8, model_seed=seed),
    "reservoir": lambda seed: built_in("WaterReservoir"),
    "wear": wear,
}
SETTLED_ON = ("noisy", "machine", "inventory")  # the others had no part in the choice of the method


@dataclass(frozen=True)
class Case:
    model: str
    behaviour: str
    size: int
    spec: str

    @property
    def risk(self) -> RiskMeasure:
        return parse_risk(self.spec)

    def draw(self, seed: int) -> tuple[MDP, NDArray, TransitionLog]:
        """The true model, the behaviour's probabilities, and one trajectory of it."""
        mdp = MODELS[self.model](seed)
        rng, rows, (n_states, n_actions) = np.random.default_rng([seed, self.size]), rows_of(mdp), mdp.mask.shape
        (follows, guesses), best = BEHAVIOURS[self.behaviour], solve(mdp, self.risk, per_state=True).policy
        habit = np.where(rng.random(n_states) < guesses, rng.integers(n_actions, size=n_states), best)
        behaviour = follows * np.eye(n_actions)[habit] + (1 - follows) / n_actions
        chances = np.cumsum(rows.prob * behaviour[rows.state, rows.action])
        taken = rows.take(walk(chances, rows.next_state, rng.random(self.size)))
        frame = {"state": taken.state, "action": taken.action, "cost": taken.cost, "next_state": taken.next_state}
        if self.model != "wear":
            return mdp, behaviour, TransitionLog.from_frame(frame)
        frame |= {name: frame[name] + rng.uniform(-0.5, 0.5, self.size) for name in ("state", "next_state")}
        return mdp, behaviour, TransitionLog.from_frame(frame, bins={"state": np.arange(WEAR_BINS + 1) - 0.5})


@numba.njit
def walk(chances: NDArray, following: NDArray, draws: NDArray) -> NDArray:
    """The outcomes along a trajectory from state 0. Those of state s fill the cumulative `chances` from s to s + 1."""
    path, state = np.empty(len(draws), np.int64), 0
    for step, draw in enumerate(draws):
        path[step] = np.searchsorted(chances, state + draw)
        state = following[path[step]]
    return path


def cases(models: list[str]) -> list[Case]:
    """Each model meets every behaviour at every size. The measures take turns, so that three models meet them all."""
    return [
        Case(model, behaviour, size, RISKS[(i + j + list(MODELS).index(model)) % len(RISKS)])
        for model in models
        for i, behaviour in enumerate(BEHAVIOURS)
        for j, size in enumerate(SIZES)
    ]
