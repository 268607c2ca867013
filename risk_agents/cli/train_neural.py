"""`risk-agents train` with a neural agent."""

import sys
from pathlib import Path
from typing import Any

from gymnasium import spaces

from risk_agents._files import replacing
from risk_agents._progress_bar import progress_bar
from risk_agents.risk.base import RiskMeasure
from risk_agents.storage.archive import zip_path
from risk_agents.tables import SUFFIXES

DEFAULT_STEPS = {"dqn": 100_000, "sac": 20_000}


def make_neural_agent(name: str, env: Any, risk: RiskMeasure, seed: int, preset: str | None, out: Path | None) -> Any:
    from risk_agents.neural import RiskDQN, RiskSAC

    if preset is not None:
        raise ValueError(f"--preset is for the paper's algorithms, which {name} is not one of.")
    if out is not None and out.suffix.lower() in SUFFIXES:
        raise ValueError(f"A neural agent's policy is no table; save it with --out {out.stem}.zip.")
    actions = env.action_space
    fits = isinstance(actions, spaces.Box) and actions.is_bounded()
    if not (fits if name == "sac" else isinstance(actions, spaces.Discrete)):
        raise ValueError(f"dqn takes Discrete actions, and sac a bounded Box; this environment has {actions}.")
    if isinstance(env.observation_space, spaces.Tuple):
        raise ValueError("A neural agent takes no Tuple observations; flatten them with FlattenObservation.")
    policy = "MultiInputPolicy" if isinstance(env.observation_space, spaces.Dict) else "MlpPolicy"
    return (RiskDQN if name == "dqn" else RiskSAC)(policy, env, risk=risk, seed=seed)


def learn(agent: Any, steps: int, history: list[tuple[int, float]]) -> None:
    """Fills `history` with about 100 estimates as it goes, so that Ctrl-C keeps them."""
    if steps <= agent.learning_starts:
        raise ValueError(f"A neural agent starts to learn after {agent.learning_starts:,} steps; raise --steps.")
    with progress_bar(type(agent).__name__ if sys.stderr.isatty() else None, steps) as show:

        def on_step(*_: Any) -> bool:
            if agent.num_timesteps % (steps // 100) == 0:
                show(agent.num_timesteps)
                if agent._n_updates:
                    history.append((agent.num_timesteps, agent.average_risk))
            return True

        agent.learn(steps, callback=on_step)
    history.append((agent.num_timesteps, agent.average_risk))


def save(agent: Any, path: Path) -> Path:
    with replacing(zip_path(path)) as draft:
        agent.save(draft)
    return zip_path(path)
