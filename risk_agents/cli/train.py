"""`risk-agents train`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Exit, Option

from risk_agents._checks import one_of, warn
from risk_agents.agents import AGENTS
from risk_agents.agents.base import Agent
from risk_agents.analysis.formatting import figure
from risk_agents.cli import options, train_neural
from risk_agents.cli.output import Output, check_target, output, write_out
from risk_agents.interop.restart_cost import RestartCost
from risk_agents.mdp.model import MDP, model_if_known
from risk_agents.planning.solution import ConvergenceError
from risk_agents.planning.solving import evaluate, solve
from risk_agents.risk.measures import Mean
from risk_agents.risk.specs import name_of, parse_risk

_NAMES = [*AGENTS, *train_neural.DEFAULT_STEPS]


def train(
    env_id: Annotated[str, Argument(metavar="ENV", help="A Gymnasium environment id.")],
    risk: options.Risk,
    agent_name: Annotated[str, Option("--agent", metavar="NAME", help=", ".join(_NAMES))] = "async-ubsr",
    steps: options.Steps = None,
    seed: options.Seed = 0,
    preset: options.Preset = None,
    keywords: options.EnvKeywords = None,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw the learning curve, as .png, .svg or .pdf.")] = None,
    out: options.Out = None,
    as_json: options.Json = False,
    restart_cost: Annotated[float | None, Option(metavar="COST", help="Charge this for each termination.")] = None,
) -> None:
    """Learn a policy in an environment, and score it."""
    interrupted = False
    with output(as_json) as result:
        measure, is_neural = parse_risk(risk), one_of("agent", agent_name, _NAMES) not in AGENTS

        def make_env() -> Any:
            env = options.make_env(env_id, keywords)
            return env if restart_cost is None else RestartCost(env, restart_cost)

        env = make_env()
        if is_neural:
            train_neural.require_no_table(out)
            agent = train_neural.make_neural_agent(agent_name, env, make_env, preset, risk=measure, seed=seed)
        else:
            agent = options.make_agent(agent_name, measure, seed=seed, preset=preset)
        check_target(out)
        check_target(plot)
        if plot:
            from risk_agents.analysis import plots

            plots.image_format(plot)
        estimates: list[tuple[int, float]] = []
        try:
            if is_neural:
                train_neural.learn(agent, train_neural.DEFAULT_STEPS[agent_name] if steps is None else steps, estimates)
            else:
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
        if not is_neural:
            result.add_greedy_policy(agent._greedy, options.action_names(env))
            write_out(agent, out, result)
        elif out:
            result.add("out", str(train_neural.save(agent, out)), "Agent saved as")
        if plot:
            title = f"{agent_name} on {env_id}, {name_of(agent.risk)}"
            unit = "iterations" if agent_name == "rvi" else "timesteps"
            fields = [("timesteps", np.int64), ("average_risk", float)]
            history = np.array(estimates, fields).view(np.recarray) if is_neural else agent.history
            plots.save(plots.learning_curve(history, levels, title, unit), plot)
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
