"""Analyses a sparse pattern once, and picks its direct solver by the fill that each would make."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._mcp.assembly import Pattern
from .._runtime.memory import free_bytes
from .._runtime.team import Team
from .._runtime.workers import interruptibly
from . import ldl, superlu
from .blocks import partition
from .dense import BalancedLU
from .direct import DirectSolver, Factorise
from .elimination import Elimination
from .ldl import LDL, Symmetry
from .ordering import graph_of, ordering
from .pivoted import pivoting_cost
from .superlu import SuperLU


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
        entries = self._pattern.dense(values)
        return lambda diagonal: _DenseFactors(BalancedLU(entries + diagonal.diag_embed()))


class _DenseFactors(NamedTuple):
    factors: BalancedLU

    def solve(self, rhs: Tensor, transposed: bool) -> Tensor:
        return self.factors.solve(rhs, transposed=transposed)


class Analysis:
    """`solver` is the quickest that fits into the memory, or else the smallest.

    `symmetry` tells whether the first matrix has it. It is asked only if that can matter.
    """

    def __init__(
        self,
        pattern: Pattern,
        runs: int,
        like: Tensor,
        team: Team,
        symmetry: Callable[[], Symmetry | None],
    ) -> None:
        self.pattern = pattern
        self._runs = runs
        self._like = like
        # Ranks must choose alike, so all go by the least that any of them has.
        self.free = -team.agree([-free_bytes(like.device)])[0]
        seconds = self._on_device(team)
        quickest = min((seconds[each] for each in self._fitting(seconds)), default=math.inf)
        seconds |= self._on_host(symmetry, quickest)

        fitting = self._fitting(seconds)
        self.fits = bool(fitting)
        if fitting:
            self.solver = min(fitting, key=lambda solver: seconds[solver])
        else:
            self.solver = min(seconds, key=lambda solver: solver.bytes)

    def _fitting(self, solvers: Iterable[DirectSolver]) -> list[DirectSolver]:
        return [solver for solver in solvers if solver.bytes <= self.free]

    def _on_device(self, team: Team) -> dict[DirectSolver, float]:
        """The dense solver, and that for blocks if the pattern has them, with their seconds."""
        solvers: list[DirectSolver] = [Densified(self.pattern, self._runs, self._like)]
        blocks = interruptibly(lambda: partition(self.pattern, self._runs))
        if blocks is not None:
            solvers.append(Elimination(blocks, self._runs, self._like, team))
        speedup = 1.0 if self._like.is_cpu else SETTINGS.device_speedup
        return {solver: solver.seconds / speedup for solver in solvers}

    def _on_host(
        self, find_symmetry: Callable[[], Symmetry | None], to_beat: float
    ) -> dict[DirectSolver, float]:
        """The sparse solvers, unless they would lose even if they made no fill."""
        pattern = self.pattern
        to_beat -= SETTINGS.seconds_to_order * pattern.size / SETTINGS.factorisations
        if to_beat <= self._runs * ldl.least_seconds(pattern):
            return {}
        symmetry = find_symmetry()
        if symmetry is None and to_beat <= self._runs * superlu.least_seconds(pattern):
            return {}
        order = interruptibly(lambda: ordering(graph_of(pattern)))
        solvers: list[DirectSolver] = [SuperLU(pattern, order, self._runs)]
        if symmetry is not None:
            solvers.append(LDL(symmetry, order, self._runs, otherwise=solvers[0]))
        return {solver: solver.seconds for solver in solvers}

    @cached_property
    def may_pivot(self) -> bool:
        """Whether a sparse LU with row pivoting is affordable."""
        seconds, size = interruptibly(lambda: pivoting_cost(self.pattern, self._runs))
        allowed = max(SETTINGS.pivoting_factor * self.solver.seconds, SETTINGS.pivoting_seconds)
        return seconds <= allowed and size <= self.free - self.solver.bytes

    @cached_property
    def diagonal(self) -> Tensor:
        """The places of the diagonal's entries in the pattern."""
        places = np.flatnonzero(self.pattern.rows() == self.pattern.columns)
        return torch.from_numpy(places.astype(self.pattern.columns.dtype)).to(self._like.device)
