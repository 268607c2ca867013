"""Keeps the former paths of classes importable, since pickles and Stable-Baselines3's files name a class by its module.

A module that such files name needs a row here when it moves. So does a renamed class, whose module must then move too.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

# A key is a module, with all below it, or "module:name". A value may itself be a former path.
FORMER_PATHS = {
    "applications.inventory.demand": "applications.inventory.models",
    "applications.inventory.demand:Bands": "storage.pickles:Discarded",
    "applications.inventory.former_plans:ForecastErrors": "storage.pickles:Discarded",
    "applications.inventory.former_plans:Forecaster": "storage.pickles:Discarded",
    "applications.inventory.outlooks:Outlook": "storage.pickles:Discarded",
    "applications.inventory.plan_file": "applications.inventory.settings",
    "applications.systems.grid": "applications.systems.states",
    "experience": "sampling",
    "experience.log": "logs.log",
    "histories": "applications.histories",
    "histories.forecasts:Forecast": "storage.pickles:Discarded",
    "histories.forecasts:Forecaster": "storage.pickles:Discarded",
    "inventory": "applications.inventory",
    "inventory.demand:Record": "storage.pickles:Discarded",
    "inventory.models:Terms": "storage.pickles:Discarded",
    "inventory.planner:Policy": "storage.pickles:Discarded",
    "inventory.settings:Settings": "storage.pickles:Fields",
    "logs.doubts": "logs.assumptions",
    "neural.networks": "neural.policies",
    "neural.networks:SmoothReLU": "neural.layers:LayerNormSiLU",
    "neural.networks:StandardDictExtractor": "neural.layers:StandardDictExtractor",
    "neural.networks:StandardExtractor": "neural.layers:StandardExtractor",
    "neural.networks:UnboundedReLU": "neural.layers:PlainSiLU",
    "systems": "applications.systems",
    "systems.building:Layout": "systems.state_map:StateMap",
    "systems.noise:Phases": "systems.noise:Conditions",
    "systems.series": "histories.series",
    "tables.bins": "labels.bins",
    "tables.labels": "labels.labels",
}
_PACKAGE = "risk_agents."


def _next_path(path: str) -> str | None:
    """The path after one move, by the most specific row that matches it; None if it has not moved."""
    rows = [row for row in FORMER_PATHS if path == row or path.startswith((f"{row}.", f"{row}:"))]
    if not rows:
        return None
    row = max(rows, key=len)
    return FORMER_PATHS[row] + path.removeprefix(row)


def current_path(path: str) -> str:
    """The path after all its moves."""
    moved = _next_path(path)
    return path if moved is None else current_path(moved)


def current_name(module: str, name: str) -> tuple[str, str]:
    """The current module and name for those that a pickle gives."""
    if not module.startswith(_PACKAGE):
        return module, name
    module, _, name = current_path(f"{module.removeprefix(_PACKAGE)}:{name}").partition(":")
    return _PACKAGE + module, name


class _FormerModule(ModuleType):
    """Stands for a module that has moved, and fetches each name from its current place."""

    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        module, name = current_name(self.__name__, name)
        return getattr(importlib.import_module(module), name)


class _Finder:
    """Imports a former path as a `_FormerModule`. It comes last, so it sees only modules that have no file."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        module = name.removeprefix(_PACKAGE)
        is_former = module != name and (_next_path(module) or any(row.startswith(f"{module}:") for row in FORMER_PATHS))
        return ModuleSpec(name, self, is_package=True) if is_former else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _FormerModule(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        pass


def install() -> None:
    """Make the former paths importable."""
    sys.meta_path.append(_Finder())
