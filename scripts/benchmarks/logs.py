"""Time and memory of `risk-agents fit` on a large Parquet log."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import gymnasium as gym

import risk_envs  # noqa: F401
from benchmarks.timing import at_most, print_row
from risk_agents import TransitionLog


def write_log(path: Path, rows: int) -> None:
    TransitionLog.collect(gym.make("risk/Inventory-v0", cost_model="realized"), rows, seed=0).write(path)


def fit(path: Path, root: Path = Path(__file__).parents[2]) -> tuple[float, float]:
    """Seconds and peak resident bytes of the whole command."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "risk_agents", "fit", str(path), "--risk", "expectile:0.9"]
    env = os.environ | {"PYTHONPATH": f"{root}{os.pathsep}{root / 'envs'}"}
    _, status, usage = os.wait4(subprocess.Popen(command, cwd=path.parent, env=env, stdout=subprocess.DEVNULL).pid, 0)
    if status:
        raise SystemExit("fit failed.")
    return time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def streaming(scale: float) -> None:
    rows = int(50_000_000 * scale)
    # A child's peak starts from its parent's size, so a fresh small process launches each command.
    with (
        tempfile.TemporaryDirectory() as folder,
        multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool,
    ):
        results = []
        for size in (rows // 10, rows):
            path = Path(folder) / f"{size}.parquet"
            pool.apply(write_log, (path, size))
            results.append(min(pool.apply(fit, (path,)) for _ in range(2)))
            if baseline := os.environ.get("BASELINE"):
                theirs = min(pool.apply(fit, (path, Path(baseline).resolve())) for _ in range(2))
                at_most(f"`fit` on {size:,} rows", results[-1][0], "the baseline", theirs[0], 1.2)
    (short, _), (long, peak) = results
    at_most(f"`fit` on {rows:,} rows of Parquet", long, f"{rows // 10:,} rows", short, 12)
    print_row("Its peak memory", f"{peak / 1e6:,.0f} MB", "", "", "under 1,500 MB" + ", **missed**" * (peak >= 1.5e9))
