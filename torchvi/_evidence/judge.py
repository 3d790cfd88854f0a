"""The one judge. It decides `status` and `error` for every method, and knows none of them."""

from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from .._linear.system import System, Systems
from .._methods.base import MANY_RUNS, Budget, Claim
from .._problem import metric
from .._problem.draws import Draws, take
from .._problem.nature import nature
from .._problem.problem import Problem
from .._problem.sampled import Sample
from .certificate import Certificate, certify
from .feasibility import contradiction
from .jumps import jumps
from .noisy import certify_sampled, sizes

# Of fresh samples: their groups, and how many are pooled from many runs.
_GROUPS, _POOLED = 8, 512
# Beyond this many variables, a run with this residual gets no bound on its error.
_LARGE, _FAR = 2000, 1e-4
# Under noise that takes this many, and the standard errors are then the domains' diameters.
_HUGE = 2**17


class Judge:
    """A `frugal` one serves a method whose steps are cheap, as a network's always are."""

    def __init__(self, problem: Problem, budget: Budget, *, frugal: bool) -> None:
        self._problem, self._whole, self.budget = problem, problem.alone, budget
        self.nature = nature(problem)
        self.systems = Systems(problem, frugal=frugal or self.nature.trained)
        self._contradictions: dict[int, str] = {}
        self._last: tuple[Claim, Certificate] | None = None

    def __call__(self, claim: Claim, *, final: bool = False) -> Certificate:
        """A `final` verdict takes more trouble over a point that does not pass."""
        space = self._problem.space
        claim = replace(claim, x=space.gather(claim.x))
        if not self._problem.noisy:
            return self.of_whole(claim, final=final)
        if claim.reach is not None:
            claim.reach = space.gather(claim.reach)
        if (sample := claim.solved_on) is not None:
            return self._noisy(
                self.systems, claim, sample._replace(rest=space.gather(sample.rest)), final
            )
        if space.most_runs >= MANY_RUNS and self._problem.cases is None:
            return self._together(claim, final)
        return self._noisy(self.systems, claim, Sample(claim.fresh, _GROUPS, 0 * claim.x), final)

    def release(self) -> None:
        """A method and its judge refer to each other, and would hold these until a collection."""
        self._last = None
        self.systems.release()

    def _tolerances(self, claim: Claim) -> Tensor:
        budget, problem = self.budget, self._problem
        first = claim.x.new_full(claim.stuck.shape, budget.tolerance(problem))
        return first.masked_fill(claim.stuck, budget.last_tolerance(problem))

    def is_futile(self, x: Tensor, draws: Draws) -> bool:
        first = tuple(leaf[:, :1] for leaf in draws)
        return self._problem.team.any(jumps(self._whole.first_run(), x[:1], first).moving)

    def contradiction(self, run: int = 0) -> str:
        run = run if self._problem.has_own_rows else 0
        if run not in self._contradictions:
            self._contradictions[run] = contradiction(self._whole.first_run(run))
        return self._contradictions[run]

    def _system(self, systems: Systems, claim: Claim, spare: bool) -> tuple[System, Tensor]:
        """With the unknowns for the claim's point: its own, where they still go with that."""
        system = systems.lifted(spare)
        system = system if claim.effort is None else system.limited(6 + claim.effort // 8)
        if spare not in claim.unknowns:
            return system, system.flat.embed(claim.x)
        z = claim.unknowns[spare]
        points = (system.flat.point(z, off_bounds=off) for off in (False, True))
        same = torch.stack([(x == claim.x).all(-1, keepdim=True) for x in points]).any(0)
        return system, z if same.all() else torch.where(same, z, system.flat.embed(claim.x))

    def of_whole(self, claim: Claim, *, final: bool = False) -> Certificate:
        if final and self._last is not None and _is_same(self._last[0], claim):
            return self._last[1]
        runs = torch.ones_like(claim.stuck) if claim.asked is None else claim.asked
        large = self._whole.layout.size > _LARGE and not claim.stuck.all()
        if (large if final else not claim.unknowns) and self._is_far(self._whole, claim):
            runs = torch.zeros_like(runs)
        plans = sorted(claim.unknowns) or [False, True][: 1 + bool(self.systems.plan.spare)]
        effort = 2 if final and not claim.stuck.all() else int(final or not claim.unknowns)
        found = None
        for spare in plans:
            system, z = self._system(self.systems, claim, spare)
            new = certify(system, claim.x, z, runs, self._tolerances(claim), effort=effort)
            found = new if found is None else found.or_else(new)
            if not (runs := runs & ~found.passed).any():
                break
        assert found is not None
        self._last = (claim, found) if found.passed.all() else None
        return found

    def _is_far(self, problem: Problem, claim: Claim, draws: Draws = ()) -> bool:
        """Whether the residual alone rules out a pass, which spares the search for a witness."""
        if problem.is_averse:
            return False
        x, field = claim.x, partial(problem.field, draws=draws)
        value = field(x)
        units = metric.measure(problem, field, x, value, metric.reach_at(problem, field, x))
        residual = problem.space.peak(
            metric.natural_residual(problem, x, value, units) / units.size
        )
        return bool((residual > (100 * self._tolerances(claim)).clamp(min=_FAR)).all())

    def _noisy(self, systems: Systems, claim: Claim, sample: Sample, final: bool) -> Certificate:
        system, z = self._system(systems, claim, next(iter(claim.unknowns), False))
        problem, few = systems.problem, take(sample.draws, 0, _GROUPS)
        huge = claim.solved_on is None and problem.layout.size > _HUGE
        if huge and self._is_far(problem, claim, few):
            never = torch.zeros_like(claim.stuck)
            unknown = certify(system, claim.x, z, never, self._tolerances(claim), effort=0)
            return replace(unknown, stderr=problem.space.diameters.expand_as(claim.x))
        return certify_sampled(system, z, claim, sample, self._tolerances(claim), final=final)

    @cached_property
    def _single(self) -> Systems:
        return Systems(self._whole.first_run(), frugal=True)

    def _together(self, claim: Claim, final: bool) -> Certificate:
        """Many runs share one linear model, at their mean and on their pooled samples.

        A run's error is its distance from that mean, and the mean's own error.
        """
        x, space = claim.x, self._whole.space
        alive = torch.ones_like(claim.stuck) if claim.asked is None else claim.asked
        centre = space.project(
            torch.where(alive, x, 0.0).sum(0, keepdim=True) / alive.sum().clamp(min=1)
        )
        pooled = tuple(leaf[: -(-_POOLED // len(x))].flatten(0, 1)[:, None] for leaf in claim.fresh)
        one = replace(claim, x=centre, stuck=claim.stuck[:1])
        sample = Sample(pooled, _GROUPS, 0 * centre)
        found = self._noisy(self._single, one, sample, final)
        stderr = torch.hypot(x - centre, found.stderr)
        shares = stderr / sizes(self._single.problem, one, sample, found.stderr)
        error = space.peak(shares)
        passed = (error <= self._tolerances(claim)) & found.passed
        flaw = found.flaw.expand_as(error)
        return replace(found, error=error, passed=passed, flaw=flaw, stderr=stderr, shares=shares)


def _is_same(first: Claim, second: Claim) -> bool:
    pairs = zip(first.unknowns.values(), second.unknowns.values(), strict=False)
    return (
        first.unknowns.keys() == second.unknowns.keys()
        and torch.equal(first.x, second.x)
        and torch.equal(first.stuck, second.stuck)
        and all(torch.equal(a, b) for a, b in pairs)
    )
