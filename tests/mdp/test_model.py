import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.toy_text import FrozenLakeEnv
from scipy import sparse

from helpers import TAXI, corridor, outcomes, random_arrays
from risk_agents import MDP, CVaR, solve


def test_constructors_agree():
    p, c = random_arrays(4, 3)
    s, a, y = (index.ravel()[::-1] for index in np.indices(p.shape))
    expected = outcomes(MDP.from_arrays(p, c))
    by_action, full = p.transpose(1, 0, 2), np.repeat(c[:, :, None], 4, axis=2)
    assert outcomes(MDP.from_arrays(p, full)) == expected
    assert outcomes(MDP.from_outcomes(s, a, y, p[s, a, y], c[s, a])) == expected
    assert outcomes(MDP.from_toolbox(by_action, -c)) == expected
    assert outcomes(MDP.from_toolbox(by_action, -full.transpose(1, 0, 2))) == expected
    matrices = [sparse.csr_matrix(each) for each in by_action]
    assert outcomes(MDP.from_toolbox(matrices, [sparse.csr_matrix(-full[:, a]) for a in range(3)])) == expected
    assert outcomes(MDP.from_toolbox(matrices, -c[:, 0])) == outcomes(MDP.from_arrays(p, c[:, [0, 0, 0]]))


def test_rows_with_one_next_state_stay_apart_and_impossible_ones_go():
    mdp = MDP.from_outcomes(["x"] * 3, ["a"] * 3, ["x", "x", "nowhere"], [0.5, 0.5, 0], [0, 10, 99])
    assert mdp.states == ["x"]
    assert solve(mdp, CVaR(0.5)).average_risk == pytest.approx(10)


def test_rounded_probabilities_are_renormalised_without_touching_the_input():
    p = np.full((3, 1, 3), 0.333)
    assert {row[3] for row in outcomes(MDP.from_arrays(p, np.ones((3, 1))))} == {round(1 / 3, 12)}
    assert (p == 0.333).all()


def test_storage_is_compact_and_ids_allocate_nothing():
    model = MDP.from_outcomes([9000000017, 5], [0, 0], [5, 9000000017], [1, 1], [1, 2])._outcomes
    assert (model.next_state.dtype, model.row_cost.size, model.first_pair.size) == (np.int32, 0, 3)


def spoiled(index, value, costs=False):
    arrays = random_arrays(3, 2)
    arrays[costs][index] = value
    return arrays


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: MDP.from_arrays(*spoiled((2, 1), 0.3)), r"state 2, action 1.*sum.* 0\.9"),
        (lambda: MDP.from_arrays(*spoiled((2, 1), 0)), r"state 2, action 1.*sum.* 0,"),
        (lambda: MDP.from_arrays(*spoiled((1, 0), [1.5, -0.5, 0])), r"state 1, action 0.* -0\.5"),
        (lambda: MDP.from_arrays(*spoiled((1, 0, 0), np.nan)), "probability nan"),
        (lambda: MDP.from_arrays(*spoiled((1, 0), np.nan, costs=True)), r"state 1, action 0.*cost nan"),
        (lambda: MDP.from_arrays(*random_arrays(2, 2), [[True, True], [False, False]]), "state 1 .*no action"),
        (lambda: MDP.from_arrays(np.ones((2, 3, 3)) / 3, np.ones((3, 2))), "swapped"),
        (lambda: MDP.from_arrays(random_arrays(3, 2)[0].T, np.ones((3, 2))), "swapped"),
        (lambda: MDP.from_arrays(random_arrays(3, 2)[0], np.ones((2, 3))), r"costs.*shape"),
        (lambda: MDP.from_toolbox(*random_arrays(3, 2)), "from_arrays"),
        (lambda: MDP.from_outcomes(["a"], [0], ["b"], [1], [0]), r"state b.*action"),
        (lambda: MDP.from_outcomes([0, 0], [0], [0], [1], [0]), "same length"),
        (lambda: MDP.from_outcomes([None], [0], [0], [1], [0]), "missing"),
        (lambda: MDP.from_outcomes([], [], [], [], []), "at least one"),
    ],
)
def test_bad_models(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_toy_text_restarts_and_keeps_reachable_states():
    lake = MDP.from_env(gym.make("FrozenLake-v1", is_slippery=False), episodic=False)
    assert lake.states == [0, 1, 2, 3, 4, 6, 8, 9, 10, 13, 14]
    assert (14, 2, 0, 1.0, -1.0) in outcomes(lake)
    assert len(MDP.from_env(gym.make(TAXI), episodic=False).states) == 400


class SteeperLake(FrozenLakeEnv):
    def step(self, action):
        return super().step(0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gym.wrappers.TransformReward(gym.make("FrozenLake-v1"), abs), "TransformReward"),
        (lambda: gym.make(TAXI, fickle_passenger=True), "fickle"),
        (SteeperLake, "overrides"),
        (corridor, "no model"),
    ],
)
def test_a_model_that_may_not_hold_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        MDP.from_env(make())
