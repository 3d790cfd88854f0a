"""From the judge's certificate to a result: the status, and the words that explain it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._evidence.certificate import Certificate
from .._evidence.curvature import Findings, inspect
from .._evidence.judge import Judge
from .._evidence.jumps import jumps
from .._evidence.sections import Sections
from .._methods.base import Claim, Flaw, Method, samples_used
from .._problem import metric
from .._problem.diagnosis import BLOWN_UP, diagnose
from .._problem.draws import length, take
from .._problem.lowered import without_ridge
from .._problem.measures import HELPER
from .._problem.problem import Problem
from .._runtime.clock import Clock, until
from .._runtime.signals import Overdue
from . import presenting, wording
from .history import History, residual_norms
from .presenting import Axes, all_runs
from .result import Result

STATUSES = ("converged", "budget", "stalled", "diverged")
_INSPECTED_DRAWS = 8


class Conclusion(NamedTuple):
    """All that the closing work has found. Masks are (runs, 1)."""

    claim: Claim
    certificate: Certificate | None  # if the point could be judged, and in time
    value: Tensor  # the map at the point, on the fresh samples
    costs: dict[str, Tensor]
    flaw: Tensor
    warnings: list[str]
    rest: str = ""  # how near to rest the players are, in words
    contradiction: str = ""
    complete: bool = False  # whether every check has been made
    tilts: Tensor | None = None  # of the risk-averse players, in all the runs
    sections: Sections | None = None  # if the scenarios were drawn


def conclude(method: Method, judge: Judge, clock: Clock, *, interrupted: bool) -> Conclusion:
    """Each stage adds to the last, and those that the time does not allow are left out."""
    problem, none = method.problem, method.failed.long() * 0
    common = not (interrupted or problem.has_own_rows)
    if problem.team.all(method.failed):
        claim, unknown = Claim(method.x, ~method.failed), torch.full_like(method.x, torch.nan)
        costs = (
            problem.field.costs(claim.x, problem.example_draws()) if problem.game._has_costs else {}
        )
        costs = {name: cost * (torch.nan if problem.noisy else 1) for name, cost in costs.items()}
        end = Conclusion(claim, None, unknown, costs, none, [])
        return end._replace(contradiction=judge.contradiction() if common else "")
    claim = method.claim()
    claim.asked = ~method.failed
    measured: Conclusion | None = None
    try:
        with until(clock.for_closing()):
            end = measured = _measured(method, claim)
            end = _judged(problem, judge, end)
            end = _inspected(method, end)
            unsolved = end.certificate is None or not end.certificate.passed.all()
            if problem.team.any(unsolved or end.flaw.any()) and common:
                end = end._replace(contradiction=judge.contradiction())
    except Overdue:
        if measured is None:
            claim.fresh = take(claim.fresh, 0, problem.field.caller.batch or _INSPECTED_DRAWS)
            end = _measured(method, claim)
    return end


def _measured(method: Method, claim: Claim) -> Conclusion:
    field, rest = method.problem.field, ""
    if method.judge.nature.unjudged:
        rest, value = wording.rest_and_map(method, claim)
    else:
        value = field(claim.x, claim.fresh)
    with without_ridge(field.game):
        costs = field.costs(claim.x, claim.fresh) if field.game._has_costs else {}
    return Conclusion(claim, None, value, costs, method.failed.long() * 0, [], rest)


def _judged(problem: Problem, judge: Judge, end: Conclusion) -> Conclusion:
    if judge.nature.unjudged:
        return end
    claim, value = end.claim, end.value
    with problem.field.work.uncounted():
        found = judge(claim, final=True)
    flat = found.system.flat
    if flat.plan.lifted and not problem.noisy and (found.passed.any() or problem.is_averse):
        # At a kink, the slope that counts is the one that the witness has.
        z = torch.cat([problem.space.gather(claim.x), found.z[:, problem.layout.size :]], -1)
        value = torch.where(
            found.passed | problem.is_averse, problem.space.local(flat.game_map(z)), value
        )
    tilts = all_runs(problem, flat.tilts(found.z)) if problem.is_averse else None
    return end._replace(certificate=found, value=value, flaw=found.flaw, tilts=tilts)


def _inspected(method: Method, end: Conclusion) -> Conclusion:
    problem, claim, found, flaw = method.problem, end.claim, end.certificate, end.flaw
    passed = torch.zeros_like(claim.stuck) if found is None else found.passed
    abrupt = jumps(problem.first_run(), claim.x[:1], tuple(leaf[:, :1] for leaf in claim.fresh))
    warnings = abrupt.warnings
    defined = problem.team.any(problem.space.peak(end.value).isfinite())
    if found is not None and defined and not problem.is_averse:
        findings = _inspect(problem, claim, passed | (flaw > Flaw.NONE), found)
        flaw = torch.where(passed & findings.unstable, Flaw.GAIN, flaw)
        warnings = warnings + findings.warnings
    if problem.team.any(abrupt.moving) and found is not None:
        flaw = torch.full_like(flaw, Flaw.JUMP)
    return end._replace(flaw=flaw, warnings=warnings, complete=True)


def report(
    method: Method,
    end: Conclusion,
    history: History,
    axes: Axes,
    /,
    *,
    interrupted: bool,
    **labels: Any,
) -> Result:
    problem, team, space = method.problem, method.problem.team, method.problem.space
    claim, found, value, costs, flaw = end[:5]
    errors = torch.full_like(flaw, torch.inf, dtype=value.dtype)
    passed, stalled = torch.zeros_like(claim.stuck), flaw > Flaw.NONE
    stderr = space.gather(0 * value + (space.diameters if problem.noisy else 0))
    groups = 0
    if found is not None:
        stderr, groups = found.stderr, found.groups
    if found is not None and end.complete:
        errors, passed, stalled = found.error, found.passed & ~stalled, stalled | claim.stuck
    failed, failure = _failures(method, end, passed, history)
    tolerance, few = method.tolerance, False
    if end.sections is not None:
        stderr, shares, groups, tolerance = end.sections
        stalled, few = stalled & ~passed, team.any(passed & ~(shares <= tolerance))
        errors, passed = torch.maximum(errors, shares), passed & (shares <= tolerance)
    grades = torch.where(failed, 3, torch.where(passed, 0, torch.where(stalled, 2, 1)))
    codes = all_runs(problem, grades)[:, 0].tolist()
    if end.contradiction:
        codes, failure, failed = [3] * len(codes), end.contradiction, torch.ones_like(failed)
    errors = torch.where(failed | (flaw > Flaw.NONE), torch.inf, errors)
    error = float(all_runs(problem, errors).max())
    if error > tolerance and not max(codes):
        tolerance = method.budget.last_tolerance(problem)
    late = not (end.complete and (method.finished or method.steps_left() <= 0))
    messages = (
        f"The estimated relative error is under the tolerance {tolerance:g}.",
        wording.INTERRUPTED
        if interrupted
        else wording.too_few_scenarios(problem.scenarios, error, tolerance)
        if few
        else wording.why_unfinished(method, history, late=late, rest=end.rest),
        wording.why_stalled(method, claim, int(all_runs(problem, flaw).max()), error),
        next(filter(None, team.collect(failure)), ""),
    )
    worst, message = max(codes), messages[max(codes)]
    lost = (grades == 2) & errors.isinf() & (flaw == Flaw.NONE)
    if worst == 2 and team.size == 1 and found and not problem.noisy and lost.any():
        message += f" Farthest from balance is {found.worst_row(int(lost.int().argmax()))}."
    if codes.count(worst) < len(codes):
        kind = "cases" if axes.cases and not axes.runs else "runs"
        message += f" This concerns {codes.count(worst)} of {len(codes)} {kind}; see run_status."
        message += f" The first is case {codes.index(worst) % (axes.cases or 1)}." * bool(
            axes.cases
        )
    if worst == 0 and end.sections is not None:
        message += wording.drawn(problem.scenarios)

    x = space.gather(claim.x)
    shown = presenting.point(problem, all_runs(problem, x), end.tilts, axes)
    spread = presenting.point(problem, all_runs(problem, stderr), None, axes)
    fresh = 0 if claim.counted else length(claim.fresh) * team.ways("samples")
    fresh += problem.scenarios if problem.stages and problem.stages.sampled else 0
    return Result(
        **shown,
        **presenting.setting(problem, x, axes),
        stderr=spread["x"],
        costs=axes.of({n: all_runs(problem, cost) for n, cost in costs.items() if n != HELPER}),
        prices_stderr=spread["prices"],
        runs=axes.runs,
        cases=axes.cases,
        residual=float(all_runs(problem, residual_norms(problem, claim.x, value)).max()),
        error=error,
        status=STATUSES[worst],
        message=message,
        warnings=end.warnings
        + wording.unbounded_duals(shown["duals"] if problem.is_averse else {}),
        steps=method.steps,
        samples=samples_used(method) + fresh,
        evaluations=int(team.agree([problem.field.work.evaluations])[0])
        * (1 if problem.stages else team.ways("samples")),
        constants=dict(method.constants),
        history={name: list(series) for name, series in history.series.items()},
        run_status=axes.nested([STATUSES[code] for code in codes]),
        degrees_of_freedom=max(groups - 1, 0),
        **labels,
    )


def _failures(
    method: Method, end: Conclusion, passed: Tensor, history: History
) -> tuple[Tensor, str]:
    """Some faults show only now: on fresh samples, in the costs, or as growth short of overflow."""
    problem, x = method.problem, end.claim.x
    symptom = problem.space.peak(end.value)
    for cost in end.costs.values():
        symptom = symptom + 0 * cost.reshape(len(cost), -1).sum(1, keepdim=True)
    first = next(iter(history.series["residual"]), torch.inf)
    grown = problem.space.peak(x) > BLOWN_UP * problem.space.peak(problem.start).clamp(min=1)
    exploding = grown & (residual_norms(problem, x, end.value) > BLOWN_UP * first)
    if not method.stepsizes_are_fixed:
        # Steps that follow the decision's size run away even down a constant slope.
        exploding = grown & (problem.space.norm(end.value) > first / 2)
    broken = (~symptom.isfinite() | (exploding & ~passed)) & ~method.failed
    failure = method.failure
    if broken.any() and not failure:
        failure = diagnose(problem, method.steps, broken, x, end.value, end.claim.fresh)
    return method.failed | broken, failure


def _inspect(problem: Problem, claim: Claim, stationary: Tensor, judged: Certificate) -> Findings:
    """Only a claim of convergence needs every run inspected; a warning needs one."""
    never, x = torch.zeros_like(stationary), claim.x
    draws = take(claim.fresh, 0, min(_INSPECTED_DRAWS, problem.field.room))
    every = problem.team.any(stationary)
    if not every:
        problem, x, draws = problem.first_run(), x[:1], tuple(leaf[:, :1] for leaf in draws)

    def field(points: Tensor) -> Tensor:
        return problem.field(points, draws)

    if problem.is_large and judged.units and every and problem.team.size == 1:
        length, force = (problem.space.units.peak(part.to(x)) for part in judged.units)
        length = torch.where(length > 0, length, 1.0)
        units = metric.Metric(length, length, length / torch.where(force > 0, force, 1.0))
    else:
        units = metric.measure(problem, field, x, field(x), metric.reach_at(problem, field, x))
    found = inspect(problem, x, draws, units, rounds=4 if every and not problem.is_large else 2)
    return found if every else Findings(found.warnings, never)
