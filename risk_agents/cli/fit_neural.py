"""`risk-agents fit` with a neural agent."""

import sys
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from risk_agents._types import Gamma, Label
from risk_agents.cli import train_neural
from risk_agents.cli.output import Output
from risk_agents.logs.log import TransitionLog
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.specs import name_of
from risk_agents.training.pipeline import estimate_name

if TYPE_CHECKING:
    from risk_agents.neural import RiskDQN


def make_agent(
    risk: RiskMeasure, seed: int, out: Path | None, for_tables: Mapping[str, object], gamma: Gamma
) -> "RiskDQN":
    """`for_tables` has the flags that only tabular agents take, each with its value or None."""
    from risk_agents.neural import RiskDQN

    if given := [flag for flag, value in for_tables.items() if value is not None]:
        raise ValueError(f"{given[0]} is for the agents that keep a table, which dqn does not.")
    train_neural.require_no_table(out)
    return RiskDQN("MlpPolicy", None, risk=risk, seed=seed, gamma=gamma)


def fit(
    agent: "RiskDQN", log: TransitionLog, steps: int | None, out: Path | None, result: Output, gamma: float | None
) -> None:
    """Learn from the log, and add the estimates and a summary of the advice to `result`."""
    settings = {} if steps is None else {"gradient_steps": steps}
    agent.learn(log, progress_bar=sys.stderr.isatty(), **settings)
    estimate = None if agent._why_no_estimate else agent.held_out_risk  # a warning has said why there is none
    gain = None if estimate is None else agent.logged_risk - estimate
    shown = "unknown" if estimate is None else None
    result.add_measure(name_of(agent.risk), gamma)
    result.add("held_out_risk", estimate, "Held-out risk", shown)
    result.add(estimate_name(gamma), estimate)
    result.add(f"logged_{estimate_name(gamma)}", agent.logged_risk, "Logged behaviour")
    result.add("improvement", gain, "Improvement on it", shown)
    if gain is not None and gain > 0:
        result.lines.append("These estimates have no interval, so try the policy on a small scale first.")
    else:
        result.lines.append("No gain over the logged behaviour can be shown from these records: keep what you do.")

    advised = agent.predict(log.states)[0]
    changed = sum(ours != theirs for ours, theirs in zip(advised, log.actions, strict=True)) / len(log)
    counts: Counter[Label] = Counter(advised)
    shares = ", ".join(f"{action} in {count / len(log):.0%}" for action, count in counts.most_common(8))
    result.add("changed_share", changed, "Advice", f"{shares} of {len(log):,} records; it differs in {changed:.0%}")
    if out:
        result.add("out", str(train_neural.save(agent, out)), "Agent saved as")
