"""How far a point breaks the constraints that were trained from minibatches.

They are measured on every item of the data, or else on fresh samples. A function with a value for
each sample gets the exact measure of those. Any other is given as many samples at once as fit.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._mcp.constraints import NamedConstraint
from .._noise.draws import Draws, length, take
from .._noise.nested import leaves
from .problem import Problem

# Data is gone through if it has at most so many items, or no more than the run has drawn.
_ALWAYS_READ = 2**17


def on_all_data(problem: Problem, whole: Tensor, fresh: Draws, drawn: int) -> dict[str, Tensor]:
    """Each run's largest, by the constraint's name. `drawn` counts the run's samples."""
    return on_batches(problem, whole, _batches(problem, fresh, drawn))


def on_batches(problem: Problem, whole: Tensor, batches: Iterator[Draws]) -> dict[str, Tensor]:
    constraints = [each for each in problem.formulation.constraints if 0 not in each.shape]
    values: list[list[Tensor]] = [[] for _ in constraints]
    counts = []
    for draws in batches if constraints else ():
        counts.append(length(draws))
        for parts, constraint in zip(values, constraints, strict=True):
            parts.append(_returned(problem, constraint, whole, draws))
    found = {}
    for parts, constraint in zip(values, constraints, strict=True):
        value = problem.team.mean(_measured(constraint, parts, problem.placed(counts)), "samples")
        found[constraint.name] = torch.stack([constraint.violation(run) for run in value])
    return found


def _batches(problem: Problem, fresh: Draws, drawn: int) -> Iterator[Draws]:
    sampler = problem.sampler
    size = problem.oracle.largest_batch
    with sampler.seeded("all the data"):
        items = sampler.loader and sampler.loader.every_item(max(_ALWAYS_READ, drawn), size)
    if not items:
        yield from (take(fresh, at, at + size) for at in range(0, length(fresh), size))
        return
    for index in range(2**62):
        # The data may draw random numbers as it is read.
        with sampler.seeded("all the data", index):
            batch = next(items, None)
        if batch is None:
            return
        count = len(leaves(batch)[0])
        yield sampler.with_batches(problem.layout, [batch] * problem.runs, count, "items", index)


def _returned(problem: Problem, constraint: NamedConstraint, whole: Tensor, draws: Draws) -> Tensor:
    """(runs, ...)"""
    caller = problem.oracle.caller
    noise = draws if problem.oracle.radius is None else draws[:-1]

    def value(point: Tensor, *sample: Tensor) -> Tensor:
        vectors = problem.layout.split(point)
        x = problem.formulation.named(vectors)
        with caller.calling(vectors, vectors, sample, of_costs=False) as batch:
            return constraint.returned(x, x, batch)

    with torch.no_grad():
        return caller.on_draws(value, [whole], noise)[0]


def _measured(constraint: NamedConstraint, parts: list[Tensor], counts: Tensor) -> Tensor:
    if constraint.by_sample and constraint.risk is not None:
        samples = torch.cat(parts, 1).movedim(1, 0)
        return constraint.risk._of(samples, samples.new_full((len(samples),), 1 / len(samples)))
    return torch.stack(parts, -1).to(counts) @ (counts / counts.sum())
