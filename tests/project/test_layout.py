"""The rules of the architecture page."""

import ast
import graphlib
import inspect
import pkgutil
import re
import subprocess
import sys

import pytest

import risk_agents
import risk_agents.neural
import risk_envs
from helpers import ROOT
from risk_agents.storage.former_paths import FORMER_PATHS, current_path

LAYERS = [
    "risk",
    "labels",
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
    "totals",
    "analysis",
    "applications.histories",
    "applications.backtests",
    "applications.systems",
    "applications.inventory",
    "applications.maintenance",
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
    folders = [*(ROOT / "risk_agents").glob("*/__init__.py"), *ROOT.glob("risk_agents/applications/*/__init__.py")]
    assert {path.parent.name for path in folders} == {"applications", *(layer.split(".")[-1] for layer in LAYERS)}
    for rank, layer in enumerate(LAYERS):
        banned = (*(f"risk_agents.{later}" for later in LAYERS[rank + 1 :]), *["risk_envs"] * (layer != "cli"))
        for module in TREES:
            if f"{module}.".startswith(f"risk_agents.{layer}."):
                assert not [name for name in imports_of(module) if name.startswith(banned)], module
    used = {name for module in TREES if module.startswith("risk_envs") for name in imports_of(module)}
    assert {name for name in used if name.startswith("risk_agents")} == {"risk_agents.mdp"}


def test_the_core_imports_no_application():
    users = {module for module in TREES if any(".applications" in name for name in imports_of(module))}
    outside = {module for module in users if not module.startswith(("risk_agents.applications", "risk_agents.cli"))}
    assert outside == {"risk_agents"}
    core = "AsyncUBSRQLearning, TransitionLog, compare, sweep"
    script = f"from risk_agents import {core}; import sys; print([m for m in sys.modules if '.applications' in m])"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "[]\n"


def test_only_the_table_reader_parses_dates():
    parsers = re.compile(r"dateutil|strptime|to_datetime|to_date\b|fromisoformat")
    users = {module for module, tree in TREES.items() if parsers.search(ast.unparse(tree))}
    assert {module for module in users if ".tables.dates." not in module} == {"risk_agents.storage.label_json"}


def test_the_package_uses_no_former_path_and_each_leads_somewhere():
    used = {name.removeprefix("risk_agents.") for module in TREES for name in imports_of(module)}
    assert [name for name in used if current_path(name) != name] == []
    for path in FORMER_PATHS:
        assert f"risk_agents.{path.partition(':')[0]}" not in TREES
        assert pkgutil.resolve_name(f"risk_agents.{current_path(path)}")


@pytest.mark.parametrize("owner", [risk_agents.MDP, risk_agents.Panel])
def test_models_and_panels_are_read_through_their_accessors(owner):
    def private_reads(tree):
        nodes = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr)]
        return [{node.attr for node in nodes if (ast.unparse(node.value) == "self") is own} for own in (True, False)]

    fields = private_reads(ast.parse(inspect.getsource(owner)))[0] - set(dir(risk_agents.Series([1.0])))
    readers = {module for module, tree in TREES.items() if private_reads(tree)[1] & fields}
    assert fields and readers <= {owner.__module__}


@pytest.mark.parametrize("package", [risk_agents, risk_agents.losses, risk_agents.neural, risk_envs])
def test_every_export_loads_and_has_a_docstring(package):
    """The source is read, since Python makes up a `__doc__` for a dataclass or a named tuple."""
    for name in package.__all__:
        export = getattr(package, name)
        source = ast.parse(inspect.getsource(export))
        assert ast.get_docstring(source if inspect.ismodule(export) else source.body[0]), name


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


@pytest.mark.parametrize("name", ["AsyncUBSRQLearning", "SyncUBSRQLearning", "MLMCQLearning", "RVIPlanner"])
def test_signatures_hide_nothing(name):
    agent = getattr(risk_agents, name)
    assert {"seed", "preset"} <= inspect.signature(agent).parameters.keys()
    assert "callback" in inspect.signature(agent.learn).parameters


def test_no_private_class_shadows_an_export():
    imports = [node for node in ast.walk(TREES["risk_agents"]) if isinstance(node, ast.ImportFrom)]
    homes = {alias.name: node.module for node in imports for alias in node.names}
    for name in set(risk_agents.__all__) - {"losses"}:
        assert getattr(risk_agents, name) is pkgutil.resolve_name(f"{homes[name]}:{name}"), name
