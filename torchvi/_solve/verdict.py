"""From a method's conclusion to a result: the status, and the words that explain it."""

from typing import Any

import torch
from torch import Tensor

from .._evidence.curvature import Findings, inspect
from .._evidence.diagnosis import BLOWN_UP, diagnose
from .._evidence.feasibility import contradiction
from .._methods.base import Conclusion, Method, samples_used
from .._problem.draws import length, take
from .._problem.metric import Metric
from .._problem.problem import Problem
from .history import History, residual_norms
from .result import Result

STATUSES = ("converged", "budget", "stalled", "diverged")
_INSPECTED_DRAWS = 8
_NO_EQUILIBRIUM = (
    "The point is stationary but is no equilibrium: a player gains by a small move. "
    "Try another start=."
)


def conclude(method: Method) -> Conclusion:
    problem = method.problem
    if not problem.team.all(method.failed):
        return method.conclude()
    x, unknown = method.x, torch.full_like(method.x, torch.nan)
    error, never = torch.full_like(method.failed, torch.inf, dtype=x.dtype), ~method.failed
    metric = Metric(unknown, unknown, unknown)
    return Conclusion(x, unknown, (), metric, error, unknown, never, never, method.tolerance)


def report(
    method: Method, found: Conclusion, history: History, /, *, interrupted: bool, **labels: Any
) -> Result:
    problem, team, space = method.problem, method.problem.team, method.problem.space
    costs = _costs(problem, found)
    failed, failure = _failures(method, found, costs, history)
    findings = _inspect(problem, found, failed)
    converged = found.converged & ~findings.unstable
    stalled = (found.stalled & ~found.converged) | (found.converged & findings.unstable)
    grades = torch.where(failed, 3, torch.where(converged, 0, torch.where(stalled, 2, 1)))
    codes = _all_runs(problem, grades)[:, 0].tolist()
    if max(codes) and (reason := contradiction(problem)):
        codes, failure = [3] * len(codes), reason
    error = float(_all_runs(problem, torch.where(failed, torch.inf, found.error)).max())
    unstable = team.any(found.converged & findings.unstable)
    messages = (
        f"The estimated relative error is under the tolerance {found.tolerance:g}.",
        _why_unfinished(method, found, interrupted),
        _NO_EQUILIBRIUM if unstable else found.why_stalled,
        next(filter(None, team.collect(failure)), ""),
    )
    worst, message = max(codes), messages[max(codes)]
    if codes.count(worst) < len(codes):
        message += f" This concerns {codes.count(worst)} of {len(codes)} runs; see run_status."

    def shaped(values: Tensor) -> Tensor:
        values = _all_runs(problem, values)
        return (values[0] if labels["runs"] is None else values).clone()

    x, stderr = (shaped(space.gather(values)) for values in (found.x, found.stderr))
    cut, priced = problem.layout.decisions, problem.layout.prices > 0
    fresh = 0 if found.counted else length(found.fresh) * team.ways("samples")
    return Result(
        x=problem.layout.split(x),
        stderr=problem.layout.split(stderr),
        costs={name: shaped(cost) for name, cost in costs.items()},
        prices=x[..., cut:] if priced else None,
        prices_stderr=stderr[..., cut:] if priced else None,
        residual=float(_all_runs(problem, residual_norms(problem, found.x, found.value)).max()),
        error=error,
        status=STATUSES[worst],
        message=message,
        warnings=findings.warnings,
        steps=method.steps,
        samples=samples_used(method) + fresh,
        evaluations=problem.field.evaluations * team.ways("samples"),
        constants=dict(method.constants),
        history={name: list(series) for name, series in history.series.items()},
        run_status=[STATUSES[code] for code in codes],
        degrees_of_freedom=max(found.groups - 1, 0),
        **labels,
    )


def _all_runs(problem: Problem, values: Tensor) -> Tensor:
    if problem.team.split != "runs":
        return values
    return torch.cat(problem.team.collect(values.cpu())).to(values.device)


def _costs(problem: Problem, found: Conclusion) -> dict[str, Tensor]:
    if not problem.game._has_costs:
        return {}
    if problem.noisy and not found.fresh:
        costs = problem.field.costs(found.x, problem.example_draws())
        return {name: cost * torch.nan for name, cost in costs.items()}
    return problem.field.costs(found.x, found.fresh)


def _failures(
    method: Method, found: Conclusion, costs: dict[str, Tensor], history: History
) -> tuple[Tensor, str]:
    """Some faults show only now: on fresh samples, in the costs, or as growth short of overflow."""
    problem = method.problem
    symptom = problem.space.peak(found.value)
    for cost in costs.values():
        symptom = symptom + 0 * cost.reshape(len(cost), -1).sum(1, keepdim=True)
    first = next(iter(history.series["residual"]), torch.inf)
    grown = problem.space.peak(found.x) > BLOWN_UP * problem.space.peak(problem.start).clamp(min=1)
    exploding = grown & (residual_norms(problem, found.x, found.value) > BLOWN_UP * first)
    broken = (~symptom.isfinite() | (exploding & ~found.converged)) & ~method.failed
    failure = method.failure
    if broken.any() and not failure:
        failure = diagnose(problem, method.steps, broken, found.x, found.value, found.fresh)
    return method.failed | broken, failure


def _inspect(problem: Problem, found: Conclusion, failed: Tensor) -> Findings:
    """Only a claim of convergence needs every run inspected; a warning needs one."""
    never, draws = (
        torch.zeros_like(failed),
        take(found.fresh, 0, min(_INSPECTED_DRAWS, problem.field.room)),
    )
    if problem.team.all(failed):
        return Findings([], never)
    if problem.team.any(found.converged):
        return inspect(problem, found.x, draws, found.metric, rounds=4)
    metric = Metric(*(part[:1] for part in found.metric))
    first = inspect(problem, found.x[:1], tuple(leaf[:, :1] for leaf in draws), metric, rounds=2)
    return Findings(first.warnings, never)


def _why_unfinished(method: Method, found: Conclusion, interrupted: bool) -> str:
    if interrupted:
        return "Interrupted. A run with a logdir goes on with resume=True, or --resume."
    capped = method.problem.noisy and (method.finished or method.budget.samples is not None)
    more = "samples=" if capped and method.budget.steps is None else "steps="
    return (
        f"The budget ran out before the relative error was shown to be under {found.tolerance:g}. "
        f"Raise {more} for a closer answer."
    )
