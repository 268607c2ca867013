"""The neural agents: how good their answers are, and what a step costs. Only functions that need torch import it."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks import tasks
from benchmarks.exact_tasks import TASKS, TaskEnv
from benchmarks.timing import at_most, header, in_turns, print_row, print_runs
from risk_agents import RestartCost, RiskAgentsWarning, TransitionLog


def scored(name: str, learn: Callable[[], Any]) -> str:
    """The policy's excess over the optimum, and the estimate's error; with a star if `learn` warned of it."""
    task = TASKS[name]
    with warnings.catch_warnings(record=True, action="always", category=RiskAgentsWarning) as said:
        agent = learn()
    truth = task.true_risk(agent.predict(task.readings(), deterministic=True)[0])
    star = "*" * any(each.category is RiskAgentsWarning for each in said)
    return f"{task.excess(truth):.1%} ({(agent.average_risk - truth) / abs(truth):+.0%}{star})"


def online_run(kind: str, copies: int, steps: int, name: str, seed: int) -> str:
    from stable_baselines3.common.env_util import make_vec_env

    from risk_agents import neural

    env = make_vec_env(partial(TaskEnv, TASKS[name]), copies)
    return scored(name, partial(getattr(neural, kind)("MlpPolicy", env, risk=TASKS[name].risk, seed=seed).learn, steps))


def on_the_suite(title: str, run: Callable[[str, int], str], seeds: int) -> None:
    header("Task", title)
    for name in TASKS:
        print_runs(name, partial(run, name), seeds)


def dqn(seeds: int) -> None:
    on_the_suite("`RiskDQN`", partial(online_run, "RiskDQN", 1, 100_000), seeds)


def ppo(seeds: int) -> None:
    on_the_suite("`RiskPPO`, 16 copies", partial(online_run, "RiskPPO", 16, 500_000), seeds)


def log_of_the_rule(name: str, seed: int) -> TransitionLog:
    """20,000 steps, of which a tenth slip into a random action."""
    env, rule, rng = TaskEnv(TASKS[name]), TASKS[name].rule, np.random.default_rng(seed)
    n_actions = len(env.mdp.actions)
    return TransitionLog.collect(
        env, 20_000, lambda x: int(rule(x) if rng.random() > 0.1 else rng.integers(n_actions)), seed
    )


def log_run(name: str, seed: int) -> str:
    from risk_agents.neural import RiskDQN

    agent = RiskDQN("MlpPolicy", None, risk=TASKS[name].risk, seed=seed)
    return scored(name, partial(agent.learn, log_of_the_rule(name, seed)))


def dqn_logs(seeds: int) -> None:
    on_the_suite("`RiskDQN`, from a log", log_run, seeds)
    header("Task", "The rule")
    for name, task in TASKS.items():
        print_row(name, f"{task.excess(task.true_risk([task.rule(row) for row in task.readings()])):.1%}")


def cql_run(name: str, seed: int) -> str:
    import d3rlpy

    task, log = TASKS[name], log_of_the_rule(name, seed)
    states, is_last = np.float32(log.states.tolist()).reshape(len(log), -1), np.arange(len(log)) == len(log) - 1
    records = d3rlpy.dataset.MDPDataset(states, log.actions, -log.costs, np.zeros(len(log)), is_last)
    d3rlpy.seed(seed)
    scalers = d3rlpy.preprocessing.StandardObservationScaler(), d3rlpy.preprocessing.StandardRewardScaler()
    agent = d3rlpy.algos.DiscreteCQLConfig(
        observation_scaler=scalers[0], reward_scaler=scalers[1], target_update_interval=100, learning_rate=3e-4
    ).create()
    agent.fit(records, 8000, 8000, logger_adapter=d3rlpy.logging.NoopAdapterFactory(), show_progress=False)
    return f"{task.excess(task.true_risk(agent.predict(task.readings()))):.1%}"


def cql_logs(seeds: int) -> None:
    """Needs the package d3rlpy. It has no risk measures, so this takes the tasks under the mean."""
    header("Task", "Discrete CQL")
    for name in (name for name, task in TASKS.items() if task.risk == "mean"):
        print_runs(name, partial(cql_run, name), seeds)


def newsvendor_run(seed: int) -> str:
    from risk_agents.neural import RiskSAC

    agent = RiskSAC("MlpPolicy", tasks.Newsvendor(), risk="expectile:0.9", seed=seed).learn(20_000)
    order = agent.predict(np.zeros(1), deterministic=True)[0][0]
    return f"{tasks.Newsvendor.risk_of(order, agent.risk):.3f} ({agent.average_risk:.2f})"


def newsvendor(seeds: int) -> None:
    header("Newsvendor", "True risk (the estimate), by seed")
    print_runs("`expectile:0.9`", newsvendor_run, seeds)


def return_run(kind: str, make: Callable[[], Any], copies: int, steps: int, seed: int) -> str:
    import stable_baselines3
    from stable_baselines3.common.env_util import make_vec_env

    from risk_agents import neural

    learner = getattr(neural if kind.startswith("Risk") else stable_baselines3, kind)
    with warnings.catch_warnings(action="ignore"):
        agent = learner("MlpPolicy", make_vec_env(make, copies), seed=seed).learn(steps)
    return f"{tasks.episode_means(agent, make(), 20)[0]:.0f}"


def cartpole_run(seed: int) -> str:
    from risk_agents.neural import RiskDQN

    agent = RiskDQN("MlpPolicy", RestartCost(gym.make("CartPole-v1"), 100), seed=seed).learn(100_000)
    return f"{tasks.episode_means(agent, gym.make('CartPole-v1'), 20)[1]:.0f}"


def control(seeds: int) -> None:
    header("Task", "Return, by seed")
    print_runs("Pendulum", partial(return_run, "RiskSAC", partial(gym.make, "Pendulum-v1"), 1, 15_000), seeds)
    print_runs("CartPole", cartpole_run, seeds)


def lunar_lander(seeds: int) -> None:
    """Needs the package Box2D."""
    header("LunarLander", "Return, by seed")
    for kind in ("RiskDQN", "DQN"):
        print_runs(kind, partial(return_run, kind, partial(gym.make, "LunarLander-v3"), 1, 100_000), seeds)


def supply_chains(seeds: int) -> None:
    """Needs the package gym-invmgmt."""
    header("Task", "Return, by seed")
    for name, kind, copies, steps in (("Serial-v0", "RiskSAC", 1, 20_000), ("MultiEchelon-v0", "RiskPPO", 16, 500_000)):
        print_runs(
            f"{name}, {kind}", partial(return_run, kind, partial(tasks.supply_chain, name), copies, steps), seeds
        )
    for name in ("Serial-v0", "MultiEchelon-v0"):
        env = tasks.supply_chain(name)
        print_row(f"{name}, base stock", f"{tasks.episode_means(tasks.tuned_base_stock(env), env, 20)[0]:.0f}")


PARTS = (dqn, ppo, dqn_logs, cql_logs, newsvendor, control, lunar_lander, supply_chains)


def step_cost(scale: float) -> None:
    from stable_baselines3 import DQN, PPO, SAC

    from risk_agents.neural import RiskDQN, RiskPPO, RiskSAC

    stock, shared = partial(TaskEnv, TASKS["Perishable stock"]), ("learning_rate", "batch_size", "policy_kwargs")
    replayed = ("learning_starts", "train_freq", "tau", "target_update_interval")
    for kind, peer, make, steps, names in (
        (RiskDQN, DQN, stock, 1000, (*replayed, "exploration_final_eps")),
        (RiskPPO, PPO, stock, 2048, ("n_steps", "n_epochs")),
        (RiskSAC, SAC, tasks.Newsvendor, 100, replayed),
    ):
        ours, steps = kind("MlpPolicy", make(), risk="expectile:0.9", seed=0), max(int(steps * scale), 16)
        steps = ours.n_steps if peer is PPO else steps  # PPO would finish its rollout anyway
        theirs = peer(ours.policy_class, make(), seed=0, **{name: getattr(ours, name) for name in (*shared, *names)})
        with warnings.catch_warnings(action="ignore"):  # runs this short are rough
            works = [partial(model.learn(1100).learn, steps, reset_num_timesteps=False) for model in (ours, theirs)]
            our_time, their_time = in_turns(works, max(int(20 * scale), 2))
        at_most(f"A step of `{kind.__name__}`", our_time / steps, peer.__name__, their_time / steps, 1.2)
