import math
import re

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from scipy import signal, stats

from helpers import TAXI
from risk_agents import MDP, Mean, RVIPlanner, compare_policies, solve
from risk_agents.analysis.bootstrap import UNBOUNDED, difference_intervals

INTERVALS = ("mean_difference_interval", "tail_difference_interval")


class Job(gym.Env):
    """Each step ends it with the chance `ends`. Action 0 is free but for accidents, and action 1 costs 1."""

    observation_space = spaces.Dict(age=spaces.Box(0, np.inf, (1,)), kind=spaces.Discrete(2))
    action_space = spaces.Discrete(2)

    def __init__(self, ends=0.2, accident=10.0):
        self.ends, self.accident = ends, accident

    def observe(self):
        return {"age": np.array([self.age], np.float32), "kind": self.age % 2}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.age = 0
        return self.observe(), {}

    def step(self, action):
        self.age += 1
        luck, end = self.np_random.random(2)
        return self.observe(), -1.0 if action else -self.accident * (luck < 0.05), end < self.ends, False, {}


BOTH = {"bold": lambda _: 0, "insured": lambda _: 1}


class Counter:
    """Recurrent: it insures from an episode's third step on."""

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        assert deterministic and episode_start[0] == (state is None) and (state or observation["age"][0] == 0)
        return int((state or 0) >= 2), (state or 0) + 1


def vector(kind, make=Job):
    if kind == "VecEnv":
        return pytest.importorskip("stable_baselines3.common.vec_env").DummyVecEnv([make] * 7)
    return SyncVectorEnv([make] * 7, autoreset_mode=kind)


def test_the_estimates_match_the_closed_form():
    result = compare_policies(Job(ends=1), BOTH, n=2000)
    bold, insured = result.table
    assert list(bold) == ["policy", "mean", "tail", "worst", *INTERVALS]
    assert (bold["worst"], bold["tail"]) == (10, pytest.approx(np.sort(result.totals["bold"])[-200:].mean()))
    for key, truth in zip(INTERVALS, (1 - 0.5, 1 - 5), strict=True):
        assert bold[key] is None and insured[key][0] < truth < insured[key][1] < truth + abs(truth) / 2
    assert re.search(r"insured paid off.* 0\.\d+ more on average", result.summary)
    assert "bold is riskier" in str(compare_policies(Job(ends=1), dict(reversed(BOTH.items()))))


@pytest.mark.parametrize("kind", [*AutoresetMode, "VecEnv"])
def test_sub_environments_play_the_same_episodes_as_one_environment_in_any_order(kind):
    policies = BOTH | {"recurrent": Counter(), "by kind": lambda observation: observation["kind"]}
    alone = compare_policies(Job(), policies, n=30, seed=3).totals
    together = compare_policies(vector(kind), dict(reversed(policies.items())), n=30, seed=3).totals
    assert all(np.array_equal(alone[name], together[name]) for name in policies)
    assert not np.array_equal(alone["insured"], compare_policies(Job(), BOTH, n=30, seed=4).totals["insured"])


@pytest.mark.parametrize("kind", [None, *AutoresetMode, "VecEnv"])
def test_a_period_has_its_steps_across_the_ends_of_episodes(kind):
    totals = compare_policies(vector(kind) if kind else Job(), BOTH | {"recurrent": Counter()}, n=20, period=6).totals
    assert totals["insured"].tolist() == [6] * 20


@pytest.mark.parametrize("kind", [None, AutoresetMode.NEXT_STEP, "VecEnv"])
def test_an_endless_episode_is_an_error_whose_remedies_work(kind):
    def env(make):
        return vector(kind, make) if kind else make()

    insured = {"insured": BOTH["insured"]}
    if kind is None:
        with pytest.raises(ValueError, match=r"'insured'.*period=100.*TimeLimit"):
            compare_policies(Job(ends=0), insured)
        long = gym.wrappers.TimeLimit(Job(ends=0), 10_001)
        assert compare_policies(long, insured, n=1).table[0]["worst"] == 10_001
    assert compare_policies(env(lambda: Job(ends=0)), insured, n=2, period=100).table[0]["mean"] == 100


@pytest.mark.parametrize("kind", [None, AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP, "VecEnv"])
def test_masks_reach_a_policy_that_takes_them(kind):
    class LastAllowed:
        def predict(self, observation, action_masks=None):
            return np.flatnonzero(action_masks)[-1]

    def make():
        return gym.make(TAXI, max_episode_steps=20)

    totals = compare_policies(vector(kind, make) if kind else make(), {"masked": LastAllowed()}, n=10).totals
    assert totals["masked"].tolist() == [20] * 10  # a forbidden pick-up or drop-off costs 10


def test_every_form_of_a_policy_plays_alike():
    env = gym.make("FrozenLake-v1")
    solution = solve(MDP.from_env(env, episodic=True), Mean(), discount=0.9)
    agent = RVIPlanner(Mean(), gamma=0.9).learn(env)
    table = dict(zip(agent.states, agent.policy, strict=True))
    result = compare_policies("FrozenLake-v1", {"a": agent, "b": solution, "c": table, "d": table.get}, n=40)
    assert all(row[key] == (0, 0) for row in result.table[1:] for key in INTERVALS)
    assert result.table[0]["mean"] < -0.5 and "cost the same in every episode" in result.summary
    lakes = vector(AutoresetMode.NEXT_STEP, lambda: gym.make("FrozenLake-v1"))
    assert np.array_equal(compare_policies(lakes, {"b": solution}, n=40).totals["b"], result.totals["b"])
    randoms = {"a": lambda _: env.action_space.sample(), "b": lambda _: env.action_space.sample(), "c": None}
    totals = compare_policies(env, randoms, n=300).totals
    assert np.array_equal(totals["a"], totals["b"]) and totals["c"].mean() > -0.1


def test_a_model_keeps_its_normaliser_and_the_normaliser_its_statistics():
    sb3 = pytest.importorskip("stable_baselines3")
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    def make():
        return gym.make("Pendulum-v1", max_episode_steps=10)

    own, other = (VecNormalize(make_vec_env(make, 2)) for _ in range(2))
    own.obs_rms.mean += 3
    scaled, raw = sb3.SAC("MlpPolicy", own, seed=0, buffer_size=1), sb3.SAC("MlpPolicy", make(), seed=0, buffer_size=1)
    by_hand = {"scaled": lambda x: scaled.predict(own.normalize_obs(x), deterministic=True)[0]}
    by_hand["raw"] = lambda x: raw.predict(x, deterministic=True)[0]
    expected = compare_policies(make(), by_hand, n=4).totals
    assert not np.allclose(expected["scaled"], expected["raw"], rtol=1e-4)
    for env in (own, other, make()):
        totals = compare_policies(env, {"scaled": scaled, "raw": raw}, n=4).totals
        assert all(totals[name] == pytest.approx(expected[name], rel=1e-5) for name in expected)
    assert own.training and own.norm_reward and own.obs_rms.count < 1 and not other.obs_rms.mean.any()


def test_gymnasiums_normalisers_learn_nothing():
    env = gym.wrappers.NormalizeReward(gym.wrappers.NormalizeObservation(gym.make("CartPole-v1")))
    env.return_rms.var = np.float64(4)
    plain = compare_policies("CartPole-v1", {"random": None}, n=3).totals["random"]
    assert compare_policies(env, {"random": None}, n=3).totals["random"].tolist() == plain.tolist()
    assert env.env.obs_rms.count < 1 and env.return_rms.count < 1 and env.update_running_mean


@pytest.mark.parametrize("accidents", [1, 3, 30])
def test_a_rare_cost_gets_about_the_clopper_pearson_interval(accidents):
    costs = 1000.0 * (np.arange(1000) < accidents)
    (low, high), _ = difference_intervals(costs, np.zeros(1000), 0.1, dependent=False)
    exact = stats.binomtest(accidents, 1000).proportion_ci()
    assert low <= 1000 * exact.low + 1 and high == pytest.approx(1000 * exact.high, abs=1.5)
    assert difference_intervals(np.zeros(1000), costs, 0.1, dependent=False)[0] == pytest.approx((-high, -low))


def test_dependent_periods_widen_the_interval_as_theory_says():
    costs = signal.lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=5000))
    (low, high), _ = difference_intervals(costs, np.zeros(5000), 0.1, dependent=True)
    assert 1 < (high - low) / (2 * 1.96 / (1 - 0.9) / math.sqrt(5000)) < 2  # it errs on the wide side


def test_it_says_where_no_interval_can_be_trusted():
    still = compare_policies(Job(ends=1, accident=0), BOTH, n=50)
    assert still.table[1][INTERVALS[0]] == UNBOUNDED and "no interval can be trusted" in str(still)
    assert "Raise n" in str(compare_policies(Job(), BOTH, n=5))
    few = compare_policies(Job(), BOTH, n=20).table[1]
    assert few[INTERVALS[0]] != UNBOUNDED == few[INTERVALS[1]]


@pytest.mark.parametrize("names", [["<b>$x$"], ["<b>$x$", "_other"]])
def test_the_report_is_one_page(tmp_path, names):
    compare_policies(Job(), dict(zip(names, BOTH.values(), strict=False)), n=50).write_report(tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "&lt;b&gt;$x$" in page and "data:image/svg+xml" in page and "<b>" not in page


@pytest.mark.parametrize(
    ("given", "error", "named"),
    [
        ({"policies": [BOTH["bold"]]}, TypeError, "^policies .*list"),
        ({"policies": {}}, ValueError, "policies.* empty"),
        ({"policies": {"odd": lambda _: -1}}, ValueError, "'odd': -1 .*Discrete"),
        ({"policies": {"odd": lambda _: None}}, ValueError, "'odd': None .*Discrete"),
        ({"policies": {"odd": "agent.zip"}}, TypeError, "'odd': 'agent.zip'"),
        ({"env": "Pendulum-v1", "policies": {"odd": lambda _: [0, 0]}}, ValueError, r"'odd': .0, 0. .*Box"),
        ({"env": Job}, TypeError, "^env "),
        ({"env": Job(accident=math.nan)}, ValueError, "reward.* nan"),
        ({"n": 0}, ValueError, "^n "),
        ({"period": 0}, ValueError, "^period "),
        ({"tail": 10}, ValueError, "^tail "),
    ],
)
def test_bad_input(given, error, named):
    with pytest.raises(error, match=named):
        compare_policies(**{"env": Job(), "policies": BOTH} | given)
