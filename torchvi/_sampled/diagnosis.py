"""Says why a run stopped being finite, and what to do about it."""

import torch
from torch import Tensor

from .._noise.draws import Draws
from .problem import Problem

# A point that has outgrown its start, or 1, by this factor is itself the cause of an overflow.
BLOWN_UP = 1e6


def diagnose(
    problem: Problem, step: int, failed: Tensor, x: Tensor, symptom: Tensor, draws: Draws
) -> str:
    """`x` is where the map was evaluated, and `symptom` is not finite where the trouble showed."""
    space = problem.space
    layout = problem.layout
    run = int(failed.int().argmax())
    point = space.gather(x)[run]
    start = space.gather(problem.start)[run]
    growth = point.abs() / start.abs().max().clamp(min=1)
    where = f"at step {step}" + (f" of run {problem.my_runs.start + run}" * (problem.all_runs > 1))
    if any(leaf[:, run].isnan().any() for leaf in draws):
        return _bad_noise("NaN", where)
    if growth.max() > BLOWN_UP:
        return runaway(problem, int(growth.argmax()), float(point.abs().max()), where)
    if any(leaf[:, run].isinf().any() for leaf in draws):
        return _bad_noise("infinite", where)
    broken = ~space.gather(symptom)[run].isfinite()
    position = int(broken.int().argmax())
    costs = problem.oracle.costs(x, draws) if problem.game._has_costs else {}
    for block in reversed(layout.players):
        if block.name in costs and not costs[block.name][run].isfinite().all():
            member = int(costs[block.name][run].isfinite().int().argmin())
            position = block.start + member * block.size
    if layout.prices:
        is_finite = problem.oracle.constraints(space.gather(x))[run].isfinite()
        if not is_finite.all():
            position = layout.decisions + int(is_finite.int().argmin())
    who = problem.formulation.describe(position)
    if problem.oracle.radius is not None:
        unperturbed = (*draws[:-1], torch.zeros_like(draws[-1]))
        if space.inf_norm(problem.oracle(x, unperturbed))[run].isfinite():
            return (
                f"Smoothing evaluated the cost of {who} at a point where it is undefined, {where}. "
                "Perturbed points leave the domain: extend the cost there, for instance with "
                "x.clamp(min=0) under a power or a root."
            )
    remedy = (
        "Choose a start= at which it is defined."
        if step <= 1
        else "Keep the domain away from where it is undefined, as with Box(1e-9, ...) under a log."
    )
    place = where + ", from the start" * (step <= 1)
    return f"The cost of {who}, or its gradient, is NaN or infinite {place}. {remedy}"


def _bad_noise(what: str, where: str) -> str:
    return (
        f"The noise gave a sample that is {what} {where}. Mend noise=, for instance where it takes "
        "the logarithm or the root of a number that can be negative."
    )


def runaway(problem: Problem, position: int, size: float, where: str) -> str:
    who = problem.formulation.describe(position)
    return (
        f"The iterates blew up: {who} reached {size:.1e} {where}. "
        "Use a smaller stepsize or method='auto'; if that diverges too, the game may have no "
        "equilibrium, so bound the domain."
    )


def unbounded(problem: Problem, position: int, size: float) -> str:
    return (
        f"The decision of {problem.formulation.describe(position)} grows without bound: it reached "
        f"{size:.1e}, and no equilibrium was found. Check the sign of its cost, bound the domain, "
        "or add regularization= to the game."
    )
