"""An unpickler for what ordinary agents hold: arrays, spaces, schedules, measures and the classes of networks."""

import io
import pickle
import sys
from enum import Enum
from pathlib import PurePath
from types import BuiltinFunctionType, FunctionType
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.buffers import BaseBuffer
from stable_baselines3.common.noise import ActionNoise

from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.losses import Loss
from risk_agents.storage.former_paths import current_name

# A class of these kinds is allowed if one of these modules, or one below it, defines it.
_KINDS = (
    np.generic,
    PurePath,
    spaces.Space,
    torch.nn.Module,
    torch.optim.Optimizer,
    BaseBuffer,
    ActionNoise,
    RiskMeasure,
    Loss,
)
_MODULES = (
    "numpy.",
    "pathlib.",
    "gymnasium.spaces.",
    "torch.nn.modules.activation.",
    "torch.optim.",
    "stable_baselines3.",
    "sb3_contrib.",
    "risk_agents.risk.",
    "risk_agents.neural.layers.",
    "risk_agents.neural.policies.",
)
# These are allowed by name.
_NAMES = {
    "collections": ("OrderedDict", "deque"),
    "datetime": ("date", "datetime", "time", "timedelta", "timezone"),  # among a log's labels
    "decimal": ("Decimal",),
    "numpy": ("dtype", "ndarray"),
    "numpy._core.multiarray": ("_reconstruct", "scalar"),
    "numpy._core.numeric": ("_frombuffer",),
    "numpy.core.multiarray": ("_reconstruct", "scalar"),  # as NumPy 1 named them
    "numpy.core.numeric": ("_frombuffer",),
    "numpy.random._pcg64": ("PCG64",),
    "numpy.random._pickle": ("__bit_generator_ctor", "__generator_ctor"),
    "numpy.random.bit_generator": ("SeedSequence", "__pyx_unpickle_SeedSequence"),
    "risk_agents.labels.labels": ("Labels",),
    "risk_agents.neural.coding": ("LogCoding",),
    "risk_agents.neural.common": ("FallingRate",),
    "rl_zoo3.utils": ("SimpleLinearSchedule",),
    "stable_baselines3.common.running_mean_std": ("RunningMeanStd",),
    "stable_baselines3.common.sb2_compat.rmsprop_tf_like": ("RMSpropTFLike",),
    "stable_baselines3.common.type_aliases": ("TrainFreq", "TrainFrequencyUnit"),
    "stable_baselines3.common.utils": ("ConstantSchedule", "FloatSchedule", "LinearSchedule"),
    "stable_baselines3.her.goal_selection_strategy": ("GoalSelectionStrategy",),
    "torch": ("device",),
}


class NotAllowedError(pickle.UnpicklingError):
    """The pickle holds something that is not on the list. The message says what."""


def _enum_member(kind: object, name: str) -> Enum:
    """Stands for `getattr`, by which the first releases of Python 3.11 pickle the member of an enum."""
    if not (isinstance(kind, type) and issubclass(kind, Enum)):
        raise NotAllowedError("builtins.getattr")
    return kind[name]


class _Unpickler(pickle._Unpickler):  # the one in C has no hook for BUILD
    stack: list[object]

    def find_class(self, module: str, name: str) -> object:
        module, name = current_name(module, name)
        if (module, name) == ("builtins", "getattr"):
            return _enum_member
        if name in _NAMES.get(module, ()):
            return super().find_class(module, name)
        found = getattr(sys.modules.get(module), "__dict__", {}).get(name)  # an import would run code
        if isinstance(found, type) and issubclass(found, _KINDS) and f"{found.__module__}.".startswith(_MODULES):
            return found
        is_by_value = module.startswith("cloudpickle")
        raise NotAllowedError("the code of a function or a class" if is_by_value else f"{module}.{name}")

    def load_build(self) -> None:
        if isinstance(target := self.stack[-2], type | FunctionType | BuiltinFunctionType):
            raise NotAllowedError(f"a change to {target.__name__}")
        super().load_build()  # type: ignore[misc]

    dispatch = pickle._Unpickler.dispatch | {pickle.BUILD[0]: load_build}  # type: ignore[assignment]


def loads(data: bytes) -> Any:
    """As `pickle.loads`, but whatever is not on the list raises `NotAllowedError` before it is imported or called."""
    return _Unpickler(io.BytesIO(data)).load()
