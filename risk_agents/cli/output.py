"""A command's result, as text or as JSON."""

import json
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from risk_agents._checks import collecting_warnings
from risk_agents._types import Ints
from risk_agents.agents.base import Agent
from risk_agents.analysis.formatting import action_words, format_risk, policy_lines
from risk_agents.labels.labels import Labels, named
from risk_agents.planning.greedy_policy import GreedyPolicy
from risk_agents.storage.archive import zip_path
from risk_agents.tables import SUFFIXES
from risk_agents.training.pipeline import estimate_name


class Output:
    """What a command prints: `lines` and then `warnings` as text, or `fields` as JSON."""

    def __init__(self, warnings: list[str]) -> None:
        self.fields: dict[str, Any] = {}
        self.lines: list[str] = []
        self.warnings = warnings

    def add(self, key: str, value: object, label: str | None = None, text: str | None = None) -> None:
        """Add a JSON field. With a `label`, also add a line that shows `text`, or else the value."""
        self.fields[key] = value
        if label:
            shown = format_risk(value) if isinstance(value, float) else value
            self.lines.append(f"{label + ':':<23}{text or shown}")

    def add_risk(self, value: float | None, gamma: float | None, remark: str = "") -> None:
        """Add a risk under the name of its criterion."""
        text = "not known yet" if value is None else f"{format_risk(value)} {remark}".rstrip()
        self.add(estimate_name(gamma), value, "Average risk" if gamma is None else "Episode risk", text)

    def add_measure(self, name: str, gamma: float | None) -> None:
        self.add("risk", name, "Risk measure")
        if gamma is not None:
            self.add("gamma", gamma, "Gamma", f"{gamma:g}, so risks are per episode")

    def add_policy(self, states: Labels, actions: Labels, policy: Ints, names: Sequence[str] | None = None) -> None:
        self.fields["policy"] = policy_field(states, actions, policy)
        self.lines += ["Policy:", *(f"  {line}" for line in policy_lines(states, action_words(actions, names), policy))]

    def add_greedy_policy(self, greedy: GreedyPolicy, names: Sequence[str] | None = None) -> None:
        """Add an agent's policy, without the states in which it tried nothing."""
        seen = np.flatnonzero(greedy.seen)
        self.add_policy(greedy.states.take(seen), greedy.actions, greedy.policy[seen], names)
        if len(seen) < len(greedy.states):
            self.lines.append(f"  never acted in: {named('state', greedy.states.take(np.flatnonzero(~greedy.seen)))}")


def policy_field(states: Labels, actions: Labels, policy: Ints) -> list[dict[str, object]]:
    return [{"state": state, "action": actions[a]} for state, a in zip(states, policy.tolist(), strict=True)]


@contextmanager
def output(as_json: bool) -> Iterator[Output]:
    """Yield an `Output`, and print it if the block succeeds. The block's warnings are printed as part of it."""
    with collecting_warnings() as warnings:
        result = Output(warnings)
        yield result
    if as_json:
        print(json.dumps(result.fields | {"warnings": warnings}, default=str))
        return
    text = "\n".join([*result.lines, *(f"Warning: {warning}" for warning in warnings)])
    printable = "".join(char if char.isprintable() or char == "\n" else repr(char)[1:-1] for char in text)
    encoding = sys.stdout.encoding or "utf-8"
    print(printable.encode(encoding, "backslashreplace").decode(encoding))


def export_policy(greedy: GreedyPolicy, path: Path, result: Output) -> None:
    """Write a policy as a table of states and actions."""
    from risk_agents.tables.writing import write_table

    seen = np.flatnonzero(greedy.seen)
    columns = {"state": (seen, greedy.states), "action": (greedy.policy[seen], greedy.actions)}
    write_table(path, columns, for_people=True)
    result.add("out", str(path), "Policy written to")


def write_out(agent: Agent, path: Path | None, result: Output) -> None:
    """Carry out `--out`: write the policy if the path names a table, and else save the agent."""
    if path is None:
        return
    if path.suffix.lower() in SUFFIXES:
        export_policy(agent._greedy, path, result)
    else:
        agent.save(path)
        result.add("out", str(zip_path(path)), "Agent saved as")
