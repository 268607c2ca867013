"""`TotalRisk` with real Gymnasium and Stable-Baselines3, and the policy that it gives."""

import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv, VecFrameStack, VecNormalize

from benchmarks import total_tasks
from helpers import masked_env
from risk_agents import CVaR, Entropic, Expectile, RiskEvalCallback, TotalPolicy, TotalRisk, compare_policies, simulate
from risk_agents.neural import RiskPPO
from risk_agents.totals.budgets import ThresholdSampler

RISK = CVaR(0.9)
IMAGE = spaces.Box(0, 255, (36, 36, 3), np.uint8)
SPACES = {
    "discrete": spaces.Discrete(3, start=2),
    "box": spaces.Box(-1, 1, (2, 2), np.float64),
    "multi-discrete": spaces.MultiDiscrete([2, 3]),
    "multi-binary": spaces.MultiBinary(3),
    "tuple": spaces.Tuple([spaces.Discrete(2), spaces.Box(0, 1, (2,))]),
    "dict": spaces.Dict({"level": spaces.Discrete(3), "picture": IMAGE}),
    "image": IMAGE,
    "channels first": spaces.Box(0, 255, (1, 36, 36), np.uint8),
}


class Bets(gym.Env):
    """Three steps. Each costs 2 for sure, or as a bet 0, and 10 one time in ten."""

    def __init__(self, space=None, unit=1.0, length=3, is_continuous=False):
        self.observation_space = space or spaces.Discrete(1)
        self.action_space = spaces.Box(-1, 1, (1,)) if is_continuous else spaces.Discrete(2)
        self.unit, self.length = unit, length
        self.observation_space.seed(0)
        self.seen = self.observation_space.sample()

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return pickle.loads(pickle.dumps(self.seen)), {}

    def step(self, action):
        self.steps += 1
        cost = 10 * (self.np_random.random() < 0.1) if action > 0 else 2
        return (
            pickle.loads(pickle.dumps(self.seen)),
            -self.unit * cost,
            self.steps == self.length,
            False,
            {"cost": cost},
        )


def briefly(env, kind=PPO, policy="MlpPolicy", **settings):
    usual = {"learning_starts": 60, "buffer_size": 100, "batch_size": 8} if kind in (DQN, SAC) else {"n_steps": 64}
    return kind(policy, env, seed=0, **usual | settings).learn(64)


def answers(policy, observation):
    return [np.asarray(policy.predict(observation, cost_so_far=c, step=1)[0]).tolist() for c in range(0, 30, 3)]


def trajectory(env, n=400):
    """Observations, rewards, terminations, truncations and true costs, under bets alone."""
    rows = [(env.reset(seed=0)[0], 0.0, False, False, 0)]
    for _ in range(n):
        *row, info = env.step(1)
        rows.append((*row, info["cost"]))
        if row[2] or row[3]:
            rows.append((env.reset()[0], 0.0, False, False, 0))
    return list(map(np.array, zip(*rows, strict=True)))


@pytest.mark.filterwarnings("ignore:.*WARN")
@pytest.mark.parametrize("period", [None, 1, 5])
@pytest.mark.parametrize("name", [*SPACES, "FrozenLake-v1", "Pendulum-v1", "Blackjack-v1"])
def test_it_passes_gymnasiums_checker(name, period):
    env = TotalRisk(Bets(SPACES[name]) if name in SPACES else name, RISK, period)
    check_env(env, skip_render_check=True)
    env.reset(seed=0)
    for _ in range(100):
        observation, _, terminated, truncated, _ = env.step(env.action_space.sample())
        assert observation in env.observation_space
        if terminated or truncated:
            assert env.reset()[0] in env.observation_space


@pytest.mark.parametrize("period", [None, 4])
def test_it_is_the_same_in_any_unit(period):
    plain, *others = (trajectory(TotalRisk(Bets(unit=unit), RISK, period)) for unit in (1, 1e-6, 1e6))
    assert np.ptp(plain[1]) > 0.1
    for other in others:
        np.testing.assert_allclose(other[0], plain[0], atol=1e-5)
        np.testing.assert_allclose(other[1], plain[1], atol=1e-9)


def test_an_episodes_rewards_add_up_to_the_loss_of_its_total():
    env, found = TotalRisk(Bets(), RISK, scale=5), []
    trajectory(env, 300)
    for _ in range(100):
        threshold = -5 * np.arctanh(env.reset()[0][1].astype(float)) / 0.25
        steps = [env.step(1) for _ in range(3)]
        total = sum(step[4]["cost"] for step in steps)
        loss = 10 * max(total - threshold, 0) - 10 * max(-threshold, 0) + 0.1 * total
        assert -5 * 10.1 * sum(step[1] for step in steps) == pytest.approx(loss, abs=1e-3)
        found.append(total > threshold)
    assert 0 < sum(found) < 100


def test_a_policy_that_overspends_every_budget_does_not_raise_the_lowest_threshold():
    thresholds, rng = ThresholdSampler(RISK, None), np.random.default_rng(0)
    for total in rng.normal(20, 2, 200):
        thresholds.add_total(total)
    for _ in range(3000):
        thresholds.add_total(thresholds.draw(rng) + 5)
    assert min(thresholds.draw(rng) for _ in range(1000)) < 21
    assert thresholds.candidates()[0] < 17  # which leaves no budget


@pytest.mark.parametrize("risk", [CVaR(0.5), CVaR(0.9), CVaR(0.99)])
def test_rewards_stay_near_the_range_of_a_huber_loss(risk):
    assert 0.1 < np.abs(trajectory(TotalRisk(Bets(), risk))[1]).max() < 5


@pytest.mark.parametrize("period", [None, 4])
@pytest.mark.parametrize("limit", [2, 9])
def test_a_vector_steps_as_one_environment_does(period, limit):
    def make():
        return gym.wrappers.TimeLimit(Bets(), limit)

    single, vector = TotalRisk(make(), RISK, period), TotalRisk(make_vec_env(make, seed=0), RISK, period)
    np.testing.assert_array_equal(vector.reset()[0], single.reset(seed=0)[0])
    for _ in range(200):
        observation, reward, terminated, truncated, _ = single.step(1)
        (seen,), (paid,), (done,), (info,) = vector.step(np.array([1]))
        assert (paid, done) == (pytest.approx(reward), terminated or truncated)
        if done:  # only a period goes on
            assert info["TimeLimit.truncated"] == (not terminated) == bool(period)
            np.testing.assert_array_equal(info["terminal_observation"], observation)
            observation = single.reset()[0]
        np.testing.assert_array_equal(seen, observation)


@pytest.mark.parametrize("make", [Bets, lambda: make_vec_env(Bets, 2)])
def test_the_monitor_reports_the_true_rewards(make):
    model = briefly(TotalRisk(make(), RISK))
    totals = {-each["r"] for each in model.ep_info_buffer}
    assert len(totals) > 2 and totals <= {2 * sure + 10 * lost for sure in range(4) for lost in range(4 - sure)}


@pytest.mark.parametrize("name", SPACES)
def test_any_observations_learn_play_and_save(name, tmp_path):
    kind = {"dict": "MultiInputPolicy", "image": "CnnPolicy", "channels first": "CnnPolicy"}.get(name, "MlpPolicy")
    env = TotalRisk(Bets(SPACES[name]) if name == "tuple" else make_vec_env(lambda: Bets(SPACES[name])), RISK)
    policy, plain = env.policy(briefly(env, PPO, kind, n_epochs=1)), Bets(SPACES[name])
    policy.save(tmp_path / "policy")
    loaded = TotalPolicy.load(tmp_path / "policy")
    totals = compare_policies(plain, {"first": policy, "loaded": loaded}, n=10).totals
    assert answers(loaded, plain.seen) == answers(policy, plain.seen)
    np.testing.assert_array_equal(*totals.values())


@pytest.mark.filterwarnings("ignore::risk_agents.RiskAgentsWarning")
@pytest.mark.parametrize("kind", [A2C, DQN, SAC, RiskPPO, RecurrentPPO])
@pytest.mark.parametrize("period", [None, 4])
def test_any_algorithm_and_learning_on(kind, period, tmp_path):
    env = TotalRisk(Bets(is_continuous=kind is SAC), RISK, period)
    name = "MlpLstmPolicy" if kind is RecurrentPPO else "MlpPolicy"
    model = briefly(env, kind, name, learning_rate=lambda left: 1e-3 * left)
    policy = env.policy(model)
    policy.save(tmp_path / "policy")
    for other in (TotalPolicy.load(tmp_path / "policy"), pickle.loads(pickle.dumps(policy))):
        assert answers(other, 0) == answers(policy, 0)
    assert model.learn(64, reset_num_timesteps=False).num_timesteps >= 128


def test_a_policy_gets_what_the_model_learned_on_under_a_normaliser(tmp_path):
    env = TotalRisk(make_vec_env(lambda: Bets(is_continuous=True)), RISK)
    model = briefly(normalised := VecNormalize(env))
    env.policy(model).save(tmp_path / "policy")
    policy = TotalPolicy.load(tmp_path / "policy")
    (seen,) = env._budgets.augmenter([0], np.array([-policy.threshold / env.scale]), np.array([0]))
    expected = model.predict(normalised.normalize_obs(seen), deterministic=True)[0]
    assert policy.predict(0, cost_so_far=0, step=0)[0] == pytest.approx(expected, rel=1e-4)


def test_masks_are_kept():
    env = TotalRisk(make_vec_env(masked_env, 2), RISK, period=3)
    policy = env.policy(briefly(env, MaskablePPO))  # a forbidden action would raise
    assert len(simulate(masked_env(), policy, 200, seed=0)) == 200


def test_a_network_of_ones_own_needs_trust(tmp_path):
    class Own(torch.nn.Tanh):
        pass

    env = TotalRisk(Bets(), RISK)
    policy = env.policy(briefly(env, policy_kwargs={"activation_fn": Own}))
    policy.save(tmp_path / "policy")
    with pytest.raises(ValueError, match="trust=True"):
        TotalPolicy.load(tmp_path / "policy")
    assert answers(TotalPolicy.load(tmp_path / "policy", trust=True), 0) == answers(policy, 0)


def test_what_cannot_work_is_refused_by_name(inventory):
    with pytest.raises(ValueError, match="OCE"):
        TotalRisk(Bets(), Expectile(0.9))
    for endless in (inventory, inventory.unwrapped, make_vec_env("risk/Inventory-v0")):
        with pytest.raises(ValueError, match="period"):
            TotalRisk(endless, RISK)
    with pytest.raises(ValueError, match="period"):
        trajectory(TotalRisk(Bets(length=0), RISK), 10_000)
    for scaled in (VecNormalize(make_vec_env("CartPole-v1")), gym.wrappers.NormalizeReward(Bets())):
        with pytest.raises(ValueError, match="around"):
            TotalRisk(scaled, RISK)
    with pytest.raises(ValueError, match="milder"):
        trajectory(TotalRisk(Bets(), Entropic(20)))
    assert np.isfinite(trajectory(TotalRisk(Bets(), Entropic(0.2)))[1]).all()
    with pytest.raises(TypeError, match="make_vec_env"):
        TotalRisk(gym.make_vec("CartPole-v1", 2), RISK)
    model = briefly(VecFrameStack(env := TotalRisk(make_vec_env(Bets), RISK), 2))
    with pytest.raises(ValueError, match="inside TotalRisk"):
        env.policy(model)
    with pytest.raises(ValueError, match="not learned"):
        TotalRisk(Bets(), RISK).policy(model)


@pytest.mark.parametrize("period", [None, 2])
@pytest.mark.parametrize("n_envs", [0, 2])
def test_a_function_gets_the_cost_so_far_and_the_step(period, n_envs):
    seen = []

    def sure(observation, cost_so_far, step):
        seen.append((cost_so_far, step))
        return 0

    compare_policies(make_vec_env(Bets, n_envs) if n_envs else Bets(), {"sure": sure}, n=8, period=period)
    assert seen[:: n_envs or 1][:6] == [(2 * step, step) for step in range(period or 3)] * (3 if period else 2)


def test_the_callback_keeps_the_checkpoint_with_the_best_totals(tmp_path):
    best = RiskEvalCallback(Bets(), RISK, eval_freq=32, best_model_save_path=tmp_path, n_eval_episodes=50)
    PPO("MlpPolicy", Bets(), n_steps=64, seed=0).learn(256, callback=best)
    (row,) = compare_policies(Bets(), {"kept": PPO.load(tmp_path / "best_model")}, n=50).table
    assert len(best.evaluations) == 8 and best.best_episode_risk == pytest.approx(row["tail"])
    with pytest.raises(ValueError, match="second environment"):
        PPO("MlpPolicy", best.mdp, n_steps=64).learn(64, callback=best)


def test_the_callback_needs_a_period_for_a_task_without_ends():
    model = PPO("MlpPolicy", gym.make("risk_envs:risk/Inventory-v0").unwrapped, n_steps=64)
    with pytest.raises(ValueError, match="period"):
        model.learn(64, callback=RiskEvalCallback(gym.make("risk_envs:risk/Inventory-v0").unwrapped, RISK, eval_freq=1))


def test_under_the_wrapper_the_callback_keeps_a_policy_for_the_plain_environment(tmp_path):
    best = RiskEvalCallback(Bets(), RISK, eval_freq=32, best_model_save_path=tmp_path, n_eval_episodes=50)
    PPO("MlpPolicy", TotalRisk(Bets(), RISK, period=5), n_steps=64, seed=0).learn(192, callback=best)
    (row,) = compare_policies(Bets(), {"kept": TotalPolicy.load(tmp_path / "best_policy")}, n=50, period=5).table
    assert best.evaluations[0] == (32, np.inf) and best.best_episode_risk == pytest.approx(row["tail"])


@pytest.mark.slow
def test_it_learns_in_other_processes_and_the_policy_runs_in_another(tmp_path):
    env = TotalRisk(make_vec_env("FrozenLake-v1", 2, vec_env_cls=SubprocVecEnv), RISK)
    policy = env.policy(PPO("MlpPolicy", env, n_steps=256, seed=0).learn(512), n=20)
    env.close()
    policy.save(tmp_path / "policy")
    code = "from risk_agents import TotalPolicy; policy = TotalPolicy.load('policy')\n"
    code += "print(policy.predict(range(16), cost_so_far=[0] * 16, step=2)[0])"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert printed.strip() == str(policy.predict(range(16), cost_so_far=[0] * 16, step=2)[0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::risk_agents.RiskAgentsWarning")
def test_it_cuts_the_worst_tenth():
    env = TotalRisk(make_vec_env(total_tasks.Order, 8), RISK)
    policy = env.policy(RiskPPO("MlpPolicy", env, seed=0).learn(50_000), n=200)
    (row,) = compare_policies(total_tasks.Order(), {"cautious": policy}).table
    assert row["tail"] < 38  # the best is 32, and the risk-neutral optimum's is 58
