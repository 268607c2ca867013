"""The list of built-in measures. Pickles from release 0.1 look for the classes here, too."""

from risk_agents.risk.chi_squared import ChiSquared
from risk_agents.risk.cvar import CVaR, MeanCVaR
from risk_agents.risk.entropic import Entropic
from risk_agents.risk.evar import EVaR
from risk_agents.risk.expectile import Expectile
from risk_agents.risk.mean import Mean
from risk_agents.risk.oce import OCE
from risk_agents.risk.semideviation import MeanSemideviation
from risk_agents.risk.shortfall import UBSR
from risk_agents.risk.spectral import Spectral
from risk_agents.risk.var import VaR

__all__ = [
    "OCE",
    "UBSR",
    "CVaR",
    "Entropic",
    "Expectile",
    "Mean",
    "MeanCVaR",
    "Spectral",
    "ChiSquared",
    "EVaR",
    "MeanSemideviation",
    "VaR",
]
