"""A leader's problem in its own decision u alone, with the followers' reply y(u) inside it.

Its constraints c join its cost in an augmented Lagrangian, so one backward pass through the reply
gives the whole slope:

    merit = (f − f₀)/terms + Σ (shifted² − λ²)/(2ρ),

where shifted is λ + ρ·c, and for an inequality at least 0.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from .._graph.forms import to_numpy
from .followers import Replies, Reply
from .functions import Array
from .mpec import MPEC, Point
from .settings import IMPLICIT


class Reading(NamedTuple):
    reply: Reply
    merit: float
    slope: Array | None  # in u, if there is one
    shifted: Array


class _Ended(Exception):
    pass


class Reduced:
    """The cost and the constraints are in the scales of `start`."""

    def __init__(self, mpec: MPEC, replies: Replies, start: Point) -> None:
        self._mpec = mpec
        self._replies = replies
        self._start = start
        self._multipliers = np.zeros(len(mpec.leader.rows))
        self._penalty = IMPLICIT.penalty

    def _merit(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """And the shifted multipliers, from the rows of `Functions.upper_rows`."""
        program = self._mpec.program
        leader = self._mpec.leader
        own = leader.rows - program.size
        excess = -rows[own] / rows.new_tensor(self._start.scales.terms[leader.rows])
        shifted = rows.new_tensor(self._multipliers) + self._penalty * excess
        is_equality = rows.new_tensor(program.is_equality[own], dtype=torch.bool)
        shifted = torch.where(is_equality, shifted, shifted.clamp(min=0))
        cost = (rows[leader.cost_row - program.size] - self._start.cost) / (
            self._start.terms or 1.0
        )
        squares = shifted.square().sum() - np.square(self._multipliers).sum()
        return cost + squares / (2 * self._penalty), shifted

    def read(self, u: Array) -> Reading | None:
        """None where there is no reply, or the merit is not finite."""
        program = self._mpec.program
        leader = self._mpec.leader
        reply = self._replies(self._mpec.moved(self._start.z, u), with_gradient=True)
        if reply is None:
            return None
        slope = None
        with torch.enable_grad():
            rows = program.functions.upper_rows(reply.x).to(program.system.lower)
            merit, shifted = self._merit(rows)
            # A quantity that a tie among the followers leaves open has no gradient.
            with suppress(ValueError):
                if reply.has_gradient:
                    (of_block,) = torch.autograd.grad(merit, reply.decided[leader.name])
                    first = program.whole.layout.block_at(int(leader.decisions[0])).start
                    slope = to_numpy(of_block.flatten())[leader.decisions - first]
        if not merit.isfinite():
            return None
        slope = slope if slope is not None and np.isfinite(slope).all() else None
        return Reading(reply, float(merit.detach()), slope, to_numpy(shifted))

    def minimised(self, units: Array) -> Reply | None:
        """By the method of multipliers, from the start. The first step is about one of `units`."""
        own = self._mpec.leader.decisions
        u = self._start.z[own]
        best = None
        for _ in range(IMPLICIT.rounds):
            readings = self._quasi_newton(u, np.where(units > 0, units, 1.0))
            if not readings:
                break
            best = min(readings, key=lambda reading: reading.merit)
            u = best.reply.z[own]
            if np.array_equal(best.shifted, self._multipliers):
                break
            self._multipliers = best.shifted
            self._penalty *= IMPLICIT.penalty_growth
        return None if best is None else best.reply

    def _quasi_newton(self, u: Array, units: Array) -> list[Reading]:
        """All that L-BFGS-B has read, up to a point without a slope or the end of its replies."""
        own = self._mpec.leader.decisions
        lower, upper = (limit[own] / units for limit in self._mpec.limits[:2])
        most = IMPLICIT.replies + IMPLICIT.replies_by_variable * len(own)
        readings: list[Reading | None] = []

        def merit(v: Array) -> tuple[float, Array]:
            is_far = self._mpec.program.is_far(self._mpec.moved(self._start.z, v * units))
            if is_far or len(readings) >= min(most, IMPLICIT.most_replies):
                raise _Ended
            readings.append(reading := self.read(v * units))
            if reading is None:
                # Any value above those that were met sends the line search back.
                return 1 + max((each.merit for each in readings if each), default=0.0), 0 * v
            if reading.slope is None:
                raise _Ended
            return reading.merit, reading.slope * units

        with suppress(_Ended):
            minimize(
                merit,
                u / units,
                method="L-BFGS-B",
                jac=True,
                bounds=np.stack([lower, upper], 1),
                options={"ftol": self._mpec.program.eps, "gtol": 0.0},
            )
        return [reading for reading in readings if reading is not None]
