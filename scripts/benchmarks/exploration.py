"""Directed exploration: how soon it finds what lies far away, and what it costs where nothing does."""

import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from joblib import Parallel, delayed

from benchmarks.tasks import episode_means
from benchmarks.timing import header, print_row, print_runs
from risk_agents import MDP, AsyncUBSRQLearning, Mean, ModelBasedAgent, evaluate, parse_risk, solve
from risk_envs import TabularEnv

RIVERSWIM = Path(__file__).parents[3] / "shared" / "data" / "models" / "riverswim.csv"


def from_the_first_state(mdp: MDP) -> TabularEnv:
    return TabularEnv(mdp, start_probs=np.eye(len(mdp.states))[0])


def riverswim_run(learner: Any, spec: str, seed: int) -> str:
    """The steps, in blocks of 10,000, after which the policy is first optimal."""
    mdp, risk = MDP.read(RIVERSWIM), parse_risk(spec)
    env, best = from_the_first_state(mdp), solve(mdp, risk).policy
    agent = learner(risk, exploration="directed", seed=seed)
    with warnings.catch_warnings(action="ignore"):  # early blocks have not settled
        for steps in range(10_000, 300_001, 10_000):
            if np.array_equal(agent.learn(env, 10_000).policy, best):
                return f"{steps:,}"
    return "over 300,000"


def riverswim(seeds: int) -> None:
    header("Riverswim", "Steps to the optimal policy, by seed")
    for learner in (ModelBasedAgent, AsyncUBSRQLearning):
        for spec in ("mean", "expectile:0.55"):
            print_runs(f"{learner.__name__}, `{spec}`", partial(riverswim_run, learner, spec), seeds, 20)


def chain(stages: int, seed: int) -> MDP:
    """One of three actions moves on, four times in five. The others start again, for a small sum. The end pays well."""
    rows = []
    for stage, right in enumerate(np.random.default_rng(seed).integers(3, size=stages).tolist()):
        rows += [(stage, right, min(stage + 1, stages - 1), 0.8, -10.0 * (stage == stages - 1))]
        rows += [(stage, right, stage, 0.2, 0.0)]
        rows += [(stage, action, 0, 1.0, -0.5) for action in range(3) if action != right]
    return MDP.from_outcomes(*zip(*rows, strict=True))


def steps_needed(stages: int) -> int:
    """To try each pair 20 times: each of a stage's 40 wrong tries needs a walk there."""
    return round(sum(40 * (stage / 0.8 + 1) for stage in range(stages)))


def finds_the_last_stage(stages: int, seed: int) -> bool:
    mdp, agent = chain(stages, seed), ModelBasedAgent(Mean(), exploration="directed", seed=seed)
    with warnings.catch_warnings(action="ignore"):
        agent.learn(from_the_first_state(mdp), 2 * steps_needed(stages))
    return evaluate(mdp, Mean(), agent, per_state=True).average_risk < solve(mdp, Mean()).average_risk + 1e-6


def chains(seeds: int) -> None:
    header("Stages", "Steps needed", "Seeds that find the optimum in twice those")
    for stages in (10, 16, 25, 40):
        found = Parallel(-1)(delayed(finds_the_last_stage)(stages, seed) for seed in range(max(seeds // 10, 1)))
        print_row(str(stages), f"{steps_needed(stages):,}", f"{sum(found)} of {len(found)}")


def taxi_run(exploration: str, steps: int, seed: int) -> str:
    env, start = gym.make("Taxi-v4"), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        agent = ModelBasedAgent(Mean(), exploration=exploration, seed=seed).learn(env, steps)
        duration = time.process_time() - start
        return f"{episode_means(agent, env, 100, first_seed=0)[0]:.1f} ({duration:.1f} s)"


def directed_taxi(seeds: int) -> None:
    header("Taxi-v4, model-based", "Return (time to learn), by seed")
    for exploration in ("uniform", "directed"):
        print_runs(f"{exploration}, 100,000 steps", partial(taxi_run, exploration, 100_000), seeds)


PARTS = (riverswim, chains, directed_taxi)
