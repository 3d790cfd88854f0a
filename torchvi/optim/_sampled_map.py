"""What the estimator of DASA's constants needs of a game, its settings, and how it fails."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor


class SampledMap(Protocol):
    """F(x, ξ) on flat vectors, over a feasible set that is known by its projection."""

    start: Tensor
    eps: float  # of the arithmetic in which F is computed

    def sample(self, points: Tensor) -> Tensor:
        """F at each row, for one new ξ. The rows share it as far as that can be arranged."""

    def project(self, point: Tensor) -> Tensor: ...

    def direction(self) -> Tensor:
        """A new random vector."""


@dataclass(frozen=True)
class EstimateSettings:
    # `solve` estimates on a pool of so many draws or batches, and at most this share of its own.
    pool: int = 64
    pool_batches: int = 8
    pool_share: float = 0.1
    # The samples that give the mean and the noise at one point, drawn so many times if all alike.
    samples: int = 16
    noise_tries: int = 6

    # The pilot takes so many rounds of so many extragradient steps. Its first move is this share
    # of the start's size, and a later round's is this share of the last round's spread.
    # It goes on, up to the second count, while a round covers more than this share of the way.
    pilot_rounds: tuple[int, int] = (3, 12)
    arrival: float = 0.2
    pilot_steps: int = 24
    first_move: float = 1e-3
    next_move: float = 0.5

    # No move or chord is longer than this power of the largest float, so that no norm overflows.
    longest: float = 0.3

    # Chords span at least this share of the way from the start, so that a kink has a finite slope.
    least_width: float = 0.02
    # They grow until the map changes by this share of its noise, since a sample's kinks are seen
    # only across the noise's range...
    noise_share: float = 0.5
    # ...and then double up to so many times more, while their slopes agree to this share and so
    # many standard errors, and the set lets their lengths grow by this factor.
    doublings: int = 7
    bend: float = 0.1
    agreement: float = 2.0
    growth: float = 1.3
    # A width is tried on so many pairs of samples, or the second count if those leave doubt.
    least_pairs: int = 12
    careful_pairs: int = 48
    # At most so many widths are tried. One that is far too small grows by this factor.
    widths: int = 24
    leap: float = 8.0
    # A chord goes this share of the way to the boundary, where a cost may be singular.
    clearance: float = 0.9
    # The corrections that keep a chord's direction where the set bends it.
    aiming: int = 4
    # A chord or a step that fails is halved at most so many times.
    halvings: int = 30

    # The Jacobian is measured on so many directions, each new by at least this share of its length.
    krylov: int = 24
    novelty: float = 0.2
    # A slope is wanted to this relative error, within so many pairs of samples for all directions,
    # and so many for one.
    precision: float = 0.02
    all_pairs: int = 384
    most_pairs: int = 96
    # Before noise is said to hide every slope, the steepest gets these multiples of those pairs.
    patience: tuple[int, ...] = (1, 4, 16)
    # A slope counts as seen at so many standard errors, and as zero under this share of L.
    significance: float = 4.0
    flat: float = 1e-7
    # Noise can hide the flattest direction, so η may be put this far under the least slope seen.
    hedge: float = 4.0
    # Less so against a constraint, where steps that stay large bias the answer.
    confined_hedge: float = 2.0

    # η is at most this multiple of the pull at these shares of the way back to the start.
    pull_slack: float = 2.0
    way: tuple[float, ...] = (1.0, 0.5)
    # Variance counts as that of the samples' slopes beyond this multiple of what noise explains.
    explained: float = 1.5
    # The set confines the steps if it cuts off this share of most.
    confined: float = 0.1

    # The first stepsize is tried for so many steps, which may end so many times as far off.
    trial_steps: int = 24
    trial_growth: float = 1.5
    # The points around the pilot's answer at which the gradients are bounded.
    scattered: int = 8

    # η/c is this many times the logarithm of the factor by which the start is out of the noise.
    forgetting: float = 2.0


SETTINGS = EstimateSettings()


def longest_move(like: Tensor) -> float:
    """A map without a solution leads away without end, and must still be measured to say why."""
    return float(torch.finfo(like.dtype).max ** SETTINGS.longest)


class NotFinite(ValueError):
    """The map is NaN or infinite where it has to be measured."""


class NotStronglyMonotone(ValueError):
    pass
