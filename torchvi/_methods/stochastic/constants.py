"""Estimates of the constants in Theorem 1, from products with the Jacobian and from samples."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._mcp.derivative import Operator
from ..._noise.draws import Draws, length
from ..._sampled.problem import Problem
from ..._sampled.space import own_domains
from ..descent import Descent
from ..newton.nearby import NewtonCorrection
from ..repeater import Repeater


@dataclass(frozen=True)
class EstimateSettings:
    # The pilot solves the mean over so many draws, roughly, in so many rounds of so many steps.
    pilot_samples: int = 64
    pilot_tolerance: float = 1e-3
    pilot_rounds: int = 2
    pilot_steps: int = 32
    # The products with the Jacobian from which its extreme slopes are estimated.
    krylov: int = 24
    # The points around the pilot's answer at which the gradients are bounded.
    scattered: int = 8
    # Where samples have no slope of their own, secants span this share of a player's length.
    secant_width: float = 0.1


SETTINGS = EstimateSettings()


class Estimates(NamedTuple):
    eta: float
    lipschitz: float
    noise: float
    diameter: float
    bounds: Tensor  # on ‖F_i‖, for each member
    safe_step: float  # the largest stepsize at which the mean map still contracts


def estimate(problem: Problem, draws: Draws) -> Estimates:
    """Probe on the way from the start to a rough solution, where the iterates will be."""
    space = problem.space
    team = problem.team
    pilot = Descent(problem, Repeater(problem, False), NewtonCorrection(problem))
    pilot.use_pool(draws)
    pilot.begin_at(problem.start)
    for _ in range(SETTINGS.pilot_rounds):
        pilot.advance(SETTINGS.pilot_steps, SETTINGS.pilot_tolerance)
    end = torch.where(pilot.failed, problem.start, pilot.x)
    scattered = space.project(
        end + 0.5 * pilot.length * problem.probe(SETTINGS.scattered, "scatter")
    )
    # A mean of scattered points lies inside the set, where no bound hides a direction.
    inside = torch.where(pilot.failed, end, 0.9 * end + 0.1 * scattered.mean(0))
    points = torch.stack([inside, 0.5 * (inside + problem.start)])
    spectra = [_spectrum(problem, pilot, point, None) for point in points]
    if problem.noisy and team.any(~(spectra[0][0] > 1e-6 * spectra[0][1])):
        # Samples with kinks have no slope of their own. Wide secants see that of their mean.
        spectra = [
            _spectrum(problem, pilot, point, pilot.gain * 0 + SETTINGS.secant_width)
            for point in points
        ]
    values = pilot.map(torch.cat([points, problem.start[None], scattered])).nan_to_num(0, 0, 0)
    member_norms = space.members.sum(values.square()).sqrt().amax((0, 1))
    firsts = [b.start + b.size * torch.arange(b.members) for b in problem.layout.players]
    bounds = team.max(space.gather(member_norms), "runs").cpu()[torch.cat(firsts).cpu()]
    return Estimates(
        eta=_over_runs(problem, spectra[0][0], "median"),
        lipschitz=_over_runs(problem, torch.maximum(spectra[0][1], spectra[1][1]), "max"),
        noise=_over_runs(problem, _noise(problem, end, draws), "max"),
        diameter=_diameter(problem, end),
        bounds=bounds.double(),
        safe_step=_over_runs(problem, spectra[0][2], "median"),
    )


def _over_runs(problem: Problem, values: Tensor, how: str) -> float:
    mine = values.cpu().flatten()
    every = torch.cat(problem.team.collect(mine)) if problem.team.split == "runs" else mine
    return float(getattr(every, how)())


def _secant(problem: Problem, pilot: Descent, x: Tensor, width: Tensor | None) -> Operator:
    """The map's change for a move, since the theorem's constants bound changes and not slopes.

    A `width` makes it central and that wide, which sees the mean slope across many small jumps.
    """
    space = problem.space
    mean_map = pilot.map
    value = mean_map(x)

    def change(move: Tensor) -> Tensor:
        size = space.inf_norm(move / pilot.length).clamp(min=1e-30)
        if width is None:
            short = 4 * problem.eps**0.5 / size
            return ((mean_map(x + short * move) - value) / short).nan_to_num(0.0, 0.0, 0.0)
        # Past a bound the cost may be undefined, which leaves one side.
        ends = [mean_map(x + w / size * move) for w in (width, -width)]
        sides = [space.inf_norm(end).isfinite() for end in ends]
        ahead, behind = (torch.where(ok, end, value) for ok, end in zip(sides, ends, strict=True))
        rise = (ahead - behind) * size / (width * (sides[0].int() + sides[1].int()))
        return rise.nan_to_num(0.0, 0.0, 0.0)

    return change


def _spectrum(problem: Problem, pilot: Descent, x: Tensor, width: Tensor | None) -> Tensor:
    """η, L and the safe step for each run, on a Krylov space of the Jacobian."""
    space = problem.space
    along = space.tangent(x)
    slope = _secant(problem, pilot, space.project(x), width)
    fresh = problem.probe(SETTINGS.krylov, "krylov").expand(-1, *x.shape)
    basis: list[Tensor] = []
    images: list[Tensor] = []
    for index in range(min(SETTINGS.krylov, problem.layout.size)):
        vector = fresh[index] / space.norm(fresh[index])
        if images:
            vector = 1e-3 * vector + images[-1] / space.norm(images[-1]).clamp(min=1e-30)
        # Twice, as cancellation magnifies what rounding left outside the set's directions.
        for _ in range(2):
            vector = along(vector)
            for known in basis:
                vector = vector - space.total(vector * known) * known
        size = space.norm(vector)
        basis.append(torch.where(size > 1e-5, vector / size, 0.0))
        images.append(along(slope(basis[-1])))
    v = torch.stack(basis, 1)
    w = torch.stack(images, 1)
    grams = problem.team.sum(torch.stack([v @ v.mT, v @ w.mT, w @ w.mT]), "players")
    return torch.stack([_extremes(*run) for run in grams.cpu().double().transpose(0, 1)], 1)


def _extremes(basis: Tensor, mixed: Tensor, images: Tensor) -> Tensor:
    used = basis.diagonal() > 0.5
    if not used.any():
        return basis.new_zeros(3)
    symmetric = ((mixed + mixed.T) / 2)[used][:, used]
    images = images[used][:, used]
    slopes, axes = torch.linalg.eigh(symmetric)
    lipschitz = torch.linalg.eigvalsh(images)[-1].clamp(min=0).sqrt()
    # A step γ contracts while γ‖Jv‖² ≤ v·Jv.
    whiten = axes / slopes.clamp(min=1e-300).sqrt()
    worst = torch.linalg.eigvalsh((whiten.T @ images @ whiten).nan_to_num(0, 1e300, -1e300))[-1]
    return torch.stack([slopes[0], lipschitz, 1 / worst])


def _noise(problem: Problem, x: Tensor, draws: Draws) -> Tensor:
    if length(draws) < 2:
        return x.new_zeros(len(x))
    groups = min(length(draws), 16)
    means = problem.oracle.by_sample_group(x, draws, groups)
    each = length(draws) // groups * problem.team.ways("samples")
    return (problem.space.total(means.var(0)) * each).sqrt().nan_to_num(0, 0, 0)


def _diameter(problem: Problem, end: Tensor) -> float:
    domain = problem.space.joint or own_domains(problem.layout)
    bound = float(domain._diameters(problem.layout.decisions).max())
    if bound < torch.inf and not problem.layout.prices:
        return bound or 1.0
    return 2 * _over_runs(problem, problem.space.norm(end - problem.start), "max") or 1.0
