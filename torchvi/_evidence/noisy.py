"""The certificate under noise: standard errors, and the exact one's checks on the sample's mean."""

import torch
from torch import Tensor

from .._linear.gauge import rounding
from .._linear.system import System
from .._methods.base import Claim, Flaw
from .._methods.polish import polish
from .._problem import metric
from .._problem.draws import length, take
from .._problem.problem import Problem
from .._problem.sampled import Sample
from . import arithmetic
from .arithmetic import Local
from .certificate import Certificate
from .conditioning import doubt
from .gains import Terms, gains
from .spread import Spread, spread
from .tails import faded

# Fewer fresh samples give no verdict.
_ENOUGH = 32
_GAIN_GROUPS, _GAIN_DRAWS = 6, 64


def certify_sampled(
    system: System, z: Tensor, claim: Claim, sample: Sample, tolerance: Tensor, *, final: bool
) -> Certificate:
    problem, x = system.flat.problem, claim.x
    found = spread(system, z, sample, complete=not claim.unknowns)
    size = sizes(problem, claim, sample, found.stderr)
    error = problem.space.peak(found.stderr / size)
    arrived = claim.solved_on is not None or (error <= tolerance).any()
    if final and arrived and not found.local.matrix.iterative:
        found = found._replace(stderr=torch.hypot(found.stderr, _rounding_error(found.local)))
        error = problem.space.peak(found.stderr / size)
    ready = claim.ready and (claim.solved_on is not None or length(sample.draws) >= _ENOUGH)
    passed, flaw = (error <= tolerance) & ready, torch.zeros_like(error).long()
    if final and passed.any():
        flaw = _flaws(problem, x, found, sample) * passed
    return Certificate(
        *(error, passed & (flaw == Flaw.NONE), flaw, x, found.stderr),
        *(found.local.system, found.local.z, found.free, sample.groups(problem)),
        shares=found.stderr / size,
    )


def sizes(problem: Problem, claim: Claim, sample: Sample, stderr: Tensor) -> Tensor:
    """What errors are relative to under noise."""
    reach, few = claim.reach, take(sample.draws, 0, min(8, problem.field.room))
    if reach is None:
        reach = metric.reach_at(problem, lambda points: problem.field(points, few), claim.x)
    size = metric.sizes(problem, claim.x, reach)
    if claim.solved_on is None:
        return size
    # Near zero a player's size says nothing, and the error of one sample stands in for it.
    count = length(sample.draws) / sample.share * problem.team.ways("samples")
    one_sample = problem.space.units.peak(stderr) * count**0.5
    return torch.maximum(size, torch.minimum(one_sample, 30 * reach))


def _rounding_error(local: Local) -> Tensor:
    """How far the arithmetic alone leaves the solution of the sample's mean in doubt."""
    system, problem = local.system, local.system.flat.problem
    y, unmet = polish(system, local.z, torch.ones_like(local.z[:, :1], dtype=torch.bool), most=4)
    if not (solved := unmet <= rounding(system)).any():
        return torch.zeros_like(problem.start)
    witness = Local.at(system, y)
    moved = torch.where(solved, doubt(witness, arithmetic.noise(witness)).distance, 0.0)
    return moved[:, : problem.layout.size].to(problem.like).minimum(problem.space.diameters)


def _flaws(problem: Problem, x: Tensor, found: Spread, sample: Sample) -> Tensor:
    flaw, size = faded(found.local)[0] * Flaw.TAIL, problem.layout.size
    if not problem.game._has_costs or found.local.system.flat.by_differences:
        return flaw
    affordable = problem.field.room // (100 * problem.space.most_runs)
    each = max(1, min(_GAIN_DRAWS, affordable, length(sample.draws) // _GAIN_GROUPS))
    groups = [take(sample.draws, k * each, (k + 1) * each) for k in range(_GAIN_GROUPS)]
    terms = Terms(found.local.scale.excuse[:, :size], found.local.scale.sizes[:, :size])
    return torch.where(gains(problem, x, terms, [], groups)[0], Flaw.GAIN, flaw)
