"""Optimizers for your own training loop. One parameter group is one player."""

from ._adaptive import Annealed, Extragradient
from ._backward import backward
from ._paper import ASA, DASA, HSA

__all__ = ["ASA", "DASA", "HSA", "Annealed", "Extragradient", "backward"]
