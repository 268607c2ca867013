"""Callbacks in Stable-Baselines3's protocol, by duck typing."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol, TypeAlias


class SupportsOnStep(Protocol):
    """A Stable-Baselines3 callback, or anything else with its `on_step`."""

    def on_step(self) -> object: ...


Callback: TypeAlias = SupportsOnStep | Callable[[dict[str, Any], dict[str, Any]], object]


class Callbacks:
    """The callbacks of one `learn`. Each is an object with `on_step`, or a function of (locals, globals)."""

    def __init__(self, given: Callback | Sequence[Callback] | None) -> None:
        self._all: list[Any] = []
        if isinstance(given, list | tuple):
            self._all += given
        elif given is not None:
            self._all.append(given)
        for callback in self._all:
            if not hasattr(callback, "on_step") and not callable(callback):
                raise TypeError(f"A callback has on_step(), or is a function of (locals, globals); got {callback!r}.")
        self._locals: dict[str, Any] = {}

    def __bool__(self) -> bool:
        return bool(self._all)

    @contextmanager
    def attached(self, model: object, run_locals: dict[str, Any]) -> Iterator[None]:
        """Call the hooks for the start of training before the block, and those for its end afterwards."""
        self._locals = {"self": model, **run_locals}
        self._call_hook("init_callback", model)
        self._call_hook("on_training_start", self._locals, {})
        self._call_hook("on_rollout_start")
        try:
            yield
        finally:
            self._call_hook("on_rollout_end")
            self._call_hook("on_training_end")

    def step(self, step_locals: dict[str, Any]) -> bool:
        """Call every callback, and return whether to go on. A reply of False stops learning, and None does not."""
        self._locals.update(step_locals)
        self._call_hook("update_locals", self._locals)
        replies = [each.on_step() if hasattr(each, "on_step") else each(self._locals, {}) for each in self._all]
        return all(reply is None or reply for reply in replies)

    def _call_hook(self, method: str, *arguments: object) -> None:
        for callback in self._all:
            if hasattr(callback, method):
                getattr(callback, method)(*arguments)
