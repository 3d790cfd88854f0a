"""Each player's own units, measured from the map. They make steps and tolerances unit-free."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._mcp.derivative import Operator
from .problem import Problem
from .space import FEW


@dataclass(frozen=True)
class MetricSettings:
    # Slopes are secants over this share of a group's length.
    width: float = 0.01
    # A game with many groups moves them in so many batches.
    batches: int = 4
    # A move that the bounds cut to less than this share shows no slope.
    least_move: float = 1e-3
    # A secant over a tenth of the width is this many times steeper if it spans a jump of the map.
    jump: float = 3.0
    # With the jump taken out, a slope under this share of the secant is rounding.
    least_slope: float = 1e-3
    # This share of the map resists a step, so that none moves a player by more than ten lengths.
    pull: float = 0.1


SETTINGS = MetricSettings()


class Metric(NamedTuple):
    size: Tensor  # what errors are relative to
    length: Tensor  # how far the player can be expected to move
    step: Tensor  # a stepsize at which the map's change over `length` moves it by `length`


class _Response(NamedTuple):
    own: Tensor  # change of a group's map per unit of its own move
    coupling: Tensor  # change when the others move by their lengths


def _respond(
    problem: Problem, oracle: Operator, x: Tensor, value: Tensor, lengths: Tensor, width: float
) -> _Response:
    """Move the groups back and forth, in a few batches however many groups there are."""
    space = problem.space
    groups = problem.space.units
    batches = min(groups.count, FEW if problem.layout.size <= FEW else SETTINGS.batches)
    direction = problem.probe(1, "metric")[0]
    stride = direction / groups.inf_norm(direction).clamp(min=1e-30) * width * lengths
    own = coupling = torch.zeros_like(x)
    for batch in torch.arange(batches, device=x.device).split(problem.at_once(batches)):
        moving = groups.labels % batches == batch[:, None, None]
        points = space.project(torch.cat([x + moving * stride, x - moving * stride]))
        values = oracle(points)
        defined = space.inf_norm(values).isfinite()
        points = torch.where(defined, points, x)
        values = torch.where(defined, values, value)
        change = groups.inf_norm(torch.sub(*values.chunk(2)))
        moved = groups.inf_norm((torch.sub(*points.chunk(2)) * moving).sum(0))
        has_moved = moved > SETTINGS.least_move * width * lengths
        own = own + torch.where(has_moved, (change * moving).sum(0) / moved, 0)
        coupling = torch.hypot(coupling, root_sum_of_squares(change * ~moving))
    return _Response(own, coupling / (2 * width))


def root_sum_of_squares(values: Tensor) -> Tensor:
    """Over the first axis, without overflow."""
    largest = values.abs().amax(0).clamp(min=torch.finfo(values.dtype).tiny)
    return largest * (values / largest).square().sum(0).sqrt()


def _respond_smoothly(
    problem: Problem, oracle: Operator, x: Tensor, value: Tensor, lengths: Tensor
) -> _Response:
    """Without the jump of a kink at `x`, which is as large over a tenth of the width."""
    wide = _respond(problem, oracle, x, value, lengths, SETTINGS.width)
    narrow = _respond(problem, oracle, x, value, lengths, SETTINGS.width / 10)
    return _Response(*map(_without_jump, wide, narrow))


def _without_jump(wide: Tensor, narrow: Tensor) -> Tensor:
    """From wide = slope + jump/width and narrow = slope + 10·jump/width."""
    slope = (10 * wide - narrow) / 9
    slope = slope * (slope > SETTINGS.least_slope * wide)
    return torch.where(narrow > SETTINGS.jump * wide, slope, wide)


def first_guess(problem: Problem, oracle: Operator, x: Tensor, value: Tensor) -> Tensor:
    """A length for every group, also for those that start at zero and so show none."""
    space = problem.space
    known = space.units.inf_norm(x)
    pull = space.units.inf_norm(value)
    bound = space.units.inf_norm(space.diameters)
    fallback = torch.where(bound.isfinite() & (bound > 0), bound, 1.0)
    lengths = torch.where(known > 0, known, fallback)
    if not space.team.any(known == 0):
        return lengths
    for _ in range(2):
        own, coupling = _respond_smoothly(problem, oracle, x, value, lengths)
        natural = torch.minimum(torch.where(pull > 0, pull, coupling) / own, bound)
        usable = natural.isfinite() & (natural > 0)
        lengths = torch.where((known == 0) & usable, natural, lengths)
    if problem.layout.prices:
        # A price is a change of cost over a change of its constraint.
        own, coupling = _respond(
            problem, oracle, x, value, lengths * ~space.is_price, SETTINGS.width
        )
        cost = space.inf_norm(lengths * (pull + own * lengths + coupling) * ~space.is_price)
        price = cost / torch.where(coupling > 0, coupling, pull)
        usable = space.is_price & (known == 0) & price.isfinite() & (price > 0)
        lengths = torch.where(usable, price, lengths)
    return lengths


def reach_of(problem: Problem, visited: Tensor, guess: Tensor) -> Tensor:
    """The largest size that a group has had, once that is more than rounding."""
    return torch.where(visited > problem.eps**0.5 * guess, visited, guess)


def reach_at(problem: Problem, oracle: Operator, x: Tensor) -> Tensor:
    """For a point whose past is not known, but for its start."""
    guess = first_guess(problem, oracle, x, oracle(x))
    return torch.maximum(guess, problem.space.units.inf_norm(problem.start))


def sizes(problem: Problem, x: Tensor, reach: Tensor) -> Tensor:
    """A group's largest entry. The floor lets a solution at zero have a relative error."""
    return torch.maximum(problem.space.units.inf_norm(x), problem.eps**0.25 * reach)


def measure(problem: Problem, oracle: Operator, x: Tensor, value: Tensor, reach: Tensor) -> Metric:
    """step = length / (own slope · length + coupling + a share of |F|), for each group."""
    size = sizes(problem, x, reach)
    pull = problem.space.units.inf_norm(value)
    own, coupling = _respond(problem, oracle, x, value, size, SETTINGS.width)
    natural = ((pull + coupling) / own).nan_to_num(torch.inf, torch.inf)
    length = torch.maximum(size, torch.minimum(reach, natural))
    if problem.team.any(length > 2 * size):
        own, coupling = _respond(problem, oracle, x, value, length, SETTINGS.width)
    resistance = own * length + coupling + SETTINGS.pull * pull
    return Metric(size, length, length / torch.where(resistance > 0, resistance, 1.0))


def natural_residual(problem: Problem, x: Tensor, value: Tensor, metric: Metric) -> Tensor:
    return x - problem.space.project(torch.addcmul(x, metric.step, value, value=-1))


def merit(problem: Problem, x: Tensor, value: Tensor, metric: Metric) -> Tensor:
    """The residual's norm in the players' lengths; infinite where the map is not finite."""
    residual = natural_residual(problem, x, value, metric) / metric.length + 0 * value
    return problem.space.norm(residual).nan_to_num(torch.inf, torch.inf)
