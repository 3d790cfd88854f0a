"""Gradients through the equilibrium, by the implicit function theorem.

On the unknowns that are off their bounds, F(z, θ) = 0. So a gradient g in z becomes the gradient −u
in F, where Jᵀu = g.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .._linear.gauge import gauge, scalings
from .._linear.matrix import Scaled, equilibrate
from .._linear.system import System
from .._problem.draws import Draws, take
from .._problem.flat import Average
from .._problem.lowered import Lowered
from .._problem.nature import Nature
from .._problem.problem import Problem
from .certificate import Certificate
from .spread import slope_widths

_REFINEMENTS = 4
_SINGULAR = (
    "the equilibrium cannot be differentiated: its linear system is singular. The solution or its "
    "prices are not unique, or a cost has a kink there. Add regularization= to the game, or drop "
    "redundant shared constraints"
)


def check_supported(problem: Problem, nature: Nature, split: str | None) -> None:
    game, source = problem.game, problem.sampler.source
    if split is not None:
        raise ValueError("differentiable=True needs a single process; leave out split=")
    if nature.unjudged:
        raise ValueError(f"the equilibrium cannot be differentiated, as {nature.unjudged}")
    if (source is not None and source.wants_gradient) or (
        problem.stages and problem.stages.wants_gradient
    ):
        raise ValueError(
            "the noise has a parameter that requires a gradient, but samples are constants; "
            "draw standard noise and shift or scale it in the cost, or detach the parameter"
        )
    point = torch.cat([part.flatten() for part in problem.trial.values()])[None]
    with torch.enable_grad():
        if problem.space.project(problem.layout.padded(point)).requires_grad:
            raise ValueError(
                "a projection uses a tensor that requires a gradient, but sets are constants; "
                "write that limit as a shared= constraint, or detach it"
            )
    domains = {f"the domain of {name!r}": player._set for name, player in game.players.items()}
    for label, domain in {**domains, "the joint set": game._joint}.items():
        if domain is not None and domain._wants_gradient:
            raise ValueError(
                f"{label} has a parameter that requires a gradient, but sets are constants; "
                "write that limit as a shared= constraint, or detach it"
            )


class _Adjoint:
    def __init__(self, system: System, z: Tensor, free: Tensor, usable: Tensor) -> None:
        self._flat, self._z, self._eps, self._usable = system.flat, z, system.eps, usable
        value, matrix = system.linearize(z)
        scale = gauge(system, z, value, matrix)
        rows, self.columns = equilibrate(matrix, *scalings(matrix, scale, value, free))
        self._equations = Scaled(matrix, rows, self.columns, (~free).to(z), self._eps**0.85)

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
        equations, extra = self._equations, self._flat.size - gradient.shape[-1]
        whole = torch.nn.functional.pad(gradient.to(self._z), (0, extra))
        rhs = self.columns * self._flat.moves(self._z, whole)
        u = equations.solve(rhs, _REFINEMENTS, transposed=True)
        size, left = rhs.norm(dim=-1), (equations.times(u, transposed=True) - rhs).norm(dim=-1)
        solved = (left <= self._eps**0.4 * size) & (u.norm(dim=-1) <= self._eps**-0.7 * size)
        return -equations.rows * u, size.isfinite() & ~solved

    def push_forward(self, change: Tensor) -> Tensor:
        """How the point moves when the map changes."""
        equations = self._equations
        move = self.columns * equations.solve(equations.rows * change, _REFINEMENTS)
        return -self._flat.moves(self._z, move)


class _PullBack(torch.autograd.Function):
    """Linear in `gradient`, so its own derivative in that gives `jvp`."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, adjoint: _Adjoint) -> Tensor:
        ctx.adjoint, ctx.like = adjoint, gradient.detach()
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
    system, z, free, problem = found.system, found.z, found.free, found.system.flat.problem
    if system.flat.by_differences:
        raise ValueError(
            "the equilibrium cannot be differentiated: autograd cannot differentiate the gradient "
            "of a cost again, as after detach() or in a custom function"
        )
    if len(z) < len(x):
        z, free = system.flat.embed(x), free.expand(len(x), -1)
        z[:, problem.layout.size :] = found.z[:, problem.layout.size :]
    each_alone, usable = (
        usable is not None,
        torch.ones_like(x[:, 0], dtype=torch.bool) if usable is None else usable,
    )
    z, free = (v.where(usable[:, None], v[usable.int().argmax()]) for v in (z, free))
    if draws:
        draws, widths = take(draws, 0, max(8, problem.field.room // len(x))), None
        if system.flat.plan.rounded:
            # The mean over samples is smooth, and has curvature where their kinks lie.
            widths = slope_widths(system.flat, z, draws)
        system = system.over(Average(draws, None, widths))
    with torch.no_grad():
        adjoint = _Adjoint(system, z, free, usable)
    random = system.random(1, "singular")[0] / adjoint.columns
    # Constraints by scenario often repeat each other, so their duals are asked about only if used.
    probed = problem.layout.decisions if isinstance(problem.game, Lowered) else x.shape[-1]
    adjoint.probe(random.nan_to_num(0.0, 0.0, 0.0)[:, :probed], each_alone=each_alone)
    return _Equilibrium.apply(system.flat.with_graph(z), x, adjoint)
