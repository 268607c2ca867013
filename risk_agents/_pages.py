"""Self-contained HTML pages. All text is escaped, so labels stay text."""

import base64
from collections.abc import Collection, Sequence
from html import escape
from importlib import resources

from matplotlib.figure import Figure

from risk_agents._figures import as_svg
from risk_agents._files import replacing
from risk_agents._types import FilePath

_MOST_ROWS = 200
_HEAD = '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'


def write_page(path: FilePath, title: str, parts: Sequence[str]) -> None:
    """Write a page with the package's style sheet. `parts` are pieces of HTML."""
    style = resources.files("risk_agents").joinpath("report.css").read_text()
    top = f"{_HEAD}<title>{escape(title)}</title><style>{style}</style><body>{tag('h1', title)}"
    with replacing(path) as draft:
        draft.write_text("\n".join([top, *parts, "</body></html>"]), encoding="utf-8")


def tag(name: str, text: object, style: str = "") -> str:
    """Return an HTML element around the escaped text. `style` names a class of the style sheet."""
    attribute = f' class="{style}"' if style else ""
    return f"<{name}{attribute}>{escape(str(text))}</{name}>"


def table(
    header: Sequence[str],
    rows: Sequence[Sequence[object]],
    best: Collection[tuple[int, int]] = (),
    most: int = _MOST_ROWS,
) -> str:
    """Return an HTML table of the first `most` rows. The cells whose (row, column) is in `best` stand out."""
    lines = ["".join(tag("th", cell) for cell in header)]
    for i, row in enumerate(rows[:most]):
        lines.append("".join(tag("td", cell, "best" if (i, j) in best else "") for j, cell in enumerate(row)))
    rest = tag("p", f"The first {most:,} of {len(rows):,} rows.", "quiet") if len(rows) > most else ""
    return f'<div class="scroll"><table>{"".join(f"<tr>{line}</tr>" for line in lines)}</table></div>{rest}'


def image(figure: Figure, description: str) -> str:
    """Return an HTML image that holds the figure itself."""
    data = base64.b64encode(as_svg(figure)).decode()
    return f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{data}">'
