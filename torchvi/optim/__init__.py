"""Optimizers for your own training loop. One parameter group is one player."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ._adaptive import Annealed, Extragradient
    from ._backward import backward
    from ._monitor import Monitor
    from ._paper import ASA, DASA, HSA

__all__ = ["ASA", "DASA", "HSA", "Annealed", "Extragradient", "Monitor", "backward"]


def __getattr__(name: str) -> object:
    """`solve` shares only the rules, and must not wait for the compiler that the classes import."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    for home in ("_adaptive", "_backward", "_monitor", "_paper"):
        names = vars(_import_module(f"{__name__}.{home}"))
        globals().update({each: names[each] for each in __all__ if each in names})
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
