"""`auto` and `extragradient` under noise: solve the average over ever more samples.

Samples enter at three prices. The `pool`, a few of them, is evaluated at every step. The `store`
is evaluated a few times a stage, to correct the pool by a constant offset. Samples beyond the
store's capacity are evaluated once, and are remembered only as a correction to the store.
"""

import math

import torch
from torch import Tensor

from .._evidence.spread import Effort, Sampled, Spread, group_count, sample_map, spread, stands_for
from .._problem.draws import Draws, length, take
from .._problem.problem import Problem
from .base import Budget, Conclusion
from .exact import Exact, why_stalled
from .repeater import Repeater

_POOL, _FIRST_STAGE, _GROUPS = 16, 64, 64
# Fewer samples than this only find a start, as they may well miss a rare event.
_SERIOUS = 4096
_STORE_ELEMENTS, _STORE_SAMPLES = 2**22, 2**15
_ROUGH_ROUNDS, _REVIEW_ROUNDS, _PATIENT_ROUNDS = 3, 8, 16
# The optimisation error must stay under this share of the sampling error.
_SHARE = 0.05


class GrowingSample(Exact):
    SAVED = (
        *Exact.SAVED,
        *(
            "store",
            "pool",
            "overflow",
            "target",
            "anchor",
            "anchor_reach",
            "anchor_value",
            "noise",
            "age",
        ),
        *("stage_rounds", "blind_stages", "solved", "wobble", "last_error"),
    )

    def __init__(
        self, problem: Problem, budget: Budget, repeater: Repeater, *, accelerated: bool
    ) -> None:
        super().__init__(problem, budget, repeater, accelerated=accelerated)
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
        self.overflow = self.anchor_value = self.noise = self.wobble = torch.zeros_like(
            problem.start
        )
        self.anchor = self.anchor_reach = problem.start
        self.age = self.stage_rounds = self.blind_stages = 0
        self.solved, self.last_error = False, math.inf
        self._spread: tuple[int, int, Spread] | None = None

    def load_state_dict(self, state: dict[str, object]) -> None:
        super().load_state_dict(state)
        self.descent.pool = take(self.store, 0, self.pool)

    @property
    def _serious(self) -> bool:
        return self.drawn >= min(_SERIOUS // self._ways, self._limit)

    def advance(self, most: int) -> None:
        if self.drawn < self.target:
            self._draw_more()
            return
        descent, inner = self.descent, max(1e-3 * self.tolerance, self.problem.eps**0.6)
        descent.advance(most, inner, self._allowance(2 * _SHARE, self.noise))
        self._follow_descent()
        self.age, self.stage_rounds = self.age + 1, self.stage_rounds + 1
        if self._time_to_review():
            self._review()
        self.finished = self.finished or self.problem.team.all(self.failed)

    def _time_to_review(self) -> bool:
        descent, team = self.descent, self.problem.team
        if team.all(descent.done | (self._inner_done() & (self.age >= 2 or descent.kinked))):
            return True
        if not self._serious and self.stage_rounds >= _ROUGH_ROUNDS:
            return True
        if self.pool >= length(self.store):
            return False
        if descent.kinked:
            return self.age & (self.age - 1) == 0 and self._pool_lacks_kinks()
        return self.age >= _REVIEW_ROUNDS

    def _pool_lacks_kinks(self) -> bool:
        """Whether each sample has kinks of its own, as opposed to those that all share."""
        descent = self.descent
        return not stands_for(self.problem, descent.x, descent.pool, self.store, descent.metric)

    def _allowance(self, share: float, noise: Tensor) -> Tensor:
        """The relative error that is `share` of what the map's sampling error causes at least."""
        descent = self.descent
        return share * self.problem.space.peak(descent.step * noise / descent.size)

    def _draw_more(self) -> None:
        problem, x = self.problem, self.descent.x
        kept = min(self.target, self._capacity) - length(self.store)
        if kept > 0:
            new = problem.draw(kept, "store", self.drawn)
            pairs = zip(self.store, new, strict=True)
            self.store = tuple(torch.cat(pair) for pair in pairs) if self.store else new
            self.drawn += kept
        else:
            count = min(self.target - self.drawn, 4 * self._capacity)
            stored = problem.field(x, self.store)
            for start in range(0, count, self._capacity):
                new = problem.draw(min(count - start, self._capacity), "overflow", self.drawn)
                self.overflow = self.overflow + length(new) * (problem.field(x, new) - stored)
                self.drawn += length(new)
        if self.drawn == self.target:
            self.stage_rounds = 0
            self._anchor(self._sample())

    def _sample(self) -> Sampled:
        """The map averaged over every sample so far."""
        mean, errors = sample_map(self.problem, self.descent.x, self.store, _GROUPS)
        stored = length(self.store) / self.drawn
        return Sampled(mean + self.overflow / self.drawn, errors * stored**0.5)

    def _anchor(self, sampled: Sampled) -> None:
        """Correct the pool so that it is exact at the present point."""
        descent = self.descent
        descent.pool = take(self.store, 0, self.pool)
        descent.offset = sampled.mean - self.problem.field(descent.x, descent.pool)
        descent.value = sampled.mean
        descent.restart()
        descent.check_defined(self.store)
        self._follow_descent()
        self.finished = self.problem.team.all(self.failed)
        self.anchor_reach = descent.reach
        self.anchor, self.anchor_value, self.noise = descent.x, sampled.mean, sampled.stderr()
        self.age, self.solved, self.wobble = 0, False, sampled.errors[0].clone()

    def _review(self) -> None:
        """Check the pool's answer against all the samples."""
        problem, descent, space = self.problem, self.descent, self.problem.space
        sampled, modelled = self._sample(), descent.field(descent.x)
        scaled = descent.step / descent.size
        mismatch, self.noise = (sampled.mean - modelled).abs(), sampled.stderr()
        slack = 1e-2 * self.tolerance + 100 * problem.eps * (1 + sampled.mean.abs() * scaled)
        visible = (
            space.peak(((mismatch - _SHARE * self.noise) * scaled - slack).clamp(min=0)) > 0
        ) & ~self.failed
        change = space.norm((modelled - self.anchor_value) * scaled)
        misled = visible & ~(space.norm(mismatch * scaled) < 0.3 * change)
        unfinished = ~self._inner_done() | (misled if self._dragging else visible)
        can_grow = self.pool < length(self.store)
        coarse = can_grow and descent.kinked and self._pool_lacks_kinks()
        if coarse or (can_grow and problem.team.any(misled)):
            self.pool = min((16 if coarse else 4) * self.pool, self._capacity)
        if self._retreat(can_grow):
            sampled = self._sample()
        if not self._serious:
            self._next_stage(8 * self.drawn)
        elif can_grow and (coarse or problem.team.any(unfinished)):
            self._anchor(sampled)
        else:
            self.solved = True
            self._end_stage(sampled)

    @property
    def _dragging(self) -> bool:
        """A stage that drags on settles for less. The standard errors include what is left."""
        patience = _PATIENT_ROUNDS * (4 if self.drawn >= self._limit else 1)
        return self.stage_rounds >= patience and not self.descent.kinked

    def _inner_done(self) -> Tensor:
        allowed = self._allowance(_SHARE, self.noise)
        if self._dragging:
            allowed = (allowed / _SHARE).clamp(min=self.tolerance)
        return self.descent.done | (self.descent.error <= allowed)

    def _retreat(self, can_grow: bool) -> bool:
        """Too few samples may have no solution at all. Undo where they led far astray."""
        problem, descent = self.problem, self.descent
        if self._serious and not can_grow:
            return False
        away = problem.space.peak((descent.x - self.anchor) / self.anchor_reach) > 100
        lost = away & ~descent.settled
        if not problem.team.any(lost):
            return False
        descent.retreat(lost, self.anchor, self.anchor_reach)
        self._follow_descent()
        return True

    def _next_stage(self, wanted: float) -> None:
        # A last stage that adds little is merged with the one before.
        self.target = int(
            self._limit
            if 2 * wanted > self._limit and self._spend_all
            else min(wanted, self._limit)
        )

    def _end_stage(self, sampled: Sampled) -> None:
        team = self.problem.team
        if self.drawn >= self._limit or team.all(self.descent.stalled | self.failed):
            self.finished = True
        elif self._spend_all:
            self._next_stage(4 * self.drawn)
        else:
            error = self._relative(self._current_spread(sampled).stderr)
            worst = float(team.max(torch.where(self.failed, 0.0, error).max(), "runs"))
            # Four times the samples should halve the error. Along a flat direction they do not.
            blind = worst > 10 * self.tolerance and not worst < 0.8 * self.last_error
            self.last_error = worst
            self.blind_stages = self.blind_stages + 1 if blind else 0
            self.finished = (
                team.all((error <= self.tolerance) | self.failed) or self.blind_stages > 1
            )
            needed = 1.2 * (worst / self.tolerance) ** 2 if self.tolerance else math.inf
            if not self.finished:
                self._next_stage(self.drawn * min(max(needed, 1.5), 4))

    def _current_spread(self, sampled: Sampled | None = None) -> Spread:
        if self._spread is None or self._spread[:2] != (self.steps, self.drawn):
            descent, sampled = self.descent, sampled or self._sample()
            found = spread(
                self.problem,
                descent.x,
                sampled,
                self.store,
                self.pool,
                descent.metric,
                Effort(1e-3, 100),
            )
            self._spread = self.steps, self.drawn, found
        return self._spread[2]

    def _relative(self, stderr: Tensor) -> Tensor:
        """Near zero a player's size says nothing, and the error of one sample stands in for it."""
        descent, groups = self.descent, self.problem.space.units
        one_sample = groups.peak(stderr) * (self.drawn * self._ways) ** 0.5
        size = torch.maximum(descent.size, torch.minimum(one_sample, 30 * descent.reach))
        return self.problem.space.peak(stderr / size)

    def take_reading(self) -> Tensor:
        """The sample's own residual says nothing of the game's, so add a draw of its error."""
        return self.descent.value + self.wobble

    def recent_draws(self) -> Draws:
        return take(self.store, 0, _POOL)

    def reopen(self) -> None:
        if self.finished and not self.problem.team.all(self.failed):
            self.finished, self.blind_stages = False, 0
            self.descent.restart()
        self.target = int(max(self.drawn, min(self.target, self._limit)))

    def conclude(self) -> Conclusion:
        problem, descent = self.problem, self.descent
        fresh = problem.draw(self.budget.fresh(problem), "fresh", self.steps, self.drawn)
        stderr, kinked = self._current_spread()
        error = self._relative(stderr)
        enough = self.solved and self.drawn * self._ways >= 256
        blind = self.blind_stages > 1
        return Conclusion(
            *(descent.x, problem.field(descent.x, fresh), fresh, descent.metric, error, stderr),
            converged=(error <= self.tolerance) & ~descent.stalled & enough,
            stalled=descent.stalled | blind,
            tolerance=self.tolerance,
            groups=group_count(problem, length(self.store), _GROUPS),
            kinked=kinked,
            support=self.store,
            why_stalled=_NOT_ISOLATED if blind else why_stalled(problem, descent),
        )


_NOT_ISOLATED = (
    "The residual is within its sampling noise, but more samples do not pin the solution down, as "
    "with a network's weights. Judge it with regret(), or add regularization= to the game."
)
