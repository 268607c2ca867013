"""The agents with gamma, against plain value iteration and closed forms."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env

from helpers import Clinic, corridor, plain_expectile
from risk_agents import (
    MDP,
    AsyncOCEQLearning,
    AsyncUBSRQLearning,
    CVaR,
    Entropic,
    Expectile,
    GenerativeModel,
    Mean,
    MLMCQLearning,
    ModelBasedAgent,
    RestartCost,
    RVIPlanner,
    SyncUBSRQLearning,
    TransitionLog,
    evaluate,
    load,
    solve,
)

pytestmark = pytest.mark.filterwarnings("error::risk_agents.RiskAgentsWarning")
LEARNERS = [SyncUBSRQLearning, MLMCQLearning, AsyncUBSRQLearning, AsyncOCEQLearning, ModelBasedAgent]
FROM_STEPS = LEARNERS[2:]


def plain_values(env, gamma, measure, sweeps=400):
    table = env.unwrapped.P
    values = np.zeros(len(table))
    for _ in range(sweeps):
        for state, actions in table.items():
            values[state] = min(
                measure(
                    np.array([gamma * values[y] * (not end) - r for _, y, r, end in rows]),
                    np.array([p for p, *_ in rows]),
                )
                for rows in actions.values()
            )
    return values


@pytest.mark.parametrize(
    ("risk", "measure"),
    [
        (Mean(), np.dot),
        (Expectile(0.7), lambda costs, probs: plain_expectile(costs, 0.7, probs)),
        (Entropic(0.5), lambda costs, probs: np.log(probs @ np.exp(0.5 * costs)) / 0.5),
    ],
)
def test_the_planner_agrees_with_plain_value_iteration(risk, measure):
    env = gym.make("FrozenLake-v1", reward_schedule=(5, -2, -0.1))
    expected, agent = plain_values(env, 0.9, measure, 130), RVIPlanner(risk, gamma=0.9).learn(env)
    np.testing.assert_allclose(agent.q_values.min(axis=1), expected[list(agent.states)], atol=1e-6)
    assert agent.bounds[0] <= agent.episode_risk <= agent.bounds[1]
    mdp = MDP.from_env(env, episodic=True)
    for solution in (solve(mdp, risk, discount=0.9), evaluate(mdp, risk, agent, discount=0.9)):
        assert (mdp.states[-1], *solution.values[[0, -1]]) == (
            "(end)",
            pytest.approx(expected[0]),
            pytest.approx(0, abs=1e-6),
        )


def test_without_a_discount_the_planner_still_leaves_a_loop_that_costs_nothing():
    lake = gym.make("FrozenLake-v1", max_episode_steps=10_000)
    agent = RVIPlanner(Mean(), gamma=1).learn(lake)
    assert agent.episode_risk == pytest.approx(-14 / 17, rel=1e-6)  # the known chance of success
    log = TransitionLog.collect(lake, 30_000, agent, seed=0)
    assert -log.costs.sum() / log.terminated.sum() == pytest.approx(14 / 17, abs=0.05)


def test_a_random_start_counts_as_risk():
    env = Clinic()
    env.initial_state_distrib = np.array([0.5, 0, 0.5])
    agent = RVIPlanner(Expectile(0.6), gamma=0.9).learn(env)
    last = plain_expectile([-1, 0], 0.6, np.array([0.9, 0.1]))
    assert agent.episode_risk == pytest.approx(plain_expectile([0.81 * last, last], 0.6))


@pytest.mark.parametrize("gamma", [1, 0.9])
@pytest.mark.parametrize("kind", [RVIPlanner, *LEARNERS])
def test_every_agent_takes_the_full_course(kind, gamma, tmp_path):
    agent = kind(Mean(), gamma=gamma, seed=0).learn(Clinic(), 40_000)
    agent.save(tmp_path / "agent")
    for each in (agent, load(tmp_path / "agent")):
        assert (each.gamma, each.predict(0)[0], list(each.states)) == (gamma, 1, [0, 1, 2])
        assert each.episode_risk == pytest.approx(-0.9 * gamma**2, abs=0.02) == each.history.episode_risk[-1]
        with pytest.raises(ValueError, match="read episode_risk"):
            _ = each.average_risk


@pytest.mark.parametrize("kind", LEARNERS)
def test_learning_goes_on_as_if_never_saved(kind, tmp_path):
    first = kind(Mean(), gamma=0.9, seed=0).learn(Clinic(), 10_000)
    first.save(tmp_path / "agent")
    second = load(tmp_path / "agent").learn(Clinic(), 10_000)
    np.testing.assert_array_equal(first.learn(Clinic(), 10_000).q_values, second.q_values)
    assert first.episode_risk == second.episode_risk


@pytest.mark.parametrize("kind", LEARNERS)
def test_a_task_that_never_ends_with_a_discount_near_1(kind, inventory):
    risk = CVaR(0.5) if kind is AsyncOCEQLearning else Expectile(0.7)
    exact = solve(MDP.from_env(inventory), risk, discount=0.999).values[0]
    assert kind(risk, gamma=0.999, seed=0).learn(inventory, 1_000_000).episode_risk == pytest.approx(exact, rel=0.02)


def test_the_papers_update_with_gamma():
    log = TransitionLog.collect(Clinic(), 600, seed=0)
    q, n = np.zeros((3, 2)), np.zeros((3, 2))
    one_by_one = AsyncUBSRQLearning(Expectile(0.75), env=Clinic(), preset="paper", gamma=0.9)
    for s, a, cost, y, ended in zip(log.states, log.actions, log.costs, log.next_states, log.terminated, strict=True):
        n[s, a] += 1
        error = cost + 0.9 * q[y].min() * (not ended) - q[s, a]
        q[s, a] += n[s, a] ** (-2 / 3) * (0.75 if error > 0 else 0.25) * error
        one_by_one.update(s, a, cost, y, ended)
    with pytest.warns(match="not settled"):
        from_log = AsyncUBSRQLearning(Expectile(0.75), preset="paper", gamma=0.9).learn(log, len(log))
    for agent in (one_by_one, from_log):
        np.testing.assert_allclose(agent.q_values, q, atol=1e-12)
        assert agent.episode_risk == pytest.approx(q[0].min())


def vector(mode):
    return gym.vector.SyncVectorEnv([corridor] * 3, autoreset_mode=mode)


@pytest.mark.parametrize("kind", FROM_STEPS)
@pytest.mark.parametrize("make", [corridor, *(lambda mode=mode: vector(mode) for mode in gym.vector.AutoresetMode)])
def test_a_time_limit_is_no_end_in_any_kind_of_environment(kind, make):
    """Three steps on, costing 1, 1 and -5. The limit of five steps must not make waiting look cheap."""
    agent = kind(Mean(), gamma=0.5, seed=0).learn(make(), 6000)
    np.testing.assert_allclose(agent.q_values[:3], [[1.125, 0.25], [0.25, -1.5], [-1.5, -5]], atol=1e-3)
    assert agent.episode_risk == pytest.approx(0.25, abs=1e-3)


def test_stable_baselines_vector_and_its_logger(tmp_path, capsys):
    agent = AsyncUBSRQLearning(
        Mean(), env=make_vec_env(Clinic, 4), gamma=1, verbose=1, tensorboard_log=tmp_path, seed=0
    )
    assert agent.learn(20_000, tb_log_name="clinic").episode_risk == pytest.approx(-0.9, abs=0.03)
    assert "episode_risk" in capsys.readouterr().out and list(tmp_path.glob("clinic_1/events*"))


@pytest.mark.parametrize("kind", LEARNERS[:2])
def test_a_simulator_with_episodes(kind):
    simulator = GenerativeModel(Clinic(), set_state=lambda env, day: setattr(env, "day", day))
    agent = kind(Mean(), gamma=1, seed=0).learn(RestartCost(simulator, 2), 20_000)
    assert agent.episode_risk == pytest.approx(2 - 0.9, abs=0.03)


@pytest.mark.parametrize("kind", [RVIPlanner, *LEARNERS])
def test_gamma_1_needs_episodes_that_end_and_its_remedy_works(kind, inventory):
    for env in (inventory, gym.wrappers.TransformReward(inventory, float))[: 1 + (kind in FROM_STEPS)]:
        with pytest.raises(ValueError, match=r"gamma=1.*episodes.*below 1"):
            kind(Mean(), gamma=1, seed=0).learn(env, 2000)
    assert kind(Mean(), gamma=0.9, seed=0).learn(inventory, 500_000).episode_risk > 0


def test_a_measure_that_never_leaves_a_loop_has_no_total():
    with pytest.raises(ValueError, match="way out"):
        RVIPlanner(CVaR(0.9), gamma=1).learn(gym.make("CliffWalkingSlippery-v1"))


def test_bad_settings():
    for gamma in (0, 1.01, -1, float("nan")):
        with pytest.raises(ValueError, match=r"^gamma"):
            ModelBasedAgent(Mean(), gamma=gamma)
    for build in (
        lambda: RVIPlanner(Mean(), gamma=0.9, discount=0.9),
        lambda: MLMCQLearning(Mean(), gamma=1, reference=0),
    ):
        with pytest.raises(ValueError, match=r"reference.*gamma"):
            build()
    with pytest.raises(ValueError, match="read average_risk"):
        _ = RVIPlanner(Mean()).episode_risk


def test_an_episodic_model_through_a_file(tmp_path):
    """Without an environment, any state but the end is a start."""
    MDP.from_env(Clinic(), episodic=True).write(tmp_path / "model.csv")
    assert RVIPlanner(Mean(), gamma=1).learn(MDP.read(tmp_path / "model.csv")).episode_risk == pytest.approx(-0.9)
    named = MDP.from_outcomes(["(end)", "a"], [0, 0], ["(end)", "(end)"], [1, 1], [0, 2])
    assert RVIPlanner(Mean(), gamma=1).learn(named).episode_risk == pytest.approx(2)


def test_a_users_state_named_end_is_an_ordinary_one():
    log = TransitionLog([0, "(end)"] * 20, [0] * 40, [1, 3] * 20, ["(end)", 0] * 20)
    assert AsyncUBSRQLearning(Mean(), seed=0).learn(log).average_risk == pytest.approx(2, rel=0.01)
