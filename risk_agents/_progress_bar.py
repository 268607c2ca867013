"""A progress bar on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


def title_if(title: str, is_wanted: bool | None) -> str | None:
    """Return the title if a bar should be shown, and else None. By default one is shown only on a terminal."""
    if is_wanted is None:
        is_wanted = sys.stderr.isatty()
    return title if is_wanted else None


@contextmanager
def progress_bar(title: str | None, total: int) -> Iterator[Callable[[float], None]]:
    """Yield a function to call with how much of `total` is done. Without a title, nothing is shown."""
    if title is None:
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True)) as bar:
        task = bar.add_task(title, total=total)
        yield lambda done: bar.update(task, completed=done)
        bar.update(task, completed=total)
