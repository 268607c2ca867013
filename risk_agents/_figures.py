"""What all plots share. They are drawn without pyplot, so that no global state or window is touched."""

import io
import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555", "#F0E442")
_LINE = 48  # characters on a line of a legend
_LONGEST_NAME = 140  # characters of a name in a legend


def as_svg(figure: Figure) -> bytes:
    """Return the figure as SVG, with the same bytes on every run."""
    buffer = io.BytesIO()
    with mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "risk-agents"}):
        figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return buffer.getvalue()


def panels(columns: int, width: float, height: float, rows: int = 1) -> tuple[Figure, Any]:
    """Return a new figure and a flat array of its axes. The size is in inches."""
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, sharex="col").ravel()
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def literal(label: object, most: int = 28) -> str:
    """Return a label as text that Matplotlib draws as it stands, cut to `most` characters."""
    text = "".join(char if char.isprintable() else " " for char in str(label))
    if len(text) > most:
        text = f"{text[: most - 3]}..."
    return text.replace("$", r"\$")


def legend_columns(names: Sequence[object]) -> int:
    """Return how many columns of these names fit across a figure."""
    longest = min(max(len(str(name)) for name in names), _LINE)
    fitting = (2 * _LINE + 16) // (longest + 8)  # a column's handle and gap take 8 characters
    return max(1, min(len(names), 6, fitting))


def legend(figure: Figure, handles: Sequence[Artist], names: Sequence[object], **options: Any) -> None:
    """Draw a legend of the user's own names. One of over three lines is cut, and gets a number to tell it apart."""
    # The texts are set afterwards, since Matplotlib would leave out a label that begins with an underscore.
    drawn = figure.legend(handles, ["-"] * len(handles), frameon=False, ncols=legend_columns(names), **options)
    for number, (text, name) in enumerate(zip(drawn.get_texts(), map(str, names), strict=True), 1):
        label = "\n".join(literal(line, _LINE) for line in textwrap.wrap(name[:_LONGEST_NAME], _LINE))
        text.set_text(f"{label} #{number}" if len(name) > _LONGEST_NAME else label)


def action_colours(
    figure: Figure, axes: Axes | Sequence[Axes], words: Sequence[str], ordered: bool = False
) -> tuple[Colormap, Normalize]:
    """Give each action a colour, and draw the key: a legend, or a colour bar if the actions are `ordered` or many."""
    levels = Normalize(-0.5, len(words) - 0.5)
    if len(words) <= len(COLOURS) and not ordered:
        handles = [Patch(color=colour) for colour in COLOURS[: len(words)]]
        legend(figure, handles, words, loc="outside upper center")
        return ListedColormap(COLOURS[: len(words)]), levels
    colours = mpl.colormaps["viridis"].resampled(len(words))
    ticks = np.unique(np.linspace(0, len(words) - 1, 8 if ordered else 4).round().astype(int))
    bar = figure.colorbar(ScalarMappable(levels, colours), ax=axes, ticks=ticks, aspect=20 if ordered else 8)
    bar.set_ticklabels([literal(words[tick]) for tick in ticks])
    bar.set_label("action" if ordered else "")
    return colours, levels
