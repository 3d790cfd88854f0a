"""Where a leader's search begins."""

import numpy as np
import torch
from torch.quasirandom import SobolEngine

from .functions import Array
from .mpec import MPEC, Point
from .settings import SEARCH


def extents(mpec: MPEC, around: Point, positions: Array) -> Array:
    """How far these decisions may have to go: their sizes, those at which they matter, or 1."""
    width = (mpec.limits.upper - mpec.limits.lower)[positions]
    natural = np.minimum(around.scales.natural[positions], SEARCH.most_natural)
    return np.maximum(around.scales.sizes[positions], np.minimum(width, np.maximum(natural, 1)))


def scattered(mpec: MPEC, around: Point, positions: Array, index: int) -> Array:
    """The unknowns of `around`, with those at `positions` at the `index`-th of Sobol's points.

    The points are spread evenly over a finite box. Without one, they are so in asinh(z/size), which
    gives each order of magnitude its share. A box that is far wider than the size gets both.
    """
    lower = mpec.limits.lower[positions]
    upper = mpec.limits.upper[positions]
    centre = around.z[positions]
    sizes = extents(mpec, around, positions)
    is_wide = upper - lower > SEARCH.wide * sizes
    # Each of the two spreads has a sequence of its own.
    has_both = bool((is_wide & np.isfinite(upper - lower)).any())
    shares = _sobol(len(positions), index // (1 + has_both), mpec.program.whole.sampler.seed)
    reach = SEARCH.reaches[index % len(SEARCH.reaches)]
    low, high = (np.arcsinh(((end - centre) / sizes).clip(-reach, reach)) for end in (lower, upper))
    by_magnitude = centre + sizes * np.sinh(low + shares * (high - low))
    is_even = np.isfinite(upper - lower) & (~is_wide | bool(index % 2))
    z = around.z.copy()
    z[positions] = np.where(is_even, lower + shares * (upper - lower), by_magnitude)
    return z


def _sobol(size: int, index: int, seed: int) -> Array:
    """Beyond the dimensions that the sequence has, its coordinates repeat."""
    with torch.device("cpu"):
        engine = SobolEngine(min(size, SobolEngine.MAXDIM), scramble=True, seed=seed)
        return np.resize(engine.fast_forward(index).draw(dtype=torch.float64)[0].numpy(), size)
