"""What users stored with a release opens, whole, in every later one. README.md, here, has the rules."""

import json
import math
import pickle

import gymnasium as gym
import numpy as np
import pytest

import risk_agents as ra
from helpers import Clinic, corridor, pond_releases, pond_step
from questions import STORED, answers_of, open_file, shop_sales

pytestmark = pytest.mark.filterwarnings("ignore::risk_agents.RiskAgentsWarning")
ANSWERS = {
    f"{path.parent.name}/{name}": answers
    for path in sorted(STORED.glob("*/answers.json"))
    for name, answers in json.loads(path.read_text()).items()
}
NETWORKS = [name for name in ANSWERS if "Risk" in name]
PERISHABLE = {"shelf_life": 4, "holding_cost": 0.1, "shortage_cost": 2, "waste_cost": 1}
LASTING = {"holding_cost": 0.1, "fixed_cost": 1, "capacity": 200}
PLANNED_AGAIN = {  # earlier inventory plans, with the settings and the steps that they were made from
    "0.3.0/inventory-plan.pickle": (PERISHABLE, 182),
    "0.3.0/inventory-plans.pickle": (LASTING, 56),
    "0.4.0/inventory-plans.pickle": (LASTING | {"order_days": ["mon", "thu"], "min_order": 12, "fill_rate": 0.95}, 56),
    "0.4.0/inventory-plans-of-0.3.pickle": (LASTING, 56),
}


def stored(name, **keywords):
    return open_file(STORED / name, **keywords)


def assert_agrees(now, then, tolerance=1e-6):
    """A dict may gain keys."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_agrees(now[key], value, tolerance)
    elif isinstance(then, list):
        for pair in zip(now, then, strict=True):
            assert_agrees(*pair, tolerance)
    else:
        assert now == (pytest.approx(then, rel=tolerance, abs=tolerance) if isinstance(then, float) else then)


def stored_again(thing, path):
    if path.suffix == ".pickle":
        path.write_bytes(pickle.dumps(thing))
    else:
        (thing.save if path.suffix == ".zip" else thing.write)(path)
    return open_file(path)


def test_every_file_has_its_answers():
    files = [path for path in STORED.glob("[0-9]*/*") if path.name != "answers.json"]
    assert ANSWERS.keys() == {path.relative_to(STORED).as_posix() for path in files}


@pytest.mark.parametrize("name", [name for name in ANSWERS if name not in PLANNED_AGAIN])
def test_a_file_gives_its_answers_and_can_be_stored_again(name, tmp_path):
    thing, tolerance = stored(name), 1e-5 if name in NETWORKS else 1e-6  # a network has single precision
    assert_agrees(answers_of(thing), ANSWERS[name], tolerance)
    assert_agrees(answers_of(stored_again(thing, tmp_path / name.split("/")[1])), ANSWERS[name], tolerance)


@pytest.mark.parametrize("name", PLANNED_AGAIN)
def test_an_earlier_inventory_plan_is_planned_again(name, tmp_path):
    (settings, steps), sales, plan = PLANNED_AGAIN[name], shop_sales(), stored(name)
    plan = plan["shop"] if isinstance(plan, dict) else plan
    items = {"item": sales.items, "lead_time": [1, 2, 1, 3, 2, 1], "pack": [1, 6, 1, 1, 2, 1]}
    shop = ra.Inventory(**settings, items=items)
    fresh = shop.plan(sales[:steps], "expectile:0.7")
    assert answers_of(plan) == answers_of(fresh) == answers_of(stored_again(plan, tmp_path / "plan.pickle"))
    assert answers_of(stored_again(plan, tmp_path / "inventory.zip")) == answers_of(fresh)
    assert shop.backtest(plan, sales, since=120).mean == shop.backtest(fresh, sales, since=120).mean


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
@pytest.mark.parametrize("name", ["async-ubsr", "sync-ubsr", "mlmc", "model-based", "rvi"])
def test_an_agent_goes_on_learning(name, release):
    agent = stored(file := f"{release}/{name}.zip", env=gym.make("risk/RandomMDP-v0"))
    assert agent.risk == ra.Expectile(0.9)
    assert agent.learn(500).average_risk == pytest.approx(ANSWERS[file]["average_risk"], abs=0.05)


@pytest.mark.parametrize("name", ["async-oce", "model-based"])
def test_an_agent_goes_on_learning_by_episode(name):
    """Both learned the clinic under MeanCVaR(0.9, 0.5), with gamma=0.95."""
    agent, exact = stored(f"0.4.0/clinic-{name}.zip"), -(0.95**2) * (0.9 * 0.9 + 0.1 * 0.8)
    assert agent.learn(Clinic(), 5000).episode_risk == pytest.approx(exact, abs=0.02)


@pytest.mark.parametrize(("name", "gamma"), [("by-episode", 0.99), ("average", None), ("undecided", 0.99)])
def test_an_agent_keeps_its_criterion_or_still_follows_the_task(name, gamma):
    assert stored(f"0.5.0/clinic-{name}.zip").learn(Clinic(), 100).gamma == gamma


@pytest.mark.parametrize("name", ["async-ubsr", "model-based"])
def test_an_agent_keeps_the_counts_of_directed_exploration(name):
    agent = stored(f"0.2.0/directed-{name}.zip")
    assert agent._explorer.counts.steps == agent.num_timesteps == 300
    assert agent.learn(gym.make("FrozenLake-v1"), 100)._explorer.counts.steps == 400


def test_format_1_with_an_own_loss_a_composite_space_and_a_log():
    with pytest.raises(ValueError, match="other values"):
        ra.load(STORED / "0.1.0/own-loss.zip", loss=math.sinh)
    agent = stored("0.1.0/own-loss.zip")
    assert agent.action_space == gym.spaces.MultiBinary(2)
    log = ra.TransitionLog([(0, 0), (1, 0)] * 20, [(0, 1)] * 40, [1, 3] * 20, [(1, 0), (0, 0)] * 20)
    collected = ra.TransitionLog._from_spaces(
        *agent._domain.spaces, log._records.renumbered(np.array([0, 3]), np.array([1]))
    )
    assert agent.learn(collected)._count_store.counts.total == 40  # it is the log that the file has counted already


@pytest.mark.parametrize(("release", "action", "risk"), [("0.2.0", "rare", 8 / 6), ("0.3.0", "usual", 2)])
def test_an_agent_from_before_pessimism_stays_without_it(tmp_path, release, action, risk):
    """Both were saved with the defaults, from 200 records of "usual" and 6 of "rare"."""
    agent = stored_again(stored(f"{release}/thin-log.zip"), tmp_path / "again.zip")
    agent.learn(ra.TransitionLog([0, 0], ["usual"] * 2, [0, 4], [0, 0]))
    assert (agent.predict(0)[0], agent.average_risk) == (action, pytest.approx(risk))


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0", "0.3.0", "0.4.0", "0.5.0"])
def test_a_measure_equals_a_new_one(release):
    measures = {spec: each for spec, each in stored(f"{release}/measures.pickle").items() if "own" not in spec}
    assert len(measures) >= 8 and measures == {spec: ra.parse_risk(spec) for spec in measures}


def test_a_log_of_0_1_keeps_its_spaces_but_knows_no_episodes():
    log, exploration = stored("0.1.0/log-and-schedule.pickle")
    agent = ra.ModelBasedAgent(ra.Mean(), exploration=exploration).learn(log)
    assert (exploration, agent.action_space) == (ra.EpsilonGreedy(1, 0.5, 10), corridor().action_space)
    assert agent.average_risk == pytest.approx(-1)
    with pytest.raises(ValueError, match=r"pickle.*0\.3"):
        ra.ModelBasedAgent(ra.Mean(), gamma=0.9).learn(log)


@pytest.mark.parametrize("release", ["0.2.0", "0.3.0", "0.4.0", "0.5.0"])
def test_a_pickled_plan_is_replayed_written_and_saved(release, tmp_path):
    plan, series = stored(f"{release}/plans.pickle")["pond"], stored(f"{release}/series.pickle")["dated"]
    pond = ra.System(pond_step, actions=pond_releases, start=5, grid=ra.Grid(0, 10, 1))
    fresh = pond.plan(series, "expectile:0.7", regimes=2)
    assert pond.backtest(plan, series).actions == pond.backtest(fresh, series).actions
    plan.write(tmp_path / "rule.csv")
    assert len((tmp_path / "rule.csv").read_text().splitlines()) == 1 + 11 * 4 * 2
    assert answers_of(stored_again(plan, tmp_path / "plan.zip")) == answers_of(plan)


FROM_LABELS = {"0.3.0/RiskDQN-from-log.zip": ["good"], "0.4.0/OfflineRiskDQN-barrier.zip": [(0.0, 0.0, 0.0, 0.0)]}


class Noise(gym.Env):
    """Any spaces, with random observations and a cost of 1."""

    def __init__(self, like):
        self.observation_space, self.action_space = like.observation_space, like.action_space
        self.observation_space.seed(0)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self._observation(), {}

    def step(self, action):
        return self._observation(), -1.0, False, False, {}

    def _observation(self):
        drawn = self.observation_space.sample()
        return drawn if isinstance(drawn, dict) else drawn.clip(-1, 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", FROM_LABELS)
def test_a_network_goes_on_learning_from_a_log(name):
    agent, states = stored(name), FROM_LABELS[name] * 200
    actions = list(agent.predict(states)[0])
    before = agent.q_net.parameters_to_vector()
    agent.learn(ra.TransitionLog(states, actions, np.ones(len(states)), states), 20)
    assert agent.logged_risk == pytest.approx(1) and (agent.q_net.parameters_to_vector() != before).any()


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in NETWORKS if name not in FROM_LABELS])
def test_a_network_goes_on_learning(name):
    from risk_agents.neural import RiskDQN

    env = Noise(stored(name))
    agent = RiskDQN.load(STORED / name, env, learning_starts=0) if "DQN" in name else stored(name, env=env)
    before = agent.policy.parameters_to_vector()
    agent.learn(300, reset_num_timesteps=False)
    assert np.isfinite(agent.episode_risk if "gamma" in ANSWERS[name] else agent.average_risk)
    assert (agent.policy.parameters_to_vector()[:100] != before[:100]).any()


def test_the_parameters_of_0_2_act_as_before_in_a_new_agent():
    old = stored("0.2.0/RiskDQN.zip")
    new = type(old)("MlpPolicy", Noise(old), policy_kwargs={"net_arch": old.policy.net_arch})
    new.set_parameters(str(STORED / "0.2.0/RiskDQN.zip"))
    seen = old.policy.obs_to_tensor(np.random.default_rng(0).normal(size=(20, *old.observation_space.shape)))[0]
    np.testing.assert_allclose(new.q_net(seen).detach(), old.q_net(seen).detach(), rtol=1.3e-6, atol=1e-5)
