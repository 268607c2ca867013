"""The options that several commands share, and the functions that turn their text into values."""

import ast
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import gymnasium as gym
from typer import Option

import risk_envs  # noqa: F401  (registers the risk/... ids)
from risk_agents._checks import one_of
from risk_agents.agents import AGENTS
from risk_agents.agents.base import Agent
from risk_agents.interop.protocols import SingleEnv
from risk_agents.interop.spaces import finite_spaces
from risk_agents.planning.criterion import checked_gamma
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.specs import SPEC_FORMS
from risk_agents.tables import SUFFIXES

RISK_HELP = f"One of {SPEC_FORMS}."
EVEN_START = "a model file names no start, so all states are equally likely"
_KEYWORD_HELP = "A keyword for the environment; repeatable."
_COLUMN_HELP = "The column for a role such as state; repeat a role to join columns."
_BINS_HELP = "N equally wide bins, quantiles:N for equal counts, or edges: 0,200,600."
Risk = Annotated[str, Option("--risk", metavar="SPEC", help=RISK_HELP)]
EnvKeywords = Annotated[list[str] | None, Option("--env-kwarg", "-k", metavar="NAME=VALUE", help=_KEYWORD_HELP)]
Columns = Annotated[list[str] | None, Option("--column", metavar="ROLE=NAME", help=_COLUMN_HELP)]
Costs = Annotated[Path | None, Option("--costs", metavar="TABLE", help="State, action and cost, for a log without.")]
Bins = Annotated[list[str] | None, Option("--bins", metavar="COLUMN=N", help=_BINS_HELP)]
MinCount = Annotated[int | None, Option("--min-count", help="Records that a pair needs to be used (default 5).")]
Encoding = Annotated[str | None, Option("--encoding", help="The file's code page, if not UTF or Windows-1252.")]
Decimal = Annotated[str | None, Option("--decimal", metavar="MARK", help="The decimal mark, if a file leaves doubt.")]
Sheet = Annotated[str | None, Option("--sheet", help="The sheet of a workbook.")]
Seed = Annotated[int, Option("--seed", help="The same seed gives the same result.")]
Steps = Annotated[int | None, Option("--steps", help="The most samples to learn from.")]
Preset = Annotated[str | None, Option("--preset", help="'paper' for the paper's algorithm to the letter.")]
Out = Annotated[Path | None, Option("--out", metavar="FILE", help="Save the agent (.zip), or its policy (a table).")]
_GAMMA_HELP = (
    "A discount in (0, 1] for the risk of an episode, or 'average' for the risk per step. By default 0.99 if the task "
    "terminates, and else 'average'."
)
Gamma = Annotated[str | None, Option("--gamma", metavar="G", help=_GAMMA_HELP)]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]


def _assignments(given: Iterable[str] | None, option: str) -> Iterable[tuple[str, str]]:
    """Yield the name and the value's text of each NAME=VALUE."""
    for text in given or ():
        name, equals, value = text.partition("=")
        if not (name.strip() and equals):
            raise ValueError(f"{option} takes NAME=VALUE, got {text!r}.")
        yield name.strip().replace("-", "_"), value


def _value(text: str) -> Any:
    """Read text as JSON or as a Python literal. Anything else stays text."""
    for parse in (json.loads, ast.literal_eval):
        try:
            return parse(text)
        except (ValueError, SyntaxError):
            continue
    return text


def number_or_word(given: str | None) -> float | str | None:
    """Read an option that takes a number or a word such as "auto". Whoever uses it checks the word."""
    try:
        return None if given is None else float(given)
    except ValueError:
        return given


def gamma_of(given: str | None) -> float | str | None:
    return checked_gamma(number_or_word(given))


def columns_of(given: list[str] | None) -> dict[str, list[str]]:
    columns: dict[str, list[str]] = {}
    for role, name in _assignments(given, "--column"):
        columns.setdefault(role, []).append(name)
    return columns


def is_file(source: str, keywords: list[str] | None) -> bool:
    """Whether SOURCE names a file rather than an environment."""
    names_file = source not in gym.registry and (Path(source).exists() or Path(source).suffix.lower() in SUFFIXES)
    if names_file and keywords:
        raise ValueError(f"--env-kwarg is for environments, but {source} is a file.")
    return names_file


def keywords_of(given: list[str] | None, option: str) -> dict[str, Any]:
    return {key: _value(text) for key, text in _assignments(given, option)}


def make_env(name: str, keywords: list[str] | None) -> SingleEnv:
    settings = keywords_of(keywords, "--env-kwarg")
    try:
        return gym.make(name, **settings)
    except gym.error.UnregisteredEnv as error:
        ours = ", ".join(each for each in gym.registry if each.startswith("risk/"))
        raise ValueError(
            f"{name!r} is neither a file nor a registered environment. {error} Built in: {ours}."
        ) from None
    except (KeyError, AssertionError) as error:
        raise ValueError(f"{name} does not accept {settings}: {error!r}.") from None


def make_agent(name: str, risk: RiskMeasure, **settings: Any) -> Agent:
    """Make a tabular agent. A setting of None keeps the agent's default."""
    given = {key: value for key, value in settings.items() if value is not None}
    if name == "model-based" and "preset" in given:
        raise ValueError("--preset is for the paper's algorithms, which the model-based agent is not one of.")
    return AGENTS[one_of("agent", name, AGENTS)](risk, **given)


def action_names(env: SingleEnv) -> list[str] | None:
    """Return the environment's `action_names` if they fit its actions. Others may use that name for something else."""
    names = getattr(env.unwrapped, "action_names", None)
    if not isinstance(names, list | tuple) or len(names) != finite_spaces(env).actions.size:
        return None
    return list(map(str, names)) if env.action_space == env.unwrapped.action_space else None
