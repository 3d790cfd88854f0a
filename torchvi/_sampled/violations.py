"""How far a point breaks the constraints that were trained from minibatches.

They are measured on every item of the data, or else on fresh samples. A function with a value for
each sample gets the exact measure of those. Any other is given as many samples at once as fit.
"""

from collections.abc import Iterable, Iterator
from itertools import count
from typing import Any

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
    size = problem.oracle.largest_batch
    in_parts = (take(fresh, at, at + size) for at in range(0, length(fresh), size))
    return on_batches(problem, whole, all_items(problem, max(_ALWAYS_READ, drawn)) or in_parts)


def on_batches(problem: Problem, whole: Tensor, batches: Iterable[Draws]) -> dict[str, Tensor]:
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


def all_items(problem: Problem, most: int) -> Iterator[Draws] | None:
    """The data in large batches, if it has an index and at most `most` items."""
    sampler = problem.sampler
    with sampler.seeded("items"):
        items = sampler.source and sampler.source.every_item(most, problem.oracle.largest_batch)
    return _as_draws(problem, items) if items else None


def _as_draws(problem: Problem, items: Iterator[Any]) -> Iterator[Draws]:
    sampler = problem.sampler
    for index in count():
        # The data may draw random numbers as it is read.
        with sampler.seeded("items", index):
            batch = next(items, None)
        if batch is None:
            return
        size = len(leaves(batch)[0])
        yield sampler.with_batches(problem.layout, [batch] * problem.runs, size, "items", index)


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
