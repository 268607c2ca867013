"""`risk-agents show`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from risk_agents.cli import options
from risk_agents.cli.output import export_policy, output
from risk_agents.cli.targets import check_targets
from risk_agents.planning.criterion import discount_in
from risk_agents.storage.archive import reading
from risk_agents.storage.parts import get_domain, get_policy


def show(
    file: Annotated[Path, Argument(help="An agent saved by --out or agent.save().")],
    out: Annotated[
        Path | None,
        Option("--out", metavar="TABLE", help="Write the policy as .csv, .tsv, .jsonl, .parquet or .xlsx."),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Print or export the policy of a saved agent."""
    with output(as_json) as result, reading(file) as saved:
        check_targets([out], Path(saved.path))
        if (greedy := get_policy(saved)) is None:
            raise ValueError(f"{file} holds an agent that has learned nothing yet.")
        name = saved.fields["agent"]
        result.add("agent", name, "Agent", f"{name}, {saved.fields['samples']:,} samples")
        gamma = discount_in(saved.fields["settings"]["gamma"])
        result.add_measure(saved.fields["risk"]["name"], gamma)
        result.add_risk(greedy.estimate, gamma, "(in-sample)" if saved.fields["from_log"] else "")
        binning = get_domain(saved, None).binning
        result.add("bins", binning.edges if binning else {}, "Edges of the bins" if binning else None)
        result.add_greedy_policy(greedy)
        result.warnings += saved.fields.get("caveats", [])
        if out:
            export_policy(greedy, out, result)
