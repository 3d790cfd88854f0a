"""Gradients through the equilibrium, by the implicit function theorem.

The solution is x = Π(z), where z − Π(z) + γF(Π(z), θ) = 0. With T the derivative of Π and J that
of F, a gradient g in x becomes the gradient −γu in F, where (I − T + T Jᵀγ) u = T g.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .._linear.gmres import gmres
from .._methods.base import Conclusion
from .._model.game import Game
from .._noise.source import wants_gradient
from .._problem.draws import take
from .._problem.problem import Problem
from .._solve.result import Result

_PRODUCTS = 2000


def check_supported(game: Game, split: str | None) -> None:
    if split is not None:
        raise ValueError("differentiable=True needs a single process; leave out split=")
    if wants_gradient(game.noise):
        raise ValueError(
            "the noise has a parameter that requires a gradient, but samples are constants; "
            "draw standard noise and shift or scale it in the cost, or detach the parameter"
        )
    domains = {f"the domain of {name!r}": player._set for name, player in game.players.items()}
    for label, domain in {**domains, "the joint set": game._joint}.items():
        if domain is not None and domain._wants_gradient:
            raise ValueError(
                f"{label} has a parameter that requires a gradient, but sets are constants; "
                "write that limit as a shared= constraint, or detach it"
            )


class _Adjoint:
    def __init__(self, problem: Problem, found: Conclusion) -> None:
        self._problem, self._metric = problem, found.metric
        draws = take(found.support or found.fresh, 0, max(8, problem.field.room // problem.runs))
        self._x = found.x.clone().requires_grad_()
        with torch.enable_grad():
            self.value = problem.field.with_graph(self._x, draws)
        self._tangent = problem.space.tangent(found.x - found.metric.step * self.value.detach())

    def _apply(self, scaled: Tensor) -> Tensor:
        _, length, step = self._metric
        u, pulled = scaled / length, None
        if self.value.requires_grad:
            (pulled,) = torch.autograd.grad(
                self.value, self._x, step * u, retain_graph=True, allow_unused=True
            )
        # On a bound the slope may be infinite, as that of x^1.5 is at 0; T drops it.
        pulled = torch.zeros_like(u) if pulled is None else pulled.nan_to_num(0.0, 0.0, 0.0)
        return scaled + length * self._tangent(pulled - u)

    def pull_back(self, gradient: Tensor) -> Tensor:
        space, eps = self._problem.space, self._problem.eps
        _, length, step = self._metric
        rhs = length * self._tangent(gradient)
        size = space.norm(length * gradient)
        goal = eps**0.75 * size
        scaled = gmres(self._apply, rhs, space, goal=goal, cutoff=100 * eps, iterations=_PRODUCTS).x
        solved = space.norm(self._apply(scaled) - rhs) <= eps**0.4 * size
        if (size.isfinite() & ~(solved & (space.norm(scaled) <= eps**-0.7 * size))).any():
            raise ValueError(
                "the equilibrium cannot be differentiated: its linear system is singular. The "
                "solution or its prices are not unique, or a cost has a kink there. Add "
                "regularization= to the game, or drop redundant shared constraints"
            )
        return -step * scaled / length


class _Equilibrium(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, x: Tensor, adjoint: _Adjoint) -> Tensor:
        ctx.adjoint = adjoint
        return x.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return ctx.adjoint.pull_back(gradient), None, None


def attach_gradients(result: Result, problem: Problem, found: Conclusion) -> Result:
    if result.status == "diverged" or (result.status == "stalled" and not result.error < 1e-3):
        raise ValueError(
            "the equilibrium cannot be differentiated, as the solve has no isolated solution "
            f"and its system is singular or undefined. It {result.status}: {result.message}"
        )
    if found.kinked:
        raise ValueError(
            "the equilibrium cannot be differentiated: the costs have kinks there, where autograd "
            "sees a singular system. Round them off, as softplus does for a maximum"
        )
    adjoint = _Adjoint(problem, found)
    # A singular system can be consistent for one gradient, but not for a random one.
    adjoint.pull_back(problem.probe(1, "singular")[0].expand_as(found.x) / found.metric.length)
    layout = problem.layout
    with torch.enable_grad():
        x = _Equilibrium.apply(adjoint.value, found.x, adjoint)
        x = x[0] if result.runs is None else x
        prices = x[..., layout.decisions :] if layout.prices else None
        return replace(result, x=layout.split(x), prices=prices)
