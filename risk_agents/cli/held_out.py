"""What `fit` and `compare` say of a policy from a log: its cross-validated risk, beside the behaviour policy's."""

import math

from risk_agents._checks import warn
from risk_agents.agents.model_based import ModelBasedAgent
from risk_agents.cli.output import Output
from risk_agents.logs.offline_plan import optimism_warning
from risk_agents.risk.specs import name_of
from risk_agents.training.pipeline import figure_name


def add_held_out(result: Output, agent: ModelBasedAgent) -> None:
    plan, interval = agent._offline_plan(), agent.confidence_interval()
    logged = plan.cross_validate("logged")
    gain, (low, high) = logged.figure - agent.held_out_risk, agent.improvement_interval()
    result.add("held_out_risk", agent.held_out_risk, "Held-out risk", _with_interval(agent.held_out_risk, *interval))
    result.add("confidence_interval", _field(*interval))
    result.add("logged_held_out_risk", logged.figure, "Logged behaviour", f"{logged.figure:.5g}")
    result.add(f"logged_{figure_name(agent.gamma)}", logged.policy.figure)
    result.add("improvement", gain, "Improvement on it", _with_interval(gain, low, high))
    result.add("improvement_interval", _field(low, high))
    result.add("gain_shown", low > 0)
    if logged is plan.held_out:
        result.lines.append("The policy is what the log already does: keep what you do.")
    elif high < 0:
        result.lines.append("The logged behaviour does better than this policy: keep what you do.")
    elif low <= 0:
        result.lines.append("No gain over the logged behaviour can be shown from these records: keep what you do.")


def add_held_out_optima(result: Output, agents: list[ModelBasedAgent]) -> list[str]:
    """For agents without pessimism. Returns the sentences that it adds."""
    said, rows = ["The table's figures are in-sample, and so optimistic."], []
    for agent in agents:
        name, interval = name_of(agent.risk), agent.confidence_interval()
        logged = agent._offline_plan().cross_validate("logged").figure
        own = _with_interval(agent.held_out_risk, *interval)
        said.append(f"On held-out records, the policy for {name} has {own}, and the logged behaviour {logged:.5g}.")
        rows.append({"held_out_risk": agent.held_out_risk, "confidence_interval": _field(*interval)})
        rows[-1]["logged_held_out_risk"] = logged
        for message in optimism_warning(agent._offline_plan()).values():
            warn(message)
    result.add("held_out", rows)
    result.lines += said
    return said


def _with_interval(value: float, low: float, high: float) -> str:
    reach = f"95% interval {low:.5g} to {high:.5g}" if math.isfinite(low) else "no sound interval"
    return f"{value:.5g} ({reach})"


def _field(low: float, high: float) -> list[float | None]:
    """JSON has no infinity."""
    return [low, high] if math.isfinite(low) else [None, None]
