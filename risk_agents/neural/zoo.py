"""The RL Zoo's `train` and `enjoy` with these agents. It needs the package `rl_zoo3`.

    python -m risk_agents.neural.zoo train --algo ppo --env CartPole-v1 --hyperparams "risk:'cvar:0.5'"

`dqn`, `ppo` and `sac` take the Zoo's settings and search spaces, with its gamma. `average_dqn`, `average_ppo` and
`average_sac` are for the average risk, in any environment, and take those in this module.
"""

import importlib
import sys
from functools import partial, partialmethod
from typing import Any

from risk_agents._types import Gamma
from risk_agents.neural import RiskDQN, RiskPPO, RiskSAC
from risk_agents.neural.common import FallingRate, RiskAlgorithm
from risk_agents.planning.criterion import AVERAGE, DEFAULT_GAMMA

_AGENTS = {"dqn": RiskDQN, "ppo": RiskPPO, "sac": RiskSAC}
_SETTINGS = {
    "dqn": {"n_timesteps": 100_000},
    "ppo": {"n_timesteps": 500_000, "n_envs": 16},
    "sac": {"n_timesteps": 20_000},
}
# Values around each default. The learning rate is searched for every agent.
_SEARCH_SPACES: dict[str, dict[str, list[float]]] = {
    "dqn": {"batch_size": [64, 256, 512], "target_update_interval": [32, 96, 512], "exploration_final_eps": [0.1, 0.4]},
    "ppo": {"n_epochs": [3, 5, 10], "gae_lambda": [0.0, 0.5, 0.9], "ent_coef": [0.01, 0.1, 0.3]},
    "sac": {"batch_size": [64, 256, 512], "tau": [0.005, 0.02, 0.05]},
}
hyperparams: dict[str, object] = {}  # the Zoo reads a module's settings under this name


def _sample_settings(name: str, trial: Any, *_: object) -> dict[str, Any]:
    """The settings for one of Optuna's trials."""
    chosen = {setting: trial.suggest_categorical(setting, values) for setting, values in _SEARCH_SPACES[name].items()}
    return _with_falling_rate(chosen | {"learning_rate": trial.suggest_float("learning_rate", 3e-4, 1e-2, log=True)})


def _with_falling_rate(sampled: dict[str, Any]) -> dict[str, Any]:
    return sampled | {"learning_rate": FallingRate(sampled["learning_rate"])}


def _for_zoo(agent: type[RiskAlgorithm], default_gamma: Gamma) -> type[RiskAlgorithm]:
    """A subclass for the Zoo, which has this default for `gamma` and trusts its files."""

    def __init__(self: RiskAlgorithm, *arguments: Any, gamma: Gamma = default_gamma, **settings: Any) -> None:
        is_loading = not settings.get("_init_setup_model", True)  # the file then gives the criterion
        agent.__init__(self, *arguments, gamma=None if is_loading else gamma, **settings)

    load = partialmethod(vars(RiskAlgorithm)["load"], trust=True)  # the Zoo itself runs code from that folder
    return type(agent.__name__, (agent,), {"__init__": __init__, "load": load})


def _main() -> None:
    command = sys.argv.pop(1) if len(sys.argv) > 1 else None
    if command not in ("train", "enjoy"):
        raise SystemExit(__doc__)
    zoo, search = importlib.import_module("rl_zoo3"), importlib.import_module("rl_zoo3.hyperparams_opt")
    words = {word for argument in sys.argv for word in argument.split("=")}
    for name, agent in _AGENTS.items():
        average = f"average_{name}"
        zoo.ALGOS[name], zoo.ALGOS[average] = _for_zoo(agent, DEFAULT_GAMMA), _for_zoo(agent, AVERAGE)
        search.HYPERPARAMS_SAMPLER[average], search.HYPERPARAMS_CONVERTER[average] = (
            partial(_sample_settings, name),
            _with_falling_rate,
        )
        if command == "train" and average in words:
            hyperparams["default"] = {"policy": "MlpPolicy"} | _SETTINGS[name]
            sys.argv[1:1] = "--conf-file", __name__  # the user's own comes later, and so counts
    getattr(importlib.import_module(f"rl_zoo3.{command}"), command)()


if __name__ == "__main__":
    _main()
