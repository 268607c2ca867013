"""Where things went. Pickles and Stable-Baselines3's files name a class by its module, so former paths stay importable.

A module that moves needs a row here. A class that is renamed needs one too, and its module must then have a new path.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# A module, with all below it; or "module:name". A row may lead to another former path.
FORMER_PATHS = {
    "backtests": "applications.backtests",
    "backtests.standings": "backtests.results",
    "backtests.standings:Rival": "backtests.results:Baseline",
    "backtests.standings:Standings": "backtests.results:ValidationResults",
    "experience": "sampling",
    "experience.log": "logs.log",
    "histories": "applications.histories",
    "histories.forecasts:Forecast": "inventory.former_plans:FormerForecast",
    "histories.forecasts:Forecaster": "inventory.former_plans:Forecaster",
    "histories.timeline": "tables.dates.timeline",
    "inventory": "applications.inventory",
    "inventory.choosing:Trials": "inventory.validation:RollingOrigin",
    "inventory.demand:Record": "inventory.former_plans:ForecastErrors",
    "inventory.models:Terms": "inventory.demand:ItemParameters",
    "inventory.planner:Policy": "inventory.ordering:BandPolicy",
    "inventory.replay:StockBacktest": "inventory.replay:InventoryBacktest",
    "inventory.settings:Settings": "applications.inventory.former_plans:FormerSettings",
    "neural.log_networks": "neural.offline_networks",
    "neural.log_networks:Support": "neural.offline_networks:BehaviourModel",
    "neural.networks": "neural.policies",
    "neural.networks:DuelingHead": "neural.layers:DuelingHead",
    "neural.networks:SmoothReLU": "neural.layers:LayerNormSiLU",
    "neural.networks:StandardDictExtractor": "neural.layers:StandardDictExtractor",
    "neural.networks:StandardExtractor": "neural.layers:StandardExtractor",
    "neural.networks:UnboundedReLU": "neural.layers:PlainSiLU",
    "systems": "applications.systems",
    "systems.backtest": "backtests.backtest",
    "systems.building:Layout": "systems.state_map:StateMap",
    "systems.choice": "applications.systems.former_choice",
    "systems.noise:Phases": "systems.noise:Conditions",
    "systems.older_pickles": "applications.systems.former_choice",
    "systems.series": "histories.series",
    "systems.validation": "backtests.standings",
    "tables.bins": "labels.bins",
    "tables.labels": "labels.labels",
}
_PACKAGE = "risk_agents."


def _next_path(path: str) -> str | None:
    """By the longest row that fits."""
    rows = [row for row in FORMER_PATHS if path == row or path.startswith((f"{row}.", f"{row}:"))]
    return FORMER_PATHS[row := max(rows, key=len)] + path.removeprefix(row) if rows else None


def current_path(path: str) -> str:
    return current_path(moved) if (moved := _next_path(path)) else path


class _FormerModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        module, _, name = current_path(f"{self.__name__.removeprefix(_PACKAGE)}:{name}").partition(":")
        return getattr(importlib.import_module(_PACKAGE + module), name)


class _Finder:
    """Python's own finders come first, so this sees only the modules that have no file."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_former = name.startswith(_PACKAGE) and _next_path(name.removeprefix(_PACKAGE))
        return ModuleSpec(name, self, is_package=True) if is_former else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _FormerModule(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        pass


def install() -> None:
    sys.meta_path.append(_Finder())
