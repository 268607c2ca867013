"""How each part of an agent is written into a saved file (`put_`), and read back (`get_`, `restore_`)."""

from dataclasses import asdict
from typing import Any

import numpy as np

from risk_agents._limits import MOST_OUTCOMES, require_table_fits
from risk_agents.interop.spaces import FiniteSpace, Spaces
from risk_agents.labels.bins import Binning, Bins
from risk_agents.labels.values import plain
from risk_agents.logs.counts import MOST_DISTINCT_RECORDS, TransitionCounts
from risk_agents.logs.store import CountStore
from risk_agents.planning.greedy_policy import GreedyPolicy
from risk_agents.sampling.exploration import EpsilonGreedy
from risk_agents.sampling.explorer import Explorer
from risk_agents.sampling.transitions import Transitions
from risk_agents.storage.archive import Saved
from risk_agents.training.loop import Progress
from risk_agents.training.sources import Domain


def put_settings(saved: Saved, settings: dict[str, Any]) -> None:
    saved.fields["settings"] = {key: _encoded(key, value) for key, value in settings.items()}


def _encoded(key: str, value: object) -> object:
    """A setting in JSON's types. A user's function leaves only a mark, so that `load` asks for it."""
    if key in ("reference", "default_action"):
        return plain(value)
    if isinstance(value, EpsilonGreedy):
        return {"epsilon_greedy": asdict(value)}
    is_data = value is None or isinstance(value, str | int | float | tuple | np.generic)
    return value if is_data else {"own": True}


def get_settings(saved: Saved, given: dict[str, Any]) -> dict[str, Any]:
    """The constructor's keywords. A value in `given` takes the place of the stored one."""
    settings = {}
    for key, value in saved.fields["settings"].items():
        if given.get(key) is not None:
            settings[key] = given[key]
        elif not isinstance(value, dict):
            settings[key] = plain(value) if isinstance(value, list) else value
        elif "epsilon_greedy" in value:
            settings[key] = EpsilonGreedy(**value["epsilon_greedy"])
        else:
            raise saved.lacks_code(key)
    return settings


def put_progress(saved: Saved, progress: Progress) -> None:
    saved.fields |= {name: getattr(progress, name) for name in ("samples", "iterations", "uncounted", "history")}


def get_progress(saved: Saved) -> Progress:
    fields, history = saved.fields, list(map(tuple, saved.fields["history"]))
    iterations = fields.get("iterations", fields["samples"] or len(history))  # a planner draws no samples
    return Progress(fields["samples"], iterations, fields["uncounted"], history=history)


def put_domain(saved: Saved, domain: Domain) -> None:
    saved.fields |= {"spaces": domain.spaces and list(map(asdict, domain.spaces)), "from_log": domain.from_log}
    saved.fields["binning"] = domain.binning and asdict(domain.binning)
    if domain.allowed is not None:
        saved.arrays["allowed"] = domain.allowed


def get_domain(saved: Saved, env_spaces: Spaces | None) -> Domain:
    """The spaces, masks and bins that the agent learned on. `env_spaces`, if given, must agree with them."""
    if not saved.fields["spaces"]:
        binning = _binning(saved.fields.get("binning"))
        return Domain(None if binning else env_spaces, None, saved.fields["from_log"], binning)
    spaces = Spaces(*map(FiniteSpace.from_dict, saved.fields["spaces"]))
    if env_spaces not in (None, spaces):
        raise ValueError(f"{saved.path} was saved for {spaces}; env differs.")
    require_table_fits(*spaces.shape)
    allowed = saved.array("allowed", spaces.shape, bool) if "allowed" in saved.arrays else None
    return Domain(env_spaces or spaces, allowed, saved.fields["from_log"])


def _binning(stored: dict[str, Any] | None) -> Binning | None:
    if stored is None:
        return None

    def bins_of(role: str) -> tuple[Bins | None, ...]:
        return tuple(Bins.of(each["column"], each["edges"]) if each else None for each in stored[role])

    return Binning(bins_of("state"), bins_of("action"))


def put_policy(saved: Saved, policy: GreedyPolicy) -> None:
    saved.fields["answer"] = {"states": policy.states, "actions": policy.actions, "average_risk": policy.estimate}
    saved.arrays["answer.q_values"] = policy.q_values
    if policy.tried is not None:
        saved.arrays["answer.tried"] = policy.tried


def get_policy(saved: Saved) -> GreedyPolicy | None:
    """The saved greedy policy; None if the agent had learned nothing."""
    if not saved.fields.get("answer"):
        return None
    states, actions = saved.labels("answer")
    shape = len(states), len(actions)
    tried = saved.array("answer.tried", shape, bool) if "answer.tried" in saved.arrays else None
    q_values = saved.array("answer.q_values", shape, float)
    return GreedyPolicy(states, actions, q_values, saved.fields["answer"]["average_risk"], tried)


def put_counts(saved: Saved, store: CountStore) -> None:
    if (counts := store.counts) is not None:
        saved.fields["tally"] = {"states": counts.states, "actions": counts.actions, "logs": store.fingerprints}
        saved.put("tally", counts.records)
        saved.arrays["tally.counts"] = counts.by_record


def restore_counts(saved: Saved, store: CountStore) -> None:
    if not saved.fields.get("tally"):
        return
    states, actions = saved.labels("tally")
    require_table_fits(len(states), len(actions))
    size = min(saved.arrays["tally.counts"].shape[0], MOST_DISTINCT_RECORDS)
    by_record = saved.array("tally.counts", (size,), np.int64)
    records = Transitions(*saved.get("tally", Transitions.empty(size)))
    for column, labels in ((records.state, states), (records.action, actions), (records.next_state, states)):
        if not 0 <= column.min() <= column.max() < len(labels):
            raise KeyError("a label of the transition counts")
    store.counts = TransitionCounts(states, actions, records, by_record)
    store.fingerprints = saved.fields["tally"]["logs"]


def put_explorer(saved: Saved, explorer: Explorer) -> None:
    saved.fields["place"] = explorer.cursor
    if explorer.counts is not None and explorer.counts.steps:
        saved.arrays["moves"] = explorer.counts.as_array()


def restore_explorer(saved: Saved, explorer: Explorer, spaces: Spaces | None) -> None:
    explorer.cursor[:] = saved.fields["place"]
    if explorer.counts is None or spaces is None or "moves" not in saved.arrays:
        return
    moves = saved.array("moves", (min(saved.arrays["moves"].shape[0], MOST_OUTCOMES), 4), np.int64)
    n_states, n_actions = spaces.shape
    if (moves < (0, 0, 0, 1)).any() or (moves[:, :3] >= (n_states, n_actions, n_states)).any():
        raise KeyError("a position of the counted moves")
    for move in moves.tolist():
        explorer.counts.add(*move)
