"""Says why a cost, a map or a constraint is not finite, by trying other points and other data.

The point is blamed only if another one is seen to do better. Problems here have one run, with all
the players, and points are (1, n).
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._noise.draws import Draws, length, take
from .._runtime.origins import GIVEN, origin
from .problem import Problem
from .remedies import written


@dataclass(frozen=True)
class UndefinedSettings:
    # So many other points are tried, or only so many in a large game or sample.
    points: int = 64
    points_if_costly: int = 16
    # They lie between these powers of ten times the point's size from it.
    nearest: float = -1.0
    farthest: float = 5.0
    # A sample of up to so many numbers is written out.
    written: int = 6


SETTINGS = UndefinedSettings()


class _Culprit(NamedTuple):
    name: str
    values: Callable[[Tensor, Draws], Tensor]  # of a point and draws
    player: str = ""  # if the values are its costs
    is_gradient: bool = False


def why_undefined(problem: Problem, x: Tensor, position: int, draws: Draws, where: str) -> str:
    """`position` is where the map showed the trouble."""
    culprit = _culprit(problem, x, position, draws)
    if problem.oracle.radius is not None:
        unperturbed = (*draws[:-1], torch.zeros_like(draws[-1]))
        if _is_finite(culprit, x, unperturbed) and not _is_finite(culprit, x, draws):
            return (
                f"Smoothing evaluated {culprit.name} at a point where it is undefined, {where}. "
                "Perturbed points leave the domain: extend the function there, for instance with "
                "x.clamp(min=0) under a power or a root."
            )
    words = f"{culprit.name[0].upper()}{culprit.name[1:]} is NaN or infinite {where}"
    if problem.formulation.in_batches and _is_finite(culprit, x, problem.example_draws()):
        return (
            f"{words}, on a batch of {length(draws)} samples, and is finite on another. If it "
            "divides by the size of a group that a batch may lack, write values[mask].mean()."
        )
    is_costly = problem.is_large or length(draws) > problem.oracle.room or problem.networks
    count = SETTINGS.points_if_costly if is_costly else SETTINGS.points
    others = _other_points(problem, x, count)
    fine = next((point for point in others if _is_finite(culprit, point, draws)), None)
    if fine is None:
        return (
            f"{words}, and at all {count} other points of the domain that were tried. "
            f"{_cause(problem, culprit, x, draws)}"
        )
    example = written(problem, fine[0])
    cut = problem.layout.decisions
    if torch.equal(x[:, :cut], problem.start[:, :cut]):
        such = f", such as start={example}" * bool(example)
        return f"{words}, from the start. Choose a start= at which it is defined{such}."
    place = written(problem, x[0])
    seen = f" That is at {place}, and it is finite at {example}." * bool(example)
    return (
        f"{words}.{seen} Keep the domain away from where it is undefined, as with Box(1e-9, ...) "
        "under a log or a root. Write a root of a sum of squares as norm()."
    )


def _culprit(problem: Problem, x: Tensor, position: int, draws: Draws) -> _Culprit:
    """The first constraint or cost that has no value, or else a gradient."""
    oracle = problem.oracle
    layout = problem.layout
    describe = problem.formulation.describe

    def rows(at: Tensor, some: Draws) -> Tensor:
        return oracle.constraints(at, draws=some)

    if layout.prices and not (is_finite := rows(x, draws)[0].isfinite()).all():
        return _Culprit(describe(layout.decisions + int(is_finite.int().argmin())), rows)

    def cost(name: str, at: Tensor, some: Draws) -> Tensor:
        return oracle.costs(at, some)[name]

    has_costs = problem.game._has_costs
    costs = oracle.costs(x, draws)
    for block in layout.players:
        if not (is_finite := costs[block.name].isfinite()).all():
            member = f" (member {int(is_finite.int().argmin())})" * (block.members > 1)
            name = f"the cost of player {block.name!r}{member}" if has_costs else "the map"
            return _Culprit(name, partial(cost, block.name), block.name)
    span = layout.block_at(position).span
    name = f"the gradient of {describe(position)}" if has_costs else "the map"
    return _Culprit(name, lambda at, some: oracle(at, some)[:, span], is_gradient=True)


def _is_finite(culprit: _Culprit, x: Tensor, draws: Draws) -> bool:
    # A function may raise where it is undefined, as a Cholesky factorisation does.
    with suppress(Exception):
        return bool(culprit.values(x, draws).isfinite().all())
    return False


def _other_points(problem: Problem, x: Tensor, count: int) -> Iterator[Tensor]:
    """Ever farther off, with all decisions up, all down, or mixed, and short of the bounds."""
    size = x.abs().max().clamp(min=1)
    for index in range(count):
        power = SETTINGS.nearest + (SETTINGS.farthest - SETTINGS.nearest) * index / count
        way = problem.probe(1, "other points", index)[0] * ~problem.space.is_price
        way = (way.abs(), -way.abs(), way, way.sign())[index % 4]
        far = problem.space.project(x + 10**power * size * way)
        # The golden ratio spreads the points evenly over the way to a bound.
        yield x.lerp(far, (index + 1) * (5**0.5 - 1) / 2 % 1)


def _cause(problem: Problem, culprit: _Culprit, x: Tensor, draws: Draws) -> str:
    """For a culprit that no point mends."""
    data = _scenario(problem, culprit, x) or _sample(problem, culprit, x, draws)
    if culprit.is_gradient:
        has_branches = "where" in problem.recorder.names
        return f"The cost itself is finite.{data} " + (
            "Autograd also differentiates the branch that torch.where does not take, so keep that "
            "finite too, as with x.clamp(min=1e-9) under a root."
            if has_branches
            else "Look for a root, a power or a norm whose argument is always zero."
        )
    # A mean over the ranks hides where another's value came from.
    operation = origin(partial(culprit.values, x, draws)) if problem.team.size == 1 else ""
    if operation == GIVEN:
        is_in_case = problem.cases is not None and not all(
            leaf.isfinite().all() for leaf in problem.oracle.caller.data
        )
        source = (
            "data=, or this row of cases=" if is_in_case else "a tensor or a number that it uses"
        )
        return f"Mend {source}, which is itself NaN or infinite.{data}"
    if not operation:
        return f"Mend the function, or its data.{data}"
    return f"That begins in the operation {operation!r}, so mend what that is given.{data}"


def _scenario(problem: Problem, culprit: _Culprit, point: Tensor) -> str:
    """Names a scenario that is undefined at the point, if there are others that are not."""
    if problem.tree is None or not culprit.player:
        return ""
    x = problem.layout.split(point[0])
    caller = problem.oracle.caller
    data = caller.case(tuple(leaf[0] for leaf in caller.data))
    (costs,) = problem.formulation.scenario_costs([culprit.player], x, x, data, regularized=False)
    is_broken = ~costs.reshape(len(costs), -1).isfinite().all(1)
    if is_broken.all() or not is_broken.any():
        return ""
    count = int(is_broken.sum())
    first = problem.formulation.in_scenario(int(is_broken.int().argmax()))
    return f" It happens{first}{f' and {count - 1:,} more' * (count > 1)}, and not in the others."


def _sample(problem: Problem, culprit: _Culprit, x: Tensor, draws: Draws) -> str:
    """Names a sample that is at fault, if another one is not."""
    if not problem.examples or not length(draws) or problem.game.batched:
        return ""
    has_good_one = _is_finite(culprit, x, problem.example_draws())
    while (count := length(draws)) > 1:
        first, rest = take(draws, 0, count // 2), take(draws, count // 2, count)
        if _is_finite(culprit, x, first):
            first, rest = rest, first
        has_good_one = has_good_one or _is_finite(culprit, x, rest)
        draws = first
    if not has_good_one:
        return ""
    values = torch.cat([leaf.flatten().cpu().double() for leaf in draws[: len(problem.examples)]])
    # Among ranks that divide the samples, it may be another's.
    is_known = len(values) <= SETTINGS.written and problem.team.size == 1
    such = f", such as {', '.join(f'{v:.4g}' for v in values.tolist())}," if is_known else ""
    return f" Only some samples of the noise{such} cause it."
