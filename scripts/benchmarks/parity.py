"""Each neural agent beside its parent class, on other people's tasks. Needs the packages Box2D and minigrid."""

import warnings
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from benchmarks.timing import header, print_runs
from risk_agents import RiskAgentsWarning


class Falling(NamedTuple):
    """The RL Zoo's `lin_` schedule."""

    start: float

    def __call__(self, progress_left: float) -> float:
        return self.start * progress_left


class Script(NamedTuple):
    """A training script. The settings are the RL Zoo's: for the grid those of its kin, and none for the swing-up."""

    parent: str
    task: str
    steps: int
    settings: dict[str, Any]
    n_envs: int = 1
    normalised: bool = False


WIDE = {"gamma": 0.99, "policy_kwargs": {"net_arch": [256, 256]}}
POLE_DQN = WIDE | {
    "learning_rate": 2.3e-3, "batch_size": 64, "buffer_size": 100_000, "learning_starts": 1000, "train_freq": 256,
    "gradient_steps": 128, "target_update_interval": 10, "exploration_fraction": 0.16, "exploration_final_eps": 0.04,
}  # fmt: skip
LONG_DQN = WIDE | {
    "learning_rate": 6.3e-4, "batch_size": 128, "buffer_size": 50_000, "learning_starts": 0, "train_freq": 4,
    "gradient_steps": -1, "target_update_interval": 250, "exploration_fraction": 0.12, "exploration_final_eps": 0.1,
}  # fmt: skip
POLE_PPO = {
    "gamma": 0.98, "n_steps": 32, "batch_size": 256, "gae_lambda": 0.8, "n_epochs": 20, "ent_coef": 0.0,
    "learning_rate": Falling(1e-3), "clip_range": Falling(0.2),
}  # fmt: skip
ACROBOT_PPO = {"gamma": 0.99, "n_steps": 256, "gae_lambda": 0.94, "n_epochs": 4, "ent_coef": 0.0}
LANDER_PPO = {"gamma": 0.999, "n_steps": 1024, "batch_size": 64, "gae_lambda": 0.98, "n_epochs": 4, "ent_coef": 0.01}
PENDULUM_PPO = {"gamma": 0.9, "n_steps": 1024, "learning_rate": 1e-3, "use_sde": True, "sde_sample_freq": 4}
GRID = "minigrid:MiniGrid-Dynamic-Obstacles-5x5-v0"
SCRIPTS = (
    Script("DQN", "CartPole-v1", 50_000, POLE_DQN),
    Script("DQN", "Acrobot-v1", 100_000, LONG_DQN),
    Script("DQN", "LunarLander-v3", 100_000, LONG_DQN),
    Script("DQN", "swing-up", 100_000, {"gamma": 0.99}),
    Script("PPO", "CartPole-v1", 100_000, POLE_PPO, 8),
    Script("PPO", "Acrobot-v1", 1_000_000, ACROBOT_PPO, 16, normalised=True),
    Script("PPO", "LunarLander-v3", 1_000_000, LANDER_PPO, 16),
    Script("PPO", "Pendulum-v1", 100_000, PENDULUM_PPO, 4),
    Script("PPO", GRID, 100_000, {"gamma": 0.99, "n_steps": 128, "learning_rate": 2.5e-4}, 8),
    Script("SAC", "Pendulum-v1", 20_000, {"gamma": 0.99, "learning_rate": 1e-3}),
)


class SwingUp(gym.Wrapper[Any, Any, Any, Any]):
    """The pendulum with three torques, hanging at the start. A step pays 1 within 30 degrees of the top, else 0."""

    def __init__(self) -> None:
        super().__init__(gym.make("Pendulum-v1"))
        self.action_space = gym.spaces.Discrete(3)

    def reset(self, **keywords: Any) -> tuple[Any, dict[str, Any]]:
        info, pendulum = super().reset(**keywords)[1], self.unwrapped
        pendulum.state = np.array([np.pi, 0]) + self.np_random.uniform(-0.1, 0.1, 2)
        return pendulum._get_obs(), info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        seen, _, *rest = super().step(np.float32([2 * action - 2]))
        return seen, float(seen[0] > np.cos(np.pi / 6)), *rest


def make(task: str) -> gym.Env[Any, Any]:
    if task == GRID:
        from minigrid.wrappers import FlatObsWrapper

        return FlatObsWrapper(gym.make(task))
    return SwingUp() if task == "swing-up" else gym.make(task)


def trained(script: Script, ours: bool, seed: int, **changes: Any) -> Any:
    import stable_baselines3
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    from risk_agents import neural

    env = make_vec_env(partial(make, script.task), script.n_envs)
    env = VecNormalize(env) if script.normalised else env
    kind = getattr(neural, f"Risk{script.parent}") if ours else getattr(stable_baselines3, script.parent)
    return kind("MlpPolicy", env, seed=seed, **script.settings | changes).learn(script.steps)


def mean_return(script: Script, model: Any) -> float:
    """Over the same 20 episodes for every model. With None, of random actions."""
    env, total, normaliser = make(script.task), 0.0, model and model.get_vec_normalize_env()
    env.action_space.seed(0)
    for seed in range(1000, 1020):
        seen, done = env.reset(seed=seed)[0], False
        while not done:
            seen = normaliser.normalize_obs(seen) if normaliser else seen
            action = model.predict(seen, deterministic=True)[0] if model else env.action_space.sample()
            seen, reward, terminated, truncated, _ = env.step(action)
            total, done = total + float(reward), terminated or truncated
    return total / 20


def run(script: Script, ours: bool, seed: int) -> str:
    """The return; with a star if `learn` warned."""
    with warnings.catch_warnings(record=True, action="always", category=RiskAgentsWarning) as caught:
        model = trained(script, ours, seed)
    said = [str(each.message) for each in caught if each.category is RiskAgentsWarning]
    return f"{mean_return(script, model):.3g}{'*' * bool(said)}"


def parity(seeds: int) -> None:
    header("Task", "Random actions", "Agent", "Return, by seed")
    for script in SCRIPTS:
        for ours in (False, True):
            name = f"{script.task} | {mean_return(script, None):.3g} | `{'Risk' * ours}{script.parent}`"
            print_runs(name, partial(run, script, ours), seeds)


USUAL_RANGES: dict[str, list[float]] = {
    "gamma": [0.98, 0.99, 0.995],
    "learning_rate": [1e-4, 2.5e-4, 5e-4, 1e-3, 2e-3],
    "batch_size": [32, 64, 128],
    "buffer_size": [10_000, 50_000, 100_000],
    "learning_starts": [100, 1000, 5000],
    "train_freq": [4, 8],
    "target_update_interval": [250, 500, 1000, 2000],
    "exploration_fraction": [0.1, 0.2, 0.3],
    "exploration_final_eps": [0.01, 0.05, 0.1],
}


def drawn_run(task: str, ours: bool, seed: int) -> str:
    """The seed also draws the settings."""
    rng = np.random.default_rng(100 + seed)
    settings = {name: values[rng.integers(len(values))] for name, values in USUAL_RANGES.items()}
    return run(Script("DQN", task, 60_000, settings), ours, seed)


def drawn_settings(seeds: int) -> None:
    header("Task", "Agent", "Return, by draw")
    for task in ("Acrobot-v1", "CartPole-v1", "swing-up"):
        for ours in (False, True):
            print_runs(f"{task} | `{'Risk' * ours}DQN`", partial(drawn_run, task, ours), seeds, share=20)


def with_our_defaults(script: Script) -> Script:
    """Without gamma, and with the sub-environments that the manual advises."""
    return script._replace(settings={}, n_envs=16 if script.parent == "PPO" else 1, normalised=False)


def without_gamma(seeds: int) -> None:
    header("Task", "Agent", "Return, by seed")
    for script in map(with_our_defaults, SCRIPTS):
        print_runs(f"{script.task} | `Risk{script.parent}`", partial(run, script, True), seeds)


PARTS = parity, drawn_settings, without_gamma
