"""The tabular agents with gamma, against exact optima. `sepsis` needs the package icu-sepsis."""

import warnings
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import polars as pl
from joblib import Parallel, delayed

from benchmarks.timing import header, print_row
from risk_agents import (
    MDP,
    AsyncOCEQLearning,
    AsyncUBSRQLearning,
    Mean,
    MLMCQLearning,
    ModelBasedAgent,
    RiskMeasure,
    RVIPlanner,
    SyncUBSRQLearning,
    TransitionLog,
    parse_risk,
)
from risk_agents._checks import collecting_warnings
from risk_agents.planning.episodes import evaluate_episodes, solve_episodes

TASKS = {"CliffWalkingSlippery-v1": 0.99, "FrozenLake8x8-v1": 0.999}
DIRECTED = {"exploration": "directed"}
LEARNERS = {
    "RVIPlanner": (RVIPlanner, {}),
    "SyncUBSRQLearning": (SyncUBSRQLearning, {}),
    "MLMCQLearning": (MLMCQLearning, {}),
    "AsyncUBSRQLearning": (AsyncUBSRQLearning, {}),
    "AsyncUBSRQLearning, directed": (AsyncUBSRQLearning, DIRECTED),
    "AsyncOCEQLearning": (AsyncOCEQLearning, {}),
    "ModelBasedAgent, directed": (ModelBasedAgent, DIRECTED),
}


def span(values: Any, form: str = ".1%") -> str:
    return " to ".join(dict.fromkeys(format(each + 0.0, form) for each in np.round([min(values), max(values)], 4)))


def learn_one(learner: str, task: str, seed: int) -> tuple[float, float, bool]:
    (kind, settings), gamma, env = LEARNERS[learner], TASKS[task], gym.make(task)
    mdp = MDP.from_env(env, episodic=True)
    best = solve_episodes(mdp, Mean(), gamma).episode_risk
    with collecting_warnings() as said:
        agent = kind(Mean(), gamma=gamma, seed=seed, **settings).learn(env)
    truth = evaluate_episodes(mdp, Mean(), agent.policy[agent.states.find_all(mdp.states[:-1])], gamma).episode_risk
    return (truth - best) / abs(best), (agent.episode_risk - truth) / abs(best), bool(said)


def episodes(seeds: int) -> None:
    header("Agent", "Task", "Median excess", "Range", "Estimate's error", "Warned")
    for learner in LEARNERS:
        for task in TASKS:
            runs = Parallel(-1)(delayed(learn_one)(learner, task, seed) for seed in range(max(seeds // 30, 1)))
            excess, error, warned = np.array(runs).T
            print_row(
                learner, task, f"{abs(np.median(excess)):.1%}", span(excess), span(error, "+.0%"), f"{warned.sum():.0f}"
            )


class Clinic(gym.Env):
    """A random episodic task with 12 states to start in, a noisy cost, and a payment if it ends well."""

    def __init__(self) -> None:
        rng, n = np.random.default_rng(7), 12
        self.observation_space, self.action_space = gym.spaces.Discrete(n), gym.spaces.Discrete(3)
        self.initial_state_distrib, self.P = rng.dirichlet(np.ones(n)), {}
        for state in range(n):
            self.P[state] = {}
            for action in range(3):
                probs, cost = rng.dirichlet([2, 2, 2, 1, 0.5]), rng.uniform(0, 1)
                moves = [(y, -cost - rng.exponential(0.3), False) for y in rng.choice(n, 3).tolist()]
                outcomes = [*moves, (0, 5.0, True), (0, -10.0, True)]
                self.P[state][action] = [(p, *each) for p, each in zip(probs, outcomes, strict=True)]

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[int, dict]:
        super().reset(seed=seed)
        self.state = int(np.searchsorted(np.cumsum(self.initial_state_distrib)[:-1], self.np_random.random()))
        return self.state, {}

    def step(self, action: int) -> tuple[int, float, bool, bool, dict]:
        outcomes, u = self.P[self.state][int(action)], self.np_random.random()
        _, self.state, reward, ended = next((each for each in outcomes if (u := u - each[0]) < 0), outcomes[-1])
        return self.state, reward, ended, False, {}


# The task, gamma, the measure, the behaviour's share of optimal actions, and the number of records.
LOGS = [
    ("FrozenLake-v1", 0.99, "mean", 0.5, 5000),
    ("FrozenLake-v1", 0.99, "expectile:0.6", 0.95, 20_000),
    ("CliffWalkingSlippery-v1", 0.99, "mean", 0.9, 5000),
    ("CliffWalkingSlippery-v1", 0.99, "expectile:0.6", 0.6, 20_000),
    ("Clinic", 1.0, "mean", 0.95, 2000),
    ("Clinic", 0.95, "mean-cvar:0.7,0.8", 0.5, 10_000),
    ("FrozenLake-v1", 0.99, "mean", 0.98, 2000),  # with next to nothing to gain, to tempt a false claim
    ("Clinic", 1.0, "mean", 0.99, 500),
]


def mark_one_log(task: str, gamma: float, risk: RiskMeasure, skill: float, size: int, seed: int) -> dict[str, bool]:
    env = Clinic() if task == "Clinic" else gym.make(task)
    mdp = MDP.from_env(env, episodic=True)
    actions = np.eye(len(mdp.actions))
    behaviour = skill * actions[solve_episodes(mdp, risk, gamma).policy] + (1 - skill) * actions.mean(axis=0)
    with warnings.catch_warnings(action="ignore"):  # thin logs are the point
        agent = ModelBasedAgent(risk, gamma=gamma, seed=seed).learn(TransitionLog.collect(env, size, behaviour, seed))
        (low, high), (least_gain, most_gain) = agent.confidence_interval(), agent.improvement_interval()
    table = behaviour.copy()  # which goes on where there is no advice
    table[mdp.states.find_all(agent.states)] = actions[agent.policy]
    truth, logged = (evaluate_episodes(mdp, risk, each, gamma).episode_risk for each in (table, behaviour))
    return {
        "Risk held": low <= truth <= high,
        "Gain held": least_gain <= logged - truth <= most_gain,
        "False gains": least_gain > 0 > logged - truth,
        "Gains claimed": least_gain > 0,
        "Truly better": truth < logged,
    }


def episode_logs(seeds: int, first_seed: int = 0) -> None:
    for number, (task, gamma, spec, skill, size) in enumerate(LOGS):
        case = task, gamma, parse_risk(spec), skill, size
        marks = pl.DataFrame(Parallel(-1)(delayed(mark_one_log)(*case, first_seed + seed) for seed in range(seeds)))
        if number == 0:
            header("Task", "gamma", "Measure", "Optimal actions", "Records", *marks.columns)
        print_row(task, str(gamma), spec, f"{skill:.0%}", f"{size:,}", *(f"{each:.0%}" for each in marks.mean().row(0)))


def sepsis(seeds: int) -> None:
    """From 20,000 episodes of the benchmark's own expert. Survival is exact, and the expert acts where advice lacks."""
    from importlib.util import find_spec

    data = np.load(Path(find_spec("icu_sepsis").origin).parent / "envs" / "assets" / "dynamics.npz")
    moves, rewards, starts, expert = (data[name] for name in ("tx_mat", "r_mat", "d_0", "expert_policy"))
    n = len(starts) - 3  # the last three states are death, survival, and what follows either

    def survival(table: Any) -> float:
        chain = np.einsum("sa,say->sy", table[:n], moves[:n])
        return starts[:n] @ np.linalg.solve(np.eye(n) - chain[:, :n], (table[:n] * (moves * rewards)[:n].sum(2)).sum(1))

    header("Seed", "The expert", "Average per step", "gamma=1", "Its held-out figure", "95% interval")
    for seed in range(max(seeds // 30, 1)):
        rng, parts = np.random.default_rng(seed), []
        episode, state = np.arange(20_000), rng.choice(len(starts), 20_000, p=starts)
        while len(state):
            action = (expert[state].cumsum(1)[:, :-1] < rng.random((len(state), 1))).sum(1)
            reached = (moves[state, action].cumsum(1)[:, :-1] < rng.random((len(state), 1))).sum(1)
            columns = episode, state, action, rewards[state, action, reached], reached, reached >= n
            parts.append(
                pl.DataFrame(
                    columns, ["episode", "state", "action", "reward", "next_state", "terminated"], orient="col"
                )
            )
            episode, state = episode[reached < n], reached[reached < n]
        log, figures = TransitionLog.from_frame(pl.concat(parts).sort("episode", maintain_order=True)), []
        for gamma in ("average", 1):
            with warnings.catch_warnings(action="ignore"):
                agent, table = ModelBasedAgent(Mean(), gamma=gamma, seed=seed).learn(log), expert.copy()
            table[list(agent.states)] = np.eye(expert.shape[1])[np.array(agent.actions)[agent.policy]]
            figures.append(survival(table))
        shown = (f"{each:.1%}" for each in (survival(expert), *figures, -agent.held_out_risk))
        print_row(str(seed), *shown, span(-np.array(agent.confidence_interval())))


PARTS = (episodes, episode_logs, sepsis)
