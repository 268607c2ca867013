"""The algorithms, one file each, by the names that the command line and saved files use."""

from risk_agents.agents.async_oce import AsyncOCEQLearning
from risk_agents.agents.base import Agent
from risk_agents.agents.mlmc import MLMCQLearning
from risk_agents.agents.model_based import ModelBasedAgent
from risk_agents.agents.rvi import RVIPlanner
from risk_agents.agents.ubsr import AsyncUBSRQLearning, SyncUBSRQLearning

_ALGORITHMS = (RVIPlanner, MLMCQLearning, SyncUBSRQLearning, AsyncUBSRQLearning, AsyncOCEQLearning, ModelBasedAgent)
__all__ = [
    "AGENTS",
    "AsyncOCEQLearning",
    "AsyncUBSRQLearning",
    "MLMCQLearning",
    "ModelBasedAgent",
    "RVIPlanner",
    "SyncUBSRQLearning",
]
AGENTS: dict[str, type[Agent]] = {agent._name: agent for agent in _ALGORITHMS}
