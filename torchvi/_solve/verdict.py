"""From the judge's certificate to a result: the status, and the words that explain it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._evidence.certificate import Certificate
from .._evidence.curvature import Findings, inspect
from .._evidence.judge import Judge
from .._methods.base import Claim, Flaw, Method, samples_used
from .._problem import metric
from .._problem.diagnosis import BLOWN_UP, diagnose
from .._problem.draws import length, take
from .._problem.problem import Problem
from .history import History, residual_norms
from .result import Result

STATUSES = ("converged", "budget", "stalled", "diverged")
_INSPECTED_DRAWS = 8
_NO_EQUILIBRIUM = (
    "The point is stationary but is no equilibrium: a player gains by a move. "
    "Check it with regret(), and try another start=."
)
_TAIL = (
    "The map has faded to zero here, as a flat tail does, so the point is no equilibrium and the "
    "game may have none. Start nearer to where the costs change, or bound the domain."
)


class Conclusion(NamedTuple):
    claim: Claim
    certificate: Certificate | None  # unless all runs have failed
    value: Tensor  # the map at the point, on the fresh samples


def conclude(method: Method, judge: Judge) -> Conclusion:
    problem = method.problem
    if problem.team.all(method.failed):
        return Conclusion(
            Claim(method.x, ~method.failed), None, torch.full_like(method.x, torch.nan)
        )
    claim = method.claim()
    claim.asked = ~method.failed
    with problem.field.work.uncounted():
        found = judge(claim, final=True)
    value, flat = problem.field(claim.x, claim.fresh), found.system.flat
    if flat.plan.lifted and not problem.noisy and found.passed.any():
        # At a kink, the slope that counts is the one that the witness has.
        z = torch.cat([problem.space.gather(claim.x), found.z[:, problem.layout.size :]], -1)
        value = torch.where(found.passed, problem.space.local(flat.game_map(z)), value)
    return Conclusion(claim, found, value)


def report(
    method: Method, end: Conclusion, history: History, /, *, interrupted: bool, **labels: Any
) -> Result:
    problem, team, space = method.problem, method.problem.team, method.problem.space
    claim, found, value = end
    if found is None:
        passed, flaw = torch.zeros_like(claim.stuck), claim.stuck.long()
        errors, stderr = torch.full_like(flaw, torch.inf, dtype=value.dtype), space.gather(value)
    else:
        passed, flaw, errors, stderr = found.passed, found.flaw, found.error, found.stderr
    costs = _costs(problem, claim)
    failed, failure = _failures(method, end, passed, costs, history)
    findings = _inspect(problem, claim, passed | (flaw > Flaw.NONE), failed)
    flaw = torch.where(passed & findings.unstable, Flaw.GAIN, flaw)
    passed = passed & (flaw == Flaw.NONE)
    stalled = claim.stuck | (flaw > Flaw.NONE)
    grades = torch.where(failed, 3, torch.where(passed, 0, torch.where(stalled, 2, 1)))
    codes = _all_runs(problem, grades)[:, 0].tolist()
    if max(codes) and not interrupted and (reason := method.judge.contradiction()):
        codes, failure, failed = [3] * len(codes), reason, torch.ones_like(failed)
    errors = torch.where(failed | (flaw > Flaw.NONE), torch.inf, errors)
    error, tolerance = float(_all_runs(problem, errors).max()), method.tolerance
    if error > tolerance and not max(codes):
        tolerance = method.budget.last_tolerance(problem)
    messages = (
        f"The estimated relative error is under the tolerance {tolerance:g}.",
        _why_unfinished(method, interrupted),
        _why_stalled(method, claim, int(_all_runs(problem, flaw).max()), error),
        next(filter(None, team.collect(failure)), ""),
    )
    worst, message = max(codes), messages[max(codes)]
    lost = (grades == 2) & errors.isinf() & (flaw == Flaw.NONE)
    if worst == 2 and team.size == 1 and found and not problem.noisy and lost.any():
        message += f" Farthest from balance is {found.worst_row(int(lost.int().argmax()))}."
    if codes.count(worst) < len(codes):
        message += f" This concerns {codes.count(worst)} of {len(codes)} runs; see run_status."

    def shaped(values: Tensor) -> Tensor:
        values = _all_runs(problem, values)
        return (values[0] if labels["runs"] is None else values).clone()

    x, stderr = shaped(space.gather(claim.x)), shaped(stderr)
    cut, priced = problem.layout.decisions, problem.layout.prices > 0
    fresh = 0 if claim.counted else length(claim.fresh) * team.ways("samples")
    return Result(
        x=problem.layout.split(x),
        stderr=problem.layout.split(stderr),
        costs={name: shaped(cost) for name, cost in costs.items()},
        prices=x[..., cut:] if priced else None,
        prices_stderr=stderr[..., cut:] if priced else None,
        residual=float(_all_runs(problem, residual_norms(problem, claim.x, value)).max()),
        error=error,
        status=STATUSES[worst],
        message=message,
        warnings=findings.warnings,
        steps=method.steps,
        samples=samples_used(method) + fresh,
        evaluations=int(team.agree([problem.field.work.evaluations])[0]) * team.ways("samples"),
        constants=dict(method.constants),
        history={name: list(series) for name, series in history.series.items()},
        run_status=[STATUSES[code] for code in codes],
        degrees_of_freedom=0 if found is None else max(found.groups - 1, 0),
        **labels,
    )


def _all_runs(problem: Problem, values: Tensor) -> Tensor:
    if problem.team.split != "runs":
        return values
    return torch.cat(problem.team.collect(values.cpu())).to(values.device)


def _costs(problem: Problem, claim: Claim) -> dict[str, Tensor]:
    if not problem.game._has_costs:
        return {}
    if problem.noisy and not claim.fresh:
        costs = problem.field.costs(claim.x, problem.example_draws())
        return {name: cost * torch.nan for name, cost in costs.items()}
    return problem.field.costs(claim.x, claim.fresh)


def _failures(
    method: Method, end: Conclusion, passed: Tensor, costs: dict[str, Tensor], history: History
) -> tuple[Tensor, str]:
    """Some faults show only now: on fresh samples, in the costs, or as growth short of overflow."""
    problem, x = method.problem, end.claim.x
    symptom = problem.space.peak(end.value)
    for cost in costs.values():
        symptom = symptom + 0 * cost.reshape(len(cost), -1).sum(1, keepdim=True)
    first = next(iter(history.series["residual"]), torch.inf)
    grown = problem.space.peak(x) > BLOWN_UP * problem.space.peak(problem.start).clamp(min=1)
    exploding = grown & (residual_norms(problem, x, end.value) > BLOWN_UP * first)
    broken = (~symptom.isfinite() | (exploding & ~passed)) & ~method.failed
    failure = method.failure
    if broken.any() and not failure:
        failure = diagnose(problem, method.steps, broken, x, end.value, end.claim.fresh)
    return method.failed | broken, failure


def _inspect(problem: Problem, claim: Claim, stationary: Tensor, failed: Tensor) -> Findings:
    """Only a claim of convergence needs every run inspected; a warning needs one."""
    never, x = torch.zeros_like(failed), claim.x
    draws = take(claim.fresh, 0, min(_INSPECTED_DRAWS, problem.field.room))
    if problem.team.all(failed):
        return Findings([], never)
    every = problem.team.any(stationary)
    if not every:
        problem, x, draws = problem.first_run(), x[:1], tuple(leaf[:, :1] for leaf in draws)

    def field(points: Tensor) -> Tensor:
        return problem.field(points, draws)

    units = metric.measure(problem, field, x, field(x), metric.reach_at(problem, field, x))
    found = inspect(problem, x, draws, units, rounds=4 if every else 2)
    return found if every else Findings(found.warnings, never)


def _why_stalled(method: Method, claim: Claim, flaw: int, error: float) -> str:
    if flaw:
        return _TAIL if flaw == Flaw.TAIL else _NO_EQUILIBRIUM
    if not claim.unknowns or method.problem.noisy or not error < 0.1:
        return claim.advice
    dtype = method.problem.like.dtype
    return (
        f"The residual is as small as {dtype} allows, but that leaves a relative error of up to "
        f"{error:.1e}. Loosen tol={' or use float64' * (dtype != torch.float64)}, or add "
        "regularization= if the game is badly conditioned."
    )


def _why_unfinished(method: Method, interrupted: bool) -> str:
    if interrupted:
        return "Interrupted. A run with a logdir goes on with resume=True, or --resume."
    capped = method.problem.noisy and (method.finished or method.budget.samples is not None)
    more = "samples=" if capped and method.budget.steps is None else "steps="
    return (
        f"The budget ran out before the relative error was shown to be under {method.tolerance:g}. "
        f"Raise {more} for a closer answer."
    )
