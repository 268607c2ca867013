"""`solve_total` against enumeration, linear programs, closed forms and playing."""

import itertools
import math
import zipfile
from collections import defaultdict

import gymnasium as gym
import numpy as np
import pytest
from scipy import optimize

from benchmarks import total_tasks
from helpers import TAXI, outcomes, pond_releases, pond_step
from risk_agents import (
    MDP,
    OCE,
    ConvergenceError,
    CVaR,
    Entropic,
    Expectile,
    Grid,
    Mean,
    MeanCVaR,
    ModelBasedAgent,
    Series,
    System,
    TotalPolicy,
    TransitionLog,
    compare_policies,
    load,
    solve_total,
)
from risk_envs import TabularEnv


def quadratic(x):
    return x + 0.1 * x * x if x > -5 else -2.5


MEASURES = [CVaR(0.9), CVaR(0.3), MeanCVaR(0.5, 0.8), Entropic(0.4), OCE(quadratic), Mean()]


def model(rows, start=None):
    """From (state, action, next state, probability, cost). A free, absorbing state is an end."""
    mdp = MDP.from_outcomes(*zip(*rows, strict=True))
    return mdp if start is None else MDP(mdp.states, mdp.actions, mdp._outcomes, np.eye(len(mdp.states))[start])


def random_rows(rng, states, following, draw_cost):
    chances = {(state, action): rng.uniform(0.02, 0.5) for state in states for action in (0, 1)}
    return [(x, a, int(rng.choice(following(x))), p, draw_cost()) for (x, a), q in chances.items() for p in (q, 1 - q)]


def layered(seed, draw_cost):
    """Three steps, with two states in each but the first, and then the end: state 5."""
    rng = np.random.default_rng(seed)
    rows = random_rows(rng, range(5), lambda x: [[1, 2], [3, 4], [5]][(x + 1) // 2], lambda: draw_cost(rng))
    return [*rows, (5, 0, 5, 1.0, 0.0)]


def every_distribution(rows, state):
    """Of the total, one for each policy that may look at the whole history."""
    if state == 5:
        return [[(1.0, 0.0)]]
    found = []
    for action in (0, 1):
        own = [row[2:] for row in rows if row[:2] == (state, action)]
        for rests in itertools.product(*(every_distribution(rows, reached) for reached, _, _ in own)):
            found.append([(p * q, c + d) for (_, p, c), rest in zip(own, rests, strict=True) for q, d in rest])
    return found


def played_exactly(rows, policy, state=0, cost=0.0, step=0):
    if state == 5:
        return [(1.0, cost)]
    action, _ = policy.predict(state, cost_so_far=cost, step=step)
    own = [row[2:] for row in rows if row[:2] == (state, action)]
    return [(p * q, total) for x, p, c in own for q, total in played_exactly(rows, policy, x, cost + c, step + 1)]


def figures(risk, distribution):
    probs, totals = np.array(distribution).T
    return risk(totals, probs), probs @ totals


@pytest.mark.parametrize("risk", MEASURES, ids=str)
def test_an_episodes_risk_is_the_least_of_all_policies_and_ties_go_to_the_lower_mean(risk):
    for seed in range(25):
        rows = layered(seed, lambda rng: 0.25 * rng.integers(-12, 40))
        policy = solve_total(model(rows, 0), risk)
        found = np.array([figures(risk, each) for each in every_distribution(rows, 0)])
        least = found[:, 0].min()
        best = least, found[found[:, 0] < least + 1e-9, 1].min()
        assert (policy.risk, policy.mean) == pytest.approx(best, abs=1e-8)
        assert figures(risk, played_exactly(rows, policy)) == pytest.approx(best, abs=1e-8)


@pytest.mark.parametrize("risk", MEASURES, ids=str)
def test_costs_without_a_unit_are_within_one_percent(risk):
    for seed in range(25):
        rows = layered(seed, lambda rng: rng.lognormal(0, 1.5) - 0.5)
        policy = solve_total(model(rows, 0), risk)
        true, _ = figures(risk, played_exactly(rows, policy))
        assert policy.risk == pytest.approx(true, rel=0.01)
        assert true == pytest.approx(min(figures(risk, each)[0] for each in every_distribution(rows, 0)), rel=0.01)


def least_loss_per_period(rows, period, loss):
    """A linear program over how often each (step, state, cost so far, action) comes up."""
    nodes = [(0, state, 0) for state in {row[0] for row in rows}]
    flows, losses = defaultdict(lambda: defaultdict(float)), defaultdict(float)
    for node in nodes:  # which grows
        step, state, so_far = node
        for _, action, reached, p, cost in (row for row in rows if row[0] == state):
            following = (step + 1, reached, so_far + cost) if step + 1 < period else (0, reached, 0)
            nodes += [following] * (following not in nodes)
            flows[node][node, action] += p
            flows[following][node, action] -= p
            losses[node, action] += p * loss(so_far + cost) * (step + 1 == period)
    balance = [[flows[node][pair] for pair in losses] for node in nodes]
    total = [float(node[0] == 0) for node, _ in losses]
    return optimize.linprog(list(losses.values()), A_eq=[*balance, total], b_eq=[0] * len(nodes) + [1]).fun


@pytest.mark.parametrize("seed", range(12))
def test_a_periods_cvar_is_that_of_a_linear_program(seed):
    rng = np.random.default_rng(seed)
    rows = random_rows(rng, range(3), lambda x: range(3), lambda: int(rng.integers(7)))
    rows = [(x, a, y, p * 0.9, c) for x, a, y, p, c in rows]
    rows += [(x, a, y, 0.1 / 3, 2) for x in range(3) for a in (0, 1) for y in range(3)]
    least = min(t + least_loss_per_period(rows, 3, lambda total, t=t: 5 * max(total - t, 0)) for t in range(19))
    assert solve_total(model(rows), CVaR(0.8), period=3).risk == pytest.approx(least, abs=1e-6)


def played(mdp, policy, n_runs, n_periods):
    """Totals of the later periods of many runs, side by side."""
    rng, rows = np.random.default_rng(0), defaultdict(list)
    for state, action, reached, p, cost in outcomes(mdp):
        rows[state, action].append((reached, p, cost))
    rows = {pair: np.array(each).T for pair, each in rows.items()}
    states, totals = rng.integers(len(mdp.states), size=n_runs), np.zeros((n_periods, n_runs))
    for costs, step in itertools.product(totals, range(policy.period)):
        actions, _ = policy.predict(states, cost_so_far=costs, step=step)
        before = states.copy()
        for pair, (reached, probs, paid) in rows.items():
            if (runs := np.flatnonzero((before == pair[0]) & (actions == pair[1]))).size:
                drawn = rng.choice(len(probs), len(runs), p=probs)
                states[runs], costs[runs] = reached[drawn], costs[runs] + paid[drawn]
    return totals[3:].ravel()


@pytest.mark.parametrize(
    ("name", "prototype"), [("MachineReplacement", 788), ("WaterReservoir", 128), ("Inventory", 152)]
)
def test_the_built_in_tasks_play_as_planned(name, prototype):
    mdp = total_tasks.model_of(name)
    policy = solve_total(mdp, CVaR(0.9), total_tasks.PERIODS[name])
    totals = played(mdp, policy, 5000, 11)
    assert (policy.risk, policy.mean) == pytest.approx((CVaR(0.9)(totals), totals.mean()), rel=0.01)
    assert policy.risk == pytest.approx(prototype, rel=0.01)


def test_the_lake_plays_as_planned():
    policy = solve_total(total_tasks.model_of("lake"), "cvar:0.9")
    (row,) = compare_policies(total_tasks.make("lake"), {"best": policy}, n=2000).table
    assert policy.risk == pytest.approx(14.0, abs=0.05)
    assert (row["tail"], row["mean"]) == pytest.approx((policy.risk, policy.mean), rel=0.03)


@pytest.mark.parametrize("unit", [1e-9, 0.1, 1 / 3, 1e9])
@pytest.mark.parametrize("name", ["lake", "Inventory"])
def test_no_result_depends_on_the_unit(name, unit):
    mdp, period = total_tasks.model_of(name), total_tasks.PERIODS.get(name)
    costs = {field: getattr(mdp._outcomes, field) * unit for field in ("pair_cost", "row_cost")}
    scaled = solve_total(MDP(mdp.states, mdp.actions, mdp._outcomes._replace(**costs), mdp._starts), CVaR(0.9), period)
    plain = solve_total(mdp, CVaR(0.9), period)
    assert (scaled.risk / unit, scaled.threshold / unit) == pytest.approx((plain.risk, plain.threshold), rel=1e-6)


@pytest.mark.parametrize("usual", [1.0, math.pi / 3])
def test_a_rare_huge_cost_does_not_blur_the_usual_ones(usual):
    mdp = model([(0, 0, 0, 1 - 1e-7, usual), (0, 0, 0, 1e-7, 1e6 + 0.123456789)])
    assert solve_total(mdp, CVaR(0.9), 12).risk == pytest.approx(12 * usual + 12, rel=0.01)


def test_small_differences_on_a_large_fixed_cost_still_count():
    rows = [(0, "sure", 0, 1.0, 1e5 + math.sqrt(2)), (0, "bet", 0, 0.9, 1e5), (0, "bet", 0, 0.1, 1e5 + 10 + math.e / 9)]
    assert solve_total(model(rows), CVaR(0.95), 2).predict(0, cost_so_far=0, step=0)[0] == "sure"


def test_an_episode_of_geometric_length():
    lengths = np.arange(1, 5000)
    policy = solve_total(model([(0, 0, 0, 0.99, 1), (0, 0, 1, 0.01, 1), (1, 0, 1, 1, 0)]), CVaR(0.9))
    assert policy.risk == pytest.approx(CVaR(0.9)(lengths, 0.01 * 0.99 ** (lengths - 1)), rel=1e-9)


def test_the_policy_does_not_go_round_a_free_loop():
    env = gym.make("FrozenLake-v1", is_slippery=False)
    policy = solve_total(MDP.from_env(env), CVaR(0.9))
    assert policy.risk == -1 and (compare_policies(env, {"best": policy}, n=3).totals["best"] == -1).all()


def test_the_rainy_taxi_delivers():
    env = gym.make(TAXI, is_rainy=True)
    policy = solve_total(MDP.from_env(env), CVaR(0.9))
    (row,) = compare_policies(env, {"best": policy}, n=1000).table
    assert (row["mean"], row["tail"]) == pytest.approx((policy.mean, policy.risk), abs=0.7)


def test_closed_classes_share_the_long_run_by_the_chance_of_reaching_them():
    rows = [(0, 0, 1, 0.75, 0), (0, 0, 2, 0.25, 0), (0, 1, 3, 1, 5000), (1, 0, 1, 1, 1), (2, 0, 2, 1, 9)]
    mdp = model([*rows, (3, 0, 3, 1, 4)], start=0)
    assert solve_total(mdp, Mean(), 2).risk == pytest.approx(0.75 * 2 + 0.25 * 18)
    assert solve_total(mdp, CVaR(0.5), 2).risk == pytest.approx(8)  # worth any price that is paid once


def test_a_slow_chain():
    rows = [(0, 0, 0, 1 - 1e-5, 1), (0, 0, 1, 1e-5, 1), (1, 0, 1, 1 - 19e-5, 7), (1, 0, 0, 19e-5, 7)]
    assert solve_total(model(rows), CVaR(0.9), 1).risk == pytest.approx(4)


def test_a_cycle_that_the_period_does_not_fit():
    mdp = model([(x, 0, (x + 1) % 3, 1, [0, 1, 10][x]) for x in range(3)], start=0)
    assert solve_total(mdp, CVaR(0.5), 2).risk == pytest.approx(CVaR(0.5)([1, 10, 11]))


def test_a_period_runs_across_the_ends_of_episodes():
    env = total_tasks.make("lake")
    policy = solve_total(MDP.from_env(env), CVaR(0.8), period=20)
    (row,) = compare_policies(
        gym.make("FrozenLake-v1", **total_tasks.LAKE, max_episode_steps=-1), {"best": policy}, 500, 20, 0.2
    ).table
    assert row["tail"] == pytest.approx(policy.risk, rel=0.05)


def test_a_systems_model_and_a_learned_one():
    pond = System(pond_step, actions=pond_releases, start=5, grid=Grid(0, 10, 1))
    mdp = pond.model(Series(np.arange(60) * 7 % 5, seasons=2))
    policy = solve_total(mdp, CVaR(0.8), 6)
    (row,) = compare_policies(TabularEnv(mdp), {"best": policy}, n=2000, period=6, tail=0.2).table
    assert row["tail"] == pytest.approx(policy.risk, rel=0.1)
    log = TransitionLog.collect(total_tasks.make("lake"), 100_000, seed=0)
    assert solve_total(ModelBasedAgent(Mean(), gamma=0.99).learn(log).mdp, CVaR(0.9)).risk == pytest.approx(14, rel=0.1)


@pytest.fixture
def labelled():
    rows = [("ok", "run", "ok", 0.9, 1), ("ok", "run", "worn", 0.1, 9), ("ok", "rest", "ok", 1, 3)]
    return model([*rows, ("worn", "fix", "ok", 1, 4)])


def test_a_saved_policy_acts_the_same_and_holds_no_pickle(labelled, tmp_path):
    policy = solve_total(labelled, CVaR(0.9), 5)
    policy.save(tmp_path / "best")
    loaded = TotalPolicy.load(tmp_path / "best")
    asked = {"cost_so_far": np.arange(40.0), "step": np.arange(40) % 5}
    assert set(policy.predict(["ok"] * 40, **asked)[0]) == {"run", "rest"}
    assert (loaded.predict(["ok"] * 40, **asked)[0] == policy.predict(["ok"] * 40, **asked)[0]).all()
    assert repr(loaded) == repr(policy)
    assert set(zipfile.ZipFile(tmp_path / "best.zip").namelist()) == {"policy.json", "table.npy", "to_come.npy"}
    with pytest.raises(ValueError, match=r"TotalPolicy\.load"):
        load(tmp_path / "best")


def test_predict_needs_the_cost_so_far_and_a_step_of_the_period(labelled):
    policy = solve_total(labelled, CVaR(0.9), 5)
    with pytest.raises(TypeError, match="cost_so_far"):
        policy.predict("ok")
    for named, state, cost, step in [("step", "ok", 0, 5), ("step", "ok", 0, -1), ("cost_so_far", "ok", math.nan, 0)]:
        with pytest.raises(ValueError, match=named):
            policy.predict(state, cost_so_far=cost, step=step)
    with pytest.raises(ValueError, match="new"):
        policy.predict("new", cost_so_far=0, step=0)
    with pytest.raises(ValueError, match="each cost_so_far"):
        policy.predict(["ok", "ok"], cost_so_far=[0], step=0)


def test_what_has_no_answer_is_refused_by_name(labelled):
    for risk in (Expectile(0.9), 0.5 * CVaR(0.5) + 0.5 * CVaR(0.9), Entropic(-1)):
        with pytest.raises(ValueError, match="OCE"):
            solve_total(labelled, risk, 5)
    with pytest.raises(ValueError, match=r"no ends.*period"):
        solve_total(labelled, CVaR(0.9))
    with pytest.raises(ValueError, match=r"state 0.*period"):
        solve_total(model([(0, 0, 1, 0.5, 1), (0, 0, 2, 0.5, 1), (1, 0, 1, 1, 1), (2, 0, 2, 1, 0)]), CVaR(0.9))
    with pytest.raises(ValueError, match=r"no bound.*period"):
        solve_total(model([(0, 0, 0, 1, -1), (0, 1, 1, 1, 0), (1, 0, 1, 1, 0)]), CVaR(0.9))
    with pytest.raises(ValueError, match="too large"):
        solve_total(labelled, CVaR(0.9), 10**6)


def test_a_grid_that_cannot_get_fine_enough_raises(monkeypatch):
    monkeypatch.setattr("risk_agents.totals.planning._MAX_HALF", 128)
    monkeypatch.setattr("risk_agents.totals.planning._GAP", 1e-6)
    with pytest.raises(ConvergenceError, match="costs") as caught:
        solve_total(total_tasks.model_of("Inventory"), CVaR(0.9), 7)
    assert caught.value.bounds == pytest.approx((152, 152), rel=0.01)


def test_an_outlay_that_comes_back_within_the_period_is_no_risk():
    invest = [(0, "invest", 1, 1, 1e4 + math.pi), (1, "sell", 0, 0.5, -1e4), (1, "sell", 0, 0.5, -1e4 - 1)]
    mdp = model([*invest, (0, "wait", 2, 1, 5), (2, "wait", 0, 1, math.e)], start=0)
    assert solve_total(mdp, CVaR(0.9), 2).risk == pytest.approx(math.pi, rel=0.01)


def test_a_steep_loss_counts_the_far_tail_or_raises():
    mdp = model([(0, 0, 0, 0.5, 1), (0, 0, 1, 0.5, 1), (1, 0, 1, 1, 0)])
    growth = 0.5 * math.exp(0.55)
    assert solve_total(mdp, Entropic(0.55)).risk == pytest.approx(math.log(growth / (1 - growth)) / 0.55, rel=1e-8)
    with pytest.raises(ConvergenceError, match="infinite"):
        solve_total(mdp, Entropic(0.8))
