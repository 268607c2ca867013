import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from helpers import ROOT

TRAIN = """
import sys, gymnasium, risk_agents, risk_envs, envs
agent = risk_agents.AsyncUBSRQLearning(risk_agents.Expectile({tau})).learn(gymnasium.make("risk/Inventory-v0"), 1000)
print(risk_agents.__file__, envs.MINE, sorted({{"torch", "matplotlib", "polars"}} & set(sys.modules)))
"""


@pytest.mark.slow
def test_the_wheel_trains_beside_a_users_envs_folder_and_compiles_once(tmp_path):
    source, site, work = (tmp_path / name for name in ("source", "site", "work"))
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "build", "*.egg-info", "results", "site")
    )
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", source], check=True, capture_output=True
    )
    zipfile.ZipFile(next((source / "dist").glob("*.whl"))).extractall(site)
    assert {path.name for path in site.iterdir() if not path.suffix} == {"risk_agents", "risk_envs"}
    assert all(
        (site / name).exists() for name in ("risk_agents/py.typed", "risk_envs/py.typed", "risk_agents/report.css")
    )
    (work / "envs").mkdir(parents=True)
    (work / "envs" / "__init__.py").write_text("MINE = True")

    def train(tau):
        environment = os.environ | {"PYTHONPATH": str(site)}
        ran = subprocess.run(
            [sys.executable, "-c", TRAIN.format(tau=tau)], cwd=work, env=environment, capture_output=True, text=True
        )
        assert ran.stdout == f"{site / 'risk_agents' / '__init__.py'} True []\n", ran.stderr
        return "compiling" in ran.stderr

    assert [train(0.9), train(0.6)] == [True, False]
    # A kernel is stale when one that it calls has changed, in whichever file.
    with (site / "risk_agents" / "risk" / "losses.py").open("a") as file:
        file.write("\n")
    assert train(0.6)
