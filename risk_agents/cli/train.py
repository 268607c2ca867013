"""`risk-agents train`."""

import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Exit, Option

from risk_agents._checks import one_of, warn
from risk_agents.agents import AGENTS
from risk_agents.cli import options, train_neural
from risk_agents.cli.output import output, write_out
from risk_agents.cli.targets import check_targets, saved_as
from risk_agents.cli.train_scores import add_test_run, add_true_risks
from risk_agents.interop.restart_cost import RestartCost
from risk_agents.mdp.model import model_if_known
from risk_agents.planning.criterion import discount_in
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.specs import name_of, parse_risk
from risk_agents.training.pipeline import figure_name

_NAMES = [*AGENTS, *train_neural.DEFAULT_STEPS]
_AGENT_HELP = f"{', '.join(_NAMES)}. By default async-ubsr, async-oce or model-based: the first that takes the measure."
_RESTART_HELP = "Charge this for each termination, and minimise the average risk per step."


def train(
    env_id: Annotated[str, Argument(metavar="ENV", help="A Gymnasium environment id.")],
    risk: options.Risk,
    agent_name: Annotated[str | None, Option("--agent", metavar="NAME", help=_AGENT_HELP)] = None,
    steps: options.Steps = None,
    seed: options.Seed = 0,
    preset: options.Preset = None,
    keywords: options.EnvKeywords = None,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw the learning curve, as .png, .svg or .pdf.")] = None,
    out: options.Out = None,
    as_json: options.Json = False,
    restart_cost: Annotated[float | None, Option(metavar="COST", help=_RESTART_HELP)] = None,
    gamma_text: options.Gamma = None,
) -> None:
    """Learn a policy in an environment, and score it."""
    interrupted = False
    with output(as_json) as result:
        gamma = options.gamma_of(gamma_text)
        measure = parse_risk(risk)
        agent_name = _agent_for(measure, preset) if agent_name is None else one_of("agent", agent_name, _NAMES)
        is_neural = agent_name not in AGENTS

        def make_env() -> Any:
            env = options.make_env(env_id, keywords)
            return env if restart_cost is None else RestartCost(env, restart_cost)

        env = make_env()
        if is_neural:
            train_neural.require_no_table(out)
            agent = train_neural.make_neural_agent(
                agent_name, env, make_env, preset, risk=measure, seed=seed, gamma=gamma
            )
        else:
            agent = options.make_agent(agent_name, measure, seed=seed, preset=preset, gamma=gamma)
        check_targets([saved_as(out), plot], keywords=keywords)
        if plot:
            from risk_agents.analysis import plots

            plots.image_format(plot)
        estimates: list[tuple[int, float]] = []
        try:
            if is_neural:
                steps = train_neural.DEFAULT_STEPS[agent_name] if steps is None else steps
                train_neural.learn(agent, steps, estimates)
            else:
                agent.learn(env, steps, progress_bar=sys.stderr.isatty())
        except KeyboardInterrupt:
            if not agent.num_timesteps:
                raise
            interrupted = True
            warn("Learning was interrupted; this is the result so far.")
        gamma = discount_in(agent._criterion)  # which the task may have settled
        criterion = figure_name(gamma)
        result.add("agent", agent_name, "Agent", f"{agent_name}, {agent.num_timesteps:,} samples")
        result.add("timesteps", agent.num_timesteps)
        result.add_measure(name_of(agent.risk), gamma)
        result.add_risk(getattr(agent, criterion), gamma, "(the agent's estimate)")
        mdp = model_if_known(env, episodic=gamma is not None)
        levels = {} if mdp is None else add_true_risks(result, mdp, agent, gamma)
        interrupted = interrupted or not add_test_run(result, make_env, agent, seed)
        if not is_neural:
            result.add_greedy_policy(agent._greedy, options.action_names(env))
            write_out(agent, out, result)
        elif out:
            result.add("out", str(train_neural.save(agent, out)), "Agent saved as")
        if plot:
            title = f"{agent_name} on {env_id}, {name_of(agent.risk)}"
            unit = "iterations" if agent_name == "rvi" else "timesteps"
            fields = [("timesteps", np.int64), (criterion, float)]
            history = np.array(estimates, fields).view(np.recarray) if is_neural else agent.history
            plots.save(plots.learning_curve(history, levels, title, unit), plot)
            result.add("plot", str(plot), "Learning curve")
    if interrupted:
        raise Exit(130)


def _agent_for(risk: RiskMeasure, preset: str | None) -> str:
    for name in ("async-ubsr", "async-oce")[: 1 if preset == "paper" else 2]:
        with suppress(ValueError):  # its refusal of the measure
            AGENTS[name](risk)
            return name
    return "model-based" if preset is None else "mlmc"
