"""Gives a result its gradients."""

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


def with_gradients(result: Result, problem: Problem, end: Conclusion, request: Request) -> Result:
    """A case that has failed refuses only the gradients that ask about it."""
    claim = end.claim
    found = end.certificate
    errors = [] if found is None else found.error[:, 0].expand(request.runs).tolist()
    pairs = zip(leaves(result.run_status), errors, strict=False)
    good = [
        status != "diverged" and (status != "stalled" or error < _SETTLED)
        for status, error in pairs
    ]
    if found is None or found.system is None or not (all if request.cases is None else any)(good):
        raise ValueError(
            "the equilibrium cannot be differentiated, as the solve has no isolated solution "
            f"and its system is singular or undefined. It {result.status}: {result.message}"
        )
    usable: Tensor | None = None
    with torch.enable_grad():
        if request.cases is not None:
            usable = torch.tensor(good, device=claim.x.device)
            sources = [run if fine else good.index(True) for run, fine in enumerate(good)]
            cases = mapped(lambda leaf: leaf[sources], request.each_runs_case(problem.like))
            data = problem.tree.for_runs(request.runs, cases) if problem.tree else cases
            found.system.problem.oracle.caller.use_data(tuple(leaves(data)))
        draws = claim.solved_on.draws if claim.solved_on else claim.fresh
        x = implicit.with_gradients(claim.x, found, draws, usable)
        axes = presenting.Axes(result.runs, result.cases)
        return replace(result, **presenting.point(problem, x, end.risk_weights, axes))
