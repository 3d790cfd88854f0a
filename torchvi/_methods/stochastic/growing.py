"""Under noise, `auto` and `extragradient` solve the average over ever more samples.

Samples enter at three prices. The `pool`, a few of them, is evaluated at every step. The `store`
is evaluated a few times a stage, to correct the pool by a constant offset. Samples beyond the
store's capacity are evaluated once, and are remembered only as a correction to the store.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._noise.draws import Draws, length, take
from ..._sampled import rarity
from ..._sampled.means import Sample
from ..._sampled.problem import Problem
from .. import formats
from ..base import BUDGET, Budget, Claim, Judge, Method


@dataclass(frozen=True)
class GrowingSettings:
    # The first pool, the first stage, and the groups from which standard errors are estimated.
    pool: int = 16
    first_stage: int = 64
    groups: int = 64
    # Fewer samples than this only find a start, as they may well miss a rare event.
    serious: int = 4096
    # Fewer than this give no verdict.
    enough: int = 256
    # Until then the sample grows by the first factor. After that it grows by what the tolerance
    # needs, with this margin, but by a factor between the next two. A pool grows by the last too.
    early_growth: int = 8
    margin: float = 1.2
    least_growth: float = 1.5
    growth: int = 4
    # A stage is blind if it leaves this share of the error, far above the tolerance.
    blind: float = 0.8
    # The store holds at most so many numbers, and so many samples.
    store_elements: int = 2**22
    store_samples: int = 2**15
    # The optimisation error must stay under this share of the sampling error.
    share: float = 0.05


SETTINGS = GrowingSettings()

NOT_ISOLATED = "The residual is within its sampling noise, but more samples do not pin x down."


class GrowingSample(Method):
    """The samples, and when to draw more. A subclass solves each stage."""

    RECORD = formats.GROWING

    def __init__(self, problem: Problem, budget: Budget, judge: Judge) -> None:
        super().__init__(problem, budget, judge)
        room = SETTINGS.store_elements // (problem.space.most_runs * problem.sample_size)
        ways = problem.team.ways("samples")
        self.pool = budget.batch or -(-min(SETTINGS.pool, max(2, problem.oracle.room)) // ways)
        self._capacity = max(self.pool, min(room, SETTINGS.store_samples))
        self._ways = ways
        self._limit = budget.spendable(problem)
        self._spend_all = budget.samples is not None and budget.tol is None
        if budget.samples is None:
            self._limit = max(SETTINGS.serious, round(4 / max(self.tolerance, 1e-6) ** 2)) // ways
        self.store: Draws = ()
        self.target = int(min(max(SETTINGS.first_stage // ways, self.pool), self._limit))
        # The sum over the samples outside the store, less the store's mean where each was seen.
        self.overflow = self.wobble = torch.zeros_like(problem.start)
        self.blind_stages = 0
        self.solved = False
        self.last_error = math.inf

    def _mean(self, draws: Draws) -> Tensor:
        """The map at the present point, in this rank's coordinates."""
        raise NotImplementedError

    def _begin_stage(self) -> None:
        raise NotImplementedError

    def _work(self, most: int) -> None:
        raise NotImplementedError

    def _stage_claim(self) -> Claim:
        """The point, and the runs in which this stage is stuck."""
        raise NotImplementedError

    @property
    def _serious(self) -> bool:
        return self.drawn >= min(SETTINGS.serious // self._ways, self._limit)

    @property
    def _has_room(self) -> bool:
        return self.drawn < self._capacity

    def _is_spread_unseen(self) -> bool:
        """Standard errors come from the store, so once that is full, no more draws would help."""
        if self._has_room:
            return False
        team = self.problem.team
        unseen = rarity.is_unseen(self.problem, self.store).to(self.overflow)
        return team.any(team.mean(unseen.expand(len(self.failed), 1), "samples") == 1)

    @property
    def _sample(self) -> Sample:
        drawn = max(self.drawn, 1)
        return Sample(
            self.store, SETTINGS.groups, self.overflow / drawn, length(self.store) / drawn
        )

    def steps_left(self) -> int:
        return (self.budget.steps or BUDGET.most_steps) - self.steps

    def advance(self, most: int) -> None:
        if self.drawn < self.target:
            self._draw_more()
        else:
            self._work(most)
        self.finished = self.finished or self.problem.team.all(self.failed)

    def _draw_more(self) -> None:
        kept = min(self.target, self._capacity) - length(self.store)
        if kept > 0:
            new = self.problem.draw(kept, "store", self.drawn)
            pairs = zip(self.store, new, strict=True)
            self.store = tuple(torch.cat(pair) for pair in pairs) if self.store else new
            self.drawn += kept
        else:
            count = min(self.target - self.drawn, 4 * self._capacity)
            stored = self._mean(self.store)
            for start in range(0, count, self._capacity):
                new = self.problem.draw(min(count - start, self._capacity), "overflow", self.drawn)
                self.overflow = self.overflow + length(new) * (self._mean(new) - stored)
                self.drawn += length(new)
        if self.drawn == self.target:
            self._begin_stage()

    def _next_stage(self, wanted: float) -> None:
        # A last stage that adds little is merged with the one before.
        merged = 2 * wanted > self._limit and self._spend_all
        self.target = int(self._limit if merged else min(wanted, self._limit))

    def _end_stage(self) -> None:
        if not self._serious:
            self._next_stage(SETTINGS.early_growth * self.drawn)
            return
        self.solved = True
        team = self.problem.team
        if self.drawn >= self._limit or team.all(self._stage_claim().stuck | self.failed):
            self.finished = True
        elif self._spend_all:
            self._next_stage(SETTINGS.growth * self.drawn)
        elif self._has_room and team.any(rarity.wants_more(self.problem, self.store)):
            self._next_stage(min(SETTINGS.growth * self.drawn, self._capacity))
        elif self._is_spread_unseen():
            self.finished = True
        else:
            error = self.judge(self._claim()).error
            worst = float(team.max(torch.where(self.failed, 0.0, error).max(), "runs"))
            # Four times the samples should halve the error. Along a flat direction they do not.
            blind = worst > 10 * self.tolerance and not worst < SETTINGS.blind * self.last_error
            self.last_error = worst
            self.blind_stages = self.blind_stages + 1 if blind else 0
            self.finished = worst <= self.tolerance or self.blind_stages > 1
            needed = SETTINGS.margin * (worst / self.tolerance) ** 2 if self.tolerance else math.inf
            if not self.finished:
                self._next_stage(
                    self.drawn * min(max(needed, SETTINGS.least_growth), SETTINGS.growth)
                )

    def recent_draws(self) -> Draws:
        return take(self.store, 0, SETTINGS.pool)

    def reopen(self) -> None:
        if self.finished and not self.problem.team.all(self.failed):
            self.finished = False
            self.blind_stages = 0
        self.target = int(max(self.drawn, min(self.target, self._limit)))

    def _claim(self) -> Claim:
        claim = self._stage_claim()
        claim.solved_on = self._sample
        claim.ready = self.solved and self.drawn * self._ways >= SETTINGS.enough
        if self.blind_stages > 1:
            claim.stuck = torch.ones_like(claim.stuck)
            claim.advice = NOT_ISOLATED
        if self.finished and self._is_spread_unseen():
            claim.stuck = torch.ones_like(claim.stuck)
            claim.advice = rarity.unseen_advice(length(self.store) * self._ways, self.summing())
        return claim

    def glimpse(self) -> Claim:
        return self._claim()

    def claim(self) -> Claim:
        claim = self._claim()
        count = self.budget.fresh(self.problem)
        claim.fresh = self.problem.draw(count, "fresh", self.steps, self.drawn)
        return claim
