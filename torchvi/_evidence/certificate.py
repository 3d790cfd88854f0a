"""The certificate of a game without noise. It sees a point and the game, and no method.

1. Find a *witness*: a point nearby at which rounding explains all of the residual, row by row.
2. Bound how far rounding can have moved the witness. The error is that, plus its distance from x.
3. Refuse a map that has only faded to zero.

For a player whose problem is proved convex, a solution of the KKT conditions is a best response,
so that is all. For any other player, `search` goes on to look for a better response.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor

from .._graph.structure import Treatment
from .._linear.system import KKTSystem, Local, System
from .._methods.base import Flaw
from .._methods.newton.active_set import Polished, polish
from .._methods.newton.nearby import with_multipliers
from .._methods.newton.phases import solve_aside
from .._methods.newton.settings import ACTIVE_SET
from .._responses.exploring import Searched
from .._runtime.vectors import finite, inf_norm, ratio, repeated
from .error_bound import error_bound
from .recall import Recalled
from .rounding import Rounding, is_balanced, measured_rounding
from .search import has_saddle, search
from .tails import faded


class Effort(IntEnum):
    """How far to look for a witness."""

    GIVEN = 0  # from the given multipliers
    NEARBY = 1  # with other multipliers too
    ANYWHERE = 2  # which bounds the error of a run that has not arrived


@dataclass(frozen=True)
class CertificateSettings:
    # A member is told from zero if it exceeds its own error bound by this factor.
    distinct: float = 10.0
    # A member near zero has a size of eps to this power, times that at which it would matter.
    floor: float = 0.25
    # The latter is at most this multiple of the largest member.
    most_unit: float = 10.0
    # GMRES makes each step of a polish dear, so it gets only so many.
    iterative_steps: int = 4


SETTINGS = CertificateSettings()


@dataclass
class Certificate:
    """`error`, `passed` and `flaw` are (runs, 1), and `escape` and `stderr` are points."""

    error: Tensor
    passed: Tensor
    flaw: Tensor
    escape: Tensor  # where a flaw points to
    stderr: Tensor
    # The system that was linearized, unless the point was too far off to try; its unknowns there;
    # and which of them are off their bounds.
    system: KKTSystem | None
    z: Tensor
    inactive: Tensor
    prices: Tensor | None = None  # those of the witness
    pushes: Tensor | None = None  # there, the part of the decisions' rows that their bounds hold
    groups: int = 0  # of samples, behind `stderr`
    shares: Tensor | None = None  # each decision's relative error, of which `error` is the largest
    # If best responses were sought: what each member gains by its own, and what was tried.
    gains: Tensor | None = None
    searched: Searched | None = None
    wells: Tensor | None = None  # see `Responses`
    is_recalled: bool = False  # whether an earlier search has stood in for that
    distance: Tensor | None = None  # by unknown, how far rounding can have moved the witness
    is_floored: bool = False  # whether an error is relative to a member's earlier size

    @classmethod
    def unknown(cls, x: Tensor, system: KKTSystem | None, z: Tensor) -> "Certificate":
        """Nothing is shown of the points `x`."""
        error = torch.full_like(x[:, :1], torch.inf)
        no_flaw = torch.full_like(error, Flaw.NONE, dtype=torch.long)
        inactive = z.isfinite() if system is None else system.inactive(z)
        return cls(error, error < 0, no_flaw, x, repeated(0.0, x), system, z, inactive)

    def worst_row(self, run: int) -> str:
        """In the user's words, the row whose residual is the largest share of its terms."""
        assert self.system is not None
        residuals = self.system.local(self.z).relative_residuals()
        return self.system.unknowns.describe(int(residuals[run].abs().argmax()))

    def reach(self) -> Tensor:
        """Each member's size; or if that is only rounding, the size that would round so."""
        assert self.system is not None
        unknowns = self.system.unknowns
        sizes = unknowns.members.inf_norm(self.z)
        if self.distance is not None:
            noise = unknowns.members.inf_norm(finite(self.distance))
            sizes = sizes.where(sizes > SETTINGS.distinct * noise, noise / self.system.eps)
        return sizes[:, : unknowns.decisions]

    def or_else(self, other: "Certificate") -> "Certificate":
        """Run by run, the one that shows more."""
        shows_flaw = self.error.isinf() & (other.flaw > self.flaw)
        is_better = ~self.passed & (other.passed | (other.error < self.error) | shows_flaw)
        mixed: dict[str, Any] = {
            name: torch.where(is_better, getattr(other, name), getattr(self, name))
            for name in ("error", "passed", "flaw", "escape")
        }
        for name in ("prices", "pushes"):
            if getattr(self, name) is not None and getattr(other, name) is not None:
                mixed[name] = torch.where(is_better, getattr(other, name), getattr(self, name))
        if self.gains is not None or other.gains is not None:
            gains = [0.0 if each.gains is None else each.gains for each in (other, self)]
            mixed["gains"] = torch.where(is_better, *gains)
            mixed["searched"] = other.searched or self.searched
        mixed["is_recalled"] = self.is_recalled or other.is_recalled
        mixed["is_floored"] = self.is_floored or other.is_floored
        return replace(other if is_better.any() else self, **mixed)


def certify(
    system: KKTSystem,
    x: Tensor,
    z: Tensor,
    runs: Tensor,
    tolerance: Tensor,
    effort: Effort,
    recalled: Recalled | None = None,
) -> Certificate:
    """Judge the points `x` of these `runs`, beginning from the unknowns `z`.

    `recalled` is the search that was made of the equilibrium which they continue, if any.
    """
    unknown = Certificate.unknown(x, system, z)
    witness = _witness(system, z, runs, effort)
    runs = runs & witness.is_close(system)
    if not runs.any():
        return unknown
    local = system.local(torch.where(runs, witness.z, z))
    rounding = measured_rounding(local)
    runs = runs & is_balanced(local, rounding) & _is_feasible(local, rounding)
    if not runs.any():
        return unknown

    system.forget()
    system.tidy()
    bound = error_bound(local, rounding)
    shares = torch.where(runs, relative_errors(local, x, bound.distance), torch.inf).to(x)
    is_floored = False
    if (reach := system.problem.reach) is not None and (inf_norm(shares) > tolerance).any():
        # A control that dies away sinks into rounding, and is then as right as it can be.
        floored = relative_errors(local, x, bound.distance, reach).to(x)
        needs_floor = runs & (inf_norm(shares) > tolerance) & (inf_norm(floored) <= tolerance)
        shares = torch.where(needs_floor, floored, shares)
        is_floored = bool(needs_floor.any())
    error = inf_norm(shares)
    is_near = error <= tolerance

    flaw = unknown.flaw
    escape = x
    gains = searched = wells = None
    is_recalled = False
    if is_near.any() or effort is Effort.ANYWHERE:
        has_faded, escape = faded(local)
        flaw = torch.where(has_faded, Flaw.TAIL, flaw)
        # A jump may lie between x and its witness, so it is x that is searched if it could pass.
        exact = system.mcp.defined_point(local.z)
        point = torch.where(is_near, x, exact)
        unsure = (point - exact).abs() + finite(bound.distance[:, : x.shape[-1]]).to(x)
        if recalled is not None and not bound.null_direction[:, : system.unknowns.decisions].any():
            is_recalled = recalled.suffices(system.problem, point, unsure) and not has_saddle(local)
        if not is_recalled and (found := search(local, point, unsure, bound.null_direction)):
            flaw = torch.where(found.flaw > Flaw.NONE, found.flaw, flaw)
            escape = torch.where(found.flaw > Flaw.NONE, found.escape, escape)
            gains = found.responses.gains * is_near
            searched = found.responses.searched
            wells = found.responses.wells
    is_sound = flaw == Flaw.NONE
    return replace(
        unknown,
        # A witness with a flaw bounds nothing. But the flaw is that of x only if x is near it.
        error=torch.where(is_sound, error, torch.inf),
        flaw=torch.where(is_near, flaw, Flaw.NONE),
        passed=is_near & is_sound,
        escape=escape,
        prices=local.z[:, system.unknowns.decisions : x.shape[-1]].to(x),
        pushes=system.pushes(local.z, local.value),
        z=local.z,
        inactive=system.inactive(local.z),
        shares=shares,
        gains=gains,
        searched=searched,
        wells=wells,
        is_recalled=is_recalled,
        is_floored=is_floored,
        distance=bound.distance,
    )


def _is_feasible(local: Local, rounding: Rounding) -> Tensor:
    """By the user's own constraints, since a weight can bridge a jump in one of them."""
    system, z, _, _, scaling = local
    layout = system.problem.layout
    if not layout.prices or not any(kink.treatment is Treatment.SPARE for kink in system.mcp.kinks):
        return torch.ones_like(z[:, :1], dtype=torch.bool)
    rows = system.problem.oracle.constraints(system.mcp.point(z))
    below, equal = rows.split([layout.inequalities, layout.prices - layout.inequalities], -1)
    excess = torch.cat([below, equal.abs()], -1)
    # A jump is far above half of the digits, and what a row's evaluation leaves is far below.
    allowed = system.rounding**0.5 * scaling.tolerance_scale + 2 * rounding.bound
    return ~(excess > allowed[:, layout.decisions : layout.size]).any(-1, keepdim=True)


def _witness(system: System, z: Tensor, runs: Tensor, effort: Effort) -> Polished:
    most = SETTINGS.iterative_steps if system.is_iterative else ACTIVE_SET.most_steps
    if effort is Effort.GIVEN:
        # The point has just been polished. It gets a second try only if it needs a cheap one.
        given = Polished(z, inf_norm(system.local(z).relative_residuals()))
        if not system.jacobians.is_small or (given.residual <= system.rounding)[runs].all():
            return given
    found = polish(system, z, runs, most=most)
    lacking = runs & ~found.is_close(system)
    is_affordable = not system.is_iterative or bool(system.mcp.domains.opaque)
    if effort >= Effort.NEARBY and lacking.any() and is_affordable:
        completed = with_multipliers(system, z, lacking)
        if completed is not z:
            found = found.or_better(polish(system, completed, lacking))
            lacking = runs & ~found.is_close(system)
    if effort is Effort.ANYWHERE and lacking.any() and system.jacobians.is_small:
        found = found.or_better(solve_aside(system, z, lacking))
    return found


def relative_errors(local: Local, x: Tensor, bound: Tensor, reach: Tensor | None = None) -> Tensor:
    """(|x_i − witness_i| + bound_i) / size_i, for the decisions. Prices need not be unique.

        size_i = max(the largest decision of its member, eps^¼·unit_i)

    The unit gives a member near zero a relative error too. It is the size at which the member would
    start to matter, but at most a multiple of `overall`: the largest member that can be told from
    zero. If there is none, it is the start's size, or 1.

    With `reach`, the bound is measured against at least eps^¼ times that.
    """
    system, z, _, matrix, scaling = local
    cut = system.unknowns.decisions

    def by_member(values: Tensor) -> Tensor:
        return system.unknowns.members.inf_norm(values)[:, :cut]

    witness = system.mcp.domains.projected(z)
    size = by_member(witness)
    overall = inf_norm(size * (size > SETTINGS.distinct * by_member(bound)))
    # The size at which a decision's own slope would balance all the terms of its row.
    balancing = (scaling.terms / matrix.diagonal().abs()).nan_to_num(0.0, 0.0)
    natural = by_member(scaling.natural.maximum(balancing))
    unit = torch.where(natural > 0, natural.minimum(SETTINGS.most_unit * overall), overall)
    of_start = inf_norm(system.mcp.placement.start[:, :cut]).to(z)
    of_start = of_start.where(of_start > SETTINGS.distinct * inf_norm(bound[:, :cut]), 1.0)
    unit = torch.where(overall > 0, unit, of_start)
    # Where a cost is undefined on a bound, x stands an inset off it, which is no error.
    apart = (x[:, :cut] - witness[:, :cut]).abs()
    apart = apart * (apart > 2 * system.mcp.domains.inset)
    floor = system.eps**SETTINGS.floor
    size = torch.maximum(size, floor * unit)
    if reach is None:
        return ratio(apart + bound[:, :cut], size)
    return ratio(apart, size) + ratio(bound[:, :cut], torch.maximum(size, floor * reach))
