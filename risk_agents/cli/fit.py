"""`risk-agents fit`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from risk_agents._checks import collecting_warnings, one_of, warn
from risk_agents.agents.model_based import ModelBasedAgent
from risk_agents.analysis.formatting import figure
from risk_agents.cli import options
from risk_agents.cli.output import Output, check_target, output, write_out
from risk_agents.logs.counts import Tally
from risk_agents.logs.log import TransitionLog
from risk_agents.risk.specs import name_of, parse_risk

_AGENTS = ("model-based", "async-ubsr")


def fit(
    log: Annotated[Path, Argument(help="A CSV, TSV, Parquet, JSON Lines or xlsx file of transitions.")],
    risk: options.Risk,
    agent_name: Annotated[str, Option("--agent", metavar="NAME", help=" or ".join(_AGENTS))] = "model-based",
    column: options.Columns = None,
    bins: options.Bins = None,
    costs: options.Costs = None,
    min_count: options.MinCount = None,
    cost_model: Annotated[str, Option(help="'expected' averages each pair's costs first.")] = "realized",
    steps: options.Steps = None,
    seed: options.Seed = 0,
    preset: options.Preset = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Learn a policy from logged transitions, with an error bar."""
    with output(as_json) as result:
        measure, settings = parse_risk(risk), {"seed": seed, "min_count": min_count, "cost_model": cost_model}
        agent = options.make_agent(one_of("agent for a log", agent_name, _AGENTS), measure, preset=preset, **settings)
        check_target(out, log, costs)
        streams = isinstance(agent, ModelBasedAgent) and steps is None
        records = read_log(log, column, bins, costs, streams, encoding=encoding, decimal=decimal, sheet=sheet)
        counted = agent.learn(records, steps)
        result.add("risk", name_of(measure), "Risk measure")
        result.add("average_risk", agent.average_risk, "Average risk")
        if not isinstance(agent, ModelBasedAgent):
            result.add("bellman_residual", agent.bellman_residual, "Bellman residual", f"{agent.bellman_residual:.2g}")
            with collecting_warnings():  # the same as the agent has given
                settings["min_count"] = agent._records.min_count
                counted = options.make_agent("model-based", measure, **settings).learn(records)
            result.add("exact_average_risk", counted.average_risk, "Exact for this log")
        _add_intervals(result, counted)
        _add_coverage(result, counted)
        for name, edges in agent.bins.items():
            shown = ", ".join(f"{edge:.4g}" for edge in edges[:21]) + ", ..." * (len(edges) > 21)
            result.lines.append(f"Bins of {name}, named by their midpoints: {shown}")
        result.add("bins", agent.bins)
        result.add_greedy_policy(agent._greedy)
        write_out(agent, out, result)


def read_log(
    log: Path, column: list[str] | None, bins: list[str] | None, costs: Path | None, streams: bool, **reading: Any
) -> Tally | TransitionLog:
    from risk_agents.logs.files import count_file, read_costs

    columns = options.columns_of(column)
    cost = read_costs(costs, columns, **reading | {"sheet": None}) if costs else None
    reading["bins"] = options.keywords_of(bins, "--bins")
    if streams:
        return count_file(log, columns, cost, **reading)
    return TransitionLog.read(log, columns=columns, cost=cost, **reading)


def _add_intervals(result: Output, agent: ModelBasedAgent) -> None:
    low, high = agent.confidence_interval()
    result.add("confidence_interval", [low, high], "  95% interval", f"{low:.5g} to {high:.5g}")
    try:
        logged = agent.evaluate("logged").average_risk
    except ValueError as error:
        result.add("logged_average_risk", None)
        warn(f"The logged behaviour cannot be scored. {error}")
        return
    low, high = agent.improvement_interval()
    result.add("logged_average_risk", logged, "Logged behaviour")
    gain = f"{figure(float(f'{logged - agent.average_risk:.4g}'))} (95% interval {low:.4g} to {high:.4g})"
    result.add("improvement_interval", [low, high], "Improvement on it", gain)


def _add_coverage(result: Output, agent: ModelBasedAgent) -> None:
    model = agent._optimum().estimate
    counts = model.tally.pair_counts
    coverage = {"records": model.tally.total, "states": len(counts), "states_with_advice": int(model.known.sum())}
    coverage |= {"pairs": counts.size, "pairs_seen": int((counts > 0).sum()), "pairs_used": int(model.used.sum())}
    coverage["min_count"] = model.min_count
    text = "{records:,} records; advice for {states_with_advice:,} of {states:,} states; "
    text += "{pairs_seen:,} of {pairs:,} pairs seen, {pairs_used:,} used"
    result.add("coverage", coverage, "Coverage", text.format(**coverage))
