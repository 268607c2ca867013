import _thread
import signal
import threading
import time

import gymnasium as gym
import numpy as np
import pytest

from helpers import APPLICATIONS, TAXI, Corridor, corridor, masked_env, shared
from risk_agents import (
    MDP,
    UBSR,
    AsyncUBSRQLearning,
    CVaR,
    Entropic,
    EpsilonGreedy,
    Expectile,
    Mean,
    MLMCQLearning,
    ModelBasedAgent,
    RiskAgentsWarning,
    RVIPlanner,
    SyncUBSRQLearning,
    TransitionLog,
    evaluate,
    parse_risk,
    simulate,
    solve,
)
from risk_envs import TabularEnv

pytestmark = pytest.mark.slow

Q_LEARNERS = [AsyncUBSRQLearning, SyncUBSRQLearning, MLMCQLearning]
LEARNERS = [*Q_LEARNERS, ModelBasedAgent]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", APPLICATIONS)
@pytest.mark.parametrize(
    ("learner", "spec"),
    [
        *((each, "expectile:0.9") for each in [*LEARNERS, RVIPlanner]),
        (MLMCQLearning, "oce:2,0.5"),
        (MLMCQLearning, "mean-cvar:0.1,0.2"),
    ],
)
def test_the_default_budget_comes_within_two_percent(name, learner, spec):
    env, risk = gym.make(name), parse_risk(spec)
    mdp, agent = MDP.from_env(env), learner(risk, seed=0).learn(env)
    assert evaluate(mdp, risk, agent).average_risk <= 1.02 * solve(mdp, risk).average_risk
    assert agent.average_risk == pytest.approx(solve(mdp, risk).average_risk, rel=0.03)


@pytest.mark.parametrize(("learner", "spread"), list(zip(Q_LEARNERS, [0.003, 0.003, 0.010], strict=True)))
def test_the_spread_is_near_the_papers(random_env, learner, spread):
    risk = Expectile(0.75)
    estimates = [learner(risk, preset="paper", seed=seed).learn(random_env, 300_000).average_risk for seed in range(30)]
    assert spread / 2 < np.std(estimates) < spread * 2
    assert np.mean(estimates) == pytest.approx(solve(MDP.from_env(random_env), risk).average_risk, abs=spread)


class QuickTaxi(gym.Wrapper):
    """Taxi's own moves, without the time that it spends on drawing a certain outcome and on its masks."""

    def step(self, action):
        taxi = self.unwrapped
        ((_, taxi.s, reward, terminated),) = taxi.P[taxi.s][action]
        return taxi.s, reward, terminated, False, {}


@pytest.mark.slow
@pytest.mark.parametrize("risk", [Mean(), Expectile(0.8)], ids=str)
def test_taxi(risk):
    env = gym.make(TAXI)
    quick = gym.wrappers.TimeLimit(QuickTaxi(env.unwrapped), env.spec.max_episode_steps)
    agent = AsyncUBSRQLearning(risk, seed=0).learn(quick, 1_500_000)
    costs = simulate(env, agent, 20_000, seed=1).costs
    assert -costs.sum() / (costs == -20).sum() > 7


@pytest.mark.parametrize("learner", LEARNERS)
def test_budget_seed_history_and_going_on(random_env, learner):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    agent, twin, other = (learner(Expectile(0.7), env=random_env, seed=seed).learn(20_011) for seed in (1, 1, 2))
    assert 19_000 < agent.num_timesteps <= 20_011
    assert agent.average_risk == twin.average_risk != other.average_risk
    agent.learn(5000, reset_num_timesteps=False)
    twin.learn(5000)
    assert twin.num_timesteps <= 5000 < 24_000 < agent.num_timesteps
    np.testing.assert_array_equal(agent.q_values, twin.q_values)
    assert (np.diff(agent.history.timesteps) > 0).all()
    assert (agent.history[-1].timesteps, agent.history[-1].average_risk) == (agent.num_timesteps, agent.average_risk)
    np.testing.assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


@pytest.mark.parametrize("learner", [AsyncUBSRQLearning, SyncUBSRQLearning])
def test_two_calls_equal_one(random_env, learner):
    split, whole = (learner(Expectile(0.7), env=random_env, seed=0) for _ in range(2))
    np.testing.assert_array_equal(split.learn(3050).learn(6950).q_values, whole.learn(10_000).q_values)


def test_mlmc_below_one_half_keeps_its_budget_or_its_sweeps(random_env):
    assert 90_000 < MLMCQLearning(CVaR(0.5), r=0.49, seed=0).learn(random_env, 100_000).num_timesteps <= 100_000
    agent = MLMCQLearning(CVaR(0.5), r=0.3, seed=0).learn(random_env, n_iterations=300)
    assert agent.iterations == 300 and agent.num_timesteps > 10**7


@pytest.mark.parametrize("preset", [None, "paper"])
@pytest.mark.parametrize("learner", [AsyncUBSRQLearning, SyncUBSRQLearning])
def test_a_steep_loss_does_not_blow_up(learner, preset):
    env, risk = gym.make(APPLICATIONS[0]), Entropic(1.0)
    agent = learner(risk, preset=preset, seed=0).learn(env, 3_000_000)
    assert agent.average_risk == pytest.approx(solve(MDP.from_env(env), risk).average_risk, rel=0.05)


@pytest.mark.parametrize("learner", Q_LEARNERS)
def test_a_users_own_loss_and_step_size(random_env, learner):
    risk = UBSR(lambda x: x + 0.5 * max(x, 0.0))
    agent = learner(risk, seed=0, step_size=lambda n: 1 / (2 + n / 10)).learn(random_env, 400_000)
    assert agent.average_risk == pytest.approx(solve(MDP.from_env(random_env), Expectile(0.6)).average_risk, abs=0.03)


def test_wrappers_and_subclasses_are_stepped_for_real(random_env):
    class Taxed(type(random_env.unwrapped)):
        def step(self, action):
            following, reward, *rest = super().step(action)
            return following, reward - 10, *rest

    optimum = solve(MDP.from_env(random_env), Mean()).average_risk
    for env in (gym.wrappers.TransformReward(random_env, lambda reward: reward - 10), Taxed()):
        assert AsyncUBSRQLearning(Mean(), seed=0).learn(env, 50_000).average_risk == pytest.approx(
            optimum + 10, abs=0.05
        )


@pytest.mark.parametrize("learner", [AsyncUBSRQLearning, ModelBasedAgent])
@pytest.mark.parametrize(
    ("exploration", "share"),
    [("uniform", 0.5), (EpsilonGreedy(1, 0.2, 500), 0.9), (0.4, 0.8), ([[0.3, 0.7]] * 4, 0.7)],
)
def test_exploration(learner, exploration, share):
    moves = []
    agent = learner(Mean(), seed=0, exploration=exploration, gamma="average")
    agent.learn(corridor(), 4000, callback=lambda run, _: moves.append(run["actions"][0] == 2))
    assert np.mean(moves[2000:]) == pytest.approx(share, abs=0.04)
    assert agent.average_risk == pytest.approx(-1, abs=0.01)


def test_greedy_exploration_in_compiled_code(random_env):
    agent, greedy = AsyncUBSRQLearning(Mean(), seed=0, exploration=EpsilonGreedy(1, 0.25, 1000)), []
    agent.learn(random_env, 200_000)
    agent.learn(3000, callback=lambda run, _: greedy.append((run["actions"][0], run["new_obs"][0])))
    actions, states = np.array(greedy).T
    assert np.mean(actions[1:] == agent.policy[states[:-1]]) == pytest.approx(0.8, abs=0.05)
    assert np.mean(agent.predict(np.zeros(2000), deterministic=False)[0] == agent.policy[0]) == pytest.approx(
        0.8, abs=0.05
    )


def test_poor_exploration_is_reported():
    river = TabularEnv(MDP.read(shared("models/riverswim.csv")))
    with pytest.warns(RiskAgentsWarning, match="Exploration"):
        AsyncUBSRQLearning(Mean(), seed=0).learn(river)


def test_update_grows_the_table_without_an_environment():
    agent = AsyncUBSRQLearning(Mean())
    for _ in range(300):
        for record in [("new", "run", 0, "old"), ("old", "run", 9, "old"), ("old", "fix", 4, "new")]:
            agent.update(*record)
    assert agent.predict(["new", "old"])[0].tolist() == ["run", "fix"]
    assert agent.average_risk == pytest.approx(2, abs=0.01)


class Slow(Corridor):
    def step(self, action):
        time.sleep(0.002)
        return super().step(action)


@pytest.mark.parametrize(("learner", "make"), [*((each, masked_env) for each in LEARNERS), (AsyncUBSRQLearning, Slow)])
def test_ctrl_c_leaves_a_usable_agent(learner, make):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with Ctrl-C ignored
    env = make()
    learner(Mean(), seed=0).learn(masked_env() if make is masked_env else corridor(), 500)  # compile first
    agent = learner(Mean(), seed=0, gamma="average")
    threading.Timer(0.4, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        agent.learn(env, 10**11)
    assert agent.num_timesteps > 0 and np.isfinite(agent.average_risk)
    assert agent.predict(env.reset(seed=0)[0])[0] in env.action_space
    assert agent.learn(100).num_timesteps > 0


def test_progress_bar(random_env, capsys):
    AsyncUBSRQLearning(Mean()).learn(random_env, 1000, progress_bar=True)
    assert "100%" in capsys.readouterr().err


def nan_rewards():
    return gym.wrappers.TransformReward(corridor(), lambda reward: float("nan"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: AsyncUBSRQLearning(CVaR(0.9)), "MLMCQLearning.*ModelBasedAgent.*RVIPlanner"),
        (lambda: SyncUBSRQLearning(Expectile(1)), "worst case"),
        (lambda: MLMCQLearning(Mean(), r=1), r"^r "),
        (lambda: MLMCQLearning(Mean(), preset="papr"), "Did you mean"),
        (lambda: MLMCQLearning(Mean(), step_size=-1), "step_size"),
        (lambda: MLMCQLearning(Mean()).learn(masked_env(), 5), "at least 14 samples"),
        (lambda: AsyncUBSRQLearning(Mean()).learn(gym.make("CartPole-v1")), "DiscretizeObservation"),
        (lambda: ModelBasedAgent(Mean()).learn("log.csv"), "TransitionLog.read"),
        (lambda: AsyncUBSRQLearning(Mean()).learn(1000), "env="),
        (lambda: AsyncUBSRQLearning(Mean()).learn(TAXI), "gymnasium.make"),
        (lambda: AsyncUBSRQLearning(Mean()).learn(corridor(), -5), "total_timesteps"),
        (lambda: AsyncUBSRQLearning(Mean()).learn(nan_rewards(), 10), "reward nan"),
        *((lambda each=each: each(Mean()).predict(0), r"call learn\(\) first") for each in [*LEARNERS, RVIPlanner]),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_refused_call_changes_nothing(random_env):
    agent = AsyncUBSRQLearning(Mean(), seed=0).learn(random_env, 1000)
    before = agent.q_values
    for call in (
        lambda: agent.learn(corridor()),
        lambda: agent.update(0, 0, np.nan, 0),
        lambda: agent.update(0, 0, 1, 99),
    ):
        with pytest.raises(ValueError):
            call()
    np.testing.assert_array_equal(agent.q_values, before)
    assert (agent.num_timesteps, agent.env) == (1000, random_env)


def test_a_shorter_time_limit_holds_when_learning_goes_on(inventory):
    agent, dones = AsyncUBSRQLearning(Mean(), seed=0).learn(inventory, 500), []
    agent.learn(
        gym.make(inventory.spec.id, max_episode_steps=10), 100, callback=lambda run, _: dones.append(run["dones"][0])
    )
    assert sum(dones) == 10


@pytest.mark.filterwarnings("ignore::risk_agents.RiskAgentsWarning")
@pytest.mark.parametrize("wrap", [lambda env: env, gym.Wrapper])
def test_nothing_of_a_larger_environment_reaches_a_smaller_one(random_env, wrap):
    agent = AsyncUBSRQLearning(Mean(), seed=0).learn(gym.make("risk/RandomMDP-v0", n_states=500, branching=3), 500)
    agent.learn(TransitionLog(["x"] * 9, ["a"] * 9, [1] * 9, ["x"] * 9), 100).learn(wrap(random_env), 5000)
    assert agent._q.table.visits.shape == (10, 5) and agent._q.table.visits.sum() == 5000


def test_a_model_based_agent_acts_before_its_steps_make_a_model():
    agent, actions = ModelBasedAgent(Mean(), seed=0), []

    def ask_once(*_):
        actions.append(agent.predict(0)[0])
        with pytest.raises(ValueError, match="estimate"):
            _ = agent.average_risk
        raise KeyboardInterrupt

    one_way = MDP.from_outcomes([0, 1], ["go", "go"], [1, 1], [1, 1], [2, 3])
    with pytest.raises(KeyboardInterrupt):
        agent.learn(TabularEnv(one_way, start_probs=[1, 0]), 100, callback=ask_once)
    assert actions == [0]
