"""What `train` says of its policy: the exact risk where the model is known, and the costs on fresh seeds."""

from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any

from risk_agents._checks import warn
from risk_agents.analysis.formatting import figure, rounded
from risk_agents.analysis.policy_comparison import PolicyComparison
from risk_agents.cli.output import Output
from risk_agents.mdp.environments import steps_by_model
from risk_agents.mdp.model import MDP, is_episodic
from risk_agents.planning.episodes import UnboundedError, bounded_risk, solve_episodes
from risk_agents.planning.policies import is_network
from risk_agents.planning.solution import ConvergenceError
from risk_agents.planning.solving import evaluate_continuing, solve_continuing
from risk_agents.risk.measures import Mean
from risk_agents.sampling.policy_costs import EndlessError, policy_costs

_EPISODES, _STEPS, _PERIOD = 1000, 20_000, 100
_COPIES = 8  # a network answers for so many about as fast as for one


def add_true_risks(result: Output, mdp: MDP, agent: Any, gamma: float | None) -> dict[str, float]:
    """Returns the levels for the learning curve."""

    def risk_of(policy: Any) -> float | None:
        if gamma is not None:
            return bounded_risk(mdp, agent.risk, policy, gamma)
        return (
            solve_continuing(mdp, agent.risk) if policy is None else evaluate_continuing(mdp, agent.risk, policy)
        ).average_risk

    def neutral() -> Any:
        return solve_continuing(mdp, Mean()) if gamma is None else solve_episodes(mdp, Mean(), gamma)

    result.lines.append(f"True {'average' if gamma is None else 'episode'} risk of:")
    levels = {}
    for key, label, policy in (
        ("policy_risk", "learned policy", lambda: agent),
        ("optimal_risk", "optimal policy", lambda: None),
        ("risk_neutral_policy_risk", "risk-neutral policy", neutral),
    ):
        try:
            risk = risk_of(policy())
            text = figure(risk)
        except UnboundedError:
            risk, text = None, figure(None)
        except ConvergenceError as error:
            risk, text = None, "from {} to {}, by start".format(*map(figure, error.bounds))
        result.add(key, risk, f"  {label}", text)
        if risk is not None and key != "policy_risk":
            levels[label] = risk
    return levels


def add_test_run(result: Output, make_env: Callable[[], Any], agent: Any, seed: int) -> bool:
    """False if it was interrupted. It is a bonus, so nothing in it may spoil a finished run."""
    try:
        run, remark = _test_run(make_env, agent, seed)
    except (Exception, KeyboardInterrupt) as error:
        warn(f"The policy's run on fresh seeds is left out: {error!r}")
        return isinstance(error, Exception)
    figures, n = {key: run.table[0][key] for key in ("mean", "tail", "worst")}, len(run.totals["learned"])
    result.lines.append(
        f"Cost of {n:,} {f'periods of {run.period} steps' if run.period else 'episodes'} on fresh seeds{remark}:"
    )
    for label, value in zip(("mean", "worst tenth", "worst"), figures.values(), strict=True):
        result.lines.append(f"  {label + ':':<21}{rounded(value)}")
    result.add("test_run", {"n": n, "period": run.period, **figures})
    return True


def _test_run(make_env: Callable[[], Any], agent: Any, seed: int) -> tuple[PolicyComparison, str]:
    env, steps = make_env(), _STEPS
    may_end = not steps_by_model(env) or is_episodic(env.unwrapped.mdp)  # a built-in task only has a time limit
    if is_network(agent):
        from stable_baselines3.common.vec_env import DummyVecEnv

        env.close()
        env, steps = DummyVecEnv([make_env] * _COPIES), _STEPS * _COPIES // 2
    with closing(env):
        with suppress(EndlessError):
            if may_end:
                totals = policy_costs(env, {"learned": agent}, _EPISODES, None, seed, steps)["learned"].totals
                return PolicyComparison({"learned": totals}, None, 0.1), ""
        totals = policy_costs(env, {"learned": agent}, steps // _PERIOD, _PERIOD, seed)["learned"].totals
    return PolicyComparison({"learned": totals}, _PERIOD, 0.1), ", since an episode did not end" if may_end else ""
