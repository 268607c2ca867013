"""PPO, and what people do with any of Stable-Baselines3's agents."""

import copy
import io

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete, MultiBinary, MultiDiscrete
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3.common.callbacks import ConvertCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.dqn import MlpPolicy

from risk_agents import RiskAgentsWarning, simulate
from risk_agents.neural import RiskDQN, RiskMaskablePPO, RiskPPO, RiskSAC

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::risk_agents.RiskAgentsWarning")]


class Aim(gym.Env):
    """The cost is the distance from the `best` action."""

    def __init__(self, actions, best):
        self.observation_space, self.action_space, self.best = Box(0, 1, (1,)), copy.deepcopy(actions), best

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        assert action.shape == self.action_space.shape and self.action_space.contains(
            action.astype(self.action_space.dtype)
        )
        return self.np_random.random(1, np.float32), -self.cost(action), False, False, {}

    def cost(self, action):
        return float(np.abs(action - self.best).sum())


class Gamble(Aim):
    def cost(self, action):
        return 4.0 if action else 10.0 * (self.np_random.random() < 0.2)


class Wearing(gym.Env):
    """Replacing costs 4, and is forced at the wear 3."""

    observation_space, action_space = Box(0, 3, (1,)), Discrete(2)
    forbidden = 0

    def action_masks(self):
        return np.array([self.wear < 3, True])

    def reset(self, *, seed=None, options=None):
        self.wear = 0
        return np.float32([0]), {}

    def step(self, action):
        self.forbidden += not self.action_masks()[action]
        self.wear = 0 if action else min(self.wear + 1, 3)
        return np.float32([self.wear]), -4.0 * action, False, False, {}


@pytest.mark.parametrize(("risk", "insures"), [("mean", 0), ("expectile:0.9", 1)])
def test_ppo_insures_only_when_cautious(risk, insures):
    agent = RiskPPO("MlpPolicy", make_vec_env(lambda: Gamble(Discrete(2), 0), 16), risk=risk, seed=0).learn(50_000)
    assert agent.predict([0.5], deterministic=True)[0] == insures
    assert agent.average_risk == pytest.approx(2 + 2 * insures, rel=0.15)


@pytest.mark.parametrize(
    ("actions", "best", "slack"),
    [
        (MultiDiscrete([3, 4]), [2, 1], 0),
        (MultiBinary(3), [1, 0, 1], 0),
        (Box(1000, 3000, (1,)), [2500], 100),
        (Box(0, 4, (1,), int), [3], 0),
        (Box(0, 8, (2,), int), [2, 5], 0),
    ],
)
def test_ppo_takes_every_action_space(actions, best, slack, tmp_path):
    agent = RiskPPO("MlpPolicy", make_vec_env(lambda: Aim(actions, best), 16), n_steps=32, seed=0).learn(8000)
    agent.save(tmp_path / "agent")
    agent.policy.save(tmp_path / "policy")
    twin = RiskPPO.load(tmp_path / "agent")
    assert twin.average_risk == agent.average_risk
    for each in (agent, twin, type(agent.policy).load(tmp_path / "policy")):
        np.testing.assert_allclose(each.predict(np.float32([0.5]), deterministic=True)[0], best, atol=slack)


def test_ppo_starts_at_the_action_nearest_to_zero():
    actions = Box(np.float32([0, -1, 5, -9, 0]), np.float32([3000, 7, 6, -2, 0]))
    first = RiskPPO("MlpPolicy", Aim(actions, 0)).predict(np.float32([0.5]), deterministic=True)[0]
    np.testing.assert_allclose(first, [0, 0, 5, -2, 0], atol=1e-6)


def test_ppo_ends_with_little_noise_even_where_noise_is_free():
    class Capped(Aim):
        def cost(self, action):
            return float(-min(action[0], 10))

    envs = make_vec_env(lambda: Capped(Box(0, 1000, (2,)), 0), 16)
    agent, seen = RiskPPO("MlpPolicy", envs, n_steps=32, seed=0).learn(16_000), np.full((1000, 1), 0.5, np.float32)
    assert agent.predict(seen)[0].std(0).max() < 150 and agent.average_risk == -10


def test_masks_are_obeyed_or_refused_when_one_first_binds():
    agent = RiskMaskablePPO("MlpPolicy", envs := make_vec_env(Wearing, 16), n_steps=32, seed=0).learn(12_800)
    assert simulate(envs, agent, 640).costs.mean() == agent.average_risk == 1 and not any(envs.get_attr("forbidden"))
    for kind in (RiskDQN, RiskPPO):
        with pytest.raises(ValueError, match=r"masks.*RiskMaskablePPO.*ActionMasker\(env, lambda _: True\)"):
            kind("MlpPolicy", env := Wearing(), seed=0).learn(100)
        assert env.forbidden == 0
    RiskDQN("MlpPolicy", ActionMasker(env := Wearing(), lambda _: True), eval_fraction=0, seed=0).learn(100)
    assert env.forbidden > 0


def test_dqn_predicts_its_learned_action_unless_asked_to_explore():
    agent, seen = RiskDQN("MlpPolicy", "CartPole-v1", seed=0).learn(50), np.zeros(4)
    assert {int(agent.predict(seen)[0]) for _ in range(100)} == {int(agent.policy.predict(seen)[0])}
    assert {int(agent.predict(seen, deterministic=False)[0]) for _ in range(100)} == {0, 1}


def test_the_rate_falls_over_each_learn():
    agent, rates = RiskDQN("MlpPolicy", "CartPole-v1", learning_starts=0, batch_size=16, seed=0), []
    for _ in range(3):
        rates.clear()
        agent.learn(160, lambda *_: not rates.append(rate(agent)), reset_num_timesteps=False)
        assert max(rates) > 0.00175 and rates[-1] < 0.00025


def rate(agent):
    return agent.policy.optimizer.param_groups[0]["lr"]


def test_the_parts_of_dqn_load_alone(tmp_path):
    agent, seen = RiskDQN("MlpPolicy", "CartPole-v1", policy_kwargs={"net_arch": [16]}).learn(1050), torch.randn(9, 4)
    for name, part in {"agent": agent, "policy": agent.policy, "q_net": agent.q_net}.items():
        part.save(tmp_path / name)
    policies = (kind.load(tmp_path / "policy") for kind in (MlpPolicy, type(agent.policy)))
    twin = RiskDQN.load(tmp_path / "agent", policy_kwargs={"net_arch": [16]})
    for network in (type(agent.q_net).load(tmp_path / "q_net"), twin.q_net, *(each.q_net for each in policies)):
        torch.testing.assert_close(network(seen), agent.q_net(seen), atol=1e-4, rtol=1e-4)
    with pytest.raises(ValueError, match="policy_kwargs"):
        RiskDQN.load(tmp_path / "agent", policy_kwargs={"net_arch": [8]})


def test_values_stay_bounded_far_beyond_the_data():
    agent, ways = RiskDQN("MlpPolicy", "CartPole-v1", seed=0).learn(1100), torch.eye(4)
    torch.testing.assert_close(agent.q_net(1e9 * ways), agent.q_net(1e6 * ways), atol=1e-3, rtol=0)


@pytest.mark.parametrize("kind", [RiskDQN, RiskPPO])
def test_a_loop_of_ones_own_with_its_own_callback(kind):
    agent, calls = kind("MlpPolicy", "CartPole-v1", seed=0), []
    agent._setup_learn(10_000)
    (callback := ConvertCallback(lambda *_: not calls.append(0))).init_callback(agent)
    if kind is RiskPPO:
        agent.collect_rollouts(agent.env, callback, agent.rollout_buffer, 8)
        agent.train()
    else:
        agent.collect_rollouts(agent.env, callback, agent.train_freq, agent.replay_buffer)
        agent.train(1)
    assert len(calls) == 8 and agent._n_updates > 0


def test_whole_actions_of_sac_survive_in_its_policy_and_its_buffer():
    env, file = Aim(Box(0, 9, (1,), int), 7), io.BytesIO()
    agent = RiskSAC("MlpPolicy", env, buffer_size=100, seed=0).learn(60)
    assert env.action_space.contains(agent.policy.predict(np.float32([0.5]))[0])
    agent.save(file, include=["replay_buffer"])
    loaded = RiskSAC.load(io.BytesIO(file.getvalue()), env).replay_buffer.actions
    assert len(np.unique(loaded)) > 5 and np.array_equal(loaded, agent.replay_buffer.actions)


def test_train_alone_points_to_learning_from_a_log():
    agent = RiskDQN("MlpPolicy", "CartPole-v1").learn(50)
    with pytest.warns(RiskAgentsWarning, match="from_replay_buffer"):
        agent.train(1)


@pytest.mark.parametrize("make", [gym.make, lambda name: gym.make_vec(name, 3), lambda name: make_vec_env(name, 3)])
def test_simulate_takes_continuous_spaces(make):
    log = simulate(make("Pendulum-v1"), lambda seen: np.float32([seen[0]]), 700, seed=0)
    cos, sin, speed = np.array(log.states.tolist()).T
    np.testing.assert_allclose(log.costs, np.arctan2(sin, cos) ** 2 + 0.1 * speed**2 + 0.001 * cos**2, atol=1e-4)
    assert len(log) == 700 and sum(log.next_states[:-1] != log.states[1:]) in (3, 5)  # resets, and changes of copy


@pytest.mark.parametrize("kind", [RiskDQN, RiskPPO])
def test_the_bonus_favours_rare_states_in_the_first_half_of_the_first_learn(kind):
    short = {"learning_starts": 0} if kind is RiskDQN else {"n_steps": 32}
    agent, seen = kind("MlpPolicy", "FrozenLake-v1", exploration_bonus=2, batch_size=32, seed=0, **short), []
    states = torch.tensor([0] * 9 + [1])
    for _ in range(2):
        agent.learn(320, lambda *_: not seen.append(agent._bonuses(states, agent._warm_up_left())))
    # Standardised, the two states' one-hot codes lie 1/3 and 3 from their mean, in each of two columns.
    np.testing.assert_allclose(seen[0], 2 * (np.array([1 / 3] * 9 + [3]) / 0.6 - 1), rtol=0.01)
    assert not any(each.any() for each in seen[200:])


def test_dqn_finds_acrobots_goal_under_a_scripts_settings():
    settings = {"learning_rate": 5e-4, "batch_size": 32, "target_update_interval": 500, "exploration_final_eps": 0.05}
    agent = RiskDQN("MlpPolicy", "Acrobot-v1", gamma=0.99, seed=0, **settings).learn(14_000)
    assert sum(episode["l"] < 500 for episode in agent.ep_info_buffer) > 10  # without the bonus, up to 5


@pytest.mark.filterwarnings("ignore::risk_agents.RiskAgentsWarning")
@pytest.mark.parametrize("eval_fraction", [0, 0.1])
def test_dqn_ends_on_the_mean_of_its_last_weights(eval_fraction):
    agent = RiskDQN(
        "MlpPolicy",
        "CartPole-v1",
        learning_rate=0.01,
        learning_starts=50,
        train_freq=1,
        batch_size=8,
        eval_fraction=eval_fraction,
        seed=0,
    )
    biases = []
    agent.policy.optimizer.register_step_post_hook(
        lambda *_: biases.append(agent.q_net.q_net[-1].bias.detach().clone())
    )
    final = agent.learn(250).q_net.q_net[-1].bias
    lasts = torch.stack(biases[-round(0.1 * (250 - 200 * eval_fraction)) - 1 :])
    assert torch.allclose(final, lasts.mean(0), atol=1e-6) and not torch.allclose(final, lasts[-1], atol=1e-4)
