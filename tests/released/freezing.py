"""Runs a release's programs, and describes its interface. `python freezing.py FOLDER` records both, at a release."""

import contextlib
import inspect
import json
import runpy
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import typer

import risk_agents
import risk_agents.neural
import risk_envs
from risk_agents.cli import app

EXACT = 1e-6


def answers_of(program):
    """A program yields (name, answer), and a relative tolerance too where the answer is learned."""
    with warnings.catch_warnings(action="ignore"):
        given = list(runpy.run_path(program)["run"](program.parents[1] / "files"))
    found = {name: {"answer": answer, "tolerance": (*rest, EXACT)[0]} for name, answer, *rest in given}
    return json.loads(json.dumps(found, default=lambda array: np.asarray(array).tolist()))


def parameters_of(function):
    parameters = inspect.signature(function).parameters.values()
    by_name = [each for each in parameters if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]
    named = [each for each in by_name if each.name != "self" and not each.name.startswith("_")]
    return {
        "positional": [each.name for each in named if each.kind is each.POSITIONAL_OR_KEYWORD],
        "keywords": [each.name for each in named],
        "required": [each.name for each in named if each.default is each.empty],
    }


def public_names():
    """Each with its parameters, or with None if it is no function of ours."""
    for package in (risk_agents, risk_agents.losses, risk_agents.neural, risk_envs):
        for name in package.__all__:
            thing, path = getattr(package, name), f"{package.__name__}:{name}"
            is_exception = inspect.isclass(thing) and issubclass(thing, Exception)
            yield path, parameters_of(thing) if callable(thing) and not is_exception else None
            ours = [each for each in getattr(thing, "__mro__", ()) if each.__module__.startswith("risk_")]
            for member in sorted({member for each in ours for member in vars(each) if not member.startswith("_")}):
                value = getattr(thing, member)
                is_function = inspect.isfunction(value) or inspect.ismethod(value)
                yield f"{path}.{member}", parameters_of(value) if is_function else None


def flags():
    commands = typer.main.get_command(app).commands
    return {name: [flag for each in command.params for flag in each.opts] for name, command in commands.items()}


def record(path, content):
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    with path.open("x") as file:  # what is recorded is never written again
        file.write(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    release = Path(sys.argv[1]).resolve()
    for program in sorted(release.glob("programs/*.py")):
        if not (path := release / "answers" / f"{program.stem}.json").exists():
            with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
                record(path, answers_of(program))
    record(release / "names.json", dict(public_names()))
    record(release / "flags.json", flags())
