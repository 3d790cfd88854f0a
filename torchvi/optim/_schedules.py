"""The paper's stepsize sequences, in plain floats."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from .._runtime.checks import number


@dataclass(frozen=True)
class Harmonic:
    """γ_k = θ/k for k = 1, 2, ..."""

    theta: float

    @property
    def first(self) -> float:
        return self.theta

    def following(self, step: float, taken: int) -> float:
        return self.theta / (taken + 1)


@dataclass(frozen=True)
class Recursive:
    """γ_k = γ_{k−1}(1 − rate·γ_{k−1})."""

    first: float
    rate: float

    def __post_init__(self) -> None:
        if not 0 < self.rate * self.first < 1:
            raise ValueError(
                f"the stepsizes would not stay positive: (c/r)·γ₀ must lie between 0 and 1, "
                f"got {self.rate * self.first:g}; raise nu or lower c"
            )

    def following(self, step: float, taken: int) -> float:
        return step * (1 - self.rate * step)


Schedule = Harmonic | Recursive


@dataclass(frozen=True)
class Theorem:
    """The constants of Theorem 1."""

    eta: float
    lipschitz: float
    nu: float
    diameter: float
    c: float

    @classmethod
    def checked(
        cls, eta: Any, lipschitz: Any, nu: Any, diameter: Any, c: Any, relaxed: bool
    ) -> "Theorem":
        eta = number("eta", eta)
        lipschitz = number("lipschitz", lipschitz)
        c = eta / 4 if c is None else number("c", c)
        theorem = cls(eta, lipschitz, number("nu", nu), number("diameter", diameter), c)
        if eta > lipschitz:
            raise ValueError(f"eta cannot exceed lipschitz, got {eta:g} and {lipschitz:g}")
        if c > eta / 2:
            raise ValueError(f"c must be at most eta/2 = {eta / 2:g}, got {c:g}")
        if not relaxed and not theorem.holds:
            other = ""
            with suppress(ValueError):
                theorem.schedule()
                other = ", or pass relaxed=True to give up the error bound"
            raise ValueError(
                f"Theorem 1 needs nu ≥ diameter·lipschitz/√2 = {theorem.least_nu:g}, got "
                f"{theorem.nu:g}; raise nu{other}"
            )
        theorem.schedule()
        return theorem

    @property
    def beta(self) -> float:
        return (self.eta - 2 * self.c) / self.lipschitz

    @property
    def least_nu(self) -> float:
        return self.diameter * self.lipschitz / math.sqrt(2)

    @property
    def holds(self) -> bool:
        return self.nu >= self.least_nu * (1 - 1e-12)

    def ratio(self, r: Any) -> float:
        r = number("r", r)
        if not 1 <= r <= (1 + self.beta) * (1 + 1e-12):
            raise ValueError(
                f"r must lie in [1, 1 + (eta − 2c)/lipschitz] = [1, {1 + self.beta:.12g}], got {r}"
            )
        return r

    def schedule(self, r: float = 1.0) -> Recursive:
        first = r * self.c * (self.diameter / ((1 + self.beta) * self.nu)) ** 2
        return Recursive(first, self.c / r)

    def error_bound(self, least_step: float) -> float:
        """The bound on E‖x_k − x*‖² when a player with r = 1 is about to take `least_step`."""
        return ((1 + self.beta) * self.nu) ** 2 * least_step / self.c
