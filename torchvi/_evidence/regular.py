"""The certificate of a regular solution, from two evaluations of the map and one Jacobian.

A solution is regular if each active bound pushes firmly, each other unknown is clear of its bounds,
and the Jacobian J of those is invertible. With the residual r of the user's functions, the change
ΔF of the map over a tiny move δ, and draws e of the rounding eps·|J|·|z|,

    distance = multiplicity·|J⁻¹·r| + safety·max(|J⁻¹·ΔF − δ|, |J⁻¹·e|) + eps·|z|,

as in `error_bound`. J may be from a point nearby. If J⁻¹·ΔF is not close to δ, then J is singular
or too old, or there is a pole, a steep row or coarse rounding. A player that is not proved convex
must also meet the sufficient conditions of second order.

It proves no point wrong. Where it does not apply or pass, the full certificate decides.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._linear.dense import Dense, Tabled
from .._linear.matrix import Matrix
from .._linear.system import DerivedSystem, KKTSystem, System
from .._mcp.derivative import Derivative, dense_jacobian
from .._methods.newton.following import member_sizes
from .._methods.newton.pivoting import Pivoting, Units
from .._model.players import Population
from .._responses.players import unproved_players
from .._runtime.vectors import inf_norm, ratio
from .certificate import relative_errors
from .curvature import curvature_warnings
from .error_bound import SETTINGS as BOUND


@dataclass(frozen=True)
class RegularSettings:
    # The move is eps to this power, in sizes. Its curvature then adds no more than a rounding.
    move: float = 0.5
    # What J⁻¹ makes of the map's change may miss the move by this share.
    miss: float = 0.02
    # The draws of the rounding.
    draws: int = 4
    # The weight ρ of the active constraints in an equilibrated Hessian. It must then have no
    # eigenvalue under this, or under so many roundings.
    penalty: float = 5e4
    curvature: float = 5e-7
    roundings: float = 100.0


SETTINGS = RegularSettings()


class Regular(NamedTuple):
    error: Tensor  # (runs, 1)
    distance: Tensor  # by unknown
    value: Tensor  # the map, by the user's functions
    warnings: list[str]


class _Frozen(DerivedSystem):
    """A system whose map and derivatives are known at one point, and are asked for only there."""

    def __init__(self, system: System, value: Tensor, whole: Tensor, own: Tensor) -> None:
        super().__init__(system)
        self.is_affine = True
        self._linearized = value, Dense(whole)
        self._derivative = Tabled(value, whole, own)

    def linearize(self, z: Tensor) -> tuple[Tensor, Matrix]:
        return self._linearized

    def derivative(self, z: Tensor) -> Derivative:
        return self._derivative


class RegularCertificate:
    """Holds what is the same for all the calls of one game."""

    def __init__(self, system: KKTSystem) -> None:
        unknowns = system.unknowns
        layout = system.problem.layout
        players = system.problem.game.players
        self.unproved = unproved_players(system)
        random = system.random(1 + SETTINGS.draws, "regular")
        self._direction = system.eps**SETTINGS.move * (random[0] + random[0].sign()) / 2
        self._signs = random[1:].sign()
        is_unproved = torch.zeros_like(unknowns.is_decision)
        for block in layout.players:
            is_unproved[block.span] = block.name in self.unproved
        self._is_unproved = is_unproved[: layout.decisions]
        labels = unknowns.members.labels
        self._is_same_member = labels[:, None] == labels
        # A member of a population may also read its own decision as one of its rivals'.
        self.needs_own = any(isinstance(players[name], Population) for name in self.unproved)

    def __call__(
        self, system: KKTSystem, stepped: System, z: Tensor, model: Pivoting, tolerance: float
    ) -> Regular | None:
        """None unless every run passes. `stepped` is `system`, or a quicker form of it."""
        value = system.value(z)
        distance = self._distance(stepped, z, value, model)
        if distance is None:
            return None
        whole = model.matrix.dense()
        own = whole
        if self.needs_own:
            own = dense_jacobian(stepped.derivative(z), system.mcp.products_at_once, own=True)
        own = own * self._is_same_member
        frozen = _Frozen(system, value, whole, own)
        error = _error(frozen, z, distance, tolerance)
        if not (error <= tolerance).all():
            return None
        if self.unproved and not self._has_minima(system, z, whole, own, model.units):
            return None
        cut = system.unknowns.decisions
        if _is_semidefinite(whole[:, :cut, :cut], system.eps) and not self.needs_own:
            return Regular(error, distance, value, [])
        return Regular(error, distance, value, curvature_warnings(frozen, z, self.unproved, ""))

    def _distance(self, system: System, z: Tensor, value: Tensor, model: Pivoting) -> Tensor | None:
        """For each unknown, if all the runs are regular."""
        matrix = model.matrix
        is_free = ~(model.active.lower | model.active.upper)
        room = torch.minimum(z - system.lower, system.upper - z)
        # A multiplier moves too, which shows if it is not unique. The map is linear in it.
        sizes = torch.where(system.unknowns.is_decision, member_sizes(system, z), z.abs())
        move = (z + self._direction * sizes.minimum(room)) - z
        change = system.value(z + move) - value
        rounding = system.eps * matrix.magnitudes(z.abs())
        moves = model.moves(torch.cat([torch.stack([value, change]), rounding * self._signs]))
        missed = (moves[1] - move).abs()
        of_rounding = torch.maximum(missed, moves[2:].abs().amax(0))
        distance = BOUND.multiplicity * moves[0].abs() + BOUND.safety * of_rounding
        distance = distance.add_(z.abs(), alpha=system.eps)

        push = torch.where(model.active.lower, value, -value)
        doubt = matrix.magnitudes(distance) + rounding + (change - matrix.times(move)).abs()
        is_firm = (room == 0) & (push > BOUND.firm * doubt) | ~system.bounds.movable
        is_linear = missed <= SETTINGS.miss * system.eps**SETTINGS.move * sizes
        is_clear = (room > BOUND.firm * distance) & (is_linear | ~system.unknowns.is_decision)
        return distance if torch.where(is_free, is_clear, is_firm).all() else None

    def _has_minima(
        self, system: System, z: Tensor, whole: Tensor, own: Tensor, units: Units
    ) -> bool:
        """Whether each member's H + ρ·AᵀA is positive definite in its free decisions.

        H is the Hessian of its Lagrangian, and A has the gradients of its active constraints. By
        Finsler's lemma, H is then positive along those constraints.
        """
        cut = system.unknowns.decisions
        is_free = system.inactive(z)
        is_asked = is_free[:, :cut] & self._is_unproved
        scales = (units.rows * units.columns)[:, :cut].sqrt() * is_asked
        hessian = scales[..., None] * own[:, :cut, :cut] * scales[:, None]
        if cut < z.shape[-1]:
            binding = cut + is_free[:, cut:].any(0).nonzero()[:, 0]
            gradients = scales[..., None] * whole[:, :cut, binding] * is_free[:, None, binding]
            gradients = ratio(gradients, gradients.abs().amax(1, keepdim=True))
            along = (gradients @ gradients.mT).mul_(self._is_same_member[:cut, :cut])
            hessian = hessian.add_(along, alpha=SETTINGS.penalty)
        least = max(SETTINGS.curvature, SETTINGS.roundings * system.eps)
        diagonal = torch.where(is_asked, -least, 1.0)
        hessian.diagonal(dim1=-2, dim2=-1).add_(diagonal)
        return not torch.linalg.cholesky_ex(hessian).info.any()


def _error(system: System, z: Tensor, distance: Tensor, tolerance: float) -> Tensor:
    """Relative to each member's largest decision if that will do, as it is stricter and cheaper."""
    cut = system.unknowns.decisions
    error = inf_norm(ratio(distance, system.unknowns.members.inf_norm(z))[:, :cut])
    if (error <= tolerance).all():
        return error
    return inf_norm(relative_errors(system.local(z), z, distance))


def _is_semidefinite(matrix: Tensor, eps: float) -> bool:
    symmetric = matrix + matrix.mT
    diagonal = symmetric.diagonal(dim1=-2, dim2=-1)
    diagonal.add_(diagonal.abs(), alpha=eps**0.5).add_(torch.finfo(matrix.dtype).tiny)
    return not torch.linalg.cholesky_ex(symmetric).info.any()
