"""A progress bar on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


def title_if(title: str, is_wanted: bool | None) -> str | None:
    """By default a bar is shown only on a terminal."""
    return title if (sys.stderr.isatty() if is_wanted is None else is_wanted) else None


@contextmanager
def progress_bar(title: str | None, total: int) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes how much is done. Without a title, nothing is shown."""
    if title is None:
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True)) as bar:
        task = bar.add_task(title, total=total)
        yield lambda done: bar.update(task, completed=done)
        bar.update(task, completed=total)
