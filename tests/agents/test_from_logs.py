import warnings

import numpy as np
import pandas as pd
import pytest

from helpers import bus_cost, shared
from risk_agents import (
    MDP,
    AsyncUBSRQLearning,
    CVaR,
    Expectile,
    Mean,
    ModelBasedAgent,
    RiskAgentsWarning,
    TransitionLog,
    evaluate,
    load,
    solve,
)

AGENTS = [ModelBasedAgent, AsyncUBSRQLearning]
pytestmark = pytest.mark.filterwarnings("ignore::risk_agents.RiskAgentsWarning")


def log_of(*counted):
    return TransitionLog(*zip(*(record for count, *record in counted for _ in range(count)), strict=True))


LOOP = [(20, "new", "run", 1, "old"), (20, "old", "fix", 5, "new")]


@pytest.fixture(scope="module")
def buses():
    return TransitionLog.read(shared("bus_engines/transitions.csv"), cost=bus_cost)


def test_counts_become_the_model_with_costs_as_logged():
    log = log_of((30, 0, "gamble", 0, 0), (10, 0, "gamble", 8, 0), (10, 0, "insure", 3, 0))
    cautious = ModelBasedAgent(CVaR(0.5)).learn(log)
    assert (cautious.average_risk, cautious.predict(0)[0]) == (pytest.approx(3), "insure")
    assert cautious.evaluate({0: "gamble"}).average_risk == pytest.approx(4)
    assert cautious.evaluate("logged").average_risk == pytest.approx(0.8 * 4 + 0.2 * 3)
    for agent in AGENTS:
        assert agent(Expectile(0.9), cost_model="expected", seed=0).learn(log).average_risk == pytest.approx(
            2, abs=0.02
        )


@pytest.mark.parametrize("agent", AGENTS)
def test_unlogged_actions_are_neither_picked_nor_bootstrapped_from(agent):
    fitted = agent(Mean(), seed=0).learn(log_of(*LOOP))
    assert fitted.predict(pd.Series(["new", "old"]))[0].tolist() == ["run", "fix"]
    assert fitted.average_risk == pytest.approx(3, abs=0.02)
    assert np.isinf(fitted.q_values).tolist() == [[True, False], [False, True]]


@pytest.mark.parametrize("agent", AGENTS)
def test_a_lucky_loop_is_left_out_or_named(agent):
    log = log_of(*LOOP, (1, "old", "run", 0, "old"))
    with pytest.warns(RiskAgentsWarning, match=r"action run.*state old"):
        assert agent(Mean(), seed=0).learn(log).average_risk == pytest.approx(3, abs=0.02)
    with pytest.warns(RiskAgentsWarning, match=r"state old, action run \(1 record\)"):
        assert agent(Mean(), seed=0, min_count=1).learn(log).average_risk == pytest.approx(0, abs=0.02)


@pytest.mark.parametrize("agent", AGENTS)
def test_a_state_seen_only_as_next(agent):
    log = log_of(*LOOP, (5, "new", "run", 1, "scrap"), (9, "old", "sell", -99, "scrap"))
    fitted = agent(Mean(), seed=0).learn(log)
    assert fitted.average_risk == pytest.approx((1.25 * 1 + 5) / 2.25, abs=0.02)
    assert "state scrap (seen only as a next state)" in fitted.caveats[0]
    assert any("5 records from state new" in note for note in fitted.caveats)
    with pytest.raises(ValueError, match="state scrap"):
        fitted.predict("scrap")
    assert agent(Mean(), default_action="call").learn(log).predict(["scrap", "old"])[0].tolist() == ["call", "fix"]


def test_thin_logs():
    tiny = log_of((2, 0, 0, 1, 1), (2, 1, 0, 3, 0))
    assert ModelBasedAgent(Mean()).learn(tiny).average_risk == pytest.approx(2)
    with pytest.raises(ValueError, match="min_count"):
        ModelBasedAgent(Mean(), min_count=5).learn(tiny)
    with pytest.raises(ValueError, match="min_count"):
        ModelBasedAgent(Mean()).learn(log_of((9, 0, 0, 1, 1), (9, 1, 0, 1, 2)))


def test_new_logs_add_up_but_the_same_log_does_not():
    agent = ModelBasedAgent(Mean()).learn(log_of((10, 0, 0, 1, 0))).learn(log_of((30, 0, 0, 5, 0)))
    assert agent.average_risk == pytest.approx(4)
    assert agent.learn(log_of((10, 0, 0, 1, 0))).average_risk == pytest.approx(4)


def test_scoring_a_policy_that_the_log_cannot_follow():
    agent = ModelBasedAgent(Mean()).learn(log_of(*LOOP))
    with pytest.raises(ValueError, match=r"logged.*state old"):
        agent.evaluate(lambda state: "run")
    assert agent.evaluate(agent).average_risk == agent.evaluate(agent.policy).average_risk == pytest.approx(3)


def test_the_interval_of_a_mean_is_the_textbook_one():
    costs = np.random.default_rng(0).normal(5, 2, 400)
    agent = ModelBasedAgent(Mean()).learn(TransitionLog([0] * 400, [0] * 400, costs, [0] * 400))
    low, high = agent.confidence_interval(0.95, n_resamples=2000)
    assert agent.held_out_risk == pytest.approx(costs.mean())
    assert (costs.mean() - low, high - costs.mean()) == pytest.approx((1.96 * costs.std() / 20,) * 2, rel=0.1)


def test_intervals_cover_the_truth(inventory):
    risk, mdp, covered = Expectile(0.9), MDP.from_env(inventory), []
    optimum, habit = solve(mdp, risk).average_risk, evaluate(mdp, risk, np.full((10, 10), 0.1)).average_risk
    for seed in range(20):
        agent = ModelBasedAgent(risk).learn(TransitionLog.collect(inventory, 30_000, seed=seed))
        low, high = agent.confidence_interval(n_resamples=60)
        covered.append(low <= optimum <= high)
    assert sum(covered) >= 17
    assert agent.improvement_interval() == pytest.approx((habit - optimum,) * 2, rel=0.05)


def test_replay_settles_on_the_logs_own_optimum(inventory):
    log = TransitionLog.collect(inventory, 30_000, seed=0)
    with warnings.catch_warnings(action="error"):
        agent = AsyncUBSRQLearning(Expectile(0.9), seed=0).learn(log)
    assert (
        abs(agent.average_risk - ModelBasedAgent(Expectile(0.9), pessimism=0).learn(log).average_risk)
        <= agent.bellman_residual
        < 0.2
    )


def test_buses_at_face_value(buses):
    assert ModelBasedAgent(Mean(), min_count=1).learn(buses).average_risk == pytest.approx(0.153426, abs=1e-6)
    with pytest.warns(RiskAgentsWarning, match=r"records.*state 77"):
        agent = ModelBasedAgent(Expectile(0.9), min_count=1).learn(buses)
    assert agent.average_risk == pytest.approx(0.176561, abs=1e-6)
    with pytest.warns(RiskAgentsWarning, match="not settled"):
        one_pass = AsyncUBSRQLearning(Expectile(0.9), preset="paper").learn(buses, len(buses))
    assert one_pass.average_risk == pytest.approx(2, abs=0.1)


def test_buses_with_the_defaults(buses):
    counted, replayed = (agent(Expectile(0.9), seed=0).learn(buses) for agent in AGENTS)
    assert counted.policy.tolist() == replayed.policy.tolist() == [0] * 72
    assert replayed.average_risk == pytest.approx(counted.average_risk, rel=0.01)
    assert replayed.caveats == counted.caveats
    assert "No advice for states 72-77" in " ".join(counted.caveats)


def wrecks(*after):
    """Going fast costs 1, but 4 times in 1,000 it leads to a wreck. Being careful costs 3."""
    return log_of((1000, "ok", "careful", 3, "ok"), (996, "ok", "fast", 1, "ok"), (4, "ok", "fast", 1, "wreck"), *after)


@pytest.mark.parametrize("agent", AGENTS)
@pytest.mark.parametrize(
    ("after", "risk_of_fast"),
    [
        ([(4, "wreck", "rebuild", 5000, "ok")], 21_000 / 1004),
        ([(4, "wreck", "wait", 0, "wreck"), (4, "wreck", "rebuild", 5000, "ok")], 21_000 / 1008),
        ([(4, "wreck", "tow", 0, "yard"), (4, "yard", "rebuild", 5000, "ok")], 21_000 / 1008),
    ],
)
def test_the_costs_of_a_rare_state_count(agent, after, risk_of_fast, tmp_path):
    fitted = agent(Mean(), seed=0).learn(wrecks(*after))
    assert list(fitted.states) == ["ok"] and fitted.predict("ok")[0] == "careful"
    fitted.save(tmp_path / "agent")
    with pytest.raises(ValueError, match="state wreck"):
        load(tmp_path / "agent").predict("wreck")
    if agent is ModelBasedAgent:
        assert fitted.evaluate({"ok": "fast"}).average_risk == pytest.approx(risk_of_fast)
        assert evaluate(fitted.mdp, Mean(), {"ok": "fast"}).average_risk == pytest.approx(risk_of_fast)
        assert fitted.evaluate().average_risk > 11 and fitted.held_out_risk == pytest.approx(3)


@pytest.mark.parametrize("agent", AGENTS)
@pytest.mark.parametrize("after", ["gone", "wreck"])
def test_so_do_those_of_a_state_that_the_log_never_comes_back_from(agent, after):
    rows = [(996, "day", "go", 1, "night"), (4, "day", "go", 1, "wreck"), (996, "night", "go", 1, "day")]
    log = log_of(*rows, (4, "wreck", "pay", 5000, after))
    assert agent(Mean(), seed=0).learn(log).average_risk == pytest.approx(log.costs.mean(), rel=0.02)


@pytest.mark.parametrize("agent", AGENTS)
def test_a_rare_state_counts_in_an_episode(agent):
    rows = [("ok", "careful", 3, "ok", True)] * 1000 + [("ok", "fast", 1, "ok", True)] * 996
    rows += [("ok", "fast", 1, "wreck", False), ("wreck", "pay", 5000, "ok", True)] * 4
    assert agent(Mean(), gamma=1, seed=0).learn(TransitionLog(*zip(*rows, strict=True))).predict("ok")[0] == "careful"


def test_a_default_action_may_be_set_after_learning():
    agent = ModelBasedAgent(Mean()).learn(log_of((10, 0, 0, 1, 0)))
    agent.default_action = "call"
    assert agent.predict(99)[0] == "call"
