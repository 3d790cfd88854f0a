"""Hard problems from the literature, each with an answer that is found without torchvi."""

from . import complementarity, kinked, nash, nonlinear, programs
from .case import Case

CASES: dict[str, Case] = {
    name: case
    for family in (complementarity, nash, programs, nonlinear, kinked)
    for name, case in family.CASES.items()
}

__all__ = ["CASES", "Case"]
