"""`risk-agents fit`, which learns from a log and reports the policy's cross-validated risk beside the log's own."""

import math
import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from risk_agents._checks import collecting_warnings, one_of
from risk_agents._types import Gamma
from risk_agents.agents.model_based import ModelBasedAgent
from risk_agents.cli import fit_neural, options
from risk_agents.cli.output import Output, output, write_out
from risk_agents.cli.targets import check_targets, saved_as
from risk_agents.logs.counts import TransitionCounts
from risk_agents.logs.log import TransitionLog
from risk_agents.planning.criterion import discount_in
from risk_agents.risk.specs import name_of, parse_risk
from risk_agents.training.pipeline import estimate_name

_AGENTS = ("model-based", "async-ubsr", "async-oce", "dqn")
_MOST_EDGES = 21  # of a column's bins, in the text
_PESSIMISM_HELP = "The penalty on thinly logged actions: auto (the default), or a number; 0 for none."
_FOR_FLEETS = "If these are records of machines that ran to failure, take `risk-agents advise maintenance`."


def fit(
    log: Annotated[Path, Argument(help="A CSV, TSV, Parquet, JSON Lines or xlsx file of transitions.")],
    risk: options.Risk,
    agent_name: Annotated[str, Option("--agent", metavar="NAME", help=", ".join(_AGENTS))] = "model-based",
    column: options.Columns = None,
    bins: options.Bins = None,
    costs: options.Costs = None,
    min_count: options.MinCount = None,
    cost_model: Annotated[str, Option(help="'expected' averages each pair's costs first.")] = "realized",
    pessimism: Annotated[str | None, Option(metavar="K", help=_PESSIMISM_HELP)] = None,
    steps: options.Steps = None,
    seed: options.Seed = 0,
    preset: options.Preset = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    out: options.Out = None,
    as_json: options.Json = False,
    gamma_text: options.Gamma = None,
) -> None:
    """Learn a policy offline from logged transitions, and see on held-out records whether it beats them."""
    with output(as_json) as result:
        gamma = options.gamma_of(gamma_text)
        measure = parse_risk(risk)
        settings = {"seed": seed, "min_count": min_count, "cost_model": cost_model, "gamma": gamma}
        reading = {"encoding": encoding, "decimal": decimal, "sheet": sheet}
        if one_of("agent for a log", agent_name, _AGENTS) == "dqn":
            unused = {"--min-count": min_count, "--pessimism": pessimism, "--preset": preset}
            unused["--cost-model"] = None if cost_model == "realized" else cost_model
            network = fit_neural.make_agent(measure, seed, out, unused, gamma)
            check_targets([saved_as(out)], log, costs)
            whole: Any = read_log(log, column, bins, costs, gamma, only_counts=False, **reading)
            result.add("read", whole._account, "Read")
            return fit_neural.fit(network, whole, steps, out, result, discount_in(gamma))
        if agent_name != "model-based" and pessimism is not None:
            raise ValueError("--pessimism is for the model-based agent; an asynchronous one seeks the plain optimum.")
        strength = options.number_or_word(pessimism)
        agent: Any = options.make_agent(agent_name, measure, preset=preset, pessimism=strength, **settings)
        check_targets([saved_as(out)], log, costs)
        only_counts = isinstance(agent, ModelBasedAgent) and steps is None
        records: Any = read_log(log, column, bins, costs, gamma, only_counts=only_counts, **reading)
        result.add("read", records.account if only_counts else records._account, "Read")
        model_based = agent.learn(records, steps)
        if not isinstance(agent, ModelBasedAgent):
            # A Q-learner seeks the optimum of the log's model, so that optimum is cross-validated in its place.
            with collecting_warnings():  # they repeat the agent's own
                settings["min_count"] = agent._count_store.min_count
                model_based = options.make_agent("model-based", measure, pessimism=0, **settings).learn(records)
        result.add_measure(name_of(measure), agent.gamma)
        _add_held_out(result, model_based)
        result.add_risk(agent._estimate, agent.gamma, "(in-sample)")
        if isinstance(agent, ModelBasedAgent):
            _add_pessimism(result, agent)
        else:
            result.add("bellman_residual", agent.bellman_residual, "Bellman residual", f"{agent.bellman_residual:.2g}")
            result.add(f"exact_{estimate_name(agent.gamma)}", model_based._estimate, "Exact for this log")
        _add_coverage(result, model_based)
        for name, edges in agent.bins.items():
            shown = ", ".join(f"{edge:.4g}" for edge in edges[:_MOST_EDGES])
            if len(edges) > _MOST_EDGES:
                shown += ", ..."
            result.lines.append(f"Bins of {name}, named by their midpoints: {shown}")
        result.add("bins", agent.bins)
        result.add_greedy_policy(agent._greedy)
        if len(agent.actions) == 1:
            result.lines.append(f"The log has one action, so there is nothing to choose. {_FOR_FLEETS}")
        write_out(agent, out, result)


def read_log(
    log: Path,
    column: list[str] | None,
    bins: list[str] | None,
    costs: Path | None,
    gamma: Gamma,
    *,
    only_counts: bool,
    **reading: Any,
) -> TransitionCounts | TransitionLog:
    """Read a log as the options say. With `only_counts`, its records are counted without being held in memory."""
    from risk_agents.logs.files import count_file, read_costs

    columns = options.columns_of(column)
    cost = read_costs(costs, columns, **reading | {"sheet": None}) if costs else None
    reading["bins"] = options.keywords_of(bins, "--bins")
    try:
        if only_counts:
            return count_file(log, columns, cost, finds_starts=discount_in(gamma) is not None, **reading)
        return TransitionLog.read(log, columns=columns, cost=cost, **reading)
    except ValueError as error:
        if not re.search("has no (state|action) column", str(error)):
            raise
        raise ValueError(f"{error} {_FOR_FLEETS}") from None


def _add_pessimism(result: Output, agent: ModelBasedAgent) -> None:
    plan = agent._offline_plan()
    changed = f"the action in {plan.n_changed:,} of {len(agent.states):,} states" if plan.n_changed else "no action"
    result.add("pessimism", plan.strength, "Pessimism", f"{plan.strength:g}, which changes {changed}")


def _add_coverage(result: Output, agent: ModelBasedAgent) -> None:
    model = agent._offline_plan().empirical
    visits, known, used = (each[model.is_own] for each in (model.counts.by_pair, model.advised, model.used))
    coverage = {"records": int(visits.sum()), "states": len(visits), "states_with_advice": int(known.sum())}
    coverage |= {"pairs": visits.size, "pairs_seen": int((visits > 0).sum()), "pairs_used": int(used[known].sum())}
    coverage["min_count"] = model.min_count
    text = "{records:,} records; advice for {states_with_advice:,} of {states:,} states; "
    text += "{pairs_seen:,} of {pairs:,} pairs seen, {pairs_used:,} used"
    result.add("coverage", coverage, "Coverage", text.format(**coverage))


def _add_held_out(result: Output, agent: ModelBasedAgent) -> None:
    """Add the cross-validated risks of the policy and of the logged behaviour, and whether a gain is shown."""
    plan, interval = agent._offline_plan(), agent.confidence_interval()
    logged = plan.cross_validate("logged")
    gain = logged.estimate - agent.held_out_risk
    low, high = agent.improvement_interval()
    result.add("held_out_risk", agent.held_out_risk, "Held-out risk", with_interval(agent.held_out_risk, *interval))
    result.add("confidence_interval", interval_field(*interval))
    result.add("logged_held_out_risk", logged.estimate, "Logged behaviour", f"{logged.estimate:.5g}")
    result.add(f"logged_{estimate_name(agent.gamma)}", logged.policy.estimate)
    result.add("improvement", gain, "Improvement on it", with_interval(gain, low, high))
    result.add("improvement_interval", interval_field(low, high))
    result.add("gain_shown", low > 0)
    if logged is plan.held_out:
        result.lines.append("The policy is what the log already does: keep what you do.")
    elif high < 0:
        result.lines.append("The logged behaviour does better than this policy: keep what you do.")
    elif low <= 0:
        result.lines.append("No gain over the logged behaviour can be shown from these records: keep what you do.")


def with_interval(value: float, low: float, high: float) -> str:
    """Return an estimate and its interval as text."""
    reach = f"95% interval {low:.5g} to {high:.5g}" if math.isfinite(low) else "no sound interval"
    return f"{value:.5g} ({reach})"


def interval_field(low: float, high: float) -> list[float | None]:
    """Return an interval for JSON, which has no infinity."""
    return [low, high] if math.isfinite(low) else [None, None]
