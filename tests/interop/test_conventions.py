"""What Gymnasium's and Stable-Baselines3's own tools hand over, and expect back."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import TransformAction, vector
from sb3_contrib import MaskablePPO
from stable_baselines3.common.callbacks import EvalCallback, StopTrainingOnMaxEpisodes
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor, VecNormalize

from helpers import APPLICATIONS, CORRIDOR_RECORDS, Dials, corridor, masked_env, records
from risk_agents import (
    MDP,
    AsyncUBSRQLearning,
    Entropic,
    GenerativeModel,
    Mean,
    ModelBasedAgent,
    RiskAgentsWarning,
    SyncUBSRQLearning,
    TransitionLog,
    load,
    simulate,
    sweep,
)

pytestmark = pytest.mark.filterwarnings("error::risk_agents.RiskAgentsWarning")
VECTORS = {
    "single": lambda make: make(),
    "gymnasium": lambda make: SyncVectorEnv([make] * 2),
    "sb3": lambda make: DummyVecEnv([make] * 2),
}


@pytest.mark.parametrize("name", ["risk/RandomMDP-v0", *APPLICATIONS])
def test_make_vec_env_and_its_pictures(name):
    env = make_vec_env(name, n_envs=2, seed=0)
    env.reset()
    before = env.get_images()[0]
    env.step(np.ones(2, int))
    after = env.get_images()[0]
    assert (after.shape, after.dtype) == ((256, 512, 3), np.uint8) and (before != after).any()


@pytest.mark.parametrize("outer", [lambda env: env, VecMonitor])
def test_vec_normalize_changes_nothing(outer):
    def learned(wrap):
        env = wrap(DummyVecEnv([lambda: gym.make("risk/Inventory-v0")] * 2))
        return ModelBasedAgent(Entropic(0.2), seed=0).learn(env, 10_000).average_risk

    assert learned(lambda env: outer(VecNormalize(env, norm_obs=False))) == learned(lambda env: env)


def test_normalisers_that_cannot_be_undone():
    with pytest.warns(RiskAgentsWarning) as caught:  # so short a run gives other warnings too
        AsyncUBSRQLearning(Mean(), seed=0).learn(gym.wrappers.NormalizeReward(corridor()), 10)
    assert "NormalizeReward" in str(caught[0].message)
    with pytest.raises(ValueError, match="norm_obs=False"):
        AsyncUBSRQLearning(Mean()).learn(VecNormalize(DummyVecEnv([lambda: Dials(Box(0, 3, (1,), np.int64))])), 10)


class Refilled(Dials):
    def __init__(self, size=1):
        super().__init__(Discrete(1))
        self.reward = np.zeros(size)

    def step(self, action):
        self.reward[:] = -10.0 * (action == 0)
        return 0, self.reward, False, False, {}


def test_reward_arrays():
    assert {(a, c) for _, a, c, _ in records(TransitionLog.collect(Refilled(), 50, seed=0))} == {(0, 10), (1, 0)}
    with pytest.raises(ValueError, match=r"reward.*TransformReward"):
        TransitionLog.collect(Refilled(2), 50)


@pytest.mark.parametrize(
    ("space", "target"),
    [
        (MultiDiscrete([2, 3], np.int32), [1, 2]),
        (MultiDiscrete([2, 3], np.uint8), [1, 2]),
        (MultiBinary(2), [0, 1]),
        (Box(-1, 1, (2,), np.int16), [-1, 1]),
        (Box(np.array([[0, 5]]), np.array([[1, 6]]), dtype=np.uint8), [[1, 6]]),
        (Box(2, 4, (), np.int32), 3),
    ],
    ids=str,
)
def test_finite_spaces_keep_their_kind_and_dtype(tmp_path, space, target):
    ModelBasedAgent(Mean(), seed=0).learn(Dials(space, space, target), 3000).save(tmp_path / "a")
    agent = load(tmp_path / "a")
    action = agent.predict(space.sample())[0]
    assert (agent.action_space, action.dtype, action.tolist()) == (space, space.dtype, target)
    assert agent.predict(np.stack([space.sample()] * 3))[0].dtype == space.dtype


class Masked(Dials):
    def __init__(self, action_space, mask):
        super().__init__(Discrete(1), action_space)
        self.info = {"action_mask": mask}

    def reset(self, *, seed=None, options=None):
        return 0, self.info

    def step(self, action):
        return 0, 0.0, False, False, self.info

    def action_masks(self):
        return self.info["action_mask"]


def taken(env):
    return set(TransitionLog.collect(env, 200, seed=0).actions.tolist())


def flags(*values):
    return np.array(values, np.int8)


@pytest.mark.parametrize("kind", ["single", "gymnasium"])
@pytest.mark.parametrize(
    ("space", "mask", "allowed"),
    [
        (MultiDiscrete([2, 3]), (flags(1, 0), flags(1, 1, 0)), {(0, 0), (0, 1)}),
        (MultiDiscrete([2, 2]), (flags(1, 1), flags(1, 0)), {(0, 0), (1, 0)}),
        (MultiDiscrete([[2], [2]]), ((flags(0, 1),), (flags(1, 0),)), {(1, 0)}),
        (Tuple([Discrete(2), Discrete(3)]), (None, flags(0, 0, 1)), {(0, 2), (1, 2)}),
        (Dict({"b": Discrete(2), "a": Discrete(3)}), {"a": flags(0, 1, 0), "b": flags(1, 0)}, {(1, 0)}),
        (MultiBinary(3), flags(0, 1, 2), {(0, 1, 0), (0, 1, 1)}),
        (MultiDiscrete([2, 2]), {(0, 0), (0, 1), (1, 0)}, {(0, 0), (0, 1), (1, 0)}),
        (MultiDiscrete([2, 2]), [True, True, False, False], {(0, 0), (0, 1)}),
    ],
    ids=range(8),
)
@pytest.mark.filterwarnings("ignore:Exploration")
def test_every_form_of_mask(kind, space, mask, allowed):
    env = VECTORS[kind](lambda: Masked(space, mask))
    assert taken(env) == allowed
    agent = AsyncUBSRQLearning(Mean(), mask_from_info=True, seed=0).learn(env, 200)
    assert {agent.actions[a] for a in np.flatnonzero(np.isfinite(agent.q_values[0]))} == allowed


def test_a_mask_that_can_be_read_two_ways_warns_once():
    with pytest.warns(RiskAgentsWarning, match=r"mask.*MultiDiscrete\(\[2 2\]\)") as caught:
        assert taken(Masked(MultiDiscrete([2, 2]), [True, True, True, False])) == {(0, 0), (1, 0)}
    assert len(caught) == 1


@pytest.mark.parametrize("kind", VECTORS)
@pytest.mark.parametrize(("change", "n", "allowed"), [(lambda a: 3 - a, 4, {2, 3}), (lambda a: 2 * a, 2, {0})])
def test_masks_under_an_action_wrapper(kind, change, n, allowed):
    assert (
        taken(VECTORS[kind](lambda: TransformAction(Masked(Discrete(4), [1, 1, 0, 0]), change, Discrete(n)))) == allowed
    )


def test_masks_under_other_wrappers():
    class Coarse(gym.Wrapper):
        action_space = Discrete(2)

    inner = SyncVectorEnv([lambda: Masked(Discrete(4), [1, 1, 0, 0])] * 2)
    assert taken(vector.TransformAction(inner, lambda actions: 3 - actions)) == {2, 3}
    assert taken(Coarse(Masked(Discrete(4), [1] * 4))) == {0, 1}
    with pytest.raises(ValueError, match=r"Coarse.*action_masks"):
        taken(Coarse(Masked(Discrete(4), [1, 1, 0, 0])))
    flipped = TransformAction(masked_env(), lambda a: 2 - a, None)
    sampled = GenerativeModel(flipped, lambda env, state: setattr(env, "state", state))
    assert np.isfinite(SyncUBSRQLearning(Mean(), seed=0).learn(sampled, 2000).q_values[3]).tolist() == [0, 0, 1]


def test_maskable_ppo_gets_its_masks_part_by_part():
    env = Masked(MultiDiscrete([3, 3]), np.array([0, 0, 1, 1, 0, 0], bool))
    assert set(simulate(env, MaskablePPO("MlpPolicy", env, seed=0), 20).actions) == {(2, 0)}


@pytest.mark.parametrize("mode", AutoresetMode)
def test_list_infos_and_episode_statistics(tmp_path, mode):
    env = SyncVectorEnv([lambda: gym.wrappers.RecordEpisodeStatistics(corridor())] * 2, autoreset_mode=mode)
    assert set(records(TransitionLog.collect(vector.DictInfoToList(env), 500, seed=0))) == CORRIDOR_RECORDS
    agent = AsyncUBSRQLearning(Mean(), env=env, seed=0)
    agent.set_logger(configure(str(tmp_path), ["csv"]))
    agent.learn(3000)
    assert "ep_rew_mean" in (tmp_path / "progress.csv").read_text()
    assert evaluate_policy(agent, agent.get_env(), 4, warn=False) == (3, 0)


def test_callbacks_work_without_an_environment():
    log = TransitionLog.collect(corridor(), 500, seed=0)
    evaluation = EvalCallback(corridor(), eval_freq=1000, verbose=0, warn=False)
    agent = AsyncUBSRQLearning(Mean(), seed=0, gamma="average").learn(
        log, 2000, callback=[evaluation, StopTrainingOnMaxEpisodes(5)]
    )
    assert (evaluation.last_mean_reward, agent.get_env()) == (3, None)


@pytest.mark.parametrize(
    "attribute", [np.full((2, 2, 2), 0.5), 3.0, {"a": 1}, [[[0.25] * 4]], [[[[0.5, 0.5, 0.0, 0.0]]]]], ids=range(5)
)
def test_an_unrelated_attribute_p_is_no_model(attribute):
    env = Dials(Discrete(2))
    env.P = attribute
    with pytest.raises(ValueError, match="no model"):
        MDP.from_env(env)
    assert sweep(env, "async-ubsr", {"risk": "mean", "total_timesteps": 500}, seeds=1)["error"][0] is None
