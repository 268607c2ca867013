import contextlib

import gymnasium as gym
import minari
import numpy as np
import pytest
from minari.data_collector import EpisodeBuffer
from stable_baselines3 import DQN
from stable_baselines3.common.env_util import make_vec_env

from helpers import CORRIDOR_RECORDS, Dials, corridor, records
from risk_agents import Mean, ModelBasedAgent, RiskAgentsWarning, TransitionLog


def zero_based():
    env = gym.wrappers.TransformObservation(corridor(), lambda cell: cell - 5, gym.spaces.Discrete(4))
    return gym.wrappers.TransformAction(env, lambda action: int(action) + 1, gym.spaces.Discrete(2))


ZERO_BASED_RECORDS = {(s - 5, a - 1, c, y - 5) for s, a, c, y in CORRIDOR_RECORDS}


def filled_buffer(env, steps, policy="MlpPolicy", **options):
    return DQN(policy, env, buffer_size=300, learning_starts=10**6, seed=0, **options).learn(steps).replay_buffer


@pytest.mark.parametrize(("n_envs", "steps"), [(1, 200), (3, 240), (3, 1008)])
def test_replay_buffers_with_time_outs_wrapped_or_not(n_envs, steps):
    log = TransitionLog.from_replay_buffer(filled_buffer(make_vec_env(zero_based, n_envs), steps))
    assert len(log) == min(steps, 300)
    assert set(records(log)) == ZERO_BASED_RECORDS
    assert ModelBasedAgent(Mean(), gamma="average").learn(log).average_risk == pytest.approx(-1)


def test_a_memory_saving_buffer_drops_its_overwritten_slot():
    options = {"optimize_memory_usage": True, "replay_buffer_kwargs": {"handle_timeout_termination": False}}
    env = zero_based()
    env.env.env._max_episode_steps = 10**6
    with pytest.warns(RiskAgentsWarning, match="time-outs"):
        log = TransitionLog.from_replay_buffer(filled_buffer(env, 500, **options))
    assert (len(log), set(records(log))) == (299, ZERO_BASED_RECORDS)


def test_a_dict_buffer():
    space = gym.spaces.Dict({"b": gym.spaces.Discrete(2), "a": gym.spaces.MultiDiscrete([2, 2])})
    log = TransitionLog.from_replay_buffer(filled_buffer(Dials(space), 200, "MultiInputPolicy"))
    assert log.states[1:].tolist() == log.next_states[:-1].tolist()
    assert len(set(log.states)) == 8


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_minari_without_an_environment(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    episodes = [
        EpisodeBuffer(
            observations=np.array(path),
            actions=np.array([0, 1]),
            rewards=[1.0, 2.0],
            terminations=[False, ends],
            truncations=[False, not ends],
            infos={},
        )
        for path, ends in [([0, 1, 3], True), ([2, 1, 1], False)]
    ]
    spaces = {"observation_space": gym.spaces.Discrete(4), "action_space": gym.spaces.Discrete(2)}
    minari.create_dataset_from_buffers("tiny/test-v0", episodes, **spaces)
    log = TransitionLog.from_minari(minari.load_dataset("tiny/test-v0"))
    assert records(log) == [(0, 0, -1.0, 1), (1, 1, -2.0, 2), (2, 0, -1.0, 1), (1, 1, -2.0, 1)]


@pytest.mark.filterwarnings("ignore:.*is set to None")
@pytest.mark.parametrize(("length", "ends", "size"), [(4, True, 8), (4, False, 7), (2, True, None)])
def test_a_minari_episode_that_lacks_observations(tmp_path, monkeypatch, length, ends, size):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    flags = {"terminations": [False] * 3 + [ends], "truncations": [False] * 3 + [not ends]}
    episodes = [
        EpisodeBuffer(id=i, observations=[0, 1, 0, 1, 0][:n], actions=[0] * 4, rewards=[-1.0, -3.0] * 2, **flags)
        for i, n in enumerate([length, 5])
    ]
    spaces = {"observation_space": gym.spaces.Discrete(2), "action_space": gym.spaces.Discrete(1)}
    dataset = minari.create_dataset_from_buffers("short-v0", episodes, **spaces)
    if size is None:
        with pytest.raises(ValueError, match="Episode 0 has 2 observations, 4 actions"):
            TransitionLog.from_minari(dataset)
        return
    with contextlib.nullcontext() if ends else pytest.warns(RiskAgentsWarning, match=r"observation.* 1 .*episodes"):
        log = TransitionLog.from_minari(dataset)
    assert (len(log), set(records(log))) == (size, {(0, 0, 1, 1), (1, 0, 3, 0)})
