"""The check, before a command does its work, that its outputs overwrite neither its inputs nor each other."""

import importlib.util
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from risk_agents._files import require_writable
from risk_agents.cli.options import keywords_of
from risk_agents.storage.archive import zip_path


def saved_as(path: Path | None) -> Path | None:
    """Return the file that `--out` or `--save` writes, which may gain `.zip`. A folder stays, so that it is refused."""
    return path if path is None or path.is_dir() else zip_path(path)


def check_targets(
    targets: Sequence[Path | None], *sources: Path | str | None, keywords: list[str] | None = None
) -> None:
    """Raise unless every file in `targets` can be written without losing data.

    `sources` are the command's inputs. Any path among the `keywords` of `-k` is one too: the user's code may read it.
    """
    given = [target for target in targets if target is not None]
    tables, named = list(_existing(sources)), list(_existing(keywords_of(keywords, "-k")))
    for i, target in enumerate(given):
        require_writable(target)
        if any(_same_file(target, source) for source in tables + named):
            raise ValueError(f"{target} is an input of this command; write to another file.")
        folders = [each for each in tables if each.is_dir() and _is_part(target, each)]
        folders += [each for each in named if target.exists() and _is_within(target, each)]
        if folders:
            raise ValueError(f"{target} counts as part of the input folder {folders[0]}; write outside that folder.")
        # An environment or a system may import any module, so no list of inputs would hold them all.
        if target.exists() and target.resolve().suffix == ".py":
            raise ValueError(f"{target} is a Python program; write to another file.")
        if any(_overlap(target, earlier) for earlier in given[:i]):
            raise ValueError(f"{target} is named for two outputs; give each a file of its own.")
        if target.suffix.lower() == ".xlsx" and not importlib.util.find_spec("openpyxl"):
            raise ImportError("Writing xlsx needs openpyxl: install the `excel` extra, or write a CSV.")


def _existing(value: object) -> Iterator[Path]:
    """Yield the existing files and folders that are named anywhere in `value`."""
    if isinstance(value, dict | list | tuple):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _existing(each)
    elif isinstance(value, str | Path) and os.path.exists(value):  # noqa: PTH110  (Path.exists raises on long text)
        yield Path(value)


def _same_file(one: Path, other: Path) -> bool:
    return one.exists() and other.exists() and one.samefile(other)


def _is_within(path: Path, folder: Path) -> bool:
    return path.resolve().is_relative_to(folder.resolve())


def _overlap(one: Path, other: Path) -> bool:
    return _same_file(one, other) or _is_within(one, other) or _is_within(other, one)


def _is_part(target: Path, folder: Path) -> bool:
    """Whether `target` is one of the files that a folder's table is read from, or would be once it is written."""
    from risk_agents.tables.reading import parquet_files  # which loads Polars

    is_new_part = target.resolve().suffix.lower() == ".parquet" and _is_within(target, folder)
    return is_new_part or any(_same_file(target, part) for part in parquet_files(folder))
