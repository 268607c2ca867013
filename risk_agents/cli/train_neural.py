"""`risk-agents train` with a neural agent."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gymnasium as gym
from gymnasium import spaces

from risk_agents._progress_bar import progress_bar
from risk_agents.storage.archive import zip_path
from risk_agents.tables import SUFFIXES

if TYPE_CHECKING:
    from risk_agents.neural.common import RiskAlgorithm

DEFAULT_STEPS = {"dqn": 100_000, "ppo": 500_000, "sac": 20_000}
_PPO_SUB_ENVIRONMENTS = 16


def require_no_table(out: Path | None) -> None:
    if out is not None and out.suffix.lower() in SUFFIXES:
        raise ValueError(f"A neural agent's policy is no table; save it with --out {out.stem}.zip.")


def make_neural_agent(
    name: str, env: gym.Env[Any, Any], make_env: Callable[[], gym.Env[Any, Any]], preset: str | None, **settings: Any
) -> Any:
    """The agent of this name for `env`. PPO learns in several sub-environments, which `make_env` makes."""
    from risk_agents import neural

    if preset is not None:
        raise ValueError(f"--preset is for the paper's algorithms, which {name} is not one of.")
    actions = env.action_space
    is_box = isinstance(actions, spaces.Box) and actions.is_bounded()
    is_discrete = isinstance(actions, spaces.Discrete)
    is_multiple = isinstance(actions, spaces.MultiDiscrete | spaces.MultiBinary)
    if not {"dqn": is_discrete, "sac": is_box, "ppo": is_box or is_discrete or is_multiple}[name]:
        raise ValueError(
            "dqn takes Discrete actions, sac a bounded Box, and ppo either, MultiDiscrete or MultiBinary; this "
            f"environment has {actions}."
        )
    if isinstance(env.observation_space, spaces.Tuple):
        raise ValueError("A neural agent takes no Tuple observations; flatten them with FlattenObservation.")
    policy = "MultiInputPolicy" if isinstance(env.observation_space, spaces.Dict) else "MlpPolicy"
    if name == "dqn":
        return neural.RiskDQN(policy, env, **settings)
    if name == "sac":
        return neural.RiskSAC(policy, env, **settings)
    from stable_baselines3.common.env_util import make_vec_env

    kind = neural.RiskMaskablePPO if env.has_wrapper_attr("action_masks") and not is_box else neural.RiskPPO
    return kind(policy, make_vec_env(make_env, _PPO_SUB_ENVIRONMENTS), **settings)


def learn(agent: "RiskAlgorithm", steps: int, history: list[tuple[int, float]]) -> None:
    """Learn, and append about 100 estimates to `history` along the way, so that Ctrl-C keeps them."""
    learning_starts = getattr(agent, "learning_starts", 0)
    if steps <= learning_starts:
        raise ValueError(f"This agent needs over {learning_starts:,} steps; raise --steps.")
    name = agent._estimate_name
    with progress_bar(type(agent).__name__ if sys.stderr.isatty() else None, steps) as show:

        def on_step(*_: object) -> bool:
            nonlocal name
            if name != agent._estimate_name:  # the task has turned out to terminate
                name = agent._estimate_name
                history.clear()
            if agent.num_timesteps % max(steps // 100, 1) < agent.n_envs:
                show(agent.num_timesteps)
                if agent._n_updates:
                    history.append((agent.num_timesteps, agent._current_estimate()))
            return True

        agent.learn(steps, callback=on_step)
    history.append((agent.num_timesteps, agent._current_estimate()))


def save(agent: "RiskAlgorithm", path: Path) -> Path:
    """Save the agent, and return the name that its file got."""
    agent.save(path)
    return zip_path(path)
