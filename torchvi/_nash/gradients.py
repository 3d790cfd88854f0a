"""Gives a result its gradients."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._evidence import implicit
from .._noise.nested import leaves, mapped
from .._sampled.forms import Request
from .._sampled.problem import Problem
from .._solve import presenting
from .._solve.result import Result
from .._solve.verdict import Conclusion

# A run that stalled this near to a solution can still be differentiated.
_SETTLED = 1e-3

_OUTCOMES = {
    "budget": "ended before it reached a solution",
    "stalled": "stalled short of a solution",
    "diverged": "diverged",
}
_REMEDIES = {"budget": "Raise steps= or seconds=.", "stalled": "Solve it alone to see why."}


def with_gradients(result: Result, problem: Problem, end: Conclusion, request: Request) -> Result:
    with torch.enable_grad():
        x, weights = differentiable_point(result, problem, end, request)
        axes = presenting.Axes(result.runs, result.cases)
        return replace(result, **presenting.point(problem, x, weights, axes))


def differentiable_point(
    result: Result, problem: Problem, end: Conclusion, request: Request
) -> tuple[Tensor, Tensor | None]:
    """The points and any risk weights.

    A case that has failed refuses only the gradients that ask about it.
    """
    claim = end.claim
    found = end.certificate
    runs = _runs(result, problem, end)
    refusals = [run.refusal for run in runs]
    each_alone = request.cases is not None
    if found is None or found.system is None or (all if each_alone else any)(refusals):
        raise implicit.refused(refusals)
    with torch.enable_grad():
        if each_alone:
            sources = [refusals.index("") if why else run for run, why in enumerate(refusals)]
            cases = mapped(lambda leaf: leaf[sources], request.each_runs_case(problem.like))
            data = problem.tree.for_runs(request.runs, cases) if problem.tree else cases
            found.system.problem.oracle.caller.use_data(tuple(leaves(data)))
        draws = claim.solved_on.draws if claim.solved_on else claim.fresh
        return implicit.with_gradients(claim.x, found, draws, runs, each_alone=each_alone)


def _runs(result: Result, problem: Problem, end: Conclusion) -> list[implicit.Run]:
    """What stands in the way of each run's gradients, in the words of its own status."""
    found = end.certificate
    statuses = leaves(result.run_status)
    is_linearized = found is not None and found.system is not None
    errors = [math.inf] * len(statuses)
    if found is not None and is_linearized:
        errors = found.error[:, 0].expand(len(statuses)).tolist()
    runs = []
    for status, error in zip(statuses, errors, strict=True):
        # The message is that of the worst status.
        message = result.message if status == result.status else _REMEDIES.get(status, "")
        why = f"the solve {_OUTCOMES.get(status)}. {message}"
        is_settled = error < _SETTLED or (problem.noisy and end.claim.ready)
        if status == "diverged" or not is_linearized or (status == "stalled" and error >= _SETTLED):
            runs.append(implicit.Run(why, ""))
        else:
            # Short of a solution, a singular system says nothing of the game.
            runs.append(implicit.Run("", why if status == "budget" and not is_settled else ""))
    return runs
