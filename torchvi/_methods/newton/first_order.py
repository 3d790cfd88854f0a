"""Extragradient steps as a phase of `auto`. They need neither rows nor a regular Jacobian."""

from torch import Tensor

from ..._linear.system import System
from .. import formats
from ..descent import Descent
from ..repeater import Repeater
from .nearby import NewtonCorrection, with_multipliers
from .phases import Phase, Trial
from .settings import ACTIVE_SET


class FirstOrder(Phase):
    RECORD = formats.FIRST_ORDER

    def __init__(self, system: System) -> None:
        super().__init__(system)
        problem = system.problem
        self._descent = Descent(problem, Repeater(problem, False), NewtonCorrection(problem))
        draws, offset, _ = system.mcp.data
        if offset is not None:
            self._descent.use_pool(draws, offset.to(problem.like))

    def begin(self, z: Tensor) -> None:
        self._descent.begin_at(self.system.mcp.defined_point(z, with_slopes=True))

    def step(self, working: Tensor, most: int) -> Trial:
        descent = self._descent
        before = descent.steps
        descent.leave_alone(~working)
        descent.advance(most, self.system.eps**ACTIVE_SET.rough)
        # Polishes come after 1, 2, 4, ... rounds, so those that fail never take most of the time.
        is_ripe = working & (descent.done | (descent.rounds.bit_count() == 1))
        z = self.system.mcp.embed(descent.x)
        if is_ripe.any():
            z = with_multipliers(self.system, z, is_ripe & ~descent.failed)
        steps = max(descent.steps - before, 1)
        return Trial(
            z,
            is_ripe,
            descent.done,
            descent.gain,
            steps=steps,
            broken=descent.failed,
            failure=descent.failure,
        )
