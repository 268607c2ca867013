import gymnasium as gym
import joblib
import numpy as np
import pytest
from dask.distributed import Client, LocalCluster

from helpers import corridor
from risk_agents import MDP, UBSR, AsyncUBSRQLearning, Expectile, RiskAgentsWarning, evaluate, sweep
from risk_agents.analysis import sweep as sweep_module

pytestmark = pytest.mark.slow

ENV = "risk/RandomMDP-v0"
GRID = (["async-ubsr", "sync-ubsr"], {"risk": ["mean", Expectile(0.9)], "total_timesteps": 2000}, 2)


@pytest.fixture(scope="module")
def table():
    """The sweep of `GRID`, in this process and without a cache."""
    return sweep(ENV, *GRID)


def test_a_row_is_what_the_agent_gives(table, random_env):
    row = table.filter(agent="AsyncUBSRQLearning", risk="expectile:0.9", seed=1).row(0, named=True)
    agent = AsyncUBSRQLearning(Expectile(0.9), seed=1).learn(random_env, 2000)
    assert (table.height, row["average_risk"], row["timesteps"]) == (8, agent.average_risk, 2000)
    assert row["policy_risk"] == evaluate(MDP.from_env(random_env), agent.risk, agent).average_risk
    assert row["curve_average_risk"] == agent.history.average_risk.tolist()


def test_workers_and_a_dask_cluster_change_nothing(table):
    assert sweep(ENV, *GRID, n_jobs=2).equals(table)
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client, joblib.parallel_config("dask"):
        assert sweep(ENV, *GRID).equals(table)
        assert any(client.run(lambda: "risk_agents" in __import__("sys").modules).values())


def test_a_killed_sweep_resumes(table, tmp_path, monkeypatch):
    measure, done = sweep_module._train_and_score, []

    def dying(run, env):
        done.append(run)
        if len(done) == 4:
            raise KeyboardInterrupt
        return measure(run, env)

    monkeypatch.setattr(sweep_module, "_train_and_score", dying)
    with pytest.raises(KeyboardInterrupt):
        sweep(ENV, *GRID, cache=tmp_path)
    resumed = sweep(ENV, *GRID, cache=tmp_path)
    assert len(done) == 4 + 5
    assert resumed.equals(table)


def test_the_cache_tells_environments_and_functions_apart(tmp_path):
    def estimate(env=ENV, **settings):
        return sweep(env, "async-ubsr", {"risk": "mean", "total_timesteps": 500} | settings, 1, cache=tmp_path)[
            "average_risk"
        ][0]

    for _ in range(2):
        estimates = [
            estimate(),
            estimate(gym.make(ENV, model_seed=1)),
            estimate(corridor),
            estimate(step_size=lambda n: 0.1),
            estimate(step_size=lambda n: 0.2),
            estimate(risk=UBSR(lambda x: x + max(x, 0.0))),
        ]
        assert len(set(estimates)) == len(list(tmp_path.iterdir())) == 6


def test_a_failed_run_is_reported_and_loses_no_other():
    with pytest.warns(RiskAgentsWarning, match=r"1 of 2 .*`error`"):
        table = sweep(ENV, ["async-ubsr", "mlmc"], {"risk": "cvar:0.5", "total_timesteps": 2000}, 1)
    assert "shortfall" in table["error"][0]
    assert table["average_risk"].is_null().to_list() == [True, False]


def test_gamma_has_columns_of_its_own():
    env = gym.make("FrozenLake-v1", is_slippery=False)
    runs = sweep(env, "rvi", {"risk": "mean", "gamma": ["average", 0.9]}, 1)
    per_episode = ["episode_risk", "policy_episode_risk", "optimal_episode_risk"]
    assert runs.columns[-5:] == ["error", *per_episode, "curve_episode_risk"]
    assert runs.select(per_episode).rows() == [(None,) * 3, pytest.approx((-(0.9**5),) * 3)]
    assert runs["average_risk"].to_list() == [pytest.approx(-1 / 6), None]


def test_the_cache_follows_the_code_of_a_users_agent(tmp_path):
    def estimate(step, source="step"):
        names = {"__name__": "study", "AsyncUBSRQLearning": AsyncUBSRQLearning, "step": step, "np": np}
        exec(
            "class Mine(AsyncUBSRQLearning):\n"
            "    def __init__(self, risk, **settings):\n"
            f"        super().__init__(risk, step_size=np.abs({source}), **settings)",
            names,
        )
        table = sweep(ENV, names["Mine"], {"risk": "mean", "total_timesteps": 500}, 1, cache=tmp_path)
        return table["average_risk"][0]

    for _ in range(2):
        assert len({estimate(0.5), estimate(0.1), estimate(0.5, "step / 2")}) == len(list(tmp_path.iterdir())) == 3
