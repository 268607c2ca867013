import pickle

import pytest

from helpers import ROOT, pond_releases, pond_step
from risk_agents import Grid, System

pytestmark = pytest.mark.filterwarnings("error::risk_agents.RiskAgentsWarning")


def answers(plan):
    return [plan(storage, quarter, last) for storage in range(11) for quarter in range(4) for last in (1, 6)]


def test_series_and_plans_pickled_before_the_folders_moved(tmp_path):
    """Never regenerate the file: it stands for what users have saved."""
    series, plans, expected = pickle.loads((ROOT / "tests" / "data" / "systems.pickle").read_bytes())
    assert (len(series), series.seasons, series[2:].first_season) == (80, 4, 3)
    assert list(map(answers, plans)) == expected
    pond = System(pond_step, actions=pond_releases, start=5, grid=Grid(0, 10, 1))
    assert (
        pond.backtest(plans[1], series).actions
        == pond.backtest(pond.plan(series, "expectile:0.7", regimes=2), series).actions
    )
    plans[1].write(tmp_path / "plan.csv")
