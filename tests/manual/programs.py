"""The programs of a manual's page. `python programs.py`, at a release, freezes them all in `released/`."""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).parent
ROOT, RELEASED, BREAKS = HERE.parents[1], HERE / "released", HERE / "breaks.toml"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
# A text block right below a Python one is what that prints.
_BLOCK = re.compile(r"```(python|console|bash)\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)
_COMMANDS = {"console": r"^\$ (risk-agents .*)\n((?:[^$].*\n)*)", "bash": r"^(risk-agents .*)\n()"}
_FORMS = {"python": "```python\n{}```\n", "console": "```console\n$ {}\n```\n", "bash": "```bash\n{}\n```\n"}


class Program(NamedTuple):
    language: str
    code: str
    shown: str  # a part of its output


def programs_of(text):
    """Each Python block, and each of our commands."""
    found = []
    for language, code, printed in _BLOCK.findall(text):
        if language == "python":
            found.append(Program(language, code, printed))
        else:
            commands = re.findall(_COMMANDS[language], code.replace("\\\n", ""), re.MULTILINE)
            found += [Program(language, re.sub(" {2,}", " ", command), shown) for command, shown in commands]
    return found


def frozen(text):
    """The programs alone. What they print may change with a release."""
    return "\n".join(_FORMS[each.language].format(each.code) for each in programs_of(text))


def upgraded(name, text, breaks):
    """A released page, as its reader would rewrite it after reading docs/upgrading.md."""
    for each in breaks:
        if each["page"] == name:
            assert each["old"] in text, f"The released {name} has no {each['old']!r}."
            text = text.replace(each["old"], each["new"])
    return text


def recorded_breaks():
    return tomllib.loads(BREAKS.read_text("utf-8")).get("break", [])


def released_pages():
    return {page.relative_to(RELEASED).as_posix(): page.read_text("utf-8") for page in sorted(RELEASED.rglob("*.md"))}


def python(*arguments):
    ran = subprocess.run([sys.executable, *arguments], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    return ran.stdout


def run(programs, capsys):
    """In order and in the current folder, beside a copy of the examples. Returns their variables."""
    shutil.copytree(ROOT / "examples", "examples")
    namespace = {"__name__": "__main__"}
    for language, code, shown in programs:
        if language == "python":
            capsys.readouterr()
            exec(code, namespace)
            printed = capsys.readouterr().out
        else:
            printed = python("-m", "risk_agents", *shlex.split(code, comments=True)[1:])
        assert shown in printed, f"{code}\nprinted\n{printed}\nwithout\n{shown}"
    return namespace


def freeze(root):
    shutil.rmtree(RELEASED, ignore_errors=True)
    for page in [root / "README.md", *(root / "docs").rglob("*.md")]:
        if text := frozen(page.read_text("utf-8")):
            (copy := RELEASED / page.relative_to(root)).parent.mkdir(parents=True, exist_ok=True)
            copy.write_text(text, "utf-8")
    BREAKS.write_text(BREAKS.read_text("utf-8").partition("\n[[break]]")[0], "utf-8")


if __name__ == "__main__":
    freeze(Path(sys.argv[1]) if sys.argv[1:] else ROOT)
