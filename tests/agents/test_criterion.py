"""Without gamma, the criterion follows the task."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import DQN
from stable_baselines3.common.env_util import make_vec_env

from helpers import ROOT, Clinic, outcomes
from risk_agents import (
    MDP,
    AsyncOCEQLearning,
    AsyncUBSRQLearning,
    Expectile,
    GenerativeModel,
    Mean,
    MLMCQLearning,
    ModelBasedAgent,
    RestartCost,
    RiskEvalCallback,
    RVIPlanner,
    SyncUBSRQLearning,
    TransitionLog,
    compare,
    evaluate,
    load,
    solve,
    sweep,
)
from risk_envs import TabularEnv

SWEEPING = [SyncUBSRQLearning, MLMCQLearning]
STEPPING = [AsyncUBSRQLearning, AsyncOCEQLearning, ModelBasedAgent]
AGENTS = [RVIPlanner, *SWEEPING, *STEPPING]
# In the clinic, rushing cures more a step, and the full course more an episode.
RUSHED, COURSE = -0.6, -0.9 * 0.99**2


def without_table(env):
    return gym.wrappers.TransformReward(env, float)


@pytest.mark.parametrize("kind", AGENTS)
@pytest.mark.parametrize("make", [Clinic, lambda: TabularEnv(MDP.from_env(Clinic()))])
def test_a_task_that_terminates_is_learned_by_episode(kind, make, tmp_path):
    kind(Mean(), seed=0).learn(make(), 40_000).save(tmp_path / "agent")
    agent = load(tmp_path / "agent")
    assert (agent.gamma, agent.predict(0)[0]) == (0.99, 1)
    assert agent.episode_risk == pytest.approx(COURSE, abs=0.02) == agent.history.episode_risk[-1]
    with pytest.raises(ValueError, match=r'episode_risk.*gamma="average"'):
        _ = agent.average_risk


@pytest.mark.parametrize("kind", AGENTS)
@pytest.mark.parametrize(("gamma", "env"), [("average", Clinic()), (None, RestartCost(Clinic(), 0))])
def test_the_average_can_be_asked_for_and_is_kept(kind, gamma, env, tmp_path):
    kind(Mean(), gamma=gamma, seed=0).learn(env, 30_000).save(tmp_path / "agent")
    agent = load(tmp_path / "agent").learn(Clinic(), 10_000)
    assert (agent.gamma, agent.predict(0)[0]) == (None, 0)
    assert agent.average_risk == pytest.approx(RUSHED, abs=0.02)


@pytest.mark.parametrize("kind", STEPPING)
@pytest.mark.parametrize("restart_cost", [False, True])
@pytest.mark.parametrize("vector", [lambda make: gym.vector.SyncVectorEnv([make] * 2), make_vec_env])
def test_in_a_vector(kind, restart_cost, vector):
    env = vector(lambda: without_table(RestartCost(Clinic(), 0) if restart_cost else Clinic()))
    agent = kind(Mean(), seed=0).learn(env, 4000)
    assert (agent.gamma, agent.predict(0)[0]) == ((None, 0) if restart_cost else (0.99, 1))


@pytest.mark.parametrize("kind", [*SWEEPING, *STEPPING])
def test_without_a_table_it_learns_as_with_the_gamma_and_for_as_long(kind, monkeypatch):
    for module in ("model_based", "qtable.asynchronous", "qtable.sweeping"):
        monkeypatch.setattr(
            f"risk_agents.agents.{module}.default_budget", lambda n, fast, gamma: 20_000 if gamma else 99
        )
    env = GenerativeModel(without_table(Clinic()), lambda env, day: setattr(env, "day", day))
    found, told = (kind(Mean(), gamma=gamma, seed=0).learn(env) for gamma in (None, 0.99))
    assert found.episode_risk == pytest.approx(told.episode_risk, abs=0.03) and found.predict(0)[0] == 1
    assert found.num_timesteps == pytest.approx(told.num_timesteps, rel=0.01)


class Lease(gym.Env):
    """Two states take turns, at a cost of 1 and 2 plus the action. From the step `at` on, one dear action ends it."""

    observation_space, action_space = gym.spaces.Discrete(2), gym.spaces.Discrete(3)

    def __init__(self, at):
        self.left = at

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = 0
        return 0, {}

    def step(self, action):
        self.left -= 1
        if action == 2 and self.state == 1:
            return 1, -500.0, self.left <= 0, False, {}
        cost, self.state = 1 + self.state + action, 1 - self.state
        return self.state, -float(cost), False, False, {}


@pytest.mark.parametrize("kind", STEPPING)
@pytest.mark.parametrize("gamma", [None, 0.99])
@pytest.mark.parametrize("saves", [False, True])
def test_a_first_termination_that_comes_late_keeps_what_was_learned(kind, gamma, saves, tmp_path):
    """Never leaving is best, at 1, 2, 1, 2, ... A table that lost its level would need far more than 100 steps.

    One end in 25,000 tries takes 0.4% off the level, by design.
    """
    env = Lease(at=100_001)
    agent = kind(Mean(), gamma=gamma, seed=0).learn(env, 100_000)
    if gamma is None:
        assert agent.average_risk == pytest.approx(1.5, rel=0.01)
    if saves:
        agent.save(tmp_path / "agent")
        agent = load(tmp_path / "agent")
    agent.learn(env, 100)
    assert (agent.gamma, agent.policy.tolist()) == (0.99, [0, 0])
    assert agent.episode_risk == pytest.approx((1 + 2 * 0.99) / (1 - 0.99**2), rel=0.02)
    assert gamma or agent.history.episode_risk.min() > 100  # none of the estimates per step is left


def test_single_updates():
    plain, restarting = (AsyncUBSRQLearning(Mean(), env=env) for env in (Clinic(), RestartCost(Clinic(), 1)))
    for agent in (plain, restarting):
        agent.update(0, 1, 1.0, 1)
        assert agent.gamma is None
        agent.update(1, 0, 1.0, 0, terminated=True)
    assert (plain.gamma, restarting.gamma) == (0.99, None) and plain.episode_risk > 0


@pytest.mark.parametrize("kind", STEPPING)
def test_a_log_with_ends_names_both_choices_and_each_works(kind):
    log = TransitionLog.collect(Clinic(), 4000, seed=0)
    with pytest.raises(ValueError, match=r'gamma=0\.99.*gamma="average"'):
        kind(Mean()).learn(log)
    assert kind(Mean(), gamma=0.99, seed=0).learn(log).predict(0)[0] == 1
    assert kind(Mean(), gamma="average", seed=0).learn(log).predict(0)[0] == 0
    restarted = TransitionLog.collect(RestartCost(Clinic(), 0), 4000, seed=0)
    assert kind(Mean(), seed=0).learn(restarted).average_risk == pytest.approx(RUSHED, abs=0.03)


def test_a_full_buffer_without_episodes_starts_at_its_first_row(inventory):
    model = DQN("MlpPolicy", inventory.unwrapped, buffer_size=1000, learning_starts=2000, seed=0).learn(1500)
    log = TransitionLog.from_replay_buffer(model.replay_buffer)
    agent = ModelBasedAgent(Mean(), gamma=0.9, pessimism=0).learn(log)
    assert agent.episode_risk == pytest.approx(agent.q_values[agent.states.index(log.states[0])].min())


def test_a_planner_decides_anew_for_each_task(inventory):
    planner = RVIPlanner(Mean())
    assert planner.learn(Clinic()).episode_risk == pytest.approx(COURSE)
    assert planner.learn(inventory).average_risk == pytest.approx(solve(MDP.from_env(inventory), Mean()).average_risk)


def test_a_planners_discount_is_that_of_the_episodes(tmp_path):
    RVIPlanner(Mean(), discount=0.9).learn(Clinic()).save(tmp_path / "agent")
    assert load(tmp_path / "agent").episode_risk == pytest.approx(-0.9 * 0.9**2)


@pytest.mark.parametrize("kind", [RVIPlanner, SyncUBSRQLearning, AsyncUBSRQLearning])
def test_a_reference_needs_the_average_and_the_remedy_works(kind):
    with pytest.raises(ValueError, match=r'reference.*gamma="average"'):
        kind(Mean(), reference=0).learn(Clinic(), 5000)
    assert kind(Mean(), reference=0, gamma="average", seed=0).learn(Clinic(), 20_000).predict(0)[0] == 0


def test_a_file_without_gamma_from_an_earlier_format_keeps_the_average():
    agent = load(ROOT / "tests" / "stored" / "0.2.0" / "rvi.zip")
    exact = solve(MDP.from_env(Clinic(), episodic=False), agent.risk)
    assert agent.learn(MDP.from_env(Clinic())).average_risk == pytest.approx(exact.average_risk)


@pytest.mark.parametrize("through_a_file", [False, True])
def test_solve_evaluate_and_compare(through_a_file, tmp_path):
    mdp, rush = MDP.from_env(Clinic()), dict.fromkeys(range(3), 0)
    best = COURSE
    if through_a_file:  # which names no start
        mdp.write(tmp_path / "model.csv")
        mdp, best = MDP.read(tmp_path / "model.csv"), -0.9 * (1 + 0.99 + 0.99**2) / 3
    assert solve(mdp, Mean()).episode_risk == pytest.approx(best)
    assert evaluate(mdp, Mean(), rush).episode_risk == pytest.approx(-0.6)
    assert evaluate(mdp, Mean(), rush, gamma="average").average_risk == pytest.approx(RUSHED)
    assert evaluate(mdp, Mean(), rush, discount=0.9).average_risk == pytest.approx(-0.06)
    compared = compare(mdp, ["mean", "expectile:0.9"])
    assert compared.table()["mean"][0] == compared.episode_risks[0][0] == pytest.approx(best)
    compared.write_report(tmp_path / "report.html")
    assert "per episode" in (tmp_path / "report.html").read_text("utf-8")
    for read in (lambda: solve(mdp, Mean()).average_risk, lambda: compared.average_risks):
        with pytest.raises(ValueError, match="read episode_risk"):
            read()
    with pytest.raises(ValueError, match=r'period.*gamma="average"'):
        compare(mdp, ["mean"], period=3)
    assert compare(mdp, ["mean"], period=3, gamma="average").totals[0].mean < 0


def test_the_continuing_model_restarts_as_the_environment_does():
    env = Clinic()
    env.initial_state_distrib = np.array([0.25, 0, 0.75])
    continuing = MDP.from_env(env, episodic=False)
    assert {(0, 0, 0, 0.15, -1), (0, 0, 2, 0.45, -1), (0, 0, 2, 0.3, 0)} < set(outcomes(continuing))
    risk = Expectile(0.8)
    assert solve(MDP.from_env(env), risk, gamma="average").average_risk == solve(continuing, risk).average_risk


@pytest.mark.parametrize("kind", [RVIPlanner, *SWEEPING])
def test_restart_cost_is_part_of_the_model(kind):
    """The shortest way takes 13 steps, of cost 1 each."""
    env = RestartCost(RestartCost(gym.make("CliffWalking-v1"), -70), -30)
    mdp = MDP.from_env(env)
    assert solve(mdp, Mean()).average_risk == pytest.approx((13 - 100) / 13)
    agent = kind(Mean(), seed=0).learn(env)
    assert evaluate(mdp, Mean(), agent, per_state=True).average_risks[mdp.states.index(36)] == pytest.approx(-87 / 13)


@pytest.mark.parametrize(("gamma", "best"), [(None, COURSE), (0.9, -0.9 * 0.9**2), ("average", RUSHED)])
def test_the_callback_scores_by_the_agents_criterion(gamma, best, tmp_path):
    callback = RiskEvalCallback(MDP.from_env(Clinic()), Mean(), eval_freq=500, best_model_save_path=tmp_path)
    ModelBasedAgent(Mean(), gamma=gamma, seed=0).learn(Clinic(), 3000, callback=callback)
    names = ["best_average_risk", "best_episode_risk"]
    right, wrong = names if gamma == "average" else names[::-1]
    assert getattr(callback, right) == pytest.approx(best)
    assert load(tmp_path / "best_model").predict(0)[0] == (gamma != "average")
    with pytest.raises(ValueError, match=right):
        getattr(callback, wrong)


def test_the_callback_takes_a_parents_discount_only_for_episodes(inventory):
    for env, expected in ((Clinic(), 0.9), (inventory, "average")):
        callback = RiskEvalCallback(mdp := MDP.from_env(env), Mean(), eval_freq=8)
        model = DQN("MlpPolicy", env, gamma=0.9, seed=0).learn(8, callback)
        exact = evaluate(mdp, Mean(), model, gamma=expected, per_state=True)
        assert callback.evaluations == [(8, exact.average_risk if expected == "average" else exact.episode_risk)]


def test_a_sweep():
    assert sweep(Clinic(), "rvi", {"risk": "mean"}, 1)["policy_episode_risk"][0] == pytest.approx(COURSE)


def test_another_word_for_gamma_is_refused():
    with pytest.raises(ValueError, match='or "average"'):
        ModelBasedAgent(Mean(), gamma="mean")
