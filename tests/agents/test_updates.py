"""Each learner's update against a few lines of plain Python on the same samples."""

import gymnasium as gym
import numba
import numpy as np
import pytest

from helpers import plain_expectile, records
from risk_agents import (
    MDP,
    UBSR,
    AsyncUBSRQLearning,
    CVaR,
    Expectile,
    GenerativeModel,
    MLMCQLearning,
    SyncUBSRQLearning,
    TransitionLog,
    losses,
)
from risk_agents.agents.mlmc import multilevel_estimate
from risk_agents.agents.qtable.steps import built_in_steps, paper_step, step_at
from risk_agents.mdp.model import outcomes_of
from risk_envs import TabularEnv

SOFT = losses.SoftQuantile(0.2, 2)


def expectile_loss(x):
    return 0.75 * x if x > 0 else 0.25 * x


def recording(env, method):
    """The model, and the list that receives every batch that a learner draws from it."""
    model, batches = GenerativeModel(env), []
    draw = getattr(model._sampler, method)
    setattr(model._sampler, method, lambda *arguments: batches.append(draw(*arguments)) or batches[-1])
    return model, batches


def plain_async(steps, loss, f=np.mean):
    q, n = np.zeros((10, 5)), np.zeros((10, 5))
    for s, a, cost, y in steps:
        n[s, a] += 1
        q[s, a] += n[s, a] ** (-2 / 3) * loss(cost + q[y].min() - f(q) - q[s, a])
    return q


@pytest.mark.parametrize(("reference", "f"), [(None, np.mean), ((2, 1), lambda q: q[2, 1]), (3, lambda q: q[3].min())])
@pytest.mark.parametrize(("risk", "loss"), [(Expectile(0.75), expectile_loss), (UBSR(SOFT), SOFT)])
def test_asynchronous_update(random_env, risk, loss, reference, f):
    log = TransitionLog.collect(random_env, 1500, seed=0)
    expected = plain_async(records(log), loss, f)
    from_log, one_by_one = (
        AsyncUBSRQLearning(risk, env=random_env, preset="paper", reference=reference) for _ in range(2)
    )
    with pytest.warns(match="not settled"):
        from_log.learn(log, len(log))
    for record in records(log):
        one_by_one.update(*record)
    for agent in (from_log, one_by_one):
        np.testing.assert_allclose(agent.q_values, expected, atol=1e-12)
        assert agent.average_risk == pytest.approx(f(expected))


def test_the_compiled_trajectory_makes_the_same_update(random_env):
    steps = []
    watched = AsyncUBSRQLearning(Expectile(0.75), preset="paper", seed=0)
    watched.learn(
        random_env,
        900,
        callback=lambda run, _: steps.append((run["actions"][0], -run["rewards"][0], run["new_obs"][0])),
    )
    costs = outcomes_of(random_env.unwrapped.mdp).pair_cost.reshape(10, 5)
    path = [np.argwhere(costs == steps[0][1])[0, 0], *(step[2] for step in steps)]
    expected = plain_async([(s, *step) for s, step in zip(path, steps, strict=False)], expectile_loss)
    unwatched = AsyncUBSRQLearning(Expectile(0.75), preset="paper", seed=0).learn(random_env, 900)
    np.testing.assert_allclose(unwatched.q_values, expected, atol=1e-12)


def test_synchronous_update_and_its_average(random_env):
    model, batches = recording(random_env, "draw")
    agent = SyncUBSRQLearning(Expectile(0.75), preset="paper", seed=0, gamma="average").learn(model, n_iterations=200)
    iterates = [np.zeros((10, 5))]
    costs, following = (np.concatenate([batch[i] for batch in batches]).reshape(200, 10, 5) for i in (2, 3))
    for n in range(200):
        q = iterates[-1]
        difference = costs[n] + q.min(axis=1)[following[n]] - q.mean() - q
        iterates.append(q + (n + 1) ** (-2 / 3) * np.vectorize(expectile_loss)(difference))
    np.testing.assert_allclose(agent.q_values, iterates[-1], atol=1e-12)
    averaged = SyncUBSRQLearning(Expectile(0.75), preset="paper", averaging=True, seed=0).learn(random_env, 10_000)
    assert any(np.allclose(averaged.q_values, np.mean(iterates[-k:], axis=0), atol=1e-12) for k in range(100, 125))


def test_multilevel_update(random_env):
    model, batches = recording(random_env, "draw_halves")
    agent = MLMCQLearning(Expectile(0.75), preset="paper", seed=0, n_iterations=12, gamma="average").learn(model)
    groups = iter(
        [
            [column[a:b] for column in batch[1:]]
            for batch in batches
            for a, b in zip(batch.first, batch.first[1:], strict=False)
        ]
    )
    q, used = np.zeros((10, 5)), 0
    for n in range(12):
        v, f = q.min(axis=1), q.mean()
        for pair in np.ndindex(q.shape):
            following, cost, odd, even = next(groups)
            halves = [np.repeat(cost + v[following], counts.astype(int)) for counts in (odd, even)]
            whole, first, second = (plain_expectile(each, 0.75) for each in (np.concatenate(halves), *halves))
            estimate = halves[0][0] + (whole - (first + second) / 2) / (0.6 * 0.4 ** np.log2(odd.sum()))
            q[pair] += (n + 1) ** (-2 / 3) * (estimate - f - q[pair])
            used += 2 * odd.sum()
    np.testing.assert_allclose(agent.q_values, q, atol=1e-8)
    assert agent.num_timesteps == used


def test_the_multilevel_estimate_is_unbiased_where_the_plain_one_is_not():
    risk, values, probs = CVaR(0.8), np.array([0.0, 10.0]), [0.9, 0.1]
    env = TabularEnv(MDP.from_outcomes([0, 0], [0, 0], [0, 0], probs, values))
    rng, n = np.random.default_rng(0), 40_000
    levels = rng.geometric(0.55, n) - 1
    drawn = GenerativeModel(env)._sampler.draw_halves(rng, 2 ** levels[:, None])
    multilevel, plain = np.empty(n), np.empty(n)
    for i, level in enumerate(levels):
        cost, odd, even = (column[drawn.first[i] : drawn.first[i + 1]] for column in drawn[2:])
        scratch = np.empty(len(cost)), np.empty(len(cost), np.int32)
        multilevel[i] = multilevel_estimate(risk._kernel(), cost, odd, even, 2**level, 0.55 * 0.45**level, *scratch)
        plain[i] = min(50 * (odd + even)[cost > 0].sum() / 2 ** (level + 1), 10)
    error = multilevel.std() / np.sqrt(n)
    assert abs(multilevel.mean() - 5) < 3 * error
    assert plain.mean() < 5 - 15 * error


def test_the_step_table_follows_the_schedule_far_out():
    steps = built_in_steps(paper_step)
    for n in (0, 7, 65_535, 65_536, 65_537, 1_234_567, 10**11 + 3):
        assert numba.njit(step_at)(steps, n) == pytest.approx((n + 1) ** (-2 / 3), rel=1e-7)


@pytest.mark.filterwarnings("ignore::risk_agents.RiskAgentsWarning")
@pytest.mark.parametrize("gamma", [None, "average", 1])
def test_a_greedy_agent_learns_each_step_as_update_would(gamma):
    steps = []

    class Recorder(gym.Wrapper):
        def step(self, action):
            state, result = int(self.unwrapped.s), super().step(action)
            steps.append((state, int(action), -float(result[1]), 0 if result[2] else result[0], result[2]))
            return result

    env = gym.make("FrozenLake-v1", reward_schedule=(5, -2, -0.1))
    greedy = AsyncUBSRQLearning(Expectile(0.7), gamma=gamma, exploration=0.3, seed=0).learn(Recorder(env), 3000)
    by_hand = AsyncUBSRQLearning(Expectile(0.7), gamma=gamma, env=env)
    for step in steps:
        by_hand.update(*step)
    assert greedy.num_timesteps == len(steps) == 3000
    np.testing.assert_allclose(greedy.q_values, by_hand.q_values, atol=1e-9)
