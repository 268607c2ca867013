"""A rewritten file ends up as under an ordinary write, and a failed write leaves it whole."""

import os
import stat
import struct
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path

import gymnasium as gym
import pytest

import risk_agents as ra
from helpers import ROOT, pond_releases, pond_step, random_arrays
from risk_agents._files import replacing

pytestmark = [
    pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions"),
    pytest.mark.filterwarnings("ignore::risk_agents.RiskAgentsWarning"),
]
LOG = ra.TransitionLog(["a", "b"], [0, 0], [1, 2], ["b", "a"])
TEXT = "state,action,cost,next_state\na,0,1.0,b\nb,0,2.0,a\n"
MDP = ra.MDP.from_arrays(*random_arrays(3, 2))
OTHER, TEAM, ACL = 65534, 4321, "system.posix_acl_access"
needs_root = pytest.mark.skipif(
    os.name != "posix" or os.getuid() != 0, reason="needs root, to stand in for other users"
)


@cache
def pond_plan():
    return ra.System(pond_step, actions=pond_releases, start=5).plan(ra.Series([1, 4, 2, 3] * 4, seasons=2), "mean")


def maintenance_plan():
    fleet = ra.Fleet.read(ROOT / "examples" / "simulated_fleet.csv", by="unit", age="days", failed="failed")
    return ra.Maintenance(4000, 30000).plan(fleet)


def network():
    from risk_agents.neural import RiskDQN

    return RiskDQN("MlpPolicy", "CartPole-v1", buffer_size=10)


def save_figure(path):
    from matplotlib.figure import Figure

    from risk_agents.analysis import plots

    plots.save(Figure(), path)


def save_best_model(path):
    env = gym.make("risk/RandomMDP-v0")
    scorer = ra.RiskEvalCallback(ra.MDP.from_env(env), ra.Mean(), eval_freq=500, best_model_save_path=path.parent)
    ra.AsyncUBSRQLearning(ra.Mean(), seed=0).learn(env, 500, callback=scorer)


WRITERS = {
    **{f"log.{suffix}": LOG.write for suffix in ("csv", "tsv", "jsonl", "parquet", "xlsx")},
    **{f"figure.{suffix}": save_figure for suffix in ("png", "svg", "pdf", "jpg")},
    "model.csv": MDP.write,
    "agent.zip": lambda path: ra.RVIPlanner(ra.Mean()).learn(MDP).save(path.with_suffix("")),
    "best_model.zip": save_best_model,
    "network.zip": lambda path: network().save(path.with_suffix("")),
    "buffer.pkl": lambda path: network().save_replay_buffer(path.with_suffix("")),
    "plan.zip": lambda path: pond_plan().save(path),
    "rule.csv": lambda path: pond_plan().write(path),
    "maintenance.zip": lambda path: maintenance_plan().save(path),
    "report.html": lambda path: ra.compare(MDP, ["mean", "cvar:0.5"], taus=[0.5]).write_report(path),
}


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


def old_file(path, mode, owner=-1, group=-1):
    path.write_text("old")
    os.chown(path, owner, group)
    path.chmod(mode)
    return path


@pytest.fixture(autouse=True)
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@pytest.fixture
def folder():
    """One that other users may enter, unlike `tmp_path`."""
    with tempfile.TemporaryDirectory() as name:
        Path(name).chmod(0o777)
        yield Path(name)


@contextmanager
def as_an_ordinary_user(*groups):
    """Root may write anywhere."""
    if os.getuid() != 0:
        yield
        return
    before = os.getgroups(), os.getresgid()
    os.setgroups(groups)
    os.setresgid(OTHER, OTHER, 0)
    os.setresuid(OTHER, OTHER, 0)
    try:
        yield
    finally:
        os.setresuid(0, 0, 0)
        os.setresgid(*before[1])
        os.setgroups(before[0])


def write(path, text="new"):
    with replacing(path) as draft:
        draft.write_text(text)


@pytest.mark.parametrize("name", WRITERS)
def test_every_writer_keeps_the_permissions_and_a_private_draft(name, tmp_path, monkeypatch):
    path, drafts, fsync = old_file(tmp_path / name, 0o640), [], os.fsync
    monkeypatch.setattr(os, "fsync", lambda file: (drafts.append(stat.S_IMODE(os.fstat(file).st_mode)), fsync(file)))
    WRITERS[name](path)
    assert (mode_of(path), drafts, list(tmp_path.iterdir())) == (0o640, [0o600], [path])
    assert path.read_bytes() != b"old"


@pytest.mark.parametrize(("umask", "mode"), [(0o022, 0o644), (0o077, 0o600), (0o002, 0o664)])
def test_a_new_file_follows_the_umask(umask, mode, tmp_path):
    os.umask(umask)
    LOG.write(path := tmp_path / "new" / "log.csv")
    assert (mode_of(path), path.read_text()) == (mode, TEXT)


def test_a_link_stays_and_its_file_is_replaced_in_one_step(tmp_path):
    path, link = old_file(tmp_path / "log.csv", 0o666), tmp_path / "latest.csv"
    link.symlink_to(path)
    os.utime(path, (0, 0))
    with path.open() as reader:
        LOG.write(link)
        assert reader.read() == "old"
    assert (link.is_symlink(), mode_of(path), path.read_text()) == (True, 0o666, TEXT)
    assert path.stat().st_mtime > 0


def test_a_read_only_file_is_refused(folder):
    with as_an_ordinary_user():
        path = old_file(folder / "log.csv", 0o444)
        with pytest.raises(PermissionError, match="read-only"):
            write(path)
        assert (path.read_text(), list(folder.iterdir())) == ("old", [path])
        path.chmod(0o644)
        write(path)
    assert path.read_text() == "new"


def test_a_file_in_a_read_only_folder_is_written_but_none_is_added(folder):
    path = old_file(folder / "log.csv", 0o666)
    folder.chmod(0o555)
    with as_an_ordinary_user():
        write(path)
        with pytest.raises(PermissionError, match="folder"):
            write(folder / "more" / "log.csv")
    assert path.read_text() == "new"


@needs_root
@pytest.mark.parametrize(
    ("writer", "owner"),
    [
        (suppress, OTHER),
        (partial(as_an_ordinary_user, TEAM), OTHER),
        (partial(as_an_ordinary_user, TEAM), 1234),
        (as_an_ordinary_user, OTHER),
    ],
    ids=["root", "the owner", "a colleague", "an owner outside the group"],
)
def test_the_owner_and_the_group_stay(writer, owner, folder):
    path = old_file(folder / "log.csv", 0o660, owner, TEAM)
    with writer():
        with pytest.raises(ZeroDivisionError), replacing(path) as draft:
            draft.write_text(str(1 / 0))
        assert path.read_text() == "old"
        write(path)
    assert (path.stat().st_uid, path.stat().st_gid, mode_of(path), path.read_text()) == (owner, TEAM, 0o660, "new")
    assert list(folder.iterdir()) == [path]


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's access lists")
def test_an_access_list_is_neither_lost_nor_taken_from_the_folder(tmp_path):
    entries = [(1, 6, -1), (2, 4, OTHER), (4, 0, -1), (16, 4, -1), (32, 0, -1)]  # owner, a reader, group, mask, others
    one_reader = struct.pack("<i", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    shared, private = old_file(tmp_path / "shared", 0o600), old_file(tmp_path / "private", 0o640)
    try:
        os.setxattr(shared, ACL, one_reader)
    except OSError:
        pytest.skip("this file system has no access lists")
    write(shared)
    os.setxattr(tmp_path, "system.posix_acl_default", one_reader)
    write(private)
    assert (os.getxattr(shared, ACL), ACL in os.listxattr(private), mode_of(private)) == (one_reader, False, 0o640)


def test_a_pipe_stays_a_pipe_and_gains_no_suffix(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        ra.RVIPlanner(ra.Mean()).learn(MDP).save(pipe)
        assert pipe.is_fifo() and list(tmp_path.iterdir()) == [pipe]
        (tmp_path / "agent.zip").write_bytes(reader.read())
    assert ra.load(tmp_path / "agent").average_risk == pytest.approx(ra.solve(MDP, ra.Mean()).average_risk)


@pytest.mark.slow
def test_standard_output_is_written_to_whether_it_is_a_pipe_or_a_file(tmp_path):
    program = (
        "from risk_agents._files import replacing\nwith replacing('/dev/stdout') as draft: draft.write_text('new')"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "new"
    with (tmp_path / "output").open("w+") as file:
        subprocess.run([sys.executable, "-c", program], stdout=file, check=True)
        assert file.read() == "new"
