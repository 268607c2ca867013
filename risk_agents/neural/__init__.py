"""Neural agents, for spaces that no table can hold. They need the `sb3` extra."""

import importlib.util

if not (importlib.util.find_spec("torch") and importlib.util.find_spec("stable_baselines3")):
    raise ImportError("The neural agents need Stable-Baselines3 and torch: install risk-agents with its sb3 extra.")

from risk_agents.neural.dqn import RiskDQN
from risk_agents.neural.sac import RiskSAC

__all__ = ["RiskDQN", "RiskSAC"]
