"""The `rgb_array` picture: where the state stands among all states, and the latest costs."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

HISTORY = 60
_WIDTH, _HEIGHT, _MARGIN = 512, 256, 16
_INK, _PALE, _BLUE, _ORANGE = "#1c2329", "#e6eaed", "#0072B2", "#D55E00"


def draw(caption: str, fraction: float, ends: tuple[str, str], costs: Sequence[float]) -> NDArray[np.uint8]:
    """`fraction` is how far the state lies from the first to the last, whose names are `ends`."""
    from PIL import Image, ImageDraw, ImageFont

    image = Image.new("RGB", (_WIDTH, _HEIGHT), "white")
    pen, large, small = ImageDraw.Draw(image), ImageFont.load_default(17), ImageFont.load_default(13)
    left, right = _MARGIN, _WIDTH - _MARGIN
    pen.text((left, 12), caption[:60], _INK, large)

    pen.rectangle((left, 44, right, 72), _PALE)
    pen.rectangle((left, 44, left + max(fraction * (right - left), 2), 72), _BLUE)
    pen.text((left, 76), ends[0][:30], _INK, small)
    pen.text((right, 76), ends[1][:30], _INK, small, anchor="ra")

    low, high = min([0.0, *costs]), max([0.0, *costs])
    pen.text((left, 108), f"cost of the last {HISTORY} steps, from {low:.4g} to {high:.4g}", _INK, small)
    top, bottom, width = 130, _HEIGHT - _MARGIN, (right - left) / HISTORY
    zero, *heights = (bottom - (cost - low) / (high - low or 1) * (bottom - top) for cost in (0.0, *costs))
    for i, height in enumerate(heights):
        pen.rectangle((left + i * width, min(zero, height), left + (i + 1) * width - 2, max(zero, height)), _ORANGE)
    pen.line((left, zero, right, zero), _INK)
    return np.array(image)
