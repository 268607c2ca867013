"""The rules of docs/architecture.md, and that `help()` says enough."""

import ast
import graphlib
import inspect
import re

import pytest

import risk_agents
import risk_agents.neural
import risk_envs
from helpers import ROOT

LAYERS = [
    "risk",
    "tables",
    "interop",
    "mdp",
    "planning",
    "sampling",
    "logs",
    "training",
    "storage",
    "agents",
    "neural",
    "histories",
    "backtests",
    "systems",
    "inventory",
    "analysis",
    "cli",
]
TREES = {
    ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text("utf-8")
    )
    for package in (ROOT / "risk_agents", ROOT / "envs" / "risk_envs")
    for path in package.rglob("*.py")
}


def imports_of(module):
    """Wherever they stand: inside functions and for typing too."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom):
            assert not node.level
            yield from (
                full if (full := f"{node.module}.{alias.name}") in TREES else node.module for alias in node.names
            )
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_folders_import_one_way():
    assert {path.parent.name for path in (ROOT / "risk_agents").glob("*/__init__.py")} == set(LAYERS)
    for rank, layer in enumerate(LAYERS):
        banned = (*(f"risk_agents.{later}" for later in LAYERS[rank + 1 :]), *["risk_envs"] * (layer != "cli"))
        for module in TREES:
            if module.split(".")[:2] == ["risk_agents", layer]:
                assert not [name for name in imports_of(module) if name.startswith(banned)], module
    used = {name for module in TREES if module.startswith("risk_envs") for name in imports_of(module)}
    assert {name for name in used if name.startswith("risk_agents")} == {"risk_agents.mdp"}


def test_only_the_neural_agents_import_torch():
    users = {module for module in TREES if any(name.partition(".")[0] == "torch" for name in imports_of(module))}
    assert users and all(module.startswith("risk_agents.neural") for module in users)


def test_no_files_import_each_other():
    graph = {module: set(imports_of(module)) & TREES.keys() for module in TREES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def test_no_module_writes_anothers_private_fields():
    for module, tree in TREES.items():
        stores = [
            node for node in ast.walk(tree) if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        ]
        own = {node.attr for node in stores if ast.unparse(node.value) == "self"}
        foreign = {node.attr for node in stores if node.attr.startswith("_")} - own
        assert foreign <= ({"_cache"} if module == "risk_agents._compile" else set()), module  # Numba's own


def public_callables():
    for package in (risk_agents, risk_agents.losses, risk_agents.neural, risk_envs):
        for name in package.__all__:
            thing = getattr(package, name)
            if callable(thing):
                yield pytest.param(thing, id=name)
            for member, value in (
                inspect.getmembers(thing, lambda x: inspect.isfunction(x) or inspect.ismethod(x))
                if inspect.isclass(thing)
                else ()
            ):
                if (
                    not member.startswith("_")
                    and not value.__name__.startswith("_")
                    and str(getattr(value, "__module__", "")).startswith("risk_")
                ):
                    yield pytest.param(value, id=f"{name}.{member}")


@pytest.mark.parametrize("thing", list(public_callables()))
def test_help_names_every_parameter_and_the_result(thing):
    assert thing.__doc__
    if inspect.isclass(thing) and issubclass(thing, Warning):
        return
    signature = inspect.signature(thing)
    names = [name for name in signature.parameters if name != "self" and not name.startswith("_")]
    if thing is not risk_agents.MDP:  # which is built by its class methods
        assert [name for name in names if not re.search(rf"^ +{name}: |`{name}`", thing.__doc__, re.MULTILINE)] == []
    if not inspect.isclass(thing) and signature.return_annotation is not None:
        assert "Returns" in thing.__doc__


@pytest.mark.parametrize("name", ["AsyncUBSRQLearning", "SyncUBSRQLearning", "MLMCQLearning", "RVIPlanner"])
def test_signatures_hide_nothing(name):
    agent = getattr(risk_agents, name)
    assert {"seed", "preset"} <= inspect.signature(agent).parameters.keys()
    assert "callback" in inspect.signature(agent.learn).parameters
