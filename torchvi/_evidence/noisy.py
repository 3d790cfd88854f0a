"""The certificate under noise: standard errors, and the exact one's checks on the sample's mean."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from .._linear.system import KKTSystem, Local
from .._methods.base import Claim, Flaw
from .._methods.newton.active_set import polish
from .._noise.draws import Draws, length, take
from .._responses.exploring import Stationary
from .._responses.players import unproved_players
from .._responses.search import best_responses
from .._runtime.vectors import finite, inf_norm
from .._sampled import metric
from .._sampled.means import Sample
from .._sampled.problem import Problem
from .certificate import Certificate
from .curvature import concave_ways
from .error_bound import error_bound
from .rounding import measured_rounding
from .spread import spread
from .tails import faded


@dataclass(frozen=True)
class NoisySettings:
    # Fewer fresh samples give no verdict.
    enough: int = 32
    # What a move of so many standard errors saves is no gain.
    unsure: float = 1.0
    # A player's reach is measured on so many draws.
    reach_draws: int = 8
    # The error of one sample stands in for a size of at most this multiple of that reach.
    most_reach: float = 30.0
    polish_steps: int = 4


SETTINGS = NoisySettings()


def certify_sampled(
    system: KKTSystem, z: Tensor, claim: Claim, sample: Sample, tolerance: Tensor, *, final: bool
) -> Certificate:
    problem = system.problem
    x = claim.x
    found = spread(system, z, sample, lacks_multipliers=not claim.unknowns)
    size = sizes(problem, claim, sample, found.stderr)
    stderr = found.stderr
    has_arrived = claim.solved_on is not None or (inf_norm(stderr / size) <= tolerance).any()
    if final and has_arrived and not system.is_iterative:
        stderr = torch.hypot(stderr, _rounding_error(found.local))
    error = inf_norm(stderr / size)
    is_ready = claim.ready and (
        claim.solved_on is not None or length(sample.draws) >= SETTINGS.enough
    )
    passed = (error <= tolerance) & is_ready
    certificate = Certificate(
        error=error,
        passed=passed,
        flaw=torch.zeros_like(error).long(),
        escape=x,
        stderr=stderr,
        system=found.system,
        z=found.local.z,
        inactive=found.inactive,
        pushes=found.pushes,
        groups=sample.groups(problem),
        shares=stderr / size,
    )
    if final and passed.any():
        return _with_flaws(certificate, found.local, sample.draws)
    return certificate


def sizes(problem: Problem, claim: Claim, sample: Sample, stderr: Tensor) -> Tensor:
    """What errors are relative to under noise."""
    reach = claim.reach
    if reach is None:
        few = take(sample.draws, 0, min(SETTINGS.reach_draws, problem.oracle.room))
        reach = metric.reach_at(problem, partial(problem.oracle, draws=few), claim.x)
    size = metric.sizes(problem, claim.x, reach)
    if claim.solved_on is None:
        return size
    # Near zero a player's size says nothing, and the error of one sample stands in for it.
    count = length(sample.draws) / sample.share * problem.team.ways("samples")
    one_sample = problem.space.units.inf_norm(stderr) * count**0.5
    return torch.maximum(size, torch.minimum(one_sample, SETTINGS.most_reach * reach))


def _rounding_error(local: Local) -> Tensor:
    """How far the arithmetic alone leaves the solution of the sample's mean uncertain."""
    system = local.system
    problem = system.problem
    everyone = torch.ones_like(local.z[:, :1], dtype=torch.bool)
    found = polish(system, local.z, everyone, most=SETTINGS.polish_steps)
    is_solved = found.residual <= system.rounding
    if not is_solved.any():
        return torch.zeros_like(problem.start)
    witness = system.local(found.z)
    distance = torch.where(
        is_solved, error_bound(witness, measured_rounding(witness)).distance, 0.0
    )
    return distance[:, : problem.layout.size].to(problem.like).minimum(problem.space.diameters)


def _with_flaws(certificate: Certificate, local: Local, draws: Draws) -> Certificate:
    """The runs that have passed are checked for a faded map, and for a better response."""
    system = local.system
    x = certificate.escape
    flaw = faded(local)[0] * Flaw.TAIL
    if names := unproved_players(system):
        known = Stationary(SETTINGS.unsure * finite(certificate.stderr), concave_ways(local, names))
        responses = best_responses(system.problem, system.mcp.traced, names, x, draws, known)
        gains = responses.gains * certificate.passed
        flaw = torch.where(gains.any(-1, keepdim=True), Flaw.GAIN, flaw)
        certificate = replace(certificate, gains=gains, searched=responses.searched)
    flaw = flaw * certificate.passed
    return replace(certificate, flaw=flaw, passed=certificate.passed & (flaw == Flaw.NONE))
