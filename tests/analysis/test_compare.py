import base64
import re
from xml.etree import ElementTree

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from helpers import random_arrays
from risk_agents import MDP, CVaR, Expectile, Mean, compare

# Gambling costs 0 or 10, so its expectile is 10 tau. Insurance at 7.345 wins from tau = 0.7345.
GAMBLE = MDP.from_outcomes([0] * 3, ["gamble", "gamble", "insure"], [0] * 3, [0.5, 0.5, 1], [0, 10, 7.345])


def test_scores_and_frontier_in_closed_form():
    compared = compare(GAMBLE, [Mean(), "expectile:0.9"])
    np.testing.assert_allclose(compared.average_risks, [[5, 9], [7.345, 7.345]])
    assert compared.table().columns == ["policy", "mean", "expectile:0.9"]
    (change,) = [point for point in compared.frontier if point.changed.size]
    assert 0.7345 <= change.tau <= 0.7355
    for point in compared.frontier:
        assert (point.average_risk, point.neutral_risk) == pytest.approx((min(10 * point.tau, 7.345), 10 * point.tau))


def test_long_run_shares():
    p, c = random_arrays(5, 2)
    compared = compare(MDP.from_arrays(p, c), [Expectile(0.9)])
    (run,), (solution,) = compared._long_runs, compared.solutions
    np.testing.assert_allclose(run.real, np.linalg.matrix_power(p[range(5), solution.policy], 200)[0], atol=1e-10)
    # A coherent risk is the mean cost under its reweighted probabilities.
    assert run.costs @ run.reweighted_costs == pytest.approx(solution.average_risk, abs=1e-7)


def test_a_measure_that_sees_only_the_worst_state_gets_a_note():
    mdp = MDP.from_outcomes(
        ["ok", "ok", "bad", "bad"], [0] * 4, ["ok", "bad"] * 2, [0.9, 0.1, 0.5, 0.5], [1, 1, 50, 50]
    )
    (note,) = compare(mdp, [Mean(), CVaR(0.2), CVaR(0.6)]).notes
    assert re.match(r"cvar:0.6 .* 50\b.*state bad", note)


def test_the_report_is_self_contained_and_escapes_labels(tmp_path):
    state, action = "<script>alert(1)</script>", r"<img src=x> $\oops$"
    rows = [
        (state, action, state, 0.5, 0),
        (state, action, "b", 0.5, 9),
        (state, "safe", state, 1, 4),
        ("b", "safe", state, 1, 1),
    ]
    compare(MDP.from_outcomes(*zip(*rows, strict=True)), ["mean", "expectile:0.6", "cvar:0.9"]).write_report(
        tmp_path / "r.html", title=state
    )
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "<script" not in page and "<img src=x" not in page and "&lt;script&gt;" in page
    assert not re.search(r'(src|href)="(?!data:)', page)
    images = [ElementTree.fromstring(base64.b64decode(data)) for data in re.findall(r'base64,([^"]+)', page)]
    assert action in "".join(images[0].itertext())


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("risk/RandomMDP-v0", {"n_states": 1000, "branching": 5}),
        ("risk/Inventory-v0", {"capacity": 999, "max_order": 9, "max_demand": 9}),
    ],
)
def test_the_report_stays_small_with_a_thousand_states(tmp_path, name, keywords):
    mdp = MDP.from_env(gym.make(name, **keywords))
    compare(mdp, ["mean", "expectile:0.9"], taus=[0.5]).write_report(tmp_path / "r.html")
    assert (tmp_path / "r.html").stat().st_size < 400_000


def test_totals_over_a_period_and_a_policy_that_only_does_harm():
    gamble = MDP.from_outcomes([0] * 3, ["bet", "bet", "pay"], [0] * 3, [0.9, 0.1, 1], [0, 10, 3])
    short, long = (compare(gamble, ["mean", "expectile:0.9"], period=period) for period in (1, 100))
    binomial = stats.binom(100, 0.1).pmf(range(101))
    assert long.table()["total_mean"].to_list() == pytest.approx([100, 300])
    assert long.table()["total_tail"].to_list() == pytest.approx(
        [CVaR(0.9)(10 * np.arange(101), binomial), 300], rel=0.01
    )
    assert not short.notes and re.search(r"expectile:0.9 is worse.*300 against 100", long.notes[0])
