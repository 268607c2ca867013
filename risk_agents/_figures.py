"""What all figures share. They are drawn without pyplot, so that no global state or window is touched."""

import io
import textwrap
from collections.abc import Sequence
from functools import partial
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555", "#F0E442")
_LINE, _LONGEST_NAME = 48, 140  # characters in a legend


def as_svg(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "risk-agents"}):
        figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return buffer.getvalue()


def panels(columns: int, width: float, height: float, rows: int = 1) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, sharex="col").ravel()
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def literal(label: object, most: int = 28) -> str:
    text = "".join(char if char.isprintable() else " " for char in str(label))
    return (text if len(text) <= most else f"{text[: most - 3]}...").replace("$", r"\$")


def legend_columns(names: Sequence[object]) -> int:
    """As many as fit across a figure."""
    return max(1, min(len(names), 6, (2 * _LINE + 16) // (min(max(len(str(name)) for name in names), _LINE) + 8)))


def legend(owner: Any, handles: Sequence[Any], names: Sequence[object], **options: Any) -> None:
    """For the user's own names: each in full, on up to three lines, and with a number if it is longer."""
    # Matplotlib would leave out a label that begins with an underscore.
    drawn = owner.legend(handles, ["-"] * len(handles), frameon=False, **options)
    for number, (text, name) in enumerate(zip(drawn.get_texts(), names, strict=True), 1):
        lines = map(partial(literal, most=_LINE), textwrap.wrap(str(name)[:_LONGEST_NAME], _LINE))
        text.set_text("\n".join(lines) + f" #{number}" * (len(str(name)) > _LONGEST_NAME))


def action_colours(figure: Figure, axes: Any, words: Sequence[str], ordered: bool = False) -> tuple[Any, Normalize]:
    """A colour for each word, with its key. `ordered` ones get a scale, as many do."""
    levels = Normalize(-0.5, len(words) - 0.5)
    if len(words) <= len(COLOURS) and not ordered:
        handles = [Patch(color=colour) for colour in COLOURS[: len(words)]]
        legend(figure, handles, words, loc="outside upper center", ncols=legend_columns(words))
        return ListedColormap(COLOURS[: len(words)]), levels
    colours = mpl.colormaps["viridis"].resampled(len(words))
    ticks = np.unique(np.linspace(0, len(words) - 1, 8 if ordered else 4).round().astype(int))
    bar = figure.colorbar(ScalarMappable(levels, colours), ax=axes, ticks=ticks, aspect=20 if ordered else 8)
    bar.set_ticklabels([literal(words[tick]) for tick in ticks])
    bar.set_label("action" if ordered else "")
    return colours, levels
