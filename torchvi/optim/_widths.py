"""How wide the chords are on which slopes are measured, and how many samples each takes.

A narrow chord misses the kinks of most samples, and drowns in noise that its ends do not share.
A wide one reaches where the iterates will not be. So the width is the least at which the map
changes by about its noise, and then grows while that helps and the map stays straight.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ._sampled_map import SETTINGS, SampledMap, longest_move
from ._secants import Secant, chord, secant


class Design(NamedTuple):
    width: float
    length: float  # of such a chord, which the set may have shortened
    pairs: int
    blur: float  # the scatter of its secant that is due to noise which the ends do not share
    gain: float  # ‖Jv‖ across the range of the noise, over which the first steps will scatter


class Line:
    """Chords through one point in one random direction, from the width `least` on.

    `noise` is the standard deviation of a sample there.
    """

    def __init__(self, game: SampledMap, center: Tensor, least: float, noise: float) -> None:
        self._game = game
        self._center = center
        self._least = least
        self._noise = noise
        self._direction = game.direction()
        if torch.equal(*self._ends(least)):
            raise NoRoom
        self._narrow = self._measure(least)
        # The least width at which the map's change shows beside its noise.
        self.visible, self._found = self._widen_until_visible()

    def design(self) -> Design:
        found = self._found
        if all(each.scatter < SETTINGS.precision * each.gain for each in (self._narrow, found)):
            # All samples have the same slopes, so narrow chords will do.
            return Design(self._least, self._narrow.length, 1, 0.0, found.gain)
        unshared = self._unshared_noise()
        width, found = self._widen_while_straight(unshared)
        pairs = _pairs_for(found, SETTINGS.precision, SETTINGS.most_pairs)
        return Design(width, found.length, pairs, unshared / found.length, found.gain)

    def _ends(self, width: float) -> Tensor:
        return chord(self._game, self._center, self._direction, width)

    def _measure(self, width: float, pairs: int = SETTINGS.least_pairs) -> Secant:
        return secant(self._game, self._ends(width), pairs)

    def _has_room(self, width: float, last: Secant) -> bool:
        if width > longest_move(self._center):
            return False
        return float(self._ends(width).diff(dim=0).norm()) > SETTINGS.growth * last.length

    def _wanted(self, found: Secant) -> float:
        return SETTINGS.noise_share * self._noise / found.length

    def _is_visible(self, found: Secant) -> bool:
        """Whether the map surely changes by a share of its noise: in norm, or along the chord."""
        in_norm = found.gain - found.scatter / math.sqrt(found.pairs)
        along = (found.slope - found.error) * math.sqrt(len(self._center))
        return max(in_norm, along) > self._wanted(found)

    def _widen_until_visible(self) -> tuple[float, Secant]:
        width = self._least
        found = self._narrow
        for _ in range(SETTINGS.widths):
            if self._is_visible(found) and found.scatter > found.gain:
                # One of many widths may pass by chance.
                found = self._measure(width, SETTINGS.careful_pairs)
            if self._is_visible(found) or not self._has_room(2 * width, found):
                break
            is_far = 0 < SETTINGS.leap * (found.gain + found.scatter) < self._wanted(found)
            width *= SETTINGS.leap if is_far else 2
            found = self._measure(width)
        return width, found

    def _unshared_noise(self) -> float:
        """The root mean square of the difference between two samples that were meant to be one."""
        twice = torch.stack([self._center, self._center])
        gaps = [self._game.sample(twice).diff(dim=0).norm() for _ in range(SETTINGS.samples)]
        return float(torch.stack(gaps).square().nanmean().sqrt())

    def _widen_while_straight(self, unshared: float) -> tuple[float, Secant]:
        """Lepski's rule: the widest chord whose slope agrees with those of all narrower ones."""
        width = self.visible
        found = self._found
        low, high = _plausible_slopes(found)
        for _ in range(SETTINGS.doublings):
            # A wider chord lessens only the scatter that comes from noise which is not shared.
            blur = unshared / found.length
            helps = blur > max(SETTINGS.precision * abs(found.slope), found.scatter / 2)
            if not helps or not self._has_room(2 * width, found):
                break
            pairs = _pairs_for(found, 2 * SETTINGS.bend, SETTINGS.careful_pairs)
            wider = self._measure(2 * width, pairs)
            least, most = _plausible_slopes(wider)
            low = max(low, least)
            high = min(high, most)
            if low > high:
                break
            width *= 2
            found = wider
        return width, found


class NoRoom(Exception):
    """The feasible set is a single point."""


def _plausible_slopes(found: Secant) -> tuple[float, float]:
    doubt = SETTINGS.bend * max(found.gain, abs(found.slope)) + SETTINGS.agreement * found.error
    return found.slope - doubt, found.slope + doubt


def _pairs_for(found: Secant, precision: float, most: int) -> int:
    """How many pairs of samples give such a secant to a relative `precision`."""
    tolerated = precision * found.gain
    if found.scatter >= tolerated * math.sqrt(most):
        return most
    return max(SETTINGS.least_pairs, math.ceil((found.scatter / tolerated) ** 2))
