"""Whether a game suits Newton's steps, and whether the error of a point can be bounded."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._graph.kinks import COMPARING_FUNCTIONS, KINKED_FUNCTIONS
from .._noise.draws import length, take
from .problem import SETTINGS as PROBLEM
from .problem import Problem
from .statistics import kinks_a_statistic


class Traits(NamedTuple):
    trained: bool = False  # whether `auto` takes a network's steps
    unjudged: str = ""  # why no bound on the error can be given
    # Whether its only obstacle is that the kinks of a batched cost cannot be lifted.
    kinks_in_batches: bool = False


def traits_of(problem: Problem) -> Traits:
    with problem.work.uncounted():
        if reason := _obstacle(problem):
            return Traits(True, reason)
    if problem.networks:
        return Traits(True)
    kinked = problem.game.batched and bool(
        problem.recorder.names & (KINKED_FUNCTIONS | COMPARING_FUNCTIONS)
    )
    return Traits(kinked and problem.noisy, "", kinked)


def _obstacle(problem: Problem) -> str:
    sampler = problem.sampler
    if problem.by_values:
        return "the map is known only from the costs' values"
    if sampler.loader and not sampler.loader.is_indexed:
        return "the data is a stream, whose items cannot be drawn at random"
    if problem.formulation.in_batches:
        return "a constraint or a risk is measured on batches"
    if sampler.random_costs:
        return "the costs draw random numbers"
    if problem.game.batched and sampler.smoothing is not None:
        return "a whole batch shares one perturbation"
    if problem.networks and problem.layout.size > PROBLEM.few_weights:
        return "a network has too many weights that the costs barely feel"
    if not problem.game.batched:
        return ""
    if problem.team.any(_changes_buffers(problem)):
        return "the costs change the buffers of a module"
    if problem.noisy and problem.team.any(not _is_mean_of_samples(problem)):
        return "a cost is not a mean over the samples of its batch"
    return ""


def trial_runs(problem: Problem) -> Tensor:
    return problem.space.local(problem.layout.padded(problem.trial_decisions)).expand_as(
        problem.start
    )


def agree(problem: Problem, first: Tensor, second: Tensor) -> bool:
    """Whether two values of the map differ by no more than rounding."""
    size = problem.space.members.inf_norm(first)
    return bool(((first - second).abs() <= problem.eps**0.6 * size).all())


def _changes_buffers(problem: Problem) -> bool:
    caller = problem.oracle.caller
    if not caller.buffers[0]:
        return False
    before = caller.buffers
    with caller.on_copies() as after, caller.learning():
        problem.oracle(trial_runs(problem), problem.example_draws())
    return not all(
        torch.equal(old[key], new[key])
        for name, members in before[0].items()
        for old, new in zip(members, after[0][name], strict=True)
        for key in old
    )


def _is_mean_of_samples(problem: Problem) -> bool:
    x = trial_runs(problem)
    draws = problem.example_draws()
    count = length(draws)
    cut = count // 3
    if not cut:
        return False
    try:
        first, rest = (problem.oracle(x, take(draws, *ends)) for ends in ((0, cut), (cut, count)))
        if kinks_a_statistic(problem, x, draws):
            return False
    except Exception:  # it needs batches of its own size
        return False
    return agree(problem, problem.oracle(x, draws), torch.lerp(rest, first, cut / count))
