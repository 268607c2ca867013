"""The agents by the names that the command line and saved files use."""

from risk_agents.agents.async_ubsr import AsyncUBSRQLearning
from risk_agents.agents.base import Agent
from risk_agents.agents.mlmc import MLMCQLearning
from risk_agents.agents.model_based import ModelBasedAgent
from risk_agents.agents.planner import RVIPlanner
from risk_agents.agents.sync_ubsr import SyncUBSRQLearning

AGENTS: dict[str, type[Agent]] = {
    "rvi": RVIPlanner,
    "mlmc": MLMCQLearning,
    "sync-ubsr": SyncUBSRQLearning,
    "async-ubsr": AsyncUBSRQLearning,
    "model-based": ModelBasedAgent,
}
