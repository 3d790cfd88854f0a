"""From the closing work to a `Result`: each run's status, and the words that explain it."""

from enum import IntEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._mcp.bounds import is_pushed
from .._methods.base import Dynamics, Flaw, Method, samples_used
from .._noise.draws import Draws, length
from .._responses.players import responding_players
from .._sampled.diagnosis import BLOWN_UP, diagnose
from .._sampled.violations import on_all_data
from .._sets import Box
from . import presenting, wording
from .history import History, residual_norms
from .optimality import hidden_gains, local_caveat, recalled_caveat
from .presenting import Axes, all_runs
from .result import Result
from .verdict import Conclusion


class Status(IntEnum):
    """From the best to the worst."""

    CONVERGED = 0
    BUDGET = 1
    STALLED = 2
    DIVERGED = 3


STATUSES = tuple(status.name.lower() for status in Status)


class _Grades(NamedTuple):
    """Tensors are for this rank's runs."""

    status: Tensor
    errors: Tensor
    stderr: Tensor
    groups: int  # of samples, behind `stderr`
    tolerance: float
    failure: str
    lacks_scenarios: bool  # whether more drawn scenarios are all that some run needs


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
    problem = method.problem
    team = problem.team
    claim = end.claim
    grades = _grades(method, end, history)
    statuses = all_runs(problem, grades.status)[:, 0].tolist()
    error = float(all_runs(problem, grades.errors).max())
    message = _message(method, end, history, grades, Status(max(statuses)), error, interrupted)
    message += wording.runs_concerned(statuses, axes)
    proved = method.judge.systems.convex_players
    shown_players = problem.game._without_holder(problem.game.players)
    unproved = max(team.collect([n for n in shown_players if n not in proved]), key=len)
    if unproved and min(statuses) <= Status.BUDGET and not interrupted:
        message += next(iter(team.collect(_caveat(end, unproved))))

    x = problem.space.gather(claim.x)
    shown = presenting.point(problem, all_runs(problem, x), end.risk_weights, axes)
    spread = presenting.point(problem, all_runs(problem, grades.stderr), None, axes)
    violations = _violations(method, x, claim.fresh)
    fresh = 0 if claim.counted else length(claim.fresh) * team.ways("samples")
    fresh += problem.scenarios if problem.tree and problem.tree.is_drawn else 0
    evaluations = int(team.agree([problem.work.evaluations])[0])
    return Result(
        **shown,
        **presenting.setting(problem, violations, axes),
        stderr=spread["x"],
        bound_duals=presenting.bound_duals(problem, all_runs(problem, _pushes(method, end)), axes),
        costs=presenting.costs(problem, end.costs, axes),
        prices_stderr=spread["prices"],
        runs=axes.runs,
        cases=axes.cases,
        residual=float(all_runs(problem, residual_norms(problem, claim.x, end.value)).max()),
        error=error,
        status=STATUSES[max(statuses)],
        message=message,
        optimality="local" if unproved else "global",
        warnings=end.warnings
        + next(filter(None, team.collect(method.warnings(violations))), [])
        + wording.unbounded_duals(shown["duals"] if problem.is_averse else {}),
        steps=method.steps,
        samples=samples_used(method) + fresh,
        evaluations=evaluations * (1 if problem.tree else team.ways("samples")),
        constants=dict(method.constants),
        history={name: list(series) for name, series in history.series.items()},
        run_status=axes.nested([STATUSES[status] for status in statuses]),
        degrees_of_freedom=max(grades.groups - 1, 0),
        **labels,
    )


def _pushes(method: Method, end: Conclusion) -> Tensor:
    """The part of F that the bounds hold, in this rank's runs.

    Without a certificate the multipliers of a set's rows are unknown, so only a box has one.
    """
    problem = method.problem
    x = problem.space.gather(end.claim.x)
    value = problem.space.gather(end.value)
    if end.certificate is not None and end.certificate.pushes is not None:
        return end.certificate.pushes.expand(len(x), -1).to(x)
    pushes = torch.full_like(x[:, : problem.layout.decisions], torch.nan)
    for block in problem.layout.players:
        if isinstance(block.domain, Box):
            lower, upper = (problem.placed(bound) for bound in block.domain._bounds())
            is_held = is_pushed(block.of(x), block.of(value), lower, upper)
            block.of(pushes).copy_(block.of(value).where(is_held, 0.0))
    return pushes


def _violations(method: Method, x: Tensor, fresh: Draws) -> dict[str, Tensor]:
    problem = method.problem
    if problem.formulation.in_batches:
        return on_all_data(problem, x, fresh or problem.example_draws(), method.drawn)
    return problem.oracle.violations(x)


def _grades(method: Method, end: Conclusion, history: History) -> _Grades:
    """A run has converged only if its certificate has passed, and every check has been made."""
    problem = method.problem
    found = end.certificate
    has_flaw = end.flaw > Flaw.NONE
    errors = torch.full_like(end.flaw, torch.inf, dtype=end.value.dtype)
    passed = torch.zeros_like(has_flaw)
    stalled = has_flaw
    if found is not None and end.complete:
        errors = found.error
        passed = found.passed & ~has_flaw
        # A method that goes on from a better response has only run out of steps before it could.
        could_go_on = end.claim.dynamics is not None and not method.finished
        is_refuted = (end.flaw == Flaw.GAIN) | (end.flaw == Flaw.SADDLE)
        stalled = (has_flaw & ~(is_refuted & could_go_on)) | end.claim.stuck
    failed, failure = _failures(method, end, passed, history)
    if end.contradiction:
        failed = torch.ones_like(failed)
        failure = end.contradiction

    if found is None:
        stderr = problem.space.gather(
            0 * end.value + (problem.space.diameters if problem.noisy else 0)
        )
        groups = 0
    else:
        stderr = found.stderr
        groups = found.groups
    tolerance = method.tolerance
    lacks_scenarios = False
    if end.sections is not None:
        stderr, shares, groups, tolerance = end.sections
        stalled = stalled & ~passed
        lacks_scenarios = problem.team.any(passed & ~(shares <= tolerance))
        passed = passed & (shares <= tolerance)
        errors = torch.maximum(errors, shares)

    status = torch.where(stalled, Status.STALLED, Status.BUDGET)
    status = torch.where(failed, Status.DIVERGED, torch.where(passed, Status.CONVERGED, status))
    # Where best responses have cycled or come to rest, the nearest stationary point bounds nothing.
    dynamics = 0 if end.claim.dynamics is None else end.claim.dynamics
    is_off = stalled & (dynamics != Dynamics.UNKNOWN) & ~passed
    errors = torch.where(failed | has_flaw | is_off, torch.inf, errors)
    return _Grades(status, errors, stderr, groups, tolerance, failure, lacks_scenarios)


def _message(
    method: Method,
    end: Conclusion,
    history: History,
    grades: _Grades,
    worst: Status,
    error: float,
    interrupted: bool,
) -> str:
    """All the ranks have the same `worst`, and so meet in the same branch."""
    problem = method.problem
    if worst is Status.DIVERGED:
        return next(filter(None, problem.team.collect(grades.failure)), "")
    if worst is Status.CONVERGED:
        tolerance = (
            method.budget.last_tolerance(problem) if error > grades.tolerance else grades.tolerance
        )
        caveat = "" if end.sections is None else wording.drawn(problem.scenarios)
        is_floored = end.certificate is not None and end.certificate.is_floored
        return wording.converged(tolerance) + caveat + wording.FLOORED * is_floored
    if worst is Status.STALLED:
        is_stalled = grades.status == Status.STALLED
        message = _why_stalled(method, end, is_stalled, grades.errors) if is_stalled.any() else ""
        return next(filter(None, problem.team.collect(message)))
    if interrupted:
        return wording.INTERRUPTED
    if grades.lacks_scenarios:
        return wording.too_few_scenarios(problem.scenarios, error, grades.tolerance)
    is_late = not (end.complete and (method.finished or method.steps_left() <= 0))
    message = wording.why_unfinished(method, end, history, late=is_late)
    run = int(end.flaw.argmax())
    refuted = wording.why_refuted(method, end, run) if end.flaw[run] else ""
    return " ".join([message, *filter(None, problem.team.collect(refuted))][:2])


def _why_stalled(method: Method, end: Conclusion, is_stalled: Tensor, errors: Tensor) -> str:
    """Of the run with the largest error among this rank's."""
    run = int(errors.masked_fill(~is_stalled, -1.0).argmax())
    return wording.why_stalled(method, end, run, float(errors[run]))


def _caveat(end: Conclusion, unproved: list[str]) -> str:
    """What a local answer rests on."""
    found = end.certificate
    if found is not None and found.is_recalled:
        return recalled_caveat(unproved)
    if found is None or found.system is None or found.searched is None or not found.passed.any():
        return local_caveat(unproved, [], None)
    responding = responding_players(found.system)
    unsearched = [name for name in unproved if name not in responding]
    costs = [end.costs[name] for name in unproved if name in responding]
    hidden = hidden_gains(found.system.problem, costs)
    return local_caveat(unproved, unsearched, found.searched) + hidden


def _failures(
    method: Method, end: Conclusion, passed: Tensor, history: History
) -> tuple[Tensor, str]:
    """Some faults show only now: on fresh samples, in the costs, or as growth short of overflow."""
    problem = method.problem
    x = end.claim.x
    symptom = problem.space.inf_norm(end.value)
    for cost in end.costs.values():
        symptom = symptom + 0 * cost.reshape(len(cost), -1).sum(1, keepdim=True)
    first = next(iter(history.series["residual"]), torch.inf)
    start = problem.space.inf_norm(problem.start).clamp(min=1)
    grown = problem.space.inf_norm(x) > BLOWN_UP * start
    exploding = grown & (residual_norms(problem, x, end.value) > BLOWN_UP * first)
    if not method.stepsizes_are_fixed:
        # Steps that follow the decision's size run away even down a constant slope.
        exploding = grown & (problem.space.norm(end.value) > first / 2)
    exploding = exploding & (not method.may_overshoot)
    broken = (~symptom.isfinite() | (exploding & ~passed)) & ~method.failed
    failure = method.failure
    if broken.any() and not failure:
        failure = diagnose(
            problem, method.steps, broken, x, end.value, end.claim.fresh, method.steering
        )
    return method.failed | broken, failure
