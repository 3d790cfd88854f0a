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
from ..._runtime import memory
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


def polish(
    system: System,
    z: Tensor,
    working: Tensor,
    active: ActiveSet | None = None,
    *,
    reach: float = math.inf,
    most: int = ACTIVE_SET.most_steps,
    roughly: bool = False,
    is_settled: bool = False,
) -> Polished:
    """The best point on the way, for the runs that are `working`. `active` is a first guess.

    A run gives up if a step moves a member by more than `reach` times its size. `roughly` stops
    short of rounding, as will do for a sample's mean. A point that `is_settled` has been polished
    before, and gets a second try only if that is cheap and it needs one.
    """
    if is_settled:
        known = Polished(z, inf_norm(system.local(z).relative_residuals()))
        if not system.jacobians.is_small or (known.residual <= system.rounding)[working].all():
            return known
    enough = ACTIVE_SET.roundings * system.eps
    if system.is_float64 and roughly:
        enough = system.eps**ACTIVE_SET.rough
    elif system.is_float64 and system.mcp.size > ACTIVE_SET.large:
        enough = ACTIVE_SET.roundings_if_large * system.eps
    if reach < math.inf:
        working = working & _may_be_near(system, z, reach)
        if not working.any():
            return Polished.not_yet(z)
    if active is not None and system.is_affine:
        # Its Jacobian is the same on the bounds, where the point may already be a solution.
        z = torch.where(working, active.snapped(system, z), z)
    best = _newton(system, z, working, active, reach, most, enough)
    working = working & (best.residual > max(enough, system.rounding))
    if not working.any():
        return best

    # Zero has no scale, so no point near it has a residual that is small against its terms.
    unknowns = system.unknowns
    start = positive_or(inf_norm(system.problem.start[:, : unknowns.decisions]).to(z), 1.0)
    is_small = unknowns.members.inf_norm(best.z) < ACTIVE_SET.vanished * start
    zeroed = system.clamp(
        best.z.masked_fill(is_small & (unknowns.is_decision | unknowns.is_variable), 0.0)
    )
    working = working & (zeroed != best.z).any(-1, keepdim=True)
    if not working.any():
        return best
    other = _newton(system, zeroed, working, None, reach, min(most, ACTIVE_SET.patience), enough)
    return other.where(other.residual <= system.rounding, best)


def _may_be_near(system: System, z: Tensor, reach: float) -> Tensor:
    """False where no move of the members by `reach` times their sizes can lead to a solution."""
    unknowns = system.unknowns
    if not system.jacobians.is_small and not z[:, : unknowns.decisions].any():
        # Decisions of zero have no size, so they must be a solution as they are.
        return inf_norm(system.unbalanced(z, system.value(z))) == 0
    _, _, value, matrix, scaling = system.local(z)
    mendable = reach * matrix.magnitudes(unknowns.members.inf_norm(scaling.sizes))
    violation = system.unbalanced(z, value).abs() * unknowns.is_multiplier
    return ~(violation > mendable).any(-1, keepdim=True)


def _newton(
    system: System,
    z: Tensor,
    working: Tensor,
    active: ActiveSet | None,
    reach: float,
    most: int,
    enough: float,
) -> Polished:
    unknowns = system.unknowns
    best = Polished.not_yet(z)
    last_residual = last_length = best.residual
    shift = torch.full_like(best.residual, system.eps**0.5)
    misses = torch.zeros_like(shift)
    is_closing = torch.zeros_like(working)
    first_sizes = None
    is_guessed = active is not None and system.is_affine
    usual_patience = ACTIVE_SET.patience_with_guess if is_guessed else ACTIVE_SET.patience
    for index in range(most + 1):
        local = system.local(z)
        residual = inf_norm(local.relative_residuals())
        is_better = (residual < best.residual) | (is_closing & (residual < 2 * best.residual))
        misses = torch.where((residual < best.residual / 2) | is_closing, 0.0, misses + 1)
        best = Polished(z, residual).where(working & is_better, best)

        # Close to rounding, one step without a gain shows that no more is to be had.
        patience = torch.where(best.residual < system.rounding, 1, usual_patience)
        is_unfinished = (residual > enough) | (is_closing & (residual > 0))
        working = working & is_unfinished & (misses < patience) & inf_norm(local.value).isfinite()
        if index >= ACTIVE_SET.most_steps_if_simple:
            working = working & (is_closing | (misses == 0))
        if index == most or not working.any():
            break

        is_slow = residual > ACTIVE_SET.shift_decay * last_residual
        shift = torch.where(is_slow, shift * ACTIVE_SET.shift_decay, shift).clamp(
            min=ACTIVE_SET.least_shift
        )
        new = _step(
            local, active if active is not None and not index else _active_set(local), shift
        )
        # A small residual that stays is the slope of an edge, down which the steps are drifting.
        is_drifting = is_slow & Polished(z, residual).is_close(system) & system.is_affine
        if index < ACTIVE_SET.most_steps_if_simple and is_drifting.any():
            new, is_blocked = _up_to_first_bound(system, z, new, is_drifting)
            misses = torch.where(is_blocked, -1.0, misses)
        new = system.clamp(new)
        sizes = local.scaling.sizes
        del local
        memory.release(z.numel())
        first_sizes = sizes if first_sizes is None else first_sizes
        move = (new - z) * unknowns.is_decision
        working = working & inf_norm(new).isfinite()
        if reach < math.inf:
            working = working & (inf_norm(ratio(move, unknowns.members.inf_norm(sizes))) <= reach)
        length = inf_norm(ratio(move, torch.maximum(first_sizes, sizes)))
        least, greatest = (share * last_length for share in ACTIVE_SET.closing)
        is_closing = (length > least) & (length < greatest) & (length > 1e3 * system.eps)
        z = torch.where(working, new, z)
        last_length = length
        last_residual = residual
        if not working.any():
            break
    return best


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
