"""Plan and learn policies that minimise long-run average risk."""

import importlib
from typing import TYPE_CHECKING

from risk_agents import losses
from risk_agents._checks import RiskAgentsWarning
from risk_agents._version import __version__ as __version__
from risk_agents.interop.restart_cost import RestartCost
from risk_agents.mdp.model import MDP
from risk_agents.planning.api import evaluate, solve
from risk_agents.planning.solution import ConvergenceError, EpisodeSolution, Solution
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.measures import (
    OCE,
    UBSR,
    ChiSquared,
    CVaR,
    Entropic,
    EVaR,
    Expectile,
    Mean,
    MeanCVaR,
    MeanSemideviation,
    Spectral,
    VaR,
)
from risk_agents.risk.specs import parse_risk
from risk_agents.storage import former_paths as _former_paths

if TYPE_CHECKING:
    from risk_agents.agents import (
        AsyncOCEQLearning,
        AsyncUBSRQLearning,
        MLMCQLearning,
        ModelBasedAgent,
        RVIPlanner,
        SyncUBSRQLearning,
    )
    from risk_agents.agents.base import Agent, load
    from risk_agents.analysis.comparison import Comparison, EpisodeComparison, compare
    from risk_agents.analysis.frontier import FrontierPoint
    from risk_agents.analysis.policy_comparison import PolicyComparison, compare_policies
    from risk_agents.analysis.sweep import sweep
    from risk_agents.applications.backtests.backtest import Backtest
    from risk_agents.applications.backtests.choice import Choice
    from risk_agents.applications.histories.panel import Panel
    from risk_agents.applications.histories.series import Series
    from risk_agents.applications.inventory.inventory import Inventory
    from risk_agents.applications.inventory.plan import InventoryPlan
    from risk_agents.applications.inventory.replay import InventoryBacktest
    from risk_agents.applications.maintenance.fleet import Fleet
    from risk_agents.applications.maintenance.maintenance import Maintenance
    from risk_agents.applications.maintenance.plan import MaintenancePlan
    from risk_agents.applications.maintenance.replay import MaintenanceBacktest
    from risk_agents.applications.systems.plan import Plan
    from risk_agents.applications.systems.states import Grid
    from risk_agents.applications.systems.system import System
    from risk_agents.logs.log import TransitionLog, simulate
    from risk_agents.sampling.exploration import EpsilonGreedy
    from risk_agents.sampling.generative import GenerativeModel
    from risk_agents.totals.planning import PlannedTotalPolicy, solve_total
    from risk_agents.totals.policy import TotalPolicy
    from risk_agents.totals.wrapper import TotalRisk
    from risk_agents.training.eval_callback import RiskEvalCallback

__all__ = [
    "CVaR", "Entropic", "Expectile", "Mean", "MeanCVaR", "OCE", "RiskMeasure", "Spectral", "UBSR", "losses",
    "ChiSquared", "EVaR", "MeanSemideviation", "VaR", "parse_risk",
    "ConvergenceError", "EpisodeSolution", "MDP", "RiskAgentsWarning", "Solution", "evaluate", "solve",
    "EpsilonGreedy", "GenerativeModel", "RestartCost", "TransitionLog", "simulate",
    "Agent", "AsyncOCEQLearning", "AsyncUBSRQLearning", "MLMCQLearning", "ModelBasedAgent", "RVIPlanner",
    "SyncUBSRQLearning", "load",
    "Backtest", "Choice", "Grid", "Panel", "Plan", "Series", "System",
    "Inventory", "InventoryBacktest", "InventoryPlan",
    "Comparison", "EpisodeComparison", "FrontierPoint", "RiskEvalCallback", "compare", "sweep",
    "PolicyComparison", "compare_policies",
    "PlannedTotalPolicy", "TotalPolicy", "TotalRisk", "solve_total",
    "Fleet", "Maintenance", "MaintenanceBacktest", "MaintenancePlan",
]  # fmt: skip

# Loaded on first use, so that a script that only plans does not pay for the learners.
_LATE = ["sampling.exploration", "sampling.generative", "logs.log", "training.eval_callback", "agents.base", "agents"]
_LATE += ["totals.planning", "totals.wrapper"]
_LATE += ["analysis.comparison", "analysis.frontier", "analysis.sweep", "analysis.policy_comparison"]
_LATE += ["applications.systems.system", "applications.inventory.inventory", "applications.maintenance.maintenance"]

_former_paths.install()

if not TYPE_CHECKING:  # a type checker would take any misspelt name for an export

    def __getattr__(name: str) -> object:
        for module in _LATE if name in __all__ else ():
            if (found := vars(importlib.import_module(f"risk_agents.{module}")).get(name)) is not None:
                return globals().setdefault(name, found)
        raise AttributeError(f"module 'risk_agents' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
