"""The flat problem with its Jacobian, in the form that suits its size and its sparsity."""

import copy
from functools import cached_property
from typing import Any, Literal

import torch
from torch import Tensor

from .._problem import blocks, jacobian
from .._problem.derivative import MOST_BY_DIFFERENCES, Derivative
from .._problem.flat import Average, FlatProblem
from .._problem.jacobian import Pattern
from .._problem.problem import Problem
from .._problem.sparsity import Sparsity
from .._problem.survey import Plan, survey
from .bordered import Bordered, Structure
from .dense import Dense
from .matrix import Matrix, Shifted
from .members import Members
from .products import Products
from .sides import Sides
from .sparse import Sparse

Form = Literal["dense", "sparse", "bordered", "products"]

# Up to this many unknowns a dense LU is quicker than finding out whether a sparse one would do.
SMALL = 300
_DENSE_ENTRIES, _SPARSE_ENTRIES = 2**24, 2**21
# A matrix that is fuller than this fills up when it is factored.
_SPARSE_SHARE = 0.06
# Finding the sparsity takes a product for each row. This bounds their intermediate numbers.
_SCAN_ELEMENTS, _FRUGAL_SCAN_ELEMENTS = 2**35, 2**24
_BORDER_ENTRIES = 2**23
# How far the rows are turned for each glance at a block's pattern. At last, all are scanned.
_GLANCES = (0, 37, None)
_SAMPLED_ROWS, _LARGEST_BLOCK, _PRODUCTS, _CROWD = 24, 64, 400, 1200


class System:
    """A `frugal` one serves a method that takes cheap steps, so it forms only a cheap matrix.

    A `direct` one factors whatever it can.
    """

    # Whether it is a linear model, which evaluates none of the user's functions.
    is_model = False
    # Whether GMRES was chosen only because it is likely to be quicker.
    could_factor = False
    # The last value and matrix that were gauged, with their gauge.
    gauged: tuple[Tensor, Matrix, Any] | None = None

    def __init__(self, flat: FlatProblem, *, frugal: bool = False, direct: bool = False) -> None:
        self._direct, self.sides = direct, Sides.of(flat.lower, flat.upper)
        self.flat, self.lower, self.upper, self._frugal = flat, flat.lower, flat.upper, frugal
        self.products = _PRODUCTS // 2 if frugal else _PRODUCTS  # for each GMRES solve
        self.eps = flat.problem.eps
        self._pattern: Pattern | None = None
        self._last: tuple[Tensor, Tensor, Matrix] | None = None
        self._constant: Matrix | None = None
        self._slots = blocks.slots_of(flat.problem, flat.unknowns)
        self._structure: Structure | None = None
        self._sparsity: Sparsity | None = None
        self.signs = self.random(1, "signs")[0].sign()
        self.form = self._inspect()
        self.is_affine = self._seems_affine()
        if self.form in ("sparse", "bordered") or (
            self.form == "dense" and self.is_affine and flat.size > SMALL
        ):
            # Found at a point of its own, what is kept does not depend on where a run resumes.
            self._matrix(flat.derivative(self._generic_points[0]))

    def forget(self) -> None:
        self._last = self.gauged = None

    def random(self, count: int, *key: object) -> Tensor:
        """Numbers in [−1, 1], (count, 1, size), the same in every solve with this seed."""
        return self.flat.problem.sampler.uniform((count, 1, self.flat.size), *key).to(self.lower)

    def over(self, average: Average) -> "System":
        other = copy.copy(self)
        other.flat, other._last, other._constant = self.flat.over(average), None, None
        return other

    def limited(self, products: int) -> "System":
        other = copy.copy(self)
        other.products = min(products, self.products)
        return other

    @cached_property
    def likelihood(self) -> Tensor:
        """Each unknown's scenario's probability, as a multiple of the mean one; else 1."""
        found, slots, stages = torch.ones_like(self.lower), self._slots, self.flat.problem.stages
        if slots and stages:
            found[slots.index[: slots.own]] = stages.chances.to(found) * stages.count
        return found

    def risk_neutral(self) -> "System":
        """With the risk measures' unknowns held where they weigh the scenarios evenly."""
        other, held = copy.copy(self), self.flat.unknowns.of_risk
        even = (
            self.flat.embed(self.flat.problem.start, central=True)[0] * self.flat.unknowns.is_weight
        )
        other.lower, other.upper = (
            torch.where(held, even, end) for end in (self.lower, self.upper)
        )
        other.sides = Sides.of(other.lower, other.upper)
        return other

    def value(self, z: Tensor) -> Tensor:
        return self.flat.value(z)

    def linearize(self, z: Tensor) -> tuple[Tensor, Matrix]:
        if self._last is None or not torch.equal(self._last[0], z):
            self._last = None
            derivative = self.flat.derivative(z)
            self._last = z, derivative.value, self._matrix(derivative)
        return self._last[1:]

    @cached_property
    def _generic_points(self) -> tuple[Tensor, Tensor]:
        """Two points of the domains near the start, where nothing is special."""
        flat, problem = self.flat, self.flat.problem
        size = problem.space.members.peak(problem.start)
        moves = torch.where(size > 0, size, 1.0) * (problem.probe(2, "generic") + 2) / 10
        points = problem.space.project(problem.start + moves)
        extra = (self.random(2, "generic") + 2) / 20 * ~flat.unknowns.is_decision
        first, second = (
            flat.embed(x, central=True) + e for x, e in zip(points, extra, strict=True)
        )
        return first.clamp(self.lower, self.upper), second.clamp(self.lower, self.upper)

    def _inspect(self) -> Form:
        flat, problem = self.flat, self.flat.problem
        z, other = self._generic_points
        flat.by_differences = not self._autograd_agrees(z, other)
        square = problem.space.most_runs * flat.size**2
        if flat.by_differences:
            return "dense" if flat.size <= MOST_BY_DIFFERENCES else "products"
        if flat.size <= SMALL and square <= 4 * _DENSE_ENTRIES:
            return "dense"
        slots = self._slots
        if slots and problem.space.most_runs * len(slots.border) ** 2 <= _BORDER_ENTRIES:
            return "bordered"
        scan = flat.size * 2**22 / flat.products_at_once
        if scan > (_FRUGAL_SCAN_ELEMENTS if self._frugal else _SCAN_ELEMENTS):
            return "products"
        some = torch.linspace(0, flat.size - 1, _SAMPLED_ROWS, device=z.device).long()
        rows = jacobian.rows(flat.derivative(z), some, flat.products_at_once)
        counts = torch.cat([batch.any(1).sum(-1) for batch in rows]).sort().values
        # The fullest row may be one of very few.
        share = float(counts[:-1].float().mean()) / flat.size
        if self._is_crowd(share * flat.size) and not self._direct:
            self.could_factor = square <= _DENSE_ENTRIES or share * square <= _SPARSE_ENTRIES
            self.products = self.products // 4 if self.could_factor else self.products
            return "products"
        if share < _SPARSE_SHARE and share * square <= _SPARSE_ENTRIES:
            return "sparse"
        return "dense" if square <= _DENSE_ENTRIES else "products"

    def _is_crowd(self, entries_in_row: float) -> bool:
        """Small members that each feel many others: factors fill up, and GMRES is quick."""
        members = self.flat.unknowns.blocks(_LARGEST_BLOCK)
        covered = sum(block.numel() for block in members)
        own = max((block.shape[1] for block in members), default=0)
        return covered > max(_CROWD, 0.99 * self.flat.size) and entries_in_row > own + 10

    def _autograd_agrees(self, z: Tensor, other: Tensor) -> bool:
        """Whether second derivatives exist, and match the change of the map along a chord.

        One short chord that agrees is enough, since a kink or rounding can spoil the others.
        """
        middle, chord = (z + other) / 2, other - z
        if self.flat.unknowns.opaque or (self.flat.average.draws and self.flat.plan.rounded):
            chord = chord * (self.flat.gamma == 0) * (not self.flat.plan.rounded)
        try:
            derivative = self.flat.derivative(middle)
            mixed = self.random(3, "terms") * (middle.abs() + chord.abs())
            pushed = derivative.push(torch.cat([chord[None], mixed]))
            derivative.pull(torch.stack([chord, chord]))
        except RuntimeError:
            return False
        slope, terms = pushed[0], pushed[1:].abs().sum(0)
        wrong = torch.ones_like(slope, dtype=torch.bool)
        for width in (0.1, 10 * self.eps**0.5):
            ahead, behind = (self.value(middle + side * chord) for side in (width, -width))
            secant = (ahead - behind) / (2 * width)
            rounding = 50 * self.eps * (ahead.abs() + terms) / width + 1e-5 * terms
            wrong &= (secant - slope).abs() > 0.02 * (secant.abs() + slope.abs()) + rounding
            if not wrong.any():
                break
        return not wrong.any()

    @cached_property
    def _members(self) -> Members:
        found = [] if self.flat.by_differences else self.flat.unknowns.blocks(_LARGEST_BLOCK)
        return Members(found, self.flat, self.random(1, "members")[0] + 2)

    def _matrix(self, derivative: Derivative) -> Matrix:
        if self.form == "products":
            return Products(derivative, self._members.at(derivative), self.signs, self.products)
        if self._constant is not None and self._explains(self._constant, derivative, 0):
            return self._constant
        if self.form == "dense":
            matrix: Matrix = Dense(jacobian.dense(derivative, self.flat.products_at_once))
        elif self.form == "bordered":
            matrix = self._bordered(derivative)
        else:
            matrix = self._sparse(derivative)
        self._constant = matrix if self.flat.size > SMALL and self.is_affine else None
        return matrix

    def _sparse(self, derivative: Derivative) -> Matrix:
        """An entry that was zero so far need not be so here, so the pattern is always checked."""
        at_once = self.flat.products_at_once
        if self._pattern is not None:
            matrix = Sparse(self._pattern, self._pattern.values(derivative, at_once))
            if self._explains(matrix, derivative, 1e3):
                return matrix
        found, values = Pattern.scan(derivative, at_once)
        self._pattern = found if self._pattern is None else self._pattern | found
        return Sparse(found, values)

    def _bordered(self, derivative: Derivative) -> Matrix:
        """A few glances mostly show a block's pattern. It is checked in every scenario."""
        assert self._slots is not None
        sparsity = self._sparsity = self._sparsity or Sparsity(
            self._slots, self.flat.products_at_once
        )
        for turn in _GLANCES:
            if turn != 0 or not sparsity.is_known:
                sparsity.widen(derivative, turn)
            entries, known = sparsity.entries(derivative), self._structure
            if known is None or not known.holds(entries):
                known = self._structure = Structure(
                    self._slots, entries.row, entries.column, self.flat.problem.team
                )
            if self._explains(matrix := Bordered(known, entries), derivative, 1e3):
                break
        return matrix

    def _explains(self, matrix: Matrix, derivative: Derivative, slack: float) -> bool:
        probe = (self.random(1, "explains") + 2).expand(1, *derivative.value.shape)
        # A column of the border sums over the scenarios, and so does its rounding.
        sums = torch.full_like(self.lower, 16 + slack)
        if self._slots:
            sums[self._slots.border] += self._slots.scenarios
        rounding = sums * self.eps * matrix.magnitudes(probe[0], transposed=True)
        missed = derivative.pull(probe)[0] - matrix.times(probe[0], transposed=True)
        return not (missed.abs() > rounding).any()

    def _seems_affine(self) -> bool:
        """Whether the Jacobian is the same at two points. That is a guess, and never evidence."""
        flat = self.flat
        if flat.unknowns.opaque or flat.plan.rounded or flat.by_differences:
            return False
        probe = (self.random(1, "affine") + 2).expand(1, flat.problem.runs, -1)
        first, second = (flat.derivative(z).pull(probe) for z in self._generic_points)
        return torch.equal(first, second)


class Linear(System):
    """A system to first order around `z`."""

    def __init__(self, system: System, z: Tensor) -> None:
        vars(self).update(vars(system))
        self._at, (self._value, self._slopes) = z, system.linearize(z)
        self.is_affine = self.is_model = True
        self.gauged = None
        self._known = z, self._value

    def value(self, z: Tensor) -> Tensor:
        if self._known[0] is not z:
            self._known = z, self._value + self._slopes.times(z - self._at)
        return self._known[1]

    def linearize(self, z: Tensor) -> tuple[Tensor, Matrix]:
        return self.value(z), self._slopes


class Proximal(System):
    """F(z) + pull·(z − anchor)."""

    def __init__(self, system: System, anchor: Tensor, pull: Tensor) -> None:
        vars(self).update(vars(system))
        self._inner, self._anchor, self._pull = system, anchor, pull

    def value(self, z: Tensor) -> Tensor:
        return self._inner.value(z) + self._pull * (z - self._anchor)

    def linearize(self, z: Tensor) -> tuple[Tensor, Matrix]:
        value, matrix = self._inner.linearize(z)
        return value + self._pull * (z - self._anchor), Shifted(matrix, self._pull)


class Systems:
    """A problem's systems, each made when it is first needed."""

    def __init__(self, problem: Problem, *, frugal: bool = False) -> None:
        self.problem, self._frugal = problem.alone, frugal
        self._made: dict[tuple[Plan, bool], System] = {}

    @cached_property
    def plan(self) -> Plan:
        return survey(self.problem)

    @property
    def has_spare(self) -> bool:
        """Whether the spare system differs from the first."""
        return bool(self.plan.spare) or (self.lifted().could_factor and not self._frugal)

    def lifted(self, spare: bool = False) -> System:
        """The spare one serves where the first has failed. It lifts every kink, and factors."""
        return self._of(self.plan.with_spare() if spare else self.plan, spare)

    def release(self) -> None:
        self._made.clear()

    def plain(self) -> System:
        """With the kinks as they are."""
        return self._of(Plan(), False)

    def _of(self, plan: Plan, direct: bool) -> System:
        if (plan, direct) not in self._made:
            with self.problem.field.work.uncounted():
                flat = FlatProblem(self.problem, plan, Average(self.problem.example_draws()))
                self._made[plan, direct] = System(flat, frugal=self._frugal, direct=direct)
        self._made[plan, direct].forget()
        return self._made[plan, direct]
