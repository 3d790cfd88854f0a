"""`auto` under noise: solve the corrected mean over a few samples, until it matches that of all.

With the mean F_n over all n samples and F_pool over a few, each correction solves

    F_pool(z) + (F_n(z₀) − F_pool(z₀)) = 0,

where z₀ is the last answer. Kinks that move with the samples are rounded over bands, which narrow
as the sample grows.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._linear.system import KKTSystem, System
from ..._mcp.mcp import MCP, Data
from ..._noise.draws import Draws, length, take
from ..._responses.exploring import Stationary
from ..._responses.players import unproved_players
from ..._responses.search import best_responses
from ..._responses.walls import walls_near
from ..._runtime.vectors import inf_norm, ratio
from ..._sampled.diagnosis import diagnose
from ..._sampled.means import Sampled
from ..._sampled.problem import Problem
from ..._sampled.widths import Gaps, most_draws
from .. import formats
from ..base import Budget, Claim, Dynamics, Flaw, Judge
from ..newton.active_set import polish
from ..newton.auto import NO_SOLUTION_FOUND
from ..newton.strategy import Strategy
from .growing import SETTINGS as GROWING
from .growing import GrowingSample


@dataclass(frozen=True)
class SampledAutoSettings:
    # A band holds this many times the root of the sample size. Its bias then falls as 1/n.
    in_band: float = 2.0
    # At a new stage, a band is this multiple of its gap's range over that root.
    stage_width: float = 4.0
    # Bands shrink by this factor at a time. This share of that gives the solution's direction.
    narrowing: float = 6.0
    nudge: float = 0.02
    # A correction that leaves more than this share of the mismatch shows that the pool is too
    # small.
    contraction: float = 0.3
    most_corrections: int = 40
    # A pool stands for the kinks of all the samples if its slopes are off by at most this share.
    same_slope: float = 0.05
    # The sample is solved again after so many rounds of better responses, at most.
    most_responses: int = 8


SETTINGS = SampledAutoSettings()


@dataclass
class _Solved:
    """What the strategy needs to know of a stage's point. The judge sees only the stage's last."""

    error: Tensor
    passed: Tensor
    flaw: Tensor
    escape: Tensor


class SampledAuto(GrowingSample):
    """`z` is where the pool was last corrected, by `offset`. `used` is the size of that pool."""

    RECORD = formats.SAMPLED_AUTO

    def __init__(self, problem: Problem, budget: Budget, judge: Judge) -> None:
        super().__init__(problem, budget, judge)
        self._whole = problem.alone
        self.strategy = Strategy(judge, self._appraise)
        self.widths: Tensor | None = None
        self._seen: tuple[Tensor, Draws, Gaps] | None = None
        self.z = self._mcp.embed(self._whole.start)
        self.offset = torch.zeros_like(self.z[:, : problem.layout.size])
        self.used = self.corrections = 0
        self.mismatch = torch.full_like(self.z[:, :1], torch.inf)
        self.stuck = self.failed
        self.responses = 0  # the rounds so far, or −1 once nobody has gained

    @property
    def x(self) -> Tensor:  # type: ignore[override]
        return self.problem.space.local(self.strategy.shown)

    @property
    def _mcp(self) -> MCP:
        mcp = self.judge.systems.get(self.strategy.spare).mcp
        return mcp.over(mcp.data._replace(widths=self.widths))

    @property
    def _system(self) -> KKTSystem:
        """On the corrected pool."""
        return self.strategy.system(self.strategy.spare)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.strategy.use(
            Data(take(state["store"], 0, state["used"]), state["offset"], state["widths"])
        )
        super().load_state_dict(state)

    def move_to(self, x: Tensor) -> None:
        self.z = self._mcp.embed(x)
        self.strategy.restart(x)
        if self.store and self.drawn >= self.target:
            solved = self.solved
            self._begin_stage()
            self.solved = solved

    # Means over samples, at `z`.

    def _group_means(self, draws: Draws, groups: int) -> Tensor:
        self.problem.work.count(length(draws) // groups * groups)
        return self._mcp.group_means(self.z, draws, groups)

    def _mean(self, draws: Draws) -> Tensor:
        return self.problem.space.local(self._group_means(draws, 1)[0]).to(self.overflow)

    def _measure(self) -> Sampled:
        sample = self._sample
        sample = sample._replace(rest=self.problem.space.gather(sample.rest))
        return sample.measure(self._whole, self._group_means)

    # A stage.

    def _begin_stage(self) -> None:
        self.corrections = 0
        self.solved = False
        self.mismatch = torch.full_like(self.mismatch, torch.inf)
        if self._mcp.has_rounded_kinks:
            gaps = self._gaps()
            wide = self._stage_width(gaps) if self.steps else 2 * gaps.scale
            self.widths = torch.maximum(wide, gaps.holding(self._in_band))
        self._anchor(self._measure())

    def _anchor(self, sampled: Sampled) -> None:
        """Correct the pool so that it is exact at the present point, and begin to solve it."""
        x = self.strategy.best.x
        self.used = min(self._pool_for_the_kinks(), length(self.store))
        pool = take(self.store, 0, self.used)
        self.offset = sampled.mean - self._group_means(pool, 1)[0]
        self.wobble = self.problem.space.local(sampled.errors[0]).to(self.overflow)
        broken = ~inf_norm(sampled.mean).isfinite() & ~self.failed
        if broken.any() and not self.failure:
            self.failure = diagnose(
                self._whole, self.steps + 1, broken, x, sampled.mean, self.store
            )
        self.failed = self.failed | broken
        # Too few samples may have no solution at all, so they get no fallbacks.
        is_last = self._serious and not self._can_grow and not self.judge.is_futile(x, self.store)
        self.strategy.use(Data(pool, self.offset, self.widths))
        self.strategy.restart(
            x, self.z, is_trusted=self.steps > 0, with_fallbacks=is_last, ended=self.failed
        )

    def _appraise(self, system: System, spare: bool, z: Tensor, runs: Tensor) -> _Solved:
        error = torch.zeros_like(z[:, :1])
        return _Solved(error, runs, error.long() + Flaw.NONE, self.strategy.origin)

    def _work(self, most: int) -> None:
        team = self.problem.team
        self.steps += int(team.agree([self.strategy.advance(most)])[0])
        if team.all(self.strategy.ended):
            self._review()

    def _adopt(self) -> Tensor:
        """Take over the strategy's points, and give the runs in which it found none."""
        strategy = self.strategy
        best = strategy.best
        unsolved = ~best.solved & ~self.failed
        is_last = self._serious and not self._can_grow
        lost, why = strategy.lost()
        if is_last or strategy.trouble.is_infeasible:
            self.failed = self.failed | lost
            self.failure = self.failure or why
        taken = best.solved | (unsolved & is_last & ~lost)
        x = torch.where(taken, best.x, strategy.origin)
        strategy.move_to(x)
        if not strategy.spare and (best.by_spare & best.solved).any():
            strategy.keep_to_spare()
            self.z = self._mcp.embed(x)
        known = best.unknowns.get(strategy.spare, self.z)
        known = torch.where(best.by_spare == strategy.spare, known, self._mcp.embed(x))
        self.z = torch.where(taken, known, self.z)
        self.stuck = unsolved & is_last
        return unsolved

    def _review(self) -> None:
        """Check the pool's answer against all the samples."""
        team = self.problem.team
        unsolved = self._adopt()
        alive = ~self.failed & ~self.stuck
        narrowed = self.widths is not None and self._narrow(self.widths, alive & ~unsolved)
        sampled = self._measure()
        mismatch = self._mismatch(sampled)
        visible = (mismatch > 1) & alive
        misled = (unsolved & alive) | (visible & ~(mismatch < SETTINGS.contraction * self.mismatch))
        self.mismatch = mismatch
        self.corrections += 1
        grown = self._can_grow and team.any(misled)
        if grown:
            self.pool = min(GROWING.growth * self.pool, self._largest_pool)
        unfinished = narrowed or grown or (team.any(visible) and self._serious)
        if unfinished and self.corrections < SETTINGS.most_corrections:
            self._anchor(sampled)
        elif not self._follows_better_responses():
            self._end_stage()

    def _follows_better_responses(self) -> bool:
        """On the first serious sample, let those who gain move, and solve it again from there."""
        if not (self._serious and 0 <= self.responses < SETTINGS.most_responses):
            return False
        system = self.judge.systems.get(self.strategy.spare)
        x = self.strategy.best.x
        moved = x
        if names := unproved_players(system):
            known = Stationary(torch.zeros_like(x))
            found = best_responses(self._whole, system.mcp.traced, names, x, self.store, known)
            # Fewer move each time, since all at once may swing to and fro.
            moved = torch.where(self.failed, x, found.taken(self._whole, x, 0.5**self.responses))
        if not self.problem.team.any(not torch.equal(moved, x)):
            self.responses = -1
            return False
        self.responses += 1
        self.strategy.keep_within(walls_near(system, moved, self.store))
        self.move_to(moved)
        return True

    def _mismatch(self, sampled: Sampled) -> Tensor:
        """How far the corrected pool is from all the samples, over what may be left."""
        system = self._system
        modelled = self._group_means(take(self.store, 0, self.used), 1)[0] + self.offset
        missed = (sampled.mean - modelled).abs()
        allowed = GROWING.share * sampled.stderr() + 10 * system.rounding * modelled.abs()
        if (missed > allowed).any():
            local = system.local(self.z)
            terms = local.scaling.tolerance_scale + local.value.abs()
            allowed = allowed + 10 * system.rounding * terms[:, : missed.shape[-1]]
        return inf_norm(ratio(missed, allowed))

    # The pool.

    @property
    def _largest_pool(self) -> int:
        return max(self.pool, min(most_draws(self._whole), self._capacity))

    @property
    def _can_grow(self) -> bool:
        return self.used < min(length(self.store), self._largest_pool)

    def _pool_for_the_kinks(self) -> int:
        """The pool, unless its slope is not the store's, as when a narrow band holds none of it."""
        team = self.problem.team
        if self.widths is None or not self.steps:
            return self.pool
        system = self._system
        inactive = system.inactive(self.z)
        if not team.any(self._gaps().felt_by(self.widths) & inactive):
            return self.pool
        few, many = (
            system.over(Data(take(self.store, 0, count), None, self.widths))
            .derivative(self.z)
            .pull(inactive * system.random(2, "pool"))
            for count in (self.pool, self._largest_pool)
        )
        is_alike = (few - many).abs().sum(0) <= SETTINGS.same_slope * many.abs().sum(0)
        return self._largest_pool if team.any(inactive & ~is_alike) else self.pool

    # The bands.

    @property
    def _in_band(self) -> float:
        return float(
            SETTINGS.in_band * (min(length(self.store), self._largest_pool) / self._ways) ** 0.5
        )

    def _gaps(self) -> Gaps:
        if self._seen is None or self._seen[0] is not self.z or self._seen[1] is not self.store:
            self._seen = self.z, self.store, Gaps(self._whole, self._mcp, self.z, self.store)
        return self._seen[2]

    def _stage_width(self, gaps: Gaps) -> Tensor:
        """Wide enough to reach the kinks from the last stage's answer."""
        return gaps.scale * SETTINGS.stage_width / length(self.store) ** 0.5

    def _narrow(self, widths: Tensor, solved: Tensor) -> bool:
        """Take the bands a step towards their narrowest, if they are still too wide."""
        gaps = self._gaps()
        met = gaps.met(widths)
        goal = gaps.holding(self._in_band)
        goal = torch.where(gaps.overfull(widths, self._in_band), goal.minimum(widths / 3), goal)
        if not self._serious:
            goal = torch.maximum(goal, self._stage_width(gaps))
        if not self.problem.team.any(met & (widths > 2 * goal) & solved):
            return False
        narrower = torch.where(met, torch.maximum(widths / SETTINGS.narrowing, goal), goal)
        self.widths = torch.where(solved, narrower, widths)

        # Outside its band a kink has no slope, so the point must follow as the band shrinks.
        system = self._system
        nudged = system.over(
            system.mcp.data._replace(widths=widths.lerp(self.widths, SETTINGS.nudge))
        )
        moved = polish(nudged, self.z, solved, most=2, roughly=True)
        ahead = system.clamp(self.z.lerp(moved.z, 1 / SETTINGS.nudge))
        self.z = torch.where(solved & moved.is_close(system), ahead, self.z)
        self.strategy.move_to(torch.where(solved, system.mcp.point(self.z), self.strategy.best.x))
        return True

    # For the loop.

    def take_reading(self) -> Tensor:
        """The sample's own residual says nothing of the game's, so add a draw of its error."""
        value = self.strategy.shown_value() + self.offset.to(self.wobble)
        return self.problem.space.local(value) + self.wobble

    def stepsizes(self) -> Tensor:
        return self.strategy.length.expand_as(self.x)

    def reopen(self) -> None:
        again = self.finished
        super().reopen()
        if again and self.drawn >= self.target:
            self._end_stage()

    def _stage_claim(self) -> Claim:
        strategy = self.strategy
        is_settled = torch.equal(strategy.shown, strategy.best.x) and strategy.is_over
        unknowns = {strategy.spare: self.z} if is_settled else {}
        is_restless = self.responses == SETTINGS.most_responses
        dynamics = torch.full_like(self.stuck, is_restless * Dynamics.RESTLESS, dtype=torch.long)
        return Claim(self.x, self.stuck, NO_SOLUTION_FOUND, unknowns, dynamics=dynamics)
