"""RiskDQN from a log."""

import json
import warnings
from functools import cache

import gymnasium as gym
import minari
import numpy as np
import polars as pl
import pytest
import torch
from gymnasium.spaces import Box, Discrete
from minari.data_collector import EpisodeBuffer
from stable_baselines3.common.callbacks import CheckpointCallback, EvalCallback
from stable_baselines3.common.monitor import Monitor
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from typer.testing import CliRunner

from risk_agents import ModelBasedAgent, RestartCost, RiskAgentsWarning, TransitionLog, simulate
from risk_agents.cli import app
from risk_agents.neural import OfflineRiskDQN, RiskDQN, RiskPPO
from risk_agents.neural.offline_evaluation import FittedCritic, occupancy
from risk_agents.sampling.transitions import Transitions, flags_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::risk_agents.RiskAgentsWarning")]
COLUMNS = {"state": ["heat", "site"]}


def records(n=3000):
    """Cooling costs 1 and running costs the heat, which is even on 0 to 2. Only the north ever borrows, for nothing."""
    rng = np.random.default_rng(0)
    heat, site = 2 * rng.random(n), rng.choice(["north", "south"], n)
    action = np.where((site == "north") & (rng.random(n) < 0.3), "borrow", rng.choice(["cool", "run"], n))
    cost = np.select([action == "cool", action == "run"], [1, heat], 0) + 0.2 * rng.normal(size=n)
    return pl.DataFrame({"heat": heat, "site": site, "action": action, "cost": cost})


def test_the_advice_keeps_to_the_log_and_its_estimate_is_right(tmp_path):
    agent = RiskDQN("MlpPolicy", None, seed=0).learn(TransitionLog.from_frame(records(), columns=COLUMNS), 600)
    agent.save(tmp_path / "agent")
    for each in (agent, RiskDQN.load(tmp_path / "agent")):
        assert list(each.predict([(0.2, "south"), (1.8, "south"), (1.8, "north")])[0]) == ["run", "cool", "borrow"]
        assert each.predict((0.2, "south"))[0] == "run"
        assert each.average_risk == each.held_out_risk == pytest.approx(0.375, abs=0.05)
        assert each.logged_risk == pytest.approx(0.85, abs=0.03)
    with pytest.raises(ValueError, match="'east'"):
        agent.predict((1.0, "east"))


def test_luck_in_the_records_is_no_gain():
    rng = np.random.default_rng(0)
    states = rng.normal(size=(2001, 8))
    log = TransitionLog(states[:-1], rng.integers(4, size=2000), 10 + 3 * rng.normal(size=2000), states[1:])
    assert RiskDQN("MlpPolicy", None, seed=0).learn(log, 600).held_out_risk == pytest.approx(10, rel=0.05)


def test_rare_actions_borrow_from_their_neighbours():
    """Each of 60 doses has about 50 records, too few to rank those near the best."""
    rng = np.random.default_rng(0)
    need, doses = rng.random(3001), rng.integers(60, size=3000)
    costs = (doses / 60 - need[:-1]) ** 2 + 0.1 * rng.normal(size=3000)
    agent = RiskDQN("MlpPolicy", None, seed=0).learn(TransitionLog(need[:-1], doses, costs, need[1:]), 400)
    needs = np.linspace(0.1, 0.9, 50)
    assert np.abs(agent.predict(needs)[0] / 60 - needs).mean() < 0.1


@pytest.fixture(scope="module")
def pole_log():
    return TransitionLog.collect(RestartCost(gym.make("CartPole-v1"), 0), 300, seed=0)


def test_a_new_agent_learns_the_same_with_or_without_an_environment(pole_log, tmp_path):
    first, second = (RiskDQN("MlpPolicy", env, seed=0).learn(pole_log, 20) for env in (None, "CartPole-v1"))
    second.save(tmp_path / "agent")
    second.policy.save(tmp_path / "policy")
    seen = torch.randn(5000, 4)
    for policy in (
        second.policy,
        RiskDQN.load(tmp_path / "agent").policy,
        type(second.policy).load(tmp_path / "policy"),
    ):
        torch.testing.assert_close(policy.q_net(seen), first.q_net(seen))
        np.testing.assert_array_equal(policy.predict(seen.numpy())[0], first.predict(seen.numpy())[0])


def test_a_log_and_then_an_environment_train_one_network(pole_log):
    agent = RiskDQN("MlpPolicy", "CartPole-v1", seed=0).learn(pole_log, 20)
    network, seen = agent.q_net, torch.randn(9, 4)
    values = network(seen)
    assert torch.equal(agent.learn(100).q_net(seen), values)  # before its first gradient step
    assert agent.learn(1100).q_net is network and not torch.equal(network(seen), values)


def test_parameters_from_a_log_fit_only_its_network(pole_log):
    logged, usual = RiskDQN("MlpPolicy", None).learn(pole_log, 20), RiskDQN("MlpPolicy", "CartPole-v1")
    for source, taker in ((logged, usual), (usual, logged)):
        with pytest.raises(ValueError, match=r"another network.*RiskDQN\.load"):
            taker.set_parameters(source.get_parameters())
    assert logged.policy.support is not None


@pytest.mark.parametrize("reloads", [False, True])
def test_going_live_starts_from_the_logs_policy(reloads, tmp_path):
    """The log never pushes left, so neither does its policy, until the environment has shown more."""
    log = TransitionLog.collect(gym.make("CartPole-v1"), 1500, lambda _: 1, seed=0)
    agent, actions = RiskDQN("MlpPolicy", "CartPole-v1", gamma=0.9, seed=0).learn(log, 200), []
    if reloads:
        agent.save(tmp_path / "agent")
        agent = RiskDQN.load(tmp_path / "agent", gym.make("CartPole-v1"))
    agent.learn(1500, lambda given, _: not actions.append(given["actions"][0]))
    assert np.mean(actions[:100]) > 0.95 and np.mean(actions[1200:]) < 0.9 and agent.policy.support is None


def test_a_log_adds_to_what_an_agent_has(pole_log):
    trained, given = RiskDQN("MlpPolicy", "CartPole-v1", seed=0).learn(1100), RiskDQN("MlpPolicy", "CartPole-v1")
    given.set_parameters(trained.get_parameters())
    for agent in (trained, given):
        network = agent.q_net
        assert agent.learn(pole_log, 20).q_net is network


def test_a_replay_buffer_of_readings_and_then_the_environment():
    source = RiskDQN("MlpPolicy", "CartPole-v1", seed=0).learn(400)
    log = TransitionLog.from_replay_buffer(source.replay_buffer)
    np.testing.assert_array_equal(log.states.tolist(), source.replay_buffer.observations[:400, 0])
    agent = RiskDQN("MlpPolicy", None, seed=0, gamma="average").learn(log, 20)
    assert len(simulate(source.env, agent, 30)) == 30
    agent.set_env(source.env)
    assert agent.learn(1100).policy.support is None and not hasattr(agent, "held_out_risk")
    with pytest.raises(ValueError, match=r"bins.*RiskDQN|RiskDQN.*bins"):
        ModelBasedAgent(agent.risk, gamma="average").learn(log)


def test_a_minari_dataset_of_readings(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    rng = np.random.default_rng(0)
    seen, actions, ends = rng.random((1001, 2), np.float32), rng.integers(2, size=1000), np.arange(1000) == 999
    rewards = -np.where(actions, seen[:-1, 0], 0.5)
    episode = EpisodeBuffer(0, None, None, seen, actions, list(rewards), [False] * 1000, list(ends))
    spaces = {"observation_space": Box(0, 1, (2,)), "action_space": Discrete(2)}
    with warnings.catch_warnings(action="ignore"):  # Minari asks for an author
        dataset = minari.create_dataset_from_buffers("tiny/readings-v0", [episode], **spaces)
    agent = RiskDQN("MlpPolicy", None, seed=0).learn(TransitionLog.from_minari(dataset), 200)
    assert agent.predict(np.float32([[0.1, 0.5], [0.9, 0.5]]))[0].tolist() == [1, 0]


def test_a_refused_log_leaves_the_agent_as_it_was(pole_log):
    short = TransitionLog.from_frame(records(50), columns=COLUMNS)
    made, bare = RiskDQN("MlpPolicy", "CartPole-v1"), RiskDQN("MlpPolicy", None)
    network = made.q_net
    for agent, message in ((made, "env=None"), (bare, "at least 100 records")):
        with pytest.raises(ValueError, match=message):
            agent.learn(short)
    assert made.q_net is network
    assert bare.learn(pole_log, 20).predict(np.zeros(4))[0] in (0, 1)


def test_refusals_say_what_to_do():
    log = TransitionLog.from_frame(records(200), columns=COLUMNS)
    with pytest.raises(TypeError, match=r"\blog\b.*RiskDQN"):
        RiskPPO("MlpPolicy", "CartPole-v1").learn(log)
    with pytest.raises(ValueError, match="env=None"):
        RiskDQN("MlpPolicy", "CartPole-v1").learn(log)
    with pytest.raises(ValueError, match=r"100 records.*bins"):
        RiskDQN("MlpPolicy", None).learn(TransitionLog.from_frame(records(50), columns=COLUMNS))
    with pytest.raises(ValueError, match="no environment"):
        RiskDQN("MlpPolicy", None).learn(1000)


def test_the_command(tmp_path):
    records().write_csv(tmp_path / "log.csv")
    flags = [
        "--column=state=heat",
        "--column=state=site",
        "--risk=mean",
        "--agent=dqn",
        "--steps=200",
        "--json",
        f"--out={tmp_path / 'a'}",
    ]
    result = json.loads(CliRunner().invoke(app, ["fit", str(tmp_path / "log.csv"), *flags]).stdout)
    assert result["held_out_risk"] == RiskDQN.load(result["out"]).held_out_risk < result["logged_average_risk"]


def test_the_class_of_its_own_learns_the_same_and_can_be_watched(pole_log, tmp_path):
    scores = EvalCallback(Monitor(gym.make("CartPole-v1")), eval_freq=10, n_eval_episodes=1, verbose=0)
    watched = OfflineRiskDQN("MlpPolicy", None, seed=0, tensorboard_log=str(tmp_path))
    watched.learn(pole_log, 20, callback=[scores, CheckpointCallback(20, tmp_path)], log_interval=10)
    host = RiskDQN("MlpPolicy", None, seed=0).learn(pole_log, 20)
    assert (watched.logged_risk, watched.num_timesteps, host.num_timesteps) == (host.logged_risk, 20, 0)
    assert scores.n_calls == 20 and scores.last_mean_reward > 0
    for kind in (RiskDQN, OfflineRiskDQN):
        twin = kind.load(tmp_path / "rl_model_20_steps")
        np.testing.assert_array_equal(twin.predict(pole_log.states)[0], host.predict(pole_log.states)[0])
    events = EventAccumulator(str(tmp_path / "OfflineRiskDQN_1")).Reload()
    assert [each.step for each in events.Scalars("train/loss")] == [10, 20]
    assert events.Scalars("train/logged_risk")[0].value == pytest.approx(host.logged_risk)


def test_a_callback_stops_it_with_estimates_and_can_ask_the_agent(pole_log):
    agent, advice = RiskDQN("MlpPolicy", None, seed=0), []
    agent.learn(pole_log, 40, callback=lambda *_: advice.append(agent.predict(np.zeros(4))) or len(advice) < 5)
    assert len(advice) == agent._n_updates == 5 and np.isfinite(agent.logged_risk)


def test_an_infinite_cost_is_obeyed_and_saved(tmp_path):
    """Borrowing is the cheapest, but forbidden above the heat 1."""
    forbids = (pl.col("action") == "borrow") & (pl.col("heat") > 1)
    table = records().with_columns(cost=pl.when(forbids).then(np.inf).otherwise("cost"))
    RiskDQN("MlpPolicy", None, seed=0).learn(TransitionLog.from_frame(table, columns=COLUMNS), 300).save(tmp_path / "a")
    agent = RiskDQN.load(tmp_path / "a")
    assert "borrow" not in agent.predict(table.filter(forbids).select(COLUMNS["state"]).rows())[0]
    assert list(agent.predict([(0.6, "north"), (1.1, "north"), (2.5, "north")])[0] == "borrow") == [True, False, False]


def test_where_all_is_forbidden_it_says_so():
    table = records(400).with_columns(heat=pl.col("heat").round(), site=pl.lit("north"))
    table = table.with_columns(cost=pl.when(pl.col("heat") == 2).then(np.inf).otherwise("cost"))
    with pytest.warns(RiskAgentsWarning, match="infinite cost forbids"):
        RiskDQN("MlpPolicy", None, seed=0).learn(TransitionLog.from_frame(table, columns=COLUMNS), 10)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"heat": pl.col("heat").replace(pl.col("heat").max(), -9999)}, r"stray readings \(-9999\)"),
        ({"action": pl.col("cost")}, "real-valued actions.*bins"),
    ],
)
def test_doubtful_input_is_named(change, message):
    log = TransitionLog.from_frame(records(200).with_columns(**change), columns=COLUMNS)
    with pytest.warns(RiskAgentsWarning, match=message):
        RiskDQN("MlpPolicy", None, seed=0).learn(log, 2)


@pytest.mark.parametrize("shape", ["dict", (2, 2), (4,)])
def test_the_logs_own_states_are_observations(shape):
    part = Box(-50, 50, (2,))
    space = gym.spaces.Dict(pole=part, cart=part) if shape == "dict" else Box(-50, 50, shape)
    show = (lambda x: {"cart": x[:2], "pole": x[2:]}) if shape == "dict" else lambda x: x.reshape(shape)
    log = TransitionLog.collect(gym.wrappers.TransformObservation(gym.make("CartPole-v1"), show, space), 200, seed=0)
    agent = RiskDQN("MultiInputPolicy", None, seed=0, gamma="average").learn(log, 20)
    wanted = [agent.predict(show(np.float32(state)))[0] for state in log.states]
    assert agent.predict(log.states)[0].tolist() == wanted == [agent.predict(state)[0] for state in log.states]


def test_occupancy_is_that_of_the_policys_chain():
    """Action 0 leads from 0 to 1 one time in four, and from 1 to 0. The log mostly takes action 1, to 2."""
    steps = Transitions.of(
        [0] * 40 + [1] * 20 + [2] * 90, [0] * 60 + [1] * 90, [0.0] * 150, [1] * 10 + [0] * 50 + [2] * 90
    )
    steps = steps._replace(flags=flags_of(steps.state == 1, False))
    readings, agrees = np.arange(3.0)[:, None], steps.action == 0
    assert occupancy(steps, readings, agrees, None)[40:].sum() == pytest.approx(0.2, abs=0.01)
    exact = np.linalg.solve(np.eye(2) - 0.5 * np.array([[0.75, 1], [0.25, 0]]), [0, 0.5])
    assert occupancy(steps, readings, agrees, 0.5)[40:].sum() == pytest.approx(exact[1])


def stock_log(rising, n=3000):
    """Stock costs its size, and an action moves it by 1 within 0 to 10. A log that mostly adds never runs low."""
    rng, stock = np.random.default_rng(0), [10]
    for action in (actions := (rng.random(n) < rising).astype(int)):
        stock.append(min(max(stock[-1] + 2 * action - 1, 0), 10))
    return TransitionLog(stock[:-1], actions, stock[1:], stock[1:])


@pytest.mark.parametrize("rising", [0.8, 0.5])
def test_an_estimate_that_is_given_is_not_far_below_the_truth(rising):
    agent, stock = RiskDQN("MlpPolicy", None, seed=0).learn(stock_log(rising)), [10]
    for _ in range(100):
        stock.append(min(max(stock[-1] + 2 * agent.predict(stock[-1])[0] - 1, 0), 10))
    assert (truth := np.mean(stock[-50:])) < agent.logged_risk
    if rising == 0.5:
        assert truth == 0 <= agent.held_out_risk < 0.1
    elif not agent._why_no_estimate:
        assert agent.held_out_risk > truth - 1


def test_too_few_records_of_the_policy_give_no_estimate(tmp_path):
    """The test above tries the remedy, a longer log of the same kind."""
    with pytest.warns(RiskAgentsWarning, match=r"\bno average_risk"):
        agent = OfflineRiskDQN("MlpPolicy", None, seed=0).learn(log := stock_log(0.5, 100), 200)
    agent.save(tmp_path / "agent")
    for each in (agent, OfflineRiskDQN.load(tmp_path / "agent")):
        with pytest.raises(ValueError, match=r"\bno average_risk"):
            _ = each.held_out_risk
        assert each.logged_risk == pytest.approx(log.costs.mean())
    log.write(tmp_path / "log.csv")
    flags = ["--risk=mean", "--agent=dqn", "--steps=200", "--json"]
    result = json.loads(CliRunner().invoke(app, ["fit", str(tmp_path / "log.csv"), *flags]).stdout)
    assert result["held_out_risk"] is result["improvement"] is None


def test_the_policy_keeps_to_a_log_of_random_orders():
    """They keep the shelf full. Running out costs 150 a step, and the log never shows it."""

    def play(policy, rng):
        state = (0, 0)
        for _ in range(5000):
            (stock, due), (fast, slow) = state, divmod(action := int(policy(state)), 5)
            left = max(min(stock + fast, 20) - int(rng.integers(5)), -8)
            yield state, action, 5 * fast + max(left, -19 * left), (state := (min(left + due, 20), slow))

    rng = np.random.default_rng(0)
    log = TransitionLog(*map(list, zip(*play(lambda _: rng.integers(25), rng), strict=True)))
    agent = OfflineRiskDQN("MlpPolicy", None, seed=0).learn(log, 600)
    assert np.mean([row[2] for row in play(cache(lambda state: agent.predict(state)[0]), rng)]) < log.costs.mean()


@pytest.mark.parametrize(("estimate", "reported"), [(0.95, 1.0), (-20.0, None)])
def test_no_estimate_lies_outside_the_costs(estimate, reported, monkeypatch):
    monkeypatch.setattr(FittedCritic, "estimate", lambda *_: (estimate, np.ones(1000)))
    agent = OfflineRiskDQN("MlpPolicy", None, seed=0).learn(dear_action_log(), 300)
    assert agent._estimate == reported and (reported or "no policy can have" in agent._why_no_estimate)


def dear_action_log():
    actions = np.arange(1000) % 2
    return TransitionLog(np.zeros(1000, int), actions, 1.0 + 99 * actions, np.zeros(1000, int))


def test_a_dear_action_that_the_policy_shuns_hides_no_error(monkeypatch):
    """Half the records cost 100, but the policy's own cost 1. An error of 0.5 is then no small one."""
    td_errors = 1.0 + np.arange(1000) % 2
    monkeypatch.setattr(FittedCritic, "estimate", lambda *_: (1.5, td_errors))
    with pytest.warns(RiskAgentsWarning, match=r"\b1\.5 .* 1 "):
        OfflineRiskDQN("MlpPolicy", None, seed=0).learn(dear_action_log(), 300)


def test_a_rare_named_state_keeps_the_action_that_the_log_takes_there():
    states = ["failed" if step % 150 == 0 else "good" for step in range(3001)]
    actions = ["repair" if state == "failed" else "run" for state in states[:-1]]
    log = TransitionLog(states[:-1], actions, [5.0 * (action == "repair") for action in actions], states[1:])
    assert list(OfflineRiskDQN("MlpPolicy", None, seed=0).learn(log, 200).predict(["failed", "good"])[0]) == actions[:2]
