"""The same habits over each agent and its parent class, with the same outcome."""

import copy
import io
import pickle
import resource
import signal
import warnings

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO, SAC, HerReplayBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.envs import BitFlippingEnv
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import VecCheckNan, VecEnvWrapper, VecFrameStack, VecMonitor, VecNormalize

from risk_agents.neural import RiskDQN, RiskMaskablePPO, RiskPPO, RiskSAC

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::risk_agents.RiskAgentsWarning")]
PARENTS = {RiskDQN: DQN, RiskPPO: PPO, RiskMaskablePPO: MaskablePPO, RiskSAC: SAC}


class Drift(gym.Env):
    """Two readings that wander. An episode ends by chance, or is cut off after 15 steps."""

    observation_space = gym.spaces.Box(-99, 99, (2,))

    def __init__(self, is_box):
        self.action_space, self.steps = gym.spaces.Box(0, 4, (1,)) if is_box else gym.spaces.Discrete(2), 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.age = 0
        return self.np_random.normal(5, 2, 2).astype(np.float32), {}

    def step(self, action):
        self.age, self.steps = self.age + 1, self.steps + 1
        seen = self.np_random.normal(5, 2, 2).astype(np.float32)
        return seen, float(np.sum(action) * self.np_random.exponential()), bool(seen[0] > 8), self.age == 15, {}

    def action_masks(self):
        return np.ones(2, bool)


class Charge(VecEnvWrapper):
    """Takes `amount` off each reward."""

    amount = 100

    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        seen, rewards, dones, infos = self.venv.step_wait()
        return seen, rewards - self.amount, dones, infos


def is_on_policy(kind):
    return issubclass(kind, PPO | MaskablePPO)


def make(kind, wrap=lambda env: env, copies=2, **settings):
    env = wrap(make_vec_env(Drift, copies, env_kwargs={"is_box": issubclass(kind, SAC)}))
    own = {"n_steps": 16, "n_epochs": 2} if is_on_policy(kind) else {"learning_starts": 16, "buffer_size": 1000}
    own |= {} if is_on_policy(kind) else {"train_freq": 4, "gradient_steps": 1}
    network = {"net_arch": [8]} | settings.pop("policy_kwargs", {})
    return kind("MlpPolicy", env, seed=0, batch_size=16, policy_kwargs=network, **own | settings)


def weights(model):
    return torch.nn.utils.parameters_to_vector(model.policy.parameters()).detach().clone()


def actions(model):
    return model.predict(np.linspace(-20, 20, 100, dtype=np.float32).reshape(50, 2), deterministic=True)[0]


def saved(model):
    model.save(file := io.BytesIO())
    return io.BytesIO(file.getvalue())


def short_calls(kind, **settings):
    model = make(kind, **settings).learn(32)
    before = weights(model)
    for _ in range(5):
        model.learn(1, reset_num_timesteps=False)
    return bool((weights(model) - before).abs().max() > 1e-4)


def positional_arguments(kind, **settings):
    calls, model = [], make(kind, **settings).learn(64)
    model.learn(64, lambda given, _: not calls.append(given["tb_log_name"]), 1, "name", False)
    return model.num_timesteps, len(calls), set(calls)


def hooks_of_a_callback(kind, **settings):
    class Hooks(BaseCallback):
        order = ""

        def _on_step(self):
            assert {"new_obs", "rewards", "dones", "infos", "actions"} <= self.locals.keys()
            assert self.locals["env"].num_envs == 2 and self.n_calls * 2 == self.num_timesteps
            return True

    for mark, hook in zip("[(])", ("training_start", "rollout_start", "training_end", "rollout_end"), strict=True):
        setattr(Hooks, f"_on_{hook}", lambda self, mark=mark: setattr(self, "order", self.order + mark))
    make(kind, **settings).learn(320, hooks := Hooks())
    return hooks.n_calls, hooks.order.replace("()", "")


def early_stop(kind, **settings):
    model = make(kind, **settings)
    model.learn(1000, lambda *_: model.num_timesteps < 100)
    return model.num_timesteps, model.env.get_attr("steps")


def own_loop(kind, **settings):
    """Past the steps that it announced."""
    model = make(kind, **settings)
    callback = model._setup_learn(50)[1]
    for _ in range(10):
        if is_on_policy(kind):
            model.collect_rollouts(model.env, callback, model.rollout_buffer, 16)
            model.train()
        else:
            model.collect_rollouts(model.env, callback, model.train_freq, model.replay_buffer)
            model.train(1, 16)
    return model.num_timesteps, model._n_updates


def own_transitions(kind, **settings):
    model = make(kind, **settings)
    model._setup_learn(50)
    if is_on_policy(kind):
        return None
    action = np.stack([model.action_space.sample()] * 2)
    model._store_transition(model.replay_buffer, action, *model.env.step(action))
    return model.replay_buffer.size()


def copies_and_pickles(kind, **settings):
    def works(attempt):
        try:
            return attempt()
        except RuntimeError:  # after a gradient step, a policy's latest distribution cannot be deep-copied
            return None

    model, kept = make(kind, **settings), []

    def keep(*_):
        if model.num_timesteps == 62:  # within our evaluation rollout, too
            kept.extend([works(lambda: copy.deepcopy(model.policy)), pickle.loads(pickle.dumps(model.policy))])
            kept.append(cloudpickle.loads(cloudpickle.dumps(model)))
        return True

    model.learn(64, keep)
    twin = cloudpickle.loads(cloudpickle.dumps(model))
    same = np.array_equal(actions(twin), actions(model)) and np.array_equal(
        actions(copy.deepcopy(twin)), actions(model)
    )
    return same, [each is not None for each in kept], kept[-1].learn(64).num_timesteps, twin.learn(64).num_timesteps


def a_subclass(kind, **settings):
    class Mine(kind):
        def __init__(self, *arguments, note="default", **keywords):
            super().__init__(*arguments, **keywords)
            self.note = note

    model = make(Mine, note="given", **settings).learn(64)
    twin = Mine.load(saved(model), model.env)
    return type(twin) is Mine, twin.note, np.array_equal(actions(twin), actions(model)), twin.learn(64).num_timesteps


def a_faulty_network(kind, **settings):
    class Faulty(FlattenExtractor):
        def forward(self, observations):
            if self.training:
                raise ValueError("mine")
            return observations

    with pytest.raises(ValueError) as caught:
        make(kind, policy_kwargs={"features_extractor_class": Faulty}, **settings).learn(64)
    return type(caught.value), str(caught.value)


def wrappers_around_a_normaliser(kind, **settings):
    orders = [
        lambda env: VecCheckNan(VecMonitor(VecNormalize(env))),
        lambda env: VecNormalize(VecFrameStack(env, 3)),
        lambda env: Charge(VecNormalize(Charge(env))),
        *[lambda env: VecFrameStack(VecNormalize(env), 3)] * is_on_policy(kind),  # no replay buffer takes this one
    ]
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of two monitors
        return [make(kind, order, **settings).learn(320).num_timesteps for order in orders]


HABITS = [
    short_calls,
    positional_arguments,
    hooks_of_a_callback,
    early_stop,
    own_loop,
    own_transitions,
    copies_and_pickles,
    a_subclass,
    a_faulty_network,
    wrappers_around_a_normaliser,
]


@pytest.mark.parametrize("habit", HABITS)
@pytest.mark.parametrize("kind", PARENTS)
def test_a_habit_has_the_same_outcome(kind, habit):
    expected = habit(PARENTS[kind])
    assert expected is not False
    for settings in ({"risk": "expectile:0.7"}, {"risk": "cvar:0.5", "gamma": 0.99}):
        assert habit(kind, **settings) == expected, settings


@pytest.mark.parametrize("kind", PARENTS)
@pytest.mark.parametrize("gamma", [0.9, "average"])
@pytest.mark.parametrize("fraction", [0, 0.25])
def test_learn_takes_its_steps_in_all(kind, gamma, fraction):
    model = make(kind, gamma=gamma, eval_fraction=fraction).learn(320)
    assert model.num_timesteps == sum(model.env.get_attr("steps")) == 320


@pytest.mark.parametrize("kind", PARENTS)
def test_a_passed_gamma_gives_the_update_of_one_that_the_task_settles(kind):
    start = {} if is_on_policy(kind) else {"learning_starts": 200}  # after the first termination
    passed, settled = (make(kind, **gamma, **start).learn(320) for gamma in ({"gamma": 0.99}, {}))
    assert torch.equal(weights(passed), weights(settled)) and passed.episode_risk == settled.episode_risk


@pytest.mark.parametrize(("given", "falls"), [({}, True), ({"ent_coef": 0.05}, False)])
def test_a_passed_entropy_weight_stays(given, falls, monkeypatch):
    used, train = [], PPO.train
    monkeypatch.setattr(PPO, "train", lambda self: used.append(self.ent_coef) or train(self))
    make(RiskPPO, **given).learn(320)
    assert used[0] == given.get("ent_coef", 0.1) and (used[-1] < used[0] / 2 if falls else len(set(used)) == 1)


@pytest.mark.parametrize("kind", [RiskDQN, RiskSAC])
def test_with_gamma_and_the_mean_her_serves(kind):
    env = BitFlippingEnv(3, continuous=kind is RiskSAC, max_steps=3)
    settings = {"replay_buffer_class": HerReplayBuffer, "learning_starts": 30, "batch_size": 16, "buffer_size": 500}
    assert kind("MultiInputPolicy", env, gamma=0.9, seed=0, **settings).learn(80)._n_updates > 0
    with pytest.raises(ValueError, match=r"n_steps.*gamma"):
        kind("MultiInputPolicy", env, risk="cvar:0.5", gamma=0.9, **settings)


@pytest.mark.parametrize("kind", PARENTS)
@pytest.mark.parametrize("norm_reward", [False, True])
def test_a_charge_outside_the_normaliser_counts(kind, norm_reward):
    def wrap(env):
        normaliser = VecNormalize(env, norm_reward=norm_reward, training=False)
        normaliser.ret_rms.var = np.float64(9)
        return Charge(normaliser)

    model, charge = make(kind, wrap, gamma="average").learn(320), 300 if norm_reward else 100
    assert charge - 10 < model.average_risk <= charge + 0.01
    assert is_on_policy(kind) or model.replay_buffer.rewards[:160].max() < 50 - charge


@pytest.mark.parametrize("kind", PARENTS)
@pytest.mark.parametrize("risk", ["mean", "cvar:0.5"])
def test_a_trained_parent_is_a_start(kind, risk, tmp_path):
    parent = make(PARENTS[kind], VecNormalize, gamma=0.9).learn(128)
    parent.save(tmp_path / "parent")
    ours = kind.load(tmp_path / "parent", parent.env, risk=risk)
    assert np.array_equal(actions(ours), actions(parent)) and ours.gamma == 0.9
    with pytest.raises(ValueError, match="no estimate"):
        _ = ours.episode_risk
    assert not torch.equal(weights(ours.learn(320, reset_num_timesteps=False)), weights(parent))
    twin = kind.load(saved(ours))
    assert np.array_equal(actions(twin), actions(ours)) and twin.episode_risk == ours.episode_risk
    with pytest.raises(ValueError, match="gamma="):
        kind.load(tmp_path / "parent", gamma="average")
    if risk == "mean":
        assert np.array_equal(actions(PARENTS[kind].load(saved(ours))), actions(ours))


@pytest.mark.parametrize(("kind", "method"), [(RiskPPO, "save"), (RiskDQN, "save"), (RiskSAC, "save_replay_buffer")])
def test_a_full_disk_leaves_the_earlier_file(kind, method, tmp_path):
    save = getattr(make(kind), method)
    save(tmp_path / "file")
    (path,) = tmp_path.iterdir()
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    try:
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
        with pytest.raises(OSError):
            save(tmp_path / "file")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [before]
    assert path.suffix == (".zip" if method == "save" else ".pkl")


def test_whole_readings_keep_their_fractions_under_a_normaliser():
    """PPO's own buffer cuts them."""
    space = gym.spaces.Box(0, 99, (2,), np.uint8)
    env = make_vec_env(lambda: gym.wrappers.TransformObservation(Drift(False), lambda x: np.uint8(abs(x)), space))
    model, seen = RiskPPO("MlpPolicy", VecNormalize(env), gamma=0.9, n_steps=64, batch_size=64, eval_fraction=0), []
    model.learn(64, lambda given, _: not seen.append(given["new_obs"][0]))
    np.testing.assert_array_equal(model.rollout_buffer.observations[1:], seen[:-1])
