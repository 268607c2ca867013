import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.vector.utils import batch_space
from stable_baselines3.common.vec_env import DummyVecEnv

from helpers import CORRIDOR_RECORDS, Dials, corridor, masked_env, records
from risk_agents import (
    MDP,
    AsyncUBSRQLearning,
    Mean,
    MLMCQLearning,
    ModelBasedAgent,
    RiskAgentsWarning,
    RVIPlanner,
    SyncUBSRQLearning,
    TransitionLog,
    load,
    solve,
)
from risk_envs import TabularEnv

STEPPERS = [AsyncUBSRQLearning, ModelBasedAgent]
VECTORS = {
    **{mode.value: lambda make, mode=mode: SyncVectorEnv([make] * 3, autoreset_mode=mode) for mode in AutoresetMode},
    "sb3": lambda make: DummyVecEnv([make] * 3),
    "single": lambda make: make(),
}


@pytest.mark.parametrize(
    ("space", "size"),
    [
        (Discrete(3, start=-1), 3),
        (MultiDiscrete([2, 3], start=[1, -5]), 6),
        (MultiDiscrete([[2, 1], [2, 2]]), 8),
        (MultiBinary(2), 4),
        (Tuple([Discrete(2, start=4), MultiDiscrete([2, 2])]), 8),
        (Dict({"z": Discrete(2), "a": Tuple([Discrete(3), Discrete(2)])}), 12),
    ],
    ids=str,
)
@pytest.mark.parametrize("learner", STEPPERS)
def test_observation_spaces_one_at_a_time_or_in_batches(tmp_path, learner, space, size):
    learner(Mean(), seed=0).learn(Dials(space), 1500).save(tmp_path / "a")
    agent = load(tmp_path / "a")
    assert (len(agent.states), agent.observation_space) == (size, space)
    assert agent.predict(space.sample()) == (1, None)
    assert agent.predict(batch_space(space, 2).sample())[0].tolist() == [1, 1]
    assert agent.predict(agent.states[-1])[0] == 1


def test_composite_actions_and_their_masks():
    agent = AsyncUBSRQLearning(Mean(), seed=0).learn(
        Dials(Discrete(2), MultiDiscrete([2, 3], start=[0, 5]), [1, 6]), 2000
    )
    assert agent.predict(0)[0].tolist() == [1, 6]
    assert agent.predict([0, 1, 0])[0].tolist() == [[1, 6]] * 3
    assert agent.predict(0, action_masks=[1, 0, 0, 0, 1])[0].tolist() == [0, 7]


def test_blackjack_and_a_discretised_box():
    agent = AsyncUBSRQLearning(Mean(), seed=0).learn(gym.make("Blackjack-v1"), 20_000)
    assert (len(agent.states), agent.predict((20, 10, 0))[0]) == (704, 0)
    with pytest.warns(RiskAgentsWarning, match="first allowed action"):
        agent.predict((0, 0, 0))
    with pytest.raises(ValueError, match=r"^40 .*Discrete\(32\)"):
        agent.predict((40, 0, 0))
    car = gym.wrappers.DiscretizeObservation(gym.make("MountainCar-v0"), bins=4, multidiscrete=True)
    assert AsyncUBSRQLearning(Mean(), seed=0).learn(car, 500).predict(car.reset(seed=0)[0])[0] in car.action_space


def test_a_huge_space_is_refused_with_its_size():
    with pytest.raises(ValueError, match=f"{100**12:,} states"):
        AsyncUBSRQLearning(Mean()).learn(Dials(MultiDiscrete([100] * 12)))


@pytest.mark.parametrize("kind", VECTORS)
def test_every_vector_convention_gives_the_true_transitions(kind):
    assert set(records(TransitionLog.collect(VECTORS[kind](corridor), 600, seed=0))) == CORRIDOR_RECORDS
    for learner in STEPPERS:
        agent = learner(Mean(), seed=0, gamma="average").learn(VECTORS[kind](corridor), 3001)
        assert agent.average_risk == pytest.approx(-1, abs=0.01)
        assert 2998 < agent.num_timesteps <= 3001


class MaskInInfo(gym.Env):
    def __init__(self):
        self.inner = masked_env()
        self.observation_space, self.action_space = self.inner.observation_space, self.inner.action_space

    def reset(self, *, seed=None, options=None):
        return self.inner.reset(seed=seed)[0], {"action_mask": self.inner.unwrapped.action_masks().astype(np.int8)}

    def step(self, action):
        return *self.inner.step(action)[:4], {"action_mask": self.inner.unwrapped.action_masks().astype(np.int8)}


@pytest.mark.parametrize("make", [lambda: gym.Wrapper(masked_env()), MaskInInfo])
@pytest.mark.parametrize("kind", VECTORS)
def test_masks_in_acting_and_bootstrapping(kind, make):
    mdp = masked_env().unwrapped.mdp
    agent = AsyncUBSRQLearning(Mean(), seed=0, mask_from_info=make is MaskInInfo).learn(VECTORS[kind](make), 6000)
    np.testing.assert_array_equal(np.isfinite(agent.q_values), mdp.mask)
    assert agent.average_risk == pytest.approx(solve(mdp, Mean()).average_risk, abs=0.05)


@pytest.mark.parametrize("learner", [*STEPPERS, MLMCQLearning, SyncUBSRQLearning, RVIPlanner])
def test_masks_in_predict(learner):
    env = masked_env()
    agent = learner(Mean(), seed=0).learn(env, 100_000)
    assert agent.policy.tolist() == solve(MDP.from_env(env), Mean()).policy.tolist()
    assert agent.predict([0, 1], action_masks=[[0, 1, 1], [1, 0, 1]])[0].tolist() == [1, 2]
    with pytest.raises(ValueError, match="allows no action"):
        agent.predict(3, action_masks=[0, 1, 1])


def test_a_mask_that_is_no_function_of_the_state_is_refused():
    env = Dials(Discrete(1))
    flips = iter([[1, 1], [1, 0]] * 10)
    env.action_masks = lambda: next(flips)
    with pytest.raises(ValueError, match="mask of state 0"):
        AsyncUBSRQLearning(Mean()).learn(env, 10)


@pytest.mark.filterwarnings("ignore::risk_agents.RiskAgentsWarning")
@pytest.mark.parametrize("learner", STEPPERS)
def test_a_guess_in_an_unseen_state_is_still_an_allowed_action(tmp_path, learner):
    mdp = MDP.from_outcomes([0, 1], [0, 1], [0, 0], [1, 1], [1, 1])
    learner(Mean()).learn(TabularEnv(mdp, start_probs=[1, 0]), 50).save(tmp_path / "a")
    assert load(tmp_path / "a").predict(1)[0] == 1


def test_a_subclasss_own_masks_are_honoured():
    class FirstOnly(TabularEnv):
        def action_masks(self):
            return np.array([True, False])

    env = FirstOnly(MDP.from_outcomes([0, 0], [0, 1], [0, 0], [1, 1], [5, 1]))
    assert AsyncUBSRQLearning(Mean(), seed=0).learn(env, 500).average_risk == pytest.approx(5)
    with pytest.raises(ValueError, match="action_masks"):
        MDP.from_env(env)
