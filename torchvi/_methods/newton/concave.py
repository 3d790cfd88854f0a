"""Tells the weights of concave kinks from those of convex ones.

A weight's row and its column of the Jacobian are opposed at a convex kink, and aligned at a concave
one. For random signs s, the mean of (J·s)·(Jᵀ·s) shows that for all weights at once, as the other
terms cancel.
"""

from dataclasses import dataclass

from torch import Tensor

from ..._graph.lifting import Added
from ..._graph.lifts import Role
from ..._linear.system import Local


@dataclass(frozen=True)
class ConcaveSettings:
    # The mean is over so many vectors of signs.
    draws: int = 32


SETTINGS = ConcaveSettings()


def concave_weights(local: Local, among: Tensor, moving: Tensor) -> Tensor:
    """Those of the unknowns `among` that weigh a kink which is concave in the `moving` ones."""
    system = local.system
    unknowns = system.unknowns
    candidates = among & unknowns.mask(
        span
        for span in unknowns.spans
        if span.role is Role.WEIGHT
        and isinstance(span.source, Added)
        and not span.source.kink.in_convex_chain
    )
    if not candidates.any():
        return candidates
    signs = system.random(SETTINGS.draws, "kinks").sign() * moving
    products = local.matrix.times(signs) * local.matrix.times(signs, transposed=True)
    return candidates & (products.sum(0) > 0)
