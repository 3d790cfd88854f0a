"""Solves a linear MCP from a good guess of its active set, by block principal pivoting.

With the map w(y) = value + (J + diag(pull))·(y − z), a pivot puts the active unknowns on their
bounds, and solves w = 0 for the rest. An unknown that has crossed a bound then becomes active, and
one that w pulls off its bound becomes inactive. If none does either, y is a solution.

Changing all at once can cycle. So while their number does not fall, only the worst one changes, as
Júdice and Pires (1994) do. The factors are kept for as long as the active set stays.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._linear.matrix import Factors, Matrix, equilibrate
from ..._linear.system import System
from .active_set import ActiveSet
from .settings import PIVOTING


class Units(NamedTuple):
    """The scales of the rows and the columns, in which the Jacobian's entries are near 1."""

    rows: Tensor
    columns: Tensor

    @classmethod
    def of(cls, system: System, matrix: Matrix, like: Tensor) -> "Units":
        return cls(*equilibrate(matrix, *system.mcp.first_units(torch.ones_like(like))))


class Pivoting:
    """`active` is the guess, and then the active set of the last solution."""

    def __init__(
        self,
        system: System,
        matrix: Matrix,
        units: Units,
        active: ActiveSet,
        pull: Tensor | None = None,
    ) -> None:
        self._lower = system.lower
        self._upper = system.upper
        self._movable = system.bounds.movable
        self._eps = system.eps
        self.matrix = matrix
        self.units = units
        self._pull = pull
        self._activate(active)

    def _activate(self, active: ActiveSet) -> None:
        self.active = active
        is_active = active.lower | active.upper
        rows, columns = self.units
        self._has_active = bool(is_active.any())
        self._rows = rows.masked_fill(is_active, 0.0)
        self._columns = columns.masked_fill(is_active, 0.0)
        shift = PIVOTING.shift_without_pivots if self.matrix.checks_itself else PIVOTING.shift
        diagonal = is_active.to(rows) + shift
        if self._pull is not None:
            diagonal = diagonal + self._rows * self._pull * self._columns
        self._factors: Factors = self.matrix.factor(self._rows, self._columns, diagonal)

    def inverse(self, vector: Tensor) -> Tensor:
        """(J + diag(pull))⁻¹·vector on the inactive unknowns, all in the units."""
        return self._factors.solve(vector * (self._rows > 0), accuracy=PIVOTING.rough)

    def moves(self, values: Tensor) -> Tensor:
        """J⁻¹·values on the inactive unknowns, for a stack of them."""
        return self._columns * self._factors.solve(self._rows * values)

    def _map(self, value: Tensor, move: Tensor) -> Tensor:
        value = value + self.matrix.times(move)
        return value if self._pull is None else value.addcmul_(self._pull, move)

    def _on_active_set(self, z: Tensor, value: Tensor) -> Tensor:
        if self._has_active:
            lower, upper = self.active
            snapped = torch.where(lower, self._lower, torch.where(upper, self._upper, z))
            value = self._map(value, snapped - z)
            z = snapped
        move = self._factors.solve(self._rows * value, accuracy=PIVOTING.accuracy)
        return z.addcmul(self._columns, move, value=-1)

    def solve(self, z: Tensor, value: Tensor, working: Tensor) -> Tensor:
        """The solution, or NaN in the `working` runs in which the pivots have found none."""
        y, is_lost = self.approach(z, value, working, PIVOTING.most_pivots)
        return y if is_lost is None else y.masked_fill(is_lost, torch.nan)

    def approach(
        self, z: Tensor, value: Tensor, working: Tensor, most: int
    ) -> tuple[Tensor, Tensor | None]:
        """The last point of at most so many pivots, and any runs in which it is no solution."""
        fewest: Tensor | int = z.shape[-1] + 1
        idle: Tensor | int = 0
        is_lost = ~working
        for pivot in range(most):
            y = self._on_active_set(z, value)
            within = y.clamp(self._lower, self._upper)
            if not self._has_active and torch.equal(within, y):
                return y, None
            faults = self._faults(y, within, self._map(value, y - z)).masked_fill_(is_lost, 0.0)
            is_wrong = faults > 0
            count = is_wrong.sum(-1, keepdim=True)
            if not count.any():
                break
            idle = torch.where(count < fewest, 0, idle + 1)
            fewest = count.clamp(max=fewest)
            # So many cannot be mended one at a time.
            is_single = idle >= PIVOTING.patience
            is_lost = is_lost | (is_single & (count > most - pivot))
            is_wrong &= ~is_single | (faults == faults.amax(-1, keepdim=True))
            if pivot == most - 1 or (is_lost | (count == 0)).all():
                break
            lower = torch.where(is_wrong, y < self._lower, self.active.lower)
            upper = torch.where(is_wrong, y > self._upper, self.active.upper)
            self._activate(ActiveSet(lower, upper))
        return within, (is_lost & working) | (count > 0)

    def _faults(self, y: Tensor, within: Tensor, w: Tensor) -> Tensor:
        """In the units: by how much an unknown crosses a bound, or w pulls it off one."""
        rows, columns = self.units
        pulls = torch.where(self.active.lower, -w, w * self.active.upper)
        faults = torch.maximum((y - within).abs() / columns, rows * pulls)
        rounding = PIVOTING.roundings * self._eps * (y / columns).abs().amax(-1, True)
        return (faults - rounding) * self._movable


def pushed_bounds(system: System, z: Tensor, value: Tensor) -> ActiveSet:
    """The bounds that `z` is on, and that the map does not pull it off."""
    on_lower = z <= system.lower
    on_upper = z >= system.upper
    lower = on_lower & ((value >= 0) | on_upper)
    return ActiveSet(lower, on_upper & (value <= 0) & ~lower)
