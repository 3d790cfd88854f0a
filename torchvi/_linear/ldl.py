"""Sparse LDLᵀ by QDLDL, on the host, for a Jacobian that is symmetric but for its rows' signs.

That is so for one player's problem, and for any game with a potential: the rows of the multipliers
are −g, so with those turned, K = S·J is the Hessian of a Lagrangian. QDLDL analyses the pattern
once, where SuperLU does so in each factorisation.
"""

import weakref
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.sparse import csc_array, csr_array
from torch import Tensor

from .._graph.forms import to_numpy
from .._mcp.assembly import Pattern
from .._runtime.clock import heed
from .._runtime.limits import short_of_memory
from .._runtime.workers import interruptibly
from .direct import BRIEF_SECONDS, DirectSolver, Factorise, Triangular
from .ordering import Ordering


@dataclass(frozen=True)
class LDLSettings:
    # What a factorisation takes for each column, each entry of the factor and each multiplication
    # of an LU factorisation. It has no dense kernels, so SuperLU is quicker where the fill is
    # heavy.
    seconds_per_column: float = 5e-8
    seconds_per_entry: float = 1.5e-8
    seconds_per_update: float = 7e-10
    # Two factors may be alive at once, each with its indices.
    bytes_per_entry: float = 32
    # Two entries count as equal if they differ by this share, which refinement takes out.
    asymmetry: float = 1e-10


SETTINGS = LDLSettings()


def least_seconds(pattern: Pattern) -> float:
    """What a factorisation takes if it makes no fill at all."""
    triangle = (len(pattern.columns) + pattern.size) / 2
    return SETTINGS.seconds_per_column * pattern.size + SETTINGS.seconds_per_entry * triangle


class Symmetry:
    """For a symmetric pattern. `signs` are the diagonal of S."""

    def __init__(self, pattern: Pattern, signs: np.ndarray, mirror: np.ndarray) -> None:
        self.signs = signs
        row = pattern.rows()
        # The lower triangle by rows is the upper one by columns, with the diagonal last in each.
        self._lower = np.flatnonzero(pattern.columns <= row)
        self._mirror = mirror[self._lower]
        self.indices = pattern.columns[self._lower]
        self.starts = np.r_[0, np.flatnonzero(self.indices == row[self._lower]) + 1]
        self._row_signs = signs[row[self._lower]]

    @classmethod
    def of(cls, pattern: Pattern, signs: np.ndarray) -> "Symmetry | None":
        """None if the pattern is not symmetric. That of a wide sum is not."""
        if pattern.size > pattern.unknowns:
            return None
        places = np.arange(len(pattern.columns), dtype=pattern.columns.dtype)
        mirrored = csr_array((places, pattern.columns, pattern.starts)).tocsc()
        is_symmetric = np.array_equal(mirrored.indptr, pattern.starts)
        is_symmetric = is_symmetric and np.array_equal(mirrored.indices, pattern.columns)
        return cls(pattern, signs, mirrored.data) if is_symmetric else None

    def triangle(self, values: Tensor) -> np.ndarray | None:
        """That of S·J for each run, or None if S·J is not symmetric."""
        entries = to_numpy(values)
        lower = entries[:, self._lower] * self._row_signs
        upper = entries[:, self._mirror] * self.signs[self.indices]
        return lower if (abs(lower - upper) <= SETTINGS.asymmetry * abs(lower)).all() else None


class LDL(DirectSolver):
    """A matrix that turns out not to be symmetric is left to the solver `otherwise`."""

    def __init__(
        self, symmetry: Symmetry, ordering: Ordering, runs: int, otherwise: DirectSolver
    ) -> None:
        self._symmetry = symmetry
        self._otherwise = otherwise
        each = SETTINGS.seconds_per_column * len(ordering.order)
        each += SETTINGS.seconds_per_entry * ordering.entries
        each += SETTINGS.seconds_per_update * ordering.updates
        self.seconds = runs * each
        self.bytes = runs * SETTINGS.bytes_per_entry * ordering.entries
        # QDLDL's objects whose factors are no longer in use. Each has analysed the pattern.
        self._vacant: list[Any] = []

    def loaded(self, values: Tensor) -> Factorise:
        triangle = self._symmetry.triangle(values)
        if triangle is None:
            return self._otherwise.loaded(values)
        return partial(self._factors, triangle)

    def _factors(self, triangle: np.ndarray, diagonal: Tensor) -> Triangular:
        symmetry = self._symmetry
        by_run = []
        for values, added in zip(triangle, to_numpy(diagonal), strict=True):
            heed()
            values = values.copy()
            values[symmetry.starts[1:] - 1] += symmetry.signs * added
            factor = partial(self._factor, csc_array((values, symmetry.indices, symmetry.starts)))
            by_run.append(factor() if self.seconds <= BRIEF_SECONDS else interruptibly(factor))
        factors = _Factors(by_run, symmetry.signs)
        weakref.finalize(factors, self._vacant.extend, [each for each in by_run if each])
        return factors

    def _factor(self, upper: csc_array) -> Any:
        """A pivot of zero gives None, or factors that fail the check of their answers."""
        import qdldl

        try:
            with short_of_memory("factoring the Jacobian"):
                if not self._vacant:
                    return qdldl.Solver(upper, upper=True)
                solver = self._vacant.pop()
                solver.update(upper, upper=True)
                return solver
        except RuntimeError as error:
            if "quasi-definite" not in str(error):
                raise
            return None


class _Factors:
    """J⁻¹ = K⁻¹·S, and its transpose is S·K⁻¹."""

    def __init__(self, by_run: list[Any], signs: np.ndarray) -> None:
        self._by_run = by_run
        self._signs = signs

    def solve(self, rhs: Tensor, transposed: bool) -> Tensor:
        given = to_numpy(rhs) if transposed else to_numpy(rhs) * self._signs
        found = np.empty_like(given)
        for place in np.ndindex(given.shape[:-1]):
            solver = self._by_run[place[-1]]
            found[place] = np.nan if solver is None else solver.solve(given[place])
        if transposed:
            found *= self._signs
        return torch.from_numpy(found).to(rhs.dtype).to(rhs.device)
