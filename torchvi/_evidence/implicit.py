"""Gradients through the equilibrium, by the implicit function theorem.

On the unknowns that are off their bounds, F(z, θ) = 0. So a gradient g in z becomes the gradient −u
in F, where Jᵀu = g.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .._linear.equations import Equations
from .._linear.matrix import equilibrate
from .._linear.system import System
from .._mcp.mcp import Data
from .._noise.draws import Draws, take
from .._runtime.vectors import finite, padded
from .._sampled.problem import Problem
from .._sampled.traits import Traits
from .certificate import Certificate
from .spread import slope_widths


@dataclass(frozen=True)
class GradientSettings:
    refinements: int = 4
    # Powers of eps: the shift of the diagonal, the share of the residual that a solve may leave,
    # and the inverse of the growth beyond which the system counts as singular.
    shift: float = 0.85
    residual: float = 0.4
    growth: float = 0.7


SETTINGS = GradientSettings()

_SINGULAR = (
    "the equilibrium cannot be differentiated: its linear system is singular. The solution or its "
    "prices are not unique, or a cost has a kink there. Add regularization= to the game, or drop "
    "redundant shared constraints"
)


def check_supported(problem: Problem, traits: Traits, split: str | None) -> None:
    game = problem.game
    source = problem.sampler.source
    if split is not None:
        raise ValueError("differentiable=True needs a single process; leave out split=")
    if traits.unjudged:
        raise ValueError(f"the equilibrium cannot be differentiated, as {traits.unjudged}")
    if (source is not None and source.wants_gradient) or (
        problem.tree and problem.tree.wants_gradient
    ):
        raise ValueError(
            "the noise has a parameter that requires a gradient, but samples are constants; "
            "draw standard noise and shift or scale it in the cost, or detach the parameter"
        )
    point = problem.trial_decisions[None]
    with torch.enable_grad():
        if problem.space.project(problem.layout.padded(point)).requires_grad:
            raise ValueError(
                "a projection uses a tensor that requires a gradient, but sets are constants; "
                "write that limit as a shared= constraint, or detach it"
            )
    domains = {f"the domain of {block.name!r}": block.domain for block in problem.layout.players}
    for label, domain in {**domains, "the joint set": game._joint}.items():
        if domain is not None and domain._wants_gradient:
            raise ValueError(
                f"{label} has a parameter that requires a gradient, but sets are constants; "
                "write that limit as a shared= constraint, or detach it"
            )


class _Adjoint:
    def __init__(self, system: System, z: Tensor, inactive: Tensor, usable: Tensor) -> None:
        self._system = system
        self._z = z
        self._usable = usable
        local = system.local(z)
        rows, self.columns = equilibrate(local.matrix, *local.scales(inactive))
        shift = system.eps**SETTINGS.shift
        self._equations = Equations(local.matrix, rows, self.columns, (~inactive).to(z), shift)

    def pull_back(self, gradient: Tensor) -> Tensor:
        if (asked := gradient.any(-1) & ~self._usable).any():
            raise ValueError(
                f"case {int(asked.int().argmax())} cannot be differentiated, as it has no isolated "
                "solution; see run_status, and leave it out of the loss"
            )
        u, failed = self._solved(gradient)
        if failed.any():
            raise ValueError(_SINGULAR)
        return u.where(self._usable[:, None], 0.0)

    def probe(self, gradient: Tensor, *, each_alone: bool) -> None:
        """A singular system can be consistent for one gradient, but not for a random one."""
        failed = self._solved(gradient)[1]
        self._usable = self._usable & ~failed
        if failed.any() and not (each_alone and self._usable.any()):
            raise ValueError(_SINGULAR)

    def _solved(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """−u, and the runs in which Jᵀu = gradient has no solution."""
        system = self._system
        equations = self._equations
        rhs = self.columns * system.moves(self._z, padded(gradient.to(self._z), system.mcp.size))
        u = equations.solve(rhs, SETTINGS.refinements, transposed=True)
        size = rhs.norm(dim=-1)
        left = (equations.times(u, transposed=True) - rhs).norm(dim=-1)
        is_solved = left <= system.eps**SETTINGS.residual * size
        is_solved &= u.norm(dim=-1) <= system.eps**-SETTINGS.growth * size
        return -equations.rows * u, size.isfinite() & ~is_solved

    def push_forward(self, change: Tensor) -> Tensor:
        """How the point moves when the map changes."""
        equations = self._equations
        move = self.columns * equations.solve(equations.rows * change, SETTINGS.refinements)
        return -self._system.moves(self._z, move)


class _PullBack(torch.autograd.Function):
    """Linear in `gradient`, so its own derivative in that gives `jvp`."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, adjoint: _Adjoint) -> Tensor:
        ctx.adjoint = adjoint
        ctx.like = gradient.detach()
        return adjoint.pull_back(gradient)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, change: Tensor) -> tuple[Tensor, None]:
        return ctx.adjoint.push_forward(change)[:, : ctx.like.shape[-1]].to(ctx.like), None


class _NoSecond(torch.autograd.Function):
    """Zeros that depend on the game's tensors, and refuse to say how."""

    @staticmethod
    def forward(ctx: Any, value: Tensor) -> Tensor:
        return torch.zeros_like(value)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        raise RuntimeError(
            "an equilibrium has first derivatives only; for second ones, take differences of its "
            "gradients"
        )


class _Equilibrium(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, x: Tensor, adjoint: _Adjoint) -> Tensor:
        ctx.adjoint = adjoint
        ctx.save_for_backward(value)
        return x.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        (value,) = ctx.saved_tensors
        return _PullBack.apply(gradient, ctx.adjoint) + _NoSecond.apply(value), None, None


def with_gradients(x: Tensor, found: Certificate, draws: Draws, usable: Tensor | None) -> Tensor:
    """`x`, differentiable in the tensors that the game uses. `draws` are samples to average.

    Cases that are not `usable` have been given the data of the first that is.
    """
    system = found.system
    assert system is not None
    problem = system.problem
    if system.jacobians.by_differences:
        raise ValueError(
            "the equilibrium cannot be differentiated: autograd cannot differentiate the gradient "
            "of a cost again, as after detach() or in a custom function"
        )
    z = found.z
    inactive = found.inactive
    if len(z) < len(x):  # many runs were judged at their mean
        z = padded(x.to(z), system.mcp.size)
        z[:, problem.layout.size :] = found.z[:, problem.layout.size :]
        inactive = inactive.expand(len(x), -1)
    each_alone = usable is not None
    if usable is None:
        usable = torch.ones_like(x[:, 0], dtype=torch.bool)
    z, inactive = (v.where(usable[:, None], v[usable.int().argmax()]) for v in (z, inactive))
    draws = take(draws, 0, max(8, problem.oracle.room // len(x)))
    # The mean over samples is smooth, and has curvature where their kinks lie.
    widths = slope_widths(system, z, draws) if system.mcp.has_rounded_kinks else None
    system = system.over(Data(draws, None, widths))
    with torch.no_grad():
        adjoint = _Adjoint(system, z, inactive, usable)
    random = finite(system.random(1, "singular")[0] / adjoint.columns)
    # Constraints by scenario often repeat each other, so their duals are asked about only if used.
    probed = x.shape[-1] if problem.formulation.is_plain else problem.layout.decisions
    adjoint.probe(random[:, :probed], each_alone=each_alone)
    return _Equilibrium.apply(system.mcp.with_graph(z), x, adjoint)  # type: ignore[no-any-return]
