"""The one loop, against Stable-Baselines3's `evaluate_policy` and plain loops."""

import io
import random
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces, wrappers
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from sb3_contrib import MaskablePPO, RecurrentPPO
from sb3_contrib.common.maskable.evaluation import evaluate_policy as evaluate_masked
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.atari_wrappers import ClipRewardEnv
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecMonitor, VecNormalize

from helpers import Dials, records
from risk_agents import Mean, ModelBasedAgent, RestartCost, TransitionLog, compare_policies, simulate
from risk_agents.neural import OfflineRiskDQN, RiskMaskablePPO

pytestmark = pytest.mark.filterwarnings("ignore::risk_agents.RiskAgentsWarning")
DAYS = np.random.default_rng(0).uniform(400, 600, (50, 9, 2)).astype(np.float32)


class Boiler(gym.Env):
    """It replays recorded days in turn, so that any loop meets the same ones. Some end early, and others time out."""

    observation_space = spaces.Box(0, 1000, (2,))

    def __init__(self, actions=None):
        self.action_space, self.day = actions or spaces.Discrete(3), -1

    def reset(self, *, seed=None, options=None):
        self.day, self.hour = (self.day + 1) % len(DAYS), 0
        return DAYS[self.day, 0], {}

    def step(self, action):
        assert self.hour < 8
        cost = abs(DAYS[self.day, self.hour, 0] - 500) * (1 + np.sum(action)) / 10
        self.hour += 1
        return DAYS[self.day, self.hour], -float(cost), bool(cost > 12), self.hour == 8, {}

    def action_masks(self):
        return np.arange(3) != self.hour % 3


class Squash(gym.RewardWrapper):
    def reward(self, reward):
        return np.tanh(reward)


class Repeat(gym.Wrapper):
    """Two steps for one, as Atari's frame skipping does."""

    def step(self, action):
        result = self.env.step(action)
        return result if result[2] or result[3] else self.env.step(action)


def with_statistics(normaliser):
    normaliser.obs_rms.mean, normaliser.obs_rms.var = np.full(2, 500.0), np.full(2, 60.0**2)
    return normaliser


def responsive_model(kind, env, policy="MlpPolicy"):
    """Return an untrained model whose actions depend on the observations, as they would after learning."""
    model = kind(policy, env, seed=0)
    with torch.no_grad():
        model.policy.action_net.weight *= 300
    return model


def same(env):
    return env


WRAPPERS = {
    "none": same,
    "clipped": lambda env: wrappers.ClipReward(env, -1, 1),
    "signs": ClipRewardEnv,
    "own": Squash,
    "repeated": Repeat,
    "normalised": lambda env: wrappers.NormalizeReward(with_statistics(wrappers.NormalizeObservation(env))),
    "stacked": lambda env: wrappers.FrameStackObservation(env, 2),
    "dict": lambda env: wrappers.TransformObservation(env, lambda x: {"x": x}, spaces.Dict(x=env.observation_space)),
}
VEC_WRAPPERS = {
    "none": same,
    "normalised": lambda env: with_statistics(VecNormalize(env)),
    "stacked": lambda env: VecFrameStack(with_statistics(VecNormalize(env)), 2),
    "monitored": lambda env: VecNormalize(VecMonitor(env), norm_obs=False),
}


def theirs(model, env, n, evaluate=evaluate_policy):
    """Return the sorted costs by `evaluate_policy`, which leaves it to its caller to freeze the normalisers."""
    if model.get_vec_normalize_env():
        model.get_vec_normalize_env().training = False
    for each in env.unwrapped.envs:
        while isinstance(each, gym.Wrapper):
            each._update_running_mean, each = False, each.env
    return sorted(-np.array(evaluate(model, env, n, return_episode_rewards=True, warn=False)[0]))


def ours(model, env, n):
    return sorted(compare_policies(env, {"model": model}, n=n).totals["model"])


def rewound(env):
    for each in env.unwrapped.envs:
        each.unwrapped.day = -1
    return env


@pytest.mark.filterwarnings("ignore:The environment is already wrapped")
@pytest.mark.parametrize(
    ("wrapper", "vec_wrapper"),
    [*((name, "none") for name in WRAPPERS), *(("none", name) for name in VEC_WRAPPERS), ("clipped", "stacked")],
)
def test_the_usual_wrappers_give_what_evaluate_policy_gives(wrapper, vec_wrapper):
    env = VEC_WRAPPERS[vec_wrapper](DummyVecEnv([lambda: WRAPPERS[wrapper](Monitor(Boiler()))] * 3))
    model = responsive_model(PPO, env, "MultiInputPolicy" if wrapper == "dict" else "MlpPolicy")
    found = ours(model, env, 12)
    assert found == pytest.approx(theirs(model, rewound(env), 12), rel=1e-5) and len(set(found)) > 3


@pytest.mark.parametrize("vector", [None, *AutoresetMode])
@pytest.mark.parametrize(
    ("kind", "actions"),
    [
        (PPO, spaces.Box(0, 2, (2,))),
        (PPO, spaces.Box(0, 2, (1,), np.int64)),
        (PPO, spaces.MultiDiscrete([2, 3])),
        (RecurrentPPO, None),
        (MaskablePPO, None),
    ],
)
def test_every_vector_and_kind_of_model_gives_what_evaluate_policy_gives(vector, kind, actions):
    def make():
        return wrappers.ClipReward(Monitor(Boiler(actions)), -1, 1)

    size = 3 if vector else 1
    own = with_statistics(VecNormalize(DummyVecEnv([make] * size)))
    model = responsive_model(kind, own, "MlpLstmPolicy" if kind is RecurrentPPO else "MlpPolicy")
    expected = theirs(model, own, 12, evaluate_masked if kind is MaskablePPO else evaluate_policy)
    env = SyncVectorEnv([make] * 3, autoreset_mode=vector) if vector else make()
    assert ours(model, env, 12) == pytest.approx(expected, rel=1e-5)
    if not vector:  # a log has the same steps
        log = simulate(make(), model, 120)
        totals = np.add.reduceat(log.costs, np.flatnonzero(log._records.starts))[:12]
        assert sorted(totals) == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("vector", [partial(SubprocVecEnv, start_method="fork"), AsyncVectorEnv])
def test_in_other_processes(vector):
    own = DummyVecEnv([lambda: Monitor(Boiler())] * 2)
    model = responsive_model(PPO, own)
    env = vector([lambda: Monitor(Boiler())] * 2)
    assert ours(model, env, 8) == pytest.approx(theirs(model, own, 8), rel=1e-5)
    env.close()
    for wrapper in (WRAPPERS["clipped"], Squash):
        env = vector([lambda wrapper=wrapper: wrapper(Monitor(Boiler()))] * 2)
        with pytest.raises(ValueError, match=r"rewards.*DummyVecEnv"):
            simulate(env, model, 40)
        env.close()


def cost_of(env):
    return simulate(env, lambda _: 0, 30).costs.tolist()


def test_clipping_is_undone_without_a_monitor_and_a_restart_cost_counts():
    plain = cost_of(Boiler())
    assert cost_of(Monitor(wrappers.ClipReward(Boiler(), -1, 1))) == plain
    assert cost_of(wrappers.vector.ClipReward(SyncVectorEnv([Boiler]), -1, 1)) == plain
    assert cost_of(Monitor(Squash(Boiler()))) == cost_of(Squash(Boiler())) == np.tanh(plain).tolist()
    log = simulate(Squash(RestartCost(Monitor(Boiler()), 100)), lambda _: 2, 30)
    assert log.costs - 100 * log.terminated == pytest.approx(simulate(Boiler(), lambda _: 2, 30).costs)
    assert log.terminated.any()


NORMALISED = {
    "VecNormalize": lambda: with_statistics(VecNormalize(DummyVecEnv([Boiler]), clip_obs=0.1)),
    "stacked": lambda: VecFrameStack(with_statistics(VecNormalize(DummyVecEnv([Boiler]))), 2),
    "single": lambda: with_statistics(wrappers.NormalizeObservation(Boiler())),
    "inside": lambda: DummyVecEnv([lambda: with_statistics(wrappers.NormalizeObservation(Boiler()))]),
    "vector": lambda: with_statistics(wrappers.vector.NormalizeObservation(SyncVectorEnv([Boiler]))),
}


@pytest.mark.parametrize("name", NORMALISED)
def test_a_log_has_raw_observations_while_a_function_sees_scaled_ones(name):
    env, seen = NORMALISED[name](), []
    log = simulate(env, lambda x: seen.append(x) or 0, 30)
    raw = simulate(Boiler(), lambda _: 0, 30)
    assert (log.states.tolist(), log.next_states.tolist()) == (raw.states.tolist(), raw.next_states.tolist())
    assert log.costs == pytest.approx(raw.costs) and np.abs(seen).max() < 2
    moments = env.get_attr("obs_rms")[0] if name == "inside" else env.obs_rms
    assert moments.count < 1 and moments.mean.tolist() == [500, 500]
    env.reset()
    assert moments.count > 1  # it learns again


@pytest.mark.parametrize("learned", ["raw", "VecNormalize", "single"])
@pytest.mark.parametrize("played", ["raw", "VecNormalize", "single", "inside", "vector"])
def test_a_model_gets_the_inputs_that_it_learned_on(learned, played):
    makers = NORMALISED | {"raw": Boiler}
    model = responsive_model(PPO, makers[learned]())
    scale = {
        "raw": same,
        "single": lambda x: (x - 500) / 60,
        "VecNormalize": lambda x: np.clip((x - 500) / 60, -0.1, 0.1),
    }
    by_hand = simulate(Boiler(), lambda x: model.predict(scale[learned](x), deterministic=True)[0], 40)
    env = makers[played]()
    if played != "raw":
        (env.get_attr("obs_rms")[0] if played == "inside" else env.obs_rms).mean += 30
    assert simulate(env, model, 40).actions.tolist() == by_hand.actions.tolist()


def test_our_agents_remember_what_they_learned_on(tmp_path):
    log = TransitionLog.collect(RestartCost(Boiler(), 0), 300, seed=0)
    OfflineRiskDQN("MlpPolicy", None, batch_size=16, seed=0).learn(log, 20).save(file := io.BytesIO())
    offline = OfflineRiskDQN.load(io.BytesIO(file.getvalue()))
    assert ours(offline, NORMALISED["VecNormalize"](), 5) == pytest.approx(ours(offline, Boiler(), 5))
    env = NORMALISED["VecNormalize"]()
    RiskMaskablePPO("MlpPolicy", env, n_steps=32, batch_size=32, seed=0).learn(64).save(tmp_path / "agent")
    with pytest.raises(ValueError, match=r"env=VecNormalize\.load"):
        simulate(Boiler(), RiskMaskablePPO.load(tmp_path / "agent"), 5)
    assert len(simulate(Boiler(), RiskMaskablePPO.load(tmp_path / "agent", env=env), 5)) == 5


@pytest.mark.parametrize("mode", [None, "sync"])
def test_every_logged_step_of_a_vector_happened(mode):
    log = TransitionLog.collect(gym.make_vec("CartPole-v1", 4, vectorization_mode=mode), 1001, seed=0)
    before, after = (np.array(each.tolist())[~log.terminated] for each in (log.states, log.next_states))
    np.testing.assert_allclose(after[:, 0], before[:, 0] + 0.02 * before[:, 1], atol=1e-5)
    assert len(log) == 1001 and 30 < log.terminated.sum() < 60


def test_an_environment_may_refill_its_array():
    class Refilling(Boiler):
        out = np.zeros(2, np.float32)

        def reset(self, **options):
            self.out[:] = super().reset(**options)[0]
            return self.out, {}

        def step(self, action):
            self.out[:], *rest = super().step(action)
            return self.out, *rest

    assert records(simulate(Refilling(), lambda _: 0, 30)) == records(simulate(Boiler(), lambda _: 0, 30))


def test_a_seed_covers_an_exploring_model_and_leaves_the_global_generators():
    def states():
        return np.random.get_state()[1].tolist(), random.getstate(), torch.get_rng_state().tolist()  # noqa: NPY002

    for model in (PPO("MlpPolicy", "CartPole-v1"), DQN("MlpPolicy", "CartPole-v1")):
        model.exploration_rate, before = 0.5, states()
        first, again, other = (TransitionLog.collect(gym.make("CartPole-v1"), 60, model, seed) for seed in (0, 0, 1))
        assert records(first) == records(again) != records(other) and states() == before


def test_a_box_of_whole_actions_keeps_its_table_unless_one_is_not_whole():
    class Any(Dials):
        def step(self, action):
            return 0, -float(action[0]), False, False, {}

    env = Any(spaces.Discrete(1), spaces.Box(0, 3, (1,), np.int64))
    assert ModelBasedAgent(Mean()).learn(TransitionLog.collect(env, 200, seed=0)).predict(0)[0].tolist() == [0]
    log = simulate(env, lambda _: 2.5, 3)
    assert log.actions.tolist() == log.costs.tolist() == [2.5] * 3


def test_random_actions_keep_to_masks_that_are_too_many_to_list():
    env = Dials(spaces.Box(0, 1, (1,)), spaces.MultiDiscrete([10] * 12))
    env.action_masks = lambda: np.arange(120) % 10 < 2
    assert set(np.ravel(TransitionLog.collect(env, 20, seed=0).actions.tolist())) == {0, 1}


def test_a_learners_behaviour_policy_keeps_its_recurrent_state():
    class Alternating:
        def predict(self, observation, state=None):
            return int(not state), not state

    actions = []
    learner = ModelBasedAgent(Mean(), exploration=Alternating())
    learner.learn(Dials(spaces.Discrete(1)), 20, callback=lambda run, _: actions.append(run["actions"][0]))
    assert actions == [1, 0] * 10


@pytest.mark.slow
@pytest.mark.parametrize("vector", [partial(SubprocVecEnv, start_method="fork"), AsyncVectorEnv])
def test_normalisers_in_other_processes_are_frozen_meanwhile(vector):
    env = vector([lambda: wrappers.NormalizeObservation(gym.make("CartPole-v1"))] * 2)
    env.reset()
    before = [each.count for each in env.get_attr("obs_rms")]
    first, twin = compare_policies(env, dict.fromkeys("ab", lambda x: int(x[2] > 0)), n=4).totals.values()
    assert first.tolist() == twin.tolist() and [each.count for each in env.get_attr("obs_rms")] == before
    env.reset()
    assert env.get_attr("obs_rms")[0].count > before[0]
    env.close()


def test_a_neural_evaluation_freezes_the_normaliser_but_not_for_callbacks():
    env, seen = VecNormalize(DummyVecEnv([Boiler])), []
    agent = RiskMaskablePPO("MlpPolicy", env, gamma="average", n_steps=90, batch_size=30, seed=0)
    agent.learn(200, lambda *_: seen.append((env.training, int(env.obs_rms.count))) or True)
    assert seen[-21:] == [(True, 181)] * 21
