"""Under noise, `auto` and `extragradient` solve the average over ever more samples.

Samples enter at three prices. The `pool`, a few of them, is evaluated at every step. The `store`
is evaluated a few times a stage, to correct the pool by a constant offset. Samples beyond the
store's capacity are evaluated once, and are remembered only as a correction to the store.
"""

import math

import torch
from torch import Tensor

from .._problem.draws import Draws, length, take
from .._problem.problem import Problem
from .._problem.sampled import Sample
from .base import MOST_STEPS, Budget, Claim, Judge, Method

_POOL, _FIRST_STAGE, _GROUPS = 16, 64, 64
# Fewer samples than this only find a start, as they may well miss a rare event.
_SERIOUS = 4096
# Fewer than this give no verdict.
_ENOUGH = 256
_STORE_ELEMENTS, _STORE_SAMPLES = 2**22, 2**15
# The optimisation error must stay under this share of the sampling error.
SHARE = 0.05

_NOT_ISOLATED = (
    "The residual is within its sampling noise, but more samples do not pin the solution down, as "
    "with a network's weights. Judge it with regret(), or add regularization= to the game."
)


class GrowingSample(Method):
    """The samples, and when to draw more. A subclass solves each stage."""

    SAVED = (
        *Method.SAVED,
        *("store", "pool", "overflow", "target", "blind_stages", "solved", "wobble", "last_error"),
    )

    def __init__(self, problem: Problem, budget: Budget, judge: Judge) -> None:
        super().__init__(problem, budget, judge)
        room = _STORE_ELEMENTS // (problem.space.most_runs * problem.sample_size)
        ways = problem.team.ways("samples")
        self.pool = budget.batch or -(-min(_POOL, max(2, problem.field.room)) // ways)
        self._capacity = max(self.pool, min(room, _STORE_SAMPLES))
        self._ways, self._limit = ways, budget.spendable(problem)
        self._spend_all = budget.samples is not None and budget.tol is None
        if budget.samples is None:
            self._limit = max(_SERIOUS, round(4 / max(self.tolerance, 1e-6) ** 2)) // ways
        self.store: Draws = ()
        self.target = int(min(max(_FIRST_STAGE // ways, self.pool), self._limit))
        # The sum over the samples outside the store, less the store's mean where each was seen.
        self.overflow = self.wobble = torch.zeros_like(problem.start)
        self.blind_stages, self.solved, self.last_error = 0, False, math.inf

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
        return self.drawn >= min(_SERIOUS // self._ways, self._limit)

    @property
    def _sample(self) -> Sample:
        drawn = max(self.drawn, 1)
        return Sample(self.store, _GROUPS, self.overflow / drawn, length(self.store) / drawn)

    def steps_left(self) -> int:
        return (self.budget.steps or MOST_STEPS) - self.steps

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
            count, stored = (
                min(self.target - self.drawn, 4 * self._capacity),
                self._mean(self.store),
            )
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
            self._next_stage(8 * self.drawn)
            return
        self.solved, team = True, self.problem.team
        if self.drawn >= self._limit or team.all(self._stage_claim().stuck | self.failed):
            self.finished = True
        elif self._spend_all:
            self._next_stage(4 * self.drawn)
        else:
            error = self.judge(self._claim()).error
            worst = float(team.max(torch.where(self.failed, 0.0, error).max(), "runs"))
            # Four times the samples should halve the error. Along a flat direction they do not.
            blind = worst > 10 * self.tolerance and not worst < 0.8 * self.last_error
            self.last_error, self.blind_stages = worst, self.blind_stages + 1 if blind else 0
            self.finished = worst <= self.tolerance or self.blind_stages > 1
            needed = 1.2 * (worst / self.tolerance) ** 2 if self.tolerance else math.inf
            if not self.finished:
                self._next_stage(self.drawn * min(max(needed, 1.5), 4))

    def recent_draws(self) -> Draws:
        return take(self.store, 0, _POOL)

    def reopen(self) -> None:
        if self.finished and not self.problem.team.all(self.failed):
            self.finished, self.blind_stages = False, 0
        self.target = int(max(self.drawn, min(self.target, self._limit)))

    def _claim(self) -> Claim:
        claim = self._stage_claim()
        claim.solved_on = self._sample
        claim.ready = self.solved and self.drawn * self._ways >= _ENOUGH
        if self.blind_stages > 1:
            claim.stuck, claim.advice = torch.ones_like(claim.stuck), _NOT_ISOLATED
        return claim

    def glimpse(self) -> Claim:
        return self._claim()

    def claim(self) -> Claim:
        claim, count = self._claim(), self.budget.fresh(self.problem)
        claim.fresh = self.problem.draw(count, "fresh", self.steps, self.drawn)
        return claim
