"""`risk-agents train`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from risk_agents._checks import warn
from risk_agents.agents import AGENTS
from risk_agents.agents.base import Agent
from risk_agents.analysis.formatting import figure
from risk_agents.cli import options
from risk_agents.cli.output import Output, check_target, output, write_out
from risk_agents.mdp.model import MDP, model_if_known
from risk_agents.planning.solution import ConvergenceError
from risk_agents.planning.solving import evaluate, solve
from risk_agents.risk.measures import Mean
from risk_agents.risk.specs import name_of, parse_risk


def train(
    env_id: Annotated[str, Argument(metavar="ENV", help="A Gymnasium environment id.")],
    risk: options.Risk,
    agent_name: Annotated[str, Option("--agent", metavar="NAME", help=", ".join(AGENTS))] = "async-ubsr",
    steps: options.Steps = None,
    seed: options.Seed = 0,
    preset: options.Preset = None,
    keywords: options.EnvKeywords = None,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw the learning curve, as .png, .svg or .pdf.")] = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Learn a policy in an environment, and score it."""
    interrupted = False
    with output(as_json) as result:
        agent = options.make_agent(agent_name, parse_risk(risk), seed=seed, preset=preset)
        env = options.make_env(env_id, keywords)
        check_target(out)
        check_target(plot)
        if plot:
            from risk_agents.analysis import plots

            plots.image_format(plot)
        try:
            agent.learn(env, steps, progress_bar=sys.stderr.isatty())
        except KeyboardInterrupt:
            if not agent.num_timesteps:
                raise
            interrupted = True
            warn("Learning was interrupted; this is the result so far.")
        result.add("agent", agent_name, "Agent", f"{agent_name}, {agent.num_timesteps:,} samples")
        result.add("timesteps", agent.num_timesteps)
        result.add("risk", name_of(agent.risk), "Risk measure")
        estimate = f"{figure(agent.average_risk)} (the agent's estimate)"
        result.add("average_risk", agent.average_risk, "Average risk", estimate)
        mdp = model_if_known(env)
        levels = {} if mdp is None else _add_true_risks(result, mdp, agent)
        result.add_greedy_policy(agent._greedy, options.action_names(env))
        write_out(agent, out, result)
        if plot:
            title = f"{agent_name} on {env_id}, {name_of(agent.risk)}"
            unit = "iterations" if agent_name == "rvi" else "timesteps"
            plots.save(plots.learning_curve(agent.history, levels, title, unit), plot)
            result.add("plot", str(plot), "Learning curve")
    if interrupted:
        raise Exit(130)


def _add_true_risks(result: Output, mdp: MDP, agent: Agent) -> dict[str, float]:
    result.lines.append("True average risk of:")
    levels = {}
    for key, label, score in (
        ("policy_risk", "learned policy", lambda: evaluate(mdp, agent.risk, agent)),
        ("optimal_risk", "optimal policy", lambda: solve(mdp, agent.risk)),
        ("risk_neutral_policy_risk", "risk-neutral policy", lambda: evaluate(mdp, agent.risk, solve(mdp, Mean()))),
    ):
        try:
            levels[label] = score().average_risk  # type: ignore[no-untyped-call]
        except ConvergenceError as error:
            low, high = map(figure, error.bounds)
            result.add(key, None, f"  {label}", f"from {low} to {high}, by start")
        else:
            result.add(key, levels[label], f"  {label}")
    levels.pop("learned policy", None)
    return levels
