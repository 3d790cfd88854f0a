"""The point at which to linearize a solution that lies on a kink.

A kink k that bears a force ∂L/∂k holds the solution, and its lift says so. An *idle* one bears
none, as |u| in |u|² or ‖v‖ in cosh ‖v‖ at zero. There the cost has a curvature that neither the
lift nor autograd shows at the kink itself, so it is taken from just beside it. If the two sides
differ, as those of relu(u)² do, that gives a one-sided derivative.
"""

from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from .._graph.lifting import Added
from .._graph.lifts import Role
from .._graph.primitives import length
from .._graph.structure import Treatment
from .._linear.system import KKTSystem, Local, System
from .._mcp.mcp import MCP
from .._mcp.unknowns import Span
from .._methods.newton.active_set import polish
from .._methods.newton.nearby import with_multipliers
from .._runtime.vectors import finite, inf_norm, positive_or


@dataclass(frozen=True)
class IdleKinkSettings:
    # Powers of eps: the move off a kink, as a share of a member's size; and the shares of a row's
    # terms under which a force is none, and a change of F or of J.
    beside: float = 0.75
    force: float = 0.75
    negligible: float = 0.5
    # F has jumped if a move that is this many times as long changes it by less than this factor.
    longer: float = 16.0
    growth: float = 1.1


SETTINGS = IdleKinkSettings()


class Linearization(NamedTuple):
    system: KKTSystem
    z: Tensor
    inactive: Tensor
    is_on_jump: Tensor  # the runs in which F jumps, at a kink that has no lift


def beside_idle_kinks(system: KKTSystem, z: Tensor, inactive: Tensor) -> Linearization:
    structure = system.mcp.traced.structure
    no_run = torch.zeros_like(inactive[:, :1])
    if system.is_affine and not structure.kinks:
        return Linearization(system, z, inactive, no_run)
    local = system.local(z)
    sizes = _sizes(local)
    random = system.random(1, "beside")[0]
    share = system.eps**SETTINGS.beside * (random + random.sign()) / 2
    move = share * sizes * (inactive & system.unknowns.is_decision)
    beside = system.clamp(z + move)

    terms = _terms(local, sizes)
    is_on_jump = _jumps(local, move, terms.where(inactive, torch.inf))
    if is_on_jump.any() and any(kink not in system.mcp.kinks for kink in structure.kinks):
        return beside_idle_kinks(*_with_all_kinks_lifted(system, z))

    is_beside = _bends(local, beside, sizes * random * inactive, terms)
    if system.mcp.has_lifted_kinks:
        is_idle = _idle_unknowns(local, sizes, terms)
        pieces = system.mcp.embed(beside[:, : system.problem.layout.size])
        on_piece = _inactive_on_pieces(system, pieces)
        is_beside = is_beside | (is_idle & (pieces != z)).any(-1, keepdim=True)
        beside = torch.where(is_idle & ~system.unknowns.is_multiplier, pieces, beside)
        inactive = torch.where(is_idle, on_piece, inactive)
    return Linearization(system, torch.where(is_beside, beside, z), inactive, is_on_jump)


def _sizes(local: Local) -> Tensor:
    """Those of the members. One at zero has that of the largest, or else of the start, or 1."""
    system, z, _, _, scaling = local
    unknowns = system.unknowns
    own = unknowns.members.inf_norm(z)
    sizes = positive_or(unknowns.members.inf_norm(scaling.sizes), 1.0)
    # What rounding has left of a zero is no size.
    start = positive_or(inf_norm(system.problem.start[:, : unknowns.decisions]).to(z), 1.0)
    overall = inf_norm(z * unknowns.is_decision)
    overall = torch.where(overall > system.eps**2 * start, overall, start)
    is_zero = (own <= system.eps * overall) & unknowns.is_decision
    return torch.where(is_zero, overall, sizes)


def _terms(local: Local, sizes: Tensor) -> Tensor:
    return local.matrix.magnitudes(sizes) + local.value.abs()


def _jumps(local: Local, move: Tensor, terms: Tensor) -> Tensor:
    """The runs in which a row changes by as much over a move as over a longer one."""
    system, z, value, _, _ = local
    short = finite(system.value(system.clamp(z + move)) - value).abs()
    is_large = short > system.eps**SETTINGS.negligible * terms
    if not is_large.any():
        return is_large[:, :1]
    long = (system.value(system.clamp(z + SETTINGS.longer * move)) - value).abs()
    return (is_large & (long < SETTINGS.growth * short)).any(-1, keepdim=True)


def _bends(local: Local, beside: Tensor, direction: Tensor, terms: Tensor) -> Tensor:
    """The runs in which J is another at `beside`."""
    system = local.system
    if system.is_affine:
        return torch.zeros_like(terms[:, :1], dtype=torch.bool)
    change = system.linearize(beside)[1].times(direction) - local.matrix.times(direction)
    is_same = (change.abs() <= system.eps**SETTINGS.negligible * terms) | (direction == 0)
    return ~is_same.all(-1, keepdim=True)


def _with_all_kinks_lifted(system: KKTSystem, z: Tensor) -> tuple[KKTSystem, Tensor, Tensor]:
    mcp = system.mcp
    lifted = MCP(mcp.placement, mcp.scenario, mcp.domains, mcp.traced, set(Treatment))
    spare = KKTSystem(system.problem, lifted, direct=True).over(mcp.data)
    everyone = torch.ones_like(z[:, :1], dtype=torch.bool)
    z = with_multipliers(spare, spare.mcp.embed(mcp.point(z)), everyone)
    z = polish(spare, z, everyone).z
    return spare, z, spare.inactive(z)


def _by_kink(system: System) -> list[list[Span]]:
    """The spans of each lifted kink, in the order of its lift's unknowns."""
    span_of = {id(span.source): span for span in system.unknowns.spans}
    added = [span.source for span in system.unknowns.spans if isinstance(span.source, Added)]
    added.sort(key=lambda each: system.mcp.kinks.index(each.kink))
    kinks = groupby(added, key=lambda each: each.kink)
    return [[span_of[id(each)] for each in blocks] for _, blocks in kinks]


def _by_entry(values: Tensor, span: Span) -> Tensor:
    """A view (runs, the kink's entries in all scenarios, pieces or 1)."""
    pieces = span.source.kink.pieces if span.source.unknown.by_piece else 1
    return values[:, span.whole].unflatten(1, (-1, pieces))


def _idle_unknowns(local: Local, sizes: Tensor, terms: Tensor) -> Tensor:
    """The unknowns of the kinks' entries that bear no force.

    A weight, a direction or an epigraph's multiplier carries that force into the players' rows.
    """
    system, z, _, matrix, _ = local
    unknowns = system.unknowns
    is_primal = unknowns.is_decision | unknowns.is_variable
    overall = inf_norm(sizes * unknowns.is_decision)
    terms = terms + matrix.magnitudes(overall * unknowns.is_variable)
    in_rows = matrix.magnitudes(finite(is_primal / terms), transposed=True)
    is_forced = in_rows * torch.where(unknowns.is_multiplier, z, 1.0)
    is_forced = is_forced > system.eps**SETTINGS.force
    is_idle = torch.zeros_like(is_forced)
    for spans in _by_kink(system):
        kink = spans[0].source.kink
        # The pieces of an epigraph of many are left as they are: none of them is smooth.
        if kink.treatment is Treatment.EPIGRAPH and any(s.source.unknown.by_piece for s in spans):
            continue
        is_length = kink.node.target is length
        carrier = next(s for s in spans if s.role in (Role.WEIGHT, Role.MULTIPLIER) or is_length)
        entries = ~_by_entry(is_forced, carrier).any(-1, keepdim=True)
        for span in spans:
            _by_entry(is_idle, span)[:] = entries
    return is_idle


def _inactive_on_pieces(system: KKTSystem, pieces: Tensor) -> Tensor:
    """An epigraph follows its first piece if both its excess and its multiplier are inactive."""
    inactive = system.inactive(pieces)
    for first, *rest in _by_kink(system):
        if first.role is Role.MULTIPLIER and not first.source.unknown.by_piece:
            inactive[:, first.whole] = inactive[:, rest[0].whole]
    return inactive
