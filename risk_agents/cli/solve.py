"""`risk-agents solve`."""

from typing import Annotated

from typer import Argument, Option

from risk_agents.agents.rvi import RVIPlanner
from risk_agents.analysis.formatting import figure, policy_lines
from risk_agents.cli import options
from risk_agents.cli.output import Output, check_target, output, write_out
from risk_agents.labels.labels import Labels, factorise
from risk_agents.mdp.model import MDP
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
) -> None:
    """Find the exact optimal policy of a known model."""
    with output(as_json) as result:
        planner, names = (
            RVIPlanner(parse_risk(risk), method=method, tol=tol, per_state=per_state, discount=discount),
            None,
        )
        check_target(out, source)
        if options.is_file(source, keywords):
            columns = options.columns_of(column)
            planner.learn(MDP.read(source, columns=columns, encoding=encoding, decimal=decimal, sheet=sheet))
        else:
            names = options.action_names(planner.learn(options.make_env(source, keywords)).env)
        solution = planner._solution
        assert solution
        low, high = solution.bounds
        result.add("risk", name_of(planner.risk), "Risk measure")
        result.add(
            "average_risk",
            planner.average_risk,
            "Worst start's average" if solution.depends_on_start else "Average risk",
        )
        if solution.proved:
            result.add("bounds", [low, high], "Proved to within", f"{(high - low) / 2:.1g}")
        else:
            result.add("bounds", [low, high], "Only known to lie in", f"{low:.4g} to {high:.4g}")
        result.add("iterations", planner.iterations)
        result.add("proved", solution.proved)
        if per_state or discount is not None:
            _add_states(result, planner.states, solution, discount is not None)
        result.add_greedy_policy(planner._greedy, names)
        write_out(planner, out, result)


def _add_states(result: Output, states: Labels, solution: Solution, discounted: bool) -> None:
    result.fields |= {"states": states, "average_risks": solution.average_risks.tolist()}
    result.add("state_bounds", solution.state_bounds.tolist())
    if discounted:
        result.add("values", solution.values.tolist())
    codes, words = factorise(list(map(figure, solution.values if discounted else solution.average_risks)))
    result.lines.append("Discounted total:" if discounted else "Average risk by start:")
    result.lines += [f"  {line}" for line in policy_lines(states, words, codes, "figures")]
