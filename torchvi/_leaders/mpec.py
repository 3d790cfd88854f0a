"""One leader's program while the others stay, and its pieces.

A *piece* says of each of the followers' unknowns whether it is on its lower bound (F ≥ 0), between
its bounds (F = 0), or on its upper bound (F ≤ 0). On a piece the program is an ordinary smooth one.
The feasible set is the union of the pieces.
"""

from typing import NamedTuple

import numpy as np

from .functions import Array, Linear
from .program import Leader, Program
from .scales import Scales, scales_at

AT_LOWER, INACTIVE, AT_UPPER = -1, 0, 1


class Limits(NamedTuple):
    """On the unknowns, and on the rows. Those of a row that does not count are infinite."""

    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array


class Point(NamedTuple):
    """With all that is known there, for one leader."""

    linear: Linear
    scales: Scales
    cost: float
    terms: float  # of the cost: Σ|∂f/∂z_j|·size_j
    piece: Array  # the nearest
    violation: float  # of that piece, in sizes and terms

    @property
    def z(self) -> Array:
        return self.linear.z


class MPEC:
    """The other leaders' decisions are those in `z`. If `is_pinned`, so is this leader's."""

    def __init__(self, program: Program, leader: Leader, z: Array, *, is_pinned: bool = False):
        self.program = program
        self.leader = leader
        self.pairs = np.flatnonzero(program.is_following)
        is_free = program.is_following.copy()
        is_free[leader.decisions] = not is_pinned
        fixed = np.where(program.is_unused, 0.0, z.clip(program.lower, program.upper))
        row_lower = np.full(program.size + len(program.is_equality), -np.inf)
        row_upper = -row_lower
        if not is_pinned:
            row_lower[leader.rows] = 0
            row_upper[leader.rows[program.is_equality[leader.rows - program.size]]] = 0
        # Without the followers' rows.
        self.limits = Limits(
            np.where(is_free, program.lower, fixed),
            np.where(is_free, program.upper, fixed),
            row_lower,
            row_upper,
        )

    def moved(self, z: Array, u: Array) -> Array:
        """With the leader's decision at `u`, within its bounds."""
        z = z.copy()
        z[self.leader.decisions] = u
        return z.clip(self.limits.lower, self.limits.upper)

    def on(self, piece: Array) -> Limits:
        lower, upper, row_lower, row_upper = (each.copy() for each in self.limits)
        pairs = self.pairs
        upper[pairs] = np.where(piece == AT_LOWER, self.limits.lower[pairs], upper[pairs])
        lower[pairs] = np.where(piece == AT_UPPER, self.limits.upper[pairs], lower[pairs])
        row_lower[pairs] = np.where(piece == AT_UPPER, -np.inf, 0.0)
        row_upper[pairs] = np.where(piece == AT_LOWER, np.inf, 0.0)
        return Limits(lower, upper, row_lower, row_upper)

    def gaps(self, z: Array, rows: Array, scales: Scales) -> tuple[Array, Array, Array]:
        """For the pairs: the distances to the lower and the upper bound, and F, all scaled."""
        pairs = self.pairs
        sizes = scales.sizes[pairs]
        below = (z - self.limits.lower)[pairs] / sizes
        above = (self.limits.upper - z)[pairs] / sizes
        return below, above, rows[pairs] / scales.terms[pairs]

    def at(self, z: Array) -> Point:
        linear = self.program.functions.linearize(z.clip(self.limits.lower, self.limits.upper))
        scales = scales_at(self.program, linear)
        below, above, push = self.gaps(linear.z, linear.rows, scales)
        piece = np.where(below < push, AT_LOWER, np.where(above < -push, AT_UPPER, INACTIVE))
        row = self.leader.cost_row
        cost = float(linear.rows[row])
        worst = violation(self.on(piece), linear, scales) if np.isfinite(cost) else np.inf
        return Point(linear, scales, cost, float(scales.slopes[row]), piece, worst)


def violation(limits: Limits, linear: Linear, scales: Scales) -> float:
    """The largest, in sizes and terms. A row that counts and is undefined makes it infinite."""
    z, rows, *_ = linear
    counts = np.isfinite(limits.row_lower) | np.isfinite(limits.row_upper)
    of_rows = (rows - rows.clip(limits.row_lower, limits.row_upper)) / scales.terms[: len(rows)]
    of_bounds = (z - z.clip(limits.lower, limits.upper)) / scales.sizes[: len(z)]
    worst = np.abs(np.concatenate([of_rows[counts], of_bounds])).max()
    return float(np.nan_to_num(worst, nan=np.inf, posinf=np.inf))
