"""How far rounding can have moved a point at which the map is balanced.

On the inactive unknowns, a residual r moves the solution by J⁺·r. So with a few draws δ of the
measured rounding,

    distance = multiplicity·|J⁺·r| + safety·max |J⁺·δ| + descent + eps·|z|.

This is a sampled estimate to first order, with margins, and no proof. J⁺ leaves out the null space.
That lies among solutions if `valleys` finds it level, and else `descent` is how far it falls.
The rounding that large constants hide, which `absorption` draws, gives a second such bound.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._linear.equations import Equations
from .._linear.matrix import equilibrate
from .._linear.system import Local
from .._runtime.vectors import finite, inf_norm, norm
from .absorption import hidden_rounding
from .hidden_error import hidden_distance
from .rounding import Rounding
from .valleys import descent, falls_nearer_zero


@dataclass(frozen=True)
class ErrorBoundSettings:
    # The rounding that matters may be this many times the largest that was drawn.
    safety: float = 3.0
    # At a root of this multiplicity, Newton's step is that many times too short.
    multiplicity: float = 4.0
    # Equilibrated singular values under these count as zero, in float64 and in float32.
    zero: float = 3e-14
    zero_in_float32: float = 1e-11
    # Entries rounded to float32 lift a zero up to this. It counts only if products confirm it.
    blurred_zero: float = 1e-6
    # That is looked into if the bound is over so many roundings.
    blurred_from: float = 1e3
    # What GMRES leaves unresolved meets a singular value of eps to this power.
    unresolved: float = 0.4
    # Factors without pivoting are stable with this shift. It serves as well as `zero` if no
    # singular value lies between the two, which at most so many passes show.
    safe_shift: float = 1.5e-8
    passes: int = 8
    # Of a random vector with entries near 1, a null space keeps more than this...
    null_share: float = 1e-4
    # ...and the decisions take part in one if they keep more than this.
    resolved: float = 1e-7
    # A bound holds firmly if its push exceeds the row's rounding by this factor.
    firm: float = 100.0
    # GMRES cannot cheaply show a valley, so there one is sought only at points beyond this size.
    far: float = 1e4


SETTINGS = ErrorBoundSettings()


class ErrorBound(NamedTuple):
    distance: Tensor  # by unknown
    null_direction: Tensor  # one in which the map does not change, or zeros


def error_bound(local: Local, rounding: Rounding) -> ErrorBound:
    """With the active bounds as they are, and again with those released that barely hold."""
    system, z, value, matrix, scaling = local
    inactive = system.inactive(z)
    found = _on_unknowns(local, inactive, rounding, checks_valley=True)
    errors = rounding.bound.maximum(system.eps / 2 * (matrix.magnitudes(z.abs()) + value.abs()))
    firm = SETTINGS.firm * errors + system.rounding * scaling.tolerance_scale
    is_weak = ~inactive & system.bounds.movable & (value.abs() <= firm)
    if is_weak.any():
        released = _on_unknowns(local, inactive | is_weak, rounding, checks_valley=False)
        found = released._replace(distance=torch.maximum(found.distance, released.distance))
    hidden = hidden_rounding(local)
    if hidden is None:
        return found
    by_hidden = hidden_distance(local, SETTINGS.safety * hidden, _zero(local))
    return found._replace(distance=torch.maximum(found.distance, by_hidden))


def _on_unknowns(
    local: Local, inactive: Tensor, rounding: Rounding, *, checks_valley: bool
) -> ErrorBound:
    system, z, _, matrix, _ = local
    rows, columns = equilibrate(matrix, *local.scales(inactive))
    random = system.random(1, "null space")[0] * inactive
    sources = _sources(local, rounding).mul_(rows)
    factored = partial(Equations, matrix, rows, columns, (~inactive).to(z))
    solve = _by_gmres if matrix.is_iterative else _by_factors
    equations, moves, null, has_valley = solve(local, factored, sources, random)

    moves = system.moves(z, columns * moves).abs()
    distance = SETTINGS.multiplicity * moves[0] + SETTINGS.safety * moves[1:].amax(0)
    distance = distance.nan_to_num(torch.inf, torch.inf).minimum(system.upper - system.lower)
    if checks_valley and (has_valley or not system.is_float64):
        distance = distance + descent(local, equations, rounding)
    if has_valley and (not matrix.is_iterative or (inf_norm(z) > SETTINGS.far).any()):
        distance = distance.masked_fill(falls_nearer_zero(local, equations), torch.inf)
    return ErrorBound(distance + system.eps * z.abs(), columns * null)


def _sources(local: Local, rounding: Rounding) -> Tensor:
    """The residual, and then the draws of the rounding."""
    system, z, value, matrix, _ = local
    draws = rounding.draws
    if system.is_affine and not system.mcp.has_lifted_kinks:
        # The constants of a linear map were themselves rounded, which no move shows.
        constants = system.eps / 2 * (value - matrix.times(z))
        draws = draws + constants * system.random(len(draws), "constants")
    return torch.cat([system.unbalanced(z, value)[None], draws])


# Gives the scaled equations with a shift.
_Factored = Callable[[Tensor | float], Equations]


def _zero(local: Local) -> float:
    return SETTINGS.zero if local.system.is_float64 else SETTINGS.zero_in_float32


class _Solved(NamedTuple):
    equations: Equations
    moves: Tensor  # J⁺·sources
    null: Tensor  # the part of a random vector in the null space
    has_valley: bool  # whether the decisions may take part in a null space


def _by_gmres(local: Local, factored: _Factored, sources: Tensor, random: Tensor) -> _Solved:
    """GMRES leaves the null space alone, and what it cannot resolve counts as badly conditioned."""
    equations = factored(_zero(local))
    moves = equations.solve(sources)
    unresolved = (sources - equations.times(moves)).abs()
    moves = moves.abs() + unresolved * local.system.eps**-SETTINGS.unresolved
    left = random - equations.times(equations.solve(random))
    is_regular = bool((inf_norm(left) <= SETTINGS.resolved).all())
    return _Solved(equations, moves, torch.zeros_like(random), not is_regular)


def _by_factors(local: Local, factored: _Factored, sources: Tensor, random: Tensor) -> _Solved:
    safely = (
        _with_safe_shift(factored, random, _zero(local)) if local.matrix.checks_itself else None
    )
    if safely is None:
        equations = factored(_zero(local))
        null = _null_part(equations, random)
    else:
        equations, null = safely
    has_valley = _may_have_valley(local, equations, null, random)
    if safely is not None and not has_valley:
        # What this shift lets into a null space of the multipliers does not reach the decisions.
        moves = equations.factors.solve(sources, accuracy=SETTINGS.null_share)
    else:
        moves = equations.pseudo_solve(sources)
    found = _Solved(equations, moves, null, has_valley)
    if (
        local.system.is_float64
        or not (moves.abs() > SETTINGS.blurred_from * local.system.eps).any()
    ):
        return found
    return _with_blurred_zeros(local, factored, sources, random, found)


def _with_blurred_zeros(
    local: Local, factored: _Factored, sources: Tensor, random: Tensor, found: _Solved
) -> _Solved:
    """In float32, a large move may come from a singular value that is zero but for rounding."""
    blur = SETTINGS.blurred_zero * local.system.unknowns.is_decision.to(random)
    blurred = factored(_zero(local) + blur)
    null = _null_part(blurred, random)
    is_null = _is_null_by_form(local, blurred, null)
    moves = torch.where(is_null, blurred.pseudo_solve(sources), found.moves)
    equations = blurred if is_null.any() else found.equations
    return _Solved(equations, moves, null, _may_have_valley(local, equations, null, random))


def _with_safe_shift(
    factored: _Factored, random: Tensor, zero: float
) -> tuple[Equations, Tensor] | None:
    """With the null part of `random`. None if a singular value is between `zero` and that."""
    equations = factored(SETTINGS.safe_shift)
    left = random
    image = equations.times(left)
    for _ in range(SETTINGS.passes):
        left = left - equations.factors.solve(image, accuracy=SETTINGS.null_share)
        image = equations.times(left)
        is_gone = inf_norm(left) <= SETTINGS.null_share
        if (is_gone | (inf_norm(image) <= zero * inf_norm(left))).all():
            return equations, left * ~is_gone
    return None


def _null_part(equations: Equations, vector: Tensor, *, transposed: bool = False) -> Tensor:
    vector = equations.null_part(vector, transposed=transposed)
    return finite(vector * (inf_norm(vector) > SETTINGS.null_share))


def _may_have_valley(local: Local, equations: Equations, null: Tensor, random: Tensor) -> bool:
    """Whether the matrix is singular, unless that is so among the multipliers alone."""
    if not null.any() or local.system.jacobians.is_small:
        return bool(null.any())

    def reaches_decisions(vector: Tensor) -> bool:
        on_decisions = vector * local.system.unknowns.is_decision
        return bool((inf_norm(on_decisions) > SETTINGS.resolved).any())

    if reaches_decisions(null):
        return True
    # Each pass brings this nearer to the null space of the transpose.
    left = random
    for _ in range(SETTINGS.passes):
        left = equations.factors.solve(equations.shift * left, transposed=True)
        if not reaches_decisions(left):
            return False
    return True


def _is_null_by_form(local: Local, equations: Equations, null: Tensor) -> Tensor:
    """Where the user's code has a low rank by its form, rounding enters u·Jv only as a square."""
    system = local.system
    left = _null_part(equations, null * system.unknowns.is_decision, transposed=True)
    pushed = system.derivative(local.z).push((equations.columns * null)[None])[0]
    slope = (left * equations.rows * finite(pushed)).sum(-1, keepdim=True).abs()
    return slope < SETTINGS.zero_in_float32 * norm(left) * norm(null)
