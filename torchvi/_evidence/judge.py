"""The one judge. It decides whether a point passes, and its `error`, and knows no method."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from .._linear.system import KKTSystem
from .._linear.systems import Systems
from .._methods.base import BUDGET, Budget, Claim
from .._noise.draws import Draws, take
from .._responses.walls import walls_near, within
from .._runtime.vectors import inf_norm
from .._sampled import metric
from .._sampled.means import Sample
from .._sampled.problem import Problem
from .._sampled.traits import traits_of
from .certificate import Certificate, Effort, certify
from .feasibility import contradiction
from .jumps import jumps
from .noisy import certify_sampled, sizes
from .recall import Recalled


@dataclass(frozen=True)
class JudgeSettings:
    # Fresh samples are cut into so many groups, and so many are pooled from many runs.
    groups: int = 8
    pooled: int = 512
    # A run is far off if its residual is over this, and over this multiple of the tolerance.
    far: float = 1e-4
    far_from_tolerance: float = 100.0
    # Such a run gets no bound on its error beyond so many variables. Under noise that takes more,
    # and the standard errors are then the domains' diameters.
    large: int = 2000
    large_under_noise: int = 2**17
    # For a method whose steps are cheap, GMRES gets so many products, and one more for so many
    # steps.
    least_products: int = 6
    steps_per_product: int = 8


SETTINGS = JudgeSettings()


class Judge:
    def __init__(
        self,
        problem: Problem,
        budget: Budget,
        systems: Systems | None = None,
        recalled: Recalled | None = None,
    ) -> None:
        """`systems` and `recalled` are what an earlier call with the same game has left."""
        self._problem = problem
        self._whole = problem.alone
        self.budget = budget
        self.traits = traits_of(problem)
        self.systems = systems or Systems(problem)
        self._recalled = recalled
        self._contradictions: dict[int, str] = {}
        self._last: tuple[Claim, Certificate] | None = None

    def __call__(self, claim: Claim, *, final: bool = False) -> Certificate:
        """A `final` verdict takes more trouble over a point that does not pass."""
        space = self._problem.space
        claim = replace(claim, x=space.gather(claim.x))
        if final and self.systems.renew_if_stale(claim.x, take(claim.fresh, 0, SETTINGS.groups)):
            self._last = None
            claim = replace(claim, unknowns={})
        if not self._problem.noisy:
            return self.certify_exact(claim, final=final)
        if claim.solved_on is not None and not claim.solved_on.draws:
            # The time ran out before the first draw.
            claim = replace(claim, solved_on=None)
        if claim.reach is not None:
            claim = replace(claim, reach=space.gather(claim.reach))
        if (sample := claim.solved_on) is not None:
            sample = sample._replace(rest=space.gather(sample.rest))
            return self._under_noise(self.systems, claim, sample, final)
        if space.most_runs >= BUDGET.many_runs and self._problem.cases is None:
            return self._together(claim, final)
        return self._under_noise(
            self.systems, claim, Sample(claim.fresh, SETTINGS.groups, 0 * claim.x), final
        )

    def certify_exact(self, claim: Claim, *, final: bool = False) -> Certificate:
        """For an exact game and a point with all the players, without meeting the other ranks."""
        if final and self._last is not None and _is_same(self._last[0], claim):
            return self._last[1]
        runs = torch.ones_like(claim.stuck) if claim.asked is None else claim.asked
        if self._is_not_worth_certifying(claim, final):
            return Certificate.unknown(claim.x, None, claim.x)
        effort = _effort(claim, final)
        has_stayed = claim.has_left is not None and not (claim.has_left & runs).any()
        recalled = self._recalled if has_stayed else None
        found = None
        for system, z in self._systems_to_try(claim):
            new = certify(system, claim.x, z, runs, self._tolerances(claim), effort, recalled)
            found = new if found is None else found.or_else(new)
            runs = runs & ~found.passed
            if not runs.any():
                break
        assert found is not None
        self._last = (claim, found) if found.passed.all() else None
        return found

    def _is_not_worth_certifying(self, claim: Claim, final: bool) -> bool:
        """A far point of a first-order method midway, or of a large game that has not arrived."""
        if final:
            may_skip = self._whole.layout.size > SETTINGS.large and not claim.stuck.all()
        else:
            may_skip = not claim.unknowns
        return may_skip and not self._whole.is_averse and self._is_far(self._whole, claim)

    def _systems_to_try(self, claim: Claim) -> Iterator[tuple[KKTSystem, Tensor]]:
        """With their unknowns: those that the method used, or else all that differ."""
        spares = sorted(claim.unknowns) or [False, True][: 1 + self.systems.has_spare_kinks]
        walls = walls_near(self.systems.get(spares[0]), claim.x)
        for spare in spares:
            system, z = _unknowns_for(self.systems, claim, spare)
            yield within(system, walls), z

    def _tolerances(self, claim: Claim) -> Tensor:
        first = claim.x.new_full(claim.stuck.shape, self.budget.tolerance(self._problem))
        return first.masked_fill(claim.stuck, self.budget.last_tolerance(self._problem))

    def _is_far(self, problem: Problem, claim: Claim, draws: Draws = ()) -> bool:
        """Whether the residual alone rules out a pass, which spares the search for a witness."""
        x = claim.x
        mean_map = partial(problem.oracle, draws=draws)
        value = mean_map(x)
        units = metric.measure(problem, mean_map, x, value, metric.reach_at(problem, mean_map, x))
        residual = inf_norm(metric.natural_residual(problem, x, value, units) / units.size)
        far = (SETTINGS.far_from_tolerance * self._tolerances(claim)).clamp(min=SETTINGS.far)
        return bool((residual > far).all())

    def _under_noise(
        self, systems: Systems, claim: Claim, sample: Sample, final: bool
    ) -> Certificate:
        problem = systems.problem
        is_huge = claim.solved_on is None and problem.layout.size > SETTINGS.large_under_noise
        if is_huge and self._is_far(problem, claim, take(sample.draws, 0, SETTINGS.groups)):
            unknown = Certificate.unknown(claim.x, None, claim.x)
            return replace(unknown, stderr=problem.space.diameters.expand_as(claim.x))
        system, z = _unknowns_for(systems, claim, next(iter(claim.unknowns), False))
        system = within(system, walls_near(system, claim.x, sample.draws))
        return certify_sampled(system, z, claim, sample, self._tolerances(claim), final=final)

    @cached_property
    def _single(self) -> Systems:
        return Systems(self._whole.first_run())

    def _together(self, claim: Claim, final: bool) -> Certificate:
        """Many runs share one linear model, at their mean and on their pooled samples.

        A run's error is its distance from that mean, and the mean's own error.
        """
        x = claim.x
        alive = torch.ones_like(claim.stuck) if claim.asked is None else claim.asked
        total = torch.where(alive, x, 0.0).sum(0, keepdim=True)
        centre = self._whole.space.project(total / alive.sum().clamp(min=1))
        each = math.ceil(SETTINGS.pooled / len(x))
        sample = Sample(
            tuple(leaf[:each].flatten(0, 1)[:, None] for leaf in claim.fresh),
            SETTINGS.groups,
            0 * centre,
        )
        one = replace(claim, x=centre, stuck=claim.stuck[:1])
        found = self._under_noise(self._single, one, sample, final)
        stderr = torch.hypot(x - centre, found.stderr)
        shares = stderr / sizes(self._single.problem, one, sample, found.stderr)
        error = inf_norm(shares)
        passed = (error <= self._tolerances(claim)) & found.passed
        found = replace(found, error=error, passed=passed, stderr=stderr, shares=shares)
        gains = None if found.gains is None else found.gains.expand(len(x), -1)
        return replace(found, flaw=found.flaw.expand_as(error), gains=gains)

    def is_futile(self, x: Tensor, draws: Draws) -> bool:
        """Whether no point near the whole point `x` could pass, whatever the method does."""
        first = tuple(leaf[:, :1] for leaf in draws)
        return self._problem.team.any(jumps(self._whole.first_run(), x[:1], first).are_moving)

    def contradiction(self, run: int = 0) -> str:
        """Why the constraints cannot be met, or ""."""
        run = run if self._problem.has_own_rows else 0
        if run not in self._contradictions:
            with self._problem.work.uncounted():
                self._contradictions[run] = contradiction(self._whole.first_run(run))
        return self._contradictions[run]

    def forget(self) -> None:
        """As `release`, but the systems stay ready for another call."""
        self._last = None
        self.systems.forget()

    def release(self) -> None:
        """A method and its judge refer to each other, and would hold these until a collection."""
        self._last = None
        self.systems.release()


def _effort(claim: Claim, final: bool) -> Effort:
    if final and not claim.stuck.all():
        return Effort.ANYWHERE
    # Midway, a polished point that does not pass with its own multipliers gets more steps instead.
    return Effort.GIVEN if claim.unknowns and not final else Effort.NEARBY


def _unknowns_for(systems: Systems, claim: Claim, spare: bool) -> tuple[KKTSystem, Tensor]:
    """A system, and its unknowns at the claim's point: the claim's own, if they still fit."""
    system = systems.get(spare)
    if claim.steps_so_far is not None:
        system = system.limited(
            SETTINGS.least_products + claim.steps_so_far // SETTINGS.steps_per_product
        )
    if spare not in claim.unknowns:
        return system, system.mcp.embed(claim.x)
    z = claim.unknowns[spare]
    points = (system.mcp.point(z, off_bounds=off) for off in (False, True))
    is_same = torch.stack([(x == claim.x).all(-1, keepdim=True) for x in points]).any(0)
    return system, z if is_same.all() else torch.where(is_same, z, system.mcp.embed(claim.x))


def _is_same(first: Claim, second: Claim) -> bool:
    pairs = zip(first.unknowns.values(), second.unknowns.values(), strict=False)
    return (
        first.unknowns.keys() == second.unknowns.keys()
        and torch.equal(first.x, second.x)
        and torch.equal(first.stuck, second.stuck)
        and all(torch.equal(a, b) for a, b in pairs)
    )
