"""The linear algebra of gradients through an equilibrium, whose solution may tie.

On the inactive unknowns, J·dz = −dF. If J is singular, the solutions form a *tie* along its null
space N, and Jᵀ has a null space L. A quantity with the gradient g in z then has a derivative if

1. it is unique, which is g ⊥ N, so that Jᵀu = g has a solution; and
2. the parameter keeps each tie that u weighs, which is ℓ·dF = 0 for their ℓ in L.

A parameter that breaks a tie sends the solution to one end of it or the other, by its sign. That
is no matter to a quantity which gives the tie no weight, such as a price in another zone.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._linear.equations import Equations
from .._linear.matrix import equilibrate
from .._linear.system import Local
from .._runtime.vectors import finite, inf_norm, norm, positive_or, ratio


@dataclass(frozen=True)
class AdjointSettings:
    refinements: int = 4
    # Powers of eps: the shift of the diagonal, the share of the residual that a solve may leave,
    # and the inverse of the growth beyond which the system counts as singular.
    shift: float = 0.85
    residual: float = 0.4
    growth: float = 0.7
    # The shift for a singular system, which must exceed what rounding leaves of a zero...
    shift_at_ties: float = 0.72
    # ...and the share of a vector under which its part in a null space is such rounding.
    negligible: float = 0.5
    # The bounds at the end of a tie are sorted out in at most so many rounds.
    releases: int = 4
    # Another point of a tie lies this share of the unknowns' sizes away.
    aside: float = 1e-2
    # So many of the unknowns that tie are named.
    named: int = 2


SETTINGS = AdjointSettings()


def _scales(local: Local, inactive: Tensor) -> tuple[Tensor, Tensor]:
    """For the rows and the columns. What is near zero, as at a kink, can still move by much.

    So an added unknown has at least the size at which it matters beside the decisions.
    """
    system, _, value, matrix, scaling = local
    unknowns = system.unknowns
    terms = matrix.magnitudes(unknowns.members.inf_norm(scaling.sizes) * unknowns.is_decision)
    natural = finite(1 / matrix.magnitudes(finite(inactive / terms), transposed=True))
    natural = natural.minimum(system.upper - system.lower) * ~unknowns.is_decision
    columns = positive_or(torch.maximum(scaling.sizes, natural), 1.0)
    return inactive / positive_or(matrix.magnitudes(columns) + value.abs(), 1.0), inactive * columns


class Adjoint:
    """Vectors are (runs, size), in the game's units. `has_ties` is a mask of runs."""

    def __init__(self, local: Local, inactive: Tensor) -> None:
        self._local = local
        self._system = system = local.system
        self._random = system.random(1, "singular")[0]
        self._negligible = system.eps**SETTINGS.negligible
        self._factor(inactive, SETTINGS.shift)
        # A singular system can be consistent for one right side, but not for a random one.
        self.has_ties = self._solved(self._random * inactive, transposed=True)[1]
        released = self._at_ends_of_ties(inactive)
        self.has_ties = self.has_ties | released.any(-1, keepdim=True)
        if self.has_ties.any():
            self._factor(inactive | released, SETTINGS.shift_at_ties)

    def _equations_on(self, inactive: Tensor, shift: float) -> Equations:
        local = self._local
        rows, columns = equilibrate(local.matrix, *_scales(local, inactive))
        diagonal = (~inactive).to(local.z)
        return Equations(local.matrix, rows, columns, diagonal, self._system.eps**shift)

    def _factor(self, inactive: Tensor, shift: float) -> None:
        self._inactive = inactive
        self._equations = self._equations_on(inactive, shift)

    def _at_ends_of_ties(self, inactive: Tensor) -> Tensor:
        """The unknowns that a bound holds with no force, and that a tie leads away from it."""
        system, z, value, matrix, scaling = self._local
        is_weak = value.abs() <= system.rounding * scaling.tolerance_scale
        released = is_weak & ~inactive & system.bounds.movable
        inwards = torch.where(z <= system.lower, 1.0, -1.0)
        for _ in range(SETTINGS.releases):
            if matrix.is_iterative or not released.any():
                break
            equations = self._equations_on(inactive | released, SETTINGS.shift_at_ties)
            way = equations.null_part(inwards * released * (2 + self._random))
            leads_away = released & (inwards * way > self._negligible**0.5)
            if torch.equal(leads_away, released):
                return released
            released = leads_away
        return torch.zeros_like(released)

    def _solved(self, rhs: Tensor, *, transposed: bool) -> tuple[Tensor, Tensor]:
        """In the scaled system. Also gives the runs in which that has no solution."""
        equations = self._equations
        eps = self._system.eps
        found = equations.solve(rhs, SETTINGS.refinements, transposed=transposed)
        left = equations.times(found, transposed=transposed) - rhs
        size = norm(rhs)
        is_solved = norm(left) <= eps**SETTINGS.residual * size
        is_solved &= norm(found) <= eps**-SETTINGS.growth * size
        return found, size.isfinite() & ~is_solved

    def _solved_at_ties(self, rhs: Tensor, *, transposed: bool) -> tuple[Tensor, Tensor]:
        """The solution that has no part in the null space, for the part of `rhs` that has one."""
        if not self.has_ties.any():
            return self._solved(rhs, transposed=transposed)
        null_part = self._equations.null_part
        rhs = rhs - self._in_null_space(rhs, transposed=transposed)
        found, failed = self._solved(rhs, transposed=transposed)
        for _ in range(2):
            found = found - null_part(found, transposed=transposed).where(self.has_ties, 0.0)
        return found, failed

    def _in_null_space(self, vector: Tensor, *, transposed: bool = False) -> Tensor:
        """With zeros in the ties that `vector` does not touch."""
        null = self._equations.null_part(vector, transposed=transposed)
        return self._cleaned(null, vector).where(self.has_ties, 0.0)

    def _cleaned(self, vector: Tensor, source: Tensor) -> Tensor:
        return vector.where(vector.abs() > self._negligible * inf_norm(source), 0.0)

    def _moves(self, directions: Tensor) -> Tensor:
        return self._system.moves(self._local.z, directions)

    # Backwards, from the gradient g of a quantity.

    def pull_back(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """−u, and the unknowns of the ties along which the quantity changes, by their shares."""
        equations = self._equations
        rhs = equations.columns * self._moves(gradient)
        u, failed = self._solved_at_ties(rhs, transposed=True)
        is_open = failed
        if self.has_ties.any():
            left = norm(self._in_null_space(rhs, transposed=True))
            is_open = failed | (left > self._system.eps**SETTINGS.residual * norm(rhs))
        if not is_open.any():
            return -equations.rows * u, torch.zeros_like(u)
        shares = finite(equations.null_part(rhs)).abs() + self._negligible * rhs.abs()
        return -equations.rows * u, shares * is_open

    def weighed_ties(self, gradient: Tensor, pulled: Tensor) -> Tensor:
        """A random ℓ of the ties that a quantity weighs, given its g and −u.

        It does so by u, or by a bound that the tie's multipliers can release, through g − Jᵀu.
        """
        equations = self._equations
        matrix = self._local.matrix
        is_held = ~self._inactive & self._system.bounds.movable
        reduced = gradient + matrix.times(pulled, transposed=True)
        terms = gradient.abs() + matrix.magnitudes(pulled.abs(), transposed=True)
        reduced = reduced.where(is_held & (reduced.abs() > self._negligible * terms), 0.0)
        by_bounds = equations.columns * matrix.times(reduced * self._random, transposed=True)
        by_rows = ratio(pulled, equations.rows) * self._random
        return equations.rows * self._in_null_space(by_rows + finite(by_bounds), transposed=True)

    # Forwards, from a change dF of the map.

    def push_forward(self, change: Tensor) -> Tensor:
        """dz."""
        equations = self._equations
        move = self._solved_at_ties(equations.rows * change, transposed=False)[0]
        return -self._moves(equations.columns * move)

    def tie(self) -> Tensor:
        """A random direction in N."""
        null = self._in_null_space(self._random * self._inactive)
        return self._moves(self._equations.columns * null)

    def one_sided(self, change: Tensor) -> Tensor:
        """A random move of what weighs the ties that dF breaks: `weighed_ties`, transposed."""
        equations = self._equations
        matrix = self._local.matrix
        broken = self._in_null_space(equations.rows * change)
        is_held = ~self._inactive & self._system.bounds.movable
        pushes = matrix.times(equations.columns * broken)
        terms = matrix.magnitudes(equations.columns * broken.abs())
        is_pushed = is_held & (pushes.abs() > self._negligible * terms)
        released = finite(pushes / terms / matrix.magnitudes(equations.rows, transposed=True))
        released = released * is_pushed * self._random * inf_norm(broken)
        source = ratio(broken, equations.rows) * self._random + matrix.times(released)
        move = self.push_forward(source)
        scaled = ratio(move, equations.columns)
        return released + equations.columns * self._cleaned(scaled, scaled)

    def difference(self, change: Tensor, other: Tensor) -> Tensor:
        """How dz differs between two changes of the map, beyond rounding."""
        columns = self._equations.columns
        first, second = (ratio(self.push_forward(each), columns) for each in (change, other))
        return columns * self._cleaned(finite(first - second), first)

    def elsewhere(self) -> Tensor:
        """Another point of the ties, in the runs where F and J are the same there. Else z."""
        system, z, value, matrix, scaling = self._local
        way = self.tie()
        length = inf_norm(ratio(way, self._equations.columns.maximum(scaling.sizes)))
        move = SETTINGS.aside * ratio(way, length)
        there = system.clamp(z + move)
        other_value, other_matrix = system.linearize(there)
        rows = self._equations.rows
        probe = self._equations.columns * self._random
        missed = (other_value - value).abs() + (
            other_matrix.times(probe) - matrix.times(probe)
        ).abs()
        return torch.where(inf_norm(rows * missed) <= self._negligible, there, z)

    def names(self, shares: Tensor) -> str:
        """In the user's words, the unknowns that have the largest shares in some run."""
        shares = finite(shares).abs()
        shares = shares[int(shares.amax(-1).argmax())]
        shares = shares * (shares > self._negligible**0.5 * shares.max())
        order = shares.argsort(descending=True, stable=True)[: int(shares.count_nonzero())]
        named = sorted(order[: SETTINGS.named].tolist())
        words = " and ".join(dict.fromkeys(map(self._name, named)))
        return words + ", among others" * (len(order) > len(named))

    def _name(self, position: int) -> str:
        unknowns = self._system.unknowns
        if position >= unknowns.decisions:
            return unknowns.describe(position)
        block = self._system.problem.layout.block_at(position)
        entry = (position - block.start) % block.size
        part = next(part for part in block.parts if entry < part.span.stop)
        which = f"entry {(entry - part.first) % part.size} of " * (part.size > 1)
        return which + unknowns.describe(position)

    def names_of_rows(self, weights: Tensor) -> str:
        """The same for a vector that multiplies F."""
        return self.names(ratio(weights, self._equations.rows).where(self._inactive, 0.0))

    def names_of_moves(self, move: Tensor) -> str:
        """The same for a move of z."""
        return self.names(ratio(move, self._equations.columns).where(self._inactive, 0.0))
