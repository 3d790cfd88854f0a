"""Many samples for each run, as a flat tuple of tensors."""

from collections.abc import Sequence

from torch import Tensor

# The noise's tensors, then a seed if the costs are random, then the perturbation if there is one.
# Each is (count, runs, ...).
Draws = tuple[Tensor, ...]


def take(draws: Draws, start: int, stop: int) -> Draws:
    return tuple(leaf[start:stop] for leaf in draws)


def swapped(draws: Sequence[Tensor]) -> Draws:
    """With the runs first, as a compiled loop takes its tensors; or back again."""
    return tuple(leaf.transpose(0, 1) for leaf in draws)


def length(draws: Draws) -> int:
    return len(draws[0]) if draws else 0
