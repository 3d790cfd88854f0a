"""A rough solution, found without knowing any scale of the map."""

import math

import torch
from torch import Tensor

from ._sampled_map import SETTINGS, SampledMap, longest_move


def rough_solution(game: SampledMap, start: Tensor, reach: float) -> Tensor:
    """From `start`, with a first move of length `reach`.

    Each round begins at the mean of the last, and forgets the large gradients of the way.
    """
    x = start
    fewest, most = SETTINGS.pilot_rounds
    for index in range(most):
        origin = x
        x, spread = _round(game, origin, reach)
        reach = SETTINGS.next_move * spread or reach
        covered = float((x - origin).norm())
        if index + 1 >= fewest and covered <= SETTINGS.arrival * float((x - start).norm()):
            break
    return x


class _Stepper:
    """Distance over gradients: γ = max_k ‖x_k − x_0‖ / √Σ_k ‖g_k‖².

    g = (x − Π(x − γF))/γ leaves out what the constraints absorb. The rule compares no two
    samples, so neither noise nor kinks mislead it.
    """

    def __init__(self, game: SampledMap, reach: float) -> None:
        self._game = game
        self.reach = reach
        self._gradients = 0.0
        self._step = 0.0

    def move(self, x: Tensor, at: Tensor) -> Tensor | None:
        """Π(x − γF(at)), or None if F is not finite there."""
        value = self._game.sample(at[None])[0]
        size = float(value.norm())
        if not math.isfinite(size):
            return None
        if not size:
            return x
        self.reach = min(self.reach, longest_move(x))
        step = self._step or self.reach / size
        moved = float((x - self._game.project(x - step * value)).norm())
        self._gradients = math.hypot(self._gradients, moved / step)
        self._step = self.reach / (self._gradients or size)
        return self._game.project(x - self._step * value)


def _round(game: SampledMap, origin: Tensor, reach: float) -> tuple[Tensor, float]:
    """The mean over the later half of some extragradient steps, and the last one's distance."""
    stepper = _Stepper(game, reach)
    x = origin
    sound = origin
    mean = origin
    for index in range(SETTINGS.pilot_steps):
        middle = stepper.move(x, x)
        following = None if middle is None else stepper.move(x, middle)
        if middle is None or following is None:
            x = sound
            stepper.reach /= 2
            continue
        sound = middle
        x = following
        stepper.reach = max(stepper.reach, float((x - origin).norm()))
        mean = torch.lerp(mean, middle, 1 / max(1, index + 1 - SETTINGS.pilot_steps // 2))
    return mean, float((x - mean).norm())
