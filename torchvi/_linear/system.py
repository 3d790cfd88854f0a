"""The KKT system: an MCP with its Jacobian. Newton's methods and the certificate work on this."""

import copy
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._mcp.bounds import Bounds, is_pushed
from .._mcp.derivative import Derivative
from .._mcp.mcp import MCP, Data
from .._mcp.scaling import Scaling, rounding_share, scaling_at
from .._runtime import memory
from .._runtime.vectors import positive_or, ratio
from .._sampled.problem import Problem
from .jacobians import Form, Jacobians
from .matrix import Matrix, Shifted


class System:
    """A map F with bounds. Unknowns are (runs, size), and masks of runs (runs, 1)."""

    # Whether it is a linear model, which evaluates none of the user's functions.
    is_model = False

    def __init__(self, problem: Problem, mcp: MCP, jacobians: Jacobians, bounds: Bounds) -> None:
        self.problem = problem
        self.mcp = mcp
        self.jacobians = jacobians
        self.bounds = bounds
        self.lower = mcp.lower
        self.upper = mcp.upper
        self.unknowns = mcp.unknowns
        self.is_affine = mcp.is_affine
        # Of the user's functions. The unknowns themselves are in float64 where the device has it.
        self.eps = problem.eps
        self.is_float64 = problem.is_float64
        # A residual that is this share of its row's terms cannot be told from zero.
        self.rounding = rounding_share(self.eps)
        # The last scaling, and the value and the matrix that it was made from.
        self._scaled: tuple[Tensor, Matrix, Scaling] | None = None

    @property
    def is_iterative(self) -> bool:
        return self.jacobians.form is Form.PRODUCTS

    def value(self, z: Tensor) -> Tensor:
        raise NotImplementedError

    def linearize(self, z: Tensor) -> tuple[Tensor, Matrix]:
        """F(z) and its Jacobian."""
        raise NotImplementedError

    def derivative(self, z: Tensor) -> Derivative:
        """Autograd's products with the Jacobian of the game's own map."""
        return self.jacobians.derivative(self.mcp, z, self.mcp.inside(z)[0])

    def local(self, z: Tensor) -> "Local":
        """The same, with the scaling there."""
        value, matrix = self.linearize(z)
        if self._scaled is None or self._scaled[0] is not value or self._scaled[1] is not matrix:
            evaluate = None if self.is_affine else self.value
            with self.problem.work.uncounted():
                self._scaled = (
                    value,
                    matrix,
                    scaling_at(self.mcp, z, value, matrix, evaluate, self.problem.reach),
                )
        return Local(self, z, value, matrix, self._scaled[2])

    def forget(self) -> None:
        """Free what was kept of the last point."""
        self._scaled = None

    def tidy(self) -> None:
        """Give back the holes that autograd leaves in the heap. Linear algebra reuses its own."""
        if not self.is_affine:
            memory.release(len(self.problem.start) * self.mcp.size)

    def random(self, count: int, *key: object) -> Tensor:
        """Numbers in [−1, 1], (count, 1, size), the same in every solve with this seed."""
        return self.mcp.placement.random((count, 1, self.mcp.size), *key).to(self.lower)

    def clamp(self, z: Tensor) -> Tensor:
        return z.clamp(self.lower, self.upper)

    def inactive(self, z: Tensor) -> Tensor:
        """The unknowns that are off their bounds."""
        return (z > self.lower) & (z < self.upper)

    def unbalanced(self, z: Tensor, value: Tensor) -> Tensor:
        """The part of the map that no bound holds. It is zero exactly at a solution."""
        return value.masked_fill(is_pushed(z, value, self.lower, self.upper), 0.0)

    def pushes(self, z: Tensor, value: Tensor) -> Tensor:
        """The part of the decisions' rows that the bounds of their domains hold."""
        is_held = is_pushed(z, value, self.mcp.lower, self.mcp.upper)
        return value.where(is_held, 0.0)[:, : self.unknowns.decisions]

    def moves(self, z: Tensor, directions: Tensor) -> Tensor:
        """How the point changes with the unknowns."""
        return self.mcp.domains.tangent(z)(directions)

    def with_bounds(self, lower: Tensor, upper: Tensor) -> Self:
        """Narrower ones, for all the runs or for each."""
        other = copy.copy(self)
        other.lower = lower
        other.upper = upper
        other.bounds = Bounds.of(lower, upper)
        return other


class Local(NamedTuple):
    """A system to first order at `z`."""

    system: System
    z: Tensor
    value: Tensor
    matrix: Matrix
    scaling: Scaling

    def relative_residuals(self) -> Tensor:
        """What no bound holds of each row, as a share of its terms."""
        terms = self.scaling.tolerance_scale + self.value.abs()
        return ratio(self.system.unbalanced(self.z, self.value), terms)

    def scales(self, inactive: Tensor) -> tuple[Tensor, Tensor]:
        """For the rows and the columns of the `inactive` unknowns. Those of the others are zero."""
        sizes = self.scaling.sizes
        columns = positive_or(sizes, 1.0)
        terms = self.scaling.terms if sizes.all() else self.matrix.magnitudes(columns)
        return inactive / positive_or(terms + self.value.abs(), 1.0), inactive * columns


class _Visit:
    """What is known at the last point. A line search ends where the next step begins."""

    def __init__(self, z: Tensor, value: Tensor, inside: Tensor, matrix: Matrix | None) -> None:
        self.z = z
        self.value = value
        self.inside = inside
        self.matrix = matrix


class KKTSystem(System):
    """The game's own. Beyond a set's rows, F goes on linearly from the nearest point of the set."""

    def __init__(self, problem: Problem, mcp: MCP, *, direct: bool = False) -> None:
        super().__init__(
            problem, mcp, Jacobians(mcp, direct=direct), Bounds.of(mcp.lower, mcp.upper)
        )
        self._products: int | None = None
        self._visit: _Visit | None = None
        # An affine map's Jacobian, in a list that the copies with the same data share.
        self._constant: list[Matrix] = []

    def forget(self) -> None:
        super().forget()
        self._visit = None

    def over(self, data: Data) -> "KKTSystem":
        """The same unknowns, with other data."""
        other = copy.copy(self)
        other.mcp = self.mcp.over(data)
        other._constant = []
        other.forget()
        return other

    def placed(self, problem: Problem, mcp: MCP) -> "KKTSystem":
        """For another call of the same game. The pattern and its analysis carry over."""
        other = self.over(mcp.data)
        other.problem = problem
        other.mcp = mcp
        return other

    def limited(self, products: int) -> "KKTSystem":
        """With at most so many products in a solve by GMRES."""
        other = copy.copy(self)
        other._products = products
        other.forget()
        return other

    def value(self, z: Tensor) -> Tensor:
        return self._visited(z).value

    def linearize(self, z: Tensor) -> tuple[Tensor, Matrix]:
        visit = self._visited(z)
        if visit.matrix is None:
            visit.matrix = self._jacobian(z, visit.inside)
        return visit.value, visit.matrix

    def _visited(self, z: Tensor) -> _Visit:
        # It counts whether or not it is known, since a resumed run must reach the same count.
        self.problem.work.count(self.mcp.samples)
        if self._visit is not None and torch.equal(self._visit.z, z):
            return self._visit
        self.forget()
        inside, is_outside = self.mcp.inside(z)
        try:
            value = self.mcp.value(z, inside)
        except torch.linalg.LinAlgError:
            # Where a logarithm would give NaN, a Cholesky factor or an inverse raises this.
            return _Visit(z, torch.full_like(z, torch.nan), inside, None)
        matrix = self._jacobian(z, inside) if is_outside else None
        if matrix is not None:
            value = value + matrix.times(self.mcp.domains.projected(z) - inside).nan_to_num()
        self._visit = _Visit(z, value, inside, matrix)
        return self._visit

    def _jacobian(self, z: Tensor, inside: Tensor) -> Matrix:
        if not self.is_affine or self.is_iterative:
            return self.jacobians.at(self.mcp, z, inside, self._products)
        if not self._constant:
            # At a point of its own, so that its rounding does not depend on where a run resumes.
            origin = self.mcp.origin
            self._constant.append(self.jacobians.at(self.mcp, origin, origin, None))
        return self._constant[0]


class DerivedSystem(System):
    """Another map on the unknowns and bounds of `system`."""

    def __init__(self, system: System) -> None:
        super().__init__(system.problem, system.mcp, system.jacobians, system.bounds)
        self.lower = system.lower
        self.upper = system.upper
        self.is_affine = system.is_affine
        self.is_model = system.is_model


class LinearModel(DerivedSystem):
    """F(z₀) + J(z₀)·(z − z₀)."""

    def __init__(self, system: System, origin: Tensor) -> None:
        super().__init__(system)
        self.is_affine = self.is_model = True
        self._origin = origin
        self._value, self._matrix = system.linearize(origin)
        self._last = origin, self._value

    def value(self, z: Tensor) -> Tensor:
        if self._last[0] is not z:
            self._last = z, self._matrix.times(z - self._origin).add_(self._value)
        return self._last[1]

    def linearize(self, z: Tensor) -> tuple[Tensor, Matrix]:
        return self.value(z), self._matrix


class Proximal(DerivedSystem):
    """F(z) + pull·(z − anchor)."""

    def __init__(self, system: System, anchor: Tensor, pull: Tensor) -> None:
        super().__init__(system)
        self._inner = system
        self._anchor = anchor
        self._pull = pull

    def value(self, z: Tensor) -> Tensor:
        return self._inner.value(z) + self._pull * (z - self._anchor)

    def linearize(self, z: Tensor) -> tuple[Tensor, Matrix]:
        value, matrix = self._inner.linearize(z)
        return value + self._pull * (z - self._anchor), Shifted(matrix, self._pull)
