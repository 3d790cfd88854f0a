"""Newton's step within a piece, on which the active constraints stay active.

Values tell a smooth minimum only to half the digits, and cuts need a linear program for each
dimension. Conjugate gradients on the tangent space need neither. The Hessian of the Lagrangian
would take third derivatives of the followers' costs, so its products are differences of slopes.
"""

from typing import NamedTuple

import numpy as np
import qdldl
from scipy import sparse

from .functions import Array, Linear
from .mpec import MPEC, Point
from .settings import NEWTON
from .steps import scaled_jacobian


class NewtonStep(NamedTuple):
    move: Array
    length: float  # in sizes
    curvature: float  # the least that was met, in sizes; 0 unless the step has converged


class _Tangent:
    """The moves that keep the active bounds and rows. Vectors are in sizes."""

    def __init__(self, mpec: MPEC, point: Point, width: float) -> None:
        z, rows, *_ = point.linear
        sizes, _, terms, _ = point.scales
        limits = mpec.on(point.piece)
        self._is_free = np.ones(len(sizes), bool)
        room = np.minimum(z - limits.lower, limits.upper - z)
        self._is_free[: len(z)] = room > width * sizes[: len(z)]
        slack = np.minimum(rows - limits.row_lower, limits.row_upper - rows)
        self._is_active = np.ones(len(terms), bool)
        self._is_active[: len(rows)] = slack <= mpec.program.rounding * terms[: len(rows)]
        self._terms = terms
        self._rows = scaled_jacobian(point)[self._is_active][:, self._is_free]
        count, free = self._rows.shape
        # The shift lets rows repeat. Its effect is removed by further passes.
        blocks = [
            [sparse.eye_array(free), self._rows.T],
            [None, -NEWTON.shift * sparse.eye_array(count)],
        ]
        self._factors = (
            qdldl.Solver(sparse.block_array(blocks, format="csc"), upper=True)
            if count and free
            else None
        )

    def split(self, vector: Array) -> tuple[Array, Array]:
        """Its part along the tangent space, and the multipliers of the rows that make the rest."""
        along = vector[self._is_free]
        multipliers = np.zeros(len(self._terms))
        for _ in range(NEWTON.passes):
            if self._factors is None:
                break
            found = self._factors.solve(np.r_[along, np.zeros(self._rows.shape[0])])[len(along) :]
            along = along - self._rows.T @ found
            multipliers[self._is_active] += found
        whole = np.zeros_like(vector)
        whole[self._is_free] = along
        return whole, multipliers / self._terms


def newton_step(mpec: MPEC, point: Point) -> NewtonStep | None:
    """None where the Lagrangian has a kink nearby, or does not curve upwards."""
    program = mpec.program
    sizes = point.scales.sizes
    width = program.eps**NEWTON.width
    tangent = _Tangent(mpec, point, width)
    weights = np.zeros(len(point.scales.terms))
    weights[mpec.leader.cost_row] = 1
    residual, multipliers = tangent.split(-sizes * (point.linear.jacobian.T @ weights))
    weights += multipliers

    def secant(direction: Array, share: float) -> Array:
        length = share * width / np.abs(direction).max()
        there: Linear = program.functions.linearize(
            point.z + (length * sizes * direction)[: program.size]
        )
        change = (there.jacobian - point.linear.jacobian).T @ weights
        return tangent.split(sizes * change / length)[0]

    move = np.zeros_like(residual)
    direction = residual
    first = squares = residual @ residual
    curvature = np.inf
    for _ in range(NEWTON.iterations):
        if not squares > NEWTON.accuracy**2 * first:
            break
        # Across a kink, the secants of two lengths differ.
        product, other = secant(direction, 1.0), secant(direction, -0.5)
        is_smooth = np.linalg.norm(product - other) <= NEWTON.mismatch * np.linalg.norm(product)
        if not (is_smooth and direction @ product > 0):
            return None
        product = (product + 2 * other) / 3
        curvature = min(curvature, direction @ product / (direction @ direction))
        share = squares / (direction @ product)
        move = move + share * direction
        residual = residual - share * product
        direction = residual + residual @ residual / squares * direction
        squares = residual @ residual
    if not move.any():
        return None
    has_converged = squares <= NEWTON.accuracy**2 * first
    return NewtonStep((sizes * move)[: program.size], np.abs(move).max(), has_converged * curvature)
