"""How an MCP's Jacobian is made: dense by autograd, sparse from its graph, or left as products."""

from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from .._graph.program import Unreadable
from .._mcp.assembly import Assembly
from .._mcp.derivative import (
    Derivative,
    Differences,
    ThroughProjections,
    dense_jacobian,
    jacobian_rows,
    mirrored,
    own_blocks,
)
from .._mcp.mcp import MCP
from .._runtime import memory
from .._runtime.vectors import padded
from .._runtime.workers import interruptibly
from .agreement import autograd_agrees, generic_points, products_agree
from .analysis import Analysis
from .dense import Dense
from .ldl import Symmetry
from .matrix import Matrix
from .products import SETTINGS as PRODUCTS
from .products import Blocks, Products, preconditioning_blocks
from .sparse import Product, Sparse
from .superlu import least_seconds


@dataclass(frozen=True)
class JacobianSettings:
    # Up to so many unknowns, autograd's dense Jacobian is quicker than reading the map's graph.
    small: int = 300
    # A dense Jacobian has at most so many entries over all the runs, or if it is small, four times
    # that.
    dense_entries: int = 2**24
    # It is dense too with more wide sums than this share of the decisions, up to so many unknowns.
    many_sums: float = 0.5
    full: int = 1000
    # Among small members that each feel all the others, GMRES is tried first from this cost of
    # a factorisation on, or without a graph, from this many unknowns on.
    crowd_seconds: float = 0.5
    crowd_unknowns: int = 1200
    # Its fill must also make it this many times as dear as none would, and the members must hold
    # this share of the unknowns.
    crowd_fill: float = 10.0
    crowd_share: float = 0.99
    # A factorisation that would take longer than this is left to GMRES.
    most_seconds: float = 600.0


SETTINGS = JacobianSettings()


class Form(Enum):
    DENSE = auto()
    SPARSE = auto()
    PRODUCTS = auto()


def _symmetry(assembly: Assembly, mcp: MCP) -> Symmetry | None:
    """If the Jacobian at the start is symmetric, but for the signs of the multipliers' rows."""
    signs = np.where(mcp.unknowns.is_dual.cpu(), -1.0, 1.0)
    symmetry = interruptibly(lambda: Symmetry.of(assembly.pattern, signs))
    if symmetry is None or symmetry.triangle(assembly.values(mcp, mcp.origin)) is None:
        return None
    return symmetry


class Jacobians:
    """A `direct` one factors whatever it can. Everything is worked out when it is first needed."""

    def __init__(self, mcp: MCP, *, direct: bool) -> None:
        self._mcp = mcp
        self._direct = direct
        self._runs = len(mcp.placement.start)
        self._infinite_rows: Tensor | None = None

    @cached_property
    def by_differences(self) -> bool:
        """Whether autograd's second derivatives are missing, or are not those of the map."""
        return not self._mcp.traced.structure.is_ordinary and not autograd_agrees(self._mcp)

    @property
    def is_small(self) -> bool:
        size = self._mcp.size
        return size <= SETTINGS.small and self._runs * size**2 <= 4 * SETTINGS.dense_entries

    @cached_property
    def _sparse(self) -> tuple[Assembly, Analysis] | None:
        mcp = self._mcp
        try:
            assembly = Assembly(mcp)
        except Unreadable:
            return None
        memory.release(mcp.size)
        if not mcp.traced.structure.is_ordinary and not self._agrees(assembly):
            return None
        symmetry = partial(_symmetry, assembly, mcp)
        analysis = Analysis(assembly.pattern, self._runs, mcp.lower, mcp.placement.team, symmetry)
        return assembly, analysis

    def _agrees(self, assembly: Assembly) -> bool:
        """An operation without a rule may hide a part of its slope, as in a saved factorisation."""
        mcp = self._mcp
        first, second = generic_points(mcp)
        found = Product(assembly.pattern, assembly.values(mcp, first))(second - first, False)
        expected = self.derivative(mcp, first, first).push((second - first)[None])[0]
        return products_agree(found, expected)

    @cached_property
    def _factored_form(self) -> Form | None:
        """The form in which the Jacobian can be factored, if there is one."""
        mcp = self._mcp
        if self.is_small or self._is_full:
            return Form.DENSE
        if self._sparse is not None:
            analysis = self._sparse[1]
            is_affordable = analysis.fits and analysis.solver.seconds <= SETTINGS.most_seconds
            return Form.SPARSE if is_affordable else None
        fits = self._runs * mcp.size**2 <= SETTINGS.dense_entries
        return Form.DENSE if fits and not self.by_differences else None

    @property
    def _is_full(self) -> bool:
        """Whether it has so many wide sums that they would not make it sparse.

        So it is where controls drive a nonlinear system over many periods.
        """
        mcp = self._mcp
        has_many_sums = mcp.traced.structure.sums > SETTINGS.many_sums * mcp.scenario.size
        fits = self._runs * mcp.size**2 <= SETTINGS.full**2
        is_one_block = mcp.unknowns.index is None
        return (
            has_many_sums and fits and is_one_block and not (mcp.is_affine or self.by_differences)
        )

    @cached_property
    def form(self) -> Form:
        """A factorisation if one is affordable, unless it is dear and GMRES should do well."""
        if self._factored_form is None:
            return Form.PRODUCTS
        if self._direct or self.is_small or self._is_full:
            return self._factored_form
        return Form.PRODUCTS if self._is_dear() and self._is_crowd() else self._factored_form

    def _is_dear(self) -> bool:
        if self._sparse is None:
            return self._mcp.size > SETTINGS.crowd_unknowns
        assembly, analysis = self._sparse
        # Many blocks are dear only by their number, and GMRES would be dearer still.
        by_fill = SETTINGS.crowd_fill * self._runs * least_seconds(assembly.pattern)
        return analysis.solver.seconds > max(SETTINGS.crowd_seconds, by_fill)

    def _is_crowd(self) -> bool:
        """Whether nearly all the unknowns lie in small blocks, which precondition GMRES."""
        return sum(block.numel() for block in self._blocks) > SETTINGS.crowd_share * self._mcp.size

    @property
    def could_factor(self) -> bool:
        """Whether GMRES was chosen only because it is likely to be quicker."""
        return self.form is Form.PRODUCTS and self._factored_form is not None

    @property
    def _lacks_memory(self) -> bool:
        return self.form is Form.PRODUCTS and self._sparse is not None and not self._sparse[1].fits

    @property
    def has_alternative(self) -> bool:
        """Whether a factorisation should take over if GMRES fails, given the memory for it."""
        return self.could_factor or self._lacks_memory

    def check_memory(self) -> None:
        if self._lacks_memory and self._sparse is not None:
            analysis = self._sparse[1]
            # Only `auto` sums over scenarios.
            other = ', or use method="extragradient"' * (
                self._mcp.placement.formulation.tree is None
            )
            raise MemoryError(
                f"factoring the Jacobian of {self._mcp.size:,} unknowns needs about "
                f"{analysis.solver.bytes / 1e9:,.1f} GB of memory, and "
                f"{analysis.free / 1e9:,.1f} GB is free. GMRES, which needs less, has failed on "
                f"it. Make the game smaller{other}"
            )

    @cached_property
    def _blocks(self) -> list[Tensor]:
        return [] if self.by_differences else preconditioning_blocks(self._mcp)

    def derivative(self, mcp: MCP, z: Tensor, inside: Tensor) -> Derivative:
        """Products with the Jacobian at `z`, whose map is evaluated at `inside`."""
        if self.by_differences:
            derivative: Derivative = Differences(
                mcp.map, inside, mcp.lower, mcp.upper, mcp.placement.eps
            )
        else:
            derivative = mcp.derivative(inside)
        if mcp.domains.opaque:
            return ThroughProjections(derivative, mcp.domains.tangent(z), 1 / mcp.gamma)
        return derivative

    def at(self, mcp: MCP, z: Tensor, inside: Tensor, products: int | None) -> Matrix:
        """`mcp` may have other data. `products` limits each solve by GMRES."""
        if self.form is Form.SPARSE:
            return self._sparse_at(mcp, inside)
        derivative = self.derivative(mcp, z, inside)
        if self.form is Form.DENSE:
            return Dense(self._dense(mcp, derivative))
        by_member = mcp.unknowns.index is None
        entries = own_blocks(derivative, self._blocks, mcp.products_at_once, own=by_member)
        signs = mcp.placement.random((1, mcp.size), "signs").sign().to(z)
        most = PRODUCTS.products // 4 if self.could_factor else PRODUCTS.products
        return Products(
            derivative, list(map(Blocks, self._blocks, entries)), signs, min(most, products or most)
        )

    def _dense(self, mcp: MCP, derivative: Derivative) -> Tensor:
        if self.by_differences or not mcp.has_mirrored_rows:
            return dense_jacobian(derivative, mcp.products_at_once)
        decisions = mcp.unknowns.is_decision.nonzero()[:, 0]
        rows = torch.cat(list(jacobian_rows(derivative, decisions, mcp.products_at_once)))
        return mirrored(rows.transpose(0, 1))

    def _sparse_at(self, mcp: MCP, inside: Tensor) -> Matrix:
        assert self._sparse is not None
        assembly, analysis = self._sparse
        values = assembly.values(mcp, inside)
        if self._infinite_rows is None:
            self._infinite_rows = padded(mcp.infinite_rows(inside), assembly.pattern.size)
        if self._infinite_rows.any():
            rows = torch.from_numpy(assembly.pattern.rows()).to(values.device)
            values = values.masked_fill(self._infinite_rows[:, rows], 0)
        return Sparse(analysis, values, is_constant=mcp.is_affine)
