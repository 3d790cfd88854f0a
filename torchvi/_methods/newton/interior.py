"""One step of Mehrotra's (1992) predictor and corrector, for an MCP.

The central path is F(z) = s − t with (z − lower)·s = (upper − z)·t = μ, and μ falls to zero. All is
in the iterate's equilibrated units, where f = rows·F. With the residual r = f − s + t, a step is:

1. The predictor aims at μ = 0, and can go the share α of its way.
2. The centring is σ = (μ after that / μ)³.
3. The corrector aims at the products σ·μ − α·Δg·Δs, and at the residual σ·r.

Mehrotra has α = 1 in the last line, and a residual of 0. But a predictor that is cut short is a
poor guide; and where the rows leave no interior, a residual that fell faster than μ would blow the
prices up.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from ..._linear.equations import Equations
from ..._linear.system import System
from ..._runtime import memory
from ..._runtime.vectors import finite, inf_norm, norm, ratio
from .active_set import ActiveSet
from .directions import Direction, Directions, Iterate
from .settings import INTERIOR


class Progress(NamedTuple):
    """The measures are (runs, 1)."""

    iterate: Iterate
    length: Tensor  # of the step, as a share of Newton's
    room: Tensor  # the share of the way to μ = 0 that the bounds allowed
    error: Tensor  # see `_relative_error`
    mu: Tensor
    residual: Tensor  # ‖f − s + t‖
    active: ActiveSet  # a guess, from before the step
    is_inexact: Tensor  # whether GMRES fell short


class _Here(NamedTuple):
    f: Tensor
    terms: Tensor  # of each row
    residual: Tensor  # f − s + t
    mu: Tensor


def step(system: System, iterate: Iterate, working: Tensor) -> Progress:
    """Only the runs that are `working` move."""
    bounds = system.bounds
    z, gaps, duals, rows, columns, _ = iterate
    value, matrix = system.linearize(z)
    f = rows * value
    terms = matrix.rough_magnitudes(z.abs()).mul_(rows)
    here = _Here(f, terms, f - bounds.net(duals), bounds.mean_product(gaps, duals))
    directions = Directions(system, matrix, iterate, _shift(iterate, here))

    predictor = directions.predictor(f)
    alpha = predictor.max_length.clamp(max=1)
    after = bounds.mean_product(
        gaps.addcmul(alpha, predictor.gaps), duals.addcmul(alpha, predictor.duals)
    )
    centring = ratio(after, here.mu).clamp(0, 1) ** 3
    target = torch.addcmul(here.mu * centring, alpha * predictor.gaps, predictor.duals, value=-1)
    active = _active_set(system, iterate, predictor)
    is_inexact = (
        directions.is_inexact(predictor, f) if system.jacobians.has_alternative else working & False
    )
    del predictor

    way = directions.corrector(f - centring * here.residual, target, here.mu, centring)
    equations = _for_line_search(system, iterate, here, directions.equations)
    del directions, target, matrix
    is_finite = inf_norm(way.z).isfinite()
    longest = torch.where(
        working & is_finite, (INTERIOR.to_boundary * way.max_length).clamp(max=1), 0
    )
    if not is_finite.all():
        way = Direction(*map(finite, way))
    length, reached, residual = _line_search(system, equations, iterate, here, way, longest)

    gaps = gaps.addcmul(length, way.gaps)
    duals = duals.addcmul(length, way.duals)
    mu = bounds.mean_product(gaps, duals)
    error = _relative_error(iterate, here, mu, residual, bounds.both(duals))
    damping = _damping(iterate.damping, length, longest, residual / (length * norm(way.z)))
    new = Iterate(reached, gaps, duals, rows, columns, damping)
    return Progress(new, length, longest * (1 - centring), error, mu, residual, active, is_inexact)


def _relative_error(
    before: Iterate, here: _Here, mu: Tensor, residual: Tensor, duals: Tensor
) -> Tensor:
    """μ / mean(|z|·(|f| + terms)) + ‖r‖ / (‖terms‖ + ‖s + t‖), with sizes from before the step."""
    sizes = (before.z / before.columns).nan_to_num_(0.0, 0.0, 0.0).abs_()
    products = sizes.mul_(here.f.abs().add_(here.terms)).mean(-1, keepdim=True)
    return ratio(mu, products) + ratio(residual, norm(here.terms) + norm(duals))


def _for_line_search(
    system: System, iterate: Iterate, here: _Here, equations: Equations
) -> Callable[[], Equations]:
    """It seldom needs them. So large ones make room for the map, and are made again if needed."""
    if system.is_affine or not memory.is_tight(iterate.z.numel()):
        return lambda: equations

    @cache
    def made_again() -> Equations:
        matrix = system.linearize(iterate.z)[1]
        return Directions(system, matrix, iterate, _shift(iterate, here)).equations

    return made_again


def _shift(iterate: Iterate, here: _Here) -> Tensor:
    """A shift δ leaves the residual δ·Δz. That must be small beside the present one, for Δz ≈ z."""
    sizes = (iterate.z / iterate.columns).nan_to_num_(0.0, 0.0, 0.0).abs_()
    sizes += sizes.mean(-1, keepdim=True)
    usual = norm(here.residual) / sizes.shape[-1] ** 0.5
    harmless = (INTERIOR.shift_share * usual / sizes).nan_to_num_(0.0)
    return harmless.clamp_(*INTERIOR.shift_range)


def _damping(before: Tensor, length: Tensor, longest: Tensor, needed: Tensor) -> Tensor:
    """With the damping `needed`, the step that was taken would have been about a full one."""
    is_cut = length < INTERIOR.damped_below * longest
    damping = torch.where(is_cut, INTERIOR.damping_share * needed.nan_to_num(0.0, 0.0), before)
    return torch.where(length == longest, damping / INTERIOR.damping_decay, damping)


def _line_search(
    system: System,
    equations: Callable[[], Equations],
    iterate: Iterate,
    here: _Here,
    way: Direction,
    length: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """Shorten the step until the linear model holds. Gives its length, the point and its residual.

    The model's miss is weighed against the residual and, as Deuflhard does, against the step.
    """
    move = iterate.columns * way.z
    residual = norm(here.residual)
    slope = None
    for _ in range(INTERIOR.cuts):
        gaps = iterate.gaps.addcmul(length, way.gaps).mul_(iterate.columns)
        z = system.bounds.aligned(iterate.z.addcmul(length, move), gaps)
        z = z.clamp_(system.lower, system.upper)
        del gaps
        f = iterate.rows * system.value(z)
        left = norm(f - system.bounds.net(iterate.duals.addcmul(length, way.duals)))
        is_fine = (left <= (1 - INTERIOR.sufficient_decrease * length) * residual) | (length == 0)
        if is_fine.all():
            return length, z, left

        slope = iterate.rows * equations().matrix.times(move) if slope is None else slope
        miss = f - here.f - length * slope
        missed = norm(miss).nan_to_num(torch.inf, torch.inf)
        allowed = length * (INTERIOR.model_miss * residual + here.mu.sqrt())
        is_fine |= missed <= allowed + INTERIOR.roundings * system.eps * norm(here.terms)
        if not is_fine.all() and not system.is_iterative:
            correction = equations().factors.solve(miss, accuracy=INTERIOR.accuracy)
            is_fine |= norm(correction) <= INTERIOR.model_miss * length * norm(way.z)
        if is_fine.all():
            return length, z, left
        # The miss grows with the square of the length.
        length = torch.where(
            is_fine, length, length * (allowed / missed).sqrt().clamp(*INTERIOR.cut_range)
        )
    return (
        length * is_fine,
        torch.where(is_fine, z, iterate.z),
        torch.where(is_fine, left, residual),
    )


def _active_set(system: System, iterate: Iterate, predictor: Direction) -> ActiveSet:
    """Tapia's indicator: a bound is active if its gap is vanishing faster than its dual."""
    gaps = iterate.gaps
    is_active = predictor.gaps * iterate.duals < predictor.duals * gaps
    is_fixed = ~system.bounds.movable
    if len(gaps) == 1:
        return ActiveSet(is_active[0] | is_fixed, torch.zeros_like(is_active[0]))
    lower, upper = is_active
    is_nearer_upper = gaps[1] < gaps[0]
    return ActiveSet(
        (lower & ~(upper & is_nearer_upper)) | is_fixed, upper & (is_nearer_upper | ~lower)
    )
