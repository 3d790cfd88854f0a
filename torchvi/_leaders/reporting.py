"""From a search and its verdict to a `Result`."""

import numpy as np
import torch
from torch import Tensor

from .._evidence.sections import Sections
from .._methods.base import samples_used
from .._solve import presenting, wording
from .._solve.history import History, residual_norms
from .._solve.presenting import Axes
from .._solve.result import Result
from .program import Program
from .search import Search
from .verdict import Verdict


def report(search: Search, verdict: Verdict, history: History, sections: Sections | None) -> Result:
    """`sections` has the standard errors, if the scenarios were drawn."""
    program = search.program
    problem = program.whole
    axes = Axes()
    z = search.unknowns
    x = program.whole_point(z, verdict.multipliers)
    status, message, error = verdict[:3]
    stderr = torch.zeros_like(x)
    if sections is not None:
        stderr = sections.stderr
        error = max(error, float(sections.error.max()))
        if status == "converged" and error > sections.tolerance:
            status = "budget"
            message = wording.too_few_scenarios(problem.scenarios, error, sections.tolerance)
        elif status == "converged":
            exact, sampled = map(wording.converged, (search.tolerance, sections.tolerance))
            message = message.replace(exact, sampled) + wording.drawn(problem.scenarios)
    pushes = torch.full_like(x, torch.nan)
    if verdict.slopes is not None:
        pushes = program.system.pushes(program.tensor(z), program.tensor(verdict.slopes))
    shown = presenting.point(problem, x, _risk_weights(program, z), axes)
    spread = presenting.point(problem, stderr, None, axes)
    return Result(
        **shown,
        **presenting.setting(problem, problem.oracle.violations(x), axes),
        stderr=spread["x"],
        prices_stderr=spread["prices"],
        bound_duals=presenting.bound_duals(problem, pushes, axes),
        costs=presenting.costs(problem, problem.oracle.costs(x, ()), axes),
        residual=float(residual_norms(problem, x, search.take_reading())),
        error=error,
        status=status,
        run_status=[status],
        message=message,
        optimality="local",
        warnings=wording.unbounded_duals(shown["duals"] if problem.is_averse else {}),
        steps=search.steps,
        samples=samples_used(search) + (0 if sections is None else problem.scenarios),
        evaluations=problem.work.evaluations,
        method="auto",
        constants={},
        history={name: list(series) for name, series in history.series.items()},
        runs=None,
        degrees_of_freedom=0 if sections is None else sections.groups - 1,
        compiled=False,
    )


def _risk_weights(program: Program, z: np.ndarray) -> Tensor | None:
    """The followers'. A leader's duals are not divided by any."""
    whole = program.whole
    mcp = program.system.mcp
    averse = mcp.placement.formulation.risks
    if not averse:
        return None
    members = {name: whole.game.players[name]._members for name in whole.formulation.risks}
    found = mcp.risk_weights(program.tensor(z)).split([members[name] for name in averse], -1)
    weights = dict(zip(averse, found, strict=True))
    ones = whole.like.new_ones(1, whole.scenarios, 1)
    return torch.cat([weights.get(n, ones.expand(-1, -1, k)) for n, k in members.items()], -1)
