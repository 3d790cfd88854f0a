"""Solving with a matrix A that may be singular, through the factors of A + δ."""

from torch import Tensor

from .matrix import Scaled

_FILTERS, _PASSES = 4, 3


def filtered(equations: Scaled, sources: Tensor) -> Tensor:
    """(A + δ)⁻¹ (A / (A + δ))⁴, which is the inverse where A is far above δ, and else nothing.

    GMRES leaves the null space alone by itself.
    """
    for _ in range(0 if equations.matrix.iterative else _FILTERS):
        sources = sources - equations.shift * equations.factors.solve(sources)
    return equations.factors.solve(sources)


def null_part(equations: Scaled, vector: Tensor, *, transposed: bool = False) -> Tensor:
    if equations.matrix.iterative:
        return vector - equations.solve(equations.times(vector))
    for _ in range(_PASSES):
        vector = equations.factors.solve(equations.shift * vector, transposed=transposed)
    return vector
