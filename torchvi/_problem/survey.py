"""Finds which kinks of a game matter, and what to do with each."""

from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .draws import Draws
from .kinked_functions import JUMPS, REWRITES
from .kinks import Catcher, Treatment
from .packing import unpacking_once
from .problem import Problem

# Kinks are sought this many times the start's size away from it.
_REACHES = (1e-2, 1.0, 1e3)
# Lifting more unknowns than this would cost more than the kinks do.
_MOST_LIFTED = 2**18


class Plan(NamedTuple):
    """Sites by their numbers."""

    lifted: frozenset[int] = frozenset()
    rounded: frozenset[int] = frozenset()
    # Kinks that no trial point came near, such as guards. They are lifted if all else fails.
    spare: frozenset[int] = frozenset()

    def with_spare(self) -> "Plan":
        return Plan(self.lifted | self.spare, self.rounded)


def run_game(
    problem: Problem, catcher: Catcher | None, own: Tensor, others: Tensor, sample: Draws
) -> tuple[Tensor, list[Tensor]]:
    """At one point and sample: the sum of all costs, and the shared constraints' values."""
    game, layout, radius = problem.game, problem.layout, problem.field.radius
    moved, noise = (own, others), sample
    if radius is not None:
        shift, noise = (radius * sample[-1])[: layout.decisions], sample[:-1]
        moved = own + shift, others + shift
    mine, x = map(layout.split, moved)

    data, say = problem.field.caller.case(sample), catcher.announce if catcher else lambda who: None
    with catcher.catching() if catcher else nullcontext(), unpacking_once():
        if catcher:
            catcher.rewrites = REWRITES if game._has_costs else JUMPS
        with problem.field.caller.calling(mine, x, noise) as xi:
            total: Any = sum(cost.sum() for cost in game._costs(game.players, mine, x, xi, say))
        if catcher:
            catcher.rewrites = REWRITES
        if radius is not None:
            mine, x = layout.split(own), layout.split(others)
        shared = game._constraints(mine, x, data, say)
    if game.regularization:
        total = total + game.regularization / 2 * moved[0].square().sum()
    return total.to(own.dtype), [rows.to(own.dtype) for rows in shared]


def survey(problem: Problem) -> Plan:
    """Only a kink in a player's own decision makes the map jump."""
    if problem.game.batched:
        # Its costs may branch, so their kinks need not come in one order.
        return Plan()
    cut = problem.layout.decisions
    point = torch.cat([part.flatten() for part in problem.trial.values()])
    sample, data = problem.example_sample(), len(problem.field.caller.data)
    sites: dict[int, Treatment] = {}

    def gaps(own: Tensor, others: Tensor, *noise: Tensor) -> dict[int, Tensor]:
        catcher = Catcher(lambda number: Treatment())
        run_game(problem, catcher, own, others, noise)
        sites.update({number: site for number, (_, site) in catcher.sites.items()})
        return {n: torch.cat([gap.flatten() for gap in site.gaps]) for n, site in sites.items()}

    def depending_on(first: int, stop: int) -> set[int]:
        """vmap repeats, without copying, what does not depend on the batch."""
        given = [
            (torch.stack([value, value]), 0) if first <= place < stop else (value, None)
            for place, value in enumerate((point, point, *sample))
        ]
        values, axes = zip(*given, strict=True)
        return {n for n, gap in torch.vmap(gaps, axes)(*values).items() if gap.stride(0)}

    try:
        own = depending_on(0, 1 if problem.game._has_costs else 2)
    except (RuntimeError, ValueError, IndexError):
        # A kink inside a torch.func transform of the user's cannot leave it.
        return Plan()
    rounded = own & depending_on(2 + data, 2 + len(sample)) if own and sample[data:] else set()
    fixed = own - rounded
    if problem.game._has_costs:
        # Autograd sees no jump in a cost, and the method must solve the same game as it does.
        rounded = {n for n in rounded if not sites[n].abrupt}
    # Scenarios keep their unknowns apart, so any number of those can be afforded.
    tangled = (sites[n].unknowns for n in fixed if not sites[n].by_scenario)
    if sum(u.natural.numel() for unknowns in tangled for u in unknowns) > _MOST_LIFTED:
        fixed = set()
    crossed = set()
    if fixed:
        points = _scattered(problem, point)[:, :cut]
        seen = torch.vmap(gaps, (0, 0, *(None for _ in sample)))(points, points, *sample)
        crossed = {n for n in fixed if ((seen[n] > 0).any(0) & (seen[n] < 0).any(0)).any()}
    lifted = {n for n in sites if sites[n].certain or (n in crossed and not sites[n].doubtful)}
    return Plan(frozenset(lifted), frozenset(rounded), frozenset(fixed - lifted))


def _scattered(problem: Problem, point: Tensor) -> Tensor:
    size = point.abs().max().clamp(min=1)
    moves = problem.probe(len(_REACHES), "kinks")[:, 0] * size * problem.placed(_REACHES)[:, None]
    here = problem.layout.padded(point)
    return problem.space.project(torch.cat([here[None], here + moves, here - moves]))
