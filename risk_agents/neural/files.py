"""Reading and writing Stable-Baselines3's files."""

import base64
import importlib
import io
import json
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.save_util import json_to_data, open_path

from risk_agents._files import replacing, with_default_suffix
from risk_agents.neural import allow_list
from risk_agents.sampling.seeding import seeded_globals

# The setup makes these again from the settings. Stable-Baselines3 before 2.6.1 saved them as code.
_MADE_AGAIN = {"lr_schedule": None, "exploration_schedule": None}
_LIBRARIES = "stable_baselines3.", "sb3_contrib."
_ALGORITHMS = *_LIBRARIES, "risk_agents.neural."
_FOR_LEARNING = {
    "learning_rate": 0.0, "clip_range": 0.2, "clip_range_vf": None, "buffer_size": 1, "action_noise": None,
    "_last_lstm_states": None,
}  # fmt: skip


@contextmanager
def writing_atomically(path: Any, suffix: str = "") -> Iterator[Any]:
    """As in Stable-Baselines3, a name without a suffix gets this one."""
    if isinstance(path, str | os.PathLike):
        with replacing(with_default_suffix(path, suffix)) as draft, draft.open("wb") as file:
            yield file
    else:
        yield path


def saved_attributes(path: Any, replaced: dict[str, Any], trust: bool) -> dict[str, Any]:
    """Every one of them. Given these as `custom_objects`, Stable-Baselines3 unpickles nothing itself."""
    text, replaced = _data_in(path), _MADE_AGAIN | replaced
    if trust:
        return dict(json_to_data(text, replaced))
    return {
        name: replaced[name] if name in replaced else _decoded(name, entry) for name, entry in json.loads(text).items()
    }


def missing_attributes(saved: dict[str, Any]) -> dict[str, Any]:
    """Those that a parent's file or an earlier release's lacks. Either keeps the criterion that it has."""
    is_parents = "risk" not in saved
    began_as_parent = saved.get("_as_parent", is_parents)
    implied = {
        "_per_episode": is_parents,
        "_follows_task": False,
        "_began_as_parent": began_as_parent,
    }
    if "clip_range" in saved:  # PPO
        implied["_entropy_falls"] = not began_as_parent
    return {name: value for name, value in implied.items() if name not in saved}


def _data_in(path: Any) -> str:
    file = open_path(path, "r", suffix="zip")
    try:
        return zipfile.ZipFile(file).read("data").decode()
    except (zipfile.BadZipFile, KeyError):
        raise ValueError(
            f"{path} is no file of a neural agent. A tabular agent opens with risk_agents.load, and a policy saved "
            "alone with its own class."
        ) from None
    finally:
        if file is not path:
            file.close()


def _decoded(name: str, entry: Any) -> Any:
    try:
        if name == "env" and entry is not None:  # even an id can name a module to import
            raise allow_list.NotAllowedError("an environment")
        if isinstance(entry, dict) and ":serialized:" in entry:
            return allow_list.loads(base64.b64decode(entry[":serialized:"]))
    except allow_list.NotAllowedError as error:
        raise ValueError(
            f"The file's {name} holds {error}, so loading it could run any code. If you trust the file, pass "
            f"trust=True. Or give your own, with custom_objects={{{name!r}: ...}}."
        ) from None
    return entry


def require_fitting_policy(agent_class: Any, policy_class: Any) -> None:
    """The file must be of the agent's algorithm. A user's own policy goes by the class that it extends."""
    parent, policy = _library_base(agent_class), _library_base(policy_class)
    if policy not in (None, BasePolicy, *parent.policy_aliases.values()):
        raise ValueError(
            f"The file has a {policy.__name__}. {agent_class.__name__}.load opens only its own files and those of "
            f"{parent.__name__}."
        )


def _library_base(kind: Any) -> Any:
    return next((each for each in getattr(kind, "__mro__", ()) if each.__module__.startswith(_LIBRARIES)), None)


def packed(model: Any) -> tuple[str, bytes]:
    """Any Stable-Baselines3 model, as the name of its algorithm and its file."""
    kind = next(each for each in type(model).__mro__ if each.__module__.startswith(_ALGORITHMS))
    model.save(file := io.BytesIO())
    return f"{kind.__module__}:{kind.__name__}", file.getvalue()


def unpacked(algorithm: str, content: bytes, *, trust: bool) -> Any:
    """The model, for `predict` alone. So it needs no schedule, which may be the user's code, and no buffer."""
    module, name = algorithm.split(":")
    kind: Any = vars(importlib.import_module(module))[name] if module.startswith(_ALGORITHMS) else None
    if BaseAlgorithm not in getattr(kind, "__mro__", ()):
        raise ValueError(f"The file names {algorithm}, which is no algorithm of Stable-Baselines3's or ours.")
    with seeded_globals(0):  # loading seeds them
        if not module.startswith(_LIBRARIES):  # ours keep to the allow-list by themselves
            return kind.load(io.BytesIO(content), custom_objects=_FOR_LEARNING, trust=trust)
        saved = saved_attributes(io.BytesIO(content), _FOR_LEARNING, trust)
        return kind.load(io.BytesIO(content), custom_objects=saved)
