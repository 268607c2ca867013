"""Reading and writing Stable-Baselines3's files without running their code, including those of earlier releases."""

import base64
import importlib
import io
import json
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any, cast

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.save_util import json_to_data, open_path

from risk_agents._files import replacing, with_default_suffix
from risk_agents._types import FilePath
from risk_agents.neural import allow_list
from risk_agents.sampling.seeding import seeded_globals

File = FilePath | io.BufferedIOBase

# An agent's file holds its attributes by name. If you rename one, add its former name here.
FORMER_ATTRIBUTES = {
    "_as_parent": "_began_as_parent",
    "_no_figure": "_why_no_estimate",
    "_reward_spread": "_reward_std",
}

_LIBRARIES = "stable_baselines3.", "sb3_contrib."
_ALGORITHMS = *_LIBRARIES, "risk_agents.neural."
# The setup makes these again from the settings. Stable-Baselines3 before 2.6.1 saved them as code.
_REBUILT = {"lr_schedule": None, "exploration_schedule": None}
# A model that only predicts gets these in place of settings that may be the user's code, or need much memory.
_FOR_PREDICTING = {
    "learning_rate": 0.0, "clip_range": 0.2, "clip_range_vf": None, "buffer_size": 1, "action_noise": None,
    "_last_lstm_states": None,
}  # fmt: skip


@contextmanager
def writing_atomically(path: File, suffix: str = "") -> Iterator[IO[bytes]]:
    """Open a file that replaces `path` only once it is whole. A name without a suffix gets this one."""
    if isinstance(path, str | os.PathLike):
        with replacing(with_default_suffix(path, suffix)) as draft, draft.open("wb") as file:
            yield file
    else:
        yield cast(IO[bytes], path)


def saved_attributes(path: File, custom_objects: dict[str, Any], trust: bool) -> dict[str, Any]:
    """All attributes in an agent's file. Given these as its `custom_objects`, Stable-Baselines3 unpickles nothing."""
    text, custom_objects = _data_in(path), _REBUILT | custom_objects
    if trust:
        return dict(json_to_data(text, custom_objects))
    return {
        name: custom_objects[name] if name in custom_objects else _decode(name, entry)
        for name, entry in json.loads(text).items()
    }


def missing_attributes(saved: dict[str, Any]) -> dict[str, Any]:
    """The attributes that a file of a parent class or of an earlier release lacks. Either keeps its criterion."""
    is_parents = "risk" not in saved
    implied = {"_per_episode": is_parents, "_follows_task": False, "_began_as_parent": is_parents}
    implied |= {name: saved[former] for former, name in FORMER_ATTRIBUTES.items() if former in saved}
    if "clip_range" in saved:  # PPO
        implied["_entropy_falls"] = not implied["_began_as_parent"]
    return {name: value for name, value in implied.items() if name not in saved}


def _data_in(path: File) -> str:
    """The JSON text that holds the attributes."""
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


def _decode(name: str, entry: object) -> object:
    """The value of one JSON entry, unpickled through the allow-list if it is a pickle."""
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


def require_same_algorithm(agent_class: type[BaseAlgorithm], policy_class: object) -> None:
    """Refuse the saved policy class of another algorithm. A user's own class counts as the one that it extends."""
    parent, policy = _first_base_in(_LIBRARIES, agent_class), _first_base_in(_LIBRARIES, policy_class)
    assert parent
    if policy is not None and policy not in (BasePolicy, *parent.policy_aliases.values()):
        raise ValueError(
            f"The file has a {policy.__name__}. {agent_class.__name__}.load opens only its own files and those of "
            f"{parent.__name__}."
        )


def _first_base_in(packages: tuple[str, ...], kind: object) -> type[Any] | None:
    """The class itself or its nearest base that one of these packages defines."""
    return next((each for each in getattr(kind, "__mro__", ()) if each.__module__.startswith(packages)), None)


def pack_model(model: BaseAlgorithm) -> tuple[str, bytes]:
    """Any Stable-Baselines3 model, as the name of its algorithm and the content of its file."""
    kind = _first_base_in(_ALGORITHMS, type(model))
    assert kind
    file = io.BytesIO()
    model.save(file)
    return f"{kind.__module__}:{kind.__name__}", file.getvalue()


def unpack_model(algorithm: str, content: bytes, *, trust: bool) -> BaseAlgorithm:
    """The inverse of `pack_model`. The model serves only for `predict`."""
    module, name = algorithm.split(":")
    kind: Any = vars(importlib.import_module(module))[name] if module.startswith(_ALGORITHMS) else None
    if BaseAlgorithm not in getattr(kind, "__mro__", ()):
        raise ValueError(f"The file names {algorithm}, which is no algorithm of Stable-Baselines3's or ours.")
    with seeded_globals(0):  # loading seeds the global generators, which this restores
        if not module.startswith(_LIBRARIES):  # ours keep to the allow-list by themselves
            return kind.load(io.BytesIO(content), custom_objects=_FOR_PREDICTING, trust=trust)
        saved = saved_attributes(io.BytesIO(content), _FOR_PREDICTING, trust)
        return kind.load(io.BytesIO(content), custom_objects=saved)
