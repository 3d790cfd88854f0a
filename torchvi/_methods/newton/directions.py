"""The directions of one interior step, which share one factorisation.

With gaps g, duals s and their signs ±, Newton's equations for F = Σ ±s and g·s = target are

    (J + Σ s/g)·Δz = Σ ±target/g − F,     Δg = ±Δz,     Δs = target/g − s − (s/g)·Δg.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._linear.equations import Equations
from ..._linear.matrix import Matrix
from ..._linear.system import System
from ..._runtime.vectors import norm
from .settings import INTERIOR


class Iterate(NamedTuple):
    """Gaps and duals are (sides, runs, size), in the units of `rows` and `columns`."""

    z: Tensor
    gaps: Tensor  # kept apart from z, where a small one would be lost to rounding
    duals: Tensor
    rows: Tensor  # the scale of each row of the map
    columns: Tensor  # and the unit of each unknown
    damping: Tensor  # a proximal term, for where Newton's step is too long to be trusted


class Direction(NamedTuple):
    z: Tensor
    gaps: Tensor
    duals: Tensor
    max_length: Tensor  # the length at which a gap or a dual comes to zero


class Directions:
    def __init__(self, system: System, matrix: Matrix, iterate: Iterate, shift: Tensor) -> None:
        bounds = system.bounds
        self._iterate = iterate
        self._bounds = bounds
        self._over_gaps = bounds.present / iterate.gaps
        self._over_duals = iterate.duals.reciprocal().nan_to_num_(0.0, 0.0, 0.0)
        self._stiffness = iterate.duals * self._over_gaps
        diagonal = bounds.both(self._stiffness)
        if not bounds.movable.all():
            diagonal = diagonal + ~bounds.movable
        if iterate.damping.any():
            diagonal = diagonal + iterate.damping * system.unknowns.is_decision
        # An unknown whose neighbours the barrier holds has a small pivot, so its shift is small
        # too.
        pivots = matrix.rough_magnitudes(iterate.columns / (1 + diagonal)).mul_(iterate.rows)
        shift = pivots.masked_fill_(pivots == 0, 1).mul_(shift)
        self.equations = Equations(matrix, iterate.rows, iterate.columns, diagonal, shift)

    def _solve(self, rhs: Tensor, accuracy: float) -> Tensor:
        matrix = self.equations.matrix
        if matrix.is_iterative:
            return self.equations.factors.solve(rhs, accuracy=INTERIOR.accuracy)
        if matrix.checks_itself:
            return self.equations.factors.solve(rhs, accuracy=accuracy)
        return self.equations.solve(rhs)

    def _completed(self, dz: Tensor, duals: Tensor) -> Direction:
        """`duals` is target/g − s, and becomes Δs."""
        gaps = self._bounds.signs * dz
        duals.addcmul_(self._stiffness, gaps, value=-1)
        fall = torch.minimum(
            (gaps * self._over_gaps).amin(-1).amin(0), (duals * self._over_duals).amin(-1).amin(0)
        )
        return Direction(dz, gaps, duals, 1 / (-fall)[:, None].clamp(min=1e-30))

    def predictor(self, f: Tensor) -> Direction:
        """Towards products of zero. It only guides the corrector, and so may be rough."""
        return self._completed(self._solve(-f, INTERIOR.rough_accuracy), -self._iterate.duals)

    def _towards(self, f: Tensor, target: Tensor) -> Direction:
        pull = target * self._over_gaps
        dz = self._solve(self._bounds.net(pull) - f, INTERIOR.accuracy)
        return self._completed(dz, pull.sub_(self._iterate.duals))

    def corrector(self, f: Tensor, target: Tensor, mu: Tensor, centring: Tensor) -> Direction:
        """With Gondzio's (1996) corrections: aim further, and pull back products that stray."""
        way = self._towards(f, target)
        is_short = way.max_length < INTERIOR.well_centred
        for _ in range(0 if self.equations.matrix.is_iterative else INTERIOR.corrections):
            if not is_short.any():
                break
            bold = (INTERIOR.bolder_by_factor * way.max_length + INTERIOR.bolder_by_length).clamp(
                max=1
            )
            products = self._iterate.gaps.addcmul(bold, way.gaps)
            products *= self._iterate.duals.addcmul(bold, way.duals)
            usual = mu * (1 - bold * (1 - centring))
            most = INTERIOR.product_spread * usual
            mended = (
                products.clamp(usual / INTERIOR.product_spread, most)
                .sub_(products)
                .clamp_(min=-most)
            )
            target = target.addcdiv(mended, bold)
            del products, mended
            other = self._towards(f, target)
            is_better = is_short & (other.max_length > INTERIOR.least_gain * way.max_length)
            if is_better.all():
                way = other
            elif is_better.any():
                way = Direction(
                    *(new.where(is_better, old) for new, old in zip(other, way, strict=True))
                )
            is_short = is_better & (way.max_length < INTERIOR.well_centred)
        return way

    def is_inexact(self, predictor: Direction, f: Tensor) -> Tensor:
        """Whether GMRES has fallen short."""
        weights = 1 + self.equations.diagonal
        left = self.equations.times(predictor.z) + f
        return norm(left / weights) > INTERIOR.inexact * norm(f / weights)
