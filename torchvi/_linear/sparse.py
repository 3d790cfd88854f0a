"""A sparse Jacobian, whose wide sums have rows and columns of their own:

    [ S  U ]
    [ V  W ]   stands for J = S − U·W⁻¹·V.

W is −I plus the entries of sums in earlier sums, so W⁻¹ takes as many passes as they are deep.
"""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from .._mcp.assembly import Pattern
from .._runtime import memory
from .._runtime.clock import heed
from .._runtime.vectors import padded
from .analysis import Analysis
from .direct import Factorise, Rescaled, Triangular
from .matrix import Factors, Matrix
from .pivoted import PivotedFactors
from .refinement import Refined


class _Rows:
    """Some rows of the matrix, for products with one vector a run."""

    def __init__(self, pattern: Pattern, values: Tensor, rows: slice) -> None:
        starts = pattern.starts[rows.start : rows.stop + 1]
        entries = slice(starts[0], starts[-1])
        self._shape = (len(starts) - 1, pattern.size)
        self._values = values[:, entries]
        columns = pattern.columns[entries]
        # scipy's product is one pass over the entries, where torch needs three.
        self._on_host: Any = None
        if values.is_cpu and len(values) == 1:
            self._on_host = csr_array(
                (self._values[0].numpy(), columns, starts - starts[0]), self._shape
            )
            self._on_host_transposed = self._on_host.T
        else:
            row = np.repeat(np.arange(self._shape[0]), np.diff(starts))
            self._row = torch.from_numpy(row).to(values.device)
            self._column = torch.from_numpy(columns).to(values.device).long()

    def times(self, vector: Tensor, transposed: bool) -> Tensor:
        if self._on_host is not None:
            matrix = self._on_host_transposed if transposed else self._on_host
            return torch.from_numpy(matrix @ vector[0].numpy())[None]
        source, target = (self._row, self._column) if transposed else (self._column, self._row)
        terms = self._values * vector.index_select(1, source)
        sums = terms.new_zeros(len(terms), self._shape[transposed])
        return sums.scatter_add_(1, target.expand_as(terms), terms)


class Product:
    """With J, or its transpose."""

    def __init__(self, pattern: Pattern, values: Tensor) -> None:
        self._pattern = pattern
        self._runs = len(values)
        self._of_unknowns = _Rows(pattern, values, slice(0, pattern.unknowns))
        self._of_sums = _Rows(pattern, values, slice(pattern.unknowns, pattern.size))

    def __call__(self, vector: Tensor, transposed: bool) -> Tensor:
        if vector.ndim > 2:
            return torch.stack([self(each, transposed) for each in vector])
        heed()
        pattern = self._pattern
        vector = vector.expand(self._runs, -1)
        if transposed:
            found = self._of_unknowns.times(vector, True)
            for _ in range(pattern.depth):
                found += self._of_sums.times(found[:, pattern.unknowns :], True)
            return found[:, : pattern.unknowns]
        whole = padded(vector, pattern.size) if pattern.depth else vector
        for _ in range(pattern.depth):
            whole[:, pattern.unknowns :] += self._of_sums.times(whole, False)
        return self._of_unknowns.times(whole, False)


class Sparse(Matrix):
    """`values` are (runs, entries), in the order of the pattern.

    One that `is_constant` is factored at every step, and so keeps its entries loaded in the solver.
    """

    checks_itself = True

    def __init__(self, analysis: Analysis, values: Tensor, *, is_constant: bool) -> None:
        self._analysis = analysis
        self._is_constant = is_constant
        self._pattern = analysis.pattern
        self._values = values
        self._product = Product(self._pattern, values)

    @cached_property
    def _product_of_sizes(self) -> Product:
        """|S| + |U|·|W⁻¹|·|V|, which counts the terms of a sum that cancel."""
        sizes = self._values.abs()
        sizes[:, self._analysis.diagonal[self._pattern.unknowns :]] = -1
        return Product(self._pattern, sizes)

    @cached_property
    def _loaded(self) -> Factorise:
        return self._analysis.solver.loaded(self._values)

    def times(self, vector: Tensor, *, transposed: bool = False) -> Tensor:
        return self._product(vector, transposed)

    def magnitudes(self, sizes: Tensor, *, transposed: bool = False) -> Tensor:
        return self._product_of_sizes(sizes, transposed)

    def dense(self) -> Tensor:
        pattern = self._pattern
        cut = pattern.unknowns
        whole = pattern.dense(self._values)
        if pattern.size == cut:
            return whole
        of_sums = torch.linalg.solve(whole[:, cut:, cut:], whole[:, cut:, :cut])
        return whole[:, :cut, :cut] - whole[:, :cut, cut:] @ of_sums  # type: ignore[no-any-return]

    def on_host(self) -> Any:
        pattern = self._pattern
        entries = self._values[0].cpu().double().numpy()
        return csr_array((entries, pattern.columns, pattern.starts), (pattern.size, pattern.size))

    def diagonal(self) -> Tensor:
        """That of S."""
        return self._values[:, self._analysis.diagonal[: self._pattern.unknowns]]

    def factor(self, rows: Tensor, columns: Tensor, diagonal: Tensor) -> Factors:
        return Refined(self, rows, columns, diagonal)

    def unpivoted(self, rows: Tensor, columns: Tensor, diagonal: Tensor) -> Triangular:
        if self._is_constant:
            factorise = self._loaded
        else:
            memory.release(rows.numel())
            factorise = self._analysis.solver.loaded(self._values)
        return Rescaled(factorise, self._pattern.size, rows, columns, diagonal)

    def pivoted(self, rows: Tensor, columns: Tensor, diagonal: Tensor) -> Triangular | None:
        if not self._analysis.may_pivot:
            return None
        return PivotedFactors(self._pattern, self._values, rows, columns, diagonal)
