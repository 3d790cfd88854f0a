"""What the direct solvers for a sparse pattern have in common."""

from collections.abc import Callable
from typing import Protocol

from torch import Tensor


class Triangular(Protocol):
    def solve(self, rhs: Tensor, transposed: bool) -> Tensor:
        """For one vector a run, over the unknowns and the sums."""


# Factors a matrix with this added to its diagonal, which is (runs, size).
Factorise = Callable[[Tensor], Triangular]


class DirectSolver:
    """It is made once for a pattern. `seconds` and `bytes` are estimates for one factorisation."""

    seconds: float
    bytes: float

    def loaded(self, values: Tensor) -> Factorise:
        """With the entries of one matrix, (runs, entries), which may then be factored many times."""
        raise NotImplementedError
