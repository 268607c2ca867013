"""The neural agents: how good their answers are, and what a step costs. Only functions that need torch import it."""

import itertools
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import optimize

from benchmarks import tasks
from benchmarks.exact_tasks import TASKS, TWO_SUPPLIERS, Task, TaskEnv
from benchmarks.timing import at_most, header, print_row, print_runs
from risk_agents import MDP, Mean, RiskAgentsWarning, TransitionLog, parse_risk, solve
from risk_agents.planning.episodes import evaluate_episodes, solve_episodes

OCES = ("cvar:0.5", "mean-cvar:0.5,0.8")


def scored(task: Task, learn: Callable[[], Any]) -> str:
    """The policy's excess over the optimum, and the estimate's error; with a star if `learn` warned of it."""
    with warnings.catch_warnings(record=True, action="always", category=RiskAgentsWarning) as said:
        agent = learn()
    truth = task.true_risk(agent.predict(task.readings(), deterministic=True)[0])
    star = "*" * any(each.category is RiskAgentsWarning for each in said)
    error = "no estimate" if agent._why_no_estimate else f"{(agent.average_risk - truth) / abs(truth):+.0%}"
    logged = f", logged {task.excess(agent.logged_risk):.0%}" if hasattr(agent, "logged_risk") else ""
    return f"{task.excess(truth):.1%} ({error}{star}{logged})"


def online_run(kind: str, n_envs: int, steps: int, name: str, seed: int, risk: str | None = None) -> str:
    from stable_baselines3.common.env_util import make_vec_env

    from risk_agents import neural

    task = TASKS[name].under(risk)
    env = make_vec_env(partial(TaskEnv, task), n_envs)
    return scored(task, partial(getattr(neural, kind)("MlpPolicy", env, risk=task.risk, seed=seed).learn, steps))


def on_the_suite(title: str, run: Callable[[str, int], str], seeds: int) -> None:
    header("Task", title)
    for name in TASKS:
        print_runs(name, partial(run, name), seeds)


def dqn(seeds: int) -> None:
    on_the_suite("`RiskDQN`", partial(online_run, "RiskDQN", 1, 100_000), seeds)


def ppo(seeds: int) -> None:
    on_the_suite("`RiskPPO`, 16 environments", partial(online_run, "RiskPPO", 16, 500_000), seeds)


def log_of_the_rule(task: Task, seed: int, slips: float = 0.1) -> TransitionLog:
    """20,000 steps, of which a share slip into a random action."""
    env, rule, rng = TaskEnv(task), task.rule, np.random.default_rng(seed)
    n_actions = len(env.mdp.actions)
    return TransitionLog.collect(
        env, 20_000, lambda x: int(rule(x) if rng.random() > slips else rng.integers(n_actions)), seed
    )


def log_run(name: str, seed: int) -> str:
    return offline_run(TASKS[name], 0.1, seed)


def offline_run(task: Task, slips: float, seed: int) -> str:
    from risk_agents.neural import OfflineRiskDQN

    agent = OfflineRiskDQN("MlpPolicy", None, risk=task.risk, seed=seed)
    return scored(task, partial(agent.learn, log_of_the_rule(task, seed, slips)))


def two_suppliers(seeds: int) -> None:
    header("Measure", "Random actions in the log", "`OfflineRiskDQN`")
    for risk, slips in itertools.product(("mean", "expectile:0.8"), (0.1, 0.5, 1.0)):
        print_runs(f"`{risk}` | {slips:.0%}", partial(offline_run, TWO_SUPPLIERS.under(risk), slips), seeds)


def dqn_logs(seeds: int) -> None:
    on_the_suite("`RiskDQN`, from a log", log_run, seeds)
    header("Task", "The rule")
    for name, task in TASKS.items():
        print_row(name, f"{task.excess(task.true_risk([task.rule(row) for row in task.readings()])):.1%}")


def cql_run(name: str, seed: int) -> str:
    import d3rlpy

    task, log = TASKS[name], log_of_the_rule(TASKS[name], seed)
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


def under_oces(title: str, run: Callable[..., str], seeds: int) -> None:
    """Without the reservoir, which no neural agent masters."""
    header("Task", "Measure", "Risk-neutral optimum", title)
    for name, risk in itertools.product((name for name in TASKS if name != "Reservoir"), OCES):
        risk = "cvar:0.2" if (name, risk) == ("Admission", "cvar:0.5") else risk  # whose optimum is 0
        task = TASKS[name].under(risk)
        neutral = task.excess(task.true_risk(solve(task.model(), Mean()).policy))
        print_runs(f"{name} | `{risk}` | {neutral:.1%}", partial(run, name, risk=risk), seeds)


def dqn_oce(seeds: int) -> None:
    under_oces("`RiskDQN`", partial(online_run, "RiskDQN", 1, 100_000), seeds)


def ppo_oce(seeds: int) -> None:
    under_oces("`RiskPPO`, 16 environments", partial(online_run, "RiskPPO", 16, 500_000), seeds)


def newsvendor_run(risk: str, steps: int, seed: int) -> str:
    from risk_agents.neural import RiskSAC

    agent = RiskSAC("MlpPolicy", tasks.Newsvendor(), risk=risk, seed=seed).learn(steps)
    order = agent.predict(np.zeros(1), deterministic=True)[0][0]
    return f"{tasks.Newsvendor.risk_of(order, agent.risk):.3f} ({agent.average_risk:.2f})"


def newsvendor(seeds: int) -> None:
    header("Newsvendor", "The best order's risk", "The risk-neutral order's", "True risk (the estimate), by seed")
    for spec, steps in ({"expectile:0.9": 20_000} | dict.fromkeys(OCES, 5000)).items():
        risk_of = partial(tasks.Newsvendor.risk_of, risk=parse_risk(spec))
        best, neutral = (
            optimize.minimize_scalar(risk_of, bounds=(0, 20)).fun,
            risk_of(tasks.Newsvendor.demand.ppf(5 / 6)),
        )
        print_runs(f"`{spec}` | {best:.3f} | {neutral:.3f}", partial(newsvendor_run, spec, steps), seeds)


def return_run(kind: str, make: Callable[[], Any], n_envs: int, steps: int, seed: int) -> str:
    from stable_baselines3.common.env_util import make_vec_env

    from risk_agents import neural

    with warnings.catch_warnings(action="ignore"):
        agent = getattr(neural, kind)("MlpPolicy", make_vec_env(make, n_envs), seed=seed).learn(steps)
    return f"{tasks.episode_means(agent, make(), 20)[0]:.0f}"


def episode_run(kind: str, name: str, risk: str, steps: int, seed: int) -> str:
    """The policy's excess and the estimate's error where the task has a model, and else its return."""
    from stable_baselines3.common.env_util import make_vec_env

    from risk_agents import neural

    make = partial(gym.make, name, max_episode_steps=gym.spec(name).max_episode_steps or 500)
    env = make_vec_env(make, 16 if kind == "RiskPPO" else 1)
    with warnings.catch_warnings(record=True, action="always", category=RiskAgentsWarning) as said:
        agent = getattr(neural, kind)("MlpPolicy", env, risk=risk, gamma=0.99, seed=seed).learn(steps)
    star = "*" * any(each.category is RiskAgentsWarning for each in said)
    if not hasattr(make().unwrapped, "P"):
        return f"{tasks.episode_means(agent, make(), 20)[0]:.0f}{star}"
    mdp = MDP.from_env(make(), episodic=True)
    policy = [agent.predict(x, deterministic=True)[0] if isinstance(x, int) else 0 for x in mdp.states]
    truth = evaluate_episodes(mdp, agent.risk, np.array(policy), agent.gamma).episode_risk
    best = solve_episodes(mdp, agent.risk, agent.gamma).episode_risk
    return f"{(truth - best) / abs(best):.1%} ({(agent.episode_risk - truth) / abs(truth):+.0%}{star})"


def neural_episodes(seeds: int) -> None:
    header("Task", "Measure", "Agent, steps", "With gamma 0.99, by seed")
    for kind, name, risk, steps in (
        ("RiskPPO", "FrozenLake-v1", "mean", 100_000),
        ("RiskPPO", "CliffWalkingSlippery-v1", "mean", 100_000),
        ("RiskPPO", "CliffWalkingSlippery-v1", "cvar:0.1", 100_000),
        ("RiskDQN", "CliffWalkingSlippery-v1", "mean", 30_000),
        ("RiskPPO", "CartPole-v1", "mean", 60_000),
        ("RiskPPO", "CartPole-v1", "cvar:0.8", 60_000),
        ("RiskPPO", "Pendulum-v1", "mean", 100_000),
    ):
        title = f"{name} | `{risk}` | `{kind}`, {steps:,}"
        print_runs(title, partial(episode_run, kind, name, risk, steps), seeds)


def supply_chains(seeds: int) -> None:
    """Needs the package gym-invmgmt."""
    header("Task", "Return, by seed")
    for name, kind, n_envs, steps in (("Serial-v0", "RiskSAC", 1, 20_000), ("MultiEchelon-v0", "RiskPPO", 16, 500_000)):
        print_runs(
            f"{name}, {kind}", partial(return_run, kind, partial(tasks.supply_chain, name), n_envs, steps), seeds
        )
    for name in ("Serial-v0", "MultiEchelon-v0"):
        env = tasks.supply_chain(name)
        print_row(f"{name}, base stock", f"{tasks.episode_means(tasks.tuned_base_stock(env), env, 20)[0]:.0f}")


PARTS = (
    *(dqn, ppo, dqn_logs, two_suppliers, cql_logs, dqn_oce, ppo_oce, newsvendor),
    *(neural_episodes, supply_chains),
)


def step_cost(scale: float) -> None:
    for risk in ("expectile:0.9", "cvar:0.5"):
        step_cost_under(risk, 1.5, scale)
    step_cost_under("cvar:0.5", 1.5, scale, gamma=0.99)


def step_cost_under(risk: str, target: float, scale: float, **gamma: float) -> None:
    """In CPU time, which other work on the machine disturbs less."""
    from stable_baselines3 import DQN, PPO, SAC

    from risk_agents.neural import RiskDQN, RiskPPO, RiskSAC

    stock, shared = partial(TaskEnv, TASKS["Perishable stock"]), ("learning_rate", "batch_size", "policy_kwargs")
    replayed = ("learning_starts", "train_freq", "tau", "target_update_interval")
    for kind, peer, make, steps, names in (
        (RiskDQN, DQN, stock, 1000, (*replayed, "exploration_final_eps")),
        (RiskPPO, PPO, stock, 2048, ("n_steps", "n_epochs")),
        (RiskSAC, SAC, tasks.Newsvendor, 100, replayed),
    ):
        ours, steps = kind("MlpPolicy", make(), risk=risk, seed=0, **gamma), max(int(steps * scale), 16)
        steps = ours.n_steps if peer is PPO else steps  # PPO would finish its rollout anyway
        theirs = peer(ours.policy_class, make(), seed=0, **{name: getattr(ours, name) for name in (*shared, *names)})
        with warnings.catch_warnings(action="ignore"):  # runs this short are rough
            works = [partial(model.learn(1100).learn, steps, reset_num_timesteps=False) for model in (ours, theirs)]
            turns = [[cpu_time(work) for work in works] for _ in range(max(int(20 * scale), 2))]
        our_time, their_time = np.min(turns, axis=0) / steps
        at_most(
            f"A step of `{kind.__name__}`, `{risk}`{', with gamma' * bool(gamma)}",
            our_time,
            peer.__name__,
            their_time,
            target,
        )


def cpu_time(work: Callable[[], Any]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start
