"""What users wrote and saved with a release still works. README.md, here, has the rules."""

import json
import pkgutil
from pathlib import Path

import pytest

from freezing import answers_of, flags, parameters_of

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/programs"))
PROGRAMS = [program for release in RELEASES for program in sorted(release.glob("programs/*.py"))]


def agrees(now, then, tolerance):
    """A dict may gain keys."""
    if isinstance(then, dict):
        return all(key in now and agrees(now[key], value, tolerance) for key, value in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(agrees(*pair, tolerance) for pair in zip(now, then, strict=True))
    return now == (pytest.approx(then, rel=tolerance, abs=tolerance / 100) if isinstance(then, float) else then)


@pytest.mark.parametrize("program", PROGRAMS, ids=lambda path: f"{path.parents[1].name}-{path.stem}")
@pytest.mark.slow
def test_a_released_program_gives_its_answers(program, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frozen = json.loads((program.parents[1] / "answers" / f"{program.stem}.json").read_text())
    found = {name: each["answer"] for name, each in answers_of(program).items()}
    assert found.keys() == frozen.keys()
    changed = [name for name, then in frozen.items() if not agrees(found[name], then["answer"], then["tolerance"])]
    assert {name: (frozen[name]["answer"], found[name]) for name in changed} == {}


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_every_released_call_can_still_be_made(release):
    for path, then in json.loads((release / "names.json").read_text()).items():
        thing = pkgutil.resolve_name(path)
        if then:
            now = parameters_of(thing)
            assert now["positional"][: len(then["positional"])] == then["positional"], path
            assert set(now["keywords"]) >= set(then["keywords"]), path
            assert set(now["required"]) <= set(then["required"]), path


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_every_released_flag_remains(release):
    now = flags()
    for command, then in json.loads((release / "flags.json").read_text()).items():
        assert set(now[command]) >= set(then), command
