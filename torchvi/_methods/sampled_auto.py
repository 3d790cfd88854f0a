"""`auto` under noise: the core solves the pool's corrected mean, until that matches the store's."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._linear.gauge import gauge, loose, peak, ratio, rounding
from .._linear.system import System
from .._problem.diagnosis import diagnose
from .._problem.draws import Draws, length, take
from .._problem.flat import Average, FlatProblem
from .._problem.problem import Problem
from .._problem.sampled import Sampled
from .._problem.widths import Gaps, most_draws
from .auto import NO_SOLUTION_FOUND, reading
from .base import Budget, Claim, Flaw, Judge
from .growing import SHARE, GrowingSample
from .ladder import Ladder
from .polish import Polished, polish

# A band holds this many times the root of the sample size. Its bias then falls as 1/n.
_IN_BAND = 2.0
# Bands shrink by this factor at a time. This share of that gives the solution's direction.
_NARROWING, _NUDGE = 6, 0.02
# A correction that leaves more than this share of the mismatch shows that the pool is too small.
_CONTRACTION = 0.3
_MOST_CORRECTIONS = 40
# A pool stands for the kinks of all the samples if its slopes are off by at most this share.
_SAME_SLOPE = 0.05


@dataclass
class _Solved:
    """What the core needs to know of a stage's point. The judge sees only the stage's last."""

    error: Tensor
    passed: Tensor
    flaw: Tensor
    escape: Tensor


class SampledAuto(GrowingSample):
    """`z` is where the pool was last corrected, by `offset`."""

    SAVED = (
        *GrowingSample.SAVED,
        *("z", "offset", "widths", "used", "mismatch", "corrections", "stuck", "ladder"),
    )

    def __init__(self, problem: Problem, budget: Budget, judge: Judge) -> None:
        super().__init__(problem, budget, judge)
        self._whole, self.ladder = problem.alone, Ladder(judge, self._appraise)
        self.widths: Tensor | None = None
        self._seen: tuple[Tensor, Draws, Gaps] | None = None
        with problem.field.work.uncounted():
            self.z = self._flat.embed(self._whole.start)
        self.offset = torch.zeros_like(self.z[:, : problem.layout.size])
        self.used = self.corrections = 0
        self.mismatch, self.stuck = torch.full_like(self.z[:, :1], torch.inf), self.failed

    @property
    def x(self) -> Tensor:  # type: ignore[override]
        return self.problem.space.local(self.ladder.shown)

    @property
    def _flat(self) -> FlatProblem:
        flat = self.judge.systems.lifted(self.ladder.spare).flat
        return flat.over(flat.average._replace(widths=self.widths))

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.ladder.average = Average(
            take(state["store"], 0, state["used"]), state["offset"], state["widths"]
        )
        super().load_state_dict(state)

    def move_to(self, x: Tensor) -> None:
        self.z = self._flat.embed(x)
        self.ladder.restart(x)
        if self.store and self.drawn >= self.target:
            solved = self.solved
            self._begin_stage()
            self.solved = solved

    def _whole_mean(self, draws: Draws) -> Tensor:
        return self._flat.group_means(self.z, draws, 1)[0]

    def _mean(self, draws: Draws) -> Tensor:
        return self.problem.space.local(self._whole_mean(draws)).to(self.overflow)

    def _measure(self) -> Sampled:
        sample, flat = self._sample, self._flat
        sample = sample._replace(rest=self.problem.space.gather(sample.rest))
        return sample.measure(self._whole, lambda *parts: flat.group_means(self.z, *parts))

    def _begin_stage(self) -> None:
        self.corrections, self.solved = 0, False
        self.mismatch = torch.full_like(self.mismatch, torch.inf)
        if self._flat.plan.rounded:
            gaps = self._gaps()
            wide = self._stage_width(gaps) if self.steps else 2 * gaps.scale
            self.widths = torch.maximum(wide, gaps.holding(self._in_band))
        self._anchor(self._measure())

    @property
    def _in_band(self) -> float:
        return _IN_BAND * (min(length(self.store), self._largest_pool) / self._ways) ** 0.5

    def _gaps(self) -> Gaps:
        if self._seen is None or self._seen[0] is not self.z or self._seen[1] is not self.store:
            self._seen = self.z, self.store, Gaps(self._flat, self.z, self.store)
        return self._seen[2]

    def _stage_width(self, gaps: Gaps) -> Tensor:
        """Wide enough to reach the kinks from the last stage's answer."""
        return gaps.scale * 4 / length(self.store) ** 0.5

    @property
    def _largest_pool(self) -> int:
        return max(self.pool, min(most_draws(self._flat), self._capacity))

    @property
    def _can_grow(self) -> bool:
        return self.used < min(length(self.store), self._largest_pool)

    def _misses_kinks(self) -> bool:
        """Whether the pool's slope is not the store's, as when a narrow band holds none of it."""
        team = self.problem.team
        if self.widths is None or not self.steps or not team.any(self._gaps().met(self.widths)):
            return False
        system = self.ladder.system(self.ladder.spare)
        free = loose(system, self.z)
        few, many = (
            system.flat.over(Average(take(self.store, 0, count), None, self.widths))
            .derivative(self.z)
            .pull(free * system.random(2, "pool"))
            for count in (self.pool, self._largest_pool)
        )
        return team.any(free & ~((few - many).abs().sum(0) <= _SAME_SLOPE * many.abs().sum(0)))

    def _anchor(self, sampled: Sampled) -> None:
        """Correct the pool so that it is exact at the present point, and begin to solve it."""
        ladder, problem = self.ladder, self._whole
        enough = self._largest_pool if self._misses_kinks() else self.pool
        self.used = min(enough, length(self.store))
        pool, x = take(self.store, 0, self.used), ladder.x
        self.offset = sampled.mean - self._whole_mean(pool)
        self.wobble = self.problem.space.local(sampled.errors[0]).to(self.overflow)
        broken = ~peak(sampled.mean).isfinite() & ~self.failed
        if broken.any() and not self.failure:
            self.failure = diagnose(problem, self.steps + 1, broken, x, sampled.mean, self.store)
        self.failed = self.failed | broken
        ladder.average = Average(pool, self.offset, self.widths)
        # Too few samples may have no solution at all, so they get no fallbacks.
        short = self._can_grow or not self._serious or self.judge.is_futile(x, self.store)
        ladder.restart(x, self.z, trusted=self.steps > 0, short=short)
        ladder.ended = self.failed

    def _appraise(self, system: System, spare: bool, found: Polished, runs: Tensor) -> _Solved:
        error = torch.zeros_like(found.unmet)
        return _Solved(error, runs, error.long() + Flaw.NONE, self.ladder.escape)

    def _work(self, most: int) -> None:
        team = self.problem.team
        self.steps += int(team.agree([self.ladder.advance(most)])[0])
        if team.all(self.ladder.ended):
            self._review()

    def _adopt(self) -> Tensor:
        """Take over the core's points, and give the runs in which it found none."""
        ladder = self.ladder
        unsolved, last = ~ladder.solved & ~self.failed, self._serious and not self._can_grow
        lost, why = ladder.lost()
        if last or ladder.infeasible:
            self.failed, self.failure = self.failed | lost, self.failure or why
        taken = ladder.solved | (unsolved & last & ~lost)
        x = ladder.x = ladder.shown = torch.where(taken, ladder.x, ladder.origin)
        if not ladder.spare and (ladder.by_spare & ladder.solved).any():
            ladder.spare = True
            self.z = self._flat.embed(x)
        known = ladder.unknowns.get(ladder.spare, self.z)
        self.z = torch.where(
            taken, torch.where(ladder.by_spare == ladder.spare, known, self._flat.embed(x)), self.z
        )
        self.stuck = unsolved & last
        return unsolved

    def _review(self) -> None:
        """Check the pool's answer against all the samples."""
        team, unsolved = self.problem.team, self._adopt()
        alive = ~self.failed & ~self.stuck
        narrowed = self.widths is not None and self._narrow(self.widths, alive & ~unsolved)
        sampled = self._measure()
        mismatch = self._mismatch(sampled)
        visible = (mismatch > 1) & alive
        misled = (unsolved & alive) | (visible & ~(mismatch < _CONTRACTION * self.mismatch))
        self.mismatch, self.corrections = mismatch, self.corrections + 1
        grown = self._can_grow and team.any(misled)
        if grown:
            self.pool = min(4 * self.pool, self._largest_pool)
        unfinished = narrowed or grown or (team.any(visible) and self._serious)
        if unfinished and self.corrections < _MOST_CORRECTIONS:
            self._anchor(sampled)
        else:
            self._end_stage()

    def _narrow(self, widths: Tensor, solved: Tensor) -> bool:
        """Take the bands a step towards their narrowest, if they are still too wide."""
        gaps, ladder = self._gaps(), self.ladder
        goal, met = gaps.holding(self._in_band), gaps.met(widths)
        goal = torch.where(gaps.overfull(widths, self._in_band), goal.minimum(widths / 3), goal)
        if not self._serious:
            goal = torch.maximum(goal, self._stage_width(gaps))
        if not self.problem.team.any(met & (widths > 2 * goal) & solved):
            return False
        narrower = torch.where(met, torch.maximum(widths / _NARROWING, goal), goal)
        self.widths = torch.where(solved, narrower, widths)
        # Outside its band a kink has no slope, so the point must follow as the band shrinks.
        system = ladder.system(ladder.spare)
        nudged = system.flat.average._replace(widths=widths.lerp(self.widths, _NUDGE))
        moved, unmet = polish(system.over(nudged), self.z, solved, most=2, roughly=True)
        ahead = self.z.lerp(moved, 1 / _NUDGE).clamp(system.lower, system.upper)
        self.z = torch.where(solved & (unmet < rounding(system) ** 0.5), ahead, self.z)
        ladder.x = ladder.shown = torch.where(solved, system.flat.point(self.z), ladder.x)
        return True

    def _mismatch(self, sampled: Sampled) -> Tensor:
        """How far the corrected pool is from all the samples, over what may be left."""
        system = self.ladder.system(self.ladder.spare)
        modelled = self._whole_mean(take(self.store, 0, self.used)) + self.offset
        missed, allowed = (sampled.mean - modelled).abs(), SHARE * sampled.stderr()
        allowed = allowed + 10 * rounding(system) * modelled.abs()
        if (missed > allowed).any():
            value, matrix = system.linearize(self.z)
            terms = gauge(system, self.z, value, matrix).excuse + value.abs()
            allowed = allowed + 10 * rounding(system) * terms[:, : missed.shape[-1]]
        return peak(ratio(missed, allowed))

    def take_reading(self) -> Tensor:
        """The sample's own residual says nothing of the game's, so add a draw of its error."""
        value = reading(self.ladder) + self.offset.to(self.wobble)
        return self.problem.space.local(value) + self.wobble

    def stepsizes(self) -> Tensor:
        return self.ladder.length.expand_as(self.x)

    def reopen(self) -> None:
        again = self.finished
        super().reopen()
        if again and self.drawn >= self.target:
            self._end_stage()

    def _stage_claim(self) -> Claim:
        settled = torch.equal(self.ladder.shown, self.ladder.x) and self.ladder.over
        unknowns = {self.ladder.spare: self.z} if settled else {}
        return Claim(self.x, self.stuck, NO_SOLUTION_FOUND, unknowns)
