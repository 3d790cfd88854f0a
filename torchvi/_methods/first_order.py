"""Extragradient steps as a rung of `auto`. They need neither rows nor a regular Jacobian."""

from torch import Tensor

from .._linear.system import System
from .descent import Descent
from .nearby import completed
from .repeater import Repeater
from .rungs import Rung, Trial


class FirstOrder(Rung):
    SAVED = ("descent",)

    def __init__(self, system: System) -> None:
        super().__init__(system)
        problem, (pool, offset, _) = system.flat.problem, system.flat.average
        self.descent = Descent(problem, Repeater(problem, False))
        if offset is not None:
            self.descent.pool, self.descent.offset = pool, offset.to(problem.like)

    def begin(self, z: Tensor) -> None:
        descent = self.descent
        descent.x = self.system.flat.defined_point(z)
        if descent.pool:
            descent.value = descent.field(descent.x)
            descent.check_defined(descent.pool)

    def step(self, working: Tensor, most: int) -> Trial:
        descent, before = self.descent, self.descent.steps
        descent.settled = descent.settled | ~working
        descent.advance(most, self.system.eps**0.6)
        # Polishes that keep failing get rarer, so they never take most of the time.
        ripe = working & (descent.done | (descent.rounds & (descent.rounds - 1) == 0))
        z = self.system.flat.embed(descent.x)
        if ripe.any():
            z = completed(self.system, z, ripe & ~descent.failed)
        trial = Trial(z, ripe, descent.done, descent.gain, steps=max(descent.steps - before, 1))
        return trial._replace(broken=descent.failed, failure=descent.failure)
