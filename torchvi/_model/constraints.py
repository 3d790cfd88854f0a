"""Named constraints, of a player or of the whole game."""

from collections.abc import Callable, Mapping
from typing import Any

from .risk import Risk, checked_risk


class Constraint:
    """`fn(x, xi) ≤ 0`, or `= 0` if `equal`, in every scenario; with a `risk`, that measure of it.

    `fn` may return a tensor of any shape, and each entry is a row. A population's is
    `fn(own, x, xi)`, with the members along the first axis.
    """

    # Of a game's constraint whose price is read: the players that it does not bind, and the player
    # and the key of the price's copy. See `prices`.
    _exempt: frozenset[str] = frozenset()
    _copy: tuple[str, str] | None = None

    def __init__(
        self, fn: Callable[..., Any], *, equal: bool = False, risk: Risk | None = None
    ) -> None:
        if not callable(fn):
            raise TypeError(f"a constraint must be a function of (x, xi), got {fn!r}")
        self.fn = fn
        self.equal = bool(equal)
        self.risk = checked_risk(risk)
        if self.equal and risk is not None and risk.weight:
            raise ValueError(f"an equality can hold for Mean(), but {risk} = 0 is not convex")


Constraints = Mapping[str, Constraint | Callable[..., Any]]


def checked_constraints(constraints: Any) -> dict[str, Constraint]:
    if not isinstance(constraints, Mapping | None):
        raise TypeError(f"constraints must be a dict by name, got {constraints!r}")
    for name in constraints or ():
        if not isinstance(name, str) or not name:
            raise TypeError(f"a constraint's name must be a string, got {name!r}")
    pairs = (constraints or {}).items()
    return {name: c if isinstance(c, Constraint) else Constraint(c) for name, c in pairs}
