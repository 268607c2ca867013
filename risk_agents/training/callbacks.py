"""Callbacks in Stable-Baselines3's protocol, by duck typing."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol, TypeAlias


class SupportsOnStep(Protocol):
    """A Stable-Baselines3 callback, or anything else with its `on_step`."""

    def on_step(self) -> object: ...


Callback: TypeAlias = SupportsOnStep | Callable[[dict[str, Any], dict[str, Any]], object]


class Callbacks:
    """What `learn` was given: None, a callback object, a function of (locals, globals), or a list of them."""

    def __init__(self, given: Any) -> None:
        self._all = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
        for callback in self._all:
            if not hasattr(callback, "on_step") and not callable(callback):
                raise TypeError(f"A callback has on_step(), or is a function of (locals, globals); got {callback!r}.")
        self._locals: dict[str, Any] = {}

    def __bool__(self) -> bool:
        return bool(self._all)

    @contextmanager
    def attached(self, model: Any, run_locals: dict[str, Any]) -> Iterator[None]:
        self._locals = {"self": model, **run_locals}
        self._tell("init_callback", model)
        self._tell("on_training_start", self._locals, {})
        self._tell("on_rollout_start")
        try:
            yield
        finally:
            self._tell("on_rollout_end")
            self._tell("on_training_end")

    def step(self, step_locals: dict[str, Any]) -> bool:
        """False if any callback returns False; None goes on."""
        self._locals.update(step_locals)
        self._tell("update_locals", self._locals)
        replies = [each.on_step() if hasattr(each, "on_step") else each(self._locals, {}) for each in self._all]
        return all(reply is None or reply for reply in replies)

    def _tell(self, method: str, *arguments: Any) -> None:
        for callback in self._all:
            if hasattr(callback, method):
                getattr(callback, method)(*arguments)
