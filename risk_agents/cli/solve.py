"""`risk-agents solve`."""

from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from risk_agents._types import Floats
from risk_agents.agents.rvi import RVIPlanner
from risk_agents.analysis.formatting import format_risk, policy_lines
from risk_agents.cli import options
from risk_agents.cli.output import Output, output, write_out
from risk_agents.cli.targets import check_targets, saved_as
from risk_agents.interop.protocols import SingleEnv
from risk_agents.labels.labels import Labels, factorise
from risk_agents.mdp.model import MDP
from risk_agents.planning.criterion import discount_in
from risk_agents.planning.methods import METHODS
from risk_agents.planning.solution import Solution
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.specs import name_of, parse_risk
from risk_agents.storage.archive import zip_path
from risk_agents.tables import SUFFIXES
from risk_agents.totals.planning import solve_total


def solve(
    source: Annotated[str, Argument(help="An environment id, or a model file.")],
    risk: options.Risk,
    method: Annotated[str, Option(help=", ".join(METHODS))] = "auto",
    tol: Annotated[
        float | None, Option(help="How close the bounds must come; by default 1e-8, or less for small costs.")
    ] = None,
    per_state: Annotated[bool, Option("--per-state", help="Give each state its own average.")] = False,
    discount: Annotated[float | None, Option(help="Solve the discounted problem with this factor.")] = None,
    keywords: options.EnvKeywords = None,
    column: options.Columns = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    out: options.Out = None,
    as_json: options.Json = False,
    gamma_text: options.Gamma = None,
    total: Annotated[
        bool, Option("--total", help="Minimise the risk of an episode's total, not the nested risk.")
    ] = False,
    period: Annotated[int | None, Option(help="Minimise the risk of the total of this many steps.")] = None,
) -> None:
    """Find the exact optimal policy of a known model."""
    with output(as_json) as result:
        gamma = options.gamma_of(gamma_text)
        is_total = total or period is not None
        if is_total and (gamma_text, tol, discount, per_state, method) != (None, None, None, False, "auto"):
            raise ValueError("--gamma, --discount, --per-state, --method and --tol are for the nested risk alone.")
        if discount_in(gamma) is not None and (per_state or discount is not None):
            raise ValueError("--discount and --per-state are for a task without end; leave them out with --gamma.")
        measure, names, remark = parse_risk(risk), None, ""
        check_targets([saved_as(out)], source, keywords=keywords)
        if options.is_file(source, keywords):
            columns = options.columns_of(column)
            task: MDP | SingleEnv = MDP.read(source, columns=columns, encoding=encoding, decimal=decimal, sheet=sheet)
            remark = f"({options.EVEN_START})"
        else:
            task = options.make_env(source, keywords)
            names = options.action_names(task)
        if is_total:
            mdp = task if isinstance(task, MDP) else MDP.from_env(task)
            _solve_total(result, mdp, measure, period, names, remark, out)
            return
        planner = RVIPlanner(measure, method=method, tol=tol, per_state=per_state, discount=discount, gamma=gamma)
        planner.learn(task)
        solution = planner._solution
        assert solution
        result.add_measure(name_of(planner.risk), planner.gamma)
        if isinstance(solution, Solution):
            _add_average(result, solution)
            if per_state or discount is not None:
                _add_states(result, planner.states, solution, discount is not None)
        else:
            result.add_risk(solution.episode_risk, planner.gamma, remark)
            result.fields |= {"bounds": solution.bounds, "iterations": solution.iterations}
            result.fields |= {"states": planner.states, "values": solution.values.tolist()}
            if remark or per_state or discount is not None:
                _add_by_state(result, "Episode risk by start:", planner.states, solution.values)
        result.add_greedy_policy(planner._greedy, names)
        write_out(planner, out, result)


def _solve_total(
    result: Output,
    mdp: MDP,
    risk: RiskMeasure,
    period: int | None,
    names: list[str] | None,
    remark: str,
    out: Path | None,
) -> None:
    if out is not None and out.suffix.lower() in SUFFIXES:
        raise ValueError("This policy also depends on the cost so far, so it is no table of states. Save it as a .zip.")
    policy = solve_total(mdp, risk, period)
    result.add_measure(name_of(risk), None)
    result.add("period", period, "Total of", f"{period:,} steps" if period else f"an episode {remark}".rstrip())
    result.add("total_risk", policy.risk, "Risk of the total")
    result.add("mean", policy.mean, "Mean total")
    result.add("threshold", policy.threshold, "Threshold")
    first_actions = [policy.actions.index(policy.predict(state, cost_so_far=0, step=0)[0]) for state in policy.states]
    result.add_policy(policy.states, policy.actions, np.array(first_actions), names)
    result.lines.append("That is the first step. Later actions also depend on the cost so far; --out saves them all.")
    if out is not None:
        policy.save(out)
        result.add("out", str(zip_path(out)), "Policy saved as")


def _add_average(result: Output, solution: Solution) -> None:
    low, high = solution.bounds
    label = "Worst start's average" if solution.depends_on_start else "Average risk"
    result.add("average_risk", solution.average_risk, label)
    if solution.proved:
        result.add("bounds", [low, high], "Proved to within", f"{(high - low) / 2:.1g}")
    else:
        result.add("bounds", [low, high], "Only known to lie in", f"{low:.4g} to {high:.4g}")
    result.add("iterations", solution.iterations)
    result.add("proved", solution.proved)


def _add_states(result: Output, states: Labels, solution: Solution, discounted: bool) -> None:
    result.fields |= {"states": states, "average_risks": solution.average_risks.tolist()}
    result.add("state_bounds", solution.state_bounds.tolist())
    if discounted:
        result.add("values", solution.values.tolist())
        _add_by_state(result, "Discounted total:", states, solution.values)
    else:
        _add_by_state(result, "Average risk by start:", states, solution.average_risks)


def _add_by_state(result: Output, title: str, states: Labels, values: Floats) -> None:
    """Add a value for each state as text, with equal ones grouped as in a policy."""
    codes, words = factorise(list(map(format_risk, values)))
    result.lines += [title, *(f"  {line}" for line in policy_lines(states, words, codes, "values"))]
