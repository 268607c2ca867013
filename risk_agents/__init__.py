"""Plan and learn policies that minimise long-run average risk."""

import importlib
from typing import TYPE_CHECKING

from risk_agents import losses
from risk_agents._checks import RiskAgentsWarning
from risk_agents._version import __version__ as __version__
from risk_agents.mdp.model import MDP
from risk_agents.planning.solution import ConvergenceError, Solution
from risk_agents.planning.solving import evaluate, solve
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.measures import OCE, UBSR, CVaR, Entropic, Expectile, Mean, MeanCVaR, Spectral
from risk_agents.risk.specs import parse_risk

if TYPE_CHECKING:
    from risk_agents.agents.async_ubsr import AsyncUBSRQLearning
    from risk_agents.agents.base import Agent, load
    from risk_agents.agents.mlmc import MLMCQLearning
    from risk_agents.agents.model_based import ModelBasedAgent
    from risk_agents.agents.rvi import RVIPlanner
    from risk_agents.agents.sync_ubsr import SyncUBSRQLearning
    from risk_agents.analysis.comparison import Comparison, compare
    from risk_agents.analysis.sweep import sweep
    from risk_agents.logs.log import TransitionLog, simulate
    from risk_agents.sampling.exploration import EpsilonGreedy
    from risk_agents.sampling.generative import GenerativeModel
    from risk_agents.training.callbacks import RiskEvalCallback

__all__ = [
    "MDP",
    "OCE",
    "UBSR",
    "Agent",
    "AsyncUBSRQLearning",
    "CVaR",
    "Comparison",
    "ConvergenceError",
    "Entropic",
    "EpsilonGreedy",
    "Expectile",
    "GenerativeModel",
    "MLMCQLearning",
    "Mean",
    "MeanCVaR",
    "ModelBasedAgent",
    "RVIPlanner",
    "RiskAgentsWarning",
    "RiskEvalCallback",
    "RiskMeasure",
    "Solution",
    "Spectral",
    "SyncUBSRQLearning",
    "TransitionLog",
    "compare",
    "evaluate",
    "load",
    "losses",
    "parse_risk",
    "simulate",
    "solve",
    "sweep",
]

# Loaded on first use, so that a script that only plans does not pay for the learners.
_LATE = {
    "AsyncUBSRQLearning": "agents.async_ubsr",
    "Agent": "agents.base",
    "RiskEvalCallback": "training.callbacks",
    "MLMCQLearning": "agents.mlmc",
    "ModelBasedAgent": "agents.model_based",
    "RVIPlanner": "agents.rvi",
    "load": "agents.base",
    "SyncUBSRQLearning": "agents.sync_ubsr",
    "Comparison": "analysis.comparison",
    "compare": "analysis.comparison",
    "sweep": "analysis.sweep",
    "EpsilonGreedy": "sampling.exploration",
    "GenerativeModel": "sampling.generative",
    "TransitionLog": "logs.log",
    "simulate": "logs.log",
}

if not TYPE_CHECKING:  # a type checker would take any misspelt name for an export

    def __getattr__(name: str) -> object:
        if name not in _LATE:
            raise AttributeError(f"module 'risk_agents' has no attribute {name!r}")
        return getattr(importlib.import_module(f"risk_agents.{_LATE[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *_LATE})
