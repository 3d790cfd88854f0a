"""Slopes of the mean map, from samples at the two ends of feasible chords.

The theorem's constants bound changes and not derivatives. A wide chord also sees the mean slope
of samples that have only jumps, and lifts a change above noise that its two ends do not share.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ._sampled_map import SETTINGS, NotFinite, SampledMap


class Secant(NamedTuple):
    """For a chord from a to b, of the quotients q = (F(b, ξ) − F(a, ξ))/‖b − a‖."""

    direction: Tensor  # v = (b − a)/‖b − a‖
    length: float
    image: Tensor  # the mean of q, which is Jv for a linear map
    scatter: float  # the standard deviation of q, in norm
    slope: float  # the mean of v·q
    error: float  # its standard error
    pairs: int

    @property
    def gain(self) -> float:
        """‖Jv‖, without what the scatter adds to the norm of a mean."""
        return math.sqrt(max(float(self.image.norm()) ** 2 - self.scatter**2 / self.pairs, 0))


def secant(game: SampledMap, ends: Tensor, pairs: int) -> Secant:
    """A chord with an end at which the map is not finite is halved, about its middle."""
    for _ in range(SETTINGS.halvings):
        found = _measured(game, ends, pairs)
        if found is not None:
            return found
        ends = torch.lerp(ends, ends.mean(0), 0.5)
    raise NotFinite("near the solution")


def _measured(game: SampledMap, ends: Tensor, pairs: int) -> Secant | None:
    chord = ends[1] - ends[0]
    length = float(chord.norm())
    direction = chord / length
    mean = torch.zeros_like(chord)
    squares = 0.0
    slopes = []
    for index in range(pairs):
        behind, ahead = game.sample(ends)
        deviation = (ahead - behind) / length - mean
        size = float(deviation.norm())
        if not math.isfinite(size):
            return None
        slopes.append(direction @ (mean + deviation))
        mean = mean + deviation / (index + 1)
        squares += size**2 * index / (index + 1)
    along = torch.stack(slopes)
    scatter = math.sqrt(squares / max(pairs - 1, 1))
    error = float(along.std()) / math.sqrt(pairs) if pairs > 1 else 0.0
    return Secant(direction, length, mean, scatter, float(along.mean()), error, pairs)


def chord(game: SampledMap, center: Tensor, direction: Tensor, width: float) -> Tensor:
    """Two feasible points around `center`, whose difference is as near to width·v as may be."""
    wanted = direction * (width / float(direction.norm()))
    aim = wanted
    for _ in range(SETTINGS.aiming + 1):
        reach = aim / (2 * SETTINGS.clearance)
        farthest = torch.stack([game.project(center - reach), game.project(center + reach)])
        ends = torch.lerp(center, farthest, SETTINGS.clearance)
        missing = wanted - (ends[1] - ends[0])
        if float(missing.norm()) <= SETTINGS.precision * width:
            break
        aim = aim + missing
    return ends


class Compression(NamedTuple):
    """The Jacobian J on a subspace."""

    basis: Tensor  # V, with orthonormal rows
    matrix: Tensor  # V J Vᵀ, on the host
    scatter: float  # the root mean square of the secants'


def compress(game: SampledMap, center: Tensor, width: float, pairs: int) -> Compression:
    """Arnoldi's process, on the directions in which the set has room."""
    basis = center.new_zeros(min(SETTINGS.krylov, len(center)), len(center))
    images = torch.zeros_like(basis)
    scatters: list[float] = []
    for index in range(len(basis)):
        known = basis[:index]
        candidates = [images[index - 1], game.direction(), game.direction()]
        chords = (_new_chord(game, center, each, width, known) for each in candidates)
        ends = next((each for each in chords if each is not None), None)
        if ends is None:
            break
        found = secant(game, ends, pairs)
        # The set may have bent the chord towards known directions, whose images are known too.
        shares = known @ found.direction
        new = found.direction - shares @ known
        basis[index] = new / new.norm()
        images[index] = (found.image - shares @ images[:index]) / new.norm()
        scatters.append(found.scatter)
    count = len(scatters)
    matrix = (basis[:count] @ images[:count].T).cpu().double()
    return Compression(basis[:count], matrix, math.hypot(*scatters) / math.sqrt(max(count, 1)))


def _new_chord(
    game: SampledMap, center: Tensor, vector: Tensor, width: float, known: Tensor
) -> Tensor | None:
    """Along the part of `vector` that is feasible and not yet known, if there is one."""
    # Twice, as the first chord only takes off what points out of the set.
    for _ in range(2):
        size = float(vector.norm())
        vector = vector - (known @ vector) @ known
        if not float(vector.norm()) > math.sqrt(game.eps) * size:
            return None
        ends = chord(game, center, vector, width)
        vector = ends[1] - ends[0]
    new = float((vector - (known @ vector) @ known).norm())
    rounding = SETTINGS.significance * game.eps * float(ends.norm())
    return ends if new > SETTINGS.novelty * float(vector.norm()) + rounding else None
