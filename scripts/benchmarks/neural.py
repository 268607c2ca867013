"""The neural agents and directed exploration: how good their answers are, and what a step costs.

Each accuracy part runs a 20th of the seeds that it is given. Only the functions that need torch import it.
"""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from joblib import Parallel, delayed

from benchmarks import tasks
from benchmarks.timing import at_most, header, in_turns, print_row
from risk_agents import MDP, AsyncUBSRQLearning, ModelBasedAgent, RestartCost, evaluate, parse_risk, solve
from risk_envs import TabularEnv

RIVERSWIM = Path(__file__).parents[3] / "shared" / "data" / "models" / "riverswim.csv"


def print_runs(name: str, run: Callable[[int], str], seeds: int) -> None:
    print_row(name, ", ".join(Parallel(-1)(delayed(run)(seed) for seed in range(max(seeds // 20, 1)))))


def perishable_run(spec: str, cost_unit: float, seed: int) -> str:
    from risk_agents.neural import RiskDQN

    risk, mdp = parse_risk(spec), tasks.perishable_model()
    agent = RiskDQN("MlpPolicy", tasks.Perishable(cost_unit), risk=risk, seed=seed).learn(100_000)
    best, reached = solve(mdp, risk).average_risk, evaluate(mdp, risk, agent).average_risk
    return f"{reached / best - 1:.1%} ({agent.average_risk / cost_unit / best - 1:+.1%})"


def perishable(seeds: int) -> None:
    header("Perishable stock", "Excess risk (the estimate's excess), by seed")
    for spec, cost_unit in (("expectile:0.9", 1), ("expectile:0.9", 1000), ("entropic:0.02", 1)):
        print_runs(f"`{spec}`, costs x {cost_unit:,}", partial(perishable_run, spec, cost_unit), seeds)


def newsvendor_run(seed: int) -> str:
    from risk_agents.neural import RiskSAC

    agent = RiskSAC("MlpPolicy", tasks.Newsvendor(), risk="expectile:0.9", seed=seed).learn(20_000)
    order = agent.predict(np.zeros(1), deterministic=True)[0][0]
    return f"{tasks.Newsvendor.risk_of(order, agent.risk):.3f} ({agent.average_risk:.2f})"


def newsvendor(seeds: int) -> None:
    header("Newsvendor", "True risk (the estimate), by seed")
    print_runs("`expectile:0.9`", newsvendor_run, seeds)


def return_run(make: Callable[[], Any], steps: int, ours: bool, seed: int) -> str:
    from stable_baselines3 import SAC

    from risk_agents.neural import RiskSAC

    agent = (RiskSAC if ours else SAC)("MlpPolicy", make(), seed=seed).learn(steps)
    return f"{tasks.episode_means(agent, make())[0]:.0f}"


def cartpole_run(seed: int) -> str:
    from risk_agents.neural import RiskDQN

    agent = RiskDQN("MlpPolicy", RestartCost(gym.make("CartPole-v1"), 100), seed=seed).learn(100_000)
    return f"{tasks.episode_means(agent, gym.make('CartPole-v1'), 20)[1]:.0f}"


def control(seeds: int) -> None:
    header("Task", "Return, by seed")
    print_runs("Pendulum", partial(return_run, partial(gym.make, "Pendulum-v1"), 15_000, True), seeds)
    print_runs("CartPole", cartpole_run, seeds)


def others(seeds: int) -> None:
    """Needs the packages mo-gymnasium and or-gym-inventory."""
    header("Task", "Return, by seed")
    for agent, ours in (("RiskSAC", True), ("SAC", False)):
        supply_chain = partial(tasks.supply_chain, real_actions=not ours)
        for name, make in (("Reservoir", tasks.reservoir), ("Supply chain", supply_chain)):
            print_runs(f"{name}, {agent}", partial(return_run, make, 20_000, ours), seeds)


def riverswim_run(learner: Any, spec: str, seed: int) -> str:
    """The steps, in blocks of 10,000, after which the policy is first optimal."""
    mdp, risk = MDP.read(RIVERSWIM), parse_risk(spec)
    env, best = TabularEnv(mdp, start_probs=np.eye(len(mdp.states))[0]), solve(mdp, risk).policy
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
            print_runs(f"{learner.__name__}, `{spec}`", partial(riverswim_run, learner, spec), seeds)


PARTS = (perishable, newsvendor, control, others, riverswim)


def step_cost(scale: float) -> None:
    from stable_baselines3 import DQN, SAC

    from risk_agents.neural import RiskDQN, RiskSAC

    for kind, peer, make, steps in ((RiskDQN, DQN, tasks.Perishable, 1000), (RiskSAC, SAC, tasks.Newsvendor, 100)):
        ours, steps = kind("MlpPolicy", make(), risk="expectile:0.9", seed=0), max(int(steps * scale), 16)
        names = ("learning_rate", "learning_starts", "batch_size", "train_freq", "tau", "target_update_interval")
        settings = {name: getattr(ours, name) for name in (*names, "policy_kwargs")}
        if peer is DQN:
            settings["exploration_final_eps"] = ours.exploration_final_eps
        theirs = peer(ours.policy_class, make(), seed=0, **settings)
        works = [partial(model.learn(1100).learn, steps, reset_num_timesteps=False) for model in (ours, theirs)]
        our_time, their_time = in_turns(works, 20)
        at_most(f"A step of `{kind.__name__}`", our_time / steps, peer.__name__, their_time / steps, 1.2)
