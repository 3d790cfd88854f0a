"""Estimates of the constants in Theorem 1, from samples of the map alone."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ._pilot import rough_solution
from ._sampled_map import SETTINGS, NotFinite, SampledMap
from ._secants import Compression, Secant, chord, compress, secant
from ._widths import Design, Line, NoRoom


class Estimates(NamedTuple):
    eta: float  # 0 if no slope is seen, and negative if the map is seen not to be monotone
    lipschitz: float  # 0 if no change of the map is seen
    noise: float  # the standard deviation of a sample at the solution
    distance: float  # from the start to the solution
    safe_step: float  # the largest stepsize that contracts well; 0 if none is known
    is_confined: bool = False  # whether the set stops steps near the solution
    is_hidden: bool = False  # whether it is noise that keeps η from being seen


class _Site(NamedTuple):
    """A point at which the map is measured."""

    center: Tensor
    value: Tensor
    noise: float
    travelled: float
    line: Line


def estimate(game: SampledMap) -> tuple[Estimates, Tensor]:
    """The constants near a rough solution, where the iterates will stay, and that solution."""
    _samples(game, game.start, "at the start")
    first_move = SETTINGS.first_move * (float(game.start.norm()) or 1.0)
    try:
        site = _survey(game, rough_solution(game, game.start, first_move))
        if site.line.visible > site.travelled:
            # Noise has kept the pilot from finding the map's scale, which is now known.
            site = _survey(game, rough_solution(game, site.center, site.line.visible))
    except NoRoom:
        return Estimates(0.0, 0.0, 0.0, 0.0, 0.0), game.start
    return _estimate_at(game, site), site.center


def _survey(game: SampledMap, center: Tensor) -> _Site:
    value, noise = _moments(game, center)
    travelled = float((center - game.start).norm())
    above_rounding = game.eps ** (1 / 3) * float(center.norm())
    least = max(SETTINGS.least_width * travelled, above_rounding) or SETTINGS.least_width
    return _Site(center, value, noise, travelled, Line(game, center, least, noise))


def _estimate_at(game: SampledMap, site: _Site) -> Estimates:
    """From the Jacobian J on a Krylov space at the rough solution x:

        L = ‖J‖₂,   η = min v·Jv over unit v,   distance = ‖x − x₀‖ + ‖x − Π(x − F(x)/η)‖.

    The safe step is the largest that contracts under J, and that a trial from x₀ bears out.
    """
    center, value, noise, travelled, line = site
    design = line.design()
    affordable = SETTINGS.all_pairs // min(SETTINGS.krylov, len(center))
    jacobian = compress(game, center, design.width, min(design.pairs, affordable))
    lipschitz = float(torch.linalg.matrix_norm(jacobian.matrix, 2))
    magnitude = lipschitz * float(center.norm()) + float(value.norm()) + noise
    rounding = game.eps * magnitude / design.length
    if lipschitz <= rounding:
        return Estimates(eta=0.0, lipschitz=0.0, noise=noise, distance=travelled, safe_step=0.0)

    least_visible = max(SETTINGS.flat * lipschitz, rounding)
    is_confined = _is_confined(game, center, 1 / lipschitz)
    hedge = SETTINGS.confined_hedge if is_confined else SETTINGS.hedge
    eta, is_hidden = _least_slope(game, center, design, jacobian, least_visible, hedge)
    if eta <= 0:
        return Estimates(eta, lipschitz, noise, travelled, 0.0, is_hidden=is_hidden)

    # The samples' own slopes vary by what is left of the scatter once the noise is taken off.
    slope_variance = jacobian.scatter**2 - SETTINGS.explained * design.blur**2
    step = _contracting_step(jacobian, eta, max(slope_variance, 0.0))
    # At most 1/‖Jv‖ on the wide chords too, across which noise scatters the first steps.
    step /= max(1.0, step * design.gain)
    step = _tried_step(game, center, step, noise, travelled + design.length)

    # A map that is steep only near the solution must not end the steps before they arrive.
    for share in SETTINGS.way:
        if share * travelled > design.length:
            pull = _pull(game, center, torch.lerp(center, game.start, share))
            if pull > least_visible:
                eta = min(eta, SETTINGS.pull_slack * pull)
    # Strong monotonicity bounds what the pilot has left to do.
    distance = travelled + float((center - game.project(center - value / eta)).norm())
    return Estimates(eta, max(lipschitz, eta), noise, distance, step, is_confined)


def _samples(game: SampledMap, point: Tensor, where: str) -> Tensor:
    values = torch.cat([game.sample(point[None]) for _ in range(SETTINGS.samples)])
    if not values.isfinite().all():
        raise NotFinite(where)
    return values


def _moments(game: SampledMap, center: Tensor) -> tuple[Tensor, float]:
    """The map's mean, and the standard deviation of a sample, in norm.

    Samples of a kinked cost are often alike, so noise is sought for a while before it counts as 0.
    """
    for tries in range(1, SETTINGS.noise_tries + 1):
        values = _samples(game, center, "near the solution")
        # Less one of them, equal samples have no variance even after rounding.
        if noise := float((values - values[0]).std(0).norm()):
            return values.mean(0), noise / math.sqrt(tries)
    return values[0], 0.0


def scattered_values(game: SampledMap, center: Tensor) -> Tensor:
    """The mean map at the start, and at and around `center`, as rows. They give the bounds C."""
    reach = max(float(center.abs().max()), float(game.start.abs().max())) or 1.0
    around = [
        game.project(center + reach / 2 * game.direction()) for _ in range(SETTINGS.scattered)
    ]
    points = torch.stack([game.start, center, *around])
    total = sum((game.sample(points) for _ in range(SETTINGS.samples)), torch.zeros_like(points))
    return (total / SETTINGS.samples).nan_to_num(0.0, 0.0, 0.0)


def _least_slope(
    game: SampledMap,
    center: Tensor,
    design: Design,
    jacobian: Compression,
    least_visible: float,
    hedge: float,
) -> tuple[float, bool]:
    """η = min v·Jv, and whether noise hides it.

    Noise and curvature push the least eigenvalue of a measured matrix down, even below zero. So
    its direction is measured again: no chord of the true map has a slope under η. The eigenvalue
    still counts, down to that slope over `hedge`.
    """
    slopes, axes = torch.linalg.eigh((jacobian.matrix + jacobian.matrix.T) / 2)

    def along(index: int, patience: int = 1) -> Secant:
        direction = axes[:, index].to(center) @ jacobian.basis
        count = SETTINGS.most_pairs if design.pairs > 1 else SETTINGS.least_pairs
        return secant(game, chord(game, center, direction, design.width), patience * count)

    flattest = along(0)
    doubt = SETTINGS.significance * flattest.error
    if flattest.slope < -doubt - least_visible:
        return flattest.slope, False
    if flattest.slope + doubt <= least_visible:
        return 0.0, False
    if flattest.slope <= doubt:
        steepest = (along(-1, patience) for patience in SETTINGS.patience)
        if not any(each.slope > SETTINGS.significance * each.error for each in steepest):
            return 0.0, True
    seen = max(flattest.slope, flattest.error)
    return min(max(float(slopes[0]), seen / hedge), seen), False


def _pull(game: SampledMap, center: Tensor, x: Tensor) -> float:
    """F(x)·(x − x*)/‖x − x*‖², which is at least η, with its standard error added.

    `center` is only near x*, so the slope of the chord to it serves if that is larger.
    """
    offset = (x - center) / (x - center).square().sum()
    ends = torch.stack([x, center])
    there, here = torch.stack([game.sample(ends) @ offset for _ in range(SETTINGS.samples)]).T
    pull = there.mean() + there.std() / math.sqrt(len(there))
    return float(pull - here.mean().clamp(max=0))


def _contracting_step(jacobian: Compression, eta: float, slope_variance: float) -> float:
    """The largest γ with γ E‖J_ξ v‖² ≤ v·Jv for all v: half of that at which errors would grow.

    It is 1/L for a symmetric Jacobian, and η/L² for one that mostly rotates. `slope_variance` is
    s² = E‖(J_ξ − J)v‖², by which the samples' own slopes vary.
    """
    matrix = jacobian.matrix
    slopes, axes = torch.linalg.eigh((matrix + matrix.T) / 2)
    slopes = slopes.clamp(min=eta)
    monotone = slopes.diag() + axes.T @ (matrix - matrix.T) @ axes / 2
    worst = float(torch.linalg.matrix_norm(monotone / slopes.sqrt(), 2)) ** 2
    # The samples' slopes vary most where they are large, so s² is set against their mean.
    return 1 / (worst + slope_variance / float(slopes.mean()))


def _is_confined(game: SampledMap, center: Tensor, step: float) -> bool:
    """Whether the projection changes most steps from `center`."""
    moves = [step * game.sample(center[None])[0] for _ in range(SETTINGS.samples)]
    cuts = [(game.project(center - move) - (center - move)).norm() / move.norm() for move in moves]
    return bool(torch.stack(cuts).median() > SETTINGS.confined)


def _tried_step(game: SampledMap, center: Tensor, step: float, noise: float, far: float) -> float:
    """Halved until steps from the start do not run away, as the map may be steeper out there."""
    for _ in range(SETTINGS.halvings):
        wander = step * noise * math.sqrt(SETTINGS.trial_steps)
        if _distance_after_trial(game, center, step) <= SETTINGS.trial_growth * (far + wander):
            return step
        step /= 2
    raise NotFinite("on the way from the start, however short the steps")


def _distance_after_trial(game: SampledMap, center: Tensor, step: float) -> float:
    x = game.start
    for _ in range(SETTINGS.trial_steps):
        moved = x - step * game.sample(x[None])[0]
        if not moved.norm().isfinite():
            return math.inf
        x = game.project(moved)
    return float((x - center).norm())
