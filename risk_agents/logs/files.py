"""Files that go with a log: the log itself, counted as it streams by, and a table of costs."""

from dataclasses import replace
from typing import Any

from risk_agents._limits import require_table_fits
from risk_agents._types import ColumnNames, FilePath, Label
from risk_agents.labels.bins import BinSpecs
from risk_agents.labels.values import canonical
from risk_agents.logs.columns import COLUMNS, LogTables
from risk_agents.logs.counts import RunningCounts, TransitionCounts
from risk_agents.logs.parser import CostFunction, LogParser
from risk_agents.tables.reading import read_table
from risk_agents.tables.roles import Roles, header_key


def log_tables(path: FilePath, columns: ColumnNames | None, **options: Any) -> LogTables:
    """Open a log's file. The `options` are those of `read_table`."""
    return LogTables(lambda roles: read_table(path, roles, **options), columns)


def count_file(
    path: FilePath,
    columns: ColumnNames | None,
    cost: CostFunction | None,
    bins: BinSpecs | None = None,
    finds_starts: bool = False,
    **options: Any,
) -> TransitionCounts:
    """Count a log's file batch by batch, without holding its records. `finds_starts` is for a criterion with gamma."""
    parser, counting = LogParser(cost, bins), RunningCounts()
    for _, transitions in parser.parse(log_tables(path, columns, **options), needs_order=finds_starts):
        require_table_fits(len(parser.states), len(parser.actions))
        counting.add(transitions)
    counts = counting.result(parser.states.labels, parser.actions.labels)
    sample, account = parser.summary()
    return replace(counts, binning=parser.binning, sample=sample, account=account)


def read_costs(path: FilePath, columns: ColumnNames | None, **options: Any) -> CostFunction:
    """A cost function from a table with state, action, and cost or reward, under those names or the log's own."""
    usual = {role: COLUMNS[role] for role in ("state", "action", "cost", "reward")}
    chosen = {role: names for role, names in (columns or {}).items() if role in usual}
    roles = Roles(usual, chosen)
    present = {header_key(name) for name in next(read_table(path, roles, **options)).header}
    chosen = {role: names for role, names in roles.chosen.items() if present >= set(map(header_key, names))}
    costs: dict[tuple[Label, Label], float] = {}
    for table in read_table(path, Roles(usual, chosen), **options):
        (state, states), (action, actions) = table.labels("state"), table.labels("action")
        for row, cost in enumerate(table.costs().tolist()):
            if costs.setdefault(canonical((states[state[row]], actions[action[row]])), cost) != cost:
                raise table.error(row, "state", "an earlier row gives this state and action another cost")

    def look_up(state: Label, action: Label) -> float:
        if canonical((state, action)) not in costs:
            raise ValueError(f"{path} has no cost for state {state!r}, action {action!r}, which the log holds.")
        return costs[canonical((state, action))]

    return look_up
