"""A problem as the estimator of DASA's constants sees it."""

import math
from itertools import count

import torch
from torch import Tensor

from ..._noise.draws import Draws, length, take
from ..._sampled.problem import Problem
from ..._sampled.space import own_domains
from ...optim._estimator import Estimates, estimate, scattered_values
from ...optim._sampled_map import SETTINGS, NotFinite


class PooledMap:
    """All of this rank's runs as one vector, since they share the constants.

    Its samples go round a fixed pool of draws. Ranks that divide the players all get whole
    vectors, and so take the same branches.
    """

    def __init__(self, problem: Problem, draws: Draws) -> None:
        self._problem = problem
        self._space = problem.space
        self._draws = draws
        self._batch = problem.oracle.caller.batch or 1
        self._turns = count()
        self._probes = count()
        self._starts = self._space.gather(problem.start)
        # A run that fails at once is reported by the solve, and must not stop the others.
        self._sound = self._space.inf_norm(problem.oracle(problem.start, draws)).isfinite()
        self.runs = int(self._sound.sum())
        self.start = (self._starts * self._sound).flatten()
        self.eps = problem.eps

    def _local(self, points: Tensor) -> Tensor:
        by_run = points.unflatten(-1, self._starts.shape)
        return self._space.local(torch.where(self._sound, by_run, self._starts))

    def _whole(self, local: Tensor) -> Tensor:
        return torch.where(self._sound, self._space.gather(local), 0.0).flatten(-2)

    def sample(self, points: Tensor) -> Tensor:
        first = next(self._turns) * self._batch % max(length(self._draws), 1)
        draws = take(self._draws, first, first + self._batch)
        local = self._local(points)
        # One point is quicker without an axis of points.
        values = self._problem.oracle(local[0] if len(local) == 1 else local, draws)
        return self._whole(values.view_as(local))

    def project(self, point: Tensor) -> Tensor:
        return self._whole(self._space.project(self._local(point)))

    def direction(self) -> Tensor:
        key = next(self._probes)
        numbers = self._problem.sampler.uniform(self._starts.shape, "chord", key)
        return (numbers * self._sound).view(-1)


def pool_size(batch: int) -> int:
    """How many batches of this size the constants are measured on."""
    return SETTINGS.pool if batch == 1 else SETTINGS.pool_batches


def measure(problem: Problem, draws: Draws, *, bounded: bool) -> tuple[Estimates, Tensor | None]:
    """The estimates that hold for all runs and, if `bounded`, each member's bound on ‖F_i‖."""
    starts = problem.space.gather(problem.start)
    if problem.cases is None and bool((starts == starts[:1]).all()):
        # Runs that differ in their samples alone have the constants of the first.
        game = PooledMap(problem.first_run(), tuple(leaf[:, :1] for leaf in draws))
    else:
        game = PooledMap(problem, draws)
    team = problem.team
    mine = None
    bounds = problem.like.new_zeros(sum(block.members for block in problem.layout.players))
    try:
        if game.runs:
            found, center = estimate(game)
            # Norms over all the runs become those of one. Ranks that divide samples average them.
            noise = found.noise * math.sqrt(team.ways("samples") / game.runs)
            mine = tuple(found._replace(noise=noise, distance=found.distance / game.runs**0.5))
            if bounded:
                bounds = _member_bounds(problem, scattered_values(game, center))
    except NotFinite:
        pass  # Other ranks may have sound runs, and wait for this one.
    every = [Estimates(*each) for each in team.collect(mine) if each is not None]
    worst = Estimates(
        eta=min((each.eta for each in every), default=0.0),
        lipschitz=max((each.lipschitz for each in every), default=0.0),
        noise=max((each.noise for each in every), default=0.0),
        distance=max((each.distance for each in every), default=0.0),
        safe_step=min((each.safe_step for each in every), default=0.0),
        is_confined=any(each.is_confined for each in every),
    )
    return worst, team.max(bounds, "runs").cpu().double() if bounded else None


def _member_bounds(problem: Problem, values: Tensor) -> Tensor:
    rows = values.view(-1, problem.layout.size)
    members = (rows[:, b.span].unflatten(1, (b.members, b.size)) for b in problem.layout.players)
    return torch.cat([each.norm(dim=2).amax(0) for each in members])


def diameter(problem: Problem) -> float:
    if problem.layout.prices:
        return math.inf
    domain = problem.space.joint or own_domains(problem.layout)
    return float(domain._diameters(problem.layout.decisions).max())
