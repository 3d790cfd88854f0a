"""Hard problems from the literature, each with an answer that is found without torchvi."""

from . import complementarity, programs
from .case import Case

CASES: dict[str, Case] = {
    name: case for family in (complementarity, programs) for name, case in family.CASES.items()
}

__all__ = ["CASES", "Case"]
