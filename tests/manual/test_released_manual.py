"""The programs in the last release's manual run. README.md, here, has the rules."""

import pytest

from programs import PAGES, ROOT, frozen, programs_of, recorded_breaks, released_pages, run, upgraded

TODAY = {frozen(page.read_text("utf-8")) for page in PAGES}
RELEASED = {name: upgraded(name, text, recorded_breaks()) for name, text in released_pages().items()}
PAGE = """
```python
from risk_agents import Average
print(Average()([1, 2]))
```

```text
1.5
```

```console
$ risk-agents \\
    --version
risk-agents 0.0
```
"""


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", [name for name, text in RELEASED.items() if text not in TODAY])
def test_a_page_that_has_changed_since_still_runs(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    programs = programs_of(RELEASED[name])
    assert programs
    run(programs, capsys)


def test_every_break_is_of_a_released_page_and_has_its_upgrade_step():
    steps = (ROOT / "docs" / "upgrading.md").read_text("utf-8").split("\n## To ")[1]
    assert "README.md" in RELEASED
    assert [each for each in recorded_breaks() if each["page"] not in RELEASED or each["step"] not in steps] == []


@pytest.mark.slow
def test_a_frozen_page_fails_until_its_break_is_recorded(tmp_path_factory, monkeypatch, capsys):
    def run_with(*breaks):
        monkeypatch.chdir(tmp_path_factory.mktemp("page"))
        return run(programs_of(upgraded("page.md", frozen(PAGE), breaks)), capsys)

    assert [each.code for each in programs_of(frozen(PAGE))][1:] == ["risk-agents --version"]
    with pytest.raises(ImportError, match="Average"):
        run_with()
    assert "Mean" in run_with({"page": "page.md", "old": "Average", "new": "Mean"})
    with pytest.raises(AssertionError, match="has no 'Median'"):
        run_with({"page": "page.md", "old": "Median", "new": "Mean"})
