"""The directions of one interior step, which share one factorisation."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._linear.matrix import Matrix, Scaled
from .._linear.system import System

# Keeps the matrix regular where rows repeat or solutions are many, as a share of a likely pivot.
_SHIFT = 1e-12
# The share of its residual that a solve may leave, and the share at which GMRES has failed.
_ACCURACY, _INEXACT = 1e-4, 1e-3
# A direction that the bounds cut to less than this share gets up to so many more corrections.
_WELL_CENTRED, _CORRECTIONS = 0.7, 2


class Direction(NamedTuple):
    z: Tensor
    gaps: Tensor
    duals: Tensor


def total(sides: Tensor) -> Tensor:
    return sides[0] if len(sides) == 1 else sides[0] + sides[1]


class Directions:
    """Each comes with the length at which a gap or a dual reaches zero."""

    def __init__(self, system: System, matrix: Matrix, state: tuple[Tensor, ...]) -> None:
        self._gaps, self._duals, rows, columns, damping = state
        sides, self._signs = system.sides, system.sides.signs
        self._over_gaps = sides.signs.abs() / self._gaps
        self._over_duals = self._duals.reciprocal().nan_to_num_(0.0, 0.0, 0.0)
        self._stiffness = self._duals * self._over_gaps
        diagonal = total(self._stiffness) + sides.fixed
        if damping.any():
            diagonal = diagonal + damping * system.flat.unknowns.is_decision
        self._weights = 1 + diagonal
        # An unknown whose neighbours the barrier holds has a small pivot.
        pivots = rows * matrix.rough_magnitudes(columns / self._weights)
        self.newton = Scaled(
            matrix, rows, columns, diagonal, _SHIFT * (pivots + (1 - pivots.sign()))
        )

    def _towards(self, f: Tensor, target: Tensor | None) -> tuple[Direction, Tensor]:
        """Where the gaps and duals have the products `target`, or zero."""
        pull = None if target is None else target * self._over_gaps
        rhs = -f if pull is None else total(self._signs * pull) - f
        matrix = self.newton.matrix
        if matrix.checks_itself or matrix.iterative:
            # The predictor only guides the corrector, which is checked.
            dz = self.newton.factors.within(
                rhs, 1.0 if pull is None and matrix.checks_itself else _ACCURACY
            )
        else:
            dz = self.newton.solve(rhs)
        gaps, free = self._signs * dz, -self._duals if pull is None else pull.sub_(self._duals)
        way = Direction(dz, gaps, free.addcmul_(self._stiffness, gaps, value=-1))
        falls = [
            (a * b).amin(-1).amin(0) for a, b in ((gaps, self._over_gaps), (free, self._over_duals))
        ]
        return way, 1 / (-torch.minimum(*falls))[:, None].clamp(min=1e-30)

    def affine(self, f: Tensor) -> tuple[Direction, Tensor]:
        return self._towards(f, None)

    def corrected(
        self, f: Tensor, target: Tensor, mu: Tensor, kept: Tensor
    ) -> tuple[Direction, Tensor]:
        """Gondzio's correctors aim further, and pull back the products that stray there."""
        way, reach = self._towards(f, target)
        short = reach < _WELL_CENTRED
        for _ in range(0 if self.newton.matrix.iterative else _CORRECTIONS):
            if not short.any():
                break
            bold = (1.5 * reach + 0.2).clamp(max=1)
            products = self._gaps.addcmul(bold, way.gaps).mul_(self._duals.addcmul(bold, way.duals))
            usual = mu * (1 - bold * (1 - kept))
            mended = products.clamp(usual / 10, 10 * usual).sub_(products).clamp_(min=-10 * usual)
            other, further = self._towards(f, target := target.addcdiv(mended, bold))
            better = short & (further > 1.02 * reach)
            if better.all():
                way = other
            elif better.any():
                way = Direction(
                    *(new.where(better, old) for new, old in zip(other, way, strict=True))
                )
            reach = torch.where(better, further, reach)
            short = better & (reach < _WELL_CENTRED)
        return way, reach

    def is_inexact(self, ahead: Direction, f: Tensor) -> Tensor:
        left, whole = (
            (v / self._weights).norm(dim=-1, keepdim=True)
            for v in (self.newton.times(ahead.z) + f, f)
        )
        return left > _INEXACT * whole
