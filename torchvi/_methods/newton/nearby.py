"""Solutions of the problem's linear model near a given point."""

import torch
from torch import Tensor

from ..._linear.system import LinearModel, Proximal, System
from ..._linear.systems import Systems
from ..._mcp.mcp import Data
from ..._mcp.unknowns import SetRows
from ..._noise.draws import Draws
from ..._runtime.vectors import finite, positive_or
from ..._sampled.problem import Problem
from .active_set import Polished, polish
from .concave import concave_weights
from .phases import solve_aside
from .settings import ACTIVE_SET


def newton_point(system: System, z: Tensor, working: Tensor) -> Polished:
    """The solution of the model at `z`, bounds included."""
    model = LinearModel(system, z)
    most = ACTIVE_SET.patience if system.is_iterative else ACTIVE_SET.most_steps_if_simple
    found = polish(model, z, working, most=most)
    working = working & ~found.is_close(system)
    if system.is_iterative or system.mcp.domains.opaque or not working.any():
        return found
    return found.or_better(solve_aside(model, z, working))


def with_multipliers(system: System, z: Tensor, working: Tensor) -> Tensor:
    """`z` with the multipliers and weights that suit its decisions, if those are near a solution.

    They are those of one proximal step, which stays near among many solutions. That step could end
    on a concave kink, where no best response lies, so the weights keep to their side of those.
    """
    unknowns = system.unknowns
    if system.mcp.domains.opaque:
        # Robinson's unknown is the point before its projection.
        return z - finite(system.mcp.gamma * system.value(z)) * working
    if unknowns.size == unknowns.decisions:
        return z
    model = LinearModel(system, z)
    local = model.local(z)
    _, _, value, matrix, scaling = local
    is_kept = concave_weights(local, ~system.inactive(z), unknowns.is_decision.expand_as(z))
    if is_kept.any():
        model = model.with_bounds(z.where(is_kept, model.lower), z.where(is_kept, model.upper))
    sizes = positive_or(
        unknowns.members.inf_norm(torch.maximum(scaling.sizes, scaling.natural)), 1.0
    )
    force = unknowns.members.inf_norm(matrix.magnitudes(sizes) + value.abs()).nan_to_num(0.0, 0.0)
    pull = positive_or(force, 1.0) / sizes * unknowns.is_decision
    found = solve_aside(Proximal(model, z, pull), z, working).z
    return torch.where(working & ~unknowns.is_decision, found, z)


def unknowns_of_start(system: System, x: Tensor) -> Tensor:
    """A point has no multipliers for the rows of its sets.

    Without them, the bounds of a simplex would seem not to hold, even at an equilibrium.
    """
    z = system.mcp.embed(x)
    unknowns = system.unknowns
    of_sets = unknowns.mask(span for span in unknowns.spans if isinstance(span.source, SetRows))
    if not (of_sets.any() and system.jacobians.is_small) or system.problem.noisy:
        return z
    with system.problem.work.uncounted():
        completed = with_multipliers(system, z, torch.ones_like(z[:, :1], dtype=torch.bool))
    return torch.where(of_sets & completed.isfinite(), completed, z)


class NewtonCorrection:
    """For a first-order method, whose small residual can hide a long, flat way still to go."""

    def __init__(self, problem: Problem) -> None:
        self._space = problem.space
        self._systems = Systems(problem)

    def __call__(self, x: Tensor, pool: Draws, offset: Tensor, working: Tensor) -> Tensor:
        """The move from `x` to Newton's point, or infinity where none is found."""
        space = self._space
        system = self._systems.untraced
        if pool:
            system = system.over(Data(pool, space.gather(offset)))
        whole = space.gather(x)
        z = system.mcp.embed(whole)
        domains = system.mcp.domains
        if domains.opaque or (domains.with_rows and not system.is_iterative):
            z = with_multipliers(system, z, working)
        found = newton_point(system, z, working)
        move = space.local(system.mcp.point(found.z) - whole)
        system.forget()
        return torch.where(found.is_close(system), move, torch.inf)
