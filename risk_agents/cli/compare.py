"""`risk-agents compare`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from risk_agents._checks import warn
from risk_agents.agents.model_based import ModelBasedAgent
from risk_agents.analysis import comparison
from risk_agents.analysis.distributions import Totals
from risk_agents.analysis.formatting import (
    action_words,
    aligned,
    format_risk,
    policy_changes,
    policy_lines,
    score_rows,
    total_rows,
)
from risk_agents.analysis.scores import EpisodeScores, PolicyScores
from risk_agents.cli import options
from risk_agents.cli.fit import interval_field, read_log, with_interval
from risk_agents.cli.output import Output, output, policy_field
from risk_agents.cli.targets import check_targets
from risk_agents.logs.offline_plan import optimism_warning
from risk_agents.mdp.episodes import own_states
from risk_agents.mdp.model import MDP, is_episodic
from risk_agents.planning.criterion import AVERAGE, discount_in
from risk_agents.risk.measures import Mean
from risk_agents.risk.specs import distinct_measures, name_of, parse_risk

_MOST_CHANGES = 15


def compare(
    source: Annotated[str, Argument(help="An environment id, a model file or a log.")],
    risk: Annotated[list[str], Option("--risk", metavar="SPEC", help=f"Repeatable. {options.RISK_HELP}")],
    report: Annotated[Path | None, Option(metavar="FILE.html", help="Write a self-contained page.")] = None,
    period: Annotated[int | None, Option(help="Also show the total cost of this many steps.")] = None,
    keywords: options.EnvKeywords = None,
    column: options.Columns = None,
    bins: options.Bins = None,
    costs: options.Costs = None,
    min_count: options.MinCount = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    as_json: options.Json = False,
    gamma_text: options.Gamma = None,
) -> None:
    """Show what caution costs and what it buys. A single measure is compared with the mean."""
    from risk_agents.mdp.files import holds_model

    with output(as_json) as result:
        gamma = options.gamma_of(gamma_text)
        measures = [parse_risk(spec) for spec in risk]
        measures = distinct_measures(measures if len(measures) > 1 else [Mean(), *measures])
        check_targets([report], source, costs, keywords=keywords)
        columns = options.columns_of(column)
        names = None
        agents: list[ModelBasedAgent] = []  # for a log, one under each measure
        notes: list[str] = []
        reading = {"encoding": encoding, "decimal": decimal, "sheet": sheet}
        if not options.is_file(source, keywords):
            env = options.make_env(source, keywords)
            mdp = MDP.from_env(env, episodic=None if gamma is None else gamma != AVERAGE)
            names = options.action_names(env)
        elif holds_model(source, columns, **reading):
            mdp = MDP.read(source, columns=columns, **reading)
            if discount_in(gamma) or is_episodic(mdp):
                notes.append(f"Note that {options.EVEN_START}.")
        else:
            agents = [ModelBasedAgent(each, min_count=min_count, pessimism=0, gamma=gamma) for each in measures]
            log: Any = read_log(Path(source), column, bins, costs, gamma, only_counts=True, **reading)
            for agent in agents:
                mdp = agent.learn(log).mdp
        compared = comparison.compare(mdp, measures, period=period, gamma=gamma)
        _add_scores(result, compared)
        if agents:
            notes += _add_held_out(result, agents)
        result.lines += notes
        words = action_words(mdp.actions, names)
        _add_policies(result, compared, words)
        if isinstance(compared, PolicyScores):
            _add_frontier(result, compared, words)
        if report:
            title = f"Risk attitudes for {Path(source).name}"
            compared.write_report(report, title=title, action_names=names, notes=[*notes, *result.warnings])
            result.add("report", str(report), "Report")
        if isinstance(compared, PolicyScores):  # after the report, which shows these by itself
            result.warnings += compared.notes


def _add_scores(result: Output, compared: PolicyScores | EpisodeScores) -> None:
    result.lines += aligned([["policy for \\ judged by", *compared.names], *score_rows(compared)])
    if isinstance(compared, EpisodeScores):
        result.lines.append(f"Risks are per episode, with gamma {compared.gamma:g}.")
        result.fields |= {"risks": compared.names, "gamma": compared.gamma, "episode_risks": compared.episode_risks}
        _add_totals(result, compared, "an episode")
        return
    _add_totals(result, compared, f"{compared.period or 0:,} steps")
    result.add("risks", compared.names)
    result.add("average_risks", compared.average_risks.tolist())
    result.add("depends_on_start", compared.depends_on_start.tolist())


def _add_totals(result: Output, compared: PolicyScores | EpisodeScores, span: str) -> None:
    def field(totals: Totals | None) -> dict[str, float] | None:
        return {"mean": totals.mean, "tail": totals.tail} if totals else None

    if rows := total_rows(compared):
        result.lines += aligned([[f"total of {span}", "mean", "worst tenth"], *rows])
        result.add("totals", list(map(field, compared.totals)))
        result.add("best_total", field(compared.best_total))


def _add_held_out(result: Output, agents: list[ModelBasedAgent]) -> list[str]:
    """Add the cross-validated risk of each agent's policy to the JSON, and return the same as sentences."""
    sentences, rows = ["The table's risks are in-sample, and so optimistic."], []
    for agent in agents:
        plan, interval = agent._offline_plan(), agent.confidence_interval()
        logged = plan.cross_validate("logged").estimate
        sentences.append(
            f"On held-out records, the policy for {name_of(agent.risk)} has "
            f"{with_interval(agent.held_out_risk, *interval)}, and the logged behaviour {logged:.5g}."
        )
        rows.append(
            {
                "held_out_risk": agent.held_out_risk,
                "confidence_interval": interval_field(*interval),
                "logged_held_out_risk": logged,
            }
        )
        for message in optimism_warning(plan).values():
            warn(message)
    result.add("held_out", rows)
    return sentences


def _add_policies(result: Output, compared: PolicyScores | EpisodeScores, words: list[str]) -> None:
    states, actions = own_states(compared.mdp.states), compared.mdp.actions
    policies = [each.policy for each in compared.solutions]
    result.add("policies", [policy_field(states, actions, each) for each in policies])
    for name, policy in zip(compared.names, policies, strict=True):
        result.lines.append(f"Policy for {name}:")
        result.lines += [f"  {line}" for line in policy_lines(states, words, policy)]


def _add_frontier(result: Output, compared: PolicyScores, words: list[str]) -> None:
    states, points = compared.mdp.states, compared.frontier
    fields = ("tau", "average_risk", "mean_cost", "neutral_risk")
    rows = [{key: getattr(p, key) for key in fields} | {"changed": states.take(p.changed)} for p in points]
    result.add("frontier", rows)
    if not points:
        return
    changes = policy_changes(states, words, points)
    result.lines.append(f"As tau of the expectile goes from {points[0].tau:g} to {points[-1].tau:g}:")
    for point, what in changes[:_MOST_CHANGES]:
        risks = f"risk {format_risk(point.average_risk)}, mean {format_risk(point.mean_cost)}"
        result.lines.append(f"  from {point.tau:.3f}  {what}  ({risks})")
    if not changes:
        result.lines.append("  the policy never changes")
    elif len(changes) > _MOST_CHANGES:
        result.lines.append(f"  and {len(changes) - _MOST_CHANGES} more changes")
