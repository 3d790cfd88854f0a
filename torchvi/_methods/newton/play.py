"""Implicit steps of gradient play on an augmented Lagrangian. They need no monotone map.

For fixed estimates λ̄ of the multipliers, each player descends its cost plus a penalty. The slope of
that is

    f(x) = F(x, λ(x)),    λ(x) = Π(λ̄ + ρ·g(x)).

A kink's weights are treated as multipliers are, which rounds the kink. One step solves the linear
MCP with the proximal terms σ·(x′ − x) and (λ′ − λ̄)/ρ. The shift σ grows until that model is
monotone in x, and until the players go downhill together, by the trapezoid rule:

    work = ½·(f(x) + f(x′))ᵀ(x′ − x) < 0.

With a small σ the step is Newton's. Once x has settled, λ̄ becomes λ, and ρ grows for the
constraints that are still violated. It starts small, so that they push the players gently.
σ and ρ are in equilibrated units.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._linear.krylov import numerical_range
from ..._linear.matrix import Matrix
from ..._linear.system import System
from ..._runtime.vectors import finite, inf_norm, norm, ratio
from .. import formats
from ..base import Guess
from .following import follow, member_sizes
from .phases import Phase, Trial
from .pivoting import Pivoting, Units, pushed_bounds
from .settings import PLAY


def can_play(system: System) -> bool:
    """The weights of a risk measure are no multipliers, and Robinson's map is no gradient."""
    return not (system.problem.is_averse or system.mcp.domains.opaque or system.is_iterative)


def has_bent_constraints(system: System) -> bool:
    """Whether the game has constraints that are not proved convex, and gradient play suits it."""
    return system.mcp.traced.has_bent_constraints and can_play(system)


class _Here(NamedTuple):
    value: Tensor  # F, with the multipliers of the last model
    matrix: Matrix
    augmented: Tensor  # the point with λ(x)
    force: Tensor  # f


class Play(Phase):
    """From the game's own start, the equalities are met before the inequalities that it breaks.

    Such a start, as of states that are all zero, says nothing of those inequalities.
    """

    RECORD = formats.PLAY

    def __init__(self, system: System, guess: Guess = Guess.GIVEN) -> None:
        super().__init__(system)
        unset = system.lower
        self._guess = guess
        self._is_relaxed = guess is Guess.NONE
        self._z = unset  # x, with the multipliers of the last model
        self._estimates = unset  # λ̄
        self._rows = self._columns = unset
        self._shift = unset  # σ, by run
        self._penalty = unset  # ρ, by multiplier
        # When λ̄ was last renewed: each constraint's violation, and the players' residual.
        self._violation = self._first_residual = unset
        self._moved = self._longest = unset  # by the last step, and by any so far
        self._was_good = unset  # whether the last step's work was what it had promised
        self._bend = unset  # a direction of little curvature
        self._due = unset  # the length of a step under which Newton's method is tried next
        self._age = 0

    def begin(self, z: Tensor) -> None:
        system = self.system
        z = self._z = self._estimates = system.clamp(z)
        value, matrix = system.linearize(z)
        self._rows, self._columns = _units(system, matrix, z)
        ones = torch.ones_like(z[:, :1])
        self._shift = PLAY.first_shift * ones
        self._violation = torch.zeros_like(z)
        self._first_residual = torch.nan * ones
        self._moved = self._longest = 0 * ones
        self._was_good = ones > 0
        self._bend = torch.zeros_like(z)
        self._due = PLAY.ripe * ones

        is_equality = system.lower.isinf() & system.upper.isinf()
        self._penalty = torch.where(is_equality, PLAY.of_equalities, PLAY.first_penalty * ones)
        if self._guess is Guess.SOLUTION:
            self._penalty = self._penalty.clamp(min=PLAY.from_solution)
        rounding = system.eps**0.5 * matrix.magnitudes(z.abs())
        is_broken = system.unknowns.of_constraints & (system.unbalanced(z, value).abs() > rounding)
        waits = is_broken & ~is_equality & (is_broken & is_equality).any(-1, keepdim=True)
        self._is_relaxed = self._is_relaxed and bool(waits.any())
        if self._is_relaxed:
            self._penalty = self._penalty.masked_fill(waits, system.eps)

    def step(self, working: Tensor, most: int) -> Trial:
        system = self.system
        before = self._z
        here = self._renew_estimates(working, *system.linearize(before))
        z, has_moved = self._descend(working, here)
        self._z = z
        self._age += 1
        self._moved = self._length(z - before)
        self._longest = self._longest.maximum(self._moved)

        sizes = member_sizes(system, before.abs().maximum(z.abs()))
        length = inf_norm((z - before) / sizes * system.unknowns.is_decision)
        is_due = working & (length * (1 + self._shift) <= self._due)
        is_over = ~has_moved | (self._age >= PLAY.most_steps) | (self._due < system.eps)
        if self._is_relaxed:
            if (is_due | is_over | ~working).all():
                self._is_relaxed = False
                self.begin(z)
            return Trial(z, working & False, working & False, 1 / (1 + self._shift))
        self._due = torch.where(is_due, self._due / PLAY.riper, self._due)
        has_arrived = is_due
        if is_due.any():
            z, has_arrived, _ = follow(system, z, is_due)
        return Trial(z, has_arrived | is_over, is_over, 1 / (1 + self._shift))

    def _length(self, move: Tensor) -> Tensor:
        """Of a move of x, in the units."""
        return inf_norm(move / self._columns * ~self.system.unknowns.is_dual)

    # The multipliers.

    def _with_multipliers(self, z: Tensor, value: Tensor) -> Tensor:
        """With λ(x). The multipliers' rows of `value` are −g."""
        system = self.system
        pushed = self._estimates - self._penalty * self._rows * self._columns * value
        return torch.where(system.unknowns.is_dual, system.clamp(pushed), z)

    def _residual(self, z: Tensor, value: Tensor) -> Tensor:
        """Of the players' rows."""
        system = self.system
        return norm(self._rows * system.unbalanced(z, value) * ~system.unknowns.is_dual)

    def _renew_estimates(self, working: Tensor, value: Tensor, matrix: Matrix) -> _Here:
        """Where x has settled. ρ grows for a constraint whose violation has not fallen enough."""
        unknowns = self.system.unknowns
        z = self._z
        is_settled = working & (self._residual(z, value) <= PLAY.settled * self._first_residual)
        if is_settled.any():
            # In the units, (λ − λ̄)/ρ is g where a constraint binds.
            change = (z - self._estimates) * unknowns.is_dual
            violation = unknowns.by_span.inf_norm(change / (self._columns * self._penalty))
            is_slow = is_settled & (violation > PLAY.progress * self._violation)
            # While x is under way, a stiffer penalty would only shorten its steps.
            is_slow &= self._was_good & (violation > PLAY.negligible * self._moved)
            stiffer = (PLAY.penalty_growth * self._penalty).clamp(max=PLAY.most_penalty)
            self._penalty = torch.where(is_slow, stiffer, self._penalty)
            self._violation = torch.where(is_settled, violation, self._violation)
            self._estimates = torch.where(is_settled, z, self._estimates)

        # F is linear in λ.
        augmented = self._with_multipliers(z, value)
        force = value + matrix.times(augmented - z)
        is_new = is_settled | self._first_residual.isnan()
        residual = self._residual(augmented, force)
        self._first_residual = torch.where(is_new, residual, self._first_residual)
        return _Here(value, matrix, augmented, force)

    # The decisions.

    def _descend(self, working: Tensor, here: _Here) -> tuple[Tensor, Tensor]:
        """One step, with σ raised until it leads downhill. Gives the runs in which it does."""
        system = self.system
        is_dual = system.unknowns.is_dual
        reached = self._z
        units = Units(self._rows, self._columns)
        # A multiplier that bends the Hessian must hold its constraint, or the model would not.
        multipliers = torch.where(system.inactive(self._z), self._z, here.augmented)
        guess = pushed_bounds(system, multipliers, here.force * ~is_dual)
        pending = working
        for _ in range(PLAY.tries):
            in_units = torch.where(is_dual, 1 / self._penalty, self._shift)
            pull = in_units / (self._rows * self._columns)
            model = Pivoting(system, here.matrix, units, guess, pull)
            least_shift = self._least_shift(model)
            is_downhill = pending & least_shift.isfinite()
            if is_downhill.any():
                trial, share = self._tried(model, pull, here, is_downhill)
                is_downhill = is_downhill & (share >= PLAY.sufficient) & (share <= PLAY.most_work)
                reached = torch.where(is_downhill, trial, reached)
                is_good = is_downhill & (share >= PLAY.good)
                self._was_good = torch.where(is_downhill, is_good, self._was_good)
                lowered = (self._shift / PLAY.shift_factor).maximum(least_shift)
                self._shift = torch.where(is_good, lowered, self._shift)
            pending = pending & ~is_downhill
            raised = (PLAY.shift_factor * self._shift).clamp(min=PLAY.least_raised_shift)
            self._shift = torch.where(pending, raised, self._shift)
            if not pending.any():
                break
        return reached, ~pending

    def _tried(
        self, model: Pivoting, pull: Tensor, here: _Here, working: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The model's step, and its work as a share of what its slope promises, or else NaN."""
        system = self.system
        is_dual = system.unknowns.is_dual
        z = self._z
        # A row's weight makes the work of players with unlike costs comparable.
        weights = self._rows / self._columns * ~is_dual
        proximal = here.value + pull * (z - self._estimates) * is_dual
        trial = model.approach(z, proximal, working, PLAY.pivots)[0]
        move = finite(trial - z)
        slope = (weights * here.force * move).sum(-1, keepdim=True)
        # The trapezoid rule cannot be trusted far beyond the steps that it has been tried on.
        is_modest = self._length(move) <= PLAY.most_growth * self._longest
        working = working & (slope <= 0) & (is_modest | (self._longest == 0))
        if not working.any():
            return z, torch.full_like(slope, torch.nan)
        if is_dual.any():
            # A second-order correction, without which a curved constraint would refuse long steps.
            miss = finite(system.value(z + move) - here.value - here.matrix.times(move))
            trial = model.approach(z, proximal + miss * is_dual, working, PLAY.pivots)[0]
        trial = torch.where(working, trial, z)
        there = system.value(self._with_multipliers(trial, system.value(trial)))
        work = (weights * (here.force + there) / 2 * (trial - z)).sum(-1, keepdim=True)
        # Where the players are at rest, the multipliers move alone.
        share = torch.where((slope == 0) & (work == 0), 1.0, ratio(work, slope))
        return trial, share.masked_fill(~working, torch.nan)

    def _least_shift(self, model: Pivoting) -> Tensor:
        """A σ that is safely above the negative curvature, or infinity if the present one is not.

        With K for the model's matrix in x, whose curvature is c + σ, the range of K⁻¹ ends at
        1/(c + σ) for the least c. It has negative values if the model is not monotone.
        """
        system = self.system
        is_primal = ~system.unknowns.is_dual
        random = system.random(1, "curvature", self._age)[0]
        start = (self._bend + random / norm(random)) * is_primal
        least, most, self._bend = numerical_range(
            lambda vector: model.inverse(vector) * is_primal, start, PLAY.products
        )
        needed = PLAY.margin * (self._shift - 1 / most).clamp(min=0)
        return needed.masked_fill(least < -PLAY.negative * most, torch.inf)


def _units(system: System, matrix: Matrix, z: Tensor) -> Units:
    """Equilibrated, but even within each member and each constraint, so that f stays a gradient."""
    unknowns = system.unknowns

    def evened(scales: Tensor) -> Tensor:
        logs = scales.log()
        by_member = unknowns.members.mean(logs)
        return torch.where(unknowns.is_decision, by_member, unknowns.by_span.mean(logs)).exp()

    return Units(*map(evened, Units.of(system, matrix, z)))
