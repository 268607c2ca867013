"""`risk-agents train`, which learns a policy and scores it: exactly where the model is known, and on fresh seeds."""

import sys
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Exit, Option

from risk_agents._checks import one_of, warn
from risk_agents._types import Floats
from risk_agents.agents import AGENTS
from risk_agents.analysis.formatting import format_risk, rounded
from risk_agents.analysis.policy_comparison import cost_statistics
from risk_agents.cli import options, train_neural
from risk_agents.cli.output import Output, output, write_out
from risk_agents.cli.targets import check_targets, saved_as
from risk_agents.interop.protocols import SingleEnv
from risk_agents.interop.restart_cost import RestartCost
from risk_agents.mdp.environments import steps_by_model
from risk_agents.mdp.model import MDP, is_episodic, model_if_known
from risk_agents.planning.criterion import discount_in
from risk_agents.planning.episodes import UnboundedError, bounded_risk, solve_episodes
from risk_agents.planning.policies import PolicyLike, is_network
from risk_agents.planning.solution import ConvergenceError
from risk_agents.planning.solving import evaluate_continuing, solve_continuing
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.measures import Mean
from risk_agents.risk.specs import name_of, parse_risk
from risk_agents.sampling.policy_costs import EndlessError, policy_costs
from risk_agents.training.pipeline import estimate_name

_NAMES = [*AGENTS, *train_neural.DEFAULT_STEPS]
_AGENT_HELP = f"{', '.join(_NAMES)}. By default async-ubsr, async-oce or model-based: the first that takes the measure."
_RESTART_HELP = "Charge this for each termination, and minimise the average risk per step."

# The test run on fresh seeds.
_TEST_EPISODES = 1000  # at most
_TEST_STEPS = 20_000  # after which no more episodes start
_TEST_PERIOD = 100  # steps of a total, where no episode ends
_TEST_ENVS = 8  # a network answers for so many sub-environments about as fast as for one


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

        def make_env() -> SingleEnv:
            env = options.make_env(env_id, keywords)
            return env if restart_cost is None else RestartCost(env, restart_cost)

        env = make_env()
        agent: Any  # a tabular or a neural one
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
        criterion = estimate_name(gamma)
        result.add("agent", agent_name, "Agent", f"{agent_name}, {agent.num_timesteps:,} samples")
        result.add("timesteps", agent.num_timesteps)
        result.add_measure(name_of(agent.risk), gamma)
        result.add_risk(getattr(agent, criterion), gamma, "(the agent's estimate)")
        mdp = model_if_known(env, episodic=gamma is not None)
        levels = {} if mdp is None else _add_true_risks(result, mdp, agent, gamma)
        interrupted = interrupted or not _add_test_run(result, make_env, agent, seed)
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
    """Return the name of the first agent that takes the measure and the preset."""
    learners = ["async-ubsr"] if preset == "paper" else ["async-ubsr", "async-oce"]
    for name in learners:
        with suppress(ValueError):  # it refuses the measure
            AGENTS[name](risk)
            return name
    return "model-based" if preset is None else "mlmc"


def _add_true_risks(result: Output, mdp: MDP, agent: Any, gamma: float | None) -> dict[str, float]:
    """Add the exact risks of the learned, the optimal and the risk-neutral policy. Return the last two, by label."""

    def risk_of(policy: PolicyLike | None) -> float | None:
        """None stands for the optimal policy."""
        if gamma is not None:
            return bounded_risk(mdp, agent.risk, policy, gamma)
        if policy is None:
            return solve_continuing(mdp, agent.risk).average_risk
        return evaluate_continuing(mdp, agent.risk, policy).average_risk

    def neutral() -> PolicyLike:
        return solve_continuing(mdp, Mean()) if gamma is None else solve_episodes(mdp, Mean(), gamma)

    result.lines.append(f"True {'average' if gamma is None else 'episode'} risk of:")
    levels = {}
    for key, label, policy in (
        ("policy_risk", "learned policy", lambda: agent),
        ("optimal_risk", "optimal policy", lambda: None),
        ("risk_neutral_policy_risk", "risk-neutral policy", neutral),  # solving for it may raise too
    ):
        try:
            risk = risk_of(policy())
            text = format_risk(risk)
        except UnboundedError:
            risk, text = None, format_risk(None)
        except ConvergenceError as error:
            risk, text = None, "from {} to {}, by start".format(*map(format_risk, error.bounds))
        result.add(key, risk, f"  {label}", text)
        if risk is not None and key != "policy_risk":
            levels[label] = risk
    return levels


def _add_test_run(result: Output, make_env: Callable[[], SingleEnv], agent: PolicyLike, seed: int) -> bool:
    """Add the policy's costs on fresh seeds, and return False if Ctrl-C interrupted that.

    Any failure is only a warning, so that it cannot lose the trained agent.
    """
    try:
        totals, period, remark = _test_run(make_env, agent, seed)
    except (Exception, KeyboardInterrupt) as error:
        warn(f"The policy's run on fresh seeds is left out: {error!r}")
        return not isinstance(error, KeyboardInterrupt)
    statistics = cost_statistics(totals, 0.1)
    units = f"periods of {period} steps" if period else "episodes"
    result.lines.append(f"Cost of {len(totals):,} {units} on fresh seeds{remark}:")
    for key, label in (("mean", "mean:"), ("tail", "worst tenth:"), ("worst", "worst:")):
        result.lines.append(f"  {label:<21}{rounded(statistics[key])}")
    result.add("test_run", {"n": len(totals), "period": period, **statistics})
    return True


def _test_run(make_env: Callable[[], SingleEnv], agent: PolicyLike, seed: int) -> tuple[Floats, int | None, str]:
    """Play by episode, or by period if no episode ends. Return the totals, the period, and a remark on that choice."""
    env: Any = make_env()
    steps, policies, remark = _TEST_STEPS, {"learned": agent}, ""
    may_end = not steps_by_model(env) or is_episodic(env.unwrapped.mdp)  # a built-in task only has a time limit
    if is_network(agent):
        from stable_baselines3.common.vec_env import DummyVecEnv

        env.close()
        env, steps = DummyVecEnv([make_env] * _TEST_ENVS), _TEST_STEPS * _TEST_ENVS // 2
    with closing(env):
        if may_end:
            try:
                return policy_costs(env, policies, _TEST_EPISODES, None, seed, steps)["learned"].totals, None, ""
            except EndlessError:
                remark = ", since an episode did not end"
        totals = policy_costs(env, policies, steps // _TEST_PERIOD, _TEST_PERIOD, seed)["learned"].totals
    return totals, _TEST_PERIOD, remark
