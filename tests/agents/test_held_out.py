"""Offline policies and their off-policy evaluation, against models whose truth is known."""

import math
import warnings

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from helpers import SPECS, bus_cost, shared
from risk_agents import (
    MDP,
    AsyncUBSRQLearning,
    CVaR,
    Entropic,
    Expectile,
    Mean,
    ModelBasedAgent,
    RiskAgentsWarning,
    RiskMeasure,
    TransitionLog,
    VaR,
    evaluate,
    load,
    parse_risk,
    solve,
)
from risk_agents.logs.cross_validation import CrossValidation, Folds
from risk_agents.logs.files import count_file
from risk_agents.logs.offline_plan import OfflinePlan
from risk_agents.mdp.model import outcomes_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::risk_agents.RiskAgentsWarning")]


def one_state(**costs):
    actions = [action for action, own in costs.items() for _ in own]
    return TransitionLog([0] * len(actions), actions, np.concatenate(list(costs.values())), [0] * len(actions))


def crew(seed, risk, skill=0.8, n=3000):
    """A model in which one step in five costs 6 more, and a log of people who mostly take the best action."""
    rng, shape = np.random.default_rng(seed), (8, 4, 8, 2)
    moves, usual = rng.dirichlet(np.ones(8), (8, 4)), rng.normal(5, 0.3, (8, 4))
    s, a, y, bad = (each.ravel() for each in np.indices(shape))
    probs, costs = moves[s, a, y] * np.where(bad, 0.2, 0.8), usual[s, a] + 6 * bad
    mdp = MDP.from_outcomes(s, a, y, probs, costs)
    behaviour = skill * np.eye(4)[solve(mdp, risk).policy] + (1 - skill) / 4
    rows = rng.choice(len(s), n, p=probs * behaviour[s, a] / 8)
    return mdp, behaviour, TransitionLog(s[rows], a[rows], costs[rows], y[rows])


@pytest.mark.parametrize("risk", [Mean(), Expectile(0.9), CVaR(0.7)], ids=str)
def test_an_uneven_log_gives_no_false_gain_and_no_worse_advice(risk):
    held, gains, plain_gains = [], [], []
    for seed in range(15):
        mdp, behaviour, log = crew(seed, risk)
        agent, plain = (ModelBasedAgent(risk, pessimism=each).learn(log) for each in ("auto", 0))
        truth, logged = (evaluate(mdp, risk, each).average_risk for each in (agent, behaviour))
        (low, high), (least, most) = (
            agent.confidence_interval(n_resamples=40),
            agent.improvement_interval(n_resamples=40),
        )
        held.append([low <= truth <= high, least <= logged - truth <= most])
        gains.append(logged - truth)
        plain_gains.append(logged - evaluate(mdp, risk, plain).average_risk)
        assert not least > 0 > gains[-1]
    assert (np.sum(held, axis=0) >= 13).all()
    assert np.mean(plain_gains) < 0 < np.mean(gains)


def test_the_luckiest_of_equal_actions_is_seen_to_be_no_better():
    logs = (np.random.default_rng(seed).normal(0, 1, (10, 25)) for seed in range(60))
    agents = [ModelBasedAgent(Mean()).learn(one_state(**dict(zip("abcdefghij", each, strict=True)))) for each in logs]
    assert np.mean([agent.average_risk for agent in agents]) == pytest.approx(-1.539 / 5, abs=0.05)  # the least of ten
    assert np.mean([agent.held_out_risk for agent in agents]) == pytest.approx(0, abs=0.1)


def test_a_tail_from_few_records_is_not_left_too_low():
    risk, truth = CVaR(0.8), stats.norm.pdf(stats.norm.ppf(0.8)) / 0.2
    agents = [
        ModelBasedAgent(risk).learn(one_state(a=each)) for each in np.random.default_rng(0).normal(size=(300, 15))
    ]
    rises = [agent.held_out_risk - agent.average_risk for agent in agents]
    shortfall = truth - np.sort(np.random.default_rng(1).normal(size=(100_000, 15)))[:, -3:].mean()
    assert shortfall < np.mean(rises) < 2 * shortfall  # nearer the truth, and on its safe side


def test_a_real_gain_is_claimed_though_it_was_seldom_logged():
    rng = np.random.default_rng(0)
    agent = ModelBasedAgent(Mean()).learn(one_state(usual=rng.normal(10, 1, 2000), rare=rng.normal(8, 1, 40)))
    low, high = agent.improvement_interval()
    assert agent.predict(0)[0] == "rare"
    assert 1.4 < low < 2 * 2000 / 2040 < high < 2.6


def test_pessimism_fades_as_records_grow_and_spares_even_logs():
    def choice(n_usual, n_rare, **settings):
        log = one_state(usual=[0, 4] * n_usual, rare=[-0.5, 3.5] * n_rare)
        return ModelBasedAgent(Mean(), **settings).learn(log).predict(0)[0]

    assert (choice(100, 10), choice(10_000, 1000), choice(10, 10)) == ("usual", "rare", "rare")
    threshold = 0.5 / (2 * (20**-0.5 - 200**-0.5))  # the gain, over the spread times the lack of records
    assert [choice(100, 10, pessimism=k * threshold) for k in (0, 0.99, 1.01, 1e12)] == ["rare"] * 2 + ["usual"] * 2


def test_the_average_risk_is_free_of_the_penalties_and_zero_is_the_plain_optimum():
    risk = Expectile(0.9)
    log = crew(0, risk)[2]
    cautious, plain = (ModelBasedAgent(risk, pessimism=each).learn(log) for each in (2, 0))
    assert cautious.average_risk == pytest.approx(evaluate(cautious.mdp, risk, cautious).average_risk)
    assert cautious.average_risk > plain.average_risk
    np.testing.assert_array_equal(plain.q_values, solve(plain.mdp, risk).q_values)


@pytest.mark.parametrize("penalty", [1e9, 1e200])
def test_a_noisy_penalty_makes_no_other_action_look_unsure(penalty):
    log = one_state(usual=[9, 11] * 100, rare=[4, 6] * 10, banned=[penalty, 2 * penalty] * 10)
    agent = ModelBasedAgent(Mean()).learn(log)
    assert (agent.predict(0)[0], agent.held_out_risk) == ("rare", pytest.approx(5))
    assert 0 < agent.improvement_interval()[0] < penalty


def test_learning_in_an_environment_has_no_pessimism():
    def learned(**settings):
        agent = ModelBasedAgent(Mean(), seed=0, exploration=0.2, **settings)
        return agent.learn(gym.make("risk/Inventory-v0", cost_model="realized"), 3000).q_values

    np.testing.assert_array_equal(learned(), learned(pessimism=0))


@pytest.mark.parametrize("pessimism", ["Auto", -1, math.nan, None, True])
def test_bad_pessimism(pessimism):
    with pytest.raises((ValueError, TypeError), match="pessimism"):
        ModelBasedAgent(Mean(), pessimism=pessimism)


def test_no_fold_shapes_the_policy_that_it_judges():
    estimate = ModelBasedAgent(Mean()).learn(crew(0, Mean(), n=600)[2])._offline_plan().empirical
    plan, other = (OfflinePlan(estimate, Mean(), None, 0) for _ in range(2))
    folds, costs = plan._folds._by_fold, estimate.counts.records.cost
    dear = folds[0] * np.where(costs > 8, 50, 1)  # as if fold 0 had seen little but bad steps
    other._folds._by_fold, other._folds._counts = [dear, *folds[1:]], dear + sum(folds[1:])
    ours, theirs = ([policy.table[estimate.known] for policy in each.held_out._by_fold] for each in (plan, other))
    np.testing.assert_array_equal(ours[0], theirs[0])
    assert not np.array_equal(ours[1], theirs[1])


def test_folds_are_even_and_drawn_without_replacement():
    counts = one_state(a=[0] * 30 + [1] * 70, b=np.arange(7))._count().unflagged
    held = np.array([[counts.by_record - Folds(counts, seed).without([k]) for k in range(5)] for seed in range(300)])
    assert (held.sum(axis=1) == counts.by_record).all()
    assert (held[..., :2].sum(axis=2) == 20).all() and set(held[..., 2:].sum(axis=2).ravel()) == {1, 2}
    law = stats.hypergeom(100, 30, 20)
    assert (held[..., 0].mean(), held[..., 0].var()) == pytest.approx((law.mean(), law.var()), rel=0.1)


def test_leaving_out_a_dear_state_is_no_gain():
    rows = [(0, "go", 1, 1), (1, "go", 1, 0)] * 48 + [(0, "go", 1, "broken"), ("broken", "go", 1000, 0)] * 4
    agent = ModelBasedAgent(Mean()).learn(TransitionLog(*zip(*rows, strict=True)))
    assert (agent.average_risk, agent.held_out_risk) == pytest.approx((4100 / 104, 4100 / 104), rel=0.02)
    assert agent.improvement_interval() == (0, 0)


def test_the_last_rows_of_a_log_are_no_trap():
    states = [0, 1] * 50 + [2, 2, 2]
    agent = ModelBasedAgent(Mean()).learn(TransitionLog(states[:-1], [0] * 102, [1, 1] * 50 + [99, 99], states[1:]))
    mean = (100 + 2 * 99) / 102  # a trap would cost 99 a step
    assert (agent.held_out_risk, agent.evaluate("logged").average_risk) == pytest.approx((mean, mean), rel=0.03)


@pytest.mark.parametrize("seed", range(3))
def test_a_state_whose_one_way_out_is_held_out_is_no_trap(seed):
    log = TransitionLog.read(shared("bus_engines/transitions.csv"), cost=bus_cost)
    agent = ModelBasedAgent(Mean(), seed=seed).learn(log)
    # The policy reaches state 77, which one record leaves. It is held fixed, so that no selection adds to the estimate.
    plan = agent._offline_plan()
    assert CrossValidation(plan._folds, plan.held_out.policy).estimate == pytest.approx(agent.average_risk, rel=0.01)


def test_an_outcome_that_a_pair_never_had_widens_the_upper_side():
    rows = [("a", "run", 0, "b")] * 10 + [("b", "run", 0, "a")] * 999 + [("b", "run", 100, "a")]
    agent = ModelBasedAgent(Mean()).learn(TransitionLog(*zip(*rows, strict=True)))
    low, high = agent.confidence_interval()
    assert agent.held_out_risk - low < 0.2
    assert high - agent.held_out_risk == pytest.approx(100 / 11 / 2, rel=0.05)


def test_the_advice_handed_back_is_not_graded_on_its_own_records():
    agent = ModelBasedAgent(Mean(), pessimism=0).learn(crew(0, Mean())[2])
    assert agent.confidence_interval(policy=agent.policy) == agent.confidence_interval()
    assert agent.improvement_interval(agent) == (0, 0)


class Worst(RiskMeasure):
    def compute(self, values, probs):
        return values.max()


@pytest.mark.parametrize("risk", [VaR(0.9), Expectile(1), 0.5 * Mean() + 0.5 * VaR(0.7), Worst()], ids=str)
def test_a_measure_that_jumps_gets_no_interval(risk):
    agent = ModelBasedAgent(risk).learn(one_state(a=np.arange(50), b=np.arange(50) + 100))
    assert 0 < agent.held_out_risk < 100
    for interval in (agent.confidence_interval, agent.improvement_interval):
        with pytest.warns(RiskAgentsWarning, match="interval"):
            assert interval() == (-math.inf, math.inf)


@pytest.mark.parametrize("cost_model", ["realized", "expected"])
@pytest.mark.parametrize("spec", [spec for spec in SPECS if not spec.startswith("var")])
def test_the_other_measures_come_near_the_truth(spec, cost_model):
    risk = parse_risk(spec)
    mdp, _, log = crew(1, risk, skill=0, n=30_000)
    agent = ModelBasedAgent(risk, cost_model=cost_model).learn(log)
    mdp = mdp if cost_model == "realized" else MDP(mdp.states, mdp.actions, outcomes_of(mdp).with_expected_costs())
    low, high = agent.confidence_interval(0.999, n_resamples=40)
    assert low <= evaluate(mdp, risk, agent).average_risk <= high < low + 1.5


def test_units_change_nothing():
    log = crew(0, Mean())[2]
    small = TransitionLog(log.states, log.actions, 1e-4 * log.costs - 1, log.next_states)
    agent, other = ModelBasedAgent(Entropic(0.1)).learn(log), ModelBasedAgent(Entropic(1000)).learn(small)
    assert agent.policy.tolist() == other.policy.tolist()
    assert 1e4 * (np.array(other.confidence_interval()) + 1) == pytest.approx(agent.confidence_interval(), rel=1e-4)


def test_episodes_in_bins_give_the_same_estimates_streamed_held_and_loaded(tmp_path):
    rng, lines, wear = np.random.default_rng(0), ["state,action,cost,terminated"], 0.0
    for _ in range(3000):
        scrap = rng.random() < 0.1 or wear > 9
        lines.append(f"{wear:.2f},{'scrap' if scrap else 'run'},{8 if scrap else rng.poisson(wear)},{scrap}")
        wear = 0.0 if scrap else wear + rng.uniform(0, 2)
    (path := tmp_path / "log.csv").write_text("\n".join(lines))
    bins = {"state": "quantiles:6"}
    logs = TransitionLog.read(path, bins=bins), count_file(path, None, None, bins)
    agents = [ModelBasedAgent(CVaR(0.5), seed=4, gamma="average").learn(log) for log in logs]
    agents[0].save(tmp_path / "a")
    estimates = [(each.held_out_risk, *each.improvement_interval()) for each in (*agents, load(tmp_path / "a"))]
    assert estimates[0] == estimates[1] == estimates[2]
    assert estimates[0][1] > 0


def test_the_asynchronous_agent_says_when_the_in_sample_estimate_is_optimistic():
    risk = Expectile(0.9)
    with pytest.warns(RiskAgentsWarning, match=r"in-sample.*cross-validation"):
        AsyncUBSRQLearning(risk, seed=0).learn(crew(0, risk)[2])
    with warnings.catch_warnings(action="error"):
        AsyncUBSRQLearning(risk, seed=0).learn(crew(0, risk, skill=0, n=100_000)[2])
