"""`risk-agents solve`."""

from typing import Annotated

from typer import Argument, Option

from risk_agents._types import Floats
from risk_agents.agents.rvi import RVIPlanner
from risk_agents.analysis.formatting import figure, policy_lines
from risk_agents.cli import options
from risk_agents.cli.output import Output, output, write_out
from risk_agents.cli.targets import check_targets, saved_as
from risk_agents.labels.labels import Labels, factorise
from risk_agents.mdp.model import MDP
from risk_agents.planning.criterion import discount_in
from risk_agents.planning.methods import METHODS
from risk_agents.planning.solution import Solution
from risk_agents.risk.specs import name_of, parse_risk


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
) -> None:
    """Find the exact optimal policy of a known model."""
    with output(as_json) as result:
        gamma = options.gamma_of(gamma_text)
        if discount_in(gamma) is not None and (per_state or discount is not None):
            raise ValueError("--discount and --per-state are for a task without end; leave them out with --gamma.")
        planner = RVIPlanner(
            parse_risk(risk), method=method, tol=tol, per_state=per_state, discount=discount, gamma=gamma
        )
        names, remark = None, ""
        check_targets([saved_as(out)], source, keywords=keywords)
        if options.is_file(source, keywords):
            columns = options.columns_of(column)
            planner.learn(MDP.read(source, columns=columns, encoding=encoding, decimal=decimal, sheet=sheet))
            remark = f"({options.EVEN_START})"
        else:
            names = options.action_names(planner.learn(options.make_env(source, keywords)).env)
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
    codes, words = factorise(list(map(figure, values)))
    result.lines += [title, *(f"  {line}" for line in policy_lines(states, words, codes, "figures"))]
