"""Sparse LU by scipy's SuperLU, which works on the host, a run at a time."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import splu
from torch import Tensor

from .._graph.forms import to_numpy
from .._mcp.assembly import Pattern
from .._runtime.clock import heed
from .._runtime.limits import short_of_memory
from .._runtime.workers import ThreadBound, interruptibly
from .direct import BRIEF_SECONDS, DirectSolver, Factorise, Triangular
from .ordering import Ordering


@dataclass(frozen=True)
class SuperLUSettings:
    # What a factorisation takes for each column, each entry of a factor and each multiplication.
    seconds_per_column: float = 4e-7
    seconds_per_entry: float = 4e-8
    seconds_per_update: float = 5e-10
    # Both factors, with their indices and the room that SuperLU keeps for growing them.
    bytes_per_entry: float = 40
    # Panels of columns pay only where a column's update averages more multiplications than this.
    panels_from: float = 2000


SETTINGS = SuperLUSettings()

LU = ThreadBound[Any]


def least_seconds(pattern: Pattern) -> float:
    """What a factorisation takes if it makes no fill at all."""
    return (
        SETTINGS.seconds_per_column * pattern.size
        + SETTINGS.seconds_per_entry * len(pattern.columns) / 2
    )


def factorisation_cost(ordering: Ordering, runs: int) -> tuple[float, float]:
    """In seconds and in bytes."""
    seconds = SETTINGS.seconds_per_column * len(ordering.order)
    seconds += SETTINGS.seconds_per_entry * ordering.entries
    seconds += SETTINGS.seconds_per_update * ordering.updates
    return runs * seconds, runs * SETTINGS.bytes_per_entry * ordering.entries


class SuperLU(DirectSolver):
    def __init__(self, pattern: Pattern, ordering: Ordering, runs: int) -> None:
        self._pattern = pattern
        self._order = ordering.order
        self._rank = np.argsort(ordering.order)
        self._panel = 1 if ordering.updates < SETTINGS.panels_from * pattern.size else 12
        self.seconds, self.bytes = factorisation_cost(ordering, runs)

    @cached_property
    def _permuted(self) -> csc_array:
        """The matrix in the order of elimination. Its entries are their places in the pattern."""
        pattern = self._pattern
        places = np.arange(len(pattern.columns), dtype=pattern.columns.dtype)
        matrix = csr_array((places, pattern.columns, pattern.starts), (pattern.size, pattern.size))
        return csc_array(matrix[self._order][:, self._order])

    @cached_property
    def _diagonal(self) -> np.ndarray:
        matrix = self._permuted
        return np.flatnonzero(
            matrix.indices == np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr))
        )

    def loaded(self, values: Tensor) -> Factorise:
        return partial(self._factors, to_numpy(values)[:, self._permuted.data])

    def _factors(self, entries: np.ndarray, diagonal: Tensor) -> Triangular:
        layout = self._permuted
        factors = []
        for values, added in zip(entries, to_numpy(diagonal), strict=True):
            heed()
            values = values.copy()
            values[self._diagonal] += added[self._order]
            matrix = csc_array((values, layout.indices, layout.indptr), layout.shape)
            factor = partial(lu_or_none, matrix, "NATURAL", 0.0, self._panel)
            factors.append(factor() if self.seconds <= BRIEF_SECONDS else interruptibly(factor))
        return _Factors(factors, self._order, self._rank)


def lu_or_none(matrix: csc_array, order: str, threshold: float, panel: int) -> LU | None:
    """None if the matrix is not finite, or exactly singular.

    The diagonal is the pivot if it is the share `threshold` of its column's largest entry.
    """
    if not np.isfinite(matrix.data).all():
        return None
    options = {"SymmetricMode": not threshold, "Equil": False}
    try:
        with short_of_memory("factoring the Jacobian"):
            factors = splu(matrix, order, threshold, relax=1, panel_size=panel, options=options)
    except RuntimeError as error:
        # A panel that has no row left to pivot on has words of its own.
        if "singular" not in str(error) and "failed to factorize" not in str(error):
            raise
        return None
    return ThreadBound(factors)


class _Factors:
    def __init__(self, by_run: list[LU | None], order: np.ndarray, rank: np.ndarray) -> None:
        self._by_run = by_run
        self._order = order
        self._rank = rank

    def solve(self, rhs: Tensor, transposed: bool) -> Tensor:
        ordered = to_numpy(rhs).take(self._order, -1)
        found = solved_by_run(self._by_run, ordered, transposed).take(self._rank, -1)
        return torch.from_numpy(found).to(rhs.dtype).to(rhs.device)


def solved_by_run(by_run: list[LU | None], rhs: np.ndarray, transposed: bool) -> np.ndarray:
    """`rhs` is (..., runs, size), and is overwritten. A run without factors gets NaN."""
    for run, factors in enumerate(by_run):
        columns = rhs[..., run, :].T
        columns[...] = np.nan if factors is None else factors.value.solve(columns, "NT"[transposed])
    return rhs
