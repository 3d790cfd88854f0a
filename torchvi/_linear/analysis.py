"""Analyses a sparse pattern once, and picks its direct solver by the fill that each would make."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._mcp.assembly import Pattern
from .._runtime.memory import free_bytes
from .._runtime.team import Team
from .blocks import partition
from .dense import BalancedLU
from .direct import DirectSolver, Factorise
from .elimination import Elimination
from .ldl import LDL, Symmetry
from .ordering import graph_of, ordering
from .pivoted import pivoting_cost
from .superlu import SuperLU, least_seconds


@dataclass(frozen=True)
class AnalysisSettings:
    # A multiplication of LAPACK's LU, and the handling of an entry of its matrix.
    seconds_per_dense_update: float = 1e-10
    seconds_per_dense_entry: float = 3e-8
    # What runs on an accelerator is taken to be this much quicker than it is on the CPU.
    device_speedup: float = 10.0
    # Ordering a pattern and counting its fill takes this long for each unknown. It is skipped if
    # it could not pay over so many factorisations.
    seconds_to_order: float = 3e-6
    factorisations: int = 25
    # Pivoting mends a failed factorisation if it takes no more than this many times as long, or
    # than this many seconds.
    pivoting_factor: float = 30.0
    pivoting_seconds: float = 2.0


SETTINGS = AnalysisSettings()


class Densified(DirectSolver):
    """For a pattern that fills up anyway."""

    def __init__(self, pattern: Pattern, runs: int, like: Tensor) -> None:
        self._pattern = pattern
        each = (
            SETTINGS.seconds_per_dense_update * pattern.size / 3 + SETTINGS.seconds_per_dense_entry
        )
        self.seconds = runs * each * pattern.size**2
        self.bytes = 5 * runs * like.itemsize * pattern.size**2

    def loaded(self, values: Tensor) -> Factorise:
        pattern = self._pattern
        row, column = (
            torch.from_numpy(each).to(values.device) for each in (pattern.rows(), pattern.columns)
        )
        entries = values.new_zeros(len(values), pattern.size, pattern.size)
        entries[:, row, column] = values
        return lambda diagonal: _DenseFactors(BalancedLU(entries + diagonal.diag_embed()))


class _DenseFactors(NamedTuple):
    factors: BalancedLU

    def solve(self, rhs: Tensor, transposed: bool) -> Tensor:
        return self.factors.solve(rhs, transposed=transposed)


class Analysis:
    """`solver` is the quickest that fits into the memory, or else the smallest.

    `symmetry` is given if the first matrix has it.
    """

    def __init__(
        self,
        pattern: Pattern,
        runs: int,
        like: Tensor,
        team: Team,
        symmetry: Symmetry | None = None,
    ) -> None:
        self.pattern = pattern
        self._runs = runs
        self._like = like
        on_device: list[DirectSolver] = [Densified(pattern, runs, like)]
        if (found := partition(pattern, runs)) is not None:
            on_device.append(Elimination(found, runs, like, team))
        del found
        speedup = 1.0 if like.is_cpu else SETTINGS.device_speedup
        seconds = {solver: solver.seconds / speedup for solver in on_device}
        # Ranks must choose alike, and only the device's solvers can be told apart without an order.
        self.free = -team.agree([-free_bytes(like.device)])[0]
        floor = runs * (least_seconds(pattern) if symmetry is None else symmetry.least_seconds)
        floor += SETTINGS.seconds_to_order * pattern.size / SETTINGS.factorisations
        if not any(seconds[solver] <= floor and solver.bytes <= self.free for solver in on_device):
            order = ordering(graph_of(pattern))
            general = SuperLU(pattern, order, runs)
            seconds[general] = general.seconds
            if symmetry is not None:
                symmetric = LDL(symmetry, order, runs, general)
                seconds[symmetric] = symmetric.seconds
        fitting = [solver for solver in seconds if solver.bytes <= self.free]
        self.fits = bool(fitting)
        self.solver = (
            min(fitting, key=seconds.__getitem__)
            if fitting
            else min(seconds, key=lambda s: s.bytes)
        )

    @cached_property
    def may_pivot(self) -> bool:
        """Whether a sparse LU with row pivoting is affordable."""
        seconds, size = pivoting_cost(self.pattern, self._runs)
        allowed = max(SETTINGS.pivoting_factor * self.solver.seconds, SETTINGS.pivoting_seconds)
        return seconds <= allowed and size <= self.free - self.solver.bytes

    @cached_property
    def diagonal(self) -> Tensor:
        """The places of the diagonal's entries in the pattern."""
        places = np.flatnonzero(self.pattern.rows() == self.pattern.columns)
        return torch.from_numpy(places).to(self._like.device)
