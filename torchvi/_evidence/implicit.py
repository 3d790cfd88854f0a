"""Gradients through the equilibrium, by the implicit function theorem.

On the unknowns that are off their bounds, F(z, θ) = 0. So a gradient g in z becomes the gradient −u
in F, where Jᵀu = g. Where solutions tie, `adjoint` says which quantities still have a gradient,
and a backward pass that asks for another is refused.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.utils.hooks import RemovableHandle

from .._linear.system import KKTSystem
from .._mcp.mcp import Data
from .._noise.draws import Draws, take
from .._responses.walls import rests_on_moving_wall
from .._runtime.vectors import padded
from .._sampled.problem import Problem
from .._sampled.traits import Traits
from .adjoint import Adjoint
from .certificate import Certificate
from .idle_kinks import beside_idle_kinks
from .sensitivity import Sensitivity, users_in_graph
from .spread import slope_widths

_NOT_UNIQUE = (
    "this gradient does not exist, as the solution is not unique in {}: its linear system is "
    "singular. Differentiate something that is unique, such as a total; or add regularization= to "
    "the game, or drop the constraints that repeat others"
)
_ONE_SIDED = (
    "this gradient has only one-sided values, as a tensor that requires a gradient breaks the tie "
    "in {}. Detach that tensor, or move it off the tie"
)
_UNSETTLED = (
    "this gradient depends on which solution is taken, as that is not unique in {}. Add "
    "regularization= to the game"
)
_ON_A_JUMP = (
    "the solution lies on a kink that could not be read from the code. Write it with abs, relu, "
    "maximum, or a 1-, 2- or infinity-norm"
)
_ON_A_WALL = (
    "a decision rests on a jump in its cost, whose place may move with a tensor that requires a "
    "gradient. Write that threshold as a constraint, or detach it"
)


class Run(NamedTuple):
    """Why a run has no gradients, or "": in any event, and if its linear system is singular."""

    refusal: str
    if_singular: str


def check_supported(problem: Problem, traits: Traits, split: str | None) -> None:
    game = problem.game
    source = problem.sampler.source
    if split is not None:
        raise ValueError("differentiable=True needs a single process; leave out split=")
    if traits.unjudged:
        remedy = '; leave out gradient="values"' * problem.by_values
        raise ValueError(f"the equilibrium cannot be differentiated, as {traits.unjudged}{remedy}")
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


class _Derivative:
    """The products of dz/dF, with their refusals.

    `value` is F, with its graph. Where there are ties, `elsewhere` is F at another point of them.
    """

    def __init__(self, system: KKTSystem, z: Tensor, inactive: Tensor, runs: Sequence[Run]) -> None:
        with torch.no_grad():
            system, z, inactive, is_on_jump = beside_idle_kinks(system, z, inactive)
            self._adjoint = Adjoint(system.local(z), inactive)
            has_ties = self._adjoint.has_ties
            other = self._adjoint.elsewhere() if has_ties.any() else None
        self.z = z
        self.mcp = system.mcp
        self._eps = system.eps
        self._hooks: list[RemovableHandle] = []
        states = zip(runs, has_ties[:, 0].tolist(), is_on_jump[:, 0].tolist(), strict=True)
        self.refusals = [
            run.refusal or run.if_singular * ties or _ON_A_JUMP * jumps
            for run, ties, jumps in states
        ]
        self._usable = inactive.new_tensor([not why for why in self.refusals])[:, None]
        # The inset would give a tensor that multiplies a zero a part in a tie.
        self.value = self.mcp.with_graph(z, inset=other is None)
        is_defined = bool(self.value.isfinite().all())
        if other is not None and not is_defined:
            self.value = self.mcp.with_graph(z)
        self.elsewhere = None if other is None else self.mcp.with_graph(other, inset=not is_defined)

    def pull_back(self, gradient: Tensor) -> Tensor:
        self._refuse(gradient.any(-1, keepdim=True) & ~self._usable)
        pulled, ties = self._adjoint.pull_back(gradient)
        if ties.any():
            raise ValueError(self._in_case(ties) + _NOT_UNIQUE.format(self._adjoint.names(ties)))
        return pulled.where(self._usable, 0.0)

    def check_backwards(self, gradient: Tensor, pulled: Tensor) -> None:
        """That the tensors which this pass asks about keep the ties that matter."""
        assert self.elsewhere is not None
        while self._hooks:
            self._hooks.pop().remove()
        adjoint = self._adjoint
        users = users_in_graph(self.value)
        # The two graphs of F share just what the user's functions have captured.
        captured = users.keys() & users_in_graph(self.elsewhere).keys()
        sensitivity = Sensitivity(self.value, captured, self._eps)
        weights = adjoint.weighed_ties(gradient, pulled).where(self._usable, 0.0)
        refusals = {
            leaf: _UNSETTLED.format(adjoint.names_of_moves(adjoint.tie()))
            for leaf in sensitivity.felt(pulled, less=self.elsewhere)
        }
        for leaf in sensitivity.felt(weights):
            refusals[leaf] = _ONE_SIDED.format(adjoint.names_of_rows(weights))
        # A leaf that F uses directly is asked about only if the pass goes on to it.
        for leaf, why in refusals.items():
            for user, place in users[leaf]:
                if user in captured:
                    raise ValueError(why)
                self._hooks.append(user.register_hook(partial(_refuse_input, place, why)))

    def push_forward(self, change: Tensor) -> Tensor:
        return self._adjoint.push_forward(change).where(self._usable, 0.0)

    def check_forwards(self, gradient: Tensor, change: Tensor, elsewhere: Tensor | None) -> None:
        """The graph of `gradient` tells what the outputs of `jvp` are made of."""
        adjoint = self._adjoint
        if elsewhere is None and self._usable.all():
            return
        sensitivity = Sensitivity(gradient, users_in_graph(gradient), self._eps)
        for run, is_usable in enumerate(self._usable[:, 0].tolist()):
            if not is_usable and sensitivity.felt(_ones_in(run, change)):
                self._refuse(_ones_in(run, change) > 0)
        if elsewhere is None:
            return
        tie = adjoint.tie().where(self._usable, 0.0)
        if sensitivity.felt(tie):
            raise ValueError(_NOT_UNIQUE.format(adjoint.names_of_moves(tie)))
        if sensitivity.felt(adjoint.one_sided(change).where(self._usable, 0.0)):
            raise ValueError(_ONE_SIDED.format(adjoint.names_of_moves(tie)))
        if sensitivity.felt(adjoint.difference(change, elsewhere).where(self._usable, 0.0)):
            raise ValueError(_UNSETTLED.format(adjoint.names_of_moves(tie)))

    def _refuse(self, asked: Tensor) -> None:
        if asked.any():
            run = int(asked.any(-1).int().argmax())
            raise ValueError(
                f"case {run} cannot be differentiated, so leave it out of the loss: "
                f"{self.refusals[run]}"
            )

    @staticmethod
    def _in_case(ties: Tensor) -> str:
        return f"in run or case {int(ties.amax(-1).argmax())}, " * (len(ties) > 1)


def _refuse_input(place: int, why: str, gradients: Sequence[Tensor | None], _: Any) -> None:
    if gradients[place] is not None:
        raise ValueError(why)


def _ones_in(run: int, like: Tensor) -> Tensor:
    ones = torch.zeros_like(like)
    ones[run] = 1
    return ones


class _PullBack(torch.autograd.Function):
    """Linear in `gradient`, so its own derivative in that gives `jvp`.

    Its second output is a zero for `elsewhere`, through which `jvp` learns how F changes there.
    """

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, derivative: _Derivative) -> tuple[Tensor, Tensor]:
        ctx.derivative = derivative
        ctx.gradient = gradient
        pulled = derivative.pull_back(gradient)
        return pulled, torch.zeros_like(pulled)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, change: Tensor, elsewhere: Tensor) -> tuple[Tensor, None]:
        derivative = ctx.derivative
        has_ties = derivative.elsewhere is not None
        derivative.check_forwards(ctx.gradient, change, elsewhere if has_ties else None)
        return derivative.push_forward(change), None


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
    def forward(
        ctx: Any, value: Tensor, elsewhere: Tensor | None, z: Tensor, derivative: _Derivative
    ) -> Tensor:
        ctx.derivative = derivative
        ctx.save_for_backward(value)
        return z.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor | None, None, None]:
        (value,) = ctx.saved_tensors
        derivative = ctx.derivative
        pulled, zero = _PullBack.apply(gradient, derivative)
        has_ties = derivative.elsewhere is not None
        if has_ties:
            derivative.check_backwards(gradient.detach(), pulled.detach())
        may_go_forwards = has_ties and torch.is_grad_enabled()
        return pulled + _NoSecond.apply(value), zero if may_go_forwards else None, None, None


def with_gradients(
    x: Tensor, found: Certificate, draws: Draws, runs: Sequence[Run], *, each_alone: bool
) -> tuple[Tensor, Tensor | None]:
    """`x` and the risk weights, differentiable in the tensors that the game uses.

    `draws` are samples to average. Runs with a refusal have been given the data of the first that
    has none. If they stand `each_alone`, they refuse only the gradients that ask about them.
    """
    system = found.system
    assert system is not None
    problem = system.problem
    if system.jacobians.by_differences:
        raise ValueError(
            "the equilibrium cannot be differentiated: autograd cannot differentiate the gradient "
            "of a cost again, as after detach() or in a custom function. Write the cost with "
            "torch's own operations, and without detach()"
        )
    size = problem.layout.size
    z = found.z
    inactive = found.inactive
    if len(z) < len(x):  # many runs were judged at their mean
        z = padded(x.to(z), system.mcp.size)
        z[:, size:] = found.z[:, size:]
        inactive = inactive.expand(len(x), -1)
    walled = rests_on_moving_wall(system, z, draws)[:, 0].tolist()
    pairs = zip(runs, walled, strict=True)
    runs = [run._replace(refusal=run.refusal or _ON_A_WALL * rests) for run, rests in pairs]
    if all(run.refusal for run in runs):
        raise refused([run.refusal for run in runs])
    usable = inactive.new_tensor([not run.refusal for run in runs])
    z, inactive = (v.where(usable[:, None], v[usable.int().argmax()]) for v in (z, inactive))
    draws = take(draws, 0, max(8, problem.oracle.room // len(x)))
    # The mean over samples is smooth, and has curvature where their kinks lie.
    widths = slope_widths(system, z, draws) if system.mcp.has_rounded_kinks else None
    derivative = _Derivative(system.over(Data(draws, None, widths)), z, inactive, runs)
    if (all if each_alone else any)(derivative.refusals):
        raise refused(derivative.refusals)
    shown = torch.cat([x.to(z), derivative.z[:, size:]], -1)
    shown = _Equilibrium.apply(derivative.value, derivative.elsewhere, shown, derivative)
    return shown[:, :size].to(x), derivative.mcp.risk_weights(shown) if problem.is_averse else None


def refused(refusals: Sequence[str]) -> ValueError:
    return ValueError(f"the equilibrium cannot be differentiated: {next(filter(None, refusals))}")
