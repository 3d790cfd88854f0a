"""The polish: Newton's method on the active set. From near a solution, it reaches one to rounding.

Active unknowns go exactly onto their bounds, and the other rows are solved as equations. A shift of
the diagonal makes the step a proximal one, so among many solutions it finds a near one.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._linear.equations import Equations
from ..._linear.system import Local, System
from ..._runtime.vectors import inf_norm, positive_or, ratio
from .settings import ACTIVE_SET


class ActiveSet(NamedTuple):
    lower: Tensor
    upper: Tensor

    def snapped(self, system: System, z: Tensor) -> Tensor:
        return torch.where(self.lower, system.lower, torch.where(self.upper, system.upper, z))


class Polished(NamedTuple):
    z: Tensor
    residual: Tensor  # (runs, 1): the largest relative residual

    @classmethod
    def not_yet(cls, z: Tensor) -> "Polished":
        return cls(z, torch.full_like(z[:, :1], torch.inf))

    def where(self, runs: Tensor, other: "Polished") -> "Polished":
        return Polished(*(torch.where(runs, a, b) for a, b in zip(self, other, strict=True)))

    def or_better(self, other: "Polished") -> "Polished":
        return other.where(other.residual < self.residual, self)

    def is_close(self, system: System) -> Tensor:
        """The runs in which it has half of the digits, and so is worth judging."""
        return self.residual <= system.rounding**0.5


class _Limits(NamedTuple):
    trust_radius: float
    steps: int
    enough: float  # the relative residual at which to stop


def polish(
    system: System,
    z: Tensor,
    working: Tensor,
    active: ActiveSet | None = None,
    *,
    trust_radius: float = math.inf,
    most: int = ACTIVE_SET.most_steps,
    roughly: bool = False,
) -> Polished:
    """The best point on the way, for the runs that are `working`. `active` is a first guess.

    A run gives up if a step moves a member by more than `trust_radius` times its size. `roughly`
    stops short of rounding, as will do for a sample's mean.
    """
    enough = ACTIVE_SET.roundings * system.eps
    if system.is_float64 and roughly:
        enough = system.eps**ACTIVE_SET.rough
    elif system.is_float64 and system.mcp.size > ACTIVE_SET.large:
        enough = ACTIVE_SET.roundings_if_large * system.eps
    if trust_radius < math.inf:
        working = working & _may_be_near(system, z, trust_radius)
        if not working.any():
            return Polished.not_yet(z)
    if active is not None and system.is_affine:
        # Its Jacobian is the same on the bounds, where the point may already be a solution.
        z = torch.where(working, active.snapped(system, z), z)
    limits = _Limits(trust_radius, most, enough)
    best = _newton(system, z, working, active, limits)
    working = working & (best.residual > max(enough, system.rounding))
    return _retried_at_zero(system, best, working, limits) if working.any() else best


def _retried_at_zero(system: System, best: Polished, working: Tensor, limits: _Limits) -> Polished:
    """Zero has no scale, so no point near it has a residual that is small against its terms."""
    unknowns = system.unknowns
    start = positive_or(inf_norm(system.problem.start[:, : unknowns.decisions]).to(best.z), 1.0)
    is_small = unknowns.members.inf_norm(best.z) < ACTIVE_SET.vanished * start
    is_primal = unknowns.is_decision | unknowns.is_variable
    zeroed = system.clamp(best.z.masked_fill(is_small & is_primal, 0.0))
    working = working & (zeroed != best.z).any(-1, keepdim=True)
    if not working.any():
        return best
    few_steps = limits._replace(steps=min(limits.steps, ACTIVE_SET.patience))
    other = _newton(system, zeroed, working, None, few_steps)
    return other.where(other.residual <= system.rounding, best)


def _may_be_near(system: System, z: Tensor, radius: float) -> Tensor:
    """False where no move of the members by `radius` times their sizes can lead to a solution."""
    unknowns = system.unknowns
    if not system.jacobians.is_small and not z[:, : unknowns.decisions].any():
        # Decisions of zero have no size, so they must be a solution as they are.
        return inf_norm(system.unbalanced(z, system.value(z))) == 0
    _, _, value, matrix, scaling = system.local(z)
    mendable = radius * matrix.magnitudes(unknowns.members.inf_norm(scaling.sizes))
    violation = system.unbalanced(z, value).abs() * unknowns.is_multiplier
    return ~(violation > mendable).any(-1, keepdim=True)


class _Watch:
    """Keeps each run's best point, and says which runs should go on. A run stops once

    - its residual is small enough, or its map is not finite;
    - a few steps in a row have not halved the best residual, or one has not, near rounding; or
    - it has taken more steps than a simple root needs.

    At a multiple root the steps shrink by a constant factor, and the residual says little of the
    distance. So a run that `is_linear` goes on regardless, and its latest point counts as the best.
    """

    def __init__(self, system: System, z: Tensor, enough: float, patience: int) -> None:
        self._system = system
        self._enough = enough
        self._patience = patience
        self.best = Polished.not_yet(z)
        self._misses = torch.zeros_like(self.best.residual)
        self._last_length = self.best.residual
        self._is_linear = self._misses > 0

    def goes_on(self, index: int, here: Polished, value: Tensor, working: Tensor) -> Tensor:
        is_linear = self._is_linear
        least = self.best.residual
        is_better = here.residual < torch.where(is_linear, 2 * least, least)
        self._misses = torch.where((here.residual < least / 2) | is_linear, 0.0, self._misses + 1)
        self.best = here.where(working & is_better, self.best)

        patience = torch.where(self.best.residual < self._system.rounding, 1, self._patience)
        is_unfinished = (here.residual > self._enough) | (is_linear & (here.residual > 0))
        working = working & is_unfinished & (self._misses < patience) & inf_norm(value).isfinite()
        if index >= ACTIVE_SET.most_steps_if_simple:
            return working & (self._misses == 0)
        return working

    def forgive_next(self, runs: Tensor) -> None:
        """A step that has met a new bound is progress, whatever its residual."""
        self._misses = torch.where(runs, -1.0, self._misses)

    def note_length(self, length: Tensor) -> None:
        least, most = (share * self._last_length for share in ACTIVE_SET.linear_rate)
        is_visible = length > ACTIVE_SET.least_length * self._system.eps
        self._is_linear = (length > least) & (length < most) & is_visible
        self._last_length = length


def _newton(
    system: System, z: Tensor, working: Tensor, active: ActiveSet | None, limits: _Limits
) -> Polished:
    unknowns = system.unknowns
    is_guessed = active is not None and system.is_affine
    patience = ACTIVE_SET.patience_with_guess if is_guessed else ACTIVE_SET.patience
    watch = _Watch(system, z, limits.enough, patience)
    last_residual = watch.best.residual
    shift = torch.full_like(last_residual, system.eps**0.5)
    first_sizes = None
    for index in range(limits.steps + 1):
        local = system.local(z)
        here = Polished(z, inf_norm(local.relative_residuals()))
        working = watch.goes_on(index, here, local.value, working)
        if index == limits.steps or not working.any():
            break

        # The shift may be what slows the steps down.
        is_slow = here.residual > ACTIVE_SET.shift_decay * last_residual
        last_residual = here.residual
        shift = torch.where(is_slow, shift * ACTIVE_SET.shift_decay, shift)
        shift = shift.clamp(min=ACTIVE_SET.least_shift)
        new = _step(
            local, active if active is not None and not index else _active_set(local), shift
        )
        sizes = local.scaling.sizes
        del local
        system.tidy()

        # A small residual that stays is the slope of an edge, down which the steps are drifting.
        is_drifting = is_slow & here.is_close(system) & system.is_affine
        if index < ACTIVE_SET.most_steps_if_simple and is_drifting.any():
            new, is_blocked = _up_to_first_bound(system, z, new, is_drifting)
            watch.forgive_next(is_blocked)
        new = system.clamp(new)

        move = (new - z) * unknowns.is_decision
        first_sizes = sizes if first_sizes is None else first_sizes
        watch.note_length(inf_norm(ratio(move, torch.maximum(first_sizes, sizes))))
        working = working & inf_norm(new).isfinite()
        if limits.trust_radius < math.inf:
            share = inf_norm(ratio(move, unknowns.members.inf_norm(sizes)))
            working = working & (share <= limits.trust_radius)
        z = torch.where(working, new, z)
        if not working.any():
            break
    return watch.best


def _active_set(local: Local) -> ActiveSet:
    """Those that a step of the row's share of their size would take to a bound."""
    system, z, value, _, scaling = local
    push = ratio(value, scaling.terms + value.abs()) * scaling.sizes
    on_lower = z <= system.lower
    on_upper = z >= system.upper
    # A pull that is only rounding releases nothing.
    is_idle = value.abs() <= system.eps * scaling.terms
    lower = (z - system.lower <= push) | (on_lower & (is_idle | on_upper))
    return ActiveSet(lower, ((system.upper - z <= -push) | (on_upper & is_idle)) & ~lower)


def _step(local: Local, active: ActiveSet, shift: Tensor) -> Tensor:
    """Move the active unknowns onto their bounds, and solve J·Δz = −F for the others."""
    system, z, value, matrix, _ = local
    is_active = active.lower | active.upper
    moved = active.snapped(system, z)
    rows, columns = local.scales(~is_active)
    equations = Equations(matrix, rows, columns, is_active.to(z), shift)
    new = moved - columns * equations.solve(rows * (value + matrix.times(moved - z)))
    for end in (torch.zeros_like(system.lower), system.lower, system.upper):
        is_cancelled = (new - end).abs() < ACTIVE_SET.cancelled * (z - end).abs().nan_to_num(0, 0)
        new = torch.where(is_cancelled, end, new)
    return new


def _up_to_first_bound(
    system: System, z: Tensor, new: Tensor, runs: Tensor
) -> tuple[Tensor, Tensor]:
    """The simplex method's ratio test. Gives the point, and the runs that a bound has stopped."""
    end = system.clamp(new)
    is_crossing = (end != new) & system.inactive(z) & runs
    shares = torch.where(is_crossing, (end - z) / (new - z), 1.0)
    share = shares.amin(-1, keepdim=True)
    return torch.where(is_crossing & (shares == share), end, z.lerp(new, share)), share < 1
