"""Any model as a Gymnasium environment, and the picture that it renders."""

from bisect import bisect_right
from collections import deque
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from risk_agents.mdp.episodes import n_own_states
from risk_agents.mdp.model import MDP, is_episodic, outcomes_of, starts_of
from risk_agents.risk.probabilities import as_distribution

USUAL_TIME_LIMIT = 1000  # for a task without ends, so that tools which go by episodes can finish

_COSTS_SHOWN = 60
_WIDTH, _HEIGHT, _MARGIN = 512, 256, 16
_INK, _PALE, _BLUE, _ORANGE = "#1c2329", "#e6eaed", "#0072B2", "#D55E00"


class TabularEnv(gym.Env[int, int]):
    """Any model as a Gymnasium environment, with reward = -cost. It terminates only if the model is episodic.

    Observations and actions are positions in `mdp.states` and `mdp.actions`, so that the spaces start at 0 as
    Stable-Baselines3 requires.

    Args:
        mdp: The model that each step is drawn from.
        start_probs: The probability of starting in each state; by default all equal, or those of an episodic model.
        render_mode: "ansi", "human" or "rgb_array".

    Attributes:
        mdp: The model.
        state: The current state's position.
        action_names: A name for each action, for rendering and reports; or None.

    Raises:
        ValueError: `start_probs` is no distribution over the states.
    """

    metadata = {"render_modes": ["ansi", "human", "rgb_array"], "render_fps": 4}
    action_names: Sequence[str] | None = None
    _steps_by_model = True  # lets learners sample `mdp` in compiled code, unless a subclass overrides `step`

    def __init__(self, mdp: MDP, *, start_probs: Sequence[float] | None = None, render_mode: str | None = None) -> None:
        if not isinstance(mdp, MDP):
            raise TypeError(f"TabularEnv takes an MDP, got {type(mdp).__name__}.")
        if render_mode not in (None, *self.metadata["render_modes"]):
            raise ValueError(f"render_mode must be 'ansi', 'human', 'rgb_array' or None, got {render_mode!r}.")
        n_states = n_own_states(mdp.states)
        self.mdp, self.render_mode = mdp, render_mode
        usual = starts_of(mdp) if is_episodic(mdp) else np.full(n_states, 1 / n_states)
        self.start_probs = usual if start_probs is None else as_distribution("start_probs", start_probs, n_states)
        self.observation_space = gym.spaces.Discrete(n_states)  # type: ignore[assignment]
        self.action_space = gym.spaces.Discrete(len(mdp.actions))  # type: ignore[assignment]
        self.state = int(self.start_probs.argmax())
        self._allowed = mdp.mask
        self._start_levels = np.cumsum(self.start_probs)
        self._last: tuple[int, float] | None = None
        self._costs: deque[float] = deque(maxlen=_COSTS_SHOWN)
        self._looked_up: dict[tuple[int, int], tuple[list[float], list[int], list[float]]] = {}

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[int, dict[str, Any]]:
        """Draw a start from `start_probs`. The info is empty, and `options` is ignored."""
        super().reset(seed=seed)
        self.state = int(np.searchsorted(self._start_levels, self.np_random.random() * self._start_levels[-1], "right"))
        self._last = None
        self._costs.clear()
        return self.state, {}

    def step(self, action: int) -> tuple[int, float, bool, bool, dict[str, Any]]:
        """Draw the next state and cost. An action that is not allowed raises `ValueError`."""
        if isinstance(action, np.ndarray):
            action = action.item()
        levels, next_states, costs = self._looked_up.get((self.state, action)) or self._look_up(action)
        row = bisect_right(levels, self.np_random.random())
        terminated = next_states[row] == len(self.start_probs)  # the end is no observation, so the state stays
        if not terminated:
            self.state = next_states[row]
        self._last = int(action), costs[row]
        self._costs.append(costs[row])
        if self.render_mode == "human":
            self.render()
        return self.state, 0.0 - costs[row], terminated, False, {}

    def action_masks(self) -> NDArray[np.bool_]:
        """Which actions the current state allows, as sb3-contrib asks."""
        return np.array(self._allowed[self.state])

    def render(self) -> Any:
        """A line of text under "ansi" and a picture under "rgb_array"; prints the line under "human"."""
        states = self.mdp.states
        fraction, text = self.state / max(len(states) - 1, 1), f"state {states[self.state]}"
        if self._last is not None:
            action, cost = self._last
            text += f" after {(self.action_names or self.mdp.actions)[action]}, cost {cost:.4g}"
        if self.render_mode == "rgb_array":
            return _picture(text, fraction, (str(states[0]), str(states[-1])), self._costs)
        text = f"[{'#' * round(20 * fraction):<20}] {text}"
        if self.render_mode == "human":
            print(text)
        return text if self.render_mode == "ansi" else None

    def _look_up(self, action: int) -> tuple[list[float], list[int], list[float]]:
        """The cumulative probabilities, next states and costs of an action, cached as lists, which are faster."""
        if action not in range(len(self.mdp.actions)) or not self._allowed[self.state, int(action)]:
            allowed = np.flatnonzero(self._allowed[self.state]).tolist()
            raise ValueError(f"Action {action!r} is not allowed in state {self.state}; choose from {allowed}.")
        next_states, probs, costs = outcomes_of(self.mdp).of_pair(self.state, int(action))
        found = np.cumsum(probs)[:-1].tolist(), next_states.tolist(), costs.tolist()
        self._looked_up[self.state, action] = found
        return found


def _picture(caption: str, fraction: float, ends: tuple[str, str], costs: Sequence[float]) -> NDArray[np.uint8]:
    """The `rgb_array` picture: a bar for the state's position, and a chart of the latest costs.

    `fraction` is how far the state lies from the first to the last, whose names are `ends`.
    """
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
    pen.text((left, 108), f"cost of the last {_COSTS_SHOWN} steps, from {low:.4g} to {high:.4g}", _INK, small)
    top, bottom, width = 130, _HEIGHT - _MARGIN, (right - left) / _COSTS_SHOWN
    zero, *heights = (bottom - (cost - low) / (high - low or 1) * (bottom - top) for cost in (0.0, *costs))
    for i, height in enumerate(heights):
        pen.rectangle((left + i * width, min(zero, height), left + (i + 1) * width - 2, max(zero, height)), _ORANGE)
    pen.line((left, zero, right, zero), _INK)
    return np.array(image)
